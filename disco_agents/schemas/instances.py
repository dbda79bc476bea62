"""What the instances of an area tell each other, and what an area leaves with those that may adopt it."""

from typing import Annotated

from pydantic import BaseModel, Field

from disco_agents.schemas.bus import Area, Count

Generation = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Place = tuple[str, str]
"""The kind and key of a stored value."""
InstanceName = Annotated[str, Field(max_length=100)]


class Pulse(BaseModel):
    """A switch's master sends it through the switch to all of that switch's controllers."""

    area: Area
    instance: InstanceName
    life: Count
    """Random: it tells two processes apart, whatever their names."""
    generation: Generation
    address: tuple[str, int] | None = None
    """Where the switch reaches the sender. Given while pulses come at their quick rate."""
    adopted: bool = False
    """The switch belongs to another area."""
    adoptable: bool = False


class Presence(BaseModel):
    """An instance sends it through the broker to the others of its area."""

    instance: InstanceName
    life: Count
    generation: Generation | None = None
    """Given by a leader only."""
    switches: Count = 0
    drained: bool = False
    behind: bool = False
    """A standby lacks records, which the leader should ask for again."""
    resigns: bool = False
    stored: Count = 0
    """A checksum of the sender's store."""


class StoreCopy(BaseModel):
    """Changes to a leader's store, or a part of all of it, for its standbys."""

    life: Count
    entries: list[tuple[str, str, str | None]]
    """Kind, key and value. Null deletes."""
    span: tuple[Place | None, Place | None] | None = None
    """From the first place to just before the second, there is nothing but `entries`. Null is no bound."""


class Drained(BaseModel):
    """In an instance's store while it is drained."""


class Offer(BaseModel):
    """Those of an area's switches that the sender could adopt."""

    area: Area
    switches: list[int]
    size: Count
    """How many switches the sender has."""


class Estate(BaseModel):
    """The copy of an area's view that its adopters keep."""

    links: list[tuple[int, int, Count]]
    """Two switches and the cost."""
    gateways: dict[Area, list[int]]
    """The switches that have a link to each neighbour."""
    offers: dict[Area, Offer]
    costs: list[tuple[int, int, Annotated[int, Field(ge=1, le=65535)]]] = []
    """Switch, port and configured cost."""
