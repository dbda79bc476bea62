"""Shares the switches of a dead area, or the areas of a dead rooter, among its neighbours."""

import heapq
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

T = TypeVar("T", int, str)


class Heir(NamedTuple):
    size: int
    gateways: Collection[object]
    """The orphans that it has a link to."""
    reach: Collection[object] | None = None
    """The only orphans that it could take; None for all."""


def share_out(links: Mapping[T, Mapping[T, int]], heirs: Mapping[str, Heir]) -> dict[T, str]:
    """HiDCoP's algorithm 3, for any number of heirs. `links` gives each orphan's neighbours and their costs.

    An heir that would still be smaller with all orphans than another is now has its pick. Otherwise each
    orphan goes to the heir with the nearest gateway. One that no heir can take is left out.
    """
    smallest = min((heir.size for heir in heirs.values()), default=0)
    modest = {name: heir for name, heir in heirs.items() if heir.size <= smallest + len(links)}
    shares: dict[T, str] = {}
    for takers in (modest, heirs):
        queue = [
            (0, heir.size, name, orphan)
            for name, heir in takers.items()
            for orphan in links
            if orphan in heir.gateways
        ]
        heapq.heapify(queue)
        while queue:
            distance, size, name, orphan = heapq.heappop(queue)
            if orphan not in shares and _can_take(takers[name], orphan):
                shares[orphan] = name
                for other, cost in links[orphan].items():
                    if other in links:
                        heapq.heappush(queue, (distance + cost, size, name, other))
    for orphan in links:
        able = [(heir.size, name) for name, heir in heirs.items() if _can_take(heir, orphan)]
        if orphan not in shares and able:
            shares[orphan] = min(able)[1]
    return shares


def _can_take(heir: Heir, orphan: object) -> bool:
    return heir.reach is None or orphan in heir.reach
