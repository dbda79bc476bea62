"""Hands one kind of other areas' records to whoever follows it."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

from pydantic import BaseModel

from disco_agents.messenger import wire

log = logging.getLogger(__name__)

Schedule = Callable[[Callable[[], object]], object]
"""Queues a job, unless an equal one waits."""

_SLICE = 500


class Follower:
    """With `schedule`, changes wait, merged by key, and go in slices: a snapshot must not stall the loop."""

    def __init__(
        self,
        kind: str,
        model: type[BaseModel],
        callback: Callable[[Any], object],
        counters: Counter[str],
        schedule: Schedule | None,
    ) -> None:
        self.kind = kind
        self._model, self._callback, self._counters, self._schedule = model, callback, counters, schedule
        self._waiting: dict[tuple[str, str], bytes | None] = {}
        self._told: defaultdict[str, set[str]] = defaultdict(set)
        """By owner. A record that comes and goes untold leaves nothing, which bounds what waits."""

    def tell(self, changes: Mapping[str, Mapping[str, bytes | None]]) -> None:
        """By owner, then key."""
        for owner, records in changes.items():
            told = self._told.get(owner, ())
            for key, encoded in records.items():
                if encoded or key in told:
                    self._waiting[owner, key] = encoded
                else:
                    self._waiting.pop((owner, key), None)
        if self._waiting and self._schedule:
            self._schedule(self._hand_over)
        elif self._waiting:
            try:
                self._hand_over()
            except Exception:
                self._counters["bus_callback_errors"] += 1
                log.exception("a follower of %r records failed", self.kind)

    def cancel(self) -> None:
        self._waiting.clear()

    def _hand_over(self) -> object:
        changes = {}
        for place in list(islice(self._waiting, _SLICE if self._schedule else None)):
            owner, key = place
            if encoded := self._waiting.pop(place):
                self._told[owner].add(key)
                changes[place] = self._read(encoded)
            else:
                self._told[owner].remove(key)
                if not self._told[owner]:
                    del self._told[owner]
                changes[place] = None
        try:
            return self._callback(changes) if changes else None
        finally:
            # Behind the events that this slice has caused, so that they do not overflow the queue.
            if self._waiting and self._schedule:
                self._schedule(self._hand_over)

    def _read(self, encoded: bytes) -> BaseModel | None:
        """A value that the follower cannot read counts as deleted: its older value is no longer true."""
        try:
            return wire.parse_json(self._model, encoded)
        except Exception:  # A plug-in's validator may raise anything.
            self._counters["bus_malformed"] += 1
            return None
