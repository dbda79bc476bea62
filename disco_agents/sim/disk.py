"""A disk in memory, which outlives an instance's process and can be full."""

from dataclasses import replace
from pathlib import Path

from disco_agents.network.store import StoreError
from disco_agents.network.store_format import Loaded
from disco_agents.network.store_versions import ABSENT, Contents


class MemoryDisk:
    def __init__(self, instance: str) -> None:
        self.path = Path(f"the disk of {instance}")
        self.full = False
        self._contents = Contents()

    def load(self) -> Loaded:
        return Loaded(replace(self._contents, entries=dict(self._contents.entries)), None, [])

    def save(self, before: Contents, change: Contents, soft: bool) -> None:
        if self.full:
            raise StoreError(self.problems()[0])
        entries = self._contents.entries | change.entries
        self._contents = replace(change, entries={at: each for at, each in entries.items() if each != ABSENT})

    def outdated(self) -> bool:
        return False

    def problems(self) -> list[str]:
        return [f"Cannot write {self.path}: it is full. Make room."] * self.full

    def close(self) -> None:
        pass
