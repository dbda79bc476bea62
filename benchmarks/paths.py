"""Path queries and link changes in a large network, beside networkx and scipy on the same flat graph.

The network: areas of 100 switches, each a random graph of degree 4. A share of each area's switches are
borders, with one cable each to a random other area. Links cost 1 to 10. Every switch has a host. In three
tiers, about sqrt(n) areas share a rooter, with no regard to who is whose neighbour.

Each area and rooter is a real node with the connectivity and reachability agents and default settings, so
a rooter offers its children 1,000 hosts and they look up the others. In the part all-hosts, every area
knows every host. The nodes share one process, the memory bus and a virtual clock. They have no switches:
links and hosts are written into their network models as discovery would. All times are CPU times. The
garbage collector runs, but skips what existed before a measurement, or one node would pay for all.

query    A random switch and host give the whole list of switches between them, as networkx's bidirectional
         Dijkstra does. It is read from the routes and next hops that the nodes on the way keep.
route    What such a route costs to compute from the records, as a mean over all the places that areas know.
         One route serves all 100 switches of an area.
look-up  What all nodes spend together so that one area knows a host that it was not offered, as a mean.
change   A random link is cut or repaired, a cable between areas as often as an interior link. Counted is
         all that a node does until the network rests: decoding records, distances, summaries and anchors,
         encoding, its route to every place that it knows and its next hops. The figure is that of the
         busiest node, beside one all-pairs Dijkstra of scipy. Neither side compiles rules or backup paths.

Every query's path must exist and cost what networkx's does. After each change some are checked again, and
so is, against scipy, every switch's first step towards 20 random hosts, in each area that knows them.
"""

import argparse
import gc
import random
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median
from time import process_time

import networkx as nx
from scipy.sparse import csgraph

from benchmarks.paths_rig import AREA_SIZE, Rig, Shape, cpu_by_node
from disco_agents.sim.clock import run

QUERY_TARGET, CHANGE_TARGET = 20, 10
PARTS = {
    "growth": [Shape(switches, tiers) for switches in (300, 1000) for tiers in (2, 3)],
    "targets": [Shape(3000, 2), Shape(3000, 3)],
    "borders": [Shape(3000, 2, borders=20), Shape(3000, 2, borders=50)],
    "borders-3": [Shape(3000, 3, borders=20), Shape(3000, 3, borders=50)],
    "all-hosts": [Shape(3000, 2, offer_all=True), Shape(3000, 1)],
}
_CHECKED_AGAIN = 10


@dataclass
class Figures:
    """In seconds."""

    query: float = 0.0
    networkx: float = 0.0
    route: float = 0.0
    look_up: float = 0.0
    changes: list[tuple[float, str]] = field(default_factory=list)
    scipy: float = 0.0


def check(graph: nx.Graph, path: list[int], source: int, target: int, cost: int) -> None:
    walked = sum(graph.edges[link]["weight"] for link in pairwise(path))
    if (path[0], path[-1], walked) != (source, target, cost):
        raise SystemExit(
            f"From {source} to {target} networkx finds the cost {cost}, the nodes {walked}: {path}"
        )


async def time_queries(rig: Rig, pairs: list[tuple[int, int]], figures: Figures) -> None:
    gc.freeze()
    began = process_time()
    routes = sum(area.compute_routes() for area in rig.areas)
    figures.route = (process_time() - began) / routes

    with cpu_by_node() as spent:
        look_ups = await rig.look_up(pairs)
    figures.look_up = sum(spent.values()) / max(look_ups, 1)

    gc.freeze()
    began = process_time()
    costs = [nx.bidirectional_dijkstra(rig.graph, *pair)[0] for pair in pairs]
    figures.networkx = (process_time() - began) / len(pairs)
    began = process_time()
    paths = [rig.path(*pair) for pair in pairs]
    figures.query = (process_time() - began) / len(pairs)
    for pair, path, cost in zip(pairs, paths, costs, strict=True):
        check(rig.graph, path, *pair, cost)


async def time_changes(rig: Rig, pairs: list[tuple[int, int]], cuts: int, figures: Figures) -> None:
    for area in rig.areas:
        area.follow_changes()
    bridges = set(map(frozenset, nx.bridges(rig.graph)))
    for number in range(cuts):
        kind = [(a, b) for a, b in rig.graph.edges if (a // AREA_SIZE != b // AREA_SIZE) == number % 2]
        link = random.choice([link for link in kind if frozenset(link) not in bridges])
        for up in (False, True):
            with cpu_by_node() as spent:
                rig.set_link(*link, up)
                await rig.rest()
            figures.changes.append(max((seconds, node) for node, seconds in spent.items()))
            await rig.look_up(again := random.sample(pairs, min(_CHECKED_AGAIN, len(pairs))))
            for pair in again:
                check(rig.graph, rig.path(*pair), *pair, nx.bidirectional_dijkstra(rig.graph, *pair)[0])
            rig.check_first_steps()


async def measure(shape: Shape, queries: int, cuts: int) -> Figures:
    figures, rig = Figures(), Rig(shape)
    await rig.start()
    pairs = [(random.randrange(shape.switches), random.randrange(shape.switches)) for _ in range(queries)]
    await time_queries(rig, pairs, figures)
    await time_changes(rig, pairs, cuts, figures)
    await rig.stop()
    gc.unfreeze()
    matrix = nx.to_scipy_sparse_array(rig.graph, dtype=float)
    began = process_time()
    csgraph.dijkstra(matrix)
    figures.scipy = process_time() - began
    return figures


def verdict(ratio: float, target: int) -> str:
    return f"{ratio:.0f} times, target {target}: {'holds' if ratio >= target else 'MISSED'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["growth", "targets", "borders"])
    parser.add_argument("--quick", action="store_true", help="300 switches only")
    parser.add_argument("--queries", type=int, default=200)
    parser.add_argument(
        "--cuts", type=int, default=8, help="each is repaired too; a quarter as many outside `targets`"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    shapes = PARTS["growth"][:2] if options.quick else [s for part in options.parts for s in PARTS[part]]
    print(f"{'':24}{'---------------- microseconds':>36}{'':7}{'---------- change, milliseconds':>32}")
    print(
        "switches tiers borders    query networkx ratio  route look-up   median  worst  scipy ratio busiest"
    )
    verdicts = []
    for shape in shapes:
        cuts = options.cuts if shape in PARTS["targets"] else max(2, options.cuts // 4)
        each = run(measure(shape, options.queries, cuts), options.seed)
        (worst, busiest), usual = max(each.changes), median(seconds for seconds, _ in each.changes)
        print(
            f"{shape.switches:8} {shape.tiers:5} {shape.borders:3} % {'all' if shape.offer_all else '':3}"
            f"{each.query * 1e6:7.1f} {each.networkx * 1e6:8.0f} {each.networkx / each.query:5.0f}"
            f" {each.route * 1e6:6.0f} {each.look_up * 1e6:7.0f} {usual * 1e3:8.1f} {worst * 1e3:6.1f}"
            f" {each.scipy * 1e3:6.0f} {each.scipy / worst:5.1f} {busiest}",
            flush=True,
        )
        if shape in PARTS["targets"]:
            verdicts += [
                f"{shape.tiers} tiers, a query: {verdict(each.networkx / each.query, QUERY_TARGET)}",
                f"{shape.tiers} tiers, the worst of {len(each.changes)} changes:"
                f" {verdict(each.scipy / worst, CHANGE_TARGET)}",
            ]
    print(*verdicts, sep="\n")


if __name__ == "__main__":
    main()
