"""A controller process on free loopback ports."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx

from disco_agents.lab.waiting import wait_until


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
        return one.getsockname()[1], two.getsockname()[1]


class Controller:
    """`disco run`, or else the Python program `launcher`. A setting of None is left out."""

    def __init__(self, directory, arguments, launcher=None, tls=None, **settings):
        directory.mkdir()
        self.port, self.api_port = free_ports()
        config = {
            "area": "a",
            "secret": "a secret for the switch tests",
            "openflow": {"listen": f"127.0.0.1:{self.port}", **({"tls": tls} if tls else {})},
            "messenger": {"driver": "memory"},
            "api": {"listen": f"127.0.0.1:{self.api_port}"},
            **settings,
        }
        path = directory / "node.yaml"
        path.write_text(json.dumps({key: value for key, value in config.items() if value is not None}))
        program = ["-c", launcher] if launcher else ["-m", "disco_agents", "run", path]
        self._log = directory / "output"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, *program, *arguments],
                env={**os.environ, "DISCO_CONFIG": str(path)} if launcher else None,
                stdout=log,
                stderr=log,
            )

    @property
    def output(self):
        return self._log.read_text()

    def get(self, route):
        if self.process.poll() is not None:
            raise RuntimeError(f"The controller has ended:\n{self.output}")
        try:
            url = f"http://127.0.0.1:{self.api_port}/v1/{route}"
            return httpx.get(url, trust_env=False, verify=False).raise_for_status().json()
        except httpx.TransportError as error:
            raise AssertionError(f"the API does not answer: {error}") from None

    def ready(self):
        wait_until(lambda: self.get("status"), 60, "the API")
        return self

    def switch(self, dpid):
        return next((switch for switch in self.get("switches") if switch["dpid"] == dpid), {})

    def wait_synced(self, dpid):
        def synced():
            switch = self.switch(dpid)
            return switch.get("synced") and switch["rules"]

        wait_until(synced, 30, f"switch {dpid} to be programmed")

    def count(self, kind):
        """Of `task` (threads) or `fd` (descriptors)."""
        return len(list(Path(f"/proc/{self.process.pid}/{kind}").iterdir()))

    def stop(self, number=signal.SIGTERM):
        """Returns the exit status and the seconds taken."""
        start = time.monotonic()
        self.process.send_signal(number)
        return self.process.wait(20), time.monotonic() - start
