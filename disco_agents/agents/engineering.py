"""Moves traffic off congested links. While there are none, it only looks at the monitored port rates."""

import asyncio
from collections.abc import Generator
from contextlib import closing, suppress
from typing import TypeVar

import numpy as np

from disco_agents.agents.authority import may_command
from disco_agents.agents.engineering_area import CALM_PERIODS, Engineer
from disco_agents.agents.engineering_lanes import Moves
from disco_agents.agents.engineering_rooter import answer
from disco_agents.messenger.agent import Agent, Message, every, on_event, on_request
from disco_agents.messenger.driver import BusError
from disco_agents.network.events import AnchorChanged, Event, HostEvent, PathsChanged, TopologyChanged
from disco_agents.network.quality import QualityMeasured
from disco_agents.routing.interior import End
from disco_agents.routing.traffic import Vector
from disco_agents.schemas.engineering import (
    Enquiry,
    Order,
    Outcome,
    Outlook,
    Plea,
    Received,
    Shifts,
)

_PLEA, _SHIFTS = "engineering.plea", "engineering.shifts"
_ENQUIRY, _ORDER = "engineering.enquiry", "engineering.order"
_TIMEOUT, _ORDER_TIMEOUT = 1.0, 8.0
_QUIET_PERIODS = 5
"""Between measurements while no link is busy, and between reminders to the parent."""
_NOISE = 0.05
"""Of a link's capacity."""
_FORGET_AFTER = 30.0
_MOST_CHILDREN = 1024

T = TypeVar("T")


