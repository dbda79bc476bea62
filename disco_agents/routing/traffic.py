"""Relieves busy links by moving few aggregates of traffic, each as a whole.

Each link has a convex penalty, which stands for the loss to be expected from its load. A move takes
an aggregate to its cheapest path, and must lower the sum of penalties by a price. So with steady
demand, moves come to an end.
"""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Path = tuple[int, ...]
"""Directed links, by their numbers."""
Adjacency = Sequence[Sequence[tuple[int, int]]]
"""For each switch, the links that may be taken from it, with the switches that they lead to."""

# The penalty's slope is this at the threshold, 1 on a full link, and _SLOPE_OF_LOSS beyond.
_SLOPE_AT_THRESHOLD = 0.1
_SLOPE_OF_LOSS = 2.0
# A move costs a share of its rate, so that a link full of small aggregates is cured too, within bounds
# that are shares of that link's capacity.
_PRICE, _LOWEST_PRICE, _HIGHEST_PRICE = 0.7, 0.0005, 0.01
_HOP = 0.01
"""The slope that a link of average cost adds when paths are compared."""
_CANDIDATES = 32
_GOOD_ENOUGH = 0.9
_WORK = 120_000
"""Searches in one optimisation, times their size. Time would not be deterministic."""
_SEARCH_OVERHEAD = 150


class Onward(NamedTuple):
    """A way out of the area."""

    links: Path
    """The exit, and any links beyond it whose load is known."""
    cost: float


class Choices(NamedTuple):
    """An aggregate may take any path from `source` to `goal`, or to a switch in `exits` and on."""

    source: int
    goal: int | None
    exits: Mapping[int, Sequence[Onward]]
    reluctance: float = 0.0
    """The share of its rate that a move costs on top of the price."""


@dataclass(frozen=True)
class Problem:
    adjacency: Adjacency
    capacity: Vector
    cost: Vector
    load: Vector
    """Of the aggregates, and of all that cannot be moved."""
    aggregates: "Aggregates"
    choices: Callable[[int], Choices | None]
    threshold: float


class Aggregates:
    def __init__(self, paths: Sequence[Path], rates: Vector) -> None:
        self.paths, self.rates = paths, rates
        lengths = np.fromiter(map(len, paths), np.intp, len(paths))
        self.links = np.fromiter(chain.from_iterable(paths), np.intp, int(lengths.sum()))
        self.owners = np.repeat(np.arange(len(paths)), lengths)
        """Whose path each of `links` is on."""

    def load(self, links: int) -> Vector:
        return np.bincount(self.links, self.rates[self.owners], links).astype(np.float64)

    def heaviest_on(self, link: int, count: int) -> list[int]:
        users = self.owners[self.links == link]
        heaviest: list[int] = users[np.argsort(-self.rates[users], kind="stable")[:count]].tolist()
        return heaviest


def cheapest_path(
    adjacency: Adjacency, weights: Sequence[float], choices: Choices, per_cost: float = 0.0
) -> Path | None:
    """Dijkstra's search. Links of infinite weight are not taken."""
    source, goal, exits, _ = choices
    distances = [math.inf] * len(adjacency)
    distances[source] = 0.0
    reached_by: dict[int, tuple[int, int]] = {}
    best, last, rest = math.inf, -1, Path()
    queue = [(0.0, source)]
    while queue:
        distance, here = heappop(queue)
        if distance >= best:
            break
        if here == goal:
            last, rest = here, ()
            break
        if distance > distances[here]:
            continue
        for links, cost in exits.get(here, ()):
            total = distance + per_cost * cost + sum(weights[link] for link in links)
            if total < best:
                best, last, rest = total, here, links
        for link, there in adjacency[here]:
            total = distance + weights[link]
            if total < distances[there]:
                distances[there], reached_by[there] = total, (link, here)
                heappush(queue, (total, there))
    if last < 0:
        return None
    while last != source:
        link, last = reached_by[last]
        rest = (link, *rest)
    return rest


