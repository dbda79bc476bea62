"""The way of one frame through the installed rules. Fields may be added, never removed or renamed."""

from typing import Annotated

from pydantic import BaseModel, Field

from disco_agents.schemas.paths import Host


class Hop(BaseModel):
    area: str
    switch: int
    in_port: int
    out_port: int | None
    """None where the frame ends."""
    reason: str


class Loss(BaseModel):
    """Where and why the frame, or the trace of it, ends. What is not known is None."""

    area: str | None
    switch: int | None
    reason: str


class Trace(BaseModel):
    src: str
    dst: str
    delivered: bool
    hops: list[Hop]
    lost: Loss | None = None


PortName = tuple[str, int, int]
"""Area, switch and port."""
FrameHex = Annotated[str, Field(pattern=r"^([0-9a-f]{2}){14,128}$")]


class Arrival(BaseModel):
    """Asks an area what its rules do with a frame for `dst` that arrives on one of its ports."""

    switch: int
    port: int = Field(ge=0, lt=1 << 32)
    frame: FrameHex
    dst: Host
    down: PortName | None = None
    """One end of a link that is to count as failed."""


class Leg(BaseModel):
    """The answer. A frame that is neither lost nor going onward has been delivered."""

    hops: list[Hop] = []
    lost: Loss | None = None
    onward: list[PortName] = []
    """Where `frame` arrives next: one port behind a cable, any of several behind a bridge."""
    frame: FrameHex | None = None
    beside: list[PortName] = []
    """The other ports on the bridged segment that the frame came from."""
