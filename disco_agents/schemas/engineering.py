"""Traffic engineering: what areas and their parent tell each other. Rates are in bit/s."""

from typing import Annotated

from pydantic import Field

from disco_agents.schemas.paths import MAX_BORDERS, Record

MAX_PAIRS = 64
MAX_DESTINATIONS = 8
MAX_MOVES = 1024

BitRate = Annotated[float, Field(ge=0, le=1e18)]


class Pair(Record):
    """The traffic for one MAC address that enters an area at one place."""

    neighbour: str | None
    """The area that it comes from. None for the area's own hosts."""
    destination: str
    rate: BitRate


class Plea(Record):
    """The pairs that an area cannot place well by itself, heaviest first."""

    pairs: tuple[Pair, ...] = Field(max_length=MAX_PAIRS)


class Received(Record):
    """The reply to a plea, or to shifts."""


class Bottleneck(Record):
    link: str
    """A name that says nothing of where the link is."""
    capacity: BitRate = Field(gt=0)
    load: BitRate


class Passage(Record):
    """How frames for one destination go on from one border."""

    destination: str
    border: str
    bottlenecks: tuple[Bottleneck, ...] = Field(max_length=256)
    exit: str | None = None
    """The border that they leave by. None where they arrive."""


class Enquiry(Record):
    destinations: tuple[str, ...] = Field(max_length=MAX_DESTINATIONS)


class Outlook(Record):
    """An area's passages from each of its peering links."""

    neighbours: dict[str, str] = Field(max_length=MAX_BORDERS)
    """The area beyond each peering link."""
    passages: tuple[Passage, ...] = Field(max_length=MAX_BORDERS * MAX_DESTINATIONS)


class Order(Record):
    """Has an area move traffic off the busy links that lie beyond its exits."""

    passages: tuple[Passage, ...] = Field(max_length=MAX_BORDERS * MAX_DESTINATIONS)
    """From its peering links all the way to the destinations."""


class Outcome(Record):
    pairs: tuple[Pair, ...] = Field(default=(), max_length=MAX_PAIRS)
    """What is still on busy links after an order."""
    loads: dict[str, BitRate] = Field(default={})
    """Of the order's bottlenecks, after the moves."""


class Move(Record):
    """Traffic that is off its shortest path."""

    area: str
    switch: int
    port: int | None
    """The peering port that it enters by. None for the switch's own hosts."""
    destination: str
    rate: int
    path: list[int]
    """The switches. Empty in a parent's list."""
    exit: str | None
    """The border that it leaves by, if that is not its usual one."""
    ordered: bool
    """It was moved at a rooter's order."""


class Shifts(Record):
    """For the parent: all moves to another exit."""

    moves: tuple[Move, ...] = Field(max_length=MAX_MOVES)
