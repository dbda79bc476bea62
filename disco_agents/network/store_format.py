"""A store's contents as tables of SQLite.

Later releases must open what this one wrote. A value may gain a field that has a default, and a release keeps
the kinds and tables that it does not know. Any other change needs a new FORMAT_VERSION, and a conversion.

The first release knows only `records`. When it writes there, triggers clear the entry's checksum in
`versions`, which tells its changes from damage.
"""

import sqlite3
import zlib
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from disco_agents.network.store_errors import StoreError, UnusableStoreError, refusal
from disco_agents.network.store_versions import ABSENT, Contents, Entry
from disco_agents.network.store_wal import hides_commits
from disco_agents.schemas.instances import Place

FORMAT_VERSION = 1
_APPLICATION_ID = 0x44495343
_SCHEMA = (
    "TABLE IF NOT EXISTS records (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key)) "
    "WITHOUT ROWID",
    "TABLE versions (kind TEXT, key TEXT, term TEXT, count INTEGER, checksum INTEGER, "
    "PRIMARY KEY (kind, key)) WITHOUT ROWID",
    "TABLE header (value TEXT NOT NULL, checksum INTEGER)",
    *(
        f"TRIGGER after_{change} AFTER {change} ON records BEGIN "
        + "".join(f"REPLACE INTO versions (kind, key) VALUES ({row}.kind, {row}.key); " for row in rows)
        + "END"
        for change, rows in (("insert", ["new"]), ("update", ["old", "new"]), ("delete", ["old"]))
    ),
)
_PASSING = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY)


class Header(BaseModel):
    file: str
    """Random. Only a copy by hand has the same."""
    commit: int = 0
    base: int = 0
    """The latest commit that is known to be in the file itself, and not only in its log."""
    seen: dict[str, int] = {}
    area: str = ""
    replicas: str = "{}"


class Loaded(NamedTuple):
    contents: Contents
    header: Header | None
    """None if only the first release has written the file."""
    unchecked: list[Place]
    """What was written or deleted without a version."""


def log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def write(database: sqlite3.Connection, header: Header, entries: dict[Place, Entry]) -> None:
    """One transaction, which is the file's first of ours if `header.commit` is 1."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        if header.commit == 1:
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            for statement in _SCHEMA:
                database.execute(f"CREATE {statement}")
        # This puts the first page in each log, so that its header is found whatever file it lies beside.
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        for place, entry in entries.items():
            if entry.text is None:
                database.execute("DELETE FROM records WHERE kind = ? AND key = ?", place)
            else:
                database.execute("REPLACE INTO records VALUES (?, ?, ?)", (*place, entry.text))
            if entry == ABSENT:
                database.execute("DELETE FROM versions WHERE kind = ? AND key = ?", place)
            else:
                row = *place, *(entry.version or (None, None)), _checksum((place, entry))
                database.execute("REPLACE INTO versions VALUES (?, ?, ?, ?, ?)", row)
        text = header.model_dump_json()
        database.execute(
            "REPLACE INTO header (rowid, value, checksum) VALUES (1, ?, ?)", (text, _checksum(text))
        )


def read(path: Path) -> Loaded:
    """One moment's state, also beside a running node. It changes nothing, and raises StoreError."""
    try:
        # With no log beside the file, none is made.
        if not (log_of(path).exists() or path.with_name(f"{path.name}-journal").exists()):
            return _read(path, "immutable=1")
        try:
            return _read(path, "mode=ro")
        except sqlite3.OperationalError:
            # A full or read-only disk takes no index of the log, so SQLite must keep that in memory.
            indexed = path.with_name(f"{path.name}-shm").exists()
            if not indexed and log_of(path).exists() and not log_of(path).stat().st_size:
                return _read(path, "immutable=1")
            return _read(path, "mode=ro&readonly_shm=1")
    except (_DamageError, ValidationError, UnicodeError):
        raise refusal(path, "is damaged") from None
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING:
            raise StoreError(f"Cannot read {path}: {error}. Check its rights and its disk.") from None
        raise refusal(path, f"cannot be read ({error})") from None


class _DamageError(Exception):
    pass


def _read(path: Path, option: str) -> Loaded:
    with closing(_connect(path, option)) as database:
        database.execute("BEGIN")
        _check_marks(path, database)
        header = _header(database)
        if option != "immutable=1":
            _check_log(path, header)
        return _entries(database, header)


def _connect(path: Path, option: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?{option}", uri=True, timeout=1, isolation_level=None)


def _checksum(value: object) -> int:
    return zlib.crc32(to_json(value))


def _check_marks(path: Path, database: sqlite3.Connection) -> None:
    marks = ("application_id", "user_version", "quick_check")
    owner, version, health = (database.execute(f"PRAGMA {mark}").fetchone()[0] for mark in marks)
    if owner != _APPLICATION_ID:
        raise refusal(path, "belongs to another program")
    if version > FORMAT_VERSION:
        raise UnusableStoreError(
            f"{path} has format {version}, and this version reads up to {FORMAT_VERSION}. "
            "It is left as it is. Upgrade disco-agents."
        )
    if health != "ok" or version < 1:
        raise _DamageError


def _header(database: sqlite3.Connection) -> Header | None:
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name IN ('header', 'versions')").fetchone():
        return None
    text, checksum = database.execute("SELECT value, checksum FROM header").fetchone() or (None, None)
    if not isinstance(text, str) or checksum != _checksum(text):
        raise _DamageError
    return Header.model_validate_json(text)


def _check_log(path: Path, logged: Header | None) -> None:
    """`logged` is the header as the file and its log give it together."""
    log = log_of(path)
    if logged is None:
        # The first release keeps acknowledged changes in the log. We keep only those that may be lost.
        with suppress(FileNotFoundError):
            if hides_commits(log.read_bytes()) and hides_commits(
                log.read_bytes()
            ):  # Twice: it may be in use.
                raise refusal(path, f"has a damaged log, {log.name}, which held acknowledged changes")
    try:
        with closing(_connect(path, "immutable=1")) as database:
            own = _header(database)
    except (sqlite3.Error, _DamageError):
        return  # A checkpoint was cut short, and the log completes it.
    if logged and own:
        belongs = own.file == logged.file and logged.base <= own.commit <= logged.commit
    else:
        belongs = own is None and not (logged and logged.base)
    if not belongs:
        raise UnusableStoreError(
            f"{log} belongs to another file than the {path.name} beside it. Both are left as they are. "
            "If you have copied a backup there, delete the log, and next time use `disco store restore`."
        )


def _entries(database: sqlite3.Connection, header: Header | None) -> Loaded:
    entries: dict[Place, Entry] = {}
    for kind, key, text in database.execute("SELECT kind, key, value FROM records"):
        if not all(isinstance(column, str) for column in (kind, key, text)):
            raise _DamageError
        entries[kind, key] = Entry(text, None)
    if header is None:
        return Loaded(Contents(entries), None, list(entries))
    rows = database.execute("SELECT kind, key, term, count, checksum FROM versions").fetchall()
    if entries.keys() - {row[:2] for row in rows}:
        raise _DamageError
    unchecked = []
    for kind, key, term, count, checksum in rows:
        place = kind, key
        if any(isinstance(column, bytes) for column in (kind, key, term, count)):
            raise _DamageError
        if checksum is None:
            unchecked.append(place)
            continue
        entries[place] = Entry(entries.get(place, ABSENT).text, (term, count) if term else None)
        if checksum != _checksum((place, entries[place])):
            raise _DamageError
    return Loaded(Contents(entries, header.seen, header.area, header.replicas), header, unchecked)
