"""The HTTP routes. Each is a coroutine, so that it reads the node's state on the node's own loop."""

import re
from importlib.metadata import version
from ipaddress import ip_address
from typing import TYPE_CHECKING

from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException as RoutingError

from disco_agents.api.agents import add_agent_routes
from disco_agents.api.reservations import add_reservation_routes
from disco_agents.network.store import StoreError
from disco_agents.schemas.api import (
    AgentView,
    AreaView,
    Drain,
    EventView,
    HostView,
    LinkView,
    NeighbourView,
    PortStatisticsView,
    StatusView,
    SwitchView,
    TransitView,
)
from disco_agents.schemas.doctor import Finding
from disco_agents.schemas.engineering import Move
from disco_agents.schemas.trace import Trace
from disco_agents.schemas.units import Dpid

if TYPE_CHECKING:
    from disco_agents.node import Node


class Failure(BaseModel):
    """The body of every response that is not a success."""

    error: str


def create_app(node: "Node") -> FastAPI:
    async def needs_leader(request: Request) -> None:
        path = request.url.path
        asks_for_work = path == "/v1/trace" or (request.method != "GET" and path != "/v1/instance/drain")
        if asks_for_work and (status := node.report.status()).standby:
            remedy = f"Ask the leader, {status.leader}." if status.leader else "Try again when one leads."
            raise HTTPException(409, f"Instance {status.instance} stands by. {remedy}")

    app = FastAPI(
        title="disco-agents",
        version=version("disco-agents"),
        openapi_url="/v1/openapi.json",
        # These pages load their scripts from the internet.
        docs_url=None,
        redoc_url=None,
        responses={"default": {"model": Failure}},
        dependencies=[Depends(needs_leader)],
    )
    _add_error_handlers(app)
    add_reservation_routes(app, node)
    add_agent_routes(app, node, _add_error_handlers)

    @app.get("/v1/status")
    async def status() -> StatusView:
        return node.report.status()

    @app.get("/v1/areas")
    async def areas() -> list[AreaView]:
        return node.report.areas()

    @app.get("/v1/neighbours")
    async def neighbours() -> list[NeighbourView]:
        return node.report.neighbours()

    @app.get("/v1/switches")
    async def switches() -> list[SwitchView]:
        return node.report.switches()

    @app.get("/v1/links")
    async def links() -> list[LinkView]:
        return node.report.links()

    @app.get("/v1/hosts")
    async def hosts() -> list[HostView]:
        return node.report.hosts()

    @app.get("/v1/agents")
    async def agents() -> list[AgentView]:
        return node.report.agents()

    @app.get("/v1/ports")
    async def ports() -> list[PortStatisticsView]:
        return node.report.ports()

    @app.get("/v1/transit")
    async def transit() -> list[TransitView]:
        return node.report.transit()

    @app.get("/v1/moves")
    async def moves() -> list[Move]:
        return node.report.moves()

    @app.get("/v1/events")
    async def events() -> list[EventView]:
        return node.report.events()

    @app.get("/v1/drains")
    async def drains() -> list[Drain]:
        return node.report.drains()

    async def change(drain: Drain, drained: bool) -> list[Drain]:
        try:
            await node.drain(drain, drained)
        except ValueError as error:
            raise HTTPException(404, str(error)) from None
        except StoreError as error:
            raise HTTPException(507, str(error)) from None
        return node.report.drains()

    @app.put("/v1/drains/{switch}")
    async def drain_switch(switch: Dpid) -> list[Drain]:
        return await change(Drain(switch=switch), True)

    @app.delete("/v1/drains/{switch}")
    async def undrain_switch(switch: Dpid) -> list[Drain]:
        return await change(Drain(switch=switch), False)

    @app.put("/v1/drains/{switch}/{port}")
    async def drain_link(switch: Dpid, port: int) -> list[Drain]:
        return await change(Drain(switch=switch, port=port), True)

    @app.delete("/v1/drains/{switch}/{port}")
    async def undrain_link(switch: Dpid, port: int) -> list[Drain]:
        return await change(Drain(switch=switch, port=port), False)

    async def change_instance(drained: bool) -> StatusView:
        assert node.drain_instance is not None
        try:
            return await node.drain_instance(drained)
        except ValueError as error:
            raise HTTPException(409, str(error)) from None
        except StoreError as error:
            raise HTTPException(507, str(error)) from None

    @app.put("/v1/instance/drain")
    async def drain_instance() -> StatusView:
        return await change_instance(True)

    @app.delete("/v1/instance/drain")
    async def undrain_instance() -> StatusView:
        return await change_instance(False)

    @app.get("/v1/trace")
    async def trace(src: str, dst: str) -> Trace:
        try:
            return await node.report.trace(src, dst)
        except ValueError as error:
            raise HTTPException(404 if _is_address(src) and _is_address(dst) else 400, str(error)) from None

    @app.get("/v1/doctor")
    async def doctor() -> list[Finding]:
        return await node.report.doctor()

    return app


def _is_address(text: str) -> bool:
    try:
        ip_address(re.sub(r"^\d+/", "", text))  # It may follow a VLAN.
    except ValueError:
        return re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text.lower()) is not None
    return True


def _add_error_handlers(app: FastAPI) -> None:
    @app.exception_handler(RoutingError)
    async def refused(request: Request, error: RoutingError) -> JSONResponse:
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> JSONResponse:
        problems = "; ".join(
            f"{[key for key in problem['loc'] if isinstance(key, str)][-1]}: "
            + problem["msg"].removeprefix("Value error, ")
            for problem in error.errors()
        )
        return JSONResponse({"error": problems}, 400)

    @app.exception_handler(Exception)
    async def crashed(request: Request, error: Exception) -> JSONResponse:
        return JSONResponse({"error": "The node could not answer. Its log has the cause."}, 500)
