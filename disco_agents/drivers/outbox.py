"""The messages that wait for a broker."""

from collections import deque

OUTBOX_MESSAGES = 10_000
OUTBOX_BYTES = 32 * 2**20


class Outbox:
    """Bounded: it drops its oldest."""

    def __init__(self) -> None:
        self._messages: deque[tuple[str, bytes]] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, topic: str, body: bytes) -> int:
        """Returns how many older messages made way."""
        self._messages.append((topic, body))
        self._bytes += len(body)
        dropped = 0
        while len(self._messages) > OUTBOX_MESSAGES or self._bytes > OUTBOX_BYTES:
            self.take()
            dropped += 1
        return dropped

    def take(self) -> tuple[str, bytes]:
        topic, body = self._messages.popleft()
        self._bytes -= len(body)
        return topic, body
