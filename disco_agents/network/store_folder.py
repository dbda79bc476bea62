"""Finds a node's store in its `state_dir`, and backs it up and restores it."""

import json
import logging
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from disco_agents.network.store import Store
from disco_agents.network.store_errors import StoreError, UnusableStoreError
from disco_agents.network.store_file import COMPANIONS, InUseError, StoreFile, has_content, remove, write_copy
from disco_agents.network.store_versions import ABSENT, UNVERSIONED, Contents, Entry, just_after
from disco_agents.schemas.config import Config

log = logging.getLogger(__name__)


def own_path(config: Config) -> Path:
    assert config.state_dir is not None
    return config.state_dir / f"{config.area}@{config.instance}.sqlite"


def locate(config: Config) -> Path | None:
    """An instance that is named after its machine keeps its store when that gets another name."""
    if not config.state_dir:
        return None
    own = own_path(config)
    if "instance" not in config.model_fields_set and not os.path.exists(own):
        with suppress(ValueError):
            (only,) = _others(config)
            return only
    return own


def open_store(config: Config) -> Store:
    """For a node, which has it to itself until it closes it. Raises StoreError."""
    if not (path := locate(config)):
        return Store()
    former, own = None, own_path(config)
    if path != own:
        try:
            former, path = _instance_of(path), _renamed(path, own)
        except InUseError:
            path = own  # Two machines share the folder.
    file = StoreFile(path)
    try:
        _lock(file)
        store = Store(file)
    except StoreError:
        file.close()
        raise
    store.contents.area, store.former_instance = config.area, former
    store.mend()
    for other in _others(config):
        if (
            other != file.path
            and _instance_of(other) not in json.loads(store.contents.replicas)
            and _holds_anything(other)
        ):
            store.left_behind[_instance_of(other)] = other
            log.warning("%s belongs to another instance, and this one does not use it", other)
    return store


def read(path: Path) -> Store:
    """Also beside a running node. Raises StoreError."""
    if not os.path.isfile(path) or not has_content(path):
        raise UnusableStoreError(
            f"There is no store at {path}. Check the path, or `state_dir` and `instance`."
        )
    return Store(path)


def back_up(store: Store, target: Path) -> None:
    """Raises StoreError."""
    if any(os.path.exists(f"{target}{suffix}") for suffix in ("", *COMPANIONS)):
        raise UnusableStoreError(f"{target} exists already. Give a new name.")
    try:
        write_copy(target, store.contents, store.path)
    except (OSError, sqlite3.Error) as error:
        raise StoreError(f"Cannot write {target}: {error}. Check its folder, rights and space.") from None


def restore(backup: Contents, path: Path) -> Path | None:
    """Returns where the store that was there has been kept. Raises StoreError.

    What differs from the backup is changed as if by an operator, so it also wins at the other instances.
    """
    with closing(StoreFile(path)) as file:
        try:
            file.lock()
            replaced = _restore(backup, file)
        except StoreError:
            raise
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"Cannot write {path}: {error}. Check its folder, rights and space.") from None
    return replaced


def _restore(backup: Contents, file: StoreFile) -> Path | None:
    result = Store()
    with suppress(UnusableStoreError):
        found = Store(file).contents
        result.take(found.entries, found.seen)
        result.contents.replicas = found.replicas
    result.merge(backup, we_lead=True)
    version, held = just_after(result.contents.seen), result.contents.entries
    wanted = dict.fromkeys(held) | {place: entry.text for place, entry in backup.entries.items()}
    changes = {
        place: Entry(text, None if place[0] in UNVERSIONED else version)
        for place, text in wanted.items()
        if held.get(place, ABSENT).text != text
    }
    result.take(changes, dict([version]) if changes else {})
    result.contents.area = backup.area
    return file.replace(result.contents, keep_as="replaced")


def _instance_of(path: Path) -> str:
    return path.stem.partition("@")[2]


def _others(config: Config) -> list[Path]:
    own = own_path(config)
    try:
        return sorted(path for path in own.parent.glob(f"{config.area}@*.sqlite") if path != own)
    except OSError:
        return []


def _lock(file: StoreFile) -> None:
    """A folder that cannot be written shows at the first save, and does not keep the node from working."""
    try:
        file.lock()
    except InUseError:
        raise
    except OSError:
        pass


def _renamed(old: Path, new: Path) -> Path:
    """Returns where the store is now."""
    with closing(StoreFile(old)) as file:
        _lock(file)
        log.warning("The machine's name has changed. The store of instance %s is used", _instance_of(old))
        contents = Store(file).contents
        with suppress(OSError, sqlite3.Error):
            write_copy(new, contents, old)
            remove(old)
    return new if os.path.exists(new) else old


def _holds_anything(path: Path) -> bool:
    try:
        return bool(Store(path).items())
    except StoreError:
        return True
