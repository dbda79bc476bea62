"""Bandwidth and latency between an area's borders, along the ways that routing takes through it."""

import math
from typing import NamedTuple

from disco_agents.network.model import Network
from disco_agents.routing.interior import End
from disco_agents.schemas.monitoring import Transit


class _Way(NamedTuple):
    """One unknown part makes the whole unknown."""

    bandwidth: float | None = math.inf
    latency: float | None = 0.0

    def then(self, rest: "_Way") -> "_Way":
        return _Way(
            None if self.bandwidth is None or rest.bandwidth is None else min(self.bandwidth, rest.bandwidth),
            None if self.latency is None or rest.latency is None else self.latency + rest.latency,
        )


def measure_transit(network: Network) -> Transit:
    ends: dict[str, list[End]] = {}
    for end, port in network.ports.items():
        if border := port.border:
            ends.setdefault(border, []).append(end)
    borders = sorted(ends)
    switches = {switch for on_border in ends.values() for switch, _ in on_border} if len(ends) > 1 else ()
    towards = {switch: _ways_towards(network, switch) for switch in switches}
    entering = {end: _link(network, end, 0.5, inwards=True) for border in borders for end in ends[border]}
    leaving = {end: _link(network, end, 0.5) for end in entering}
    interior = network.paths.interior

    def between(first: str, last: str) -> _Way:
        """An area may have several ports on a bridged segment. The nearest two carry the traffic."""
        choices = [
            (interior.distances[interior.index[ingress[0]], interior.index[egress[0]]], ingress, egress)
            for ingress in ends[first]
            for egress in ends[last]
            if first != last and ingress[0] in towards[egress[0]]
        ]
        if not choices:
            return _Way(None, None)
        _, ingress, egress = min(choices)
        return entering[ingress].then(towards[egress[0]][ingress[0]]).then(leaving[egress])

    rows = [[between(first, last) for last in borders] for first in borders]
    return Transit(
        borders=borders,
        bandwidth=[[None if way.bandwidth is None else round(way.bandwidth) for way in row] for row in rows],
        latency=[[None if way.latency is None else round(way.latency, 5) for way in row] for row in rows],
    )


def _ways_towards(network: Network, goal: int) -> dict[int, _Way]:
    ways = {goal: _Way()}
    hops = network.paths.interior.hops_towards(goal)
    for switch, hop in sorted(hops.items(), key=lambda item: item[1].depth):
        end = switch, hop.port
        ways[switch] = _link(network, end, 1.0).then(ways[network.ports[end].peers[0].switch])
    return ways


def _link(network: Network, end: End, share: float, inwards: bool = False) -> _Way:
    figures, capacity = network.quality.of(end), network.ports[end].capacity
    used = figures.rx_rate if inwards else figures.tx_rate
    return _Way(
        max(0.0, capacity - used) if capacity and used is not None else None,
        None if figures.latency is None else figures.latency * share,
    )
