"""Recognises a message that has arrived before."""

from disco_agents.messenger.identity import nonce_of
from disco_agents.schemas.bus import MAX_AREAS, Envelope

_WINDOW = 2**14
_WINDOW_MASK = 2**_WINDOW - 1
_MAX_SENDERS = 2 * MAX_AREAS


class Duplicates:
    """Keeps each sender's highest id, and one bit for each id in the window below it."""

    def __init__(self) -> None:
        self._senders: dict[tuple[str, str], tuple[int, int]] = {}

    def seen(self, envelope: Envelope) -> bool:
        """Notes the message. One that is older than the window counts as seen."""
        sender = envelope.area, nonce_of(envelope.epoch)
        highest, bits = self._senders.pop(sender, (envelope.id, 0))
        if envelope.id > highest:
            highest, bits = envelope.id, (bits << min(envelope.id - highest, _WINDOW)) & _WINDOW_MASK
        age = highest - envelope.id
        bit = 1 << age if age < _WINDOW else 0
        self._senders[sender] = highest, bits | bit
        if len(self._senders) > _MAX_SENDERS:
            del self._senders[next(iter(self._senders))]
        return not bit or bool(bits & bit)
