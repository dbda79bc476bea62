"""Who is paired with whom, and the routes that follow from it."""

import asyncio
import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import networkx as nx

from disco_agents.schemas.bus import MAX_AREAS, Advert, Link

_FORGET_AFTER = 120.0
_MAX_BYTES = 4 * 2**20
"""Of all adverts, which go to a new neighbour in one message."""
# Each class of link costs more than any path over better ones.
_WEAK_COST = 10**9
_LEAVING_COST = 10**13


@dataclass(frozen=True, slots=True)
class Routes:
    next_hops: dict[str, str]
    """For every other area within reach."""
    tree: frozenset[frozenset[str]]
    """Nodes that hold the same adverts compute the same tree."""
    branches: list[str]
    """Our neighbours on the tree."""
    adjacent: dict[str, bool]
    """The neighbours that hear us as we hear them, and whether the link is weak."""
    digest: str


class Mesh:
    """The newest advert of each area. A link counts when both of its ends advertise it."""

    def __init__(self, area: str, refused: Callable[[], None]) -> None:
        self._area = area
        self._refused = refused
        self._sizes: dict[str, int] = {}
        self._adverts: dict[str, Advert] = {}
        self._lost: dict[str, float] = {}
        """Since when an area has been out of reach."""
        self._routes: Routes | None = None

    def get(self, area: str) -> Advert | None:
        return self._adverts.get(area)

    def add(self, advert: Advert) -> bool:
        """Keeps it, and says so, if it is news."""
        held = self._adverts.get(advert.area)
        if held and (advert.epoch, advert.seq) <= (held.epoch, held.seq):
            return False
        size = len(advert.model_dump_json(exclude_defaults=True).encode())
        growth = size - self._sizes.get(advert.area, 0)
        crowded = held is None and len(self._adverts) >= MAX_AREAS - (self._area not in self._adverts)
        if advert.area != self._area and (crowded or growth > max(0, _MAX_BYTES - sum(self._sizes.values()))):
            self._refused()
            return False
        self._adverts[advert.area], self._sizes[advert.area] = advert, size
        self._lost[advert.area] = asyncio.get_running_loop().time() - advert.silent
        self._routes = None
        return True

    def current(self, area: str) -> Advert:
        """An area's advert, saying how long the area has been out of our reach."""
        within_reach = area == self._area or area in self.routes.next_hops
        silent = 0 if within_reach else int(asyncio.get_running_loop().time() - self._lost[area])
        return self._adverts[area].model_copy(update={"silent": float(silent)})

    def within_reach(self) -> list[Advert]:
        return [self.current(area) for area in (self._area, *self.routes.next_hops) if area in self._adverts]

    def forget_lost(self) -> None:
        now = asyncio.get_running_loop().time()
        for area in [area for area, since in self._lost.items() if now - since > _FORGET_AFTER]:
            if area != self._area and area not in self.routes.next_hops:
                del self._adverts[area], self._lost[area], self._sizes[area]

    @property
    def routes(self) -> Routes:
        if self._routes is None:
            self._routes = self._compute()
        return self._routes

    def _compute(self) -> Routes:
        # Built in sorted order, because that order breaks the ties between equal links.
        graph = nx.Graph()
        graph.add_nodes_from(sorted({self._area, *self._adverts}))
        for area, advert in sorted(self._adverts.items()):
            for other, link in sorted(advert.links.items()):
                if area < other and (far := self._adverts.get(other)) and (back := far.links.get(area)):
                    graph.add_edge(
                        area, other, weight=max(_cost(link), _cost(back)), weak=link.weak or back.weak
                    )
        paths = nx.single_source_dijkstra_path(graph, self._area)
        for area in self._adverts:
            if area in paths:
                self._lost.pop(area, None)
            else:
                self._lost.setdefault(area, asyncio.get_running_loop().time())
        tree = [edge for edge in nx.minimum_spanning_edges(graph, data=False) if edge[0] in paths]
        versions = [(area, a.epoch, a.seq) for area, a in sorted(self._adverts.items()) if area in paths]
        return Routes(
            next_hops={area: path[1] for area, path in paths.items() if area != self._area},
            tree=frozenset(map(frozenset, tree)),
            branches=[
                one if other == self._area else other for one, other in tree if self._area in (one, other)
            ],
            adjacent={area: edge["weak"] for area, edge in graph[self._area].items()},
            digest=_digest(versions),
        )


def _cost(link: Link) -> int:
    return 1 + link.latency_ms + link.weak * _WEAK_COST + link.leaving * _LEAVING_COST


def _digest(versions: list[tuple[str, str, int]]) -> str:
    text = "".join(f"{area} {epoch} {seq}\n" for area, epoch, seq in versions)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
