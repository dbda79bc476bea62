"""What each switch of an area does with frames to and from one place in the network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from disco_agents.routing.distances import CACHE_SIZE, DistanceTable, Matrix, min_plus, no_edges, row_bytes
from disco_agents.routing.interior import End, FloodTree, Interior
from disco_agents.routing.metric import all_crossings, relative

_MOST_KEPT_STEPS = 1 << 14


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


class Steps(Mapping[int, Step]):
    """By switch, for those that have a path. A sixth of the size of a dict, and quicker to make."""

    __slots__ = ("_index", "_steps")

    def __init__(self, index: Mapping[int, int], steps: Sequence[Step | None]) -> None:
        self._index, self._steps = index, steps

    def __getitem__(self, switch: int) -> Step:
        if (step := self._steps[self._index[switch]]) is None:
            raise KeyError(switch)
        return step

    def __iter__(self) -> Iterator[int]:
        return compress(self._index, self._steps)

    def __len__(self) -> int:
        return len(self._steps) - self._steps.count(None)


@dataclass(frozen=True, eq=False)
class Route:
    """Places that are routed alike share one."""

    steps: Steps
    entrances: frozenset[End]
    """Where broadcast from this place may enter: at most one port for each part of the flood tree."""
    representatives: frozenset[End]
    """The ports that, of all on their border in any area, are nearest to this place."""


class Borders:
    """An area's distances to its own borders, using nothing outside it."""

    def __init__(self, interior: Interior, exits: Sequence[Exit]) -> None:
        self.exits = sorted(exits)
        self.names = sorted({way.border for way in exits})
        index = {name: position for position, name in enumerate(self.names)}
        self.switch_of = np.array([interior.index[way.end[0]] for way in self.exits], dtype=np.intp)
        self.border_of = np.array([index[way.border] for way in self.exits], dtype=np.intp)
        self.weight_of = np.array([way.weight for way in self.exits], dtype=np.float64)
        self.by_exit: Matrix = interior.distances[:, self.switch_of] + self.weight_of
        self.from_switch = np.full((len(interior.switches), len(self.names)), np.inf)
        self.between = no_edges(len(self.names))
        for position, border in enumerate(self.border_of):
            self.from_switch[:, border] = np.minimum(self.from_switch[:, border], self.by_exit[:, position])
        for switch, border, weight in zip(self.switch_of, self.border_of, self.weight_of, strict=True):
            self.between[border] = np.minimum(self.between[border], weight + self.from_switch[switch])


class _StepsByCode(dict[bytes, Step | None]):
    """A code is a switch's crossings, its first exit counted from 1, and a bit for each of its best exits."""

    def __init__(self, ends: Sequence[End]) -> None:
        self._ends = ends

    def __missing__(self, code: bytes) -> Step | None:
        if len(self) >= _MOST_KEPT_STEPS:
            self.clear()
        crossings, first_exit, *words = memoryview(code).cast("I")
        best = [end for way, end in enumerate(self._ends) if words[way >> 5] >> (way & 31) & 1]
        ports = tuple(port for owner, port in best if first_exit and owner == self._ends[first_exit - 1][0])
        others = () if ports else tuple(owner for owner, _ in best)
        step = self[code] = Step(crossings, ports, others) if best else None
        return step


