"""One additive integer that orders paths, exact in a float64.

From the top: the operator's cost; a tie-break between the ports of a bridged segment; and the number
of times that the path passes between a switch and a border.
"""

from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

_COST = 1 << 30
_TIE_BREAK = 1 << 10

LONGEST = 1 << 53
"""No record holds a distance of this length or more."""

AVOID = 100_000
"""Added to the cost of a link that should carry traffic only when nothing else can."""


def link_weight(cost: int) -> int:
    return 2 * cost * _COST


def border_weight(cost: int, tie_break: int = 0) -> int:
    """From a switch to the middle of its peering link or segment."""
    return cost * _COST + tie_break * _TIE_BREAK + 1


def crossings(distance: float) -> int:
    """How many borders a path of this length reaches or crosses."""
    return (int(distance) % _TIE_BREAK + 1) // 2


def all_crossings(distances: NDArray[np.float64]) -> NDArray[np.int64]:
    """`crossings` of each; 0 where there is no path."""
    exact = np.where(distances < LONGEST, distances, 0).astype(np.int64)
    return ((exact & _TIE_BREAK - 1) + 1) >> 1


def relative(distances: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each row less what its distances have in common. Their order and their crossings stay."""
    least = distances.min(axis=1, initial=np.inf, keepdims=True)
    common: NDArray[np.float64] = np.floor(np.where(least < np.inf, least, 0) / _TIE_BREAK) * _TIE_BREAK
    return distances - common


class Extent(NamedTuple):
    """The most that any of some paths has of each."""

    cost: int = 0
    crossings: int = 0


LIMIT = Extent(LONGEST // link_weight(1), _TIE_BREAK // 2)
"""A path must stay below both."""


def extent_of(distances: NDArray[np.float64]) -> Extent:
    finite = distances[distances < np.inf]
    return Extent(round(finite.max(initial=0) / link_weight(1)), int(all_crossings(finite).max(initial=0)))


def widest(extents: Sequence[Extent]) -> Extent:
    return Extent(*map(max, zip(*extents, strict=True)))


def tie_breaks(ports: Sequence[str]) -> list[int]:
    """Distinct offsets for a segment's ports, so that all areas find the same one nearest to a host.

    Two ports' offsets cancel, so parallel bridged links still tie and share the traffic.
    """
    values = [2 * (crc32(port.encode()) % 1024 * 16 + rank) for rank, port in enumerate(ports)]
    mean = sum(values) // len(values)
    return [value - mean for value in values]
