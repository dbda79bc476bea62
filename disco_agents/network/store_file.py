"""Keeps a store in a file, whatever happens to that file meanwhile.

Each firm write ends with a checkpoint. So the file alone has all that was acknowledged, and its write-ahead
log, which SQLite cuts short in silence where it is damaged, has only soft writes.
"""

import fcntl
import logging
import os
import secrets
import shutil
import sqlite3
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO, Protocol

from disco_agents.network import store_format
from disco_agents.network.store_errors import StoreError
from disco_agents.network.store_format import Header, Loaded, log_of
from disco_agents.network.store_versions import Contents

log = logging.getLogger(__name__)

COMPANIONS = ("-wal", "-shm", "-journal")
_LOG_BYTES = 2**20
_LEAST_ROOM = 2**16
"""What a small write needs, in the log and then in the file."""
_READER_PATIENCE_MS = 100


class Disk(Protocol):
    """Where a store outlives its process."""

    path: Path

    def load(self) -> Loaded: ...

    def save(self, before: Contents, change: Contents, soft: bool) -> None:
        """Only the entries of `change` are partial. Raises StoreError with nothing changed."""

    def outdated(self) -> bool:
        """Whether it needs a save, although the store has not changed."""

    def problems(self) -> list[str]:
        """Other than a failed save."""

    def close(self) -> None: ...


class InUseError(StoreError):
    pass


class StoreFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._found: list[Path] = []
        """The files that stood in the place of ours."""
        self._lock_path = path.with_name(f"{path.name}.lock")
        self._lock: BinaryIO | None = None
        self._database: sqlite3.Connection | None = None
        self._header: Header | None = None
        self._left: tuple[int, ...] | None = None
        """The fingerprint of the files as we left them."""
        self._checkpoint_due = self._blocked = False
        self._checkpoint_failure: str | None = None

    def lock(self) -> None:
        """Until `close`. Raises InUseError, or another OSError if the folder cannot be written."""
        while not self._locked():
            self._unlock()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lock = os.fdopen(os.open(self._lock_path, os.O_RDONLY | os.O_CREAT, 0o644), "rb")
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                lock.close()
                if not isinstance(error, BlockingIOError):
                    raise
                raise InUseError(
                    f"Another process is using {self.path}. "
                    "Stop that node first, or give each node its own `instance` or `state_dir`."
                ) from None
            self._lock = lock

    def load(self) -> Loaded:
        try:
            self._left = self._fingerprint()
        except NotADirectoryError:
            self._left = None
        except OSError as error:
            raise StoreError(f"Cannot read {self.path}: {error.strerror}. Check `state_dir`.") from None
        with suppress(OSError):
            found = self.path.parent.glob(f"{self.path.name}.found-*")
            self._found = sorted(path for path in found if not path.name.endswith(COMPANIONS))
        loaded = store_format.read(self.path) if self._left else Loaded(Contents(), None, [])
        self._header = loaded.header
        return loaded

    def save(self, before: Contents, change: Contents, soft: bool) -> None:
        try:
            self.lock()
            if self._left is None or self._fingerprint() != self._left:
                self._write_anew(before)
            try:
                self._commit(change, soft)
            finally:
                self._note_files()
        except InUseError:
            raise
        except (sqlite3.Error, OSError) as error:
            raise StoreError(self._unwritable(error)) from None

    def outdated(self) -> bool:
        try:
            opened = self._database is not None and self._locked()
            return self._checkpoint_due or not opened or self._fingerprint() != self._left
        except OSError:
            return True

    def problems(self) -> list[str]:
        problems = [_notice(path) for path in self._found if os.path.exists(path)]
        if self._blocked:
            problems.append(
                f"Another program keeps reading {self.path}, so the latest changes are only in its log. "
                "End that program, and use `disco store backup` for copies."
            )
        with suppress(OSError):
            if shutil.disk_usage(self.path.parent).free < _LEAST_ROOM:
                return [*problems, self._unwritable("the disk is full")]
            if not os.access(self.path.parent, os.W_OK):
                return [*problems, self._unwritable("its folder is read-only")]
        return [*problems, *filter(None, [self._checkpoint_failure])]

    def close(self) -> None:
        if self._database:
            ours = False
            with suppress(OSError):
                ours = self._fingerprint() == self._left
            self._database.close()
            self._database = None
            if ours:
                self._note_files()
        self._unlock()

    def replace(self, contents: Contents, keep_as: str | None) -> Path | None:
        """With the lock held. Returns where the file that was there has gone, together with its log."""
        # The draft comes first: a full disk must not cost us the file that is there.
        draft, aside = self.path.with_name(f"{self.path.name}.new"), None
        header = _draft(draft, contents)
        _copy_rights(self.path, draft)
        if keep_as and self.path.exists():
            names = (self.path.with_name(f"{self.path.name}.{keep_as}-{number}") for number in count(1))
            aside = next(name for name in names if not name.exists())
            for suffix in ("", *COMPANIONS):
                with suppress(FileNotFoundError):
                    os.rename(f"{self.path}{suffix}", f"{aside}{suffix}")
        if self._database:  # SQLite leaves a file alone that has been moved.
            self._database.close()
            self._database = None
        _put_in_place(draft, self.path)
        self._header, self._left = header, self._fingerprint()
        return aside

    def _locked(self) -> bool:
        try:
            return self._lock is not None and os.path.samestat(
                os.fstat(self._lock.fileno()), self._lock_path.stat()
            )
        except FileNotFoundError:
            return False

    def _unlock(self) -> None:
        with suppress(OSError):
            if self._locked():
                self._lock_path.unlink()
        if self._lock:
            self._lock.close()
            self._lock = None

    def _fingerprint(self) -> tuple[int, ...] | None:
        """Changes when another hand removes, replaces or writes the file, or the log that we have open."""
        if not has_content(self.path):
            return None
        file, logged = self.path.stat(), (0, 0)
        with suppress(FileNotFoundError):
            stat = log_of(self.path).stat()
            logged = stat.st_ino if self._database else 0, stat.st_size
        return file.st_ino, file.st_size, file.st_mtime_ns, *logged

    def _note_files(self) -> None:
        with suppress(OSError):
            if (now := self._fingerprint()) and self._left and now[0] == self._left[0]:
                self._left = now

    def _write_anew(self, contents: Contents) -> None:
        left, now = self._left, self._fingerprint()
        only_log_removed = left and now and now[:3] == left[:3] and not log_of(self.path).exists()
        if aside := self.replace(contents, None if only_log_removed else "found"):
            self._found.append(aside)
            log.warning("%s", _notice(aside))
        elif left:
            log.warning("%s or its log was removed, and is written again", self.path)

    def _commit(self, change: Contents, soft: bool) -> None:
        if self._database is None:
            self._database = sqlite3.connect(
                self.path, timeout=_READER_PATIENCE_MS / 1000, isolation_level=None
            )
            self._checkpoint_due = True  # From now on the file differs from each copy that was made of it.
        if self._checkpoint_due:
            self._database.execute("PRAGMA journal_mode = WAL")  # A backup comes in another mode.
            self._database.execute("PRAGMA wal_autocheckpoint = 0")
        self._database.execute(f"PRAGMA synchronous = {'NORMAL' if soft else 'FULL'}")
        header = _next_header(self._header, change)
        store_format.write(self._database, header, change.entries)
        self._header = header
        # The change is made, so nothing from here on may refuse it.
        try:
            self._checkpoint_due |= not soft or log_of(self.path).stat().st_size > _LOG_BYTES
            if self._checkpoint_due:
                # A reader that has outstayed one wait gets no other: each would hold up the whole node.
                self._database.execute(f"PRAGMA busy_timeout = {0 if self._blocked else _READER_PATIENCE_MS}")
                self._blocked = bool(self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0])
                if not self._blocked:
                    header.base, self._checkpoint_due, self._checkpoint_failure = header.commit, False, None
        except (sqlite3.Error, OSError) as error:
            self._checkpoint_due, self._checkpoint_failure = True, self._unwritable(error)

    def _unwritable(self, cause: object) -> str:
        cause = getattr(cause, "strerror", None) or cause
        return f"Cannot write {self.path}: {cause}. Check `state_dir`, its rights and space."


