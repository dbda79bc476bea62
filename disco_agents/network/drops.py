"""The frames that agents want stopped in this area."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

from disco_agents.network.events import Event
from disco_agents.schemas.drops import Drop

Addresses = tuple[str | None, str | None]
"""Source and destination. None stands for any."""


@dataclass(frozen=True, slots=True)
class DropsChanged(Event):
    pass


class Drops:
    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._by_owner: dict[Hashable, list[Addresses]] = {}
        self.all: dict[Addresses, None] = {}
        """Replaced by each change, never altered."""

    def set(self, owner: Hashable, drops: Iterable[Drop]) -> None:
        self._by_owner[owner] = [(drop.source, drop.destination) for drop in drops]
        if not self._by_owner[owner]:
            del self._by_owner[owner]
        joined = dict.fromkeys(pair for pairs in self._by_owner.values() for pair in pairs)
        if joined != self.all:
            self.all = joined
            self._emit(DropsChanged())

    def stops(self, frame: bytes) -> bool:
        if not self.all:
            return False
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        return any(pair in self.all for pair in ((source, None), (None, destination), (source, destination)))
