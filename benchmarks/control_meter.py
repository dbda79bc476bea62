"""Counts each node's messages, through a relay in front of its broker. See `benchmarks.control_bytes`."""

import asyncio
from collections import Counter

from disco_agents.messenger import wire

_STEADY_KINDS = ("keepalive", "digest", "presence")
_CONTENT_HEADER, _CONTENT_BODY = 2, 3
_PATIENCE = 25

Tally = Counter[tuple[str, str]]
"""By node, and `sent` or `received`."""


class Meter:
    def __init__(self) -> None:
        self.all, self.changes = Tally(), Tally()
        self._clock = asyncio.get_running_loop().time
        self._last_change = 0.0

    def take(self, key: tuple[str, str], body: bytes, size: int) -> None:
        self.all[key] += size
        envelope = wire.decode(body)
        if not envelope.periodic and envelope.kind not in _STEADY_KINDS:
            self.changes[key] += size
            self._last_change = self._clock()

    async def quiet(self, seconds: float = 1.5) -> None:
        began = self._clock()
        async with asyncio.timeout(_PATIENCE):
            while self._clock() - max(began, self._last_change) < seconds:
                await asyncio.sleep(0.1)

    async def rates(self, window: float) -> Tally:
        """Bytes a second."""
        self.all.clear()
        began = self._clock()
        await asyncio.sleep(window)
        if self._last_change > began:
            raise TimeoutError
        return Tally({key: round(size / (self._clock() - began)) for key, size in self.all.items()})


class Frames:
    """One direction of an AMQP 0-9-1 connection. A message is charged with the frames since the last one."""

    def __init__(self, meter: Meter, key: tuple[str, str]) -> None:
        self._meter, self._key = meter, key
        self._data, self._body = bytearray(), b""
        self._size = self._charged = 0

    def feed(self, data: bytes) -> None:
        self._data += data
        if self._data.startswith(b"AMQP"):
            del self._data[:8]
        while len(self._data) >= (length := int.from_bytes(self._data[3:7]) + 8):
            kind, payload = self._data[0], bytes(self._data[7 : length - 1])
            del self._data[:length]
            self._charged += length
            if kind == _CONTENT_HEADER:
                self._size, self._body = int.from_bytes(payload[4:12]), b""
            elif kind == _CONTENT_BODY:
                self._body += payload
                if len(self._body) == self._size:
                    self._meter.take(self._key, self._body, self._charged)
                    self._charged = 0


class Half(asyncio.Protocol):
    """One socket of a relayed connection."""

    def __init__(self, frames: Frames, other: asyncio.Transport | None = None) -> None:
        self._frames, self.other = frames, other

    def data_received(self, data: bytes) -> None:
        assert self.other
        self.other.write(data)
        self._frames.feed(data)

    def connection_lost(self, error: Exception | None) -> None:
        if self.other:
            self.other.close()


class NodeHalf(Half):
    """Reads nothing until it has a connection to the broker."""

    def __init__(self, meter: Meter, node: str, broker: tuple[str, int]) -> None:
        super().__init__(Frames(meter, (node, "sent")))
        self._broker, self._replies = broker, Frames(meter, (node, "received"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        transport.pause_reading()
        self._dialling = asyncio.create_task(self._dial(transport))

    async def _dial(self, near: asyncio.Transport) -> None:
        loop = asyncio.get_running_loop()
        try:
            self.other, _ = await loop.create_connection(lambda: Half(self._replies, near), *self._broker)
        except OSError:
            near.abort()  # As the broker would: the node then dials again.
        else:
            near.resume_reading()