class Engineering(Agent):
    async def start(self) -> None:
        self._threshold = self.config.engineering.threshold
        self._moves = Moves(self.network)
        self._engineer: Engineer | None = None
        """Only while there has been something to do lately."""
        self._stale = False
        self._lock = asyncio.Lock()
        self._period = self._needed_at = 0
        self._measured_at = -_QUIET_PERIODS
        self._unexplained: dict[End, float] = {}
        self._told: set[object] = set()
        self._working: asyncio.Task[None] | None = None
        self._pleas: dict[str, Plea] = {}
        self._answering: asyncio.Task[None] | None = None
        self._heard_at: dict[str, float] = {}
        self.network.listen(self._note)

    def _note(self, event: Event) -> None:
        """At once, unlike a handler: work that is under way must not go on with an old chart."""
        if self._engineer and isinstance(event, HostEvent):
            self._stale |= self._engineer.chart.has_used(event.mac)
        elif self._engineer and isinstance(event, TopologyChanged | PathsChanged | AnchorChanged):
            self._stale = True

    @on_event
    def recheck(self, _: TopologyChanged | PathsChanged | AnchorChanged | HostEvent) -> None:
        if self._engineer and self._engineer.placed:
            self._current()

    def _current(self) -> Engineer:
        if self._engineer and not self._stale:
            return self._engineer
        if self._engineer:
            self._engineer.redraw()
        else:
            self._engineer, self._needed_at = Engineer(self.network, self._threshold), self._period
        self._stale, self._measured_at = False, -_QUIET_PERIODS
        self._engineer.load = self._monitored(self._engineer)
        self._moves.apply(self._engineer)
        return self._engineer

    def _taken(self, end: End) -> float:
        """At most: reserved traffic is in both terms."""
        return (self.network.quality.of(end).tx_rate or 0) + self.network.lanes.reserved.get(end, 0)

    def _monitored(self, engineer: Engineer) -> Vector:
        return np.array([self._taken(end) for end in engineer.chart.ends], np.float64)

    def _is_busy(self) -> bool:
        return any(
            self._taken(end) > self._threshold * port.capacity
            for end, port in self.network.ports.items()
            if port.peers and port.capacity
        )

    @on_event
    def look(self, _: QualityMeasured) -> None:
        self._period += 1
        at_work = self._working and not self._working.done()
        if self.network.traffic.measure and not at_work and (self._engineer or self._is_busy()):
            self._working = self.spawn(self._work())

    async def _work(self) -> None:
        async with self._lock:
            engineer, busy = self._current(), self._is_busy()
            if busy or engineer.placed:
                self._needed_at = self._period
            elif self._period - self._needed_at > CALM_PERIODS:
                self._engineer = None
                self.network.traffic.stop_measuring()
                return
            if busy or (engineer.placed and self._period - self._measured_at >= _QUIET_PERIODS):
                await self._measure(engineer)
            else:
                engineer.load = self._monitored(engineer)
            await self._drive(engineer, engineer.review())
            plea = self._current().plea()
        await asyncio.gather(self._plead(engineer, plea), self._tell())

    async def _measure(self, engineer: Engineer) -> None:
        if self.network.traffic.measure is None:
            return
        demand = await self.network.traffic.measure()
        chart = self._current().chart
        if (counted := await self._drive(engineer, engineer.observe(demand.rates))) is None:
            return
        # Load that no aggregate explains counts once it has lasted: a move leaves some for one period.
        before = self._unexplained if self._period - self._measured_at == 1 else {}
        self._unexplained = {end: demand.sent.get(end, 0) - counted[n] for n, end in enumerate(chart.ends)}
        lasting = np.array([min(load, before.get(end, 0)) for end, load in self._unexplained.items()])
        reserved = [self.network.lanes.reserved.get(end, 0) for end in chart.ends]
        engineer.load = counted + np.maximum(lasting * (lasting > _NOISE * chart.capacity), reserved)
        self._measured_at = self._period

    async def _drive(self, engineer: Engineer, steps: Generator[None, None, T]) -> T | None:
        """Lets the loop run between steps, and gives up if the network changes."""
        chart, result = self._current().chart, None
        with closing(steps):
            try:
                while not self._stale and engineer.chart is chart:
                    next(steps)
                    await asyncio.sleep(0)
            except StopIteration as end:
                result = end.value
        self._moves.apply(self._current())
        return result

    async def _plead(self, engineer: Engineer, plea: Plea | None) -> None:
        if plea is None:
            return
        if parent := self.network.uplinks[0]:
            with suppress(BusError, TimeoutError):
                await self.request(parent, _PLEA, plea, Received, _TIMEOUT)
                self.network.counters["traffic_pleas"] += 1
                return
        engineer.go_it_alone()

    async def _tell(self) -> None:
        own = self.network.traffic.moves.get(self.area, ())
        shifts = [move.model_copy(update={"path": []}) for move in own if move.exit]
        news: set[object] = {(move.switch, move.port, move.destination, move.exit) for move in shifts}
        due = news != self._told or (news and self._period % _QUIET_PERIODS == 0)
        if due and (parent := self.network.uplinks[0]):
            with suppress(BusError, TimeoutError):
                await self.request(parent, _SHIFTS, Shifts(moves=tuple(shifts)), Received, _TIMEOUT)
                self._told = news

    @on_request(_ENQUIRY)
    async def show_outlook(self, enquiry: Enquiry) -> Outlook:
        unknown = [mac for mac in enquiry.destinations if not self.network.hosts.get(mac)]
        await asyncio.gather(*map(self.network.find, unknown))
        return self._current().outlook(enquiry)

    @on_request(_ORDER)
    async def obey(self, order: Order, message: Message) -> Outcome:
        if not may_command(self.messenger.trust, self.network, message.sender):
            raise BusError("only the area's rooter may give it orders")
        async with self._lock:
            engineer, self._needed_at = self._current(), self._period
            if self._measured_at != self._period:
                await self._measure(engineer)
            outcome = await self._drive(engineer, engineer.obey(order))
        self.spawn(self._tell())
        return outcome or Outcome()

    @on_request(_PLEA)
    def hear_plea(self, plea: Plea, message: Message) -> Received:
        if len(self._pleas) < _MOST_CHILDREN:
            self._pleas[message.sender] = plea
        if not self._answering or self._answering.done():
            self._answering = self.spawn(self._answer())
        return Received()

    async def _answer(self) -> None:
        """One plea at a time, so that two areas are never sent to the same free room."""
        while self._pleas:
            asker = next(iter(self._pleas))
            conversation = answer(asker, self._pleas.pop(asker))
            reply: Outlook | Outcome | None = None
            with suppress(StopIteration):
                while True:
                    reply = await self._ask(*conversation.send(reply))

    async def _ask(self, area: str, request: Enquiry | Order) -> Outlook | Outcome | None:
        try:
            if isinstance(request, Enquiry):
                return await self.request(area, _ENQUIRY, request, Outlook, _TIMEOUT)
            return await self.request(area, _ORDER, request, Outcome, _ORDER_TIMEOUT)
        except (BusError, TimeoutError):
            return None

    @on_request(_SHIFTS)
    def hear_shifts(self, shifts: Shifts, message: Message) -> Received:
        area = message.sender
        if area != self.area and (area in self._heard_at or len(self._heard_at) < _MOST_CHILDREN):
            self.network.traffic.moves[area] = shifts.moves
            self._heard_at[area] = asyncio.get_running_loop().time()
        return Received()

    @every(_FORGET_AFTER / 3)
    def forget(self) -> None:
        oldest = asyncio.get_running_loop().time() - _FORGET_AFTER
        for area in [area for area, heard_at in self._heard_at.items() if heard_at < oldest]:
            del self._heard_at[area], self.network.traffic.moves[area]
