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
