"""The invariants of a fault schedule. To add one, list it in AT_EVERY_STEP or AT_REST."""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import permutations

import networkx as nx

from disco_agents.openflow.roles import Role
from disco_agents.openflow.switches import Switches
from disco_agents.sim import fault_reservations as reservations
from disco_agents.sim.fabric import Fabric
from disco_agents.sim.fault_stores import Promises
from disco_agents.sim.packets import BROADCAST, EXPERIMENT, Packet
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.switch import Switch
from disco_agents.sim.walk import unicast
from disco_agents.sim.wire import Port, SimulationError, Trail, extend

_Arrival = tuple[Port, bytes]
_FLOOD_TIME = 0.1


class Violation(SimulationError):
    """An invariant does not hold."""


class WriteWatch:
    """Sees that only a switch's master writes to it, and that no write or change of a port closes a loop."""

    def __init__(self, fabric: Fabric) -> None:
        hosts = fabric.hosts.values()
        self._sent = [(src.nic, unicast(src, dst)) for src, dst in permutations(hosts, 2)]
        self._sent += [(src.nic, src.frame(BROADCAST, Packet(EXPERIMENT, bytes(46)))) for src in hosts]
        self._known: dict[object, dict[_Arrival, list[_Arrival]]] = {}
        """By device, until it changes: the ports and frames that leave for each arrival."""
        self._writes = {switch: switch.writes for switch in fabric.switches.values()}
        for switch in fabric.switches.values():
            switch.changed = self._changed

    def check_loops(self) -> None:
        """Walks every host's unicasts and broadcast. Raises LoopError."""
        cleared: set[_Arrival] = set()
        for out, frame in self._sent:
            self._follow(out, frame, (), cleared)

    def _changed(self, switch: Switch) -> None:
        writer = switch.writer
        wrote = switch.powered and switch.writes != self._writes[switch]
        # What a master sent before its connection closed may still arrive, but not after another's claim.
        if writer and wrote and (writer.role is not Role.MASTER or switch.master not in (writer, None)):
            raise Violation(f"{switch.name} takes rules from {writer.local_address}, which is not its master")
        self._writes[switch] = switch.writes
        self._known.pop(switch, None)
        self.check_loops()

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


async def each_area_has_one_leader(sim: Simulation) -> None:
    """And that one is the master of each of its switches."""
    for area in sim.topology.areas:
        running = [name for name in area.instance_names if name in sim.instances]
        leaders = [name for name in running if sim.instances[name].leads]
        if running and len(leaders) != 1:
            raise Violation(f"{area.name} has {len(leaders)} leaders")
        for switch in sim.switches.values():
            master = switch.master and switch.master.local_address and switch.master.local_address[0]
            if switch.area == area.name and switch.powered and [master] != leaders:
                raise Violation(f"{leaders[0]} leads, but the master of {switch.name} is {master}")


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


async def reported_partitions_are_real(sim: Simulation) -> None:
    graph, names = _cabling(sim), {switch.dpid: name for name, switch in sim.switches.items()}
    for area, node in sim.nodes.items():
        for (near, _), far in node.switches.partitions.cuts() if isinstance(node.switches, Switches) else ():
            if nx.has_path(graph, names[near], names[far.switch]):
                raise Violation(f"{area} says that {names[near]} is cut off from {names[far.switch]}")


def no_link_is_overbooked(sim: Simulation) -> None:
    if faults := reservations.overbooked(sim):
        raise Violation("; ".join(faults))


def _parted_from_an_owner(sim: Simulation) -> set[str]:
    """Federated brokers are joined by cables and parents. These areas' legs rightly outlast a deletion."""
    if not sim.config(sim.topology.areas[0].name).messenger.federation:
        return set()
    brokers = nx.Graph((area.name, area.parent or area.name) for area in sim.topology.areas)
    ends = ((cable.a.device.name, cable.b.device.name) for cable in sim.cables if cable.intact)
    brokers.add_edges_from((sim.switches[a].area, sim.switches[b].area) for a, b in ends)
    brokers = brokers.subgraph(sim.nodes)
    return {
        area
        for area, agent in reservations.agents(sim).items()
        if set(agent.holds.owners()) - nx.node_connected_component(brokers, area)
    }


async def reservations_hold_and_leave_nothing(sim: Simulation) -> None:
    """Deletes them all, so that the checks after it see ordinary paths."""
    if faults := reservations.unkept(sim):
        raise Violation("; ".join(faults))
    if await reservations.delete_all(sim):
        await sim.converge(0.6)
    if remains := reservations.leftovers(sim, excused=_parted_from_an_owner(sim)):
        raise Violation(f"every reservation is deleted, but {', '.join(remains)}")


def acknowledged_changes_stand(sim: Simulation, promises: Promises) -> None:
    """Once all instances have met again, each has every acknowledged change, and nothing that was deleted."""
    if faults := promises.broken(sim):
        raise Violation("; ".join(faults))


AT_EVERY_STEP: list[Callable[[Simulation], None]] = [no_link_is_overbooked]
"""After each action of the schedule. They raise Violation."""

AT_REST: list[Callable[[Simulation], Awaitable[None]]] = [
    each_area_has_one_leader,
    links_are_known,
    hosts_are_agreed,
    reservations_hold_and_leave_nothing,
    paths_are_shortest,
    broadcast_arrives_once,
    reported_partitions_are_real,
]
"""Once the faults have stopped. They raise Violation, and are tried again until all hold together."""
