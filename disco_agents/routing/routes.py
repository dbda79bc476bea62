"""What each switch of an area does with frames to and from one place in the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from disco_agents.routing.distances import DistanceTable, Matrix, no_edges
from disco_agents.routing.interior import End, FloodTree, Interior
from disco_agents.routing.metric import crossings


class Exit(NamedTuple):
    """A port on a border."""

    end: End
    border: str
    weight: int


class Step(NamedTuple):
    """Equally good ways on: out of one of `ports`, or else to one of `switches`. Neither: it is here."""

    crossings: int
    ports: tuple[int, ...] = ()
    switches: tuple[int, ...] = ()


@dataclass(frozen=True)
class Route:
    steps: dict[int, Step]
    entrances: frozenset[End]
    """Where broadcast from this place may enter: at most one port for each part of the flood tree."""
    representatives: frozenset[End]
    """The ports that, of all on their border in any area, are nearest to this place."""


class Borders:
    """An area's distances to its own borders, using nothing outside it."""

    def __init__(self, interior: Interior, exits: Sequence[Exit]) -> None:
        self.exits = sorted(exits)
        self.names = sorted({way.border for way in exits})
        self.switch_of = np.array([interior.index[way.end[0]] for way in self.exits], dtype=np.intp)
        self.border_of = np.array([self.names.index(way.border) for way in self.exits], dtype=np.intp)
        self.weight_of = np.array([way.weight for way in self.exits], dtype=np.float64)
        self.by_exit: Matrix = interior.distances[:, self.switch_of] + self.weight_of
        self.from_switch = np.full((len(interior.switches), len(self.names)), np.inf)
        self.between = no_edges(len(self.names))
        for position, border in enumerate(self.border_of):
            self.from_switch[:, border] = np.minimum(self.from_switch[:, border], self.by_exit[:, position])
        for switch, border, weight in zip(self.switch_of, self.border_of, self.weight_of, strict=True):
            self.between[border] = np.minimum(self.between[border], weight + self.from_switch[switch])


class Router:
    """Exact routes: the area's own distances joined with those through the rest of the network."""

    def __init__(self, interior: Interior, borders: Borders, tree: FloodTree, outside: Matrix) -> None:
        self._interior, self._borders, self._tree = interior, borders, tree
        weights = np.minimum(borders.between, outside)
        np.fill_diagonal(weights, np.inf)
        table = DistanceTable()
        table.update(borders.names, weights, len(borders.names))
        self._between = table.rows

    def to_switch(self, switch: int) -> Route:
        position = self._interior.index[switch]
        return self._route(self._borders.from_switch[position], switch)

    def to_outside(self, distances: Matrix) -> Route:
        """To a place that lies at `distances` beyond our borders."""
        return self._route(distances, None)

    def _route(self, distances: Matrix, home: int | None) -> Route:
        borders, switches = self._borders, self._interior.switches
        beyond = (self._between + distances).min(axis=1, initial=np.inf)[borders.border_of]
        by_exit = borders.by_exit + beyond
        best = by_exit.min(axis=1, initial=np.inf)
        inside = np.full(len(switches), np.inf)
        if home is not None:
            inside = self._interior.distances[self._interior.index[home]]
        total = np.minimum(best, inside)

        steps = {}
        for position in np.flatnonzero(np.isfinite(total)).tolist():
            switch = switches[position]
            if home is not None and inside[position] <= best[position]:
                steps[switch] = Step(0, switches=() if switch == home else (home,))
                continue
            ends = [borders.exits[way].end for way in np.flatnonzero(by_exit[position] == best[position])]
            ports = tuple(port for owner, port in ends if owner == switch)
            others = () if ports else tuple(owner for owner, _ in ends)
            steps[switch] = Step(crossings(best[position]), ports, others)

        nearest = np.isfinite(beyond) & (borders.weight_of + total[borders.switch_of] == beyond)
        representatives = frozenset(borders.exits[way].end for way in np.flatnonzero(nearest))
        return Route(
            steps, self._entrances(borders.weight_of + beyond, representatives, home), representatives
        )

    def _entrances(self, distances: Matrix, outward: frozenset[End], home: int | None) -> frozenset[End]:
        # A frame that can enter each part by one port only, and its own part by none, cannot circle,
        # however stale or different the views of other areas are.
        served = {None, None if home is None else self._tree.part.get(home)}
        entrances = set()
        for way in np.argsort(distances, kind="stable").tolist():
            end = self._borders.exits[way].end
            part = self._tree.part.get(end[0])
            if part not in served and distances[way] < np.inf and end not in outward:
                served.add(part)
                entrances.add(end)
        return frozenset(entrances)
