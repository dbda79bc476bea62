"""The HTTP routes. Each is a coroutine, so that it reads the node's state on the node's own loop."""

import re
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from ipaddress import ip_address
from typing import TYPE_CHECKING, Annotated

from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.security import HTTPBearer

from disco_agents.api.agents import add_agent_routes
from disco_agents.api.errors import Failure, add_error_handlers
from disco_agents.api.paging import Page
from disco_agents.api.reservations import add_reservation_routes
from disco_agents.api.store import add_store_routes
from disco_agents.api.thresholds import add_threshold_routes
from disco_agents.messenger.scheduling import SharedReads
from disco_agents.schemas.api import (
    AgentView,
    AreaView,
    Drain,
    EventView,
    Health,
    HostView,
    LinkView,
    NeighbourView,
    PortStatisticsView,
    Reloaded,
    StatusView,
    SwitchView,
    TransitView,
)
from disco_agents.schemas.config import ConfigError
from disco_agents.schemas.doctor import Finding
from disco_agents.schemas.engineering import Move
from disco_agents.schemas.trace import Trace
from disco_agents.schemas.units import ReportedDpid

if TYPE_CHECKING:
    from disco_agents.node import Node

Reload = Callable[[], Awaitable[Reloaded]]
_ANY_INSTANCE = ("/v1/instance/drain", "/v1/reload", "/v1/store/")
_PORT = r"^[A-Za-z0-9_.-]{1,63}/[0-9]{1,20}:[0-9]{1,10}$"
# Only so that the OpenAPI document names it: the guard has checked the token before any route runs.
_BEARER = HTTPBearer(auto_error=False, description="Needed once the node has a token.")


