"""Keeps each switch's desired rules a function of the network model, compiling only what changed."""

from collections.abc import Iterable, Mapping, Sequence

from disco_agents.network.drops import DropsChanged
from disco_agents.network.events import AnchorChanged, ClaimsChanged, Event, PathsChanged, TopologyChanged
from disco_agents.network.lanes import LanesChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow import pipeline, punts
from disco_agents.openflow.failover import Way
from disco_agents.openflow.host_routes import HostRoutes
from disco_agents.openflow.labels import Labels
from disco_agents.openflow.lanes import LaneCompiler
from disco_agents.openflow.protection import Protection
from disco_agents.openflow.reconciler import SLOW, Reconciler
from disco_agents.openflow.rules import Action, Output, Rule, RuleKey
from disco_agents.openflow.sections import Sections
from disco_agents.openflow.ways import Ways, route_to
from disco_agents.routing.interior import End
from disco_agents.routing.routes import Route

_CONFIRM_TIMEOUT = 2.0


class Forwarding:
    def __init__(self, network: Network, reconciler: Reconciler, budget: int, packet_in_rate: int) -> None:
        self._network, self._reconciler, self._packet_in_rate = network, reconciler, packet_in_rate
        self.protection = Protection(network, reconciler, lambda: self._note(TopologyChanged()))
        self._ways = Ways(network, self.protection)
        self._labels = Labels(network)
        self._hosts = HostRoutes(network, self._ways, budget)
        self._lanes = LaneCompiler(network, reconciler, self.way)
        self._sections: dict[int, Sections] = {}
        self._ports: dict[int, list[Port]] = {}
        self._inherited: dict[int, tuple[Mapping[int, PortKind], list[RuleKey]]] = {}
        """What a predecessor took each switch's ports for, and its rules that send routed frames out."""
        # What each part was last compiled from.
        self._bases: dict[int, object] = {}
        self._interior: object = None
        self._exterior: object = None
        self._drops: object = None
        self._due = self._dirty_topology = self._dirty_paths = False
        reconciler.compile = self.flush
        network.lanes.confirmed, network.lanes.unconfirmed = self._lanes_confirmed, reconciler.unconfirmed
        network.listen(self._note)

    @property
    def idle(self) -> bool:
        return not self._due and self.protection.idle and self._network.lanes.idle

    def problems(self) -> Iterable[str]:
        return self._lanes.problems()

    def stop(self) -> None:
        self.protection.stop()

    def inherit(self, dpid: int, rules: Sequence[Rule], links: Mapping[int, PortKind]) -> None:
        """Keeps a predecessor's unicast rules for each host until we have a route of our own."""
        self.flush()
        self._inherited[dpid] = links, [rule.key for rule in rules if rule.table == pipeline.Table.FORWARD]
        for mac in self._hosts.inherit(dpid, rules):
            self.demand(dpid, mac)
        self._flush_soon()

    def disinherit(self) -> None:
        if self._hosts.disinherit():
            self._flush_soon()

    def demand(self, dpid: int, mac: str) -> None:
        """This switch needs the host's rules, budget or not."""
        if self._network.parent and not self._network.hosts.claim(self._network.own, mac):
            self._network.questions.ask(mac)
        if self._hosts.demand(dpid, mac):
            self._flush_soon()

    def count(self, dpid: int, macs: Iterable[str]) -> None:
        """This switch counts the frames for these hosts, and no others, by where they enter the area."""
        self._hosts.count(dpid, macs)
        self._flush_soon()
        self.flush()

    def turn(self, mac: str) -> int:
        self.flush()
        return self._hosts.turn(mac)

    def route(self, mac: str) -> Route | None:
        found = self._network.hosts.resolve(mac)
        return route_to(self._network, *found) if found else None

    def way(self, dpid: int, mac: str) -> Way | None:
        self.flush()
        return self._hosts.way(dpid, mac)

    def reaches(self, dpid: int, mac: str) -> bool:
        route = self.route(mac)
        return route is not None and dpid in route.steps

    def retire(self, end: End, kind: PortKind) -> bool:
        """For a port that has ceased to be of this kind. Says whether all rules that take it so have gone."""
        links, outputs = self._inherited.get(end[0], ({}, []))
        if links.get(end[1]) is kind:
            self.disinherit()  # Those routes stay whatever becomes of their port.
            if self._due or self._reconciler.has_unwanted(end[0], outputs):
                return False
            del self._inherited[end[0]]
        port, switch = self._network.ports.get(end), self._network.switches.get(end[0])
        if port and port.kind is kind:
            return False
        return not (
            switch and self._reconciler.may_have(end[0], pipeline.hallmark(end[1], kind, switch.label))
        )

    def flood_actions(self, dpid: int, source: str) -> tuple[Action, ...]:
        """What the tables would do with a broadcast from `source`, for a frame that we hold."""
        if self._dirty_topology or any(port.kind is PortKind.SEGMENT for port in self._ports.get(dpid, ())):
            self.flush()
        outlets = self._hosts.outlets(dpid, self.route(source))
        flood = pipeline.flood_actions(self._ports.get(dpid, ()), self._tree_ports(dpid))
        return *pipeline.push_tag(pipeline.FLOODED), *flood, *map(Output, outlets)

    def drop_spares(self) -> None:
        """Removes the ways that were left in place for hosts that may return."""
        for sections in self._connected():
            sections.drop_spares()

    def recompile(self) -> None:
        """Compiles everything again. Changes no rule but spares, unless the incremental path is wrong."""
        self._bases, self._interior, self._labels = {}, None, Labels(self._network)
        self._hosts.forget_roles()
        self._note(TopologyChanged())

    def _note(self, event: Event) -> None:
        match event:
            case ClaimsChanged(key) if "/" not in key:
                self._hosts.host_changed(key)
            case AnchorChanged(name):
                self._hosts.anchor_changed(name)
            case TopologyChanged():
                self._dirty_topology = True
            case PathsChanged():
                self._dirty_paths = True
            case LanesChanged() | DropsChanged():
                pass
            case _:
                return
        self._flush_soon()

    def _flush_soon(self) -> None:
        self._due = True
        self._reconciler.wake()

    def flush(self) -> None:
        while self._due:
            self._due = False
            self._compile()

    def _compile(self) -> None:
        everything = self._dirty_topology or self._dirty_paths
        if self._dirty_topology:
            self._take_topology()
        if self._dirty_paths:
            self._hosts.paths_changed(self._ways)
            self.drop_spares()
        if everything:
            self._hosts.take_switches(self._sections, self._ports, self.protection.starting)
        self._dirty_topology = self._dirty_paths = False
        hosts = self._hosts.compile()
        if everything or self._drops is not self._network.drops.all:
            self._drops = self._network.drops.all
            rules = list(pipeline.drop_rules(self._network.drops.all))
            for sections in self._connected():
                sections.put(DropsChanged, rules, limited=False)
        for lane in self._lanes.compile(self._sections, self._ways, everything, hosts):
            for selector in lane.selectors:
                self.demand(lane.hops[0][0], selector.destination)
                self.demand(lane.hops[-1][0], selector.destination)

    async def _lanes_confirmed(self, names: Sequence[str]) -> bool:
        lanes = filter(None, map(self._network.lanes.named.get, names))
        switches = {dpid for lane in lanes for dpid, _ in lane.hops} or self._network.switches
        if SLOW in (await self._reconciler.unconfirmed(_CONFIRM_TIMEOUT, switches)).values():
            return False
        self.flush()
        return self._lanes.installed(names)

    def _connected(self) -> list[Sections]:
        return [each for dpid, each in self._sections.items() if self._network.switches[dpid].connected]

    def _take_topology(self) -> None:
        switches, protection = self._network.switches, self.protection
        protection.prime()
        self._sections = {
            dpid: self._sections.get(dpid) or Sections(self._reconciler, dpid) for dpid in switches
        }
        self._inherited = {dpid: old for dpid, old in self._inherited.items() if dpid in switches}
        self._ports = {dpid: [] for dpid in switches}
        for (dpid, _), port in self._network.ports.items():
            self._ports[dpid].append(port)
        borders = [port for port in self._network.ports.values() if port.is_border]
        border_switches = {port.id.switch for port in borders}
        rescuers = border_switches | protection.rescuers
        before, self._bases = self._bases, {}
        for dpid, switch in switches.items():
            if switch.connected:
                ports, tree = self._ports[dpid], self._tree_ports(dpid)
                rate = self._packet_in_rate if switch.meters else 0
                self._sections[dpid].use_meter_ids(switch.meter_ids)
                self._bases[dpid] = switch.label, ports, tree, rate, switch.packet_in_meters, dpid in rescuers
                if self._bases[dpid] != before.get(dpid):
                    rules = [
                        *punts.punt_rules(ports, rate, switch.packet_in_meters),
                        *pipeline.switch_rules(switch.label, ports, tree, dpid in rescuers),
                    ]
                    self._sections[dpid].put(Port, rules, limited=True)

        interior = switches, self._network.paths.interior.links, border_switches, protection.spares
        exterior = borders, protection.skeleton
        if (interior, exterior) != (self._interior, self._exterior):
            self._ways, self._dirty_paths = Ways(self._network, protection), True
        if interior != self._interior:
            for dpid, rules in self._labels.compile(self._ways).items():
                self._sections[dpid].put(Labels, rules, limited=True)
        self._interior, self._exterior = interior, exterior

    def _tree_ports(self, dpid: int) -> list[int]:
        ends = self._network.paths.tree.ends
        return [port.id.port for port in self._ports.get(dpid, ()) if port.id.end in ends]
