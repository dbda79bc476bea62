"""Fails each link and switch of a converged simulation in turn, with every controller frozen."""

from itertools import permutations

import networkx as nx


def cabling(sim):
    graph = nx.MultiGraph()
    graph.add_nodes_from(sim.switches)
    for cable in sim.cables:
        graph.add_edge(cable.a.device.name, cable.b.device.name, key=cable)
    return graph


def parts(graph, sim, area=None):
    inside = [name for name in graph if area in (None, sim.switches[name].area)]
    return nx.number_connected_components(graph.subgraph(inside))


def single_failures(sim):
    """Yields (name, cables, dead switch) for each failure that the switches must get around alone."""
    graph = cabling(sim)
    for a, b, cable in graph.edges(keys=True):
        area = sim.switches[a].area if sim.switches[a].area == sim.switches[b].area else None
        if parts(nx.restricted_view(graph, [], [(a, b, cable)]), sim, area) == parts(graph, sim, area):
            yield f"link {a}-{b}", [cable], None
    for name, switch in sim.switches.items():
        rest = nx.restricted_view(graph, [name], [])
        if all(parts(rest, sim, area) <= parts(graph, sim, area) for area in (None, switch.area)):
            yield f"switch {name}", [cable for *_, cable in graph.edges(name, keys=True)], name


def lost_pairs(sim, cables, pairs):
    """A walk raises on a loop or a duplicate."""
    for cable in cables:
        cable.cut()
    lost = [pair for pair in pairs if sim.walk(*pair) is None]
    for cable in cables:
        cable.repair()
    return lost


def uncovered(sim):
    """Returns how many (failure, pair) cases were affected, and those that were lost."""
    for area in sim.nodes:
        sim.freeze(area)
    walks = {pair: sim.follow(*pair) for pair in permutations(sim.hosts, 2)}
    used = {pair: {port.cable for port in walk.arrivals} for pair, walk in walks.items()}
    cases, lost = 0, []
    for name, cables, dead in single_failures(sim):
        pairs = [
            pair
            for pair, walk in walks.items()
            if not used[pair].isdisjoint(cables) and dead not in (walk.path[0], walk.path[-1])
        ]
        cases += len(pairs)
        lost += [(name, *pair) for pair in lost_pairs(sim, cables, pairs)]
    return cases, lost
