"""An area's links by number, the paths that its rules give, and the exits that traffic may be shifted to."""

from collections.abc import Mapping
from functools import cached_property
from hashlib import blake2s
from typing import NamedTuple

import numpy as np

from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.routing.distances import DistanceTable, Matrix
from disco_agents.routing.metric import AVOID, crossings, link_weight
from disco_agents.routing.routes import Step
from disco_agents.routing.traffic import Path

_UNKNOWN_CAPACITY = 1e15


class Exit(NamedTuple):
    cost: float
    """From the far switch to the destination."""
    crossings: int
    """The borders that the far switch expects the frame still to cross."""
    comes_back: bool


class Chart:
    """Good until the topology, the paths or a destination's place change."""

    def __init__(self, network: Network) -> None:
        self._network, self._paths = network, network.paths
        self.index = network.paths.interior.index
        self.ports = [
            port for _, port in sorted(network.ports.items()) if port.peers and port.id.switch in self.index
        ]
        self.ends = [port.id.end for port in self.ports]
        self.numbers = {end: link for link, end in enumerate(self.ends)}
        self.names = [blake2s(str(port.id).encode(), digest_size=6).hexdigest() for port in self.ports]
        self.capacity = np.array([port.capacity or _UNKNOWN_CAPACITY for port in self.ports], np.float64)
        self.cost = np.array([port.cost for port in self.ports], np.float64)
        self.peerings = {
            link: port.border
            for link, port in enumerate(self.ports)
            if port.kind is PortKind.PEERING and port.border
        }
        self.heads: dict[int, int] = {}
        """The switch that each interior link leads to."""
        self.adjacency: list[list[tuple[int, int]]] = [[] for _ in self.index]
        self.usable: set[int] = set()
        for a, b, weight in network.paths.interior.links:
            for near, far in ((a, b), (b, a)):
                if (link := self.numbers.get(near)) is not None:
                    self.heads[link] = far[0]
                    if weight < link_weight(AVOID) and self._connected(a[0]) and self._connected(b[0]):
                        self.usable.add(link)
                        self.adjacency[self.index[near[0]]].append((link, self.index[far[0]]))
        for way in network.paths.borders.exits:
            if self.numbers.get(way.end) in self.peerings and 2 * way.weight < link_weight(AVOID):
                self.usable.add(self.numbers[way.end])
        self.on_segment = {port.id.switch for port in self.ports if port.kind is PortKind.SEGMENT}
        self._trees: dict[int, dict[int, Path]] = {}
        self._shortest: dict[str, dict[int, Path]] = {}
        self._exits: dict[str, Mapping[int, Exit]] = {}

    def _connected(self, switch: int) -> bool:
        return self._network.switches[switch].connected

    def has_used(self, destination: str) -> bool:
        return destination in self._shortest or destination in self._exits

    def goal(self, destination: str) -> int | None:
        """The destination's switch, if it is ours."""
        host = self._network.hosts.get(destination)
        ours = host and host.area == self._network.area and not host.segment
        return host.switch if host and ours and host.switch in self.index else None

    def _steps(self, destination: str) -> Mapping[int, Step]:
        host = self._network.hosts.get(destination)
        route = host and self._paths.route(host)
        return route.steps if route else {}

    def exit_of(self, path: Path) -> int | None:
        return path[-1] if path and path[-1] not in self.heads else None

    def crossings(self, switch: int, destination: str) -> int:
        step = self._steps(destination).get(switch)
        return step.crossings if step else 0

    def shortest(self, switch: int, destination: str) -> Path | None:
        """As far as the destination's switch or the first border. None without a route."""
        if destination not in self._shortest:
            self._shortest[destination] = self._paths_to(destination)
        return self._shortest[destination].get(switch)

    def _paths_to(self, destination: str) -> dict[int, Path]:
        steps, turn = self._steps(destination), self._network.traffic.turn(destination)
        paths: dict[int, Path] = {}
        for switch, (_, ports, goals) in steps.items():
            if not goals:
                paths[switch] = (self.numbers[switch, ports[turn % len(ports)]],) if ports else ()
        for switch, (_, _, goals) in steps.items():
            if goals and (goal := goals[turn % len(goals)]) in paths:
                paths[switch] = self._tree(goal)[switch] + paths[goal]
        return paths

    def _tree(self, goal: int) -> dict[int, Path]:
        if goal not in self._trees:
            tree = self._trees[goal] = {goal: ()}
            for switch, hop in self._paths.interior.hops_towards(goal).items():  # Nearest first.
                link = self.numbers[switch, hop.port]
                tree[switch] = (link, *tree[self.heads[link]])
        return self._trees[goal]

    def exits(self, destination: str) -> Mapping[int, Exit]:
        """The peering links whose far switch has a route that does not turn straight back."""
        if destination not in self._exits:
            self._exits[destination] = self._find_exits(destination)
        return self._exits[destination]

    @cached_property
    def _between(self) -> tuple[Matrix, Matrix]:
        """From border to other border: outside the area, and by any way."""
        borders = self._paths.borders
        outside = self._paths.overlay(self._network.own).between.copy()
        np.fill_diagonal(outside, np.inf)
        weights = np.minimum(borders.between, outside)
        np.fill_diagonal(weights, np.inf)
        table = DistanceTable()
        table.update(borders.names, weights, len(borders.names))
        return outside, table.rows

    def _find_exits(self, destination: str) -> dict[int, Exit]:
        host = self._network.hosts.get(destination)
        anchor = host and self._paths.anchor(host, lambda _: True)
        if not anchor or not self.peerings:
            return {}
        borders, goal = self._paths.borders, self.goal(destination)
        outside, anyhow = self._between
        # All distances are from the middle of a border.
        if goal is None:
            inside = np.full(len(self.index), np.inf)
            direct = ends = self._paths.overlay(self._network.own).reach(anchor.distances)
        else:
            inside = self._paths.interior.distances[self.index[goal]]
            direct, ends = np.full(len(borders.names), np.inf), borders.from_switch[self.index[goal]]
        from_switch = np.minimum(inside, (borders.from_switch + (anyhow + ends).min(axis=1)).min(axis=1))
        inwards = (borders.from_switch + from_switch[:, None]).min(axis=0)
        returning = (outside + inwards).min(axis=1)
        exits = {}
        for way, border in zip(borders.exits, borders.border_of.tolist(), strict=True):
            far = min(direct[border], returning[border]) - way.weight
            link = self.numbers.get(way.end, -1)
            if link in self.usable and far < way.weight + inwards[border] and far < link_weight(AVOID):
                exits[link] = Exit(far / link_weight(1), crossings(far), returning[border] <= direct[border])
        return exits
