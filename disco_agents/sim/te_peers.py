"""What the replay is compared with. Each gives the loss and the moves of one matrix after another."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_matrix, hstack, identity, kron

from disco_agents.routing.distances import DistanceTable, no_edges
from disco_agents.routing.traffic import Choices, Path, Vector, cheapest_path
from disco_agents.sim.te_data import Workload
from disco_agents.sim.te_loss import Fluid

_MOST_EQUAL_PATHS = 16

Results = Iterator[tuple[float, int]]


class Peers:
    def __init__(self, workload: Workload, shortest: Sequence[Path]) -> None:
        self._workload, self._shortest = workload, list(shortest)
        index = {switch.name: number for number, switch in enumerate(workload.topology.switches)}
        self._ends = np.array([(index[a], index[b]) for a, b in workload.ends])
        self._cost = np.repeat([float(link.cost) for link in workload.topology.links], 2)
        self._adjacency: list[list[tuple[int, int]]] = [[] for _ in index]
        for link, (tail, head) in enumerate(self._ends.tolist()):
            self._adjacency[tail].append((link, head))
        places = [index[switch] for _, switch in workload.hosts]
        self._pairs = [(places[a], places[b]) for a, b in workload.pairs]

    def shortest_path(self) -> Results:
        fluid = Fluid(self._shortest, self._workload.capacity)
        return ((fluid.loss(rates), 0) for rates in self._workload.matrices)

    def ecmp(self) -> Results:
        """Splits each pair evenly over its shortest paths."""
        size, table = len(self._adjacency), DistanceTable()
        weights = no_edges(size)
        np.minimum.at(weights, tuple(self._ends.T), self._cost)
        table.update(range(size), weights, size)
        distances, cost = table.rows.tolist(), self._cost.tolist()

        def paths(here: int, goal: int) -> Iterator[Path]:
            if here == goal:
                yield ()
            for link, there in self._adjacency[here]:
                if cost[link] + distances[there][goal] == distances[here][goal]:
                    yield from ((link, *rest) for rest in paths(there, goal))

        equal = [list(islice(paths(*pair), _MOST_EQUAL_PATHS)) for pair in self._pairs]
        counts = np.array([len(found) for found in equal])
        fluid = Fluid([path for found in equal for path in found], self._workload.capacity)
        return ((fluid.loss(np.repeat(rates / counts, counts)), 0) for rates in self._workload.matrices)

    def cspf(self) -> Results:
        """Knows each matrix in advance, and gives each pair, heaviest first, the shortest path with room."""
        before: list[Path] = []
        for rates in self._workload.matrices:
            paths, room = list(self._shortest), self._workload.capacity.tolist()
            for pair in np.argsort(-rates, kind="stable").tolist():
                rate = float(rates[pair])
                if any(room[link] < rate for link in paths[pair]):
                    weights = np.where(np.array(room) < rate, np.inf, self._cost).tolist()
                    source, goal = self._pairs[pair]
                    found = cheapest_path(self._adjacency, weights, Choices(source, goal, {}))
                    paths[pair] = found or paths[pair]
                for link in paths[pair]:
                    room[link] -= rate
            moves = sum(old != new for old, new in zip(before, paths, strict=False))
            yield Fluid(paths, self._workload.capacity).loss(rates), moves
            before = paths

    def bound(self, reached: Sequence[float]) -> Results:
        """The least loss with traffic split freely. `reached` is any routing's: where it is 0, so is this."""
        size, links = len(self._adjacency), len(self._ends)
        sources, source_of = np.unique([source for source, _ in self._pairs], return_inverse=True)
        count = len(self._pairs)
        incidence = coo_matrix(
            (np.tile([1.0, -1.0], links), (self._ends.ravel(), np.repeat(np.arange(links), 2))), (size, links)
        )
        rows = (source_of[:, None] * size + np.array(self._pairs)).ravel()
        delivery = coo_matrix(
            (np.tile([-1.0, 1.0], count), (rows, np.repeat(np.arange(count), 2))),
            (len(sources) * size, count),
        )
        # The variables: each source's flow on each link, then what each pair delivers.
        conserved = hstack([kron(identity(len(sources)), incidence), delivery])
        carried = hstack([kron(np.ones((1, len(sources))), identity(links)), coo_matrix((links, count))])
        flows, unit = len(sources) * links, self._workload.capacity.max()

        def least_loss(rates: Vector) -> float:
            upper = np.concatenate((np.full(flows, np.inf), rates / unit))
            best = linprog(
                np.concatenate((np.zeros(flows), -np.ones(count))),
                carried,
                self._workload.capacity / unit,
                conserved,
                np.zeros(conserved.shape[0]),
                np.column_stack((np.zeros(len(upper)), upper)),
            )
            return max(1 + float(best.fun * unit / rates.sum()), 0.0) if best.success else 0.0

        for rates, loss in zip(self._workload.matrices, reached, strict=True):
            yield least_loss(rates) if loss else 0.0, 0
