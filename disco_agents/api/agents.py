"""Loads and unloads plug-ins, and serves the routes that they declare."""

import asyncio
import inspect
import typing
from collections.abc import Awaitable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Response
from pydantic import BaseModel
from starlette.types import Receive, Scope, Send

from disco_agents.api.errors import add_error_handlers
from disco_agents.api.plugin_lists import LONG_LIST, row_encoder
from disco_agents.api.streams import json_chunks, json_response
from disco_agents.messenger.agent import HTTP_METHODS
from disco_agents.messenger.bindings import Bindings, Method
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.plugins import import_afresh, installed_agents
from disco_agents.messenger.worker import AgentError
from disco_agents.network.store import StoreError
from disco_agents.schemas.api import AgentView

if TYPE_CHECKING:
    from disco_agents.node import Node


class Loading(BaseModel):
    settings: dict[str, Any] = {}
    """Laid over those of the configuration."""


class _Delegation(Response):
    """Lets another application answer the request."""

    def __init__(self, app: FastAPI) -> None:
        super().__init__()
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app({**scope, "path_params": {}}, receive, send)


def add_agent_routes(app: FastAPI, node: "Node") -> None:
    apps: dict[str, tuple[Bindings, FastAPI]] = {}

    async def changed(change: Awaitable[AgentView], name: str) -> AgentView:
        apps.pop(name, None)
        try:
            return await change
        except BusError as error:
            raise HTTPException(409, str(error)) from None

    async def load(name: str, loading: Loading | None, reload: bool) -> AgentView:
        # In threads, because an import can take seconds.
        if name not in await asyncio.to_thread(installed_agents):
            raise HTTPException(
                404, f"No agent {name} is installed. Install its package into the node's Python environment."
            )
        fetch, settings = partial(asyncio.to_thread, import_afresh, name), loading.settings if loading else {}
        return await changed(node.agents.load(name, fetch, settings, reload), name)

    @app.put("/v1/agents/{name}")
    async def load_agent(name: str, loading: Loading | None = None) -> AgentView:
        """Starts an installed plug-in, by the name of its entry point."""
        return await load(name, loading, reload=False)

    @app.post("/v1/agents/{name}")
    async def reload_agent(name: str, loading: Loading | None = None) -> AgentView:
        """Imports a plug-in's code again, and restarts it."""
        return await load(name, loading, reload=True)

    @app.delete("/v1/agents/{name}")
    async def unload_agent(name: str) -> AgentView:
        return await changed(node.agents.unload(name), name)

    @app.api_route("/v1/agents/{name}/{path:path}", methods=list(HTTP_METHODS), include_in_schema=False)
    async def agent_route(name: str) -> Response:
        if not (bound := node.agents.bindings(name)):
            raise HTTPException(404, f"The agent {name} does not run here. See `disco show agents`.")
        if name not in apps or apps[name][0] is not bound:
            try:
                apps[name] = bound, await bound.worker.call(partial(_app_of, bound, node))
            except AgentError:
                raise _failure(name) from None
            add_error_handlers(apps[name][1])
        return _Delegation(apps[name][1])


def _app_of(bound: Bindings, node: "Node") -> FastAPI:
    prefix = f"/v1/agents/{bound.worker.name}"
    app = FastAPI(
        title=bound.worker.name, openapi_url=f"{prefix}/openapi.json", docs_url=None, redoc_url=None
    )
    for trigger, method in bound.routes:
        endpoint = _endpoint(bound, method, node, changes=trigger.method != "GET")
        app.add_api_route(
            prefix + trigger.name,
            endpoint,
            methods=[trigger.method],
            name=method.__name__,
            description=inspect.getdoc(method),
        )
    return app


def _endpoint(bound: Bindings, method: Method, node: "Node", changes: bool) -> Method:
    """A coroutine with the method's signature, so that a plain method too runs on the node's loop."""

    signature, hints = inspect.signature(method), typing.get_type_hints(method, include_extras=True)
    encode = None if changes else row_encoder(hints.get("return"))

    async def endpoint(_disco_head: Response, **arguments: Any) -> Any:
        try:
            answer = await bound.call(partial(method, **arguments), read_only=not changes)
        except BusError as refusal:
            raise HTTPException(
                507 if isinstance(refusal.__cause__, StoreError) else 409, str(refusal)
            ) from None
        except AgentError:
            raise _failure(bound.worker.name) from None
        if changes:
            await node.network.store.mirrored()
        if encode and isinstance(answer, list) and len(answer) > LONG_LIST:
            return json_response(await json_chunks(map(encode, answer.copy())), _disco_head)
        return answer

    head = inspect.Parameter(
        "_disco_head", inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[Any, Depends(_head)]
    )
    own = [
        each.replace(annotation=hints.get(name, each.empty)) for name, each in signature.parameters.items()
    ]
    endpoint.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        sorted([*own, head], key=lambda each: each.kind),
        return_annotation=None if hints.get("return") is type(None) else hints.get("return", signature.empty),
    )
    return endpoint


async def _head(response: Response) -> Response:
    """The status and headers that a route has set. FastAPI gives them to one of its parameters only."""
    return response


def _failure(name: str) -> HTTPException:
    return HTTPException(500, f"The agent {name} failed or stopped. `disco show agents` has the cause.")
