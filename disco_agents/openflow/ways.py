"""Joins a route with its backups into what each switch does: its labels' hops, and its ways to hosts."""

from collections.abc import Iterable
from weakref import WeakValueDictionary

from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.network.ports import PortKind
from disco_agents.openflow.failover import Hops, Leg, Way
from disco_agents.openflow.pipeline import RESCUE
from disco_agents.openflow.protection import Protection
from disco_agents.routing.backups import Detour, Spares
from disco_agents.routing.interior import End
from disco_agents.routing.routes import Route, Step
from disco_agents.schemas.paths import Host

_NO_SPARES = Spares()
_IN_USE: WeakValueDictionary[object, Way] = WeakValueDictionary()
"""Switches with equal ways share one, and so its rules."""


def _borrow(leg: Leg) -> Leg:
    return leg._replace(borrowed=True)


class Ways:
    """Good until the topology or the backups change."""

    def __init__(self, network: Network, protection: Protection) -> None:
        self._network, self._protection = network, protection
        self._switches = network.switches
        self._by_label = {switch.label: dpid for dpid, switch in self._switches.items()}
        self.primaries = {dpid: network.paths.interior.hops_towards(dpid) for dpid in self._switches}
        peering = (dpid for (dpid, _), port in network.ports.items() if port.kind is PortKind.PEERING)
        self._guarded = dict.fromkeys(sorted(peering))
        self._ways: dict[object, tuple[Way, ...]] = {}

    def hops(self, dpid: int, goal: int) -> tuple[Hops, bool]:
        """Also says whether the switch passes rescued frames on."""
        red, blue, rescue, relays = self._protection.spares.get(goal, {}).get(dpid, _NO_SPARES)
        return (self.primaries[goal][dpid].port, red, blue, rescue), relays

    def with_hops(self, dpid: int, leg: Leg) -> Leg:
        """For a group of another's, which cannot go on to the label's own rules."""
        goal = self._by_label.get(leg.label)
        return (
            self._across(dpid, goal, leg.crossings) if goal is not None and self._joined(dpid, goal) else leg
        )

    def to_host(
        self, dpid: int, step: Step, home: int | None, port: int, part: str | None
    ) -> tuple[Way, ...]:
        """One for each of the equal ways on. `home` and `port` are the host's, if it is in this area."""
        key = dpid, step, home, port if dpid == home else 0, part
        if key not in self._ways:
            firsts = [self._out(dpid, number, step.crossings) for number in step.ports]
            firsts += [self._across(dpid, goal, step.crossings) for goal in step.switches]
            backups = self._backups(dpid, home, port, part)
            ways = (self._way(dpid, first, backups or [first] * 3) for first in firsts or [Leg(port)])
            self._ways[key] = tuple(ways)
        return self._ways[key]

    def _joined(self, dpid: int, goal: int) -> bool:
        return dpid in self.primaries.get(goal, ())

    def _out(self, dpid: int, number: int, crossings: int) -> Leg:
        return Leg(number, self._network.ports[dpid, number].kind is PortKind.PEERING, crossings=crossings)

    def _across(self, dpid: int, goal: int, crossings: int) -> Leg:
        return Leg(label=self._switches[goal].label, crossings=crossings, hops=self.hops(dpid, goal)[0])

    def _backups(self, dpid: int, home: int | None, port: int, part: str | None) -> list[Leg | None]:
        if home == dpid:
            return [Leg(port)] * 3
        if home is not None and self._joined(dpid, home):
            return [self._across(dpid, home, 0)] * 3
        beside = (border for border in self._guarded if self._joined(dpid, border))
        detours = self._protection.skeleton.detours(dpid, beside, part)
        return [self._detour(dpid, detour) for detour in detours or ()]

    def _detour(self, dpid: int, detour: Detour) -> Leg | None:
        if detour.switch == dpid:
            number = self._protection.exit_on(detour.border)[1]
            port = self._network.ports.get((dpid, number))
            return (
                self._out(dpid, number, detour.crossings) if port and port.border == detour.border else None
            )
        return (
            self._across(dpid, detour.switch, detour.crossings) if self._joined(dpid, detour.switch) else None
        )

    def _way(self, dpid: int, first: Leg, backups: list[Leg | None]) -> Way:
        # A colour that is known to be broken gives way to the next; with none left, the primary serves.
        red, blue, rescued = backups
        legs = [first, red or _borrow(blue or first), blue or _borrow(first), rescued or blue or first]
        labelled, shared = [], False
        for stage, leg in enumerate(legs):
            others = any(later.label != leg.label for later in legs[stage + 1 : -1])
            alone = leg.hops is not None and (not others or leg.hops[RESCUE] != 0)
            labelled.append(alone)
            shared = shared or not alone
            if not shared:  # Left out, so that fewer ways differ and a change of hops rewrites no host.
                legs[stage] = leg._replace(hops=None)
        fields = (
            (legs[0], legs[1], legs[2]),
            legs[3],
            (labelled[0], labelled[1], labelled[2], labelled[3]),
            dpid in self._guarded,
            self._switches[dpid].failover,
        )
        return _IN_USE.get(fields) or _IN_USE.setdefault(fields, Way(*fields))


def route_to(network: Network, origin: Origin, host: Host) -> Route | None:
    """A parent may still echo a host that we have given up: there is no route to it."""
    echoed = origin != network.own and host.area == network.area
    return None if echoed else network.paths.route(host)


class Plan:
    """How the area reaches one place, worked out for the switches that ask. The hosts there share it."""

    __slots__ = ("_found", "_home", "_part", "_port", "_ways", "route")

    def __init__(self, network: Network, ways: Ways, origin: Origin, host: Host) -> None:
        self.route = route_to(network, origin, host)
        self._home = host.switch if origin == network.own and not host.segment else None
        self._ways, self._port, self._part = ways, host.port, network.paths.part(host)
        self._found: dict[int, tuple[Way, ...]] = {}

    def way(self, dpid: int, turn: int) -> Way | None:
        ways = self._equal_ways(dpid)
        return ways[turn % len(ways)] if ways else None

    def differences(self, old: "Plan", switches: Iterable[int]) -> list[int]:
        """The switches at which the rules for a host are not those that `old` gave."""
        ends: frozenset[End] = frozenset()
        if self.route and old.route:
            ends = self.route.entrances ^ old.route.entrances
            ends |= self.route.representatives ^ old.route.representatives
        gates = {dpid for dpid, _ in ends}
        return [dpid for dpid in switches if old._found.get(dpid) != self._equal_ways(dpid) or dpid in gates]

    def _equal_ways(self, dpid: int) -> tuple[Way, ...]:
        if (ways := self._found.get(dpid)) is None:
            step = self.route.steps.at(dpid) if self.route else None
            ways = self._ways.to_host(dpid, step, self._home, self._port, self._part) if step else ()
            self._found[dpid] = ways
        return ways
