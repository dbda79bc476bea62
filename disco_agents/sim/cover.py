"""What the switches get around by themselves. No time passes here, so no controller acts."""

from collections.abc import Iterator
from enum import Enum
from itertools import permutations
from typing import NamedTuple

import networkx as nx

from disco_agents.sim.fabric import Fabric
from disco_agents.sim.wire import Cable

Pair = tuple[str, str]


class Kind(Enum):
    PEERING = "peering cut"
    INTERIOR = "interior cut"
    SWITCH = "transit switch"
    SPLITTING_CUT = "cut that splits an area"
    SPLITTING_SWITCH = "switch that splits an area"
    SEVERAL = "several cuts"


PROMISED = (Kind.PEERING, Kind.INTERIOR, Kind.SWITCH)
"""Every pair that is still connected survives these."""


class Failure(NamedTuple):
    kind: Kind
    cables: tuple[Cable, ...]


class Cover:
    """For a converged network without bridges, with the routes of all pairs installed."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self.places = {host.name: host.at for host in fabric.topology.hosts}
        self.graph = nx.MultiGraph()
        """The switches, with each cable as the key of its edge."""
        self.graph.add_nodes_from(fabric.switches)
        self.graph.add_edges_from(map(_edge, fabric.cables))
        self._used = {
            pair: {port.cable for port in fabric.follow(*pair).arrivals or ()}
            for pair in permutations(fabric.hosts, 2)
        }

    def single_failures(self) -> Iterator[Failure]:
        switches = self._fabric.switches
        for cable in self._fabric.cables:
            a, b, _, _ = _edge(cable)
            if switches[a].area != switches[b].area:
                yield Failure(Kind.PEERING, (cable,))
            else:
                splits = self._splits(switches[a].area, [], [(a, b, cable)])
                yield Failure(Kind.SPLITTING_CUT if splits else Kind.INTERIOR, (cable,))
        for name, switch in switches.items():
            cables = tuple(cable for *_, cable in self.graph.edges(name, keys=True))
            yield Failure(
                Kind.SPLITTING_SWITCH if self._splits(switch.area, [name], []) else Kind.SWITCH, cables
            )

    def connected(self, failure: Failure) -> list[Pair]:
        """The pairs that some path still joins."""
        rest = nx.restricted_view(self.graph, [], [_edge(cable)[:3] for cable in failure.cables])
        part = {name: at for at, names in enumerate(nx.connected_components(rest)) for name in names}
        return [(a, b) for a, b in self._used if part[self.places[a]] == part[self.places[b]]]

    def hit(self, failure: Failure) -> list[Pair]:
        """The pairs whose path it breaks."""
        return [pair for pair, used in self._used.items() if not used.isdisjoint(failure.cables)]

    def attempt(self, failure: Failure) -> tuple[list[Pair], list[Pair]]:
        """The pairs that are hit but still connected, and those of them that are lost.

        Raises for a loop or a duplicate, also in a frame that has nowhere to go.
        """
        connected, hit = set(self.connected(failure)), self.hit(failure)
        for cable in failure.cables:
            cable.cut()
        lost = [pair for pair in hit if self._fabric.walk(*pair) is None and pair in connected]
        for cable in failure.cables:
            cable.repair()
        return [pair for pair in hit if pair in connected], lost

    def _splits(self, area: str, switches: list[str], edges: list[tuple[str, str, Cable]]) -> bool:
        inside = self.graph.subgraph(
            name for name, switch in self._fabric.switches.items() if switch.area == area
        )
        rest = nx.restricted_view(inside, switches, edges)
        return bool(nx.number_connected_components(rest) > nx.number_connected_components(inside))


def _edge(cable: Cable) -> tuple[str, str, Cable, dict[str, int]]:
    return cable.a.device.name, cable.b.device.name, cable, {"cost": cable.cost}
