"""What happens near the limits of summaries and distances, and how an operator is told."""

from collections import Counter
from collections.abc import Mapping

from disco_agents.routing.metric import AVOID, LIMIT, Extent
from disco_agents.schemas.paths import MAX_BORDERS

_LEGS = 4
"""A path is added up from this many distances at most, so none is too long while all are below a quarter."""


def usable_borders(areas_on: Mapping[str, tuple[str, ...]]) -> set[str]:
    """As many as a summary holds. Neighbours take turns, so that none is cut off for another's many links."""
    seen, turns = Counter[tuple[str, ...]](), {}
    for name, areas in sorted(areas_on.items()):
        turns[name] = seen[areas]
        seen[areas] += 1
    return set(sorted(turns, key=turns.__getitem__)[:MAX_BORDERS])


def describe(unused_borders: int, extent: Extent) -> dict[str, str]:
    """By the name of their counter."""
    problems = {}
    if unused_borders:
        problems["border_overflows"] = (
            f"An area or rooter can use {MAX_BORDERS} borders, and this one has {unused_borders} more, which"
            " no route takes. Split it, or give it areas with fewer links to the rest."
        )
    if extent.cost >= LIMIT.cost // _LEGS:
        problems["path_cost_warnings"] = (
            f"A part of a path costs {extent.cost:,}. A whole one of {LIMIT.cost:,} or more may be lost."
            f" Lower the costs in `ports`, or mend drained and impaired links, which add {AVOID:,} each."
        )
    if extent.crossings >= LIMIT.crossings // _LEGS:
        problems["path_length_warnings"] = (
            f"A part of a path crosses {extent.crossings} borders. A whole one that crosses {LIMIT.crossings}"
            " or more may lose its frames. Join areas, or add links between distant ones."
        )
    return problems
