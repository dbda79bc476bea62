"""The owner's side of replicated records: all that one node publishes in one scope."""

import asyncio
from collections import deque
from collections.abc import Iterable, Mapping
from json.encoder import encode_basestring

from pydantic import BaseModel
from pydantic_core import to_json

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.topics import area_of
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import MAX_AREAS, Digest

_BATCH_INTERVAL = 0.01
_PART_SIZE = 256 * 2**10
_REPEAT_AFTER = 0.2
_LONGEST_KEY = 1024
# Snapshots are paced. A large one would overflow the queues on its way, and lose the same parts each time.
_BURST, _BYTES_PER_SECOND, _PACING_INTERVAL = 16 * 2**20, 8 * 2**20, 0.05


def receiver_of(scope: str) -> str | None:
    """The one area that an `up.<area>` or `down.<area>` scope is for."""
    direction, _, word = scope.partition(".")
    return area_of(word) if word and direction in ("up", "down") else None


class Stream:
    def __init__(self, scope: str, transport: Transport, released: bool, seq: int = 0) -> None:
        self.scope = scope
        self.seq = seq
        self.kinds: dict[str, dict[str, bytes]] = {}
        self._batch = Paced(_BATCH_INTERVAL, self.flush)
        self._pacing = Paced(_PACING_INTERVAL, self._send_snapshots)
        self._transport = transport
        self._released = False
        self._snapshot_due = False
        self._as_sent: dict[tuple[str, str], bytes | None] = {}
        """For each record that changed since the last batch, the value that followers have."""
        self._answered: dict[str, tuple[str, float]] = {}
        """By area: the life of it that last asked for a snapshot, and when."""
        self._receivers: dict[str | None, None] = {}
        """The areas that wait for a snapshot, the one being served first. None is every follower."""
        self._unsent: deque[bytes] = deque()
        self._paced_until = 0.0
        if released:
            self.announce()

    @property
    def idle(self) -> bool:
        return not self._batch.waiting and not self._receivers

    def close(self) -> None:
        self._batch.close()
        self._pacing.close()

    def set(self, kind: str, key: str, value: bytes | None) -> None:
        records = self.kinds[kind]
        if (old := records.get(key)) == value:
            return
        if value is None:
            del records[key]
        else:
            records[key] = value
        if self._released:
            self._as_sent.setdefault((kind, key), old)
            self._batch.trigger()

    def announce(self) -> None:
        """Opens an epoch with a snapshot for every follower."""
        self._released = self._snapshot_due = True
        self._batch.trigger()

    def flush(self) -> None:
        self._send_changes()
        self._send_snapshots()

    def send_digest(self, periodic: bool) -> None:
        if periodic:
            self._answered = {area: life for area, life in self._answered.items() if _is_recent(life[1])}
        if self._released and not self._snapshot_due and None not in self._receivers:
            self._publish("digest", wire.dump(Digest(scope=self.scope, seq=self.seq)), periodic)

    def send_snapshot(self, area: str, follower: str) -> None:
        """A follower that starts asks several times at once; one answer is enough."""
        self._send_changes()
        answered, when = self._answered.get(area, (None, 0.0))
        if (answered != follower or not _is_recent(when)) and len(self._receivers) < MAX_AREAS:
            self._answered[area] = follower, asyncio.get_running_loop().time()
            self._receivers[area] = None
        self._send_snapshots()

    def _send_changes(self) -> None:
        changes: dict[str, list[tuple[str, bytes | None]]] = {}
        for (kind, key), old in self._as_sent.items():
            if (value := self.kinds[kind].get(key)) != old:
                changes.setdefault(kind, []).append((key, value))
        self._as_sent.clear()
        if changes:
            self.seq += 1
            self._answered.clear()
        parts = self._parts(changes, snapshot=False) if changes and not self._snapshot_due else []
        if self._snapshot_due or sum(map(len, parts)) > _BURST:
            self._snapshot_due = False
            self._answered.clear()
            self._unsent.clear()
            self._receivers = {None: None}
        else:
            for part in parts:
                self._publish("records", part)

    def _send_snapshots(self) -> None:
        now = asyncio.get_running_loop().time()
        while self._receivers:
            if self._paced_until > now + _BURST / _BYTES_PER_SECOND:
                return self._pacing.trigger()
            if not self._unsent:
                self._send_changes()
                # Sorted, so that the parts of two snapshots at one sequence number are interchangeable.
                records = {kind: sorted(self.kinds[kind].items()) for kind in sorted(self.kinds)}
                self._unsent.extend(self._parts(records, snapshot=True))
            area, part = next(iter(self._receivers)), self._unsent.popleft()
            self._paced_until = max(self._paced_until, now) + len(part) / _BYTES_PER_SECOND
            if not self._unsent:
                del self._receivers[area]
            if area is None:
                self._publish("records", part)
            else:
                self._transport.send_to(area, "records", part)

    def _publish(self, kind: str, body: bytes, periodic: bool = False) -> None:
        self._transport.send(kind, f"records.{self.scope}", body, receiver_of(self.scope), periodic)

    def _parts(self, kinds: Mapping[str, Iterable[tuple[str, bytes | None]]], snapshot: bool) -> list[bytes]:
        parts: list[dict[str, list[bytes]]] = [{}]
        size = 0
        for kind, records in kinds.items():
            entries = None
            for key, value in records:
                entry = b"%b:%b" % (encode_basestring(key).encode(), value or b"null")
                size += len(entry)
                if size > _PART_SIZE and parts[-1]:
                    parts.append({})
                    size, entries = len(entry), None
                if entries is None:
                    entries = parts[-1][kind] = []
                entries.append(entry)
        head = {"scope": self.scope, "seq": self.seq, "snapshot": snapshot, "parts": len(parts)}
        return [
            wire.splice(head | {"part": index}, "records", _joined(part)) for index, part in enumerate(parts)
        ]


def _joined(part: Mapping[str, list[bytes]]) -> bytes:
    kinds = (b"%b:{%b}" % (to_json(kind), b",".join(entries)) for kind, entries in part.items())
    return b"{%b}" % b",".join(kinds)


def _is_recent(when: float) -> bool:
    return asyncio.get_running_loop().time() - when < _REPEAT_AFTER


class Owned:
    """The records of one kind that this node publishes in one scope. Writing an equal value sends nothing."""

    def __init__(self, stream: Stream, kind: str) -> None:
        self._stream = stream
        self._kind = kind
        self._records = stream.kinds.setdefault(kind, {})

    def put(self, key: str, value: BaseModel | bytes) -> None:
        """Bytes are JSON that the caller vouches for."""
        self._stream.set(self._kind, key, encode_record(key, value))

    def delete(self, key: str) -> None:
        self._stream.set(self._kind, key, None)

    def replace(self, records: Mapping[str, BaseModel | bytes]) -> None:
        """Makes `records` the only ones of this kind. If one of them is refused, nothing changes."""
        encoded = {key: encode_record(key, value) for key, value in records.items()}
        for key in [key for key in self._records if key not in encoded]:
            self.delete(key)
        for key, value in encoded.items():
            self._stream.set(self._kind, key, value)

    def keys(self) -> list[str]:
        return list(self._records)


def encode_record(key: object, value: BaseModel | bytes) -> bytes:
    # Caught here, where the caller sees it: later it would spoil the batch of every kind in the scope.
    if not isinstance(key, str) or len(key) > _LONGEST_KEY or not key.isprintable():
        raise BusError(f"a record's key must be printable text of at most {_LONGEST_KEY} characters")
    return value if isinstance(value, bytes) else wire.dump(value)
