"""Real controller processes on loopback, with one private RabbitMQ for all."""

import asyncio
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, Self

import yaml

from disco_agents.lab.broker import HOST, Broker, free_port
from disco_agents.lab.overrides import with_overrides


class Controller:
    """Any controller's process. Its command should make it listen at `openflow`."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir()
        self.directory, self.log = directory, directory / "log"
        self.openflow = HOST, free_port()
        self.process: subprocess.Popen[bytes] | None = None

    def run(self, command: Sequence[str | Path], environment: Mapping[str, str] | None = None) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(environment or {})},
            )

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait(10)

    @property
    def pid(self) -> int:
        if self.process is None or self.process.poll() is not None:
            tail = self.log.read_text(errors="replace")[-1500:] if self.log.exists() else ""
            raise RuntimeError(
                f"Controller {self.directory.name} is not running. The end of its log:\n{tail}"
            )
        return self.process.pid

    def cpu(self) -> float:
        """Seconds used so far, by all its threads."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> int:
        """Resident bytes."""
        return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


class Node(Controller):
    """A `disco run` process. `config` may be changed until it starts."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self.api_port = free_port()
        self.config: dict[str, Any] = {}

    def start(self) -> None:
        """Returns at once."""
        file = self.directory / "disco.yaml"
        file.write_text(yaml.safe_dump(self.config))
        self.run([sys.executable, "-m", "disco_agents", "run", file])

    async def show(self, what: str, timeout: float = 30) -> Any:
        """As `disco show WHAT --json`. Waits for the API to come up."""
        deadline = time.monotonic() + timeout
        while self.pid and time.monotonic() < deadline:
            with suppress(OSError, HTTPException):
                return await asyncio.to_thread(self._get, f"/v1/{what}", timeout)
            await asyncio.sleep(0.2)
        raise TimeoutError(f"The API of {self.directory.name} did not answer in {timeout:g} s.")

    def _get(self, path: str, timeout: float) -> Any:
        with closing(HTTPConnection(HOST, self.api_port, timeout=timeout)) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            if reply.status != 200:
                raise RuntimeError(f"GET {path} gave {reply.status}: {reply.read()[:200]!r}")
            return json.load(reply)


class Rig:
    """Ends its processes and removes their files on exit. Without a broker, each node is alone."""

    def __init__(self, broker: bool = True) -> None:
        self._cleanup = ExitStack()
        self.directory = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="disco-load-")))
        self.broker = Broker(self.directory / "broker", "load") if broker else None
        self.nodes: dict[str, Node] = {}
        self._secret = secrets.token_hex(16)

    async def __aenter__(self) -> Self:
        if self.broker:
            self._cleanup.enter_context(self.broker)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._cleanup.close()

    def add_controller(self, name: str) -> Controller:
        controller = Controller(self.directory / name)
        self._cleanup.callback(controller.kill)
        return controller

    def add_node(self, area: str, parent: str | None = None, rooter: bool = False, **overrides: Any) -> Node:
        """`overrides` are merged into the configuration, as in `openflow={"rule_budget": 0}`."""
        name = overrides.get("instance", area)
        node = self.nodes[name] = Node(self.directory / name)
        self._cleanup.callback(node.kill)
        config = {
            "area": area,
            "instance": name,
            "secret": self._secret,
            "state_dir": "state",
            "messenger": {"driver": "rabbitmq", "url": self.broker.url}
            if self.broker
            else {"driver": "memory"},
            "api": {"listen": f"{HOST}:{node.api_port}"},
        }
        if parent:
            config["parent"] = parent
        if not rooter:
            # The meters stay in the path, but must not be what is measured: a port here stands for many.
            config["openflow"] = {"listen": f"{HOST}:{node.openflow[1]}", "packet_in_rate": 100_000}
        node.config = with_overrides(config, overrides)
        return node

    def start(self) -> None:
        for node in self.nodes.values():
            node.start()
