"""The switches and ports of this area."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from disco_agents.routing.interior import End


class PortId(NamedTuple):
    area: str
    switch: int
    port: int

    def __str__(self) -> str:
        return f"{self.area}/{self.switch}:{self.port}"

    @property
    def end(self) -> End:
        return self.switch, self.port


class PortKind(IntEnum):
    """The numbers are in cookies on switches, so they never change."""

    NEW = 1
    """Not classified yet: it learns hosts, and carries no broadcast."""
    EDGE = 2
    INTERIOR = 3
    PEERING = 4
    """A cable to another area."""
    SEGMENT = 5
    """A bridged network that other ports are on too, of this or other areas."""
    BLOCKED = 6
    """A switch like ours answers here, but no controller vouches for it."""


_BORDERS = PortKind.PEERING, PortKind.SEGMENT
_WITHOUT_ROUTES = PortKind.INTERIOR, PortKind.BLOCKED


def stub_border(area: str) -> str:
    """A stub, whose tables another application owns, counts as one bridged segment of this name."""
    return f"{area}*"


@dataclass(frozen=True)
class Port:
    """A port that is up."""

    id: PortId
    kind: PortKind
    peers: tuple[PortId, ...] = ()
    cost: int = 1
    capacity: int = 0
    """bit/s; 0 when unknown."""
    stub: str | None = None
    """The stub that this segment is."""
    seat: int = 0
    """Differs between all links to that stub."""

    @property
    def is_border(self) -> bool:
        return self.kind in _BORDERS

    @property
    def needs_routes(self) -> bool:
        """Frames come in here without a label, so the switch needs rules for hosts."""
        return self.kind not in _WITHOUT_ROUTES

    @property
    def border(self) -> str | None:
        """The name that every area on this peering link or segment gives it."""
        if not self.peers or not self.is_border:
            return None
        if self.stub:
            return stub_border(self.stub)
        first, second, *_ = sorted((self.id, *self.peers))
        return f"{first}={second}" if self.kind is PortKind.PEERING else f"{first}*"


@dataclass(frozen=True)
class Switch:
    label: int
    failover: bool = True
    """It has fast-failover groups."""
    connected: bool = True
    outdated: bool = False
    """Links changed while it was disconnected, so its rules may disagree with its neighbours'."""
    meters: bool = True
    meter_ids: tuple[int, ...] | None = field(default=None, repr=False)
    """Those that we may use, if it has few. Half are for packet-ins, and half for reservations."""
    late: bool = False
    """It joins a running area with old rules, and stays off the flood tree until those can be changed."""

    @property
    def packet_in_meters(self) -> int | None:
        return None if self.meter_ids is None else len(self.meter_ids) // 2

    @property
    def reservation_meters(self) -> int | None:
        return None if self.meter_ids is None else (len(self.meter_ids) + 1) // 2
