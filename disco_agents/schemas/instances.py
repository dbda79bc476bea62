"""What the instances of an area tell each other, and what an area leaves with those that may adopt it."""

from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from disco_agents.schemas.bus import Area, Count

Generation = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Place = tuple[str, str]
"""The kind and key of a stored value."""
Term = Annotated[str, Field(pattern=r"^[0-9a-f]{24}$")]
Version = tuple[Term, Count]
"""Names one change to a store: its writer's term, and its number in that term. A later one sorts higher."""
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
    """A checksum of the values in the sender's store."""
    history: Count | None = None
    """A checksum of its version vector. The first release gives none."""
    store_failure: Annotated[str, Field(max_length=1000)] | None = None
    """Why what it holds is not on its disk."""
    lacking: bool = False
    """It knows that another instance holds changes which it lacks."""
    formerly: InstanceName | None = None
    """Its name before its machine got another."""


class StoreCopy(BaseModel):
    """A part of some changes to a store, or of all of it."""

    life: Count
    entries: list[tuple[str, str, str | None]]
    """Kind, key and value. Null deletes."""
    span: tuple[Place | None, Place | None] | None = None
    """From the first place to just before the second, there is nothing but `entries`. Null is no bound."""
    versions: list[Version | None] | None = None
    """One for each entry. The first release gives none, and reads none of the fields from here on."""
    seen: dict[Term, Count] = {}
    """The sender's version vector, or with `since` what has changed in it. The first part has it."""
    since: Count | None = None
    """The `history` of the stores to which these changes apply. Without it, the parts are a whole store."""
    batch: Count = 0
    """Equal in the parts that belong together."""
    part: Count = 0
    parts: Annotated[int, Field(ge=0, le=4096)] = 0
    to_leader: bool = False
    """It comes from a standby, which holds changes that its leader lacks."""

    @model_validator(mode="after")
    def _has_all_versions(self) -> Self:
        if self.versions is not None and len(self.versions) != len(self.entries):
            raise ValueError("each entry needs a version")
        return self


class Replica(BaseModel):
    """What an instance remembers of another's store."""

    equal_until: Version | None = None
    """Our latest change when it last had the same store. Null while it still has."""
    ahead: bool = False
    """It has led with changes that have not reached us."""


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
