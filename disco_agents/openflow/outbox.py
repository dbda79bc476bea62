"""Carries messages from the node's loop to a switch's connection, where sending may block."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress


class Outbox:
    """The loop puts, and a thread runs. What one turn of the loop puts leaves as one buffer.

    A socket wakes the runner: it is the one signal that works between any mix of real and green threads.
    """

    def __init__(self, offer: Callable[[bytes], bytes | None] = lambda buffer: buffer) -> None:
        """`offer` sends what it can without waiting, and returns what it leaves to the runner."""
        self._offer = offer
        self._fresh: list[bytes] = []
        self._buffers: deque[bytes] = deque()
        # Each total has one writer, so neither needs a lock.
        self._bytes_put = self._bytes_offered = self._bytes_sent = 0
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._rung = self._closed = False
        self._repeated = b"", 0.0
        self._lease_end = 0.0

    @property
    def backlog(self) -> int:
        return self._bytes_put - self._bytes_offered - self._bytes_sent

    def put(self, buffer: bytes) -> None:
        if not self._closed:
            if not self._fresh:
                asyncio.get_running_loop().call_soon(self._flush)
            self._bytes_put += len(buffer)
            self._fresh.append(buffer)

    def _flush(self) -> None:
        buffer, self._fresh = b"".join(self._fresh), []
        left = self._offer(buffer) if self.backlog == len(buffer) else buffer
        self._bytes_offered += len(buffer) - len(left or b"")
        if left is not None:
            self._buffers.append(left)
            self._ring()

    def repeat(self, buffer: bytes, period: float, lease: float) -> None:
        """The runner sends it by itself, until it is replaced or its lease ends."""
        self._repeated, self._lease_end = (buffer, period), 0.0
        self.renew(lease)

    def renew(self, lease: float) -> None:
        old_end, self._lease_end = self._lease_end, time.monotonic() + lease
        if self._repeated[0] and old_end <= time.monotonic():  # Otherwise the runner wakes by itself.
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
        repeated_at, wait = float("-inf"), None
        with self._bell, self._ear:
            while not self._closed:
                self._ear.settimeout(wait)
                with suppress(TimeoutError):
                    self._ear.recv(16)
                self._rung = False
                (repeated, period), now, wait = self._repeated, time.monotonic(), None
                if repeated and now < self._lease_end:
                    if now >= repeated_at + period:
                        repeated_at = (
                            now - now % period
                        )  # In step with other switches, so answers come together.
                        send(repeated)
                    wait = max(0.001, repeated_at + period - now)
                if self._buffers:
                    buffer = b"".join([self._buffers.popleft() for _ in range(len(self._buffers))])
                    send(buffer)
                    self._bytes_sent += len(buffer)
