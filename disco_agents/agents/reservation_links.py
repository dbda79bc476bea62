"""This area's links as a reservation sees them: the ways that they offer, and how a booked way is doing."""

import math
from collections.abc import Iterator
from functools import partial

from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.routing.admission import FlowId, Ledger, harm
from disco_agents.routing.admission_paths import UNLIMITED, UNMEASURED, Figures, Way, best_ways
from disco_agents.routing.interior import End
from disco_agents.routing.metric import AVOID, border_weight
from disco_agents.schemas.signalling import Booking, Flow, Goal, Offer, Offers, Standing, Survey


class Links:
    def __init__(self, network: Network, reservable: float) -> None:
        self._network, self._reservable = network, reservable
        self.ledger = Ledger()

    def limit(self, end: End) -> int:
        """Nothing is promised on a link of unknown capacity. A host's own port may be taken on trust."""
        port = self._network.ports.get(end)
        return (
            round(port.capacity * self._reservable) if port and (port.capacity or port.peers) else UNLIMITED
        )

    def name(self, end: End) -> str:
        port = self._network.ports.get(end)
        here = PortId(self._network.area, *end)
        return f"link {here} > {port.peers[0]}" if port and len(port.peers) == 1 else f"port {here}"

    def shunned(self, hops: tuple[End, ...]) -> tuple[End, ...]:
        """Those that ordinary routes avoid."""
        return tuple(end for end in hops if self._is_shunned(end))

    def offers(self, survey: Survey) -> Offers:
        flow, entry = survey.flow, self._network.ports.get(survey.entry)
        if entry is None or (survey.first and not self._is_at(flow.selector.source, entry)):
            return Offers()
        remaining = self._remaining(flow.selector.destination)
        offers: dict[tuple[End, ...], Offer] = {}
        for goal in survey.goals:
            for port, (figures, hops) in self.ways(flow, survey.entry, goal):
                last = self._is_at(flow.selector.destination, port)
                offer = Offer(
                    goal=goal,
                    exit=port.id.end,
                    peers=() if last else port.peers,
                    bridged=port.kind is PortKind.SEGMENT,
                    remaining=0 if last else remaining.get(port.border, UNLIMITED),
                    **figures._asdict(),
                )
                offers.setdefault(hops, offer)
        beside = entry.peers if survey.first else ()
        return Offers(offers=tuple(offers.values()), label=self._network.lanes.free_label(), beside=beside)

    def ways(self, flow: Flow, entry: End, goal: Goal) -> Iterator[tuple[Port, Way]]:
        """The best to each port by which the flow could leave."""
        network, (destination, source) = self._network, (flow.selector.destination, flow.selector.source)
        entrance = network.ports.get(entry)
        if entrance is None or not self._may_cross(entrance, destination):
            return
        start = Figures(cost=self._half_weight(entrance))
        link = partial(self._link, flow, goal, entry[0] if self._is_at(source, entrance) else None)
        inside = best_ways(network.paths.interior, entry[0], goal, link)
        for end, port in network.ports.items():
            leads_on = port.is_border and port.peers and not (port.border and port.border == entrance.border)
            if end[0] not in inside or end == entry or not (leads_on or self._is_at(destination, port)):
                continue
            if self._may_cross(port, source) and (last := link(end, self._half_weight(port))):
                figures, hops = inside[end[0]]
                yield port, (start.then(figures).then(last), (*hops, end))

    def standing(self, hops: tuple[End, ...], shunned: tuple[End, ...], source: End | None) -> Standing:
        """`shunned` are the hops that were so when they were booked. A first leg has a `source`."""
        network = self._network
        unenforced = _inside(network.ports.get(source)) if source else []
        for end, following in zip(hops, (*hops[1:], None), strict=True):
            port = network.ports.get(end)
            if port is None or (following and [peer.switch for peer in port.peers] != [following[0]]):
                return Standing(fault=f"{self.name(end)} is down")
            if not network.switches[end[0]].meters:
                unenforced.append(f"Switch {network.area}/{end[0]} has no meters, and enforces nothing.")
            if refusal := network.lanes.refusal(end[0]):
                unenforced.append(f"Switch {network.area}/{end[0]} {refusal}. It may not enforce this.")
            unenforced += _inside(port)
        worse = [end for end in self.shunned(hops) if end not in shunned]
        return Standing(
            latency=sum(map(self._latency, hops)),
            shunned=f"{self.name(worse[0])} is drained or impaired" if worse else None,
            unenforced=tuple(unenforced),
        )

    def misplaced(self, booking: Booking) -> str | None:
        """What is wrong with the two ends of a leg."""
        selector, ports = booking.flow.selector, self._network.ports
        ends = (
            (booking.entry, selector.source, selector.destination, booking.position == 0),
            (booking.exit, selector.destination, selector.source, booking.last),
        )
        for end, near, far, has_host in ends:
            port = ports.get(end)
            if has_host and not (port and self._is_at(near, port)):
                return f"host {near} has left {self.name(end)}"
            if not port or not (has_host or port.border):
                return f"{self.name(end)} is down"
            if not self._may_cross(port, far):
                return f"the bridged segment at {port.id} is now crossed at another port"
        return None

    def _link(self, flow: Flow, goal: Goal, first: int | None, end: End, weight: int) -> Figures | None:
        """`first` is the switch that polices the flow, if that is in this area."""
        port, own = self._network.ports[end], (flow.service, flow.reverse)
        if not self._network.switches[end[0]].connected:
            return None
        if flow.avoid_links and any(str(each) in flow.avoid_links for each in (port.id, *port.peers)):
            return None
        if self._lacks_meters(end, own, end[0] == first):
            name = f"switch {self._network.area}/{end[0]}, which has no meter left,"
            return Figures(0, weight, self._latency(end), 0, name) if goal == "wide" else None
        limit = self.limit(end)
        available = max(limit - self.ledger.booked(end, flow.priority, own), 0)
        if available < flow.bandwidth and goal != "wide":
            return None
        needed = self.ledger.booked(end, besides=own) + flow.bandwidth - limit
        victims = (
            self.ledger.victims(end, needed, flow.priority, own) if needed > 0 and goal != "wide" else {}
        )
        name = self.name(end) + ("" if limit else ", whose capacity is unknown (set it under `ports:`),")
        return Figures(harm(victims.values(), limit), weight, self._latency(end), available, name)

    def _lacks_meters(self, end: End, flow: FlowId, policing: bool) -> bool:
        """A switch needs one for each flow that it polices, each port with reservations, and flooding."""
        network, dpid = self._network, end[0]
        if (most := network.switches[dpid].reservation_meters) is None:
            return False
        booked = {each for each in network.lanes.reserved if each[0] == dpid}
        if self.ledger.legs(end, flow):
            return False
        policing = policing and not any(self.ledger.legs(each, flow) for each in booked)
        limited = sum(bool(port and port.capacity) for port in map(network.ports.get, {end, *booked}))
        return network.lanes.policed[dpid] + policing + limited + bool(limited) > most

    def _latency(self, end: End) -> float:
        if not self._network.ports[end].peers:
            return 0.0
        latency = self._network.quality.of(end).latency
        return UNMEASURED if latency is None else round(latency, 4)

    def _is_shunned(self, end: End) -> bool:
        port = self._network.ports.get(end)
        ends = {end, *(peer.end for peer in port.peers if peer.area == port.id.area)} if port else {end}
        return any(not ends.isdisjoint(avoided) for avoided in self._network.avoided.values())

    def _half_weight(self, port: Port) -> int:
        avoided = self._is_shunned(port.id.end) + bool(port.stub)
        return border_weight(port.cost + AVOID * avoided) if port.border else 0

    def _is_at(self, mac: str | None, port: Port) -> bool:
        host = self._network.hosts.get(mac or "")
        if host and host.segment:
            return host.segment == port.border
        return host is not None and port.id == (host.area, host.switch, host.port)

    def _may_cross(self, port: Port, mac: str | None) -> bool:
        """A bridge must see each host at one port, the one that stands for it."""
        if port.kind is not PortKind.SEGMENT:
            return True
        host = self._network.hosts.get(mac or "")
        route = self._network.paths.route(host) if host else None
        return route is not None and port.id.end in route.representatives

    def _remaining(self, mac: str) -> dict[str | None, int]:
        paths, own = self._network.paths, self._network.own
        host = self._network.hosts.get(mac)
        if not (anchor := paths.anchor(host, lambda _: True) if host else None):
            return {}
        distances = paths.overlay(own).reach(anchor.distances).tolist()
        borders = sorted(paths.summaries[own].borders)
        return {name: int(far) for name, far in zip(borders, distances, strict=True) if far < math.inf}


def _inside(port: Port | None) -> list[str]:
    if port and port.stub:
        return [f"Nothing is enforced inside area {port.stub}, which another application runs."]
    if port and port.kind is PortKind.SEGMENT:
        return [f"Nothing is enforced inside the bridged segment at {port.id}."]
    return []
