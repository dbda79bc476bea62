"""Keeps the rules of the model's lanes, and the meters that hold other traffic to what lanes leave."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.openflow.failover import MOST_CROSSINGS, Choice, Leg, Way
from disco_agents.openflow.lanes_rules import Stop, lane_rules, policer
from disco_agents.openflow.pipeline import BLUE, PRIMARY, RED
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Meter, Rule
from disco_agents.openflow.sections import FLOODING, Sections
from disco_agents.openflow.ways import Ways
from disco_agents.schemas.lanes import Lane

_FIRST_PORT_METER, _PORT_METERS = 0x3000, 0x1000
# Of a port's capacity. The last 2 % are for the preamble, gap and checksum, which meters do not count.
_UNICAST_SHARE, _FLOOD_SHARE = 0.96, 0.02
_STEPS = 200
"""A limit moves in steps of the capacity, as each move rewrites the port's ordinary rules."""


class LaneCompiler:
    def __init__(
        self, network: Network, reconciler: Reconciler, way: Callable[[int, str], Way | None]
    ) -> None:
        self._network, self._reconciler, self._way = network, reconciler, way
        self._compiled: dict[int, tuple[Lane, list[Stop], dict[int, list[Rule]]]] = {}
        self._leading_to: dict[str, dict[int, None]] = {}
        self._sections: Mapping[int, Sections] = {}
        network.lanes.refusal = self._refusal

    def problems(self) -> Iterator[str]:
        switches = self._network.switches
        for dpid in sorted({dpid for dpid, _ in self._network.lanes.reserved} & self._sections.keys()):
            if not switches[dpid].meters or self._sections[dpid].out_of_meters:
                lack = "too few" if switches[dpid].meters else "no"
                yield (
                    f"Switch {dpid} has {lack} meters, so reservations through it are not enforced. "
                    "Give it more, or route them around it with `--avoid-link`, or delete some."
                )

    def _refusal(self, dpid: int) -> str | None:
        short = dpid in self._sections and self._sections[dpid].out_of_meters
        return "has too few meters" if short else self._reconciler.problem(dpid)

    def installed(self, names: Sequence[str]) -> bool:
        lanes = (self._network.lanes.named.get(name) for name in names)
        return all(lane and self._installed(lane) for lane in lanes)

    def _installed(self, lane: Lane) -> bool:
        rules = self._compiled[lane.label][2] if lane.label in self._compiled else {}
        return all(
            dpid in rules and self._reconciler.holds(dpid, rules[dpid]) for dpid, port in lane.hops if port
        )

    def compile(
        self, sections: Mapping[int, Sections], ways: Ways, everything: bool, hosts: Collection[str]
    ) -> list[Lane]:
        """`hosts` are those whose routes may have changed. Returns the lanes whose rules did."""
        labels, switches = self._network.lanes.take_changes()
        self._sections = sections
        for dpid in sections if everything else switches:
            if dpid in sections:
                sections[dpid].limit(self._limits(dpid))
        for mac in hosts:
            labels |= self._leading_to.get(mac, {})
        if everything:
            labels |= dict.fromkeys(self._compiled)
        known: dict[object, list[Stop]] = {}
        changed = []
        for label in labels:
            lane, stops = self._network.lanes.by_label.get(label), []
            before, old_stops, old_rules = self._compiled.get(label, (None, [], {}))
            if lane:
                entries = tuple((each.destination, each.port) for each in lane.selectors)
                if before and not entries:  # It lingers, for the frames that are in it.
                    stops = [stop for stop in old_stops if stop.in_port and stop.switch in sections]
                else:
                    key = lane.hops, entries, lane.labelled, lane.onward is None
                    stops = known[key] = known.get(key) or list(self._stops(lane, ways))
            if lane is before and stops == old_stops:
                continue
            rules: dict[int, list[Rule]] = {}
            if lane:
                for stop in stops:
                    metered = self._network.switches[stop.switch].meters
                    rules.setdefault(stop.switch, []).extend(lane_rules(lane, stop, metered))
                self._compiled[label] = lane, stops, rules
            else:
                self._compiled.pop(label)
            for dpid in old_rules | rules:
                if dpid in sections:
                    sections[dpid].put(("lane", label), rules.get(dpid, ()), not (lane and lane.reserved))
            if lane is not before:
                self._index(label, before, lane)
            changed += [lane] if lane else []
        return changed

    def _index(self, label: int, before: Lane | None, after: Lane | None) -> None:
        for mac in _destinations(before) if before else ():
            del self._leading_to[mac][label]
            if not self._leading_to[mac]:
                del self._leading_to[mac]
        for mac in _destinations(after) if after else ():
            self._leading_to.setdefault(mac, {})[label] = None

    def _stops(self, lane: Lane, ways: Ways) -> Iterator[Stop]:
        network, (goal, exit_port) = self._network, lane.hops[-1]
        in_port: int | None = None
        for position, (dpid, number) in enumerate(lane.hops):
            reached = dpid in network.switches and (in_port or not position)
            count = None if dpid in network.switches and network.switches[dpid].failover else 1
            if position == len(lane.hops) - 1:
                for mac in _destinations(lane) if reached and number else ():
                    yield Stop(dpid, in_port, mac, _distinct(self._exits(lane, mac, ways))[:count], True)
                return
            port, following = network.ports.get((dpid, number)), lane.hops[position + 1][0]
            peer = port.peers[0] if port and port.kind is PortKind.INTERIOR else None
            peer = peer if peer and peer.switch == following else None
            label = network.switches[goal].label if goal in network.switches else 0
            choices: list[Choice] = []
            if peer and following == goal and not exit_port:
                choices += Leg(label=label, hops=(number, 0, 0, 0)).choices(RED)
            elif peer:
                choices.append(Choice(number, ()))
            if reached:
                if dpid in ways.primaries.get(goal, ()):
                    choices += Leg(label=label, hops=ways.hops(dpid, goal)[0]).choices(RED)
                    yield Stop(dpid, in_port, None, _distinct(choices)[:count], False)
                else:
                    for mac in _destinations(lane):
                        yield Stop(
                            dpid, in_port, mac, _distinct(self._detours(dpid, mac, ways))[:count], False
                        )
            in_port = peer.port if peer else None

    def _exits(self, lane: Lane, mac: str, ways: Ways) -> Iterator[Choice]:
        dpid, number = lane.hops[-1]
        port, way = self._network.ports.get((dpid, number)), self._way(dpid, mac)
        kind = port.kind if port else None
        if kind is PortKind.PEERING and lane.onward:
            yield Choice(number, ())
        elif kind is PortKind.PEERING:
            stage, mark = self._mark(lane, mac)
            yield from Leg(number, marked=True, crossings=mark).choices(stage)
        elif kind is PortKind.SEGMENT or (
            port and port.needs_routes and (not way or way.legs[0].port == number)
        ):
            yield from Leg(number).choices(PRIMARY)
        yield from self._detours(dpid, mac, ways)

    def _mark(self, lane: Lane, mac: str) -> tuple[int, int]:
        """A primary frame's mark must fall from cable to cable. One from a host has none yet."""
        first = lane.hops[0][0]
        entrances = (self._network.ports.get((first, each.port)) for each in lane.selectors if each.port)
        if not lane.labelled and all(port and port.kind is not PortKind.PEERING for port in entrances):
            return PRIMARY, MOST_CROSSINGS
        way = None if lane.labelled else self._way(first, mac)
        return (PRIMARY, way.legs[0].crossings) if way else (RED, MOST_CROSSINGS)

    def _detours(self, dpid: int, mac: str, ways: Ways) -> Iterator[Choice]:
        if way := self._way(dpid, mac):
            for stage in (RED, BLUE):
                yield from ways.with_hops(dpid, way.legs[stage]).choices(stage)

    def _limits(self, dpid: int) -> dict[int, Meter]:
        network, limits = self._network, {}
        if not network.switches[dpid].meters:
            return {}
        used, capacities = set[int](), []
        for end in sorted(end for end in network.lanes.reserved if end[0] == dpid):
            if (port := network.ports.get(end)) and port.capacity and len(used) < _PORT_METERS:
                steps = -(-network.lanes.reserved[end] * _STEPS // port.capacity)
                share = max(_UNICAST_SHARE - steps / _STEPS, 1 / _STEPS)
                number = end[1] % _PORT_METERS
                while number in used:
                    number = (number + 1) % _PORT_METERS
                used.add(number)
                capacities.append(port.capacity)
                limits[end[1]] = policer(_FIRST_PORT_METER + number, share * port.capacity)
        if capacities:
            limits[FLOODING] = policer(0, _FLOOD_SHARE * min(capacities))
        return limits


def _destinations(lane: Lane) -> dict[str, None]:
    return dict.fromkeys(selector.destination for selector in lane.selectors)


def _distinct(choices: Iterator[Choice] | list[Choice]) -> tuple[Choice, ...]:
    first: dict[int, Choice] = {}
    for choice in choices:
        first.setdefault(choice.port, choice)
    return tuple(first.values())
