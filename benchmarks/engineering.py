"""How long one optimisation takes with all pairs active, and how long it keeps the node's loop at a time.

The network is one area of 120 switches on a random small-world graph, with a host on each. Gravity traffic
loads its busiest link to 200 % on shortest paths, so that the optimiser uses all the work that it is
allowed. An optimisation is all that the agent computes in a polling period from the measured rates: the
links' loads, the moves, and the returns. The first after a change of topology also works out every pair's
shortest path. The agent lets the loop run between steps, so the longest step is the most that a keep-alive
can wait. Times are CPU time.

Loss and moves on published data come from `disco sim te`: see docs/traffic-engineering.md.
"""

import argparse
import os
import time
from itertools import chain
from statistics import median

import networkx as nx

from disco_agents.lab.graphs import topology_from_graph
from disco_agents.network.traffic import Aggregate
from disco_agents.schemas.config import EngineeringConfig
from disco_agents.sim.te import Replay
from disco_agents.sim.te_data import with_traffic
from disco_agents.sim.te_study import filling, scaled


def timed(steps):
    """The total and the longest step, in ms."""
    times, last = [], time.process_time()
    for _ in chain(steps, [None]):
        now = time.process_time()
        times.append(now - last)
        last = now
    return 1000 * sum(times), 1000 * max(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, default=120)
    parser.add_argument("--periods", type=int, default=10)
    arguments = parser.parse_args()
    threshold = EngineeringConfig().threshold
    graph = nx.connected_watts_strogatz_graph(arguments.switches, 4, 0.2, seed=1)
    workload = with_traffic(topology_from_graph(graph, 1), arguments.periods, seed=1)
    workload = scaled(filling(workload, threshold), 2)
    replay = Replay(workload, threshold)
    (engineer,) = replay.engineers.values()
    keys = [Aggregate(source + 1, 0, replay.macs[destination]) for source, destination in workload.pairs]
    engineer.redraw()
    results = []
    for matrix in workload.matrices:
        rates = dict(zip(keys, matrix.tolist(), strict=True))
        results.append(timed(chain(engineer.observe(rates), engineer.review())))
    totals, steps = zip(*results, strict=True)
    print(f"{arguments.switches} switches, {len(keys)} pairs, {len(engineer.placed)} of them moved")
    print(f"first optimisation   {totals[0]:6.1f} ms   target 200 ms")
    print(f"later ones, median   {median(totals[1:]):6.1f} ms   target 200 ms")
    print(f"later ones, longest  {max(totals[1:]):6.1f} ms   target 200 ms")
    print(f"longest step         {max(steps):6.1f} ms   a keep-alive is due every 500 ms")
    print(f"load average {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
