"""Serves the API on the loop that runs the node."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Iterator
from typing import TYPE_CHECKING

import uvicorn
from starlette.types import Receive, Scope, Send

from disco_agents.api.routes import create_app
from disco_agents.schemas.fields import Address

if TYPE_CHECKING:
    from disco_agents.node import Node

_MAX_CONNECTIONS = 128


class ApiServer:
    def __init__(self, node: "Node") -> None:
        self.address: Address = node.config.api.listen
        """Once started, it has the real port even if 0 was configured."""
        self._app = create_app(node)
        config = uvicorn.Config(
            self._answer,
            interface="asgi3",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            limit_concurrency=_MAX_CONNECTIONS,
        )
        self._server = _EmbeddedServer(config)
        self._serving: asyncio.Task[None] | None = None

    def serve(self, node: "Node") -> None:
        """Answers for this node from now on."""
        self._app = create_app(node)

    async def start(self) -> None:
        """Raises OSError if the address cannot be used."""
        listener = _listen(self.address)
        self.address = Address(self.address.host, listener.getsockname()[1])
        self._serving = asyncio.create_task(self._server.serve([listener]), name="api")

    async def stop(self) -> None:
        """Drops unfinished requests, so that no client can delay a shutdown."""
        self._server.stopping.set()
        if self._serving:
            await self._serving

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        # uvicorn would log a request that `stop` cancels as a crash.
        with contextlib.suppress(asyncio.CancelledError):
            await self._app(scope, receive, send)


class _EmbeddedServer(uvicorn.Server):
    """Leaves signals to the process, and waits for an event instead of polling."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.stopping = asyncio.Event()

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    async def main_loop(self) -> None:
        await self.stopping.wait()
        self.force_exit = True
        for listener in self.servers:
            listener.close()
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await asyncio.sleep(0)  # Lets the requests learn that their connections are gone.
        for request in self.server_state.tasks:
            request.cancel()


def _listen(address: Address) -> socket.socket:
    """uvicorn would end the whole process if it could not bind."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise OSError(
            f"The API cannot listen on {address}: {cause}. Set api.listen to a free port of this machine."
        ) from None
