"""The traffic that enters the area, as measured on request, and what has been moved off shortest paths."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from disco_agents.routing.interior import End
from disco_agents.schemas.engineering import Move


class Aggregate(NamedTuple):
    """The frames for one MAC address that enter the area at one switch."""

    switch: int
    port: int
    """A peering port, or 0 for all with hosts or bridges."""
    destination: str


class Demand(NamedTuple):
    """bit/s, all over the same time."""

    rates: dict[Aggregate, float]
    """Without reserved traffic."""
    sent: dict[End, float]


class Traffic:
    def __init__(self) -> None:
        self.measure: Callable[[], Awaitable[Demand]] | None = None
        """Since the last call. Adds counting rules where they are needed. None without our own tables."""
        self.stop_measuring: Callable[[], None] = lambda: None
        """Takes the counting rules away."""
        self.turn: Callable[[str], int] = lambda _: 0
        """Which of several equal exits a host's frames take, modulo their number."""
        self.moves: dict[str, tuple[Move, ...]] = {}
        """By area: this one's, and the shifts that children have reported."""
