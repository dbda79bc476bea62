"""Reservations as an operator asks for them and sees them."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from disco_agents.schemas.bus import Area
from disco_agents.schemas.lanes import Protocol
from disco_agents.schemas.units import Duration, Integer, Rate

PRIORITIES = 8
_LEAST_RATE, _MOST_RATE = 1000, 4 * 10**12  # What an OpenFlow meter can hold.


def _meterable(rate: int) -> int:
    if not _LEAST_RATE <= rate <= _MOST_RATE:
        raise ValueError("no switch can police this rate. Write one from 1k to 4T")
    return rate


def _link_end(text: str) -> str:
    if not (found := re.fullmatch(r"([A-Za-z0-9_.-]{1,63})/(\d{1,20}):(\d{1,10})", text)):
        raise ValueError("not the end of a link. Write AREA/SWITCH:PORT, as `disco show links` does")
    return f"{found[1]}/{int(found[2])}:{int(found[3])}"


Bandwidth = Annotated[Rate, AfterValidator(_meterable)]
Priority = Annotated[Integer, Field(ge=0, lt=PRIORITIES)]
Bound = Annotated[Duration, Field(gt=0, le=60)]
TransportPort = Annotated[Integer, Field(ge=1, le=65535)]
Areas = Annotated[tuple[Area, ...], Field(max_length=64)]
Links = Annotated[tuple[Annotated[str, AfterValidator(_link_end)], ...], Field(max_length=64)]
State = Literal["active", "degraded", "preempted"]


class Terms(BaseModel):
    model_config = ConfigDict(frozen=True)

    src: str = Field(max_length=64)
    dst: str = Field(max_length=64)
    bandwidth: Bandwidth
    """bit/s of Ethernet frames, in each direction."""
    priority: Priority = 0
    max_latency: Bound | None = None
    """Seconds, one way."""
    two_way: bool = False
    protocol: Protocol | None = None
    src_port: TransportPort | None = None
    dst_port: TransportPort | None = None
    avoid_areas: Areas = ()
    avoid_links: Links = ()
    """Either end, as `AREA/SWITCH:PORT`."""
    until: AwareDatetime | None = None

    @model_validator(mode="after")
    def _ports_have_a_protocol(self) -> Self:
        if (self.src_port or self.dst_port) and self.protocol not in ("tcp", "udp"):
            raise ValueError("a port needs a protocol. Give tcp or udp")
        return self


class ReservationRequest(Terms):
    model_config = ConfigDict(extra="forbid")

    key: str | None = Field(default=None, min_length=1, max_length=200)
    """Requests with one key make one reservation, however often and wherever they are sent."""


class ReservationChange(BaseModel):
    """What is left out stays. Null removes a bound or an end."""

    model_config = ConfigDict(extra="forbid")

    bandwidth: Bandwidth | None = None
    priority: Priority | None = None
    max_latency: Bound | None = None
    avoid_areas: Areas | None = None
    avoid_links: Links | None = None
    until: AwareDatetime | None = None


class HistoryEntry(BaseModel):
    time: AwareDatetime
    state: State
    reason: str


class ReservationView(Terms):
    id: str
    state: State
    path: list[str]
    """The areas from `src` to `dst`."""
    return_path: list[str]
    latency: float | None
    """Seconds, as last measured, of the slower direction."""
    enforced: bool
    """It is active, and switches guarantee it all the way. If not, `warnings` or `history` says why."""
    warnings: list[str]
    history: list[HistoryEntry]