def has_content(path: Path) -> bool:
    try:
        return path.stat().st_size > 0
    except FileNotFoundError:
        return False


def remove(path: Path) -> None:
    for suffix in ("", *COMPANIONS):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def write_copy(path: Path, contents: Contents, source: Path | None) -> None:
    """A file that needs no other beside it, with the mode of `source`. Raises OSError or sqlite3.Error."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    _draft(draft, contents)
    if source:
        shutil.copymode(source, draft)
    _put_in_place(draft, path)


def _notice(found: Path) -> str:
    return (
        f"The store's file had been emptied or changed by something else, and is now {found}. "
        "If anything is missing, `disco store restore` that or a backup. Then delete it."
    )


def _copy_rights(original: Path, draft: Path) -> None:
    """The node's user must be able to write what root has restored."""
    exists = original.exists()
    if exists:
        shutil.copymode(original, draft)
    with suppress(OSError):  # Only root may, and not on every file system.
        owner = (original if exists else original.parent).stat()
        os.chown(draft, owner.st_uid, owner.st_gid)


def _next_header(last: Header | None, change: Contents) -> Header:
    last = last or Header(file=secrets.token_hex(8))
    news = {"commit": last.commit + 1, "seen": change.seen, "area": change.area, "replicas": change.replicas}
    return last.model_copy(update=news)


def _draft(draft: Path, contents: Contents) -> Header:
    """Whole or not at all: a file that a crash left half made would be refused at the next start."""
    header = _next_header(None, contents)
    header.base = header.commit
    remove(draft)
    try:
        with closing(sqlite3.connect(draft, isolation_level=None)) as database:
            store_format.write(database, header, contents.entries)
    except sqlite3.Error:
        remove(draft)
        raise
    return header


def _put_in_place(draft: Path, path: Path) -> None:
    for suffix in COMPANIONS:  # Of the file that is there, or of one that was moved away.
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
