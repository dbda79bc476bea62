"""Whom a node has heard lately, and what they said about their place in the hierarchy."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from disco_agents.messenger.identity import nonce_of
from disco_agents.schemas.bus import MAX_ANCESTORS, MAX_AREAS, KeepAlive
from disco_agents.schemas.config import Config

KEEPALIVE_PERIOD = 0.5
MISSED_KEEPALIVES = 3
UNANSWERED_KEEPALIVES = 8
"""So many in a row are no chance loss."""
# An area that does not know of us is heard only by its digests, with gaps.
_LATELY = 10


@dataclass(frozen=True, slots=True)
class Neighbour:
    """An area at the far end of our peering links."""

    area: str
    broker: tuple[str, int] | None
    links: int
    weak: bool = False
    latency: float = 0.0
    """Seconds, one way."""


@dataclass(slots=True)
class Contact:
    epoch: str
    silent_periods: int = 0
    """Counted, not timed: a stall of our own loop is not a neighbour's failure."""
    left: bool = False
    wants_us: bool = False
    ancestors: list[str] = field(default_factory=list)
    unanswered: int = 0
    """Periods in which we heard it, since it last showed that it hears us."""
    complaint: int = 0
    """Periods for which its word that it does not hear us still holds."""

    @property
    def heard(self) -> bool:
        # The first period is only partly silent.
        return not self.left and self.silent_periods <= MISSED_KEEPALIVES


class Contacts:
    def __init__(self, config: Config, changed: Callable[[], None]) -> None:
        self._config = config
        self._changed = changed
        self._contacts: dict[str, Contact] = {}

    def get(self, area: str) -> Contact | None:
        return self._contacts.get(area)

    def admits(self, area: str) -> bool:
        """A crowd of new names must not push out an area that is heard."""
        return area in self._contacts or len(self._contacts) < MAX_AREAS

    def hears(self, area: str) -> bool:
        return (contact := self._contacts.get(area)) is not None and contact.heard

    def watchers(self) -> list[str]:
        return [area for area, contact in self._contacts.items() if contact.wants_us and contact.heard]

    def deaf(self) -> list[str]:
        """The areas that we hear, and that do not hear us."""
        return sorted(
            area
            for area, contact in self._contacts.items()
            if contact.unanswered >= UNANSWERED_KEEPALIVES and not contact.left
        )

    def count_unanswered(self, asked: Collection[str]) -> None:
        """Once a period. An area that hears our keep-alives answers with its own if we `asked` for them."""
        for area, contact in self._contacts.items():
            if contact.silent_periods > _LATELY or not (area in asked or contact.complaint):
                contact.unanswered = 0
            elif contact.heard:
                contact.unanswered += 1
            contact.complaint = max(contact.complaint - 1, 0)

    def children(self) -> list[str]:
        us = [self._config.area]
        return sorted(area for area, contact in self._contacts.items() if contact.ancestors[:1] == us)

    def ancestors(self) -> list[str]:
        """From our parent upwards. In a cycle the list ends with our own area."""
        if (parent := self._config.parent) is None:
            return []
        contact = self._contacts.get(parent)
        chain = [parent, *(contact.ancestors if contact and contact.heard else ())]
        if self._config.area in chain:
            del chain[chain.index(self._config.area) + 1 :]
        return chain[:MAX_ANCESTORS]

    def note(self, area: str, epoch: str, keepalive: KeepAlive | None = None) -> None:
        """Any message is a sign of life, unless a goodbye overtook it."""
        contact = self._contacts.get(area)
        if contact is None:
            contact = self._contacts[area] = Contact(epoch, silent_periods=MISSED_KEEPALIVES + 1)
        elif contact.left and nonce_of(contact.epoch) == nonce_of(epoch):
            return
        changed = not contact.heard
        if nonce_of(contact.epoch) != nonce_of(epoch):
            contact.unanswered = 0
        contact.epoch, contact.silent_periods, contact.left = epoch, 0, False
        if keepalive:
            changed |= (contact.ancestors, contact.wants_us) != (keepalive.ancestors, keepalive.wanted)
            contact.ancestors, contact.wants_us = keepalive.ancestors, keepalive.wanted
            if keepalive.unheard:
                contact.complaint = MISSED_KEEPALIVES
            else:
                contact.unanswered = contact.complaint = 0
        if changed:
            self._changed()

    def leave(self, area: str, epoch: str) -> None:
        contact = self._contacts.get(area)
        if contact and contact.heard and nonce_of(contact.epoch) != nonce_of(epoch):
            return  # Its successor is here already.
        self.note(area, epoch)
        self._contacts[area].left = True
        self._changed()

    def tick(self) -> None:
        for contact in self._contacts.values():
            contact.silent_periods += 1
            if contact.silent_periods == MISSED_KEEPALIVES + 1:
                self._changed()
        if len(self._contacts) >= MAX_AREAS:
            self._contacts = {area: contact for area, contact in self._contacts.items() if contact.heard}
