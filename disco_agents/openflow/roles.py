"""OpenFlow roles: a switch takes changes from one master, and refuses a claim of an older generation."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Protocol

from disco_agents.openflow.datapath import Datapath

NO_GENERATION = -1
"""What a switch says that has never had a master. Generation ids are read as signed numbers."""


def wrapped(number: int) -> int:
    """As a signed number of 64 bits."""
    return (number + 2**63) % 2**64 - 2**63


def distance(generation: int, other: int) -> int:
    """Negative if `generation` is the older. Ids wrap around, so `<` and `max` do not order them."""
    return wrapped(generation - other)


def newest(generations: Iterable[int]) -> int:
    """Ids that are spread over more than half of the range have no newest. Then this is one of them."""
    found = NO_GENERATION
    for each in generations:
        if found == NO_GENERATION or (each != NO_GENERATION and distance(each, found) > 0):
            found = each
    return found


class Role(IntEnum):
    UNCHANGED = 0
    EQUAL = 1
    MASTER = 2
    SLAVE = 3


class SharedDatapath(Datapath, Protocol):
    """A connection to a switch that may have other controllers."""

    demoted: Callable[[], None]
    """Called when the switch refuses a message because we are its slave."""

    @property
    def local_address(self) -> tuple[str, int] | None:
        """Where the switch has reached us."""

    async def request_role(self, role: Role, generation: int) -> int | None:
        """The switch's generation id, or None if it refuses. A slave still gets frames and port changes."""

    def repeat_frame(self, frame: bytes | None, period: float = 0.0) -> None:
        """Keeps sending a frame to the switch's controllers, also while the loop is busy for a moment."""
