"""What an agent may learn from its node and ask of it."""

from collections.abc import Iterable
from typing import Any, Protocol

from disco_agents.messenger.driver import BusError
from disco_agents.schemas.api import HostView, LinkView, SwitchView
from disco_agents.schemas.drops import Drop
from disco_agents.schemas.reservations import ReservationView
from disco_agents.schemas.trace import Trace


class Refused(BusError):
    """Something that was asked for is not done. The text has the cause and the remedy."""


class NodeAccess(Protocol):
    """The lists are copies. An address is a MAC, IP or `VLAN/IP` address."""

    def hosts(self) -> list[HostView]:
        """Those that the node knows now. Under a rooter that may not be all."""

    def switches(self) -> list[SwitchView]:
        """This area's."""

    def links(self) -> list[LinkView]:
        """Those with an end in this area."""

    async def find_host(self, address: str) -> HostView:
        """Anywhere in the network. Raises Refused."""

    async def trace(self, src: str, dst: str) -> Trace:
        """The path that a frame takes now, through all areas. Raises Refused."""

    async def reserve(self, src: str, dst: str, bandwidth: int | str, **terms: Any) -> ReservationView:
        """Takes the terms of `POST /v1/reservations`. It lasts until released. Raises Refused."""

    async def release(self, reservation: str) -> None:
        """Ends a reservation, by its id. Raises Refused."""

    def drop(self, drops: Iterable[Drop]) -> None:
        """Makes these the agent's only drop rules, on all of this area's switches."""
