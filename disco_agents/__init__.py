"""A multi-controller SDN control plane for os-ken. Agents and drivers are written with these names."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from disco_agents.messenger.access import Refused
    from disco_agents.messenger.agent import (
        Agent,
        Message,
        every,
        on_change,
        on_event,
        on_message,
        on_request,
        route,
    )
    from disco_agents.messenger.driver import BusError, Driver, Peer
    from disco_agents.messenger.replicated import Replicated
    from disco_agents.network.events import (
        Event,
        EventsLost,
        HostAppeared,
        HostGone,
        HostMoved,
        NeighbourDown,
        NeighbourUp,
        TopologyChanged,
    )
    from disco_agents.network.quality import ThresholdCleared, ThresholdRaised
    from disco_agents.schemas.config import Config
    from disco_agents.schemas.doctor import Finding
    from disco_agents.schemas.drops import Drop

__all__ = [
    "Agent",
    "BusError",
    "Config",
    "Driver",
    "Drop",
    "Event",
    "EventsLost",
    "Finding",
    "HostAppeared",
    "HostGone",
    "HostMoved",
    "Message",
    "NeighbourDown",
    "NeighbourUp",
    "Peer",
    "Refused",
    "Replicated",
    "ThresholdCleared",
    "ThresholdRaised",
    "TopologyChanged",
    "every",
    "on_change",
    "on_event",
    "on_message",
    "on_request",
    "route",
]

_HOMES = (
    "network.events",
    "network.quality",
    "schemas.drops",
    "messenger.driver",
    "messenger.access",
    "messenger.agent",
)


def __getattr__(name: str) -> object:
    """Imports on first use, because every `disco` command imports this package."""
    for home in _HOMES if name in __all__ else ():
        if found := getattr(import_module(f"{__name__}.{home}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
