"""What changed in the network model. An event names the thing; the model has its present state."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Event:
    """Events are hashable, so equal ones that wait for a busy agent merge into one."""


@dataclass(frozen=True, slots=True)
class EventsLost(Event):
    """This agent's queue overflowed: it should read again all that it cares about."""


@dataclass(frozen=True, slots=True)
class NeighbourUp(Event):
    area: str


@dataclass(frozen=True, slots=True)
class NeighbourDown(Event):
    area: str
    graceful: bool


@dataclass(frozen=True, slots=True)
class TopologyChanged(Event):
    """A switch, port or link of this area came, went or changed."""


@dataclass(frozen=True, slots=True)
class PathsChanged(Event):
    """Distances may have changed, here or in another area."""


@dataclass(frozen=True, slots=True)
class HostEvent(Event):
    mac: str


@dataclass(frozen=True, slots=True)
class HostAppeared(HostEvent):
    pass


@dataclass(frozen=True, slots=True)
class HostMoved(HostEvent):
    pass


@dataclass(frozen=True, slots=True)
class HostGone(HostEvent):
    pass


@dataclass(frozen=True, slots=True)
class ClaimsChanged(Event):
    """Something changed about who has, or who asks for, a MAC address or a `VLAN/IP` address."""

    key: str


@dataclass(frozen=True, slots=True)
class AddressSeen(Event):
    """A stub's host has stated an address that its record lacks."""

    area: str
    mac: str
    vlan: int
    ip: str
    router: bool | None


@dataclass(frozen=True, slots=True)
class AnchorChanged(Event):
    """A place with hosts was announced or withdrawn, or lies at other distances."""

    name: str


@dataclass(frozen=True, slots=True)
class OutlineChanged(Event):
    """The cables between areas changed, or an area split or joined."""


@dataclass(frozen=True, slots=True)
class HierarchyChanged(Event):
    """This node reports to another parent, or live nodes have superseded a silent one."""
