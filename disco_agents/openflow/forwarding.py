"""Keeps each switch's desired rules a function of the network model, compiling only what changed."""

import asyncio
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

from disco_agents.network.events import AnchorChanged, ClaimsChanged, Event, PathsChanged, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow import host_rules, pipeline
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Action, Output, Rule
from disco_agents.routing.interior import Hop
from disco_agents.routing.routes import Route
from disco_agents.schemas.paths import Host

_CROSSINGS_STEP = 8  # Marks are compiled in blocks, ahead of the routes that need them.


@dataclass(frozen=True)
class _Role:
    """All about a switch that a host's rules depend on, apart from the route."""

    borders: tuple[Port, ...]
    agreed: frozenset[int]
    routes_hosts: bool


@dataclass
class _Compiled:
    """What was last given to the reconciler for one switch."""

    role: _Role | None = None
    base: object = None
    labels: dict[int, tuple[Hop, bool]] = field(default_factory=dict)
    demanded: OrderedDict[str, None] = field(default_factory=OrderedDict)
    inherited: dict[str, list[Rule]] = field(default_factory=dict)
    hosts: set[str] = field(default_factory=set)


class Forwarding:
    def __init__(self, network: Network, reconciler: Reconciler, budget: int) -> None:
        self._network, self._reconciler, self._budget = network, reconciler, budget
        self._switches: dict[int, _Compiled] = {}
        self._ports: dict[int, list[Port]] = {}
        self._hosts: dict[str, tuple[Host, Route | None]] = {}
        self._at_anchor: dict[str, dict[str, None]] = {}
        self._ahead_of_need: set[str] = set()
        self._turns: dict[str, int] = {}
        self._next_turn: dict[str, Iterator[int]] = {}
        self._crossings = _CROSSINGS_STEP
        self._label_inputs: object = None
        self._dirty_topology = self._dirty_paths = False
        self._dirty_hosts: dict[str, bool] = {}
        """True where rules must be compiled even if the host and its route are as before."""
        self._pending: asyncio.Handle | None = None
        network.listen(self._note)

    @property
    def idle(self) -> bool:
        return self._pending is None

    def stop(self) -> None:
        if self._pending:
            self._pending.cancel()

    def inherit(self, dpid: int, rules: Sequence[Rule]) -> None:
        """Keeps a predecessor's unicast rules for each host until we have a route of our own."""
        compiled = self._switches.setdefault(dpid, _Compiled())
        compiled.inherited = host_rules.read_unicast(rules)
        self._allow_crossings(max(map(host_rules.crossings_of, rules), default=0))
        for mac in compiled.inherited:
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
        if len(demanded) > max(self._budget, 256):
            self._touch(demanded.popitem(last=False)[0])

    def route(self, mac: str) -> Route | None:
        self.flush()
        return self._hosts[mac][1] if mac in self._hosts else None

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
        self._label_inputs = None
        for compiled in self._switches.values():
            compiled.role = compiled.base = None
            compiled.labels = {label: (Hop(0, 0), False) for label in compiled.labels}
        self._note(TopologyChanged())

    def _note(self, event: Event) -> None:
        match event:
            case TopologyChanged():
                self._dirty_topology = self._dirty_paths = True
            case PathsChanged():
                self._dirty_paths = True
            case AnchorChanged(name):
                for mac in self._at_anchor.get(name, ()):
                    self._dirty_hosts.setdefault(mac, False)
            case ClaimsChanged(key) if "/" not in key:
                self._dirty_hosts.setdefault(key, False)
            case _:
                return
        self._pending = self._pending or asyncio.get_running_loop().call_soon(self.flush)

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
        reshaped = self._take_roles() if self._dirty_paths else []
        dirty, self._dirty_hosts = self._dirty_hosts, {}
        for mac in {**dict.fromkeys(self._hosts), **dirty} if self._dirty_paths else dirty:
            changed = self._take_host(mac) or dirty.get(mac)
            for dpid in self._connected() if changed else reshaped:
                self._compile_host(dpid, mac)
        for dpid in reshaped:
            for mac in sorted(self._switches[dpid].hosts - self._hosts.keys()):
                self._compile_host(dpid, mac)
        if self._dirty_topology:
            self._compile_switches()
        self._dirty_topology = self._dirty_paths = False

    def _connected(self) -> list[int]:
        """Nothing is asked of a switch that is away, so that nothing waits for it."""
        return [dpid for dpid, switch in self._network.switches.items() if switch.connected]

    def _take_topology(self) -> None:
        switches = self._network.switches
        self._switches = {dpid: self._switches.get(dpid) or _Compiled() for dpid in switches}
        self._ports = {dpid: [] for dpid in switches}
        for (dpid, _), port in self._network.ports.items():
            self._ports[dpid].append(port)

    def _take_roles(self) -> list[int]:
        reshaped = []
        for dpid, ports in self._ports.items():
            borders = tuple(port for port in ports if port.kind in (PortKind.PEERING, PortKind.SEGMENT))
            agreed = frozenset(port.id.port for port in borders if self._network.paths.agreed(port))
            routes_hosts = any(port.kind not in (PortKind.INTERIOR, PortKind.BLOCKED) for port in ports)
            role = _Role(borders, agreed, routes_hosts) if self._network.switches[dpid].connected else None
            if role and role != self._switches[dpid].role:
                reshaped.append(dpid)
            self._switches[dpid].role = role
        return reshaped

    def _take_host(self, mac: str) -> bool:
        found, old = self._network.hosts.resolve(mac), self._hosts.get(mac)
        new = found and (found[1], self._network.paths.route(*found))
        if new == old:
            return False
        if old:
            del self._hosts[mac], self._at_anchor[old[0].anchor][mac]
            if not self._at_anchor[old[0].anchor]:
                del self._at_anchor[old[0].anchor]
        if not new:
            self._ahead_of_need.discard(mac)
            self._turns.pop(mac, None)
            return True
        host, route = self._hosts[mac] = new
        self._at_anchor.setdefault(host.anchor, {})[mac] = None
        if len(self._ahead_of_need) < self._budget:
            self._ahead_of_need.add(mac)
        if mac not in self._turns:  # An area's hosts take turns on equal exits; a hash could leave one idle.
            self._turns[mac] = next(self._next_turn.setdefault(host.area, count()))
        if route:
            self._allow_crossings(max((step.crossings for step in route.steps.values()), default=0))
        return True

    def _allow_crossings(self, crossings: int) -> None:
        if crossings > self._crossings:
            self._crossings = -(-crossings // _CROSSINGS_STEP) * _CROSSINGS_STEP
            self._dirty_topology = True

    def _outlets(self, dpid: int, route: Route | None) -> list[int]:
        role = self._switches[dpid].role if dpid in self._switches else None
        if not role or not route:
            return []
        segments = (port.id for port in role.borders if port.kind is PortKind.SEGMENT)
        return [
            port.port for port in segments if port.port in role.agreed and port.end in route.representatives
        ]

    def _compile_host(self, dpid: int, mac: str) -> None:
        compiled, rules = self._switches[dpid], []
        host, route = self._hosts.get(mac, (None, None))
        at_home = host and (host.area, host.switch) == (self._network.area, dpid)
        if host and route and dpid in route.steps:
            compiled.inherited.pop(mac, None)
            role = compiled.role
            if (
                role
                and role.routes_hosts
                and (at_home or mac in self._ahead_of_need or mac in compiled.demanded)
            ):
                rules.append(
                    host_rules.route_rule(host, route.steps[dpid], self._turns[mac], self._network.switches)
                )
                if role.borders:
                    rules += host_rules.border_rules(host, route, role.borders, self._outlets(dpid, route))
                if at_home:
                    rules += host_rules.home_rules(host)
        else:
            rules = compiled.inherited.get(mac, [])
        if rules or mac in compiled.hosts:
            self._reconciler.update(dpid, mac, rules)
            (compiled.hosts.add if rules else compiled.hosts.discard)(mac)

    def _tree_ports(self, dpid: int) -> list[int]:
        return [
            port.id.port for port in self._ports.get(dpid, ()) if port.id.end in self._network.paths.tree.ends
        ]

    def _compile_switches(self) -> None:
        switches, interior = self._network.switches, self._network.paths.interior
        roles = {
            dpid: role.routes_hosts for dpid, compiled in self._switches.items() if (role := compiled.role)
        }
        for dpid in roles:
            base = switches[dpid].label, self._ports[dpid], self._tree_ports(dpid), self._crossings
            if base != self._switches[dpid].base:
                self._switches[dpid].base = base
                self._reconciler.update(dpid, "switch", pipeline.switch_rules(*base))
        if (switches, interior.links, roles) == self._label_inputs:
            return
        self._label_inputs = switches, interior.links, roles
        hops = {switch.label: interior.hops_towards(dpid) for dpid, switch in switches.items()}
        for dpid, routes_hosts in roles.items():
            old = self._switches[dpid].labels
            new = {label: (towards[dpid], routes_hosts) for label, towards in hops.items() if dpid in towards}
            for label in old.keys() - new.keys():
                self._reconciler.update(dpid, label, ())
            for label, way in new.items():
                if way != old.get(label):
                    self._reconciler.update(dpid, label, pipeline.label_rules(label, *way))
            self._switches[dpid].labels = new
