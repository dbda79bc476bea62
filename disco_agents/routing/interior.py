"""Paths between the switches of one area."""

from collections.abc import Collection
from functools import lru_cache
from itertools import compress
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


_hop = lru_cache(4096)(Hop)  # An area has as many hops as pairs of switches, and few differ.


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
        self._all_arcs = [arc for arcs in self.arcs for arc in arcs]
        self._arc_table = (
            np.repeat(np.arange(len(switches)), list(map(len, self.arcs))),
            np.array([arc.head for arc in self._all_arcs], dtype=np.intp),
            np.array([arc.weight for arc in self._all_arcs], dtype=np.float64),
        )
        self._table.update(self.switches, weights, len(switches))
        return True

    @property
    def distances(self) -> Matrix:
        return self._table.rows

    def joined_to(self, switch: int) -> set[int]:
        """With itself, and empty for a switch that the area lacks."""
        return set(self.first_joined([switch])) if switch in self.index else set()

    def first_joined(self, candidates: Collection[int]) -> dict[int, int]:
        """For each switch that has a path to any of `candidates`, the lowest of those."""
        joined: dict[int, int] = {}
        for candidate in sorted(candidates):
            if candidate not in joined:
                reached = self.distances[self.index[candidate]] < np.inf
                joined |= dict.fromkeys(compress(self.switches, reached.tolist()), candidate)
        return joined

    def hops_towards(self, destination: int) -> dict[int, Hop]:
        """Each switch's next hop. Equal paths are shared out between destinations."""
        if destination not in self._hops:
            self._hops[destination] = self._find_hops(destination)
        return self._hops[destination]

    def _find_hops(self, destination: int) -> dict[int, Hop]:
        """Nearest first."""
        left = self.distances[self.index[destination]]
        tails, heads, weights = self._arc_table
        onward = np.flatnonzero(weights + left[heads] == left[tails])
        choices = np.bincount(tails[onward], minlength=len(left))
        order = np.argsort(left, kind="stable")[1 : np.count_nonzero(left < np.inf)]
        turns = (np.uint64(destination % 2**64) % choices[order].astype(np.uint64)).astype(np.intp)
        chosen = onward[(np.cumsum(choices) - choices)[order] + turns]
        depth, hops = [0] * len(left), {}
        for here, arc in zip(order.tolist(), chosen.tolist(), strict=True):
            port, there, _ = self._all_arcs[arc]
            depth[here] = depth[there] + 1
            hops[self.switches[here]] = _hop(port, depth[here])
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
