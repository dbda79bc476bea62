"""Replicated records. Each has one owner; a gap, whatever caused it, is mended by a snapshot."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.identity import SILENCE, nonce_of
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.replica import Replica
from disco_agents.messenger.stream import Owned, Stream, receiver_of
from disco_agents.messenger.topics import check_topic
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import Digest, Envelope, Position, Sync, Update

__all__ = ["Changes", "Owned", "Records"]

log = logging.getLogger(__name__)
M = TypeVar("M", bound=BaseModel)
Changes = dict[tuple[str, str], M | None]
"""By owner and key. None is a deletion."""

DIGEST_PERIOD = 2.0
_RESYNC_INTERVAL = 0.02
_REORDER_TIME = 0.03
_RETRY_TIMES = (0.5, 1.0, 2.0, 4.0, 8.0)
_MAX_OWNERS = 4096


@dataclass(eq=False, slots=True)
class _Follower:
    kind: str
    model: type[BaseModel]
    callback: Callable[[Any], None]


@dataclass(slots=True)
class _Followed:
    followers: list[_Follower] = field(default_factory=list)
    replicas: dict[str, Replica] = field(default_factory=dict)
    repairs: dict[str, asyncio.TimerHandle] = field(default_factory=dict)

    def cancel_repair(self, owner: str) -> None:
        if timer := self.repairs.pop(owner, None):
            timer.cancel()


class Records:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._streams: dict[str, Stream] = {}
        self._closed_at: dict[str, int] = {}
        """The last sequence number of each stream that was given up."""
        self._followed: dict[str, _Followed] = {}
        self._released = False
        self._resync = Paced(_RESYNC_INTERVAL, self._sync_all)

    def own(self, kind: str, scope: str) -> Owned:
        check_topic(kind)
        if scope not in self._streams:
            check_topic(scope)
            seq = self._closed_at.pop(scope, -1) + 1
            self._streams[scope] = Stream(scope, self._transport, self._released, seq)
            if not scope.startswith("down."):
                self._transport.subscribe(f"sync.{scope}")
        return Owned(self._streams[scope], kind)

    def owns(self, scope: str) -> bool:
        return scope in self._streams

    def disown(self, scope: str) -> None:
        """Withdraws all our records of a network-wide scope. Each `Owned` of it is then void."""
        if stream := self._streams.pop(scope, None):
            stream.batch.close()
            self._closed_at[scope] = stream.seq + 1
            self._transport.unsubscribe(f"sync.{scope}")
            self._transport.send("records", f"records.{scope}", self._closing(scope))

    def follow(
        self, kind: str, scope: str, model: type[M], callback: Callable[[Changes[M]], None]
    ) -> Callable[[], None]:
        """Reports other areas' records: now those that are known, if any, and then every change."""
        if scope not in self._followed:
            check_topic(scope)
            self._followed[scope] = _Followed()
            self._transport.subscribe(f"records.{scope}")
            self.resync()
        followed, follower = self._followed[scope], _Follower(kind, model, callback)
        followed.followers.append(follower)
        self._tell(follower, {owner: copy.kinds.get(kind, {}) for owner, copy in followed.replicas.items()})

        def cancel() -> None:
            if follower in followed.followers:
                followed.followers.remove(follower)
                if not followed.followers:
                    self._unfollow(scope)

        return cancel

    def release(self) -> None:
        """Until this call, other areas keep the records of this area's previous life."""
        if not self._released:
            self._released = True
            self.announce()

    def owners(self, scope: str) -> dict[str, bool]:
        """Whose records we hold in a followed scope, and whether they are stale."""
        replicas = self._followed[scope].replicas if scope in self._followed else {}
        return {
            area: not self._transport.alive(area) for area in sorted(replicas) if replicas[area].position[0]
        }

    @property
    def behind(self) -> bool:
        return any(copy.behind for each in self._followed.values() for copy in each.replicas.values())

    def refresh(self) -> None:
        """Asks every owner for a snapshot, which our area's standbys overhear."""
        for scope in self._followed:
            self._ask_all(scope, {})

    # The rest is called by the messenger.

    @property
    def idle(self) -> bool:
        return not self._resync.waiting and not any(stream.batch.waiting for stream in self._streams.values())

    def announce(self) -> None:
        if self._released:
            for stream in self._streams.values():
                stream.announce()

    def resync(self) -> None:
        if self._transport.running:
            self._resync.trigger()

    def tick(self) -> None:
        long_ago = asyncio.get_running_loop().time() - SILENCE
        for stream in self._streams.values():
            stream.send_digest(periodic=True)
        for scope, followed in self._followed.items():
            for owner, replica in followed.replicas.items():
                # An owner that no longer has this stream may only say so when asked.
                restarted = self._transport.epoch_of(owner) != replica.position[0]
                if self._transport.alive(owner) and (restarted or replica.heard < long_ago):
                    self._repair(scope, owner, 0.0)

    def stop(self, graceful: bool) -> None:
        self._resync.close()
        for stream in self._streams.values():
            if graceful:
                stream.flush()
            stream.batch.close()
        for followed in self._followed.values():
            for timer in followed.repairs.values():
                timer.cancel()

    def on_sync(self, envelope: Envelope) -> None:
        sync, identity = wire.parse(Sync, envelope.body), self._transport.identity
        have = sync.have.get(self._transport.config.area)
        if have and have.epoch > identity.epoch:
            identity.outranked(have.epoch, have.silent)
        elif not self._released or receiver_of(sync.scope) not in (None, envelope.area):
            return
        elif stream := self._streams.get(sync.scope):
            if not have or (have.epoch, have.seq) != (identity.epoch, stream.seq):
                stream.send_snapshot(envelope.area, nonce_of(envelope.epoch))
        elif have:
            self._transport.send_to(envelope.area, "records", self._closing(sync.scope))

    def on_digest(self, envelope: Envelope) -> None:
        digest = wire.parse(Digest, envelope.body)
        if replica := self._replica(digest.scope, envelope.area):
            replica.newest = max(replica.newest, (envelope.epoch, digest.seq))
            self._review(digest.scope, envelope, replica, _REORDER_TIME if replica.position[0] else 0.0)

    def on_update(self, envelope: Envelope) -> None:
        update, owner = wire.parse(Update, envelope.body), envelope.area
        if not (replica := self._replica(update.scope, owner)):
            return
        followed, before = self._followed[update.scope], replica.position
        diff = replica.add(envelope.epoch, update)
        if update.closed and replica.position > before and not replica.behind:
            del followed.replicas[owner]
            self._watch_owners()
        elif update.parts > 1 and replica.behind:
            # Parts are still flowing: to ask now would only send them all again.
            followed.cancel_repair(owner)
            self._review(update.scope, envelope, replica, max(DIGEST_PERIOD, _patience(replica)))
        else:
            if replica.position > before and not replica.behind:
                followed.cancel_repair(owner)
                replica.asked = 0
            self._review(update.scope, envelope, replica, _REORDER_TIME)
        for follower in list(followed.followers):
            if follower.kind in diff and follower in followed.followers:
                self._tell(follower, {owner: diff[follower.kind]})

    def _closing(self, scope: str) -> bytes:
        return wire.dump(Update(scope=scope, seq=self._closed_at.get(scope, 0), snapshot=True, closed=True))

    def _replica(self, scope: str, owner: str) -> Replica | None:
        if (followed := self._followed.get(scope)) is None:
            return None
        if owner not in followed.replicas:
            if len(followed.replicas) >= _MAX_OWNERS:
                self._transport.counters["bus_owners_refused"] += 1
                return None
            followed.replicas[owner] = Replica()
            self._watch_owners()
        return followed.replicas[owner]

    def _review(self, scope: str, envelope: Envelope, replica: Replica, patience: float) -> None:
        if envelope.epoch == replica.position[0]:
            replica.heard = asyncio.get_running_loop().time()
        if envelope.epoch < replica.position[0]:
            # Its clock went back across a restart: our position will make it jump.
            self._repair(scope, envelope.area, patience, always=True)
        elif replica.behind:
            self._repair(scope, envelope.area, patience, always=False)

    def _repair(self, scope: str, owner: str, delay: float, always: bool = True) -> None:
        """Asks `owner` for a snapshot after `delay`; unless `always`, only if a gap is still open then."""
        followed, loop = self._followed[scope], asyncio.get_running_loop()

        def ask() -> None:
            del followed.repairs[owner]
            replica = followed.replicas.get(owner)
            if replica and (always or replica.behind) and self._transport.alive(owner):
                self._transport.send_to(owner, "sync", self._sync(scope, {owner: replica}))
                self._repair(scope, owner, _patience(replica), always=False)
                replica.asked += 1

        if owner not in followed.repairs:
            followed.repairs[owner] = loop.call_later(delay, ask)

    def _sync(self, scope: str, replicas: Mapping[str, Replica]) -> bytes:
        now = asyncio.get_running_loop().time()
        have = {
            owner: Position(epoch=copy.position[0], seq=copy.position[1], silent=int(now - copy.heard))
            for owner, copy in replicas.items()
            if copy.position[0]
        }
        return wire.dump(Sync(scope=scope, have=have))

    def _sync_all(self) -> None:
        for stream in self._streams.values():
            stream.send_digest(periodic=False)
        for scope, followed in self._followed.items():
            self._ask_all(scope, followed.replicas)

    def _ask_all(self, scope: str, have: Mapping[str, Replica]) -> None:
        body = self._sync(scope, have)
        if not scope.startswith("down."):
            self._transport.send("sync", f"sync.{scope}", body)
        elif parent := self._transport.config.parent:
            self._transport.send_to(parent, "sync", body)

    def _unfollow(self, scope: str) -> None:
        for timer in self._followed.pop(scope).repairs.values():
            timer.cancel()
        self._transport.unsubscribe(f"records.{scope}")
        self._watch_owners()

    def _watch_owners(self) -> None:
        owners = {owner for followed in self._followed.values() for owner in followed.replicas}
        self._transport.set_followed(sorted(owners))

    def _tell(self, follower: _Follower, values: Mapping[str, Mapping[str, bytes | None]]) -> None:
        try:
            changes = {
                (owner, key): self._value(follower.model, encoded)
                for owner, records in values.items()
                for key, encoded in records.items()
            }
            if changes:
                follower.callback(changes)
        except Exception:
            self._transport.counters["bus_callback_errors"] += 1
            log.exception("a follower of %r records failed", follower.kind)

    def _value(self, model: type[BaseModel], encoded: bytes | None) -> BaseModel | None:
        """A value that the follower cannot read counts as deleted: its older value is no longer true."""
        try:
            return None if encoded is None else wire.parse_json(model, encoded)
        except wire.MalformedError:
            self._transport.counters["bus_malformed"] += 1
            return None


def _patience(replica: Replica) -> float:
    """Grows while a gap stays open, so that a slow link is not filled with repeated snapshots."""
    return _RETRY_TIMES[min(replica.asked, len(_RETRY_TIMES) - 1)]
