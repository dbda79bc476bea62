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
_HERE, _NOWHERE = 2**32 - 2, 2**32 - 1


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


class _StepsByCode(dict[bytes, Step | None]):
    """A code is 32-bit words: the crossings, a switch's position, and a bit for each of the best exits.

    With such bits, the position is that of a border switch itself. Without, it is that of the place's home,
    or _HERE. Any other is _NOWHERE. Few codes differ, so each is read once.
    """

    def __init__(self, switches: Sequence[int], ends: Sequence[End]) -> None:
        self._switches, self._ends = switches, ends
        self.words = 2 + (len(ends) + 31) // 32

    def __missing__(self, code: bytes) -> Step | None:
        if len(self) >= _MOST_KEPT_STEPS:
            self.clear()
        crossings, position, *words = memoryview(code).cast("I")
        switch = self._switches[position] if position < _HERE else None
        best = [end for way, end in enumerate(self._ends) if words[way >> 5] >> (way & 31) & 1]
        step: Step | None
        if ports := tuple(port for owner, port in best if owner == switch):
            step = Step(crossings, ports)
        elif best:
            step = Step(crossings, switches=tuple(owner for owner, _ in best))
        else:
            step = None if position == _NOWHERE else Step(0, switches=() if switch is None else (switch,))
        self[code] = step
        return step


class Steps(Mapping[int, Step]):
    """By switch, for those that have a path. A quarter of the size of a dict, and made without a loop."""

    __slots__ = ("_by_code", "_codes", "_index", "_size")

    def __init__(self, index: Mapping[int, int], codes: bytes, by_code: _StepsByCode) -> None:
        self._index, self._codes, self._by_code, self._size = index, codes, by_code, 4 * by_code.words

    def __getitem__(self, switch: int) -> Step:
        if (step := self.at(switch)) is None:
            raise KeyError(switch)
        return step

    def at(self, switch: int) -> Step | None:
        if (position := self._index.get(switch)) is None:
            return None
        return self._by_code[self._codes[position * self._size : (position + 1) * self._size]]

    def __iter__(self) -> Iterator[int]:
        return filter(self.__contains__, self._index)

    def __len__(self) -> int:
        return sum(1 for _ in self)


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


class Router:
    """Exact routes: the area's own distances joined with those through the rest of the network.

    Good until the area changes. It works on many places at a time, which costs little more than one.
    """

    def __init__(self, interior: Interior, borders: Borders, tree: FloodTree) -> None:
        self._interior, self._borders, self._tree = interior, borders, tree
        self._ends = [way.end for way in borders.exits]
        self._by_exit = np.ascontiguousarray(borders.by_exit.T)
        self._positions = np.full(len(interior.switches), _NOWHERE, np.uint32)
        self._positions[borders.switch_of] = borders.switch_of
        self._exits_of_part: dict[int, list[int]] = {}
        for way, (switch, _) in enumerate(self._ends):
            if switch in tree.part:
                self._exits_of_part.setdefault(tree.part[switch], []).append(way)
        self._table = DistanceTable()
        self._steps = _StepsByCode(interior.switches, self._ends)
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
        """Either all places have a home, or none has."""
        borders, interior = self._borders, self._interior
        by_exit = self._by_exit[:, None] + beyond.T[:, :, None]  # By exit, place and switch.
        total = by_exit.min(axis=0, initial=np.inf)
        codes = np.zeros((self._steps.words, *total.shape), np.uint32)
        codes[0], codes[1] = all_crossings(total), np.where(total < np.inf, self._positions, _NOWHERE)
        for way, is_best in enumerate(by_exit == np.where(total < np.inf, total, -1)):
            codes[2 + (way >> 5)] |= is_best * np.uint32(1 << (way & 31))
        if positions := [interior.index[home] for home in homes if home is not None]:
            inside = interior.distances[positions]
            stays = (inside <= total) & (inside < np.inf)
            codes *= ~stays
            np.copyto(codes[1], np.array(positions, np.uint32)[:, None], where=stays)
            codes[1, range(len(homes)), positions] = _HERE
            total = np.minimum(total, inside)
        by_place = row_bytes(codes.transpose(1, 2, 0).reshape(len(homes), -1))
        steps = [Steps(interior.index, place, self._steps) for place in by_place]
        nearest = (beyond < np.inf) & (borders.weight_of + total[:, borders.switch_of] == beyond)
        entrances = self._entrances(np.where(nearest, np.inf, borders.weight_of + beyond), homes)
        representatives = (frozenset(compress(self._ends, row)) for row in nearest.tolist())
        return list(map(Route, steps, entrances, representatives))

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
