"""Carries messages from the node's loop to an os-ken datapath, whose `send` may block."""

import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress


class Outbox:
    """One thread puts and another runs.

    A socket wakes the runner: it is the one signal that works between any mix of real and green threads.
    """

    def __init__(self) -> None:
        self._buffers: deque[bytes] = deque()
        # Each total has one writer, so neither needs a lock.
        self._bytes_put = self._bytes_sent = 0
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._rung = self._closed = False

    @property
    def backlog(self) -> int:
        return self._bytes_put - self._bytes_sent

    def put(self, buffer: bytes) -> None:
        if not self._closed:
            self._bytes_put += len(buffer)
            self._buffers.append(buffer)
            self._ring()

    def close(self) -> None:
        self._closed = True
        self._ring()

    def _ring(self) -> None:
        if not self._rung:
            self._rung = True
            with suppress(OSError):
                self._bell.send(b"!")

    def run(self, send: Callable[[bytes], object]) -> None:
        """Hands all that waits to `send` as one buffer, again and again, until closed."""
        with self._bell, self._ear:
            while not self._closed:
                self._ear.recv(16)
                self._rung = False
                if buffer := b"".join([self._buffers.popleft() for _ in range(len(self._buffers))]):
                    send(buffer)
                    self._bytes_sent += len(buffer)
