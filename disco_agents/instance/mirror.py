"""Keeps the stores of an area's instances equal, so that what an operator asked for outlives any one.

The leader sends each change. A standby whose checksums show a difference gets the whole store and merges it.
If it then has more than the leader, it sends its own in return.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from hashlib import blake2s
from typing import NamedTuple

from pydantic_core import to_json

from disco_agents.instance.replicas import Replicas
from disco_agents.instance.store_copies import Assembler, split
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.pacing import Paced
from disco_agents.network import caveats
from disco_agents.network.store import Store
from disco_agents.network.store_versions import ABSENT, AFTER_INHERITED, LEG_KIND, OWN_KIND, Contents
from disco_agents.schemas.instances import Place, Presence, StoreCopy, Version

_TIMEOUT = 0.5
_LAG = 0.25
"""For this long, a standby that lacks a change is taken to be about to get it."""
_LONGEST_PAUSE = 4.0
_UPKEEP_PERIOD = 1.0


class _State(NamedTuple):
    """Names what a store holds."""

    digest: int
    """Of the values. 0 for an empty store."""
    history: int
    latest: Version

    def is_held_by(self, other: Presence) -> bool:
        return other.stored == self.digest and other.history in (self.history, None)


class Mirror:
    def __init__(self, store: Store, messenger: Callable[[], Messenger], life: int) -> None:
        self._store, self._messenger, self._life = store, messenger, life
        self._loop = asyncio.get_running_loop()
        self.replicas = Replicas(store)
        self._assembler = Assembler()
        self._sending, self._copying = Paced(0, self._send_changes), Paced(_LAG, self._send_all)
        self._hashes: dict[Place, int] = {}
        self.state = self._sent = self._state_after(0, store.contents.entries)
        self._sent_seen = store.contents.seen
        self._unsent: dict[Place, None] = {}
        self._superseded: deque[tuple[float, _State]] = deque(maxlen=1024)
        self._waiters: dict[asyncio.Event, tuple[list[_State], set[str]]] = {}
        """Each with the states that will do, and the instances that have reached one."""
        self._retries: dict[str, tuple[float, float]] = {}
        """By a standby's name: when it may next get the whole store, and the pause after that."""
        self._serves_first_release = False
        self._taken: set[Place] = set()
        """What a leader of the first release has set since our stores were last equal."""
        self._upkeep = self._loop.call_later(_UPKEEP_PERIOD, self._keep_up)
        store.changed, store.mirrored = self._changed, self._mirrored
        store.forget_replica = self.replicas.forget

    def close(self) -> None:
        self._upkeep.cancel()
        self._sending.close()
        self._copying.close()

    def hear(self, other: Presence) -> None:
        name, replicas = other.instance, self.replicas
        replicas.heard(other)
        earlier, leads = None, other.generation is not None
        if self.state.is_held_by(other):
            replicas.equal(name)
            if leads:
                self._taken.clear()
        elif not (earlier := self._earlier(other)):
            ahead = leads and other.history != self.state.history and not self._leads
            replicas.differs(name, self.state.latest, ahead)
        elif not leads or self._loop.time() - earlier[0] > _LAG:  # Or its changes have overtaken this.
            replicas.follows(name, earlier[1].latest, earlier[0])
        for waiter, (states, holders) in self._waiters.items():
            if any(state.is_held_by(other) for state in states):
                holders.add(name)
            if holders.issuperset(replicas.present()):
                waiter.set()
        if self._leads and not leads and not other.resigns:
            lagging = earlier is not None and self._loop.time() - earlier[0] < _LAG
            if self._sent.is_held_by(other):
                self._retries.pop(name, None)
            elif not lagging:
                self._catch_up(other)

    def take_from_leader(self, copy: StoreCopy, leader: str) -> None:
        if copy.versions is None:
            self._take_unversioned(copy, leader)
        elif not copy.to_leader and (contents := self._assembler.add(copy)):
            if copy.since is None:
                self._store.merge(contents, we_lead=False)
                if self._store.contents.seen != contents.seen:
                    self._copying.trigger()
                    return
            elif copy.since == self.state.history:
                self._store.take(contents.entries, contents.seen)
            else:
                return
            self.replicas.equal(leader)

    def take_from_standby(self, copy: StoreCopy) -> None:
        if copy.to_leader and copy.since is None and (contents := self._assembler.add(copy)):
            self._store.merge(contents, we_lead=True)

    @property
    def _leads(self) -> bool:
        return not self._messenger().driver.standby

    def _earlier(self, other: Presence) -> tuple[float, _State] | None:
        """The state of ours that it still holds, and when that was superseded."""
        # A leader of the first release may have come back to the same values by changes of its own.
        ambiguous = other.generation is not None and other.history is None
        oldest = self._loop.time() - _LAG if ambiguous else -math.inf
        held = (each for each in reversed(self._superseded) if each[0] > oldest and each[1].is_held_by(other))
        return next(held, None)

    def _keep_up(self) -> None:
        self._upkeep = self._loop.call_later(_UPKEEP_PERIOD, self._keep_up)
        self._store.mend()
        self.replicas.save()

    def _take_unversioned(self, copy: StoreCopy, leader: str) -> None:
        """The first release cannot be given what it lacks, so we keep that until we lead."""
        changes: dict[Place, str | None] = {}
        if copy.span:
            first, end = copy.span
            changes = {
                at: None for at in self._hashes if (not first or first <= at) and (not end or at < end)
            }
        changes |= {(kind, key): text for kind, key, text in copy.entries if kind != OWN_KIND}
        shared, entries = self.replicas.equal_until(leader), self._store.contents.entries
        if copy.span and shared:
            unshared = {at for at in changes if (entries.get(at, ABSENT).version or shared) > shared}
            unshared -= self._taken
            changes = {at: text for at, text in changes.items() if at not in unshared}
        if shared:
            self._taken.update(at for at in changes if at[0] != LEG_KIND)
        self._store.take_unversioned(changes)
        if not shared:
            self.replicas.equal(leader)

    def _state_after(self, digest: int, places: Collection[Place]) -> _State:
        contents = self._store.contents
        for place in places:
            digest -= self._hashes.pop(place, 0)
            if place[0] != OWN_KIND and (text := contents.entries.get(place, ABSENT).text) is not None:
                self._hashes[place] = _hash((*place, text))
                digest += self._hashes[place]
        latest = max([AFTER_INHERITED, *contents.seen.items()])
        return _State(digest % 2**48, _hash(sorted(contents.seen.items())), latest)

    def _changed(self, places: Collection[Place]) -> None:
        before, self.state = self.state, self._state_after(self.state.digest, places)
        if self.state != before:
            if self.state.history != before.history:
                self.replicas.changed(before.latest)
            self._unsent |= dict.fromkeys(places)
            self._sending.trigger()

    def _catch_up(self, standby: Presence) -> None:
        now, present = self._loop.time(), self.replicas.present()
        self._retries = {name: retry for name, retry in self._retries.items() if name in present}
        due, pause = self._retries.get(standby.instance, (0.0, _LAG))
        if now >= due:
            self._retries[standby.instance] = now + pause, min(2 * pause, _LONGEST_PAUSE)
            self._serves_first_release |= standby.history is None
            self._copying.trigger()

    def _send_changes(self) -> None:
        contents, since = self._store.contents, self._sent.history
        entries = {place: contents.entries.get(place, ABSENT) for place in self._unsent}
        seen = {term: count for term, count in contents.seen.items() if self._sent_seen.get(term) != count}
        self._superseded.append((self._loop.time(), self._sent))
        self._unsent, self._sent, self._sent_seen = {}, self.state, contents.seen
        for states, _ in self._waiters.values():
            states.append(self.state)
        if self._leads:
            self._send(Contents(entries, seen), since)

    def _send_all(self) -> None:
        if self._serves_first_release and self._leads:
            # It cannot tell us what it has and we lack. So it loses only its legs, and what we have deleted.
            span = (LEG_KIND, ""), (f"{LEG_KIND} ", "")
            self._messenger().tell_instances(StoreCopy(life=self._life, entries=[], span=span, versions=[]))
        self._serves_first_release = False
        self._send(self._store.contents, None)

    def _send(self, contents: Contents, since: int | None) -> None:
        if self.replicas.present():
            envelope = StoreCopy(
                life=self._life, entries=[], since=since, batch=_hash(self.state), to_leader=not self._leads
            )
            for part in split(contents, envelope):
                self._messenger().tell_instances(part)

    async def _mirrored(self) -> None:
        present = self.replicas.present()
        holders = {name for name, other in present.items() if self.state.is_held_by(other)}
        if not holders.issuperset(present):
            waiter = asyncio.Event()
            self._waiters[waiter] = [self.state], holders
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TIMEOUT):
                        await waiter.wait()
            finally:
                del self._waiters[waiter]
        if missed := self.replicas.missed(holders):
            caveats.add(
                " ".join([*missed, "It may be missing after a takeover, until the stores have merged."])
            )


def _hash(value: object) -> int:
    return int.from_bytes(blake2s(to_json(value), digest_size=6).digest())
