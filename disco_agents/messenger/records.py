"""Replicated records. Each has one owner; a gap, whatever caused it, is mended by a snapshot."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.follower import Follower, Schedule
from disco_agents.messenger.identity import SILENCE, nonce_of
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.quota import Quota
from disco_agents.messenger.replica import Replica
from disco_agents.messenger.stream import Owned, Stream, receiver_of
from disco_agents.messenger.topics import check_topic
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import MAX_AREAS, Digest, Envelope, Position, Sync, Update

__all__ = ["Changes", "Owned", "Records"]

M = TypeVar("M", bound=BaseModel)
Changes = dict[tuple[str, str], M | None]
"""By owner and key. None is a deletion."""

DIGEST_PERIOD = 2.0
_RESYNC_INTERVAL = 0.02
_REORDER_TIME = 0.03
_RETRY_TIMES = (0.5, 1.0, 2.0, 4.0, 8.0)
_QUOTA_PAUSE = 20.0


@dataclass(slots=True)
class _Followed:
    followers: list[Follower] = field(default_factory=list)
    replicas: dict[str, Replica] = field(default_factory=dict)
    repairs: dict[str, asyncio.TimerHandle] = field(default_factory=dict)

    def cancel_repair(self, owner: str) -> None:
        if timer := self.repairs.pop(owner, None):
            timer.cancel()

    def drop(self, owner: str) -> None:
        self.cancel_repair(owner)
        self.replicas.pop(owner).close()


class Records:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._streams: dict[str, Stream] = {}
        self._closed_at: dict[str, int] = {}
        """The last sequence number of each stream that was given up."""
        self._followed: dict[str, _Followed] = {}
        self._released = False
        self._resync = Paced(_RESYNC_INTERVAL, self._sync_all)
        quota = transport.config.messenger.quota
        self._quotas = [Quota(quota.records, quota.megabytes * 2**20) for _ in ("held", "waiting")]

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
            stream.close()
            self._closed_at[scope] = stream.seq + 1
            self._transport.unsubscribe(f"sync.{scope}")
            self._transport.send("records", f"records.{scope}", self._closing(scope))

    def follow(
        self,
        kind: str,
        scope: str,
        model: type[M],
        callback: Callable[[Changes[M]], object],
        schedule: Schedule | None = None,
    ) -> Callable[[], None]:
        """Reports other areas' records: now those that are known, if any, and then every change."""
        if scope not in self._followed:
            check_topic(scope)
            self._followed[scope] = _Followed()
            self._transport.subscribe(f"records.{scope}")
            self.resync()
        followed = self._followed[scope]
        follower = Follower(kind, model, callback, self._transport.counters, schedule)
        followed.followers.append(follower)
        follower.tell({owner: copy.kinds.get(kind, {}) for owner, copy in followed.replicas.items()})

        def cancel() -> None:
            if follower in followed.followers:
                followed.followers.remove(follower)
                follower.cancel()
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
        return not self._resync.waiting and all(stream.idle for stream in self._streams.values())

    def announce(self) -> None:
        if self._released:
            for stream in self._streams.values():
                stream.announce()

    def resync(self) -> None:
        if self._transport.running:
            self._resync.trigger()

    def tick(self) -> None:
        long_ago = asyncio.get_running_loop().time() - SILENCE
        forgotten = False
        for stream in self._streams.values():
            stream.send_digest(periodic=True)
        for scope, followed in self._followed.items():
            for owner, replica in list(followed.replicas.items()):
                if self._transport.alive(owner):
                    # An owner that no longer has this stream may only say so when asked.
                    if self._transport.epoch_of(owner) != replica.position[0] or replica.heard < long_ago:
                        self._repair(scope, owner, 0.0)
                elif replica.heard < long_ago:
                    replica.forget_waiting()
                    if not replica.position[0]:
                        followed.drop(owner)
                        forgotten = True
        if forgotten:
            self._watch_owners()

    def stop(self, graceful: bool) -> None:
        self._resync.close()
        for stream in self._streams.values():
            if graceful:
                stream.flush()
            stream.close()
        for followed in self._followed.values():
            for timer in followed.repairs.values():
                timer.cancel()

    def on_sync(self, envelope: Envelope) -> None:
        sync, identity = wire.body_of(envelope, Sync), self._transport.identity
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
        digest = wire.body_of(envelope, Digest)
        if replica := self._replica(digest.scope, envelope.area):
            replica.newest = max(replica.newest, (envelope.epoch, digest.seq))
            self._review(digest.scope, envelope, replica, _REORDER_TIME if replica.position[0] else 0.0)

    def on_update(self, envelope: Envelope) -> None:
        update, owner = wire.body_of(envelope, Update), envelope.area
        if not (replica := self._replica(update.scope, owner)):
            return
        followed, before = self._followed[update.scope], replica.position
        diff = replica.add(envelope.epoch, update)
        if replica.over_quota:
            self._pause(update.scope, owner, replica)
        elif update.closed and replica.position > before and not replica.behind and not replica.kinds:
            followed.drop(owner)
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
                follower.tell({owner: diff[follower.kind]})

    def _closing(self, scope: str) -> bytes:
        return wire.dump(Update(scope=scope, seq=self._closed_at.get(scope, 0), snapshot=True, closed=True))

    def _replica(self, scope: str, owner: str) -> Replica | None:
        if (followed := self._followed.get(scope)) is None:
            return None
        if (replica := followed.replicas.get(owner)) is None:
            if len(followed.replicas) >= MAX_AREAS:
                self._transport.refuse_area()
                return None
            replica = followed.replicas[owner] = Replica(owner, *self._quotas)
            replica.heard = asyncio.get_running_loop().time()
            self._watch_owners()
        return None if replica.over_quota else replica

    def _pause(self, scope: str, owner: str, replica: Replica) -> None:
        """Its timer takes the place of a repair, so the owner is not asked for what we would refuse."""
        followed = self._followed[scope]

        def resume() -> None:
            del followed.repairs[owner]
            replica.over_quota = False

        followed.cancel_repair(owner)
        followed.repairs[owner] = asyncio.get_running_loop().call_later(_QUOTA_PAUSE, resume)
        text = (
            f"The records of {owner} in `{scope}` are over the quota, so this node keeps older ones or none. "
            "Raise `messenger.quota`, or have that area publish fewer."
        )
        self._transport.trust.refuse("bus_over_quota", text)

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
        followed = self._followed.pop(scope)
        for owner in list(followed.replicas):
            followed.drop(owner)
        self._transport.unsubscribe(f"records.{scope}")
        self._watch_owners()

    def _watch_owners(self) -> None:
        owners = {owner for followed in self._followed.values() for owner in followed.replicas}
        self._transport.set_followed(sorted(owners))


def _patience(replica: Replica) -> float:
    """Grows while a gap stays open, so that a slow link is not filled with repeated snapshots."""
    return _RETRY_TIMES[min(replica.asked, len(_RETRY_TIMES) - 1)]
