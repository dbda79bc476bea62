"""Both sides of adoption: an area leaves a copy of its view with its adopters, who watch its switches."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache
from math import inf

from disco_agents.instance.link import SLOW_PULSE, Link
from disco_agents.messenger.driver import BusError
from disco_agents.network.ports import PortKind
from disco_agents.node import Node
from disco_agents.routing.adoption import Heir, share_out
from disco_agents.schemas.instances import Estate, Offer

_REQUEST = "adoption"
_OFFER_PERIOD = 1.0
_OFFER_MEMORY = 3.5
_LATE = 0.3
_ORPHANED = 0.8
"""Longer than any standby waits."""
_TURN = 0.5
_LAST_PLACE = 4


def places(estate: Estate, area: str) -> dict[int, int]:
    """For each switch that `area` offered to take: how many adopters come before it, if they live."""
    links: dict[int, dict[int, int]] = {
        dpid: {} for offer in estate.offers.values() for dpid in offer.switches
    }
    for one, other, cost in sorted(estate.links, reverse=True):
        if one in links and other in links:
            links[one][other] = links[other][one] = cost
    heirs = {
        name: Heir(offer.size, set(estate.gateways.get(name, ())), set(offer.switches))
        for name, offer in estate.offers.items()
    }

    @cache
    def shares(without: frozenset[str]) -> dict[int, str]:
        return share_out(links, {name: heir for name, heir in heirs.items() if name not in without})

    def place(dpid: int, before: frozenset[str]) -> int:
        heir = shares(before)[dpid]
        return len(before) if heir == area else place(dpid, before | {heir})

    return {dpid: place(dpid, frozenset()) for dpid in estate.offers[area].switches} if area in heirs else {}


class Will:
    """The side of an area that may be adopted."""

    def __init__(self, node: Node, switches: Callable[[], Collection[int]]) -> None:
        self._node, self._switches = node, switches
        self._offers: dict[str, tuple[float, Offer]] = {}
        self._inherited_until = -inf
        node.messenger.serve(_REQUEST, Offer, self._answer)

    @property
    def inherited(self) -> bool:
        return asyncio.get_running_loop().time() < self._inherited_until

    def inherit(self) -> None:
        """The area was covered before we led it. It stays so until the adopters' offers have reached us."""
        self._inherited_until = asyncio.get_running_loop().time() + _OFFER_MEMORY

    def offers(self) -> dict[str, Offer]:
        recent = asyncio.get_running_loop().time() - _OFFER_MEMORY
        self._offers = {area: entry for area, entry in self._offers.items() if entry[0] > recent}
        return {area: offer for area, (_, offer) in sorted(self._offers.items())}

    def left_out(self) -> list[int]:
        """To adopt the others would cut these off, while an area that is left alone keeps forwarding."""
        offered = {dpid for offer in self.offers().values() for dpid in offer.switches}
        return sorted(set(self._switches()) - offered)

    async def _answer(self, offer: Offer) -> Estate:
        own = set(self._switches())
        if own.isdisjoint(offer.switches):
            raise BusError("none of these switches is ours")
        self._offers[offer.area] = asyncio.get_running_loop().time(), offer
        links, gateways = [], dict[str, list[int]]()
        for (dpid, _), port in self._node.network.ports.items():
            for peer in port.peers if dpid in own else ():
                if port.kind is not PortKind.INTERIOR:
                    gateways.setdefault(peer.area, []).append(dpid)
                elif dpid < peer.switch and peer.switch in own:
                    links.append((dpid, peer.switch, port.cost))
        costs = [(entry.switch, entry.port, entry.cost) for entry in self._node.config.ports if entry.cost]
        return Estate(links=links, gateways=gateways, offers=self.offers(), costs=costs)


class Adopter:
    """The side of a leader that other areas' switches are connected to."""

    def __init__(self, node: Node, links: Collection[Link]) -> None:
        self._node, self._links = node, links
        self._estates: dict[str, tuple[Estate, dict[int, int]]] = {}

    @property
    def idle(self) -> bool:
        return not any(link.silence >= _LATE and self._may_adopt(link) for link in self._waiting())

    def costs(self, link: Link) -> dict[int, int]:
        known = self._estates.get(link.pulse.area) if link.pulse else None
        return (
            {port: cost for dpid, port, cost in known[0].costs if dpid == link.datapath.id} if known else {}
        )

    def problems(self) -> list[str]:
        return [
            f"Switch {link.datapath.id} at {link.datapath.address} cannot be adopted: "
            "this area has a switch with that id. Change one."
            for link in self._waiting()
            if self._clashes(link)
        ]

    async def make_offers(self) -> None:
        while True:
            owners: dict[str, list[int]] = {}
            for link in self._waiting():
                if link.pulse and link.silence < _ORPHANED and not self._clashes(link):
                    owners.setdefault(link.pulse.area, []).append(link.datapath.id)
            offers = (self._offer(area, switches) for area, switches in owners.items())
            await asyncio.gather(*offers, asyncio.sleep(_OFFER_PERIOD))

    async def orphaned(self, link: Link) -> None:
        """Returns when nobody has spoken through the switch for so long that it is our turn."""
        link.silence = 0.0
        while True:
            await asyncio.sleep(SLOW_PULSE)
            if link.silence >= _LATE:
                await link.datapath.round_trip()
            link.silence += SLOW_PULSE
            if link.silence < _ORPHANED:
                continue
            if not self._may_adopt(link) or self._owner_lives(link):
                link.silence = _ORPHANED
            elif link.silence >= _ORPHANED + _TURN * self._place(link):
                return

    async def _offer(self, area: str, switches: list[int]) -> None:
        offer = Offer(
            area=self._node.config.area, switches=sorted(switches), size=len(self._node.network.switches)
        )
        with suppress(BusError, TimeoutError):
            estate = await self._node.messenger.request(area, _REQUEST, offer, Estate, _OFFER_PERIOD)
            if area not in self._estates or self._estates[area][0] != estate:
                self._estates[area] = estate, places(estate, self._node.config.area)

    def _waiting(self) -> list[Link]:
        return [link for link in self._links if link.foreign and not link.held]

    def _clashes(self, link: Link) -> bool:
        return link.datapath.id in self._node.network.switches

    def _may_adopt(self, link: Link) -> bool:
        return (link.pulse.adoptable if link.pulse else link.adopted) and not self._clashes(link)

    def _owner_lives(self, link: Link) -> bool:
        if link.pulse is None:
            return False
        area = link.pulse.area
        return not self._node.messenger.quiet(area) or any(
            other.pulse and other.pulse.area == area and not other.adopted and other.silence < _LATE
            for other in self._waiting()
        )

    def _place(self, link: Link) -> int:
        known = self._estates.get(link.pulse.area) if link.pulse else None
        return known[1].get(link.datapath.id, _LAST_PLACE) if known else _LAST_PLACE
