"""Paths between the switches of one area."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from disco_agents.routing.distances import DistanceTable, Matrix, no_edges
from disco_agents.routing.redundant import Arc

End = tuple[int, int]
"""A switch and one of its ports."""


class Link(NamedTuple):
    a: End
    b: End
    weight: int


class Hop(NamedTuple):
    port: int
    depth: int
    """Links left to the destination."""


class FloodTree(NamedTuple):
    ends: frozenset[End]
    part: dict[int, int]
    """For each switch that takes part, a number that it shares with all that the tree joins it to."""


class Interior:
    def __init__(self) -> None:
        self._table = DistanceTable()
        self.switches: list[int] = []
        self.index: dict[int, int] = {}
        self.links: list[Link] = []
        self.arcs: list[list[Arc]] = []
        """By position in `switches`; an arc's name is its port."""
        self._hops: dict[int, dict[int, Hop]] = {}

    def update(self, switches: Collection[int], links: Collection[Link]) -> bool:
        if (sorted(switches), sorted(links)) == (self.switches, self.links):
            return False
        self.switches, self.links = sorted(switches), sorted(links)
        self.index = {switch: position for position, switch in enumerate(self.switches)}
        self._hops = {}
        weights = no_edges(len(switches))
        self.arcs = [[] for _ in switches]
        for link in self.links:
            for (switch, port), (neighbour, _) in ((link.a, link.b), (link.b, link.a)):
                here, there = self.index[switch], self.index[neighbour]
                weights[here, there] = min(weights[here, there], link.weight)
                self.arcs[here].append(Arc(port, there, link.weight))
        self._table.update(self.switches, weights, len(switches))
        return True

    @property
    def distances(self) -> Matrix:
        return self._table.rows

    def first_joined(self, switch: int, candidates: Collection[int]) -> int | None:
        """The lowest of `candidates` that `switch` has a path to."""
        row = self.distances[self.index[switch]]
        return min((other for other in candidates if row[self.index[other]] < np.inf), default=None)

    def hops_towards(self, destination: int) -> dict[int, Hop]:
        """Each switch's next hop. Equal paths are shared out between destinations."""
        if destination not in self._hops:
            self._hops[destination] = self._find_hops(destination)
        return self._hops[destination]

    def _find_hops(self, destination: int) -> dict[int, Hop]:
        goal = self.index[destination]
        left = self.distances[goal].tolist()
        depth = {goal: 0}
        hops = {}
        for here in np.argsort(self.distances[goal], kind="stable").tolist()[1:]:
            if left[here] == np.inf:
                break
            choices = [arc for arc in self.arcs[here] if arc.weight + left[arc.head] == left[here]]
            port, there, _ = choices[destination % len(choices)]
            depth[here] = depth[there] + 1
            hops[self.switches[here]] = Hop(port, depth[here])
        return hops

    def flood_tree(self, switches: Collection[int]) -> FloodTree:
        """A minimum spanning forest over `switches`, which a cut changes by one link at most."""
        parts = {switch: [switch] for switch in switches}
        ends: set[End] = set()
        for link in sorted(self.links, key=lambda link: link.weight):
            one, other = parts.get(link.a[0]), parts.get(link.b[0])
            if one and other and one is not other:
                small, large = sorted((one, other), key=len)
                large += small
                parts.update(dict.fromkeys(small, large))
                ends.update((link.a, link.b))
        return FloodTree(frozenset(ends), {switch: part[0] for switch, part in parts.items()})
