"""Serves the API on the loop that runs the node."""

import asyncio
import contextlib
import os
import socket
import ssl
import weakref
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import uvicorn
from fastapi import FastAPI
from starlette.types import Message, Receive, Scope, Send

from disco_agents.api.errors import failure
from disco_agents.api.guard import READING, guard
from disco_agents.api.live import Live, add_live_routes
from disco_agents.api.metrics import add_metrics_route
from disco_agents.api.routes import Reload, create_app
from disco_agents.messenger.scheduling import SharedReads, low_priority
from disco_agents.schemas.config_api import ApiTls
from disco_agents.schemas.fields import Address

if TYPE_CHECKING:
    from disco_agents.node import Node

MAX_CONNECTIONS = 128
_SPARE_CHANGES = 16
"""So many may be under way although readers hold all connections."""
PATIENCE = 5.0
"""A connection that neither asks nor reads for between one and two of these periods is closed."""


class ApiServer:
    def __init__(self, node: "Node", reload: Reload | None = None, simulated: bool = False) -> None:
        self.address: Address = node.config.api.listen
        """Once started, it has the real port even if 0 was configured."""
        self._node, self._reload, self._live = node, reload, Live(node, simulated)
        self.journal = self._live.journal
        self._app = self._make_app()
        self._tls: ssl.SSLContext | None = None
        config = uvicorn.Config(
            self._answer,
            interface="asgi3",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=MAX_CONNECTIONS,  # Also how many are accepted in one turn of the loop.
        )
        self._server = _EmbeddedServer(config)
        self._serving: asyncio.Task[None] | None = None
        self._changes = 0
        self._descriptions = SharedReads[object]("openapi")

    def serve(self, node: "Node") -> None:
        """Answers for this node from now on."""
        self._node = node
        self._live.follow(node)
        self._app = self._make_app()

    @property
    def url(self) -> str:
        return f"{'https' if self._tls else 'http'}://{self.address}"

    def use_certificate(self, tls: ApiTls) -> None:
        """For new connections. Raises ValueError, and then nothing has changed."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            for each in filter(None, (context, self._tls)):
                each.load_cert_chain(tls.cert, tls.key, password="")
        except OSError as error:
            raise ValueError(
                f"api.tls: the files cannot be used ({error}). "
                "Give PEM files: a certificate, and its key without a passphrase"
            ) from None
        self._tls = self._tls or context

    async def start(self) -> None:
        """Raises OSError if the address cannot be used, and ValueError if the certificate cannot."""
        if tls := self._node.config.api.tls:
            self.use_certificate(tls)
        self._server.config.load()
        self._server.config.ssl = self._tls
        listener = _listen(self.address)
        self.address = Address(self.address.host, listener.getsockname()[1])
        self._serving = asyncio.create_task(self._server.serve([listener]), name="api")

    async def stop(self) -> None:
        """Drops unfinished requests, so that no client can delay a shutdown."""
        self._server.stopping.set()
        self._live.stop()
        if self._serving:
            await self._serving

    def _make_app(self) -> FastAPI:
        # FastAPI keeps each route's function in a global cache, which must not keep a replaced node alive.
        node = cast("Node", weakref.proxy(self._node))
        app = create_app(node, self._reload)
        add_live_routes(app, node, self._live)
        add_metrics_route(app, node, self.journal)
        return app

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        # uvicorn would log a request that `stop` cancels as a crash.
        with contextlib.suppress(asyncio.CancelledError):
            state = self._server.server_state  # A request can outlast its connection.
            crowded = max(len(state.connections), len(state.tasks)) > MAX_CONNECTIONS
            reading = scope["method"] in READING
            if crowded and (reading or self._changes >= _SPARE_CHANGES):
                refusal = f"{MAX_CONNECTIONS} connections are open already. Try again."
                await failure(503, refusal, {"Connection": "close"})(scope, receive, send)
            elif reading:
                await low_priority(scope["path"], self._read, scope, receive, send)
            else:
                await self._change(scope, receive, send)

    async def _read(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == self._app.openapi_url:
            # FastAPI makes it in one long step, and then keeps it. That reads nothing of the node.
            await self._descriptions.run(partial(asyncio.to_thread, self._app.openapi))
        if scope["method"] == "HEAD":
            scope, send = {**scope, "method": "GET"}, partial(_send_head, send)
        await guard(self._app, self._node.config.api, scope, receive, send)

    async def _change(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._changes += 1
        try:
            await guard(self._app, self._node.config.api, scope, receive, send)
        finally:
            self._changes -= 1


async def _send_head(send: Send, message: Message) -> None:
    """Ends the answer after its headers. A stream takes that for its client's leaving."""
    if message["type"] == "http.response.start":
        await send(message)
        await send({"type": "http.response.body"})


class _EmbeddedServer(uvicorn.Server):
    """Leaves signals to the process, and ends connections that only take up room."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.stopping = asyncio.Event()
        self._stalled: set[tuple[object, object]] = set()

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    async def main_loop(self) -> None:
        while not self.stopping.is_set():
            self._drop_stalled()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.stopping.wait(), PATIENCE)
        self.force_exit = True
        for listener in self.servers:
            listener.close()
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await asyncio.sleep(0)  # Lets the requests learn that their connections are gone.
        for request in self.server_state.tasks:
            request.cancel()

    def _drop_stalled(self) -> None:
        """uvicorn would wait for ever for a request's headers, and for a client to read."""
        before, self._stalled = self._stalled, set()
        connections: list[Any] = list(self.server_state.connections)
        for connection in connections:
            request = connection.cycle
            if request is None or request.response_complete or connection.flow.write_paused:
                state = connection, (request, connection.transport.get_write_buffer_size())
                self._stalled.add(state)
                if state in before:
                    connection.transport.abort()


def _listen(address: Address) -> socket.socket:
    """uvicorn would end the whole process if it could not bind."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise OSError(
            f"The API cannot listen on {address}: {cause}. Set api.listen to a free port of this machine."
        ) from None
    # Connections inherit it. Otherwise a body waits 40 ms for the client to acknowledge the headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