class Router:
    """Exact routes: the area's own distances joined with those through the rest of the network.

    Good until the area changes. It works on many places at a time, which costs little more than one.
    """

    def __init__(self, interior: Interior, borders: Borders, tree: FloodTree) -> None:
        self._interior, self._borders, self._tree = interior, borders, tree
        self._ends = [way.end for way in borders.exits]
        self._by_exit = np.ascontiguousarray(borders.by_exit.T)
        self._first_exit = np.zeros(len(interior.switches), np.uint32)
        self._exits_of_part: dict[int, list[int]] = {}
        for way, (switch, _) in enumerate(self._ends):
            self._first_exit[interior.index[switch]] = self._first_exit[interior.index[switch]] or way + 1
            if switch in tree.part:
                self._exits_of_part.setdefault(tree.part[switch], []).append(way)
        self._table = DistanceTable()
        self._steps = _StepsByCode(self._ends)
        self._known: WeakValueDictionary[tuple[bytes, int | None], Route] = WeakValueDictionary()

    @property
    def between(self) -> Matrix:
        """From border to border, by any way."""
        return self._table.rows

    def set_outside(self, outside: Matrix) -> None:
        weights = np.minimum(self._borders.between, outside)
        np.fill_diagonal(weights, np.inf)
        self._table.update(self._borders.names, weights, len(weights))

    def to_switches(self, switches: Sequence[int]) -> list[Route]:
        positions = [self._interior.index[switch] for switch in switches]
        return self._routes(self._beyond(self._borders.from_switch[positions]), switches)

    def to_outside(self, distances: Matrix) -> list[Route]:
        """To places that lie at the rows of `distances` beyond our borders."""
        return self._routes(relative(self._beyond(distances)), [None] * len(distances))

    def _beyond(self, distances: Matrix) -> Matrix:
        """By place and exit: from the middle of the exit's border, by any way."""
        return min_plus(distances, self.between)[:, self._borders.border_of]

    def _routes(self, beyond: Matrix, homes: Sequence[int | None]) -> list[Route]:
        keys = list(zip(row_bytes(beyond), homes, strict=True))
        routes = {key: route for key in keys if (route := self._known.get(key))}
        new = list({key: row for row, key in enumerate(keys) if key not in routes}.values())
        stride = 2 * CACHE_SIZE // (self._by_exit.size + 1) + 1
        for start in range(0, len(new), stride):
            rows = new[start : start + stride]
            for row, route in zip(rows, self._compute(beyond[rows], [homes[n] for n in rows]), strict=True):
                routes[keys[row]] = self._known[keys[row]] = route
        return [routes[key] for key in keys]

    def _compute(self, beyond: Matrix, homes: Sequence[int | None]) -> list[Route]:
        borders, interior, switches = self._borders, self._interior, self._interior.switches
        by_exit = self._by_exit[:, None] + beyond.T[:, :, None]  # By exit, place and switch.
        total = by_exit.min(axis=0, initial=np.inf)
        choices = self._choose(by_exit, total)
        all_steps = []
        for place, home in enumerate(homes):
            chosen = choices[place * len(switches) : (place + 1) * len(switches)]
            if home is not None:
                inside, homewards = interior.distances[interior.index[home]], Step(0, switches=(home,))
                for position in np.flatnonzero((inside <= total[place]) & (inside < np.inf)).tolist():
                    chosen[position] = homewards
                chosen[interior.index[home]] = Step(0)
                np.minimum(total[place], inside, out=total[place])
            all_steps.append(Steps(interior.index, chosen))
        nearest = (beyond < np.inf) & (borders.weight_of + total[:, borders.switch_of] == beyond)
        entrances = self._entrances(np.where(nearest, np.inf, borders.weight_of + beyond), homes)
        representatives = (frozenset(compress(self._ends, row)) for row in nearest.tolist())
        return list(map(Route, all_steps, entrances, representatives))

    def _choose(self, by_exit: Matrix, best: Matrix) -> list[Step | None]:
        """The step of each place and switch. Few differ, so each is built once and then found by its code."""
        codes = np.zeros((2 + (len(by_exit) + 31) // 32, *best.shape), np.uint32)
        codes[0], codes[1] = all_crossings(best), self._first_exit
        is_best = by_exit == np.where(best < np.inf, best, -1)
        for way, bits in enumerate(is_best):
            codes[2 + (way >> 5)] |= bits * np.uint32(1 << (way & 31))
        return list(map(self._steps.__getitem__, row_bytes(codes.reshape(len(codes), -1).T)))

    def _entrances(self, distances: Matrix, homes: Sequence[int | None]) -> list[frozenset[End]]:
        # A frame that can enter each part by one port only, and its own part by none, cannot circle,
        # however stale or different the views of other areas are.
        entrances: list[list[End]] = [[] for _ in homes]
        for part, ways in self._exits_of_part.items():
            ours = distances[:, ways]
            nearest, reached = ours.argmin(axis=1).tolist(), (ours.min(axis=1) < np.inf).tolist()
            for place, home in enumerate(homes):
                if reached[place] and (home is None or self._tree.part.get(home) != part):
                    entrances[place].append(self._ends[ways[nearest[place]]])
        return list(map(frozenset, entrances))
