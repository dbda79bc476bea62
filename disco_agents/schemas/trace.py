"""The way of one frame through the installed rules. Fields may be added, never removed or renamed."""

from pydantic import BaseModel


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
