"""Which switches hold which hosts' rules. A host costs nothing on a switch that does not need it."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow import host_rules
from disco_agents.openflow.failover import Way
from disco_agents.openflow.on_demand import OnDemand
from disco_agents.openflow.rules import Rule
from disco_agents.openflow.sections import Sections, Shared
from disco_agents.openflow.ways import Plan, Ways
from disco_agents.routing.interior import End
from disco_agents.routing.routes import Route
from disco_agents.schemas.paths import Host

_BUDGETS_AN_AREA = 8
_SMALLEST_SHARE = 250
_FEWEST_DEMANDED = 256


@dataclass(frozen=True)
class _Role:
    """All about a switch that a host's rules depend on, apart from the route."""

    borders: tuple[Port, ...]
    agreed: frozenset[int]
    routes_hosts: bool
    ahead_of_need: bool

    @cached_property
    def ends(self) -> frozenset[End]:
        return frozenset(port.id.end for port in self.borders)

    @cached_property
    def on_segment(self) -> bool:
        return any(port.kind is PortKind.SEGMENT for port in self.borders)


@dataclass
class _Holder:
    sections: Sections
    role: _Role | None = None
    """None while the switch is away: nothing is asked of it then, so that nothing waits for it."""
    counted: frozenset[str] = frozenset()


@dataclass(slots=True)
class _Known:
    origin: Origin
    host: Host
    turn: int
    plan: Plan | None = None
    """The one that its rules were made from."""


