"""Bandwidth and latency between an area's borders, along the ways that routing takes through it."""

import asyncio
import math
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import NamedTuple

from disco_agents.network.model import Network
from disco_agents.routing.interior import End
from disco_agents.schemas.monitoring import Transit


class _Way(NamedTuple):
    """One unknown part makes the whole unknown."""

    bandwidth: float | None
    latency: float | None

    def then(self, rest: "_Way") -> "_Way":
        return _Way(
            None if self.bandwidth is None or rest.bandwidth is None else min(self.bandwidth, rest.bandwidth),
            None if self.latency is None or rest.latency is None else self.latency + rest.latency,
        )


_NO_WAY = math.inf, _Way(None, None)
_WORK_A_TURN = 1000
"""Switches and borders visited. A busy loop's turns are long, so the pauses must be few."""


async def measure_transit(network: Network) -> Transit | None:
    """Lets other work in between borders, as a large area takes long. None if the topology changes."""
    ports, links = network.ports, network.paths.interior.links
    ends: dict[str, list[End]] = {}
    for door in network.paths.borders.exits:
        ends.setdefault(door.border, []).append(door.end)
    borders = sorted(ends)
    link = cache(partial(_outwards, network))
    inwards = {end: _link(network, end, 0.5, inwards=True) for border in borders for end in ends[border]}
    doors = {switch for switch, _ in inwards}
    columns = []
    work = 0
    for last in borders:
        best: dict[str, tuple[float, _Way]] = {}
        for egress in ends[last]:
            onward = _ways_out(network, egress, doors, link)
            for first in borders:
                for ingress in ends[first]:
                    # Of an area's several ports on a bridged segment, the nearest carries the traffic.
                    distance, way = onward.get(ingress[0], _NO_WAY)
                    if first != last and distance < best.get(first, _NO_WAY)[0]:
                        best[first] = distance, inwards[ingress].then(way)
        columns.append([best.get(first, _NO_WAY)[1] for first in borders])
        work += len(network.switches) + len(borders)
        if work < _WORK_A_TURN:
            continue
        work = 0
        await asyncio.sleep(0)
        if network.ports is not ports or network.paths.interior.links is not links:
            return None
    rows = list(zip(*columns, strict=True))
    return Transit(
        borders=borders,
        bandwidth=[[None if way.bandwidth is None else round(way.bandwidth) for way in row] for row in rows],
        latency=[[None if way.latency is None else round(way.latency, 5) for way in row] for row in rows],
    )


def _ways_out(
    network: Network, egress: End, starts: Iterable[int], link: Callable[[End], _Way]
) -> dict[int, tuple[float, _Way]]:
    """From each of `starts` that can reach `egress`: routing's distance, and the way."""
    interior, goal = network.paths.interior, egress[0]
    distances, hops = interior.distances[interior.index[goal]].tolist(), interior.hops_towards(goal)
    ways = {goal: (0.0, link(egress))}
    for switch in starts:
        path = []
        while switch not in ways and switch in hops:
            path.append(end := (switch, hops[switch].port))
            switch = network.ports[end].peers[0].switch
        for end in reversed(path):
            ways[end[0]] = distances[interior.index[end[0]]], link(end).then(ways[switch][1])
            switch = end[0]
    return ways


def _outwards(network: Network, end: End) -> _Way:
    return _link(network, end, 0.5 if network.ports[end].is_border else 1.0)


def _link(network: Network, end: End, share: float, inwards: bool = False) -> _Way:
    figures, capacity = network.quality.of(end), network.ports[end].capacity
    used = figures.rx_rate if inwards else figures.tx_rate
    return _Way(
        max(0.0, capacity - used) if capacity and used is not None else None,
        None if figures.latency is None else figures.latency * share,
    )
