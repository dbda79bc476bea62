"""What an area decides about its traffic. It does no I/O, and counts time in polling periods."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from disco_agents.agents.engineering_chart import Chart
from disco_agents.network.model import Network
from disco_agents.network.traffic import Aggregate
from disco_agents.routing.interior import End
from disco_agents.routing.traffic import Aggregates, Choices, Onward, Optimiser, Path, Problem, Vector
from disco_agents.schemas.engineering import (
    MAX_MOVES,
    MAX_PAIRS,
    Bottleneck,
    Enquiry,
    Order,
    Outcome,
    Outlook,
    Pair,
    Passage,
    Plea,
)

CALM_PERIODS = 30
_CALM_SHARE = 0.85
"""Of the threshold: how full a shortest path may get by taking its traffic back."""
_SETTLING_PERIODS = 2
"""Until the areas downstream have measured a whole period after a shift."""
_RELUCTANCE = 0.1
"""Doubles with each recent move of an aggregate, so that noise cannot keep it going between equal paths."""
_BOTTLENECKS = 2
_PAIRS_PER_LINK = 16
_SLICE = 32

Steps = Generator[None, None, None]
_Beyond = Mapping[str, Mapping[int, Path]]
"""By destination and exit, the known links further on."""


@dataclass
class Placement:
    ends: tuple[End, ...]
    ordered: bool
    calm: int = 0


class Engineer:
    """Each period: `observe`, `review`, then `plea`. Generators yield wherever others may have a turn."""

    def __init__(self, network: Network, threshold: float) -> None:
        self._network, self._threshold = network, threshold
        self.chart = Chart(network)
        self.placed: dict[Aggregate, Placement] = {}
        self.rates: Mapping[Aggregate, float] = {}
        self._period = 0
        self._shifted_at = -_SETTLING_PERIODS
        self._advised: dict[str, int] = {}
        """Until when orders alone change a destination's exits, so that we do not undo them."""
        self._recent: dict[Aggregate, tuple[int, int]] = {}
        """How often each has moved, and when that is forgotten."""
        self._hopeless: dict[End, None] = {}
        self._keys: list[Aggregate] = []
        self._paths: list[Path] = []
        self.load: Vector = np.zeros(len(self.chart.ends))
        """By the chart's links. The caller adds what is not in the observed rates."""

    def redraw(self) -> None:
        """After a change of the network. Traffic whose path no longer holds returns to shortest paths."""
        self.chart = Chart(self._network)
        self._keys, self._paths, self.load = [], [], np.zeros(len(self.chart.ends))
        self.placed = {key: place for key, place in self.placed.items() if self._holds(key, place)}

    def _holds(self, key: Aggregate, place: Placement) -> bool:
        chart = self.chart
        shortest, path = chart.shortest(key.switch, key.destination), self._numbered(place)
        if shortest is None or path == shortest or (key.port and key[:2] not in chart.numbers):
            return False
        leaves = chart.exit_of(path)
        inner = path if leaves is None else path[:-1]
        switches = [key.switch, *(chart.heads.get(link) for link in inner)]
        if -1 in path or not chart.usable.issuperset(inner):
            return False
        if any(end[0] != switch for end, switch in zip(place.ends, switches, strict=False)):
            return False
        if leaves is None:
            return switches[-1] == chart.goal(key.destination)
        return leaves == chart.exit_of(shortest) or leaves in self._safe_exits(key, place.ordered)

    def _numbered(self, place: Placement) -> Path:
        return tuple(self.chart.numbers.get(end, -1) for end in place.ends)

    def path(self, key: Aggregate) -> Path | None:
        place = self.placed.get(key)
        return self._numbered(place) if place else self.chart.shortest(key.switch, key.destination)

    def shifted(self, key: Aggregate) -> bool:
        chart = self.chart
        usual = chart.shortest(key.switch, key.destination)
        return chart.exit_of(self.path(key) or ()) != chart.exit_of(usual or ())

    def observe(self, rates: Mapping[Aggregate, float]) -> Generator[None, None, Vector]:
        """Returns the load that the rates put on each link of the chart."""
        self.rates, self._keys, self._paths = rates, [], []
        shortest, placed = self.chart.shortest, self.placed
        for count, key in enumerate(rates):
            if (
                path := self._numbered(placed[key])
                if key in placed
                else shortest(key.switch, key.destination)
            ):
                self._keys.append(key)
                self._paths.append(path)
            if not count % _SLICE:
                yield
        self.load = self._aggregates(self._paths).load(len(self.chart.ends))
        return self.load

    def _aggregates(self, paths: Sequence[Path]) -> Aggregates:
        return Aggregates(paths, np.fromiter(map(self.rates.__getitem__, self._keys), np.float64))

    def review(self) -> Steps:
        """One period's cures and returns, from what the area knows by itself."""
        self._period += 1
        self._advised = {mac: until for mac, until in self._advised.items() if until > self._period}
        self._recent = {key: moves for key, moves in self._recent.items() if moves[1] > self._period}
        if (self.load > self._threshold * self.chart.capacity).any():
            yield from self._optimise(self._paths, self.chart.capacity, {})
        for key, place in list(self.placed.items()):
            calm = self._has_room_at_home(key, self.chart.capacity, {})
            place.calm = place.calm + 1 if calm else 0
            if place.calm >= CALM_PERIODS:
                self._return(key)
            yield

    def go_it_alone(self) -> None:
        """No rooter answers."""
        self._advised = {}

    def _extended(self, key: Aggregate, path: Path, beyond: _Beyond) -> Path:
        further = beyond.get(key.destination, {}).get(path[-1], ()) if path else ()
        return tuple(dict.fromkeys(path + further)) if further else path

    def _ways_home(self, key: Aggregate, beyond: _Beyond) -> tuple[list[int], list[int]]:
        """The links that a return would leave, and those that it would take."""
        now, usual = self.path(key) or (), self.chart.shortest(key.switch, key.destination) or ()
        now, usual = self._extended(key, now, beyond), self._extended(key, usual, beyond)
        return [link for link in now if link not in usual], [link for link in usual if link not in now]

    def _has_room_at_home(self, key: Aggregate, capacity: Vector, beyond: _Beyond) -> bool:
        rate, limit = self.rates.get(key, 0.0), _CALM_SHARE * self._threshold
        taken = self._ways_home(key, beyond)[1]
        return not rate or all(self.load[link] + rate <= limit * capacity[link] for link in taken)

    def _return(self, key: Aggregate) -> None:
        left, taken = self._ways_home(key, {})
        self.load[left] -= self.rates.get(key, 0.0)
        self.load[taken] += self.rates.get(key, 0.0)
        if self.shifted(key):
            self._shifted_at = self._period
        del self.placed[key]
        if key in self.rates and key in self._keys:
            self._paths[self._keys.index(key)] = self.path(key) or ()

    def _optimise(self, paths: Sequence[Path], capacity: Vector, beyond: _Beyond) -> Steps:
        chart = self.chart
        cost = np.pad(chart.cost, (0, len(capacity) - len(chart.cost)))
        choices = partial(self._choices, beyond)
        aggregates = self._aggregates(paths)
        optimiser = Optimiser(
            Problem(chart.adjacency, capacity, cost, self.load, aggregates, choices, self._threshold)
        )
        yield from optimiser.steps([chart.numbers[end] for end in self._hopeless if end in chart.numbers])
        stuck = [chart.ends[link] for link in sorted(optimiser.stuck) if link < len(chart.ends)]
        self.load = optimiser.load
        busy = {chart.ends[link] for link in self._busy(capacity) if link < len(chart.ends)}
        untried = [end for end in self._hopeless if end in busy and end not in stuck]
        self._hopeless = dict.fromkeys(untried + stuck)
        for number, found in optimiser.moves.items():
            key = self._keys[number]
            length = next((at + 1 for at, link in enumerate(found) if link not in chart.heads), len(found))
            path, before = found[:length], self.placed.pop(key, None)
            shifts = chart.exit_of(path) != chart.exit_of(self._paths[number])
            self._paths[number] = path
            count = self._recent.get(key, (0, 0))[0] + 1
            self._recent[key] = count, self._period + CALM_PERIODS * count
            if shifts:
                self._shifted_at = self._period
            if path != chart.shortest(key.switch, key.destination):
                ordered = bool(beyond) if shifts else bool(before and before.ordered)
                self.placed[key] = Placement(tuple(chart.ends[link] for link in path), ordered)

    def _busy(self, capacity: Vector) -> list[int]:
        """Fullest first."""
        use = self.load / capacity
        return sorted(np.flatnonzero(use > self._threshold).tolist(), key=lambda link: -use[link])

    def _safe_exits(self, key: Aggregate, informed: bool) -> list[int]:
        """The loop guard's mark must fall from cable to cable, and a bridged segment loses it."""
        chart = self.chart
        exits = {
            link: way for link, way in chart.exits(key.destination).items() if informed or not way.comes_back
        }
        if not key.port:
            return [] if key.switch in chart.on_segment else list(exits)
        mark = chart.crossings(key.switch, key.destination)
        came_from = self._neighbour(key)
        return [
            link
            for link, way in exits.items()
            if way.crossings < mark and chart.ports[link].peers[0].area != came_from
        ]

    def _neighbour(self, key: Aggregate) -> str | None:
        link = self.chart.numbers.get((key.switch, key.port))
        return None if link is None else self.chart.ports[link].peers[0].area

    def _choices(self, beyond: _Beyond, number: int) -> Choices | None:
        chart, key = self.chart, self._keys[number]
        if len(self.placed) >= MAX_MOVES and key not in self.placed:
            return None
        known, now = beyond.get(key.destination, {}), chart.exit_of(self._paths[number])
        usual = chart.exit_of(chart.shortest(key.switch, key.destination) or ())
        if beyond:
            links = [link for link in (*self._safe_exits(key, True), usual) if link in known]
        else:
            links = [] if key.destination in self._advised else [*self._safe_exits(key, False), usual]
        exits: dict[int, list[Onward]] = {}
        for link in dict.fromkeys([*links, now]):
            if link is not None:
                way = chart.exits(key.destination).get(link)
                onward = Onward((link, *known.get(link, ())), way.cost if way else 0.0)
                exits.setdefault(chart.index[chart.ends[link][0]], []).append(onward)
        goal = chart.goal(key.destination)
        reluctance = _RELUCTANCE * (2 ** self._recent.get(key, (0, 0))[0] - 1)
        return Choices(
            chart.index[key.switch], None if goal is None else chart.index[goal], exits, reluctance
        )

    def plea(self) -> Plea | None:
        """What is left on busy links. Also what an order has moved, twice before it returns.

        The congestion behind that order is invisible here, so only another order can say that it lasts.
        """
        if not self.chart.peerings:
            return None
        ordered = [key for key, place in self.placed.items() if place.ordered and self.shifted(key)]
        due = [key for key in ordered if self.placed[key].calm % (CALM_PERIODS // 2) == CALM_PERIODS // 2 - 1]
        pairs = (
            *(Pair(neighbour=None, destination=key.destination, rate=self.rates.get(key, 0)) for key in due),
            *self._on_busy_links(self._paths, self.chart.capacity),
        )
        return Plea(pairs=pairs[:MAX_PAIRS]) if pairs else None

    def _on_busy_links(self, paths: Sequence[Path], capacity: Vector) -> list[Pair]:
        if not (busy := self._busy(capacity)[: MAX_PAIRS // _PAIRS_PER_LINK]):
            return []
        aggregates = self._aggregates(paths)
        keys = {
            self._keys[each]: None for link in busy for each in aggregates.heaviest_on(link, _PAIRS_PER_LINK)
        }
        return [
            Pair(neighbour=self._neighbour(key), destination=key.destination, rate=self.rates[key])
            for key in sorted(keys, key=lambda key: -self.rates[key])
        ]

    def outlook(self, enquiry: Enquiry) -> Outlook:
        chart, passages = self.chart, []
        use = (self.load[: len(chart.ends)] / chart.capacity).tolist()
        links = [
            Bottleneck(link=name, capacity=capacity, load=max(load, 0))
            for name, capacity, load in zip(chart.names, chart.capacity, self.load, strict=False)
        ]
        for destination in enquiry.destinations:
            for entrance, border in chart.peerings.items():
                if (path := self.path(Aggregate(*chart.ends[entrance], destination))) is not None:
                    leaves = chart.exit_of(path)
                    fullest = sorted(path, key=lambda link: -use[link])[:_BOTTLENECKS]
                    passages.append(
                        Passage(
                            destination=destination,
                            border=border,
                            bottlenecks=tuple(links[link] for link in fullest),
                            exit=None if leaves is None else chart.ports[leaves].border,
                        )
                    )
        neighbours = {border: chart.ports[link].peers[0].area for link, border in chart.peerings.items()}
        return Outlook(neighbours=neighbours, passages=tuple(passages))

    def obey(self, order: Order) -> Generator[None, None, Outcome]:
        """Optimises again, with the order's bottlenecks as links of our own."""
        chart = self.chart
        if self._period - self._shifted_at < _SETTLING_PERIODS:
            return Outcome()
        numbers = {name: link for link, name in enumerate(chart.names)}
        capacities, loads = chart.capacity.tolist(), self.load.tolist()
        exits = {border: link for link, border in chart.peerings.items()}
        beyond: dict[str, dict[int, Path]] = {}
        for passage in order.passages:
            if (leaves := exits.get(passage.border)) is None:
                continue
            for each in passage.bottlenecks:
                if numbers.setdefault(each.link, len(numbers)) == len(loads):
                    capacities.append(each.capacity)
                    loads.append(each.load)
            links = tuple(numbers[each.link] for each in passage.bottlenecks)
            beyond.setdefault(passage.destination, {})[leaves] = links
        capacity, self.load = np.array(capacities), np.array(loads)

        def paths() -> list[Path]:
            return [self._extended(*each, beyond) for each in zip(self._keys, self._paths, strict=True)]

        try:
            if beyond:
                yield from self._optimise(paths(), capacity, beyond)
            self._remember(capacity, beyond)
            pairs = self._on_busy_links(paths(), capacity)
            after = {
                name: max(self.load[link], 0) for name, link in numbers.items() if link >= len(chart.ends)
            }
            return Outcome(pairs=tuple(pairs), loads=after)
        finally:
            self.load = self.load[: len(self.chart.ends)]

    def _remember(self, capacity: Vector, beyond: _Beyond) -> None:
        self._advised |= dict.fromkeys(beyond, self._period + CALM_PERIODS)
        for key, place in self.placed.items():
            if key.destination in beyond and not self._has_room_at_home(key, capacity, beyond):
                place.calm = 0
