"""What travels on the bus. Fields and kinds may be added: a reader skips those that it does not know."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

VERSION = 1
MAX_ANCESTORS = 32
MAX_AREAS = 4096
MAX_LATENCY_MS = 60_000
MAX_TIMEOUT = 300.0

Area = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]+$", max_length=63)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Scope = Annotated[str, Field(max_length=255)]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Epoch = Annotated[str, Field(pattern=r"^[0-9a-f]{24}$")]
"""One life of a node: 16 digits that order it among the area's lives, then 8 that never change in it."""


class Envelope(BaseModel):
    # pydantic's cache would keep thousands of addresses that are long gone.
    model_config = ConfigDict(cache_strings=False)

    v: Literal[1]
    area: Area
    epoch: Epoch
    id: Count
    kind: str
    topic: str = Field(max_length=255)
    to: Area | None = None
    periodic: bool = False
    body: Any
    sig: str | None = Field(default=None, pattern=r"^[A-Za-z0-9+/]{86}==$")
    """Ed25519, in base64, of the envelope's bytes without `,"sig":"..."`, which must be its last member."""


class KeepAlive(BaseModel):
    instance: str = Field(max_length=100)
    ancestors: list[Area] = Field(default=[], max_length=MAX_ANCESTORS)
    """The sender's parent, that one's parent, and so on."""
    wanted: bool = False
    """The sender watches the receiver, which should send keep-alives in return."""
    ask: bool = False
    """Answer now."""
    unheard: bool = False
    """The sender does not hear the receiver."""
    topology: str | None = None
    """Between brokers: a digest of the adverts that the sender holds."""


class Request(BaseModel):
    call: Count
    """The same in every retry."""
    name: str = Field(max_length=255)
    timeout: Seconds = Field(le=MAX_TIMEOUT)
    body: Any


class Reply(BaseModel):
    caller: str = Field(max_length=8)
    """The last 8 digits of the requester's epoch."""
    call: Count
    error: str | None = None
    busy: bool = False
    """This copy of the request was over a limit, and did not act. Another copy still may."""
    body: Any = None


class Update(BaseModel):
    """One part of a batch, which leads from `seq - 1` to `seq`, or of a snapshot at `seq`."""

    scope: Scope
    seq: Count
    snapshot: bool = False
    closed: bool = False
    """In this epoch the sender has no such stream."""
    part: Count = 0
    parts: int = Field(default=1, ge=1, lt=2**63)
    records: dict[str, dict[str, Any]] = {}
    """By kind, then key. Null deletes."""


class Digest(BaseModel):
    scope: Scope
    seq: Count


class Position(BaseModel):
    epoch: Epoch
    seq: Count
    silent: Seconds = 0.0
    """How long ago the follower last heard this epoch."""


class Sync(BaseModel):
    """Asks for a snapshot from each owner that is not where `have` says."""

    scope: Scope
    have: dict[Area, Position] = Field(default={}, max_length=MAX_AREAS)


class Hello(BaseModel):
    """Asks an area that cannot discover the sender to pair with its broker."""

    host: str = Field(min_length=1, max_length=255)
    port: int = Field(ge=1, le=65535)
    signature: str = Field(pattern=r"^[0-9a-f]{64}$")
    """HMAC-SHA-256 of `hello SENDER RECEIVER HOST PORT` with the shared secret."""


class Link(BaseModel):
    model_config = ConfigDict(extra="allow")

    latency_ms: int = Field(default=0, ge=0, le=MAX_LATENCY_MS)
    weak: bool = False
    leaving: bool = False
    """Its cable is gone, and the brokers will soon unpair."""


class Advert(BaseModel):
    """The areas whose brokers an area hears. Relays pass on the members that they do not know."""

    model_config = ConfigDict(extra="allow")

    area: Area
    epoch: Epoch
    seq: Count
    links: dict[Area, Link]
    silent: Seconds = 0.0
    """How long the area has been out of the relaying node's reach."""


class Adverts(BaseModel):
    adverts: list[Advert] = Field(max_length=MAX_AREAS)
