"""Keeps each switch's desired rules a function of the network model, compiling only what changed."""

import asyncio
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

from disco_agents.network.drops import DropsChanged
from disco_agents.network.events import AnchorChanged, ClaimsChanged, Event, PathsChanged, TopologyChanged
from disco_agents.network.lanes import LanesChanged
from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow import failover, host_rules, pipeline, punts
from disco_agents.openflow.failover import Hops, Way
from disco_agents.openflow.lanes import LaneCompiler
from disco_agents.openflow.protection import Protection
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Action, Output, Rule
from disco_agents.openflow.sections import Sections, Shared
from disco_agents.openflow.ways import Ways
from disco_agents.routing.routes import Route
from disco_agents.schemas.paths import Host

_FEWEST_DEMANDED = 256


@dataclass(frozen=True)
class _Role:
    """All about a switch that a host's rules depend on, apart from the route."""

    borders: tuple[Port, ...]
    agreed: frozenset[int]
    routes_hosts: bool


@dataclass
class _Compiled:
    """What was last given to the reconciler for one switch."""

    sections: Sections
    role: _Role | None = None
    """None while the switch is away: nothing is asked of it then, so that nothing waits for it."""
    base: object = None
    drops: object = None
    labels: dict[int, tuple[Hops, bool, int]] = field(default_factory=dict)
    demanded: OrderedDict[str, None] = field(default_factory=OrderedDict)
    counted: frozenset[str] = frozenset()
    inherited: dict[str, tuple[list[Rule], tuple[Shared, ...]]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Plan:
    """How the area reaches one place. The hosts that are there share it."""

    route: Route | None
    ways: dict[int, tuple[Way, ...]]


_Place = tuple[Origin, str, int]


class Forwarding:
    def __init__(self, network: Network, reconciler: Reconciler, budget: int, packet_in_rate: int) -> None:
        self._network, self._reconciler, self._budget = network, reconciler, budget
        self._packet_in_rate = packet_in_rate
        self.protection = Protection(network, reconciler, lambda: self._note(TopologyChanged()))
        self.ways = Ways(network, self.protection)
        self._switches: dict[int, _Compiled] = {}
        self._ports: dict[int, list[Port]] = {}
        self._hosts: dict[str, tuple[Host, _Plan]] = {}
        self._plans: dict[_Place, _Plan] = {}
        self._at_anchor: dict[str, dict[str, None]] = {}
        self._ahead_of_need: set[str] = set()
        self._turns: dict[str, int] = {}
        self._next_turn: dict[str, Iterator[int]] = {}
        self._shape: object = None
        self._dirty_topology = self._dirty_paths = False
        self._dirty_hosts: dict[str, bool] = {}
        """True where rules must be compiled even if the host and its plan are as before."""
        self._pending: asyncio.Handle | None = None
        self._lanes = LaneCompiler(network, reconciler, self.way)
        network.lanes.confirmed = self._lanes_confirmed
        network.listen(self._note)

    @property
    def idle(self) -> bool:
        return self._pending is None and self.protection.idle and self._network.lanes.idle

    def stop(self) -> None:
        self.protection.stop()
        if self._pending:
            self._pending.cancel()

    def inherit(self, dpid: int, rules: Sequence[Rule]) -> None:
        """Keeps a predecessor's unicast rules for each host until we have a route of our own."""
        self.flush()
        self._switches[dpid].inherited = host_rules.read_unicast(rules)
        for mac in self._switches[dpid].inherited:
            self.demand(dpid, mac)
            self._touch(mac)

    def disinherit(self) -> None:
        for compiled in self._switches.values():
            for mac in compiled.inherited:
                self._touch(mac)
            compiled.inherited = {}

    def demand(self, dpid: int, mac: str) -> None:
        """This switch needs the host's rules, budget or not."""
        if self._network.parent and not self._network.hosts.claim(self._network.own, mac):
            self._network.questions.ask(mac)
        if mac in self._ahead_of_need or dpid not in self._switches:
            return
        demanded = self._switches[dpid].demanded
        if mac not in demanded:
            self._touch(mac)
        demanded[mac] = None
        demanded.move_to_end(mac)
        if len(demanded) > max(self._budget, _FEWEST_DEMANDED):
            self._touch(demanded.popitem(last=False)[0])

    def count(self, dpid: int, macs: Iterable[str]) -> None:
        """This switch counts the frames for these hosts, and no others, by where they enter the area."""
        if compiled := self._switches.get(dpid):
            before, compiled.counted = compiled.counted, frozenset(macs)
            self.flush()
            for mac in sorted(before ^ compiled.counted):
                self._compile_host(dpid, mac)

    def turn(self, mac: str) -> int:
        self.flush()
        return self._turns.get(mac, 0)

    def route(self, mac: str) -> Route | None:
        self.flush()
        return self._hosts[mac][1].route if mac in self._hosts else None

    def way(self, dpid: int, mac: str) -> Way | None:
        self.flush()
        ways = self._hosts[mac][1].ways.get(dpid) if mac in self._hosts else None
        return ways[self._turns[mac] % len(ways)] if ways else None

    def reaches(self, dpid: int, mac: str) -> bool:
        route = self.route(mac)
        return route is not None and dpid in route.steps

    def flood_actions(self, dpid: int, source: str) -> tuple[Action, ...]:
        """What the tables would do with a broadcast from `source`, for a frame that we hold."""
        outlets = self._outlets(dpid, self.route(source))
        flood = pipeline.flood_actions(self._ports.get(dpid, ()), self._tree_ports(dpid))
        return *pipeline.push_tag(pipeline.FLOODED), *flood, *map(Output, outlets)

    def recompile(self) -> None:
        """Compiles everything again. Changes no rule unless the incremental path is wrong."""
        self._shape = None
        for compiled in self._switches.values():
            compiled.role = compiled.base = None
            compiled.labels = dict.fromkeys(compiled.labels, ((0, 0, 0, 0), False, 0))
        self._note(TopologyChanged())

    def _note(self, event: Event) -> None:
        match event:
            case TopologyChanged():
                self._dirty_topology = True
            case PathsChanged():
                self._dirty_paths = True
                for compiled in self._switches.values():
                    if compiled.role:
                        compiled.sections.drop_spares()
            case AnchorChanged(name):
                self._forget_plans(name)
                for mac in self._at_anchor.get(name, ()):
                    self._dirty_hosts.setdefault(mac, False)
            case ClaimsChanged(key) if "/" not in key:
                self._dirty_hosts.setdefault(key, False)
            case LanesChanged() | DropsChanged():
                pass
            case _:
                return
        self._pending = self._pending or asyncio.get_running_loop().call_soon(self.flush)

    def _forget_plans(self, anchor: str) -> None:
        for place in [place for place in self._plans if place[1] == anchor]:
            del self._plans[place]

    def _touch(self, mac: str) -> None:
        self._dirty_hosts[mac] = True
        self._note(ClaimsChanged(mac))

    def flush(self) -> None:
        if self._pending is None:
            return
        self._pending.cancel()
        self._pending = None
        if self._dirty_topology:
            self._take_topology()
        reshaped = self._take_roles() if self._dirty_topology or self._dirty_paths else []
        dirty, self._dirty_hosts = self._dirty_hosts, {}
        if self._dirty_paths:
            self._plans = {}
        differences: dict[tuple[int, int], tuple[_Plan, list[int]]] = {}
        for mac in {**dict.fromkeys(self._hosts), **dirty} if self._dirty_paths or reshaped else dirty:
            old, new = self._hosts.get(mac), self._take_host(mac)
            if dirty.get(mac) or not old or not new or old[0] != new[0]:
                changed = list(self._switches)
            else:
                if (pair := (id(old[1]), id(new[1]))) not in differences:
                    differences[pair] = old[1], [*reshaped, *_where_they_differ(old[1], new[1])]
                changed = differences[pair][1]
            for dpid in changed:
                self._compile_host(dpid, mac)
        for dpid in reshaped:
            compiled = self._switches[dpid]
            for owner in [*compiled.sections.needs, *compiled.inherited]:
                if isinstance(owner, str) and owner not in self._hosts:
                    self._compile_host(dpid, owner)
        self._compile_drops()
        everything = self._dirty_topology or self._dirty_paths
        self._dirty_topology = self._dirty_paths = False
        sections = {dpid: compiled.sections for dpid, compiled in self._switches.items()}
        for lane in self._lanes.compile(sections, self.ways, everything, dirty):
            for selector in lane.selectors:
                self.demand(lane.hops[0][0], selector.destination)
                self.demand(lane.hops[-1][0], selector.destination)

    async def _lanes_confirmed(self, names: Sequence[str]) -> bool:
        while self._pending:
            self.flush()
        return await self._lanes.confirmed(names)

    def _take_topology(self) -> None:
        switches, protection = self._network.switches, self.protection
        self._switches = {
            dpid: self._switches.get(dpid) or _Compiled(Sections(self._reconciler, dpid)) for dpid in switches
        }
        self._ports = {dpid: [] for dpid in switches}
        for (dpid, _), port in self._network.ports.items():
            self._ports[dpid].append(port)
        borders = [port for port in self._network.ports.values() if port.is_border]
        shape = switches, self._network.paths.interior.links, borders, protection.spares, protection.skeleton
        rewired, self._shape = shape != self._shape, shape
        if rewired:
            self.ways, self._dirty_paths = Ways(self._network, protection), True
        for dpid, compiled in self._switches.items():
            if switches[dpid].connected:
                base = switches[dpid].label, self._ports[dpid], self._tree_ports(dpid)
                rate = self._packet_in_rate if switches[dpid].meters else 0
                if (base, rate) != compiled.base:
                    compiled.base = base, rate
                    punting = punts.punt_rules(self._ports[dpid], rate)
                    compiled.sections.set(None, [*punting, *pipeline.switch_rules(*base)])
                if rewired:
                    self._compile_labels(dpid, compiled)

    def _compile_drops(self) -> None:
        drops = self._network.drops.all
        for compiled in self._switches.values():
            if compiled.role and compiled.drops is not drops:
                compiled.drops = drops
                compiled.sections.put(DropsChanged, list(pipeline.drop_rules(drops)), limited=False)

    def _compile_labels(self, dpid: int, compiled: _Compiled) -> None:
        switches, old = self._network.switches, compiled.labels
        compiled.labels = {
            switches[goal].label: (*self.ways.hops(dpid, goal), towards[dpid].depth)
            for goal, towards in self.ways.primaries.items()
            if dpid in towards
        }
        for label in sorted(old.keys() - compiled.labels.keys()):
            compiled.sections.set(label, ())
        for label, (hops, relays, depth) in compiled.labels.items():
            if compiled.labels[label] != old.get(label):
                chains = failover.chains(hops, relays, switches[dpid].failover)
                compiled.sections.set(label, [failover.label_rule(label, hops, depth)], chains)

    def _take_roles(self) -> list[int]:
        reshaped = []
        for dpid, ports in self._ports.items():
            borders = tuple(port for port in ports if port.is_border)
            agreed = frozenset(port.id.port for port in borders if self._network.paths.agreed(port))
            routes_hosts = any(port.needs_routes for port in ports)
            role = _Role(borders, agreed, routes_hosts) if self._network.switches[dpid].connected else None
            if role and role != self._switches[dpid].role:
                reshaped.append(dpid)
            self._switches[dpid].role = role
        return reshaped

    def _take_host(self, mac: str) -> tuple[Host, _Plan] | None:
        found, old = self._network.hosts.resolve(mac), self._hosts.get(mac)
        if old and (not found or found[1].anchor != old[0].anchor):
            del self._at_anchor[old[0].anchor][mac]
            if not self._at_anchor[old[0].anchor]:
                del self._at_anchor[old[0].anchor]
                self._forget_plans(old[0].anchor)
        if not found:
            self._ahead_of_need.discard(mac)
            self._turns.pop(mac, None)
            self._hosts.pop(mac, None)
            return None
        origin, host = found
        self._at_anchor.setdefault(host.anchor, {})[mac] = None
        if not old and len(self._ahead_of_need) < self._budget:
            self._ahead_of_need.add(mac)
        if not old:  # An area's hosts take turns on equal exits; a hash could leave one idle.
            self._turns[mac] = next(self._next_turn.setdefault(host.area, count()))
        self._hosts[mac] = host, self._plan(origin, host)
        return self._hosts[mac]

    def _plan(self, origin: Origin, host: Host) -> _Plan:
        at_home = origin == self._network.own and not host.segment
        place = origin, host.anchor, host.port if at_home else 0
        if place not in self._plans:
            paths = self._network.paths
            # A parent may still echo a host that we have given up: there is no route to it.
            echoed = origin != self._network.own and host.area == self._network.area
            route, part = None if echoed else paths.route(host), paths.part(host)
            home = host.switch if at_home else None
            steps = route.steps.items() if route else ()
            ways = {dpid: self.ways.to_host(dpid, step, home, host.port, part) for dpid, step in steps}
            self._plans[place] = _Plan(route, ways)
        return self._plans[place]

    def _outlets(self, dpid: int, route: Route | None) -> list[int]:
        role = self._switches[dpid].role if dpid in self._switches else None
        if not role or not route:
            return []
        segments = (port.id for port in role.borders if port.kind is PortKind.SEGMENT)
        return [at.port for at in segments if at.port in role.agreed and at.end in route.representatives]

    def _compile_host(self, dpid: int, mac: str) -> None:
        compiled = self._switches.get(dpid)
        if not compiled or not (role := compiled.role):
            return
        for needed in () if self._dirty_paths else compiled.sections.needs.get(mac, ()):
            if isinstance(needed, Way):  # So that a host that leaves or moves costs one rule here.
                compiled.sections.keep_spare(needed)
        host, plan = self._hosts.get(mac, (None, None))
        if not (host and plan and plan.route and dpid in plan.ways):
            compiled.sections.set(mac, *compiled.inherited.get(mac, ((), ())))
            return
        # Until the other areas on a segment are heard, our predecessor knew better who stands for a host.
        unsure = {port.id.port for port in role.borders} - role.agreed
        old = compiled.inherited.pop(mac, ((), ()))[0]
        if kept := [rule for rule in old if dict(rule.match).get("in_port") in unsure]:
            compiled.inherited[mac] = kept, ()
        at_home = (host.area, host.switch) == (self._network.area, dpid)
        if not role.routes_hosts or not (at_home or mac in self._ahead_of_need or mac in compiled.demanded):
            compiled.sections.set(mac, ())
            return
        way = plan.ways[dpid][self._turns[mac] % len(plan.ways[dpid])]
        rules = [host_rules.route_rule(host, way), *kept]
        if mac in compiled.counted:
            rules += host_rules.counting_rules(rules[0], role.borders)
        if role.borders:
            settled = {dict(rule.match)["in_port"] for rule in kept}
            borders = [port for port in role.borders if port.id.port not in settled]
            rules += host_rules.border_rules(host, plan.route, borders, self._outlets(dpid, plan.route))
        if at_home:
            rules += host_rules.home_rules(host)
        compiled.sections.set(mac, rules, (way,))

    def _tree_ports(self, dpid: int) -> list[int]:
        ends = self._network.paths.tree.ends
        return [port.id.port for port in self._ports.get(dpid, ()) if port.id.end in ends]


def _where_they_differ(old: _Plan, new: _Plan) -> list[int]:
    if old is new:
        return []
    switches = {
        dpid for dpid in old.ways.keys() | new.ways.keys() if old.ways.get(dpid) != new.ways.get(dpid)
    }
    if old.route and new.route:
        ends = (old.route.entrances ^ new.route.entrances) | (
            old.route.representatives ^ new.route.representatives
        )
        switches.update(dpid for dpid, _ in ends)
    return sorted(switches)
