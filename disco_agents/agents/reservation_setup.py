"""Sets up all legs of a service beside those that it has, or leaves nothing behind."""

import asyncio
import random
from collections.abc import Coroutine, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

from disco_agents.agents.reservation_search import Search, Step
from disco_agents.messenger.agent import Agent
from disco_agents.messenger.driver import BusError
from disco_agents.network import caveats
from disco_agents.network.ports import PortId
from disco_agents.network.store import StoreError
from disco_agents.schemas.lanes import Selector
from disco_agents.schemas.reservations import Terms
from disco_agents.schemas.signalling import Booked, Booking, Flow, Opening, Release, Released, Standing

T = TypeVar("T")

BOOK, OPEN, RELEASE = "reservation.book", "reservation.open", "reservation.release"

_TIME_LIMIT = 7.0
_TIMEOUT = 3.0
_RELEASE_TIMEOUT = 1.0
_TRIES = 8
_TRIES_AFTER_A_RACE = 2
_MEASURING_TIME = 0.5
_MOST_TRAILS = 1024


class RefusedError(Exception):
    """The text is a clause that gives the reason."""


class _OvertakenError(Exception):
    """Things changed between survey and booking."""


@dataclass
class Attempt:
    name: str = field(default_factory=lambda: f"{random.getrandbits(48):012x}")
    legs: dict[str, str] = field(default_factory=dict)
    """The area of each, in the order of the path and then of the return path."""
    standings: dict[str, Standing] = field(default_factory=dict)
    displacing: dict[str, None] = field(default_factory=dict)
    """The areas in which it pre-empts others."""


def flows_of(service: str, terms: Terms, source: str, destination: str) -> Iterator[Flow]:
    for reverse in (False, True) if terms.two_way else (False,):
        step = -1 if reverse else 1
        (near, far), ports = (source, destination)[::step], (terms.src_port, terms.dst_port)[::step]
        yield Flow(
            service=service,
            reverse=reverse,
            selector=Selector(
                source=near,
                destination=far,
                protocol=terms.protocol,
                source_port=ports[0],
                destination_port=ports[1],
            ),
            bandwidth=terms.bandwidth,
            priority=terms.priority,
            avoid_areas=terms.avoid_areas,
            avoid_links=terms.avoid_links,
        )


class Signaller:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._trails: dict[tuple[str, str], list[PortId]] = {}
        """Where the latest path from one area to another entered each area after the first."""

    async def release(self, attempt: str, areas: Iterable[str]) -> None:
        """An area that misses this finds out by the next refresh."""
        body, request = Release(attempt=attempt), self._agent.request
        asked = {
            area: request(area, RELEASE, body, Released, _RELEASE_TIMEOUT) for area in dict.fromkeys(areas)
        }
        for area, reply in zip(
            asked, await asyncio.gather(*asked.values(), return_exceptions=True), strict=True
        ):
            if cause := reply.unconfirmed if isinstance(reply, Released) else f"area {area} did not answer":
                caveats.add(f"The old path may stay in force for now: {cause}.")

    async def set_up(self, flows: list[Flow], bound: float | None) -> Attempt:
        """Returns once all switches carry the flows. Raises RefusedError or StoreError."""
        reasons = [f"the areas took more than {_TIME_LIMIT:g} s to answer"]
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIME_LIMIT):
                if attempt := await self._persist(flows, bound, reasons):
                    return attempt
        raise RefusedError(reasons[-1])

    async def _persist(self, flows: list[Flow], bound: float | None, reasons: list[str]) -> Attempt | None:
        """Half-booked rivals can each be in the other's way, so after a race a refusal is not final."""
        patience = 0
        for turn in range(_TRIES):
            attempt = Attempt()
            try:
                # An area of the first release pre-empts at once, so all paths are found first.
                paths = {flow: await self._search(flow, bound) for flow in flows}
                openings = await _all(self._book(attempt, flow, paths[flow], bound) for flow in flows)
                await _all(self._ask(attempt, OPEN, opening) for opening in openings)
                return attempt
            except _OvertakenError as error:
                patience, reason = _TRIES_AFTER_A_RACE, str(error)
            except RefusedError as error:
                patience, reason = patience - 1, str(error)
            except StoreError:
                await self.release(attempt.name, attempt.legs.values())
                raise
            except asyncio.CancelledError:
                self._agent.spawn(self.release(attempt.name, attempt.legs.values()))
                raise
            reasons.append(reason)
            await self.release(attempt.name, attempt.legs.values())
            if patience < 0:
                break
            await asyncio.sleep(random.uniform(0, 0.02 * 1.6**turn))
        return None

    async def _search(self, flow: Flow, bound: float | None) -> tuple[Step, ...]:
        hosts = []
        for mac in (flow.selector.source or "", flow.selector.destination):
            if not (host := await self._agent.network.find(mac)):
                raise RefusedError(f"the host {mac} is not known")
            hosts.append(host)
        search = Search(self._agent, flow, PortId(hosts[0].area, hosts[0].switch, hosts[0].port), bound)
        ends = hosts[0].area, hosts[1].area
        if not (steps := await search.path(self._trails.get(ends, ()))):
            obstacle = await search.obstacle()
            if obstacle and not search.unmeasured:
                raise RefusedError(obstacle)
            await asyncio.sleep(_MEASURING_TIME if obstacle else 0)
            raise _OvertakenError(obstacle or "the room kept changing")
        self._trails[ends] = [step.entry for step in steps[1:]]
        if len(self._trails) > _MOST_TRAILS:
            del self._trails[next(iter(self._trails))]
        return steps

    async def _book(
        self, attempt: Attempt, flow: Flow, steps: tuple[Step, ...], bound: float | None
    ) -> Opening:
        bookings = list(_bookings(self._agent.area, attempt.name, flow, steps))
        attempt.legs |= {booking.leg: step.entry.area for booking, step in zip(bookings, steps, strict=True)}
        booked = await _all(self._ask(attempt, BOOK, booking) for booking in bookings)
        if bound and sum(each.standing.latency for each in booked) > bound:
            raise _OvertakenError("the latency kept changing")
        return Opening(leg=bookings[0].leg, way=" ".join(str(each.way) for each in booked))

    async def _ask(self, attempt: Attempt, name: str, body: Booking | Opening) -> Booked:
        try:
            booked = await self._agent.request(attempt.legs[body.leg], name, body, Booked, _TIMEOUT)
        except (TimeoutError, BusError) as error:
            raise _OvertakenError(str(error)) from None
        if booked.standing.unstored:
            raise StoreError(booked.standing.fault)
        if booked.standing.fault:
            raise _OvertakenError(booked.standing.fault)
        attempt.standings[body.leg] = booked.standing
        if booked.displaces:
            attempt.displacing[attempt.legs[body.leg]] = None
        return booked


async def _all(requests: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Raises only when all have ended, so that no release overtakes a booking."""
    answers = []
    for answer in await asyncio.gather(*requests, return_exceptions=True):
        if isinstance(answer, BaseException):
            raise answer
        answers.append(answer)
    return answers


def _bookings(owner: str, attempt: str, flow: Flow, steps: tuple[Step, ...]) -> Iterator[Booking]:
    crossings = pairwise(steps)
    labels = [None, *(None if before.offer.bridged else after.label for before, after in crossings), None]
    for position, (entry, offer, _) in enumerate(steps):
        yield Booking(
            owner=owner,
            attempt=attempt,
            position=position,
            flow=flow,
            entry=entry.end,
            exit=offer.exit,
            goal=offer.goal,
            last=not offer.peers,
            label=labels[position],
            onward=labels[position + 1],
            provisional=True,
        )
