"""The routes for reservations."""

from typing import TYPE_CHECKING

from fastapi import FastAPI, Request, Response

from disco_agents.agents.reservation import Reservation
from disco_agents.agents.reservation_desk import Desk, ReservationError
from disco_agents.api.errors import failure
from disco_agents.api.paging import Page
from disco_agents.messenger.scheduling import SharedReads
from disco_agents.schemas.reservations import ReservationChange, ReservationRequest, ReservationView

if TYPE_CHECKING:
    from disco_agents.node import Node


def add_reservation_routes(app: FastAPI, node: "Node") -> None:
    def desk() -> Desk:
        if isinstance(agent := node.agents.get("reservation"), Reservation):
            return agent.desk
        raise ReservationError(
            503, "The reservation agent does not run on this node. See `disco show agents`."
        )

    listings = SharedReads[tuple[list[ReservationView], list[str]]]("reservations")

    @app.exception_handler(ReservationError)
    async def refused(request: Request, error: ReservationError) -> Response:
        return failure(error.status, str(error))

    @app.get("/v1/reservations", response_model=list[ReservationView])
    async def reservations(response: Response, page: Page) -> Response:
        """Those of the whole network. The header `Disco-Warning` names the areas that did not answer."""
        views, silent = await listings.run(desk().list)
        if silent:
            response.headers["Disco-Warning"] = (
                f"No answer from area {', '.join(silent)}: the list may lack some."
            )
        return await page.answer(views)

    @app.post("/v1/reservations", status_code=201)
    async def add_reservation(request: ReservationRequest) -> ReservationView:
        """Answers once the switches have confirmed it and it is stored. A refusal is 409."""
        return await desk().add(request)

    @app.patch("/v1/reservations/{id}")
    async def update_reservation(id: str, change: ReservationChange) -> ReservationView:
        return await desk().update(id, change)

    @app.delete("/v1/reservations/{id}")
    async def delete_reservation(id: str) -> ReservationView:
        return await desk().delete(id)
