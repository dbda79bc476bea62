"""Keeps the standbys' stores equal to the leader's, so that what an operator asked for outlives it.

The leader sends each change. A standby whose digest shows that it has missed one gets the whole store.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from hashlib import blake2s
from itertools import pairwise

from pydantic_core import to_json

from disco_agents.instance.fellows import Fellows
from disco_agents.messenger.pacing import Paced
from disco_agents.network.store import StoreError
from disco_agents.node import Node
from disco_agents.schemas.instances import Place, Presence, StoreCopy

log = logging.getLogger(__name__)

OWN_KIND = "instance"
"""What is stored under this kind concerns one instance, and is not copied."""
_TIMEOUT = 0.5
_LAG = 0.25
"""For this long, a standby that lacks a change is taken to be about to get it."""
_LONGEST_PAUSE = 4.0
_PART_CHARACTERS = 2**18

_Entry = tuple[str, str, str | None]


class Mirror:
    def __init__(self, node: Node, fellows: Fellows, life: int) -> None:
        self._store, self._messenger = node.network.store, node.messenger
        self._fellows, self._life = fellows, life
        self._now = asyncio.get_running_loop().time
        self._sending, self._copying = Paced(0, self._send_changes), Paced(_LAG, self._send_all)
        self._hashes = {entry[:2]: _hash(entry) for entry in self._entries()}
        self.digest = sum(self._hashes.values()) % 2**48
        """0 for an empty store."""
        self._unsent: dict[Place, str | None] = {}
        self._sent = self.digest
        self._superseded: deque[tuple[float, int]] = deque(maxlen=1024)
        self._waiters: dict[asyncio.Event, set[int]] = {}
        """Each with the digests that will do."""
        self._retries: dict[int, tuple[float, float]] = {}
        """By a standby's life: when it may next get the whole store, and the pause after that."""
        self.problem: str | None = None
        self._store.listen(self._changed)
        self._store.mirrored = self._mirrored

    def close(self) -> None:
        self._sending.close()
        self._copying.close()

    def copy(self) -> StoreCopy:
        return StoreCopy(life=self._life, entries=self._entries(), span=(None, None))

    def apply(self, copy: StoreCopy) -> None:
        changes: dict[Place, str | None] = {}
        if copy.span:
            first, end = copy.span
            changes = {
                at: None for at in self._hashes if (not first or first <= at) and (not end or at < end)
            }
        changes |= {(kind, key): text for kind, key, text in copy.entries if kind != OWN_KIND}
        try:
            self._store.write(changes)
            self.problem = None
        except StoreError as error:
            if self.problem is None:
                log.error("%s", error)
            self.problem = str(error)

    def hear(self, standby: Presence) -> None:
        for waiter, digests in self._waiters.items():
            if self._all_hold(digests):
                waiter.set()
        recent = self._now() - _LAG
        lagging = (digest for when, digest in self._superseded if when > recent)
        lives = {each.life for each in self._fellows.standbys()}
        self._retries = {life: retry for life, retry in self._retries.items() if life in lives}
        if standby.stored == self._sent:
            self._retries.pop(standby.life, None)
        elif standby.stored not in lagging:
            due, pause = self._retries.get(standby.life, (0.0, _LAG))
            if self._now() >= due:
                self._retries[standby.life] = self._now() + pause, min(2 * pause, _LONGEST_PAUSE)
                self._copying.trigger()

    def _entries(self) -> list[_Entry]:
        return [entry for entry in sorted(self._store.items()) if entry[0] != OWN_KIND]

    def _changed(self, kind: str, key: str, text: str | None) -> None:
        if kind != OWN_KIND:
            before = self._hashes.pop((kind, key), 0)
            if text is not None:
                self._hashes[kind, key] = _hash((kind, key, text))
            self.digest = (self.digest - before + self._hashes.get((kind, key), 0)) % 2**48
            self._unsent[kind, key] = text
            self._sending.trigger()

    @property
    def _has_audience(self) -> bool:
        return not self._messenger.driver.standby and bool(self._fellows.standbys())

    def _send_changes(self) -> None:
        unsent, self._unsent = self._unsent, {}
        while self._superseded and self._superseded[0][0] < self._now() - _LAG:
            self._superseded.popleft()
        self._superseded.append((self._now(), self._sent))
        self._sent = self.digest
        for digests in self._waiters.values():
            digests.add(self.digest)
        for part in _parts((*at, text) for at, text in unsent.items()) if self._has_audience else ():
            self._messenger.tell_instances(StoreCopy(life=self._life, entries=part))

    def _send_all(self) -> None:
        if self._has_audience:
            parts = _parts(self._entries())
            spans = pairwise([None, *(part[0][:2] for part in parts[1:]), None])
            for part, span in zip(parts, spans, strict=True):
                self._messenger.tell_instances(StoreCopy(life=self._life, entries=part, span=span))

    def _all_hold(self, digests: set[int]) -> bool:
        return all(standby.stored in digests for standby in self._fellows.standbys())

    async def _mirrored(self) -> None:
        if self._all_hold({self.digest}):
            return
        waiter = asyncio.Event()
        self._waiters[waiter] = {self.digest}
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_TIMEOUT):
                    await waiter.wait()
        finally:
            del self._waiters[waiter]


def _hash(entry: _Entry) -> int:
    return int.from_bytes(blake2s(to_json(entry), digest_size=6).digest())


def _parts(entries: Iterable[_Entry]) -> list[list[_Entry]]:
    """At least one, and each small enough for a message."""
    parts: list[list[_Entry]] = [[]]
    size = 0
    for entry in entries:
        if size > _PART_CHARACTERS:
            parts.append([])
            size = 0
        parts[-1].append(entry)
        size += sum(len(column or "") for column in entry)
    return parts
