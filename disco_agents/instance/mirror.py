"""Keeps the standbys' stores equal to the leader's, so that what an operator asked for outlives it."""

import asyncio
import logging
import zlib

from pydantic_core import to_json

from disco_agents.instance.fellows import Fellows
from disco_agents.messenger.pacing import Paced
from disco_agents.network.store import StoreError
from disco_agents.node import Node
from disco_agents.schemas.instances import StoreCopy

log = logging.getLogger(__name__)

OWN_KIND = "instance"
"""What is stored under this kind concerns one instance, and is not copied."""
_INTERVAL = 0.02
_TIMEOUT = 0.5


class Mirror:
    def __init__(self, node: Node, fellows: Fellows, life: int) -> None:
        self._store, self._messenger, self._fellows, self._life = (
            node.network.store,
            node.messenger,
            fellows,
            life,
        )
        self._sending = Paced(_INTERVAL, self._send)
        self.send_soon, self.close = self._sending.trigger, self._sending.close
        self._digest: int | None = None
        self.problem: str | None = None
        self._store.listen(self._changed)
        self._store.mirrored = self._mirrored

    @property
    def digest(self) -> int:
        """0 for an empty store."""
        if self._digest is None:
            entries = self.copy().entries
            self._digest = zlib.crc32(to_json(entries)) if entries else 0
        return self._digest

    def copy(self) -> StoreCopy:
        entries = sorted(entry for entry in self._store.items() if entry[0] != OWN_KIND)
        return StoreCopy(life=self._life, entries=entries)

    def apply(self, copy: StoreCopy) -> None:
        changes: dict[tuple[str, str], str | None] = {
            (kind, key): None for kind, key, _ in self.copy().entries
        }
        changes |= {(kind, key): text for kind, key, text in copy.entries if kind != OWN_KIND}
        try:
            self._store.write(changes)
            self.problem = None
        except StoreError as error:
            if self.problem is None:
                log.error("%s", error)
            self.problem = str(error)

    def _changed(self, *_: object) -> None:
        self._digest = None
        self.send_soon()

    def _send(self) -> None:
        if not self._messenger.driver.standby and self._fellows.standbys():
            self._messenger.tell_instances(self.copy())

    async def _mirrored(self) -> None:
        recent = set()
        for _ in range(round(_TIMEOUT / _INTERVAL)):
            if not (standbys := self._fellows.standbys()):
                return
            recent.add(self.digest)
            if all(standby.stored in recent for standby in standbys):
                return
            await asyncio.sleep(_INTERVAL)
