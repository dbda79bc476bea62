"""The invariants of a fault schedule. To add one, list it in AT_EVERY_STEP or AT_REST."""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import permutations

import networkx as nx

from disco_agents.sim.fabric import Fabric
from disco_agents.sim.packets import BROADCAST, EXPERIMENT, Packet
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.switch import Switch
from disco_agents.sim.walk import unicast
from disco_agents.sim.wire import Port, SimulationError, Trail, extend

_Arrival = tuple[Port, bytes]
_FLOOD_TIME = 0.1


class Violation(SimulationError):
    """An invariant does not hold."""


class LoopWatch:
    """Walks every host's unicasts and broadcast after each write to a switch and each change of a port."""

    def __init__(self, fabric: Fabric) -> None:
        hosts = fabric.hosts.values()
        self._sent = [(src.nic, unicast(src, dst)) for src, dst in permutations(hosts, 2)]
        self._sent += [(src.nic, src.frame(BROADCAST, Packet(EXPERIMENT, bytes(46)))) for src in hosts]
        self._known: dict[object, dict[_Arrival, list[_Arrival]]] = {}
        """By device, until it changes: the ports and frames that leave for each arrival."""
        for switch in fabric.switches.values():
            switch.changed = self._changed

    def check(self) -> None:
        """Raises LoopError."""
        cleared: set[_Arrival] = set()
        for out, frame in self._sent:
            self._follow(out, frame, (), cleared)

    def _changed(self, switch: Switch) -> None:
        self._known.pop(switch, None)
        self.check()

    def _follow(self, out: Port, frame: bytes, trail: Trail, cleared: set[_Arrival]) -> None:
        if (port := out.peer) is None or (arrival := (port, frame)) in cleared:
            return
        trail, device = extend(trail, port, frame), port.device
        known = self._known.setdefault(device, {})
        if arrival not in known:
            leaving = device.preview(port, frame)
            known[arrival] = [(device.ports[at], copy) for at, copy in leaving if at in device.ports]
        for onward, copy in known[arrival]:
            self._follow(onward, copy, trail, cleared)
        cleared.add(arrival)


def _cabling(sim: Simulation) -> nx.MultiGraph:
    """All that can carry a frame now. A host's cable costs nothing."""
    graph = nx.MultiGraph()
    graph.add_nodes_from([*sim.switches, *sim.hosts])
    graph.add_weighted_edges_from((c.a.device.name, c.b.device.name, c.cost) for c in sim.cables if c.intact)
    graph.add_weighted_edges_from(
        (name, h.nic.peer.device.name, 0) for name, h in sim.hosts.items() if h.nic.peer
    )
    return graph


async def paths_are_shortest(sim: Simulation) -> None:
    graph = _cabling(sim)
    for src in sim.hosts:
        for dst, least in nx.single_source_dijkstra_path_length(graph, src).items():
            if dst != src and dst in sim.hosts and (walk := sim.follow(src, dst)).cost != least:
                how = f"takes {' '.join(walk.path)} at cost {walk.cost}" if walk.path else "is lost"
                raise Violation(f"a frame from {src} to {dst} {how}; the shortest path costs {least}")


async def broadcast_arrives_once(sim: Simulation) -> None:
    graph = _cabling(sim)
    floods = await asyncio.gather(*(sim.broadcast(src, _FLOOD_TIME) for src in sim.hosts))
    for src, copies in zip(sim.hosts, floods, strict=True):
        reachable = nx.node_connected_component(graph, src) - {src}
        if copies != {dst: 1 for dst in sim.hosts if dst in reachable}:
            raise Violation(f"the copies of a broadcast from {src} are {dict(copies)}")


async def links_are_known(sim: Simulation) -> None:
    """Each node shows, at its living switches, exactly the cables that work."""
    switches = {switch.dpid: switch for switch in sim.switches.values()}
    cables = {frozenset((cable.a, cable.b)) for cable in sim.cables if cable.intact}
    for area, node in sim.nodes.items():
        shown = {
            frozenset(switches[end.switch].ports[end.port] for end in (link.local, link.remote))
            for link in node.report.links()
            if switches[link.local.switch].powered
        }
        ours = {switch for switch in switches.values() if switch.area == area}
        if wrong := shown ^ {ends for ends in cables if any(port.device in ours for port in ends)}:
            names = sorted("-".join(sorted(map(str, ends))) for ends in wrong)
            raise Violation(f"{area} is wrong about the links {', '.join(names)}")


async def hosts_are_agreed(sim: Simulation) -> None:
    """Each node has every host that its switches can reach at its true port."""
    graph = _cabling(sim)
    for name, host in sim.hosts.items():
        if not (port := host.nic.peer) or not isinstance(port.device, Switch):
            continue
        reached = nx.node_connected_component(graph, name)
        for area in dict.fromkeys(switch.area for switch in sim.switches.values() if switch.name in reached):
            places = [
                (view.switch, view.port) for view in sim.nodes[area].report.hosts() if view.mac == host.mac
            ]
            if places != [(port.device.dpid, port.number)]:
                raise Violation(f"{name} is at {port}, but {area} has it at (datapath id, port) {places}")


AT_EVERY_STEP: list[Callable[[Simulation], None]] = []
"""After each action of the schedule. They raise Violation."""

AT_REST: list[Callable[[Simulation], Awaitable[None]]] = [
    links_are_known,
    hosts_are_agreed,
    paths_are_shortest,
    broadcast_arrives_once,
]
"""Once the faults have stopped. They raise Violation, and are tried again until all hold together."""
