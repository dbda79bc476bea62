"""What an operator asked for, on disk before it is acknowledged: JSON values by kind and key."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from disco_agents.network import store_versions as versions
from disco_agents.network.store_errors import StoreError as StoreError
from disco_agents.network.store_errors import refusal
from disco_agents.network.store_file import Disk, StoreFile
from disco_agents.network.store_versions import ABSENT, UNVERSIONED, Contents, Entry
from disco_agents.schemas.instances import Place, Version

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)
Listener = Callable[[str, str, str | None], None]


class Store:
    """Without a disk, nothing outlives the process. Nothing is written before the first change or `mend`."""

    def __init__(self, disk: Path | Disk | None = None) -> None:
        self._disk = StoreFile(disk) if isinstance(disk, Path) else disk
        self.path = self._disk.path if self._disk else None
        self.contents = Contents()
        self.former_instance: str | None = None
        """Whose store this was, before the machine got another name."""
        self.left_behind: dict[str, Path] = {}
        """By instance, the stores beside ours that no instance is known to use."""
        self.mirrored: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        """Returns when the other instances hold what has been written, or a caveat has named them."""
        self.forget_replica: Callable[[str], None] = lambda _: None
        """Stops expecting an instance back. Raises ValueError."""
        self.changed: Callable[[Collection[Place]], None] = lambda _: None
        """For the mirror. It is also told of changes to versions alone."""
        self._values: dict[str, dict[str, str]] = {}
        self._tombstones: dict[Place, None] = {}
        self._unsaved: dict[Place, None] = {}
        self._listeners: list[Listener] = []
        self._merge_listeners: dict[Listener, None] = {}
        self._term: str | None = None
        self._generation: int | None = None
        self.failure: str | None = None
        """Why the latest write did not reach the disk."""
        if self._disk:
            self._load(self._disk)

    def close(self) -> None:
        if self._disk:
            self._disk.close()

    def listen(self, listener: Listener) -> None:
        self._listeners.append(listener)

    def listen_to_merges(self, listener: Listener) -> Callable[[], None]:
        """Tells of the changes that come from another instance. Returns a function that ends that."""
        self._merge_listeners[listener] = None
        return lambda: self._merge_listeners.pop(listener, None)

    def forget_listeners(self) -> None:
        self._listeners = []

    def items(self) -> list[tuple[str, str, str]]:
        return [(kind, key, value) for kind, values in self._values.items() for key, value in values.items()]

    def read(self, kind: str, model: type[M]) -> dict[str, M]:
        try:
            return {key: model.model_validate_json(text) for key, text in self._values.get(kind, {}).items()}
        except ValidationError:
            raise refusal(self.path, f"has a damaged {kind} entry") from None

    def was_deleted(self, kind: str, key: str) -> bool:
        """As far as the tombstones go back."""
        return (kind, key) in self._tombstones

    def put(self, kind: str, key: str, value: BaseModel | None) -> None:
        """None deletes. Returns when the change is on disk, or raises StoreError with nothing changed."""
        self.write({(kind, key): None if value is None else value.model_dump_json()})

    def write(self, changes: Mapping[Place, str | None], soft: bool = False) -> None:
        """All of the changes or none.

        `soft` ones are the node's own work, and nobody's request. They outlive a crash, but do not wait to
        outlive a power cut. They keep the entry's version, so that in a merge they undo no request.
        """
        if (change := self._change(changes, soft)).entries:
            self._save(change, soft)
            self._apply(change)

    def note(self, changes: Mapping[Place, str | None]) -> None:
        """A soft write of what has happened anyway. If the disk refuses it, `mend` makes up for that."""
        self._force(self._change(changes, soft=True), soft=True)

    def remember_replicas(self, replicas: str) -> None:
        if replicas != self.contents.replicas:
            self.contents.replicas = replicas
            self._try_saving(replace(self.contents, entries={}), soft=False)

    def begin_term(self, generation: int) -> None:
        """Generation ids order two leaders' changes even if they have never heard each other."""
        self._term, self._generation = None, generation

    def merge(self, other: Contents, we_lead: bool) -> None:
        self.take(versions.merged(self.contents, other, we_lead), other.seen)

    def take(self, entries: dict[Place, Entry], seen: Mapping[str, int]) -> None:
        """Changes that another instance has acknowledged. They count also while the disk refuses them."""
        change = replace(self.contents, entries=entries, seen=versions.joined(self.contents.seen, seen))
        for (kind, key), text in self._force(change, soft=change.seen == self.contents.seen).items():
            for listener in list(self._merge_listeners):
                listener(kind, key, text)

    def take_unversioned(self, changes: Mapping[Place, str | None]) -> None:
        """As `take`, for changes from a leader of the first release."""
        entries = self.contents.entries
        change = self._change(
            {at: text for at, text in changes.items() if entries.get(at, ABSENT).text != text}
        )
        self.take(change.entries, change.seen)

    def mend(self) -> None:
        """Writes what the disk lacks, and finds out whether it takes writes again."""
        if self._disk and (self._unsaved or self.failure or self._disk.outdated()):
            self._try_saving(replace(self.contents, entries={}), soft=False)

    def problems(self) -> list[str]:
        problems = self._disk.problems() if self._disk else []
        problems += [
            f"The store of instance {name} lies unused beside this node's. To use {path}, start that "
            "instance, set `instance` to its name, or `disco store restore` it. Otherwise move it away."
            for name, path in self.left_behind.items()
            if os.path.exists(path)
        ]
        if self.failure:
            return [self.failure, *(text for text in problems if not text.startswith("Cannot write"))]
        return problems

    def _load(self, disk: Disk) -> None:
        contents, header, unchecked = disk.load()
        oldest_first = sorted(contents.entries.items(), key=lambda item: item[1].version or ("", 0))
        self._apply(replace(contents, entries=dict(oldest_first)))
        self.contents.area, self.contents.replicas = contents.area, contents.replicas
        if unchecked:
            self._term = None if header else versions.inherited_term()
            change = Contents(seen=contents.seen)
            for place in unchecked:
                version = None if place[0] in UNVERSIONED else self._next_version(change)
                change.entries[place] = Entry(contents.entries.get(place, ABSENT).text, version)
            self._apply(change)
            self._unsaved, self._term = dict.fromkeys(unchecked), None

    def _change(self, changes: Mapping[Place, str | None], soft: bool = False) -> Contents:
        change = replace(self.contents, entries={})
        for place, text in changes.items():
            old = self.contents.entries.get(place, ABSENT)
            if old.text == text and (soft or text is None or place[0] in UNVERSIONED):
                continue
            # A request for what is so already gets a version too: another instance may have undone it.
            keeps = place[0] in UNVERSIONED or (soft and old.version)
            change.entries[place] = Entry(text, old.version if keeps else self._next_version(change))
        return change

    def _next_version(self, change: Contents) -> Version:
        if self._term is None or self._term < max(change.seen, default=""):
            self._term = versions.new_term(change.seen, self._generation)
        count = change.seen.get(self._term, 0) + 1
        change.seen = versions.joined(change.seen, {self._term: count})
        return self._term, count

    def _force(self, change: Contents, soft: bool) -> dict[Place, str | None]:
        if not change.entries and change.seen == self.contents.seen:
            return {}
        if not self._try_saving(change, soft):
            self._unsaved |= dict.fromkeys(change.entries)
        return self._apply(change)

    def _try_saving(self, change: Contents, soft: bool) -> bool:
        try:
            self._save(change, soft)
        except StoreError:
            return False
        return True

    def _save(self, change: Contents, soft: bool) -> None:
        if not self._disk:
            return
        owed = {place: self.contents.entries.get(place, ABSENT) for place in self._unsaved}
        try:
            firm = not soft or bool(self.failure)
            self._disk.save(self.contents, replace(change, entries=owed | change.entries), not firm)
        except StoreError as error:
            if self.failure is None:
                log.warning("%s", error)
            self.failure = str(error)
            raise
        if self.failure:
            log.info("%s takes writes again", self.path)
        self._unsaved, self.failure = {}, None

    def _apply(self, change: Contents) -> dict[Place, str | None]:
        """Returns the values that are new."""
        entries, news = self.contents.entries, {}
        for place, entry in change.entries.items():
            if entry.text != entries.pop(place, ABSENT).text:
                news[place] = entry.text
            self._tombstones.pop(place, None)
            if entry != ABSENT:
                entries[place] = entry
                if entry.text is None:
                    self._tombstones[place] = None
        while len(self._tombstones) > versions.MOST_TOMBSTONES:
            oldest = next(iter(self._tombstones))
            del self._tombstones[oldest], entries[oldest]
            if self._disk:
                self._unsaved[oldest] = None
        self.contents.seen = change.seen
        for (kind, key), text in news.items():
            if text is None:
                del self._values[kind][key]
            else:
                self._values.setdefault(kind, {})[key] = text
        self.changed(change.entries)
        for (kind, key), text in news.items():
            for listener in self._listeners:
                listener(kind, key, text)
        return news