class Optimiser:
    """One optimisation. Drive `steps` to its end, then read `moves`, `load` and `stuck`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._capacity = problem, problem.capacity
        self._power = math.log(_SLOPE_AT_THRESHOLD) / math.log(problem.threshold) + 1
        costs = problem.cost[problem.cost > 0]
        self._hop = _HOP / float(costs.mean()) if len(costs) else 0.0
        self._searches = max(_WORK // (len(problem.capacity) + _SEARCH_OVERHEAD), _CANDIDATES)
        self.load = problem.load.copy()
        self.moves: dict[int, Path] = {}
        self.stuck: set[int] = set()
        """Links over the threshold that no move was found for."""

    def steps(self, hopeless: Sequence[int] = ()) -> Generator[None, None, None]:
        """Yields after each search. `hopeless` links come last, so that they cannot use up all the work."""
        last = np.zeros(len(self.load))
        last[list(hopeless)] = np.arange(1, len(hopeless) + 1)
        moved = False
        while self._searches > 0:
            use = self.load / self._capacity
            busy = np.flatnonzero(use > self._problem.threshold).tolist()
            waiting = [link for link in busy if link not in self.stuck]
            if waiting:
                link = min(waiting, key=lambda link: (last[link], -use[link]))
                if (yield from self._relieve(link)):
                    moved = True
                else:
                    self.stuck.add(link)
            elif moved and busy:  # Moves have made room that a stuck link may use.
                moved, self.stuck = False, set()
            else:
                break

    def _relieve(self, link: int) -> Generator[None, None, bool]:
        users, capacity = self._users(link), self._capacity[link]
        rates = self._problem.aggregates.rates[users]
        prices = np.clip(_PRICE * rates, _LOWEST_PRICE * capacity, _HIGHEST_PRICE * capacity)
        hopes = self._reliefs(users, rates) - prices
        best, choice = 0.0, None
        for position in np.argsort(-hopes, kind="stable").tolist():
            if best >= _GOOD_ENOUGH * hopes[position]:
                break
            gain, path = self._best_response(users[position])
            if gain - prices[position] > best:
                best, choice = gain - prices[position], (users[position], path)
            yield
        if choice:
            self._move(*choice)
        return choice is not None

    def _users(self, link: int) -> list[int]:
        aggregates = self._problem.aggregates
        known = dict.fromkeys([*aggregates.heaviest_on(link, _CANDIDATES + len(self.moves)), *self.moves])
        users = [each for each in known if link in self._path(each)]
        return sorted(users, key=lambda each: -aggregates.rates[each])[:_CANDIDATES]

    def _path(self, aggregate: int) -> Path:
        return self.moves.get(aggregate, self._problem.aggregates.paths[aggregate])

    def _penalty(self, load: Vector, capacity: Vector) -> Vector:
        use = np.minimum(np.maximum(load / capacity, 0), 1)
        return capacity * use**self._power / self._power + _SLOPE_OF_LOSS * np.maximum(load - capacity, 0)

    def _reliefs(self, aggregates: list[int], rates: Vector) -> Vector:
        """The most that any move of each can gain."""
        each = Aggregates([self._path(aggregate) for aggregate in aggregates], rates)
        load, capacity = self.load[each.links], self._capacity[each.links]
        saved = self._penalty(load, capacity) - self._penalty(load - rates[each.owners], capacity)
        return np.bincount(each.owners, saved, len(rates)).astype(np.float64)

    def _best_response(self, aggregate: int) -> tuple[float, Path]:
        problem, old = self._problem, list(self._path(aggregate))
        rate, choices = float(problem.aggregates.rates[aggregate]), problem.choices(aggregate)
        self._searches -= 1
        if choices is None:
            return 0.0, ()
        others = self.load.copy()
        others[old] -= rate
        added = self._penalty(others + rate, self._capacity) - self._penalty(others, self._capacity)
        no_room = others + rate > self._capacity
        no_room[old] = False
        weights = np.where(no_room, np.inf, added + self._hop * rate * problem.cost)
        path = cheapest_path(problem.adjacency, weights.tolist(), choices, self._hop * rate)
        if path is None:
            return 0.0, ()
        return float(added[old].sum() - added[list(path)].sum()) - choices.reluctance * rate, path

    def _move(self, aggregate: int, path: Path) -> None:
        aggregates = self._problem.aggregates
        self.load[list(self._path(aggregate))] -= aggregates.rates[aggregate]
        self.load[list(path)] += aggregates.rates[aggregate]
        self.moves[aggregate] = path
        if path == aggregates.paths[aggregate]:
            del self.moves[aggregate]
