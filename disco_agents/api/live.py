"""The event stream, and the web page with the feed that keeps it current."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from importlib.resources import files
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import FastAPI, Header, HTTPException, Request, Response
from pydantic_core import to_json

from disco_agents.agents.reservation import Reservation
from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.api.chart import chart
from disco_agents.api.guard import may_write
from disco_agents.api.journal import Journal
from disco_agents.api.paging import Page
from disco_agents.api.streams import EventStream, message
from disco_agents.network import thresholds
from disco_agents.network.ports import PortId
from disco_agents.schemas.api import JournalEntry

if TYPE_CHECKING:
    from disco_agents.node import Node

_HEARTBEAT = 1.0
_SHORTEST_PAUSE = 0.1
_PAUSE_PER_WORK = 10
"""Viewers get a tenth of the node's time at most."""
_RESERVATIONS_PERIOD = 3.0
_MOST_HOSTS, _MOST_ENTRIES = 2000, 200
_MEDIA = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_FILES = {file.name: file for file in (files(__package__) / "page").iterdir()}


class Live:
    """All viewers share one snapshot, which is made only while there is a viewer."""

    def __init__(self, node: "Node", simulated: bool) -> None:
        self._simulated = simulated
        self.journal, self.streams = Journal(), set[EventStream]()
        self._loop = asyncio.get_running_loop()
        self._sections: dict[str, str] = {}
        self._version, self._made, self._pause = -1, 0.0, _SHORTEST_PAUSE
        self._reservations: dict[str, Any] = {"rows": [], "silent": []}
        self._asking: asyncio.Task[None] | None = None
        self._asked = (float("-inf"), 0)
        self._writes = 0
        self.follow(node)

    def follow(self, node: "Node") -> None:
        self._node = node
        self.journal.follow(node.network)
        node.network.store.listen(self._stored)

    def stop(self) -> None:
        if self._asking:
            self._asking.cancel()

    async def events(self, after: int | None) -> AsyncIterator[str]:
        latest = self.journal.entries[-1].number if self.journal.entries else 0
        # A number from the future belongs to an earlier run, of which all here is news.
        after = latest if after is None else after if after <= latest else 0
        settings = self._node.config.api
        while settings == self._node.config.api:  # A reload may have withdrawn the token.
            version, entries = self.journal.version, self.journal.after(after)
            after = entries[-1].number if entries else after
            yield (
                "".join(message(each.kind, each.model_dump_json(), each.number) for each in entries)
                or ":\n\n"
            )
            await asyncio.sleep(_SHORTEST_PAUSE)
            await self.journal.changed(version, 5 * _HEARTBEAT)

    async def feed(self, writer: bool) -> AsyncIterator[str]:
        yield message("writer", json.dumps(writer)) + message("simulated", json.dumps(self._simulated))
        settings, sent = self._node.config.api, dict[str, str]()
        while settings == self._node.config.api:
            self._refresh()
            news = [message(name, text) for name, text in self._sections.items() if sent.get(name) != text]
            version, sent = self._version, self._sections
            yield "".join(news) or ":\n\n"
            await asyncio.sleep(self._pause)
            await self.journal.changed(version, _HEARTBEAT)

    def _refresh(self) -> None:
        age = self._loop.time() - self._made
        if self._sections and age < (_HEARTBEAT if self._version == self.journal.version else self._pause):
            return
        began, node, report = time.thread_time(), self._node, self._node.report
        self._ask_for_reservations()
        sections = {
            "status": report.status(),
            "chart": chart(node, self.journal.working, self.journal.failed),
            "hosts": [report.host(host) for host in islice(node.network.hosts, _MOST_HOSTS)],
            "switches": [view.model_dump(exclude={"packets"}) for view in report.switches()],
            "neighbours": report.neighbours(),
            "reservations": self._reservations,
            "agents": report.agents(),
            "drains": report.drains(),
            "thresholds": thresholds.listed(node.config.thresholds, node.network),
            "events": list(islice(reversed(self.journal.entries), _MOST_ENTRIES)),
        }
        self._sections = {name: to_json(value).decode() for name, value in sections.items()}
        self._version, self._made = self.journal.version, self._loop.time()
        self._pause = max(_SHORTEST_PAUSE, _PAUSE_PER_WORK * (time.thread_time() - began))

    def _stored(self, *_: object) -> None:
        self._writes += 1

    def _ask_for_reservations(self) -> None:
        """Each is kept by its own area, so the list takes a question to all of them."""
        asked_at, writes = self._asked
        due = writes != self._writes or self._loop.time() - asked_at > _RESERVATIONS_PERIOD
        if due and (self._asking is None or self._asking.done()):
            self._asked = self._loop.time(), self._writes
            self._asking = asyncio.create_task(self._list_reservations())

    async def _list_reservations(self) -> None:
        found: dict[str, Any] = {"rows": [], "silent": []}
        if isinstance(agent := self._node.agents.get("reservation"), Reservation):
            with suppress(ReservationError):
                found["rows"], found["silent"] = await agent.desk.list()
        if found != self._reservations:
            self._reservations = found
            self.journal.wake()


def add_live_routes(app: FastAPI, node: "Node", live: Live) -> None:
    @app.get("/v1/journal")
    async def journal(page: Page) -> list[JournalEntry]:
        """The latest 1,000 changes, oldest first."""
        return page.of(live.journal.after(0))

    @app.get("/v1/stream", response_class=EventStream)
    async def stream(last_event_id: Annotated[int | None, Header(ge=0)] = None) -> Response:
        """New journal entries as server-sent events, each named by its `kind`."""
        return EventStream(live.events(last_event_id), live.streams)

    @app.get("/ui/feed", include_in_schema=False)
    async def feed(request: Request) -> Response:
        return EventStream(live.feed(may_write(node.config.api, request.headers)), live.streams)

    @app.get("/ui/history/{switch}/{port}", include_in_schema=False)
    async def history(switch: int, port: int) -> list[dict[str, float | None]]:
        return live.journal.history(PortId(node.config.area, switch, port))

    @app.get("/", include_in_schema=False)
    async def index() -> Response:
        return await asset("index.html")

    @app.get("/ui/{name}", include_in_schema=False)
    async def asset(name: str) -> Response:
        if name not in _FILES:
            raise HTTPException(404)
        return Response(_FILES[name].read_bytes(), media_type=_MEDIA[name.rpartition(".")[2]])
