"""What an operator asked for, on disk before it is acknowledged: JSON values by kind and key, in SQLite.

Later releases must open what this one wrote. A value may gain a field that has a default, and a release keeps
the kinds that it does not know. Any other change needs a new FORMAT_VERSION, and a conversion.
"""

import asyncio
import sqlite3
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

M = TypeVar("M", bound=BaseModel)

FORMAT_VERSION = 1
_APPLICATION_ID = 0x44495343
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE records (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
    PRAGMA journal_mode = WAL;
"""
_LOG_PAGES = 100
"""A short log is soon written over, and a disk confirms that several times sooner than a file that grows."""


class StoreError(OSError):
    """The text has the cause and the remedy."""


class Store:
    """Without a path, nothing outlives the process. The file is made by the first write."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self._values: dict[str, dict[str, str]] = {}
        self._database: sqlite3.Connection | None = None
        self._listeners: list[Callable[[str, str, str | None], None]] = []
        self.mirrored: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        """Returns when the standbys hold what has been written, or have had time enough."""
        if path and _has_content(path):
            self._load(path)

    def close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def listen(self, listener: Callable[[str, str, str | None], None]) -> None:
        self._listeners.append(listener)

    def items(self) -> list[tuple[str, str, str]]:
        return [(kind, key, value) for kind, values in self._values.items() for key, value in values.items()]

    def read(self, kind: str, model: type[M]) -> dict[str, M]:
        try:
            return {key: model.model_validate_json(text) for key, text in self._values.get(kind, {}).items()}
        except ValidationError:
            raise self._refusal(f"has a damaged {kind} entry") from None

    def put(self, kind: str, key: str, value: BaseModel | None) -> None:
        """None deletes. Returns when the change is on disk, or raises StoreError with nothing changed."""
        self.write({(kind, key): None if value is None else value.model_dump_json()})

    def write(self, changes: Mapping[tuple[str, str], str | None], soft: bool = False) -> None:
        """All of the changes or none. `soft` ones outlive a crash, but do not wait to outlive a power cut."""
        news = {at: text for at, text in changes.items() if self._values.get(at[0], {}).get(at[1]) != text}
        if news and self.path:
            with self._transaction(self.path, soft) as database:
                for (kind, key), text in news.items():
                    if text is None:
                        database.execute("DELETE FROM records WHERE kind = ? AND key = ?", (kind, key))
                    else:
                        database.execute("REPLACE INTO records VALUES (?, ?, ?)", (kind, key, text))
        for (kind, key), text in news.items():
            if text is None:
                del self._values[kind][key]
            else:
                self._values.setdefault(kind, {})[key] = text
            for listener in self._listeners:
                listener(kind, key, text)

    @contextmanager
    def _transaction(self, path: Path, soft: bool) -> Iterator[sqlite3.Connection]:
        try:
            if self._database is None:
                if not _has_content(path):
                    _create(path, self.items())
                self._database = sqlite3.connect(path, timeout=1)
                self._database.execute("PRAGMA journal_mode = WAL")  # A backup may come in another mode.
                self._database.execute(f"PRAGMA wal_autocheckpoint = {_LOG_PAGES}")
            self._database.execute(f"PRAGMA synchronous = {'NORMAL' if soft else 'FULL'}")
            with self._database:
                yield self._database
        except (sqlite3.Error, OSError) as error:
            self.close()
            raise StoreError(
                f"Cannot write {path}: {error}. Check `state_dir`, its rights and space."
            ) from None

    def _load(self, path: Path) -> None:
        # Read-only, so that a file that we refuse is left as it is. With no log beside it, nor is one made.
        logged = any(log.exists() for log in _logs(path))
        uri = f"{path.resolve().as_uri()}?{'mode=ro' if logged else 'immutable=1'}"
        try:
            with closing(sqlite3.connect(uri, uri=True, timeout=1)) as database:
                marks = ("application_id", "user_version", "quick_check")
                owner, version, health = (database.execute(f"PRAGMA {mark}").fetchone()[0] for mark in marks)
                if owner != _APPLICATION_ID:
                    raise self._refusal("belongs to another program")
                if version > FORMAT_VERSION:
                    raise StoreError(
                        f"{path} has format {version}, and this version reads up to {FORMAT_VERSION}. "
                        "It is left as it is. Upgrade disco-agents."
                    )
                if health != "ok" or version < 1:
                    raise self._refusal("is damaged")
                for kind, key, text in database.execute("SELECT kind, key, value FROM records"):
                    if not all(isinstance(column, str) for column in (kind, key, text)):
                        raise self._refusal("is damaged")
                    self._values.setdefault(kind, {})[key] = text
        except sqlite3.Error as error:
            raise self._refusal(f"cannot be read ({error})") from None

    def _refusal(self, fault: str) -> StoreError:
        return StoreError(
            f"{self.path} {fault}. It is left as it is. Restore a backup, or move it away to start empty."
        )


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _logs(path: Path) -> list[Path]:
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-journal")]


def _create(path: Path, items: list[tuple[str, str, str]]) -> None:
    """Whole or not at all: a file that a crash left half made would be refused at the next start."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    for stale in (draft, *_logs(draft), *_logs(path)):  # The log of a file that was moved away, too.
        stale.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as database:
        database.executescript(_SCHEMA)
        with database:  # There are some if the file was removed under a running node.
            database.executemany("INSERT INTO records VALUES (?, ?, ?)", items)
    draft.replace(path)
