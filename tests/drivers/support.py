"""A driver with a record of what it heard, a faulty network, and a broker's administrator."""

import asyncio
import logging
import re
import socket
import struct
import subprocess
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import httpx

from disco_agents.lab.broker import HOST, Certificates, free_port
from disco_agents.schemas.config import Config
from disco_agents.testing import drivers
from disco_agents.testing.drivers import until

MANUAL = Path(__file__).parents[2] / "docs/brokers.md"

# The least that the manual asks for: configure, write, read.
NODE_PERMISSIONS = (r"^disco(\..*)?$",) * 3
PEER_PERMISSIONS = ("^federation: disco ->", "^federation: disco ->", "^(disco$|federation: disco ->)")
CHILD_PERMISSIONS = (PEER_PERMISSIONS[0], PEER_PERMISSIONS[2], PEER_PERMISSIONS[2])
AMQP10_PERMISSIONS = (r"^(amq\.gen|disco\.inbox)", *(r"^(amq\.(gen|topic$)|disco(\.inbox|$))",) * 2)
PASSWORD = "s3cr3t p@ss/w:rd%"


def make_config(area, parent=None, **messenger):
    return Config.model_validate(
        {"area": area, "instance": "one", "parent": parent, "secret": "shared-secret", "messenger": messenger}
    )


def login(user, password=PASSWORD):
    return f"{user}:{quote(password, safe='')}"


async def passing(driver, *checks):
    """The doctor's findings, once all of `checks` pass."""
    async with asyncio.timeout(30):
        while not set(checks) <= {finding.check for finding in await driver.diagnose() if finding.ok}:
            await asyncio.sleep(0.02)
    return await driver.diagnose()


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


class Client(drivers.Client):
    async def complains(self, text):
        return await until(lambda: text in (self.driver.problem or "") and self.driver.problem)

    async def failures(self):
        return {finding.check: finding for finding in await self.driver.diagnose() if not finding.ok}


class Proxy:
    """A TCP path to a local port that can be reset, or go silent."""

    def __init__(self, host, port):
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self.accepted = 0
        self.refusing = False
        self.watch = lambda data: None
        self._target = (host, port)
        self._passable = asyncio.Event()
        self._passable.set()
        self._era = 0
        self._writers = []
        self._tasks = set()

    async def start(self):
        self._server = await asyncio.start_server(self._serve, HOST, self.port)
        return self

    async def stop(self):
        self._server.close()
        self.heal()
        self.reset()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def reset(self):
        while self._writers:
            writer = self._writers.pop()
            with suppress(OSError):
                linger = struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            writer.transport.abort()

    def go_silent(self):
        """Today's connections never carry a byte again, and neither end is told. New ones wait."""
        self._passable.clear()
        self._era += 1

    def heal(self):
        self._passable.set()

    def drop_clients(self):
        """The clients see their connections end, while the server believes in them."""
        self._era += 1
        for writer in self._writers:
            if writer.get_extra_info("sockname")[1] == self.port:
                writer.transport.abort()

    async def _serve(self, reader, writer):
        self.accepted += 1
        self._tasks.add(asyncio.current_task())
        self._writers.append(writer)
        await self._passable.wait()
        era = self._era
        try:
            if self.refusing:
                raise ConnectionRefusedError
            far_reader, far_writer = await asyncio.open_connection(*self._target)
        except OSError:
            writer.transport.abort()
            return
        self._writers.append(far_writer)
        if not self._server.is_serving():
            self.reset()
        await asyncio.gather(self._copy(reader, far_writer, era), self._copy(far_reader, writer, era))

    async def _copy(self, reader, writer, era):
        with suppress(OSError):
            while (data := await reader.read(65536)) and era == self._era:
                self.watch(data)
                writer.write(data)
                await writer.drain()
        if era == self._era:
            writer.close()


class Admin:
    """Sees and changes one virtual host of a broker as its administrator."""

    def __init__(self, broker, vhost):
        self.broker = broker
        self.vhost = vhost
        self.http = httpx.Client(base_url=f"{broker.management_url}/api/", trust_env=False, timeout=30)

    @property
    def version(self):
        return tuple(map(int, self.http.get("overview").json()["rabbitmq_version"].split(".")[:2]))

    def get(self, kind, *path):
        return self.http.get("/".join([kind, self.vhost, *path])).raise_for_status().json()

    def names(self, kind):
        return sorted(row["name"] for row in self.get(kind) if row["name"] and row["name"][:4] != "amq.")

    def put(self, kind, name, body):
        self.http.put(f"{kind}/{self.vhost}/{name}", json=body).raise_for_status()

    def add_user(self, name, permissions, tags="", password=PASSWORD):
        self.http.put(f"users/{name}", json={"password": password, "tags": tags}).raise_for_status()
        self.put("permissions", name, dict(zip(("configure", "write", "read"), permissions, strict=True)))


def make_certificates(directory, edit=str):
    """By the manual's commands: an authority, and one certificate for both ends of a loopback connection."""
    commands = re.search(r"### Certificates\n.*?```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    commands = edit(commands.replace("192.0.2.1", HOST))
    subprocess.run(["sh", "-ec", commands], cwd=directory, check=True, capture_output=True, timeout=120)
    return Certificates(directory / "ca.pem", directory / "node.pem", directory / "node.key")
