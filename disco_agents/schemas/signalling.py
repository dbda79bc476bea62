"""What reservation agents say to each other.

The area that owns a service surveys the areas towards its destination, books a leg in each, opens the
first leg, and from then on refreshes them all.
"""

from typing import Annotated, Literal

from pydantic import Field

from disco_agents.schemas.bus import Area, Count, Seconds
from disco_agents.schemas.lanes import LANE_LABELS, Selector
from disco_agents.schemas.paths import Record
from disco_agents.schemas.reservations import (
    Areas,
    Bandwidth,
    Links,
    Priority,
    ReservationChange,
    ReservationRequest,
    ReservationView,
)

Goal = Literal["cheap", "fast", "fastest", "wide"]
"""Least cost or latency among the paths that pre-empt least; least latency; most room, even if too little."""
Switch = Annotated[int, Field(ge=0, lt=2**64)]
End = tuple[Switch, Count]
Label = Annotated[int, Field(ge=1, le=LANE_LABELS)]


class Flow(Record):
    """One direction of a service."""

    service: str
    reverse: bool
    selector: Selector
    bandwidth: Bandwidth
    priority: Priority
    avoid_areas: Areas = ()
    avoid_links: Links = ()


class Survey(Record):
    """Asks for the ways on from one port. It changes nothing."""

    flow: Flow
    entry: End
    first: bool
    """The source is at `entry`."""
    goals: tuple[Goal, ...] = Field(max_length=4)


class Offer(Record):
    goal: Goal
    exit: End
    peers: tuple[tuple[Area, Switch, Count], ...]
    """The ports beyond the exit. None at the destination."""
    bridged: bool
    remaining: Count
    """The distance that ordinary routes have left beyond the exit."""
    harm: Seconds
    cost: Count
    latency: Seconds
    available: Count
    bottleneck: str


class Offers(Record):
    offers: tuple[Offer, ...] = ()
    label: Label = 1
    """One that is free, so that all areas can be booked at once."""
    beside: tuple[tuple[Area, Switch, Count], ...] = ()
    """The other ports on the source's bridged segment."""
    excuse: str | None = None
    """Why the area offers nothing at all, in words that follow its name."""


class Booking(Record):
    owner: Area
    attempt: str
    """Names all legs that are booked together. Two attempts of a flow share their bandwidth."""
    position: Count
    """Along the flow's path. The leg at 0 polices, and carries nothing until it is opened."""
    flow: Flow
    entry: End
    exit: End
    goal: Goal
    last: bool
    label: Label | None
    """None where frames come without one: from the source, or across a bridged segment."""
    onward: Label | None
    provisional: bool = False
    """What it pre-empts stays until a refresh names the attempt, and stands if the attempt is released."""

    @property
    def leg(self) -> str:
        return f"{self.attempt}{'<' if self.flow.reverse else '>'}{self.position}"


class Standing(Record):
    """How a leg is doing."""

    latency: Seconds = 0
    fault: str | None = None
    preempted: bool = False
    shunned: str | None = None
    """It works, on a link that has since been drained or impaired."""
    unenforced: tuple[str, ...] = ()
    unstored: bool = False
    """The fault is that the area's store cannot be written."""


class Booked(Record):
    standing: Standing
    way: Count = 0
    """Equal for legs that take the same links."""
    displaces: bool = False
    """Others must give way, once the owner has stored the service."""


class Opening(Record):
    leg: str
    way: str
    """Equal for flows that take the same links from end to end."""


class Release(Record):
    attempt: str


class Refresh(Record):
    owner: Area
    attempts: tuple[str, ...]
    """All that the owner wants kept in this area."""


class Standings(Record):
    legs: dict[str, Standing] | None
    """None while the area is starting, and cannot tell."""


class Nudge(Record):
    """Asks an owner for a refresh now."""

    area: Area


class Done(Record):
    pass


class Released(Record):
    unconfirmed: str = ""
    """The switches that may still hold the rules, each with the cause."""


class Order(Record):
    """For the owner: with `add`, `change`, or neither to delete."""

    id: str
    add: ReservationRequest | None = None
    change: ReservationChange | None = None
    changed: tuple[str, ...] = ()
    """The fields of `change` that count."""


class Outcome(Record):
    reservation: ReservationView | None = None
    status: int = 200
    """As in HTTP."""
    error: str = ""
    caveats: tuple[str, ...] = ()
    """What qualifies a success."""


class Listing(Record):
    after: str = ""


class Page(Record):
    reservations: tuple[ReservationView, ...]
    more: bool
