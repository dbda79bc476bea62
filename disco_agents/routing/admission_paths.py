"""Constrained paths: what a way is like, and the best ways through an area."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from disco_agents.routing.interior import End, Interior
from disco_agents.schemas.signalling import Goal

UNLIMITED = 1 << 62
UNMEASURED = 1000.0
"""Stands for the latency of a link that has none yet. No bound admits it."""


class Figures(NamedTuple):
    harm: float = 0.0
    cost: int = 0
    latency: float = 0.0
    available: int = UNLIMITED
    bottleneck: str = ""

    def then(self, rest: "Figures") -> "Figures":
        narrower = rest if rest.available < self.available else self
        sums = self.harm + rest.harm, self.cost + rest.cost, self.latency + rest.latency
        return Figures(*sums, narrower.available, narrower.bottleneck)

    def rank(self, goal: Goal, remaining: int = 0) -> tuple[float, ...]:
        cost = self.cost + remaining
        match goal:
            case "cheap":
                return self.harm, cost
            case "fast":
                return self.harm, self.latency, cost
            case "fastest":
                return self.latency, self.harm, cost
            case "wide":
                return -self.available, cost


Way = tuple[Figures, tuple[End, ...]]


def best_ways(
    interior: Interior, start: int, goal: Goal, link: Callable[[End, int], Figures | None]
) -> dict[int, Way]:
    """To each switch. `link` gets a port and its weight, and gives None for one that cannot be used."""
    found: dict[int, Way] = {}
    order = count(1)
    queue: list[tuple[tuple[float, ...], int, int, Way]] = [((), 0, start, (Figures(), ()))]
    while queue:
        _, _, switch, way = heapq.heappop(queue)
        if found.setdefault(switch, way) is not way:
            continue
        for port, head, weight in interior.arcs[interior.index[switch]]:
            neighbour = interior.switches[head]
            if neighbour not in found and (step := link((switch, port), int(weight))):
                figures = way[0].then(step)
                longer = figures, (*way[1], (switch, port))
                heapq.heappush(queue, (figures.rank(goal), next(order), neighbour, longer))
    return found
