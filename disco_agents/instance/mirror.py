"""Keeps the standbys' stores equal to the leader's, so that what an operator asked for outlives it."""

import logging
import zlib

from pydantic_core import to_json

from disco_agents.network.store import Store, StoreError
from disco_agents.schemas.instances import StoreCopy

log = logging.getLogger(__name__)

OWN_KIND = "instance"
"""What is stored under this kind concerns one instance, and is not copied."""


class Mirror:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._digest: int | None = None
        self.problem: str | None = None
        store.listen(self._changed)

    @property
    def digest(self) -> int:
        """0 for an empty store."""
        if self._digest is None:
            entries = self.entries()
            self._digest = zlib.crc32(to_json(entries)) if entries else 0
        return self._digest

    def entries(self) -> list[tuple[str, str, str]]:
        return sorted(entry for entry in self._store.items() if entry[0] != OWN_KIND)

    def apply(self, copy: StoreCopy) -> None:
        changes: dict[tuple[str, str], str | None] = {(kind, key): None for kind, key, _ in self.entries()}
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
