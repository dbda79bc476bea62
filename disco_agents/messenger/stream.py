"""The owner's side of replicated records: all that one node publishes in one scope."""

import asyncio
from collections.abc import Iterable, Mapping

from pydantic import BaseModel
from pydantic_core import to_json

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.topics import area_of
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import Digest

_BATCH_INTERVAL = 0.01
_PART_SIZE = 256 * 2**10
_REPEAT_AFTER = 0.2
_LONGEST_KEY = 1024


def receiver_of(scope: str) -> str | None:
    """The one area that an `up.<area>` or `down.<area>` scope is for."""
    direction, _, word = scope.partition(".")
    return area_of(word) if word and direction in ("up", "down") else None


class Stream:
    def __init__(self, scope: str, transport: Transport, released: bool, seq: int = 0) -> None:
        self.scope = scope
        self.seq = seq
        self.kinds: dict[str, dict[str, bytes]] = {}
        self.batch = Paced(_BATCH_INTERVAL, self.flush)
        self._transport = transport
        self._released = False
        self._snapshot_due = False
        self._as_sent: dict[tuple[str, str], bytes | None] = {}
        """For each record that changed since the last batch, the value that followers have."""
        self._answered: dict[str, float] = {}
        if released:
            self.announce()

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
            self.batch.trigger()

    def announce(self) -> None:
        """Opens an epoch with a snapshot for every follower."""
        self._released = self._snapshot_due = True
        self.batch.trigger()

    def flush(self) -> None:
        changes = [
            (kind, key, value)
            for (kind, key), old in self._as_sent.items()
            if (value := self.kinds[kind].get(key)) != old
        ]
        self._as_sent.clear()
        if changes:
            self.seq += 1
        if self._snapshot_due or changes:
            self._answered.clear()
            for part in self._snapshot() if self._snapshot_due else self._parts(changes, snapshot=False):
                self._publish("records", part)
            self._snapshot_due = False

    def send_digest(self, periodic: bool) -> None:
        if self._released and not self._snapshot_due:
            self._publish("digest", wire.dump(Digest(scope=self.scope, seq=self.seq)), periodic)

    def send_snapshot(self, area: str, follower: str) -> None:
        """A follower that starts asks several times at once; one answer is enough."""
        self.flush()
        now = asyncio.get_running_loop().time()
        self._answered = {who: when for who, when in self._answered.items() if now - when < _REPEAT_AFTER}
        if follower not in self._answered:
            self._answered[follower] = now
            for part in self._snapshot():
                self._transport.send_to(area, "records", part)

    def _publish(self, kind: str, body: bytes, periodic: bool = False) -> None:
        self._transport.send(kind, f"records.{self.scope}", body, receiver_of(self.scope), periodic)

    def _snapshot(self) -> list[bytes]:
        # Sorted, so that the parts of two snapshots at one sequence number are interchangeable.
        records = (
            (kind, key, value)
            for kind in sorted(self.kinds)
            for key, value in sorted(self.kinds[kind].items())
        )
        return self._parts(records, snapshot=True)

    def _parts(self, records: Iterable[tuple[str, str, bytes | None]], snapshot: bool) -> list[bytes]:
        parts: list[list[bytes]] = [[]]
        size = 0
        for kind, key, value in records:
            entry = b"%b,%b]" % (to_json((kind, key))[:-1], value or b"null")
            if size and size + len(entry) > _PART_SIZE:
                parts.append([])
                size = 0
            parts[-1].append(entry)
            size += len(entry)
        head = {"scope": self.scope, "seq": self.seq, "snapshot": snapshot, "parts": len(parts)}
        return [
            wire.splice(head | {"part": index}, "records", b"[%b]" % b",".join(entries))
            for index, entries in enumerate(parts)
        ]


class Owned:
    """The records of one kind that this node publishes in one scope. Writing an equal value sends nothing."""

    def __init__(self, stream: Stream, kind: str) -> None:
        self._stream = stream
        self._kind = kind
        self._records = stream.kinds.setdefault(kind, {})

    def put(self, key: str, value: BaseModel) -> None:
        self._stream.set(self._kind, key, encode_record(key, value))

    def delete(self, key: str) -> None:
        self._stream.set(self._kind, key, None)

    def replace(self, records: Mapping[str, BaseModel]) -> None:
        """Makes `records` the only ones of this kind. If one of them is refused, nothing changes."""
        encoded = {key: encode_record(key, value) for key, value in records.items()}
        for key in [key for key in self._records if key not in encoded]:
            self.delete(key)
        for key, value in encoded.items():
            self._stream.set(self._kind, key, value)

    def keys(self) -> list[str]:
        return list(self._records)


def encode_record(key: object, value: BaseModel) -> bytes:
    # Caught here, where the caller sees it: later it would spoil the batch of every kind in the scope.
    if not isinstance(key, str) or len(key) > _LONGEST_KEY or not key.isprintable():
        raise BusError(f"a record's key must be printable text of at most {_LONGEST_KEY} characters")
    return wire.dump(value)
