"""The follower's side of replicated records: a copy of one owner's stream."""

from pydantic_core import to_json

from disco_agents.messenger.wire import MalformedError
from disco_agents.schemas.bus import MAX_PARTS, Update

Diff = dict[str, dict[str, bytes | None]]
"""By kind, then key. None is a deletion."""

_MAX_WAITING_PARTS = 2 * MAX_PARTS


class Replica:
    """Always equal to some state that the owner has had: updates apply whole, and in order."""

    def __init__(self) -> None:
        self.position = ("", 0)
        """Epoch and sequence number. The epoch is empty before the first snapshot."""
        self.newest = self.position
        """The furthest position that the owner is known to have reached."""
        self.heard = 0.0
        self.asked = 0
        """How often a snapshot was requested since the copy was last up to date."""
        self.kinds: dict[str, dict[str, bytes]] = {}
        self._waiting: dict[tuple[str, int, bool], dict[int, Update]] = {}
        self._waiting_parts = 0

    @property
    def behind(self) -> bool:
        return self.newest > self.position

    def add(self, epoch: str, update: Update) -> Diff:
        if update.part >= update.parts:
            raise MalformedError("an update has fewer parts than this")
        self.newest = max(self.newest, (epoch, update.seq))
        if (epoch, update.seq) <= self.position:
            return {}
        if self._waiting_parts >= _MAX_WAITING_PARTS:
            self._forget(next(iter(self._waiting)))
        key = epoch, update.seq, update.snapshot
        parts = self._waiting.setdefault(key, {})
        self._waiting_parts += update.part not in parts
        parts[update.part] = update
        diff: Diff = {}
        if update.snapshot and self._whole(key):
            self._apply(key, diff)
            for overtaken in [other for other in self._waiting if other[:2] <= self.position]:
                self._forget(overtaken)
        while self._whole(key := (self.position[0], self.position[1] + 1, False)):
            self._apply(key, diff)
        return diff

    def _whole(self, key: tuple[str, int, bool]) -> bool:
        parts = self._waiting.get(key)
        return parts is not None and len(parts) == next(iter(parts.values())).parts

    def _forget(self, key: tuple[str, int, bool]) -> dict[int, Update]:
        self._waiting_parts -= len(self._waiting[key])
        return self._waiting.pop(key)

    def _apply(self, key: tuple[str, int, bool], diff: Diff) -> None:
        epoch, seq, snapshot = key
        values: Diff = {kind: dict.fromkeys(old) for kind, old in self.kinds.items()} if snapshot else {}
        for _, update in sorted(self._forget(key).items()):
            for kind, name, value in update.records:
                values.setdefault(kind, {})[name] = None if value is None else to_json(value)
        for kind, new in values.items():
            records = self.kinds.setdefault(kind, {})
            for name, encoded in new.items():
                if records.get(name) != encoded:
                    diff.setdefault(kind, {})[name] = encoded
                    if encoded is None:
                        del records[name]
                    else:
                        records[name] = encoded
        self.position = epoch, seq
