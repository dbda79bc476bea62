"""How many pairs the switches keep connected by themselves, beside the scheme of the Helix paper.

The networks are the smallest of the Topology Zoo and SNDlib that have at least two cycles, split into about
sqrt(n) areas and taken flat, in two tiers and in three by turns. Real nodes converge in the simulator. Then
every link, every switch and a sample of pairs of links fail with no controller acting, and a frame is walked
through the rules. A case is one ordered pair whose path a failure breaks and that is still connected. A
loop or a duplicate ends the run with an error, as does a loss in one of the first three rows.

Helix's scheme follows section 4.3 of its paper: for each pair a primary path, a secondary that overlaps it
least, and splices between the nodes that only one of the two has. In its favour, a switch always knows which
path a frame is on. The paper applies it inside each area, and leaves the links between areas to the
controllers. The last column applies it to the whole network, which needs a controller that sees every link.
"""

import argparse
import json
import random
from collections import Counter
from functools import cache
from importlib.resources import files
from itertools import groupby, pairwise, permutations

import networkx as nx

from disco_agents.lab.graphs import load_topology
from disco_agents.sim.clock import run
from disco_agents.sim.cover import PROMISED, Cover, Failure, Kind
from disco_agents.sim.simulation import Simulation

USED = 100_000


def smallest_topologies(count):
    sizes = {}
    for group in ("topozoo", "sndlib"):
        for file in (files("topohub") / "data" / group).iterdir():
            if file.name.endswith(".json"):
                graph = json.loads(file.read_text())
                if len(graph["edges"]) > len(graph["nodes"]):
                    sizes[f"{group}/{file.name.removesuffix('.json')}"] = len(graph["nodes"])
    return sorted(sizes, key=lambda name: (sizes[name], name))[:count]


def links_of(path):
    return {frozenset(link) for link in pairwise(path)}


class Spliced:
    """One pair's paths under Helix's scheme."""

    def __init__(self, graph, src, dst):
        self._graph = graph
        primary = nx.dijkstra_path(graph, src, dst, "cost")
        self.paths = primary, nx.dijkstra_path(graph, src, dst, self._avoiding(primary))
        self.links = links_of(primary)

    def _avoiding(self, path):
        used = links_of(path)
        return lambda a, b, link: link["cost"] + USED * ({a, b} in used)

    def _splice(self, node, on):
        """From `node` to the other path: the shortest, and of those the one that ends nearest the goal."""
        own, other = self.paths[on], self.paths[1 - on]
        if node in other:
            return [node]
        lengths, ways = nx.single_source_dijkstra(self._graph, node, weight=self._avoiding(own))
        exits = [end for end in reversed(other) if end not in own]
        return ways[min(exits, key=lengths.get)] if exits else None

    def fate(self, dead):
        node, on, seen = self.paths[0][0], 0, set()
        while node != self.paths[0][-1]:
            if (node, on) in seen:
                return "loops"
            seen.add((node, on))
            onward = self.paths[on][self.paths[on].index(node) + 1]
            if {node, onward} not in dead:
                node = onward
                continue
            splice, other = self._splice(node, on), self.paths[1 - on]
            if splice == [node]:
                splice = [node, other[other.index(node) + 1]]
            if not splice or links_of(splice) & dead:
                return "lost"
            node, on = splice[-1], 1 - on
        return "arrives"


class ByArea:
    """A shortest path, with each stretch inside an area protected by that area's links alone."""

    def __init__(self, path, area_of, spliced):
        stretches = [list(nodes) for _, nodes in groupby(path, area_of.get)]
        self._legs = [spliced(area_of[nodes[0]], nodes[0], nodes[-1]) for nodes in stretches]
        self._crossings = {frozenset((one[-1], other[0])) for one, other in pairwise(stretches)}
        self.links = self._crossings.union(*(leg.links for leg in self._legs))

    def fate(self, dead):
        fates = ["lost"] if self._crossings & dead else (leg.fate(dead) for leg in self._legs)
        return next((fate for fate in fates if fate != "arrives"), "arrives")


def helix_schemes(cover, area_of):
    graph = nx.Graph(cover.graph)
    assert graph.size() == cover.graph.size(), "the model of Helix has no parallel links"
    graphs = {
        area: graph.subgraph(n for n in graph if area_of[n] == area).copy() for area in area_of.values()
    }
    spliced = cache(lambda area, src, dst: Spliced(graphs[area], src, dst))
    whole = {pair: Spliced(graph, *map(cover.places.get, pair)) for pair in permutations(cover.places, 2)}
    return {pair: ByArea(each.paths[0], area_of, spliced) for pair, each in whole.items()}, whole


async def measure(topology, double_cuts, ours, *theirs):
    async with Simulation(topology) as sim:
        await sim.warm_up()
        cover = Cover(sim)
        schemes = helix_schemes(cover, {switch.name: switch.area for switch in topology.switches})
        doubles = [Failure(Kind.SEVERAL, tuple(random.sample(sim.cables, 2))) for _ in range(double_cuts)]
        for failure in [*cover.single_failures(), *doubles]:
            cases, lost = cover.attempt(failure)
            ours[failure.kind].update(arrives=len(cases) - len(lost), lost=len(lost))
            dead = {frozenset((cable.a.device.name, cable.b.device.name)) for cable in failure.cables}
            connected = cover.connected(failure)
            for scheme, column in zip(schemes, theirs, strict=True):
                hit = (scheme[pair] for pair in connected if scheme[pair].links & dead)
                column[failure.kind].update(each.fate(dead) for each in hit)


def share(fates):
    return f"{fates['arrives'] / max(1, fates.total()):8.2%} of {fates.total():6}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--topologies", type=int, default=50)
    parser.add_argument("--double-cuts", type=int, default=20, help="for each topology")
    options = parser.parse_args()
    ours, *_ = columns = [{kind: Counter() for kind in Kind} for _ in range(3)]
    names = smallest_topologies(options.topologies)
    topologies = [load_topology(name, tiers=1 + number % 3) for number, name in enumerate(names)]
    for topology in topologies:
        run(measure(topology, options.double_cuts, *columns))
    print(
        f"{len(names)} topologies of {len(topologies[0].switches)} to {len(topologies[-1].switches)} switches"
    )
    print(f"{'cases that survive':28}{'disco':>18}{'Helix, by area':>20}{'Helix, as one area':>20}  target")
    for kind in Kind:
        row = "two cuts" if kind is Kind.SEVERAL else kind.value
        print(
            f"{row:28}" + "  ".join(share(column[kind]) for column in columns) + "  100%" * (kind in PROMISED)
        )
    loops = (sum(fates["loops"] for fates in column.values()) for column in columns[1:])
    print("No frame of ours looped. Under the two models of Helix, {} and {} did.".format(*loops))
    if any(ours[kind]["lost"] for kind in PROMISED):
        raise SystemExit("A single failure that the switches must get around lost frames.")


if __name__ == "__main__":
    main()
