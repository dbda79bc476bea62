"""The route for the instances' stores, and the header that qualifies an acknowledgement."""

from typing import TYPE_CHECKING

from fastapi import FastAPI, HTTPException
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from disco_agents.network import caveats
from disco_agents.schemas.api import StatusView

if TYPE_CHECKING:
    from disco_agents.node import Node

_LONGEST_WARNING = 2000


def add_store_routes(app: FastAPI, node: "Node") -> None:
    app.add_middleware(_with_caveats)

    @app.delete("/v1/store/replicas/{instance}")
    async def forget_replica(instance: str) -> StatusView:
        """Stops expecting an instance back that is gone for good."""
        try:
            node.network.store.forget_replica(instance)
        except ValueError as error:
            raise HTTPException(409, str(error)) from None
        return node.report.status()


def _with_caveats(app: ASGIApp) -> ASGIApp:
    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        async def qualified(message: Message) -> None:
            if message["type"] == "http.response.start" and gathered:
                headers = MutableHeaders(scope=message)
                text = " ".join([*headers.getlist("Disco-Warning"), *gathered])[:_LONGEST_WARNING]
                headers["Disco-Warning"] = text.encode("unicode_escape").decode().strip()
            await send(message)

        with caveats.gathering() as gathered:
            await app(scope, receive, qualified)

    return answer