def create_app(node: "Node", reload: Reload | None = None) -> FastAPI:
    async def needs_leader(request: Request) -> None:
        path = request.scope["path"]
        asks_for_work = path == "/v1/trace" or (
            request.method != "GET" and not path.startswith(_ANY_INSTANCE)
        )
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
        dependencies=[Depends(_BEARER), Depends(needs_leader)],
        redirect_slashes=False,
    )
    app.state.lists = {}  # For `Page`.
    add_error_handlers(app)
    add_store_routes(app, node)
    add_threshold_routes(app, node)
    add_reservation_routes(app, node)
    add_agent_routes(app, node)

    @app.get("/v1/health")
    async def health() -> Health:
        """Succeeds while the node's loop runs. It needs no token."""
        return Health()

    @app.get("/v1/ready")
    async def ready() -> Health:
        """Fails with 503 while the node starts or recovers, or lacks its broker. It needs no token."""
        if reason := node.report.status().unready:
            raise HTTPException(503, reason)
        return Health()

    @app.post("/v1/reload")
    async def reload_configuration() -> Reloaded:
        """Reads the node's file again. A bad file is a 400, and changes nothing."""
        if reload is None:
            raise HTTPException(409, "This node was not started from a file, so there is nothing to read.")
        try:
            return await reload()
        except ConfigError as error:
            raise HTTPException(400, f"{error} The running configuration stays.") from None

    @app.get("/v1/status")
    async def status() -> StatusView:
        return node.report.status()

    @app.get("/v1/areas", response_model=list[AreaView])
    async def areas(page: Page) -> Response:
        return await page.answer(node.report.areas())

    @app.get("/v1/neighbours", response_model=list[NeighbourView])
    async def neighbours(page: Page) -> Response:
        return await page.answer(node.report.neighbours())

    @app.get("/v1/switches", response_model=list[SwitchView])
    async def switches(page: Page) -> Response:
        return await page.answer(node.report.switches())

    @app.delete("/v1/switches/{switch}")
    async def forget_switch(switch: ReportedDpid) -> list[SwitchView]:
        """Takes a disconnected switch out of the area, with its links and hosts."""
        try:
            node.forget_switch(switch)
        except ValueError as error:
            raise HTTPException(409 if switch in node.network.switches else 404, str(error)) from None
        return node.report.switches()

    @app.get("/v1/links", response_model=list[LinkView])
    async def links(page: Page) -> Response:
        return await page.answer(node.report.link_rows())

    @app.delete("/v1/links/{switch}/{port}")
    async def forget_link(switch: ReportedDpid, port: int) -> StatusView:
        """Stops expecting a failed link back."""
        try:
            node.forget_link((switch, port))
        except ValueError as error:
            raise HTTPException(404, str(error)) from None
        return node.report.status()

    @app.get("/v1/hosts", response_model=list[HostView])
    async def hosts(page: Page) -> Response:
        return await page.answer(node.report.host_rows())

    @app.get("/v1/agents", response_model=list[AgentView])
    async def agents(page: Page) -> Response:
        return await page.answer(node.report.agents())

    @app.get("/v1/ports", response_model=list[PortStatisticsView])
    async def ports(page: Page) -> Response:
        return await page.answer(node.report.port_rows())

    @app.get("/v1/transit", response_model=list[TransitView])
    async def transit(page: Page) -> Response:
        return await page.answer(node.report.transit_rows())

    @app.get("/v1/moves", response_model=list[Move])
    async def moves(page: Page) -> Response:
        return await page.answer(node.report.moves())

    @app.get("/v1/events", response_model=list[EventView])
    async def events(page: Page) -> Response:
        return await page.answer(node.report.events())

    @app.get("/v1/drains", response_model=list[Drain])
    async def drains(page: Page) -> Response:
        return await page.answer(node.report.drains())

    async def change(drain: Drain, drained: bool) -> list[Drain]:
        try:
            unconfirmed = await node.drain(drain, drained)
        except ValueError as error:
            raise HTTPException(404, str(error)) from None
        if unconfirmed:
            causes = "; ".join(f"switch {dpid} {cause}" for dpid, cause in unconfirmed.items())
            raise HTTPException(
                504,
                f"The change is stored, but not all switches have confirmed it: {causes}. Traffic may keep "
                "its old paths until `disco show switches` has them synced.",
            )
        return node.report.drains()

    @app.put("/v1/drains/{switch}")
    async def drain_switch(switch: ReportedDpid) -> list[Drain]:
        return await change(Drain(switch=switch), True)

    @app.delete("/v1/drains/{switch}")
    async def undrain_switch(switch: ReportedDpid) -> list[Drain]:
        return await change(Drain(switch=switch), False)

    @app.put("/v1/drains/{switch}/{port}")
    async def drain_link(switch: ReportedDpid, port: int) -> list[Drain]:
        return await change(Drain(switch=switch, port=port), True)

    @app.delete("/v1/drains/{switch}/{port}")
    async def undrain_link(switch: ReportedDpid, port: int) -> list[Drain]:
        return await change(Drain(switch=switch, port=port), False)

    async def change_instance(drained: bool) -> StatusView:
        assert node.drain_instance is not None
        try:
            return await node.drain_instance(drained)
        except ValueError as error:
            raise HTTPException(409, str(error)) from None

    @app.put("/v1/instance/drain")
    async def drain_instance() -> StatusView:
        return await change_instance(True)

    @app.delete("/v1/instance/drain")
    async def undrain_instance() -> StatusView:
        return await change_instance(False)

    @app.get("/v1/trace")
    async def trace(src: str, dst: str, without: Annotated[str | None, Query(pattern=_PORT)] = None) -> Trace:
        """`without` names a link by one end, `AREA/SWITCH:PORT`. The trace takes it to have just failed."""
        down = None
        if without:
            area, switch, port = re.split("[/:]", without)
            down = area, int(switch), int(port)
        try:
            return await node.report.trace(src, dst, down)
        except ValueError as error:
            raise HTTPException(404 if _is_address(src) and _is_address(dst) else 400, str(error)) from None

    # An examination asks every switch and the broker, in tasks that no reader's priority reaches.
    examinations = SharedReads[list[Finding]]("doctor")

    @app.get("/v1/doctor")
    async def doctor() -> list[Finding]:
        return await examinations.run(node.report.doctor)

    return app


def _is_address(text: str) -> bool:
    try:
        ip_address(re.sub(r"^\d+/", "", text))  # It may follow a VLAN.
    except ValueError:
        return re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text.lower()) is not None
    return True
