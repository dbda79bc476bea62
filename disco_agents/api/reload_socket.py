"""A reload that is asked of a process, and answered.

A signal has no answer, and the HTTP API's address, token and certificate are in the very file that may be
bad or have changed. So a node also listens on an abstract Unix socket that is named after its process.
Connecting is the request, and the answer is one JSON object.
"""

import asyncio
import json
import logging
import os
import socket
import struct
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from typing import TYPE_CHECKING, Any

from disco_agents.schemas.text_file import ConfigError

if TYPE_CHECKING:
    from disco_agents.schemas.api import Reloaded

log = logging.getLogger(__name__)

TIMEOUT = 40.0
"""For the node to start, and again for its answer. Both fit into the 90 s that systemd allows."""
_CREDENTIALS = struct.Struct("iII")


def _address(pid: int) -> str:
    """Containers may share a network namespace, and each has its own process 1."""
    return f"\0disco-reload/{os.stat('/proc/self/ns/pid').st_ino}/{pid}"


def _peer(connection: socket.socket) -> tuple[int, int]:
    """Its process and user."""
    raw = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, user, _ = _CREDENTIALS.unpack(raw)
    return pid, user


@asynccontextmanager
async def serving(reload: Callable[[], Awaitable["Reloaded"]]) -> AsyncIterator[None]:
    async def outcome(user: int) -> dict[str, Any]:
        if user not in (0, os.geteuid()):  # Those who could send SIGHUP.
            return {"error": "Another user runs this node. Ask as that user, or as root.", "status": 1}
        try:
            return (await reload()).model_dump()
        except ConfigError as error:
            return {"error": str(error), "status": 2}
        except Exception:
            log.exception("The reload failed")
            return {"error": "The reload failed. The node's log has the cause.", "status": 1}

    async def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer):
            writer.write(json.dumps(await outcome(_peer(writer.get_extra_info("socket"))[1])).encode())

    try:
        server = await asyncio.start_unix_server(answer, _address(os.getpid()))
    except OSError as error:
        log.warning("`disco reload --pid` will not work (%s). Use SIGHUP or the API", error)
        yield
    else:
        with closing(server):
            yield


def ask(pid: int) -> Any:
    """Waits for a node that is still starting. Raises OSError, or ValueError if it ends without an answer."""
    deadline = time.monotonic() + TIMEOUT
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(TIMEOUT)
        while connection.connect_ex(_address(pid)):
            os.kill(pid, 0)
            if time.monotonic() > deadline:
                raise TimeoutError("it does not listen")
            time.sleep(0.05)
        if _peer(connection)[0] != pid:
            raise ConnectionError("another process has taken its socket")
        with connection.makefile("rb") as stream:
            return json.load(stream)