class HostRoutes:
    """Takes notes of changes; `compile` acts on them. Questions have true answers only after it."""

    def __init__(self, network: Network, ways: Ways, budget: int) -> None:
        self._network, self._ways, self._budget = network, ways, budget
        self._holders: dict[int, _Holder] = {}
        self._hosts: dict[str, _Known] = {}
        self._at_anchor: dict[str, dict[str, None]] = {}
        self._plans: dict[str, dict[tuple[Origin, int], Plan]] = {}
        """By anchor, and then by origin and port."""
        self._population: Counter[str] = Counter()
        self._next_turn: Counter[str] = Counter()
        self._ahead_of_need: dict[str, None] = {}
        self._served_ahead: list[int] = []
        self._share = budget
        self._demanded = OnDemand(max(budget, _FEWEST_DEMANDED))
        self._inherited: dict[int, dict[str, tuple[list[Rule], tuple[Shared, ...]]]] = {}
        self._inherited_turns: dict[str, int] = {}
        self._dirty: dict[str, tuple[int, ...]] = {}
        """With the switches to compile even if the host and its plan are as before."""
        self._reshaped: set[int] = set()
        self._replanning = False

    def host_changed(self, mac: str, *switches: int) -> None:
        self._dirty[mac] = self._dirty.get(mac, ()) + switches

    def anchor_changed(self, anchor: str) -> None:
        self._plans.pop(anchor, None)
        for mac in self._at_anchor.get(anchor, ()):
            self.host_changed(mac)

    def paths_changed(self, ways: Ways) -> None:
        self._ways, self._plans, self._replanning = ways, {}, True

    def forget_roles(self) -> None:
        for holder in self._holders.values():
            holder.role = None

    def inherit(self, dpid: int, rules: Sequence[Rule]) -> list[str]:
        self._inherited[dpid] = host_rules.read_unicast(rules)
        for mac in self._inherited[dpid]:
            self.host_changed(mac, dpid)
        for mac, turn in host_rules.read_turns(rules).items():
            if mac not in self._inherited_turns:
                self._inherited_turns[mac] = turn
                if (known := self._hosts.get(mac)) and known.turn != turn:
                    known.turn = self._take_turn(known.host)
                    self.host_changed(mac, *self._switches_for(mac, known))
        return list(self._inherited[dpid])

    def disinherit(self) -> bool:
        """Says whether anything was left."""
        inherited, self._inherited, self._inherited_turns = self._inherited, {}, {}
        for dpid, macs in inherited.items():
            for mac in macs:
                self.host_changed(mac, dpid)
        return bool(inherited)

    def demand(self, dpid: int, mac: str) -> bool:
        """Says whether that is news."""
        holder = self._holders.get(dpid)
        if not holder or (mac in self._ahead_of_need and holder.role and holder.role.ahead_of_need):
            return False
        changed = self._demanded.add(dpid, mac)
        for each in changed:
            self.host_changed(each, dpid)
        return bool(changed)

    def count(self, dpid: int, macs: Iterable[str]) -> None:
        if holder := self._holders.get(dpid):
            before, holder.counted = holder.counted, frozenset(macs)
            for mac in sorted(before ^ holder.counted):
                self.host_changed(mac, dpid)

    def turn(self, mac: str) -> int:
        return self._hosts[mac].turn if mac in self._hosts else 0

    def way(self, dpid: int, mac: str) -> Way | None:
        known = self._hosts.get(mac)
        return self._plan(known).way(dpid, known.turn) if known else None

    def outlets(self, dpid: int, route: Route | None) -> list[int]:
        """The segment ports that stand for the hosts at the end of `route`."""
        role = self._holders[dpid].role if dpid in self._holders else None
        if not (role and role.on_segment and route):
            return []
        segments = (port.id for port in role.borders if port.kind is PortKind.SEGMENT)
        return [at.port for at in segments if at.port in role.agreed and at.end in route.representatives]

    def take_switches(
        self, sections: dict[int, Sections], ports: dict[int, list[Port]], starting: bool
    ) -> None:
        """While the area is `starting`, no more switches get rules ahead of need: most would be outdated."""
        for dpid in self._holders.keys() - sections.keys():
            self._inherited.pop(dpid, None)
            self._demanded.forget_switch(dpid)
            del self._holders[dpid]
        routers = [dpid for dpid, own in ports.items() if any(port.needs_routes for port in own)]
        borders = {dpid: tuple(port for port in own if port.is_border) for dpid, own in ports.items()}
        self._share_out(routers, [dpid for dpid in routers if borders[dpid]], starting)
        routing, served = set(routers), set(self._served_ahead)
        for dpid in ports:
            holder = self._holders[dpid] = self._holders.get(dpid) or _Holder(sections[dpid])
            agreed = frozenset(port.id.port for port in borders[dpid] if self._network.paths.agreed(port))
            role = _Role(borders[dpid], agreed, dpid in routing, dpid in served)
            if not self._network.switches[dpid].connected:
                holder.role = None
            elif role != holder.role:
                holder.role = role
                self._reshaped.add(dpid)

    def _share_out(self, routers: list[int], borders: list[int], starting: bool) -> None:
        """Where shares would be too small, border switches get all: transit and detours depend on them."""
        whole = _BUDGETS_AN_AREA * self._budget
        enough = whole >= len(routers) * min(self._budget, _SMALLEST_SHARE)
        served = routers if enough else borders
        self._served_ahead = sorted({*served} & {*self._served_ahead}) if starting else served
        share = min(self._budget, whole // max(len(served), 1))
        if share != self._share:
            self._share, before = share, self._ahead_of_need
            self._ahead_of_need = dict.fromkeys(islice(before | dict.fromkeys(self._hosts), share))
            for mac in sorted(before.keys() ^ self._ahead_of_need.keys()):
                self.host_changed(mac, *self._served_ahead)

    def compile(self) -> Collection[str]:
        """Returns the hosts that were reported as changed."""
        dirty, reshaped, self._dirty, self._reshaped = self._dirty, self._reshaped, {}, set()
        for mac, forced in dirty.items():
            before = self._hosts.get(mac)
            held = self._switches_for(mac, before)
            known = self._take_host(mac, before)
            if not (known and before):
                self._demanded.note_presence(mac, known is not None)
            if known is not before:
                self._compile(mac, known, {*held, *forced, *self._switches_for(mac, known)})
            else:
                self._compile(mac, known, {*forced, *self._affected(known, held)})
        if self._replanning:
            for mac, known in self._hosts.items():
                if mac not in dirty and (held := self._switches_for(mac, known)):
                    self._compile(mac, known, self._affected(known, held))
        if reshaped:
            self._compile_switches(reshaped)
        self._replanning = False
        return dirty

    def _compile_switches(self, switches: set[int]) -> None:
        places: dict[str, set[int]] = {}
        for dpid in switches:
            for mac in (*self._holders[dpid].sections.needs, *self._inherited.get(dpid, ())):
                places.setdefault(mac, set()).add(dpid)
        for mac, known in self._hosts.items():
            if found := switches.intersection(self._switches_for(mac, known)):
                places.setdefault(mac, set()).update(found)
        for mac, found in places.items():
            self._compile(mac, self._hosts.get(mac), found)

    def _switches_for(self, mac: str, known: _Known | None) -> list[int]:
        switches = [dpid for dpid, macs in self._inherited.items() if mac in macs]
        if known:
            switches += self._demanded.switches(mac)
            switches += self._served_ahead if mac in self._ahead_of_need else ()
            switches += [known.host.switch] if known.host.area == self._network.area else ()
        return switches

    def _affected(self, known: _Known | None, switches: list[int]) -> list[int]:
        """Those at which the host's plan has changed."""
        if not known or not switches or (plan := self._plan(known)) is known.plan:
            return []
        old, known.plan = known.plan, plan
        return plan.differences(old, switches) if old else switches

    def _take_host(self, mac: str, old: _Known | None) -> _Known | None:
        found = self._network.hosts.resolve(mac)
        if old and found == (old.origin, old.host):
            return old
        known = None
        if found:
            origin, host = found
            known = self._hosts[mac] = _Known(origin, host, old.turn if old else self._take_turn(host))
            self._population[host.area] += 1
            self._at_anchor.setdefault(host.anchor, {})[mac] = None
            if not old and len(self._ahead_of_need) < self._share:
                self._ahead_of_need[mac] = None
        elif old:
            del self._hosts[mac]
            self._ahead_of_need.pop(mac, None)
        if old:
            self._unlist(old.host, stays=known is not None and known.host.anchor == old.host.anchor)
        return known

    def _take_turn(self, host: Host) -> int:
        """An area's hosts take turns on equal exits, as a hash could leave one idle. Inherited ones stay."""
        turn = self._inherited_turns.get(host.mac, self._next_turn[host.area])
        self._next_turn[host.area] = max(self._next_turn[host.area], turn + 1) % host_rules.TURNS
        return turn

    def _unlist(self, host: Host, stays: bool) -> None:
        self._population[host.area] -= 1
        if not self._population[host.area]:
            del self._population[host.area], self._next_turn[host.area]
        if not stays:
            del self._at_anchor[host.anchor][host.mac]
            if not self._at_anchor[host.anchor]:
                del self._at_anchor[host.anchor]
                self._plans.pop(host.anchor, None)

    def _plan(self, known: _Known) -> Plan:
        origin, host = known.origin, known.host
        place = origin, host.port if origin == self._network.own and not host.segment else 0
        plans = self._plans.setdefault(host.anchor, {})
        if place not in plans:
            plans[place] = Plan(self._network, self._ways, origin, host)
        return plans[place]

    def _compile(self, mac: str, known: _Known | None, switches: Collection[int]) -> None:
        if known and switches:
            known.plan = self._plan(known)
        made: dict[Way | None, list[Rule]] = {}  # Switches share equal rules.
        for dpid in switches:
            holder = self._holders.get(dpid)
            if not holder or not holder.role:
                continue
            rules, needs = self._inherited.get(dpid, {}).get(mac, ([], ()))
            if known and known.plan and known.plan.route and (way := known.plan.way(dpid, known.turn)):
                kept = self._keep_inherited(dpid, holder.role, mac) if rules else []
                rules, needs = self._rules(dpid, known, known.plan.route, way, kept, made), (way,)
            for needed in () if self._replanning else holder.sections.needs.get(mac, ()):
                if isinstance(needed, Way) and not (rules and needed in needs):
                    holder.sections.keep_spare(needed)  # So that a host that leaves or moves costs one rule.
            holder.sections.set(mac, rules, needs)

    def _keep_inherited(self, dpid: int, role: _Role, mac: str) -> list[Rule]:
        """Until the other areas on a segment are heard, our predecessor knew better who stands for a host."""
        unsure = {port.id.port for port in role.borders} - role.agreed
        old, _ = self._inherited[dpid].pop(mac)
        if kept := [rule for rule in old if dict(rule.match).get("in_port") in unsure]:
            self._inherited[dpid][mac] = kept, ()
        return kept

    def _rules(
        self,
        dpid: int,
        known: _Known,
        route: Route,
        way: Way,
        kept: list[Rule],
        made: dict[Way | None, list[Rule]],
    ) -> list[Rule]:
        holder, host, mac = self._holders[dpid], known.host, known.host.mac
        role, at_home = holder.role, host.switch == dpid and host.area == self._network.area
        assert role is not None
        ahead = role.ahead_of_need and mac in self._ahead_of_need
        if not role.routes_hosts or not (at_home or ahead or dpid in self._demanded.switches(mac)):
            return []
        routing = made[way] = made.get(way) or [host_rules.route_rule(host, way, known.turn)]
        rules = routing + kept
        if mac in holder.counted:
            rules += host_rules.counting_rules(rules[0], role.borders)
        if role.on_segment or not role.ends.isdisjoint(route.entrances):
            settled = {dict(rule.match)["in_port"] for rule in kept}
            borders = [port for port in role.borders if port.id.port not in settled]
            rules += host_rules.border_rules(host, route, borders, self.outlets(dpid, route))
        elif role.borders:
            made[None] = made.get(None) or list(host_rules.border_rules(host, route, (), ()))
            rules += made[None]
        if at_home:
            rules += host_rules.home_rules(host)
        return rules
