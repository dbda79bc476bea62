"""The follower's side of replicated records: a copy of one owner's stream."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pydantic_core import to_json

from disco_agents.messenger.quota import Quota
from disco_agents.messenger.wire import MalformedError
from disco_agents.schemas.bus import Update

Diff = dict[str, dict[str, bytes | None]]
"""By kind, then key. None is a deletion."""
_Key = tuple[str, int, bool]
"""Epoch, sequence number, and whether it is a snapshot."""

_MAX_WAITING = 4096


@dataclass(slots=True)
class _Waiting:
    """An update that lacks parts, or its predecessor."""

    parts: int
    arrived: set[int] = field(default_factory=set)
    records: Diff = field(default_factory=dict)
    count: int = 0
    size: int = 0


class Replica:
    """Always equal to some state that the owner has had: updates apply whole, and in order."""

    def __init__(self, owner: str, held: Quota, waiting: Quota) -> None:
        self.position = ("", 0)
        """Epoch and sequence number. The epoch is empty before the first snapshot."""
        self.newest = self.position
        """The furthest position that the owner is known to have reached."""
        self.heard = 0.0
        self.asked = 0
        """How often a snapshot was requested since the copy was last up to date."""
        self.over_quota = False
        """An update was refused. Until this is reset, the copy takes no other."""
        self.kinds: dict[str, dict[str, bytes]] = {}
        self._owner, self._held_quota, self._waiting_quota = owner, held, waiting
        self._waiting: dict[_Key, _Waiting] = {}

    @property
    def behind(self) -> bool:
        return self.newest > self.position

    def add(self, epoch: str, update: Update) -> Diff:
        key = epoch, update.seq, update.snapshot
        waiting = self._waiting.get(key) or _Waiting(update.parts)
        if update.part >= update.parts or update.parts != waiting.parts:
            raise MalformedError("the parts of an update do not add up")
        self.newest = max(self.newest, (epoch, update.seq))
        if (epoch, update.seq) <= self.position or update.part in waiting.arrived:
            return {}
        self._keep(key, waiting, update)
        diff: Diff = {}
        if update.snapshot and self._whole(key):
            self._apply(key, diff)
            for overtaken in [other for other in self._waiting if other[:2] <= self.position]:
                self._forget(overtaken)
        while self._whole(key := (self.position[0], self.position[1] + 1, False)):
            self._apply(key, diff)
        return diff

    def forget_waiting(self) -> None:
        for key in list(self._waiting):
            self._forget(key)

    def close(self) -> None:
        """Gives all of its quota back."""
        self.forget_waiting()
        count, size = _measure(self.kinds)
        self._held_quota.add(self._owner, -count, -size)
        self.kinds = {}

    def _keep(self, key: _Key, waiting: _Waiting, update: Update) -> None:
        records: Diff = {
            kind: {name: None if value is None else to_json(value) for name, value in values.items()}
            for kind, values in update.records.items()
            if values
        }
        count, size = _measure(records)
        count = count or 1  # An empty part takes room too.
        self._waiting[key] = waiting
        while len(self._waiting) > _MAX_WAITING or not self._waiting_quota.allows(self._owner, count, size):
            # The oldest batch goes first: a snapshot makes up for it.
            others = (other for other in self._waiting if other != key)
            if (least_needed := min(others, key=lambda other: other[2], default=None)) is None:
                return self._refuse()
            self._forget(least_needed)
        self._waiting_quota.add(self._owner, count, size)
        waiting.count += count
        waiting.size += size
        waiting.arrived.add(update.part)
        for kind, values in records.items():
            waiting.records.setdefault(kind, {}).update(values)

    def _whole(self, key: _Key) -> bool:
        waiting = self._waiting.get(key)
        return waiting is not None and len(waiting.arrived) == waiting.parts

    def _forget(self, key: _Key) -> Diff:
        waiting = self._waiting.pop(key)
        self._waiting_quota.add(self._owner, -waiting.count, -waiting.size)
        return waiting.records

    def _refuse(self) -> None:
        self.forget_waiting()
        self.newest, self.over_quota = self.position, True

    def _apply(self, key: _Key, diff: Diff) -> None:
        epoch, seq, snapshot = key
        values = self._forget(key)
        if snapshot:
            values |= {kind: dict.fromkeys(old) | values.get(kind, {}) for kind, old in self.kinds.items()}
        changes: Diff = {}
        entering: dict[str, dict[str, bytes]] = {}
        leaving: dict[str, dict[str, bytes]] = {}
        for kind, new in values.items():
            old = self.kinds.get(kind, {})
            if changed := {name: value for name, value in new.items() if old.get(name) != value}:
                changes[kind] = changed
                entering[kind] = {name: value for name, value in changed.items() if value}
                leaving[kind] = {name: old[name] for name in changed.keys() & old.keys()}
        count, size = (more - less for more, less in zip(_measure(entering), _measure(leaving), strict=True))
        if not self._held_quota.allows(self._owner, count, size):
            return self._refuse()
        self._held_quota.add(self._owner, count, size)
        for kind, changed in changes.items():
            records = self.kinds.setdefault(kind, {})
            for name in leaving[kind]:
                del records[name]
            records.update(entering[kind])
            if not records:
                del self.kinds[kind]
            diff.setdefault(kind, {}).update(changed)
        self.position = epoch, seq


def _measure(kinds: Mapping[str, Mapping[str, bytes | None]]) -> tuple[int, int]:
    """How many records, and the length of their kinds, keys and values."""
    count = size = 0
    for kind, records in kinds.items():
        count += len(records)
        size += (
            len(kind) * len(records) + sum(map(len, records)) + sum(map(len, filter(None, records.values())))
        )
    return count, size
