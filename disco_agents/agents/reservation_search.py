"""Finds a flow's path by surveying area after area, nearest to the destination first.

An area with no way on cranks the search back to the next best port that any earlier area offered. The ports
that the search is expected to reach are surveyed ahead, all at once. That saves time, and changes no result.
"""

import asyncio
import heapq
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from disco_agents.messenger.agent import Agent
from disco_agents.messenger.driver import BusError
from disco_agents.network.ports import PortId
from disco_agents.routing.admission_paths import UNMEASURED, Figures
from disco_agents.schemas.signalling import Flow, Goal, Offer, Offers, Survey
from disco_agents.schemas.units import rate_text

SURVEY = "reservation.survey"
_TIMEOUT = 1.5
_MOST_SURVEYS = 256


class Step(NamedTuple):
    entry: PortId
    offer: Offer
    label: int


class Search:
    def __init__(self, agent: Agent, flow: Flow, start: PortId, bound: float | None) -> None:
        self._agent, self._flow, self._start, self._bound = agent, flow, start, bound
        self._excuses: dict[str, str] = {}
        """Of the areas that are asked no more."""
        self._ahead: dict[PortId, asyncio.Task[Offers]] = {}
        self.unmeasured = False
        """`obstacle` found a path whose latency is not known yet."""

    async def path(self, expected: Iterable[PortId]) -> tuple[Step, ...] | None:
        goals: tuple[Goal, ...] = ("cheap",)
        if self._bound:
            goals += ("fast", "fastest") if self._flow.priority else ("fast",)
        self._ahead = {entry: self._agent.spawn(self._ask(entry, False, goals)) for entry in expected}
        try:
            found = await self._best(goals, self._bound)
        finally:
            while self._ahead:
                self._ahead.popitem()[1].cancel()
        return found[1] if found else None

    async def obstacle(self) -> str | None:
        """Why there is no path. None if by now there is one."""
        flow, widest = self._flow, await self._best(("wide",), None)
        excuses = "".join(f"; area {area} {excuse}" for area, excuse in self._excuses.items())
        if widest is None:
            avoiding = " that keeps off what is to be avoided" if flow.avoid_areas or flow.avoid_links else ""
            return f"there is no path{avoiding}{excuses}"
        if (figures := widest[0]).available < flow.bandwidth:
            return (
                f"the bottleneck is {figures.bottleneck} with {rate_text(figures.available)} available at "
                f"priority {flow.priority}, and {rate_text(flow.bandwidth)} is needed{excuses}"
            )
        fastest = await self._best(("fastest",), None) if self._bound else None
        if not (self._bound and fastest and fastest[0].latency > self._bound):
            return None
        if fastest[0].latency >= UNMEASURED:
            self.unmeasured = True
            return "the latency of the links is not known; a bound needs the monitoring agent in each area"
        return (
            f"the fastest path with room takes {fastest[0].latency * 1000:.1f} ms, "
            f"and the bound is {self._bound * 1000:g} ms{excuses}"
        )

    async def _best(
        self, goals: tuple[Goal, ...], bound: float | None
    ) -> tuple[Figures, tuple[Step, ...]] | None:
        surveys: dict[PortId, Offers] = {}
        soonest: dict[PortId, float] = {}
        order = count(-1, -1)  # Of equals, the newest: it is the farthest along.
        queue: list[tuple[tuple[float, ...], int, PortId | None, Figures, tuple[Step, ...]]] = [
            ((), 0, self._start, Figures(), ())
        ]
        while queue and len(surveys) < _MOST_SURVEYS:
            _, _, entry, figures, steps = heapq.heappop(queue)
            if entry is None:
                return figures, steps
            if entry in soonest and (bound is None or soonest[entry] <= figures.latency):
                continue
            soonest[entry] = figures.latency
            if entry not in surveys:
                surveys[entry] = await self._survey(entry, not steps, goals)
            for peer in surveys[entry].beside:
                heapq.heappush(queue, ((), next(order), PortId(*peer), figures, steps))
            for offer in surveys[entry].offers:
                total = figures.then(Figures(*(getattr(offer, name) for name in Figures._fields)))
                if bound is None or total.latency <= bound:
                    rank, longer = (
                        total.rank(goals[0], offer.remaining),
                        Step(entry, offer, surveys[entry].label),
                    )
                    peers: list[PortId | None] = [PortId(*peer) for peer in offer.peers]
                    for beyond in peers or [None]:
                        heapq.heappush(queue, (rank, next(order), beyond, total, (*steps, longer)))
        return None

    async def _survey(self, entry: PortId, first: bool, goals: tuple[Goal, ...]) -> Offers:
        if entry.area in self._excuses:
            return Offers()
        ahead = None if first else self._ahead.pop(entry, None)
        offers = await (ahead or self._ask(entry, first, goals))
        if offers.excuse:
            self._excuses[entry.area] = offers.excuse
        return offers

    async def _ask(self, entry: PortId, first: bool, goals: tuple[Goal, ...]) -> Offers:
        if entry.area in self._flow.avoid_areas:
            return Offers()
        survey = Survey(flow=self._flow, entry=entry.end, first=first, goals=goals)
        try:
            return await self._agent.request(entry.area, SURVEY, survey, Offers, _TIMEOUT)
        except (TimeoutError, BusError):
            return Offers(excuse="does not answer, or does not run the reservation agent")
