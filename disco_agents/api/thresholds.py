"""The routes for thresholds."""

from typing import TYPE_CHECKING

from fastapi import FastAPI, HTTPException, Response

from disco_agents.api.paging import Page
from disco_agents.network.thresholds import KIND, listed
from disco_agents.schemas.fields import Name
from disco_agents.schemas.thresholds import WEAK_PREFIX, Limit, Threshold, ThresholdView

if TYPE_CHECKING:
    from disco_agents.node import Node

_MOST_THRESHOLDS = 256


def add_threshold_routes(app: FastAPI, node: "Node") -> None:
    def in_force() -> dict[str, ThresholdView]:
        return {view.name: view for view in listed(node.config.thresholds, node.network)}

    async def change(name: str, threshold: Threshold | None) -> list[ThresholdView]:
        if any(configured.name == name for configured in node.config.thresholds):
            raise HTTPException(409, f"`{name}` is in the node's file. Change it there, and reload.")
        node.network.store.put(KIND, name, threshold)
        await node.network.store.mirrored()
        return list(in_force().values())

    @app.get("/v1/thresholds", response_model=list[ThresholdView])
    async def thresholds(page: Page) -> Response:
        return await page.answer(list(in_force().values()))

    @app.put("/v1/thresholds/{name}")
    async def set_threshold(name: Name, limit: Limit) -> list[ThresholdView]:
        """Levels may have units, as in the configuration. It is stored before it is acknowledged."""
        if node.agents.get("monitoring") is None or node.switches is None:
            raise HTTPException(409, "This node measures no port. Ask an area's, with the monitoring agent.")
        if name.startswith(WEAK_PREFIX):
            raise HTTPException(400, f"Names that start with `{WEAK_PREFIX}` are built in. Choose another.")
        if len(in_force().keys() - {name}) >= _MOST_THRESHOLDS:
            raise HTTPException(409, f"There are {_MOST_THRESHOLDS} thresholds already. Delete one.")
        return await change(name, Threshold(name=name, **dict(limit)))

    @app.delete("/v1/thresholds/{name}")
    async def delete_threshold(name: Name) -> list[ThresholdView]:
        if name not in in_force():
            raise HTTPException(404, f"There is no threshold `{name}`. See `disco show thresholds`.")
        return await change(name, None)
