"""End-to-end reservations. Each node takes requests, owns some services, and holds legs of any."""

import asyncio
from contextlib import suppress

from disco_agents.agents.reservation_desk import LIST, ORDER, Desk
from disco_agents.agents.reservation_holds import Hold, Holds
from disco_agents.agents.reservation_links import Links
from disco_agents.agents.reservation_owner import REFRESH, Owner
from disco_agents.agents.reservation_search import SURVEY
from disco_agents.agents.reservation_setup import BOOK, OPEN, RELEASE
from disco_agents.messenger.agent import Agent, every, on_event, on_request
from disco_agents.messenger.driver import BusError
from disco_agents.network.events import EventsLost, HostEvent, PathsChanged, TopologyChanged
from disco_agents.schemas.signalling import (
    Booked,
    Booking,
    Done,
    Listing,
    Nudge,
    Offers,
    Opening,
    Order,
    Outcome,
    Page,
    Refresh,
    Release,
    Released,
    Standing,
    Standings,
    Survey,
)

_NUDGE = "reservation.nudge"
_NUDGE_TIMEOUT = 0.5
_CONFIRM_TIMEOUT = 0.7  # The owner waits a second for a release.
_PERIOD = 2.0
_GATHERING_TIME = 0.02
_STARTING_TIME = 3.0
"""After a restart the links and hosts come back one by one, and none of that is a fault."""


class Reservation(Agent):
    async def start(self) -> None:
        self.links = Links(self.network, self.config.reservations.reservable)
        self.holds = Holds(self.network, self.links)
        self.owner = Owner(self)
        self.desk = Desk(self, self.owner)
        self._now = asyncio.get_running_loop().time
        self._judging_from = self._now() + _STARTING_TIME * bool(self.holds.holds)
        self._reviewing = False

    async def stop(self) -> None:
        self.owner.close()

    @on_request(ORDER)
    async def order(self, order: Order) -> Outcome:
        return await self.desk.carry_out(order)

    @on_request(LIST, read_only=True)
    def page(self, listing: Listing) -> Page:
        return self.desk.page(listing)

    @on_request(SURVEY)
    async def survey(self, survey: Survey) -> Offers:
        if not self.network.lanes.ready():
            source = self.network.hosts.get(survey.flow.selector.source or "")
            if not (survey.first and source and source.segment):
                return Offers(excuse="has no switches that are ready for reservations")
            # The service can begin in any area that is on the source's segment.
            peers = (peer for port in self.network.ports.values() for peer in port.peers)
            return Offers(beside=tuple(peer for peer in peers if peer.area != self.area))
        for mac in (survey.flow.selector.destination, survey.flow.selector.source):
            await self.network.find(mac or "")
        shortage = self.holds.shortage()
        return Offers(excuse=shortage) if shortage else self.links.offers(survey)

    @on_request(BOOK)
    async def book(self, booking: Booking) -> Booked:
        booked, robbed = self.holds.book(booking)
        standing = (
            await self._confirmed(booking.leg, booked.standing) if booking.position else booked.standing
        )
        await asyncio.gather(*map(self._nudge, robbed))
        return booked.model_copy(update={"standing": standing})

    @on_request(OPEN)
    async def open(self, opening: Opening) -> Booked:
        return Booked(standing=await self._confirmed(opening.leg, self.holds.open(opening)))

    @on_request(RELEASE)
    async def release(self, release: Release) -> Released:
        return Released(unconfirmed=await self._unconfirmed(self.holds.release(release.attempt)))

    @on_request(REFRESH)
    async def refresh(self, refresh: Refresh) -> Standings:
        if robbed := self.holds.refresh(refresh):
            await asyncio.gather(self.network.lanes.confirmed(()), *map(self._nudge, robbed))
        judging = self.network.lanes.ready() and self._now() >= self._judging_from
        return Standings(legs=self.holds.standings(refresh.owner) if judging else None)

    @on_request(_NUDGE)
    async def nudged(self, nudge: Nudge) -> Done:
        await self.owner.refresh(nudge.area)
        return Done()

    @every(_PERIOD)
    def keep_up(self) -> None:
        self.owner.tick()
        self.owner.end_what_is_due()
        for owner in self.holds.expire():
            self.spawn(self._nudge(owner))

    @on_event
    def note(self, event: TopologyChanged | PathsChanged | HostEvent | EventsLost) -> None:
        concerns_us = event.mac in self.holds.hosts if isinstance(event, HostEvent) else self.holds.holds
        if concerns_us and not self._reviewing:
            self._reviewing = True
            self.spawn(self._review())

    async def _review(self) -> None:
        await asyncio.sleep(_GATHERING_TIME)
        self._reviewing, owners = False, self.holds.owners()
        self.holds.shed()
        self.owner.hasten()
        await asyncio.gather(*map(self._nudge, owners))

    async def _confirmed(self, leg: str, standing: Standing) -> Standing:
        if standing.fault:
            return standing
        hold = self.holds.holds[leg]
        if not await self.network.lanes.confirmed([hold.lane]):
            fault, causes = (
                f"the switches of area {self.area} did not confirm its rules",
                await self._unconfirmed([hold]),
            )
            return Standing(fault=f"{fault} ({causes})" if causes else fault)
        await self.network.store.mirrored()
        return self.holds.standing(leg)  # A switch may have refused the limits for other traffic.

    async def _unconfirmed(self, holds: list[Hold]) -> str:
        switches = {dpid for hold in holds for dpid, _ in hold.hops} & self.network.switches.keys()
        late = await self.network.lanes.unconfirmed(_CONFIRM_TIMEOUT, switches)
        return "; ".join(f"switch {self.area}/{dpid} {cause}" for dpid, cause in late.items())

    async def _nudge(self, owner: str) -> None:
        with suppress(TimeoutError, BusError):
            await self.request(owner, _NUDGE, Nudge(area=self.area), Done, _NUDGE_TIMEOUT)
