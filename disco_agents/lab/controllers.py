"""`disco run` processes and their generated configuration."""

import json
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import yaml
from yarl import URL

from disco_agents.lab.brokers import LabBroker
from disco_agents.lab.cables import Cable
from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.overrides import with_overrides
from disco_agents.lab.sandbox import Process, Sandbox
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.topology import AreaSpec, Topology

DISCO = (sys.executable, "-P", "-m", "disco_agents")
_FIRST_OPENFLOW_PORT = 6653
_FIRST_ADOPTION_PORT = 7353
_FIRST_API_PORT = 8080
_FIRST_BROKER_ALIAS = IPv4Address("127.1.0.1")
"""Each instance reaches its broker at a loopback address of its own, so that it can be cut off alone."""


class Controller:
    """`config` may be changed: it is written to `config_file` at each start."""

    def __init__(self, sandbox: Sandbox, directory: Path, config: dict[str, Any]) -> None:
        directory.mkdir(parents=True)
        self.config = config
        self.config_file = directory / "disco.yaml"
        self.log_file = directory / "disco.log"
        self.log_file.touch()
        self.arguments: list[str] = []
        """Added to `disco run CONFIG`."""
        self.environment: dict[str, str] = {}
        self.process: Process | None = None
        self.frozen = False
        self._sandbox = sandbox
        self._cut_off = False

    @property
    def api(self) -> str:
        return f"http://{self.config['api']['listen']}"

    @property
    def log(self) -> str:
        """Of all its runs."""
        return self.log_file.read_text(errors="replace")

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.running

    def start(self, wait: bool = True) -> None:
        """With `wait`, returns when its API answers."""
        if not self.running:
            self.frozen = False
            self.config_file.write_text(yaml.safe_dump(self.config, sort_keys=False))
            argv = [*DISCO, "run", self.config_file, *self.arguments]
            self.process = self._sandbox.spawn(argv, env=self.environment, log=self.log_file)
        if wait:
            wait_until(self._answers, 120, f"the API of controller {self.config['area']}")

    def stop(self) -> int | None:
        """Sends SIGTERM and returns the exit status."""
        return self.process.stop() if self.process else None

    def kill(self) -> None:
        if self.process:
            self.process.kill()

    def freeze(self) -> None:
        if self.process:
            self.process.send_signal(signal.SIGSTOP)
            self.frozen = True

    def thaw(self) -> None:
        if self.process:
            self.process.send_signal(signal.SIGCONT)
            self.frozen = False

    def cut_off(self, cut: bool = True) -> None:
        """From its broker. The connection stays open, but nothing passes."""
        if cut != self._cut_off:
            alias = URL(self.config["messenger"]["url"]).host
            self._sandbox.run(["ip", "route", "add" if cut else "del", "blackhole", alias, "table", "local"])
            self._cut_off = cut

    def show(self, what: str) -> Any:
        """What `disco show WHAT --json` prints, without the cost of starting it."""
        try:
            return self._sandbox.call(_get, self.config["api"]["listen"], f"/v1/{what}")
        except (OSError, HTTPException) as error:
            raise Unmet(f"Controller {self.config['area']} does not answer: {error}") from None

    def _answers(self) -> Any:
        if not self.running:
            raise LabError(f"Controller {self.config['area']} ended at its start:\n{self.log[-2000:]}")
        return self.show("status")


def _get(address: str, path: str) -> Any:
    with closing(HTTPConnection(address, timeout=5)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        if response.status != 200:
            raise LabError(f"GET {path} gave {response.status}: {response.read().decode()[:500]}")
        return json.load(response)


def configure(
    topology: Topology,
    area: AreaSpec,
    instance: str,
    links: Sequence[Cable],
    brokers: Mapping[str, LabBroker],
    secret: str,
) -> dict[str, Any]:
    index = topology.areas.index(area) + len(topology.areas) * area.instance_names.index(instance)
    config: dict[str, Any] = {
        "area": area.name,
        "instance": instance,
        "secret": secret,
        "state_dir": "state",
        "api": {"listen": f"127.0.0.1:{_FIRST_API_PORT + index}"},
        "messenger": _messenger(area, brokers, _FIRST_BROKER_ALIAS + index),
    }
    if area.parent:
        config["parent"] = area.parent
    if dpids := {switch.name: switch.dpid for switch in topology.switches if switch.area == area.name}:
        config["openflow"] = {"listen": f"127.0.0.1:{_FIRST_OPENFLOW_PORT + index}"}
        if any(area.name in other.adopters for other in topology.areas):
            config["openflow"]["adopt"] = f"127.0.0.1:{_FIRST_ADOPTION_PORT + index}"
    ports = [
        {"switch": dpids[end.node], "port": end.port, "cost": link.cost}
        | ({"capacity": link.rate} if link.rate else {})
        for link, cable in zip(topology.links, links, strict=True)
        for end in (cable.a, cable.b)
        if end.node in dpids and (link.rate or link.cost != 1)
    ]
    if ports:
        config["ports"] = ports
    return with_overrides(config, area.config)


def _messenger(area: AreaSpec, brokers: Mapping[str, LabBroker], alias: IPv4Address) -> dict[str, Any]:
    if not brokers:
        return {"driver": "memory"}
    broker = brokers[area.name]
    messenger: dict[str, Any] = {"driver": "rabbitmq", "url": str(URL(broker.url).with_host(str(alias)))}
    if broker.management_url:
        messenger["federation"] = {"management": broker.management_url, "advertise": broker.address}
        if area.parent:
            messenger["federation"]["peers"] = {area.parent: {"address": brokers[area.parent].address}}
    return messenger
