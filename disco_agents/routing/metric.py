"""One additive integer that orders paths, exact in a float64.

From the top: the operator's cost; a tie-break between the ports of a bridged segment; and the number
of times that the path passes between a switch and a border.
"""

from collections.abc import Sequence
from zlib import crc32

_COST = 1 << 30
_TIE_BREAK = 1 << 10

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


def tie_breaks(ports: Sequence[str]) -> list[int]:
    """Distinct offsets for a segment's ports, so that all areas find the same one nearest to a host.

    Two ports' offsets cancel, so parallel bridged links still tie and share the traffic.
    """
    values = [2 * (crc32(port.encode()) % 1024 * 16 + rank) for rank, port in enumerate(ports)]
    mean = sum(values) // len(values)
    return [value - mean for value in values]
