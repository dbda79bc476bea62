"""Explicit paths through one area."""

from typing import Literal

from pydantic import Field

from disco_agents.schemas.paths import Record

LANE_LABELS = 7680

Protocol = Literal["tcp", "udp", "icmp"]


class Selector(Record):
    """Frames for one MAC address that enter the area at a lane's first switch. The narrowest one wins."""

    destination: str
    port: int | None = None
    """The port that they come in by. None stands for all with hosts, and for bridged segments."""
    source: str | None = None
    protocol: Protocol | None = None
    source_port: int | None = None
    destination_port: int | None = None


class Lane(Record):
    hops: tuple[tuple[int, int], ...] = Field(min_length=1)
    """Each switch, and the port that frames leave it by. A last port of 0 hands them to their host."""
    selectors: tuple[Selector, ...]
    """No two lanes may have the same one, unless they are `labelled`."""
    labelled: bool = False
    """It takes only frames to which the area before has given this lane's label."""
    onward: int | None = Field(default=None, ge=1, le=LANE_LABELS)
    """The label of a labelled lane beyond the last port, a peering link."""
    rate: int | None = None
    """bit/s that the selectors let pass."""
    reserved: bool = False
    """Its frames are not held to what reservations leave of a link."""
    waiting: bool = False
    """All rules are in place but those of the selectors, so that one step will open it."""
    label: int = Field(default=0, ge=0, le=LANE_LABELS)
    """Given by `Lanes.put`."""
