"""ICMP echo through the hosts' own kernels. Sockets instead of processes make hundreds of pairs cheap."""

import select
import socket
import struct
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from disco_agents.lab import holder

_HEADER = struct.Struct("!B5xHI")  # Type, sequence number, and in the payload our wider count.
_DONT_FRAGMENT = {False: (socket.IPPROTO_IP, 10, 2), True: (socket.IPPROTO_IPV6, 23, 2)}


def full_size(mtu: int, ipv6: bool) -> int:
    """The payload that fills a frame."""
    return mtu - (48 if ipv6 else 28)


def open_echo(namespace: str, address: str) -> socket.socket:
    """Runs in the sandbox."""
    ipv6 = ":" in address
    family, protocol = (
        (socket.AF_INET6, socket.IPPROTO_ICMPV6) if ipv6 else (socket.AF_INET, socket.IPPROTO_ICMP)
    )
    with holder.inside(namespace):
        echo = socket.socket(family, socket.SOCK_DGRAM, protocol)
    echo.setsockopt(*_DONT_FRAGMENT[ipv6])
    echo.connect((address, 0))
    return echo


@dataclass(frozen=True)
class PingResult:
    """True if every request was answered exactly once."""

    sent: int
    lost: int
    duplicates: int
    round_trips: tuple[float, ...]
    longest_gap: float
    """Seconds between two replies."""

    def __bool__(self) -> bool:
        return self.sent > 0 and not self.lost and not self.duplicates

    def __repr__(self) -> str:
        return f"{self.sent} sent, {self.lost} lost, {self.duplicates} duplicates"


class Echo:
    """The requests and replies of one pair."""

    def __init__(self, connection: socket.socket, size: int) -> None:
        self.socket = connection
        self.sent: list[float] = []
        self.answered: dict[int, float] = {}
        self._duplicates = 0
        self._padding = bytes(max(0, size - 4))

    def send(self) -> None:
        kind, number = 128 if self.socket.family == socket.AF_INET6 else 8, len(self.sent)
        self.sent.append(time.monotonic())
        with suppress(OSError):  # Unreachable or too big: lost.
            self.socket.send(_HEADER.pack(kind, number & 0xFFFF, number) + self._padding, socket.MSG_DONTWAIT)

    def receive(self) -> None:
        with suppress(OSError):
            while reply := self.socket.recv(65536, socket.MSG_DONTWAIT):
                number = _HEADER.unpack_from(reply)[2]
                self._duplicates += number in self.answered
                self.answered.setdefault(number, time.monotonic())

    def result(self) -> PingResult:
        return PingResult(
            sent=len(self.sent),
            lost=len(self.sent) - len(self.answered),
            duplicates=self._duplicates,
            round_trips=tuple(at - self.sent[number] for number, at in self.answered.items()),
            longest_gap=max((b - a for a, b in pairwise(self.answered.values())), default=0),
        )


def ping_all(echoes: Sequence[Echo], count: int, interval: float, timeout: float) -> list[PingResult]:
    """Pings all pairs side by side, and closes their sockets."""
    try:
        for number in range(count):
            for echo in echoes:
                echo.send()
            if number < count - 1:
                _listen(echoes, interval, until_answered=False)
        _listen(echoes, timeout, until_answered=True)
        return [echo.result() for echo in echoes]
    finally:
        for echo in echoes:
            echo.socket.close()


def _listen(echoes: Sequence[Echo], seconds: float, until_answered: bool) -> None:
    deadline = time.monotonic() + seconds
    by_descriptor = {echo.socket.fileno(): echo for echo in echoes}
    poller = select.poll()
    for descriptor in by_descriptor:
        poller.register(descriptor, select.POLLIN)
    while (left := deadline - time.monotonic()) > 0:
        if until_answered and all(len(echo.answered) == len(echo.sent) for echo in echoes):
            return
        for descriptor, _ in poller.poll(left * 1000):
            by_descriptor[descriptor].receive()


class ContinuousPing:
    """Pings in the background until it is stopped."""

    def __init__(self, echo: Echo, interval: float) -> None:
        self._echo = echo
        self._stopping = threading.Event()
        self._patience = 0.0
        self._thread = threading.Thread(target=self._run, args=(interval,), daemon=True)
        self._thread.start()

    @property
    def received(self) -> int:
        return len(self._echo.answered)

    def stop(self, patience: float = 1.0) -> PingResult:
        """Waits that long for replies that are still on their way. Asking again gives the same result."""
        self._patience = patience
        self._stopping.set()
        self._thread.join()
        return self._echo.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _run(self, interval: float) -> None:
        with self._echo.socket:
            while not self._stopping.is_set():
                self._echo.send()
                _listen([self._echo], interval, until_answered=False)
            _listen([self._echo], self._patience, until_answered=True)
