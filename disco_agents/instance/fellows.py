"""The other instances of our area, as heard through the broker."""

import asyncio

from disco_agents.schemas.instances import Presence

_MEMORY = 1.0
_MOST = 16


class Fellows:
    def __init__(self) -> None:
        self._heard: dict[int, tuple[float, Presence]] = {}
        self.any_seen = False

    def note(self, presence: Presence) -> None:
        self._heard.pop(presence.life, None)
        if not presence.resigns:
            self._heard[presence.life] = asyncio.get_running_loop().time(), presence
        if len(self._heard) > _MOST:
            del self._heard[next(iter(self._heard))]
        self.any_seen = True

    def standbys(self) -> list[Presence]:
        recent = asyncio.get_running_loop().time() - _MEMORY
        return [each for when, each in self._heard.values() if when > recent and each.generation is None]

    def successors(self, switches: int) -> list[Presence]:
        """The standbys that could do all that a leader with so many switches does."""
        return [each for each in self.standbys() if not each.drained and each.switches >= switches]

    def ahead_of(self, own: Presence) -> int:
        """How many standbys should try first. It only spares a race, which the switches would settle."""
        return sum(_order(each) < _order(own) for each in self.standbys())


def _order(presence: Presence) -> tuple[bool, int, bool, bool, str, int]:
    wanting = presence.lacking or bool(presence.store_failure)
    return (
        presence.drained,
        -presence.switches,
        wanting,
        not presence.stored,
        presence.instance,
        presence.life,
    )
