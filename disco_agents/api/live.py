"""The event stream, and the web page with the feed that keeps it current."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Iterable
from importlib.resources import files
from itertools import islice
from typing import TYPE_CHECKING, Annotated

from fastapi import FastAPI, Header, HTTPException, Request, Response
from pydantic import BaseModel
from pydantic_core import to_json

from disco_agents.agents.reservation import Reservation
from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.api.chart import chart
from disco_agents.api.guard import may_write
from disco_agents.api.journal import Journal
from disco_agents.api.paging import Page
from disco_agents.api.streams import EventStream, message
from disco_agents.messenger.scheduling import low_priority, sliced
from disco_agents.network import thresholds
from disco_agents.network.ports import PortId
from disco_agents.schemas.api import JournalEntry

if TYPE_CHECKING:
    from disco_agents.node import Node

_HEARTBEAT = 1.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0
_PAUSE_PER_WORK = 10
"""Viewers get about a tenth of the node's time."""
_RESERVATIONS_PERIOD = 3.0
_MOST_HOSTS, _MOST_ENTRIES = 2000, 200
_NO_RESERVATIONS = '{"rows":[],"silent":[]}'
_MEDIA = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_FILES = {file.name: file for file in (files(__package__) / "page").iterdir()}


class Live:
    """All viewers share one snapshot, which is made only while there is a viewer."""

    def __init__(self, node: "Node", simulated: bool) -> None:
        self._simulated = simulated
        self.journal, self.streams, self.feeds = Journal(), set[EventStream](), set[EventStream]()
        self._loop = asyncio.get_running_loop()
        self._sections: dict[str, str] = {}
        self._version, self._made, self._pause = -1, 0.0, _SHORTEST_PAUSE
        self._reservations = _NO_RESERVATIONS
        self._refreshing: asyncio.Task[None] | None = None
        self._asking: asyncio.Task[None] | None = None
        self._asked = (float("-inf"), 0)
        self._writes = 0
        self.follow(node)

    def follow(self, node: "Node") -> None:
        self._node = node
        self.journal.follow(node.network)
        node.network.store.listen(self._stored)

    def stop(self) -> None:
        for task in filter(None, (self._refreshing, self._asking)):
            task.cancel()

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
            if not await self._is_current():
                yield ":\n\n"  # The page takes silence for a lost node.
                continue
            news = [message(name, text) for name, text in self._sections.items() if sent.get(name) != text]
            version, sent = self._version, self._sections
            yield "".join(news) or ":\n\n"
            await asyncio.sleep(min(self._pause, _HEARTBEAT))
            await self.journal.changed(version, _HEARTBEAT)

    async def _is_current(self) -> bool:
        """Renews the snapshot if that is due, and waits for it for one heartbeat."""
        if self._refreshing is None or self._refreshing.done():
            unchanged = self._version == self.journal.version
            lifetime = max(self._pause, _HEARTBEAT) if unchanged else self._pause
            if self._sections and self._loop.time() - self._made < lifetime:
                return True
            self._refreshing = asyncio.create_task(low_priority("page", self._refresh))
        done, _ = await asyncio.wait([self._refreshing], timeout=_HEARTBEAT)
        for task in done:
            task.result()
        return bool(done)

    async def _refresh(self) -> None:
        began, version, node, report = time.thread_time(), self.journal.version, self._node, self._node.report
        self._ask_for_reservations()
        hosts = await _json_list(map(report.host, islice(node.network.hosts, _MOST_HOSTS)))
        drawing = await chart(node, self.journal.working, self.journal.failed)
        sections = {
            "status": report.status(),
            "chart": drawing,
            "switches": [view.model_dump(exclude={"packets"}) for view in report.switches()],
            "neighbours": report.neighbours(),
            "agents": report.agents(),
            "drains": report.drains(),
            "thresholds": thresholds.listed(node.config.thresholds, node.network),
            "events": list(islice(reversed(self.journal.entries), _MOST_ENTRIES)),
        }
        texts = {name: to_json(value).decode() async for name, value in sliced(sections.items())}
        self._sections = {"hosts": hosts, "reservations": self._reservations, **texts}
        self._version, self._made = version, self._loop.time()
        pause = _PAUSE_PER_WORK * (time.thread_time() - began)
        self._pause = min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def _stored(self, *_: object) -> None:
        self._writes += 1

    def _ask_for_reservations(self) -> None:
        """Each is kept by its own area, so the list takes a question to all of them."""
        asked_at, writes = self._asked
        due = writes != self._writes or self._loop.time() - asked_at > _RESERVATIONS_PERIOD
        if due and (self._asking is None or self._asking.done()):
            self._asked = self._loop.time(), self._writes
            self._asking = asyncio.create_task(low_priority("page", self._list_reservations))

    async def _list_reservations(self) -> None:
        found = _NO_RESERVATIONS
        if isinstance(agent := self._node.agents.get("reservation"), Reservation):
            try:
                rows, silent = await agent.desk.list()
                found = f'{{"rows":{await _json_list(rows)},"silent":{json.dumps(silent)}}}'
            except ReservationError as error:
                found = json.dumps({"rows": [], "silent": [], "error": str(error)})
        if found != self._reservations:
            self._reservations = found
            self.journal.wake()


async def _json_list(rows: Iterable[BaseModel]) -> str:
    return f"[{','.join([row.model_dump_json() async for row in sliced(rows)])}]"


def add_live_routes(app: FastAPI, node: "Node", live: Live) -> None:
    @app.get("/v1/journal", response_model=list[JournalEntry])
    async def journal(page: Page) -> Response:
        """The latest 1,000 changes, oldest first."""
        return await page.answer(live.journal.after(0))

    @app.get("/v1/stream", response_class=EventStream)
    async def stream(last_event_id: Annotated[int | None, Header(ge=0)] = None) -> Response:
        """New journal entries as server-sent events, each named by its `kind`."""
        return EventStream(live.events(last_event_id), live.streams)

    @app.get("/ui/feed", include_in_schema=False)
    async def feed(request: Request) -> Response:
        return EventStream(live.feed(may_write(node.config.api, request.headers)), live.feeds)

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
