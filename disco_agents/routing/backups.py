"""The hops that switches fall back on, inside an area and between areas."""

from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from disco_agents.routing.redundant import Arc, Arcs, redundant_trees
from disco_agents.schemas.paths import Outline


class Spares(NamedTuple):
    """A switch's ports towards one other switch; 0 for none."""

    red: int = 0
    blue: int = 0
    rescue: int = 0
    """For when that border switch is itself dead: towards the nearest other one."""
    relays: bool = False
    """This switch passes rescued frames on, as it has no border."""


def spares_towards(
    arcs: Arcs, goal: int, borders: Collection[int] | None
) -> tuple[dict[int, Spares], set[int]]:
    """Also returns the vertices that some path cannot avoid. `borders` is None where no rescue can help."""
    red, blue, unavoidable = redundant_trees(arcs, goal)
    hops = {vertex: 0 for vertex in sorted(borders or ()) if vertex != goal}
    queue = deque(hops)
    while queue:
        vertex = queue.popleft()
        for arc in arcs[vertex]:
            if arc.head not in hops and arc.head != goal:
                hops[arc.head] = hops[vertex] + 1
                queue.append(arc.head)
    spares = {}
    for vertex, last in blue.items():
        ways = [(hops[arc.head], arc == last, arc.name) for arc in arcs[vertex] if arc.head in hops]
        spares[vertex] = Spares(
            red[vertex].name, last.name, min(ways)[2] if ways else 0, hops.get(vertex, 0) > 0
        )
    return spares, unavoidable


class Detour(NamedTuple):
    """Leave the area at `switch`, by its port on `border`."""

    switch: int
    border: str
    crossings: int


class Detours(NamedTuple):
    red: Detour
    blue: Detour
    rescued: Detour
    """Blue as from the middle of the area. It avoids the border switch that red leaves by."""


class Skeleton:
    """The border switches of all areas, the cables between them, and a hub for each connected interior.

    Every area builds the same graph from the same outlines, and so the same red and blue trees.
    """

    def __init__(self, area: str, outlines: Mapping[str, Outline]) -> None:
        self._area = area
        self._arcs: list[list[Arc]] = []
        self._hub_of: dict[str, int] = {}
        self._vertex_of: dict[int, int] = {}
        self._switch_of: dict[int, int] = {}
        self._detours: dict[int, dict[int, Detours]] = {}
        ends: dict[str, list[int]] = {}
        for name, outline in sorted(outlines.items()):
            for part in outline.parts:
                hub = self._add_vertex()
                for switch, borders in sorted(part.items()):
                    vertex = self._add_vertex()
                    self._join(hub, vertex, -1, 1)
                    self._hub_of[f"{name}/{switch}"] = hub
                    if name == area:
                        self._vertex_of[switch], self._switch_of[vertex] = vertex, switch
                    for border in borders:
                        ends.setdefault(border, []).append(vertex)
        self._borders = sorted(border for border, vertices in ends.items() if len(vertices) == 2)
        for number, border in enumerate(self._borders):
            self._join(ends[border][0], ends[border][1], number, 2)

    def _add_vertex(self) -> int:
        self._arcs.append([])
        return len(self._arcs) - 1

    def _join(self, a: int, b: int, name: int, weight: int) -> None:
        self._arcs[a].append(Arc(name, b, weight))
        self._arcs[b].append(Arc(name, a, weight))

    def detours(self, switch: int, beside: Iterable[int], part: str | None) -> Detours | None:
        """From `switch`, which the interior joins to the border switches `beside`, to another part."""
        goal = self._hub_of.get(part or "")
        if goal is None:
            return None
        if goal not in self._detours:
            self._detours[goal] = self._towards(goal)
        if switch in self._vertex_of:
            return self._detours[goal].get(self._vertex_of[switch])
        hubs = (self._hub_of[f"{self._area}/{other}"] for other in beside if other in self._vertex_of)
        return self._detours[goal].get(next(hubs, -1))

    def _towards(self, goal: int) -> dict[int, Detours]:
        red, blue, _ = redundant_trees(self._arcs, goal)
        found = {}
        for vertex, switch in self._switch_of.items():
            hub = self._hub_of[f"{self._area}/{switch}"]
            if hub != goal and hub in red:
                rescued = self._exit(blue, hub)
                for start in (hub, vertex):
                    found[start] = Detours(self._exit(red, start), self._exit(blue, start), rescued)
        return found

    def _exit(self, tree: Mapping[int, Arc], vertex: int) -> Detour:
        cables = []
        while vertex in tree:
            if tree[vertex].name >= 0:
                cables.append((vertex, tree[vertex].name))
            vertex = tree[vertex].head
        return Detour(self._switch_of[cables[0][0]], self._borders[cables[0][1]], len(cables))

    def unavoidable(self) -> set[str]:
        """The borders, of those that this area can reach, that have no way around them."""
        hubs = {self._hub_of[f"{self._area}/{switch}"] for switch in self._vertex_of}
        trees = [redundant_trees(self._arcs, hub) for hub in hubs]
        bridges = (arc for red, blue, _ in trees for vertex, arc in red.items() if arc == blue[vertex])
        return {self._borders[arc.name] for arc in bridges if arc.name >= 0}

    def knows(self, border: str) -> bool:
        return border in self._borders
