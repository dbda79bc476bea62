"""`disco store`: back up, restore and check what a node keeps in `state_dir`."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from disco_agents.cli.client import ApiOption, JsonOption, call
from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import plain

if TYPE_CHECKING:
    from disco_agents.network.store import Store

app = typer.Typer(help="Back up, restore and check a node's store.", no_args_is_help=True)

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The node's configuration file.")]


@app.command()
def backup(
    config: ConfigArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that does not exist yet.")],
    as_json: JsonOption = False,
) -> None:
    """Copy the store to one file. The node may be running."""
    from disco_agents.network import store_folder

    with _failures():
        store = _read(_locate(config)[1])
        store_folder.back_up(store, file)
    _print(store, file, "is a backup of", as_json)


@app.command()
def restore(
    config: ConfigArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A backup.")],
    as_json: JsonOption = False,
) -> None:
    """Make the store of a stopped node equal to a backup. The store that was there is kept beside it."""
    from disco_agents.network import store_folder

    area, path = _locate(config)
    with _failures():
        store = _read(file)
        if store.contents.area not in ("", area):
            raise UserError(f"{file} is a store of area {plain(store.contents.area)}, not of {area}.", 2)
        replaced = store_folder.restore(store.contents, path)
    _print(store, path, "is restored, with", as_json, replaced)


@app.command()
def check(
    file: Annotated[
        Path, typer.Argument(metavar="CONFIG|FILE", help="A configuration file, a store or a backup.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Read all of a store, and exit with 1 if a node would refuse it. The node may be running."""
    with _failures():
        path = file if _is_store(file) else _locate(file)[1]
        _print(_read(path), path, "is sound, and holds", as_json)


@app.command()
def forget(
    instance: Annotated[str, typer.Argument(metavar="INSTANCE", help="As `disco doctor` names it.")],
    api: ApiOption = None,
    as_json: JsonOption = False,
) -> None:
    """Tell a running instance that another is gone for good, and need not get its changes."""
    status = call(api, "DELETE", f"/v1/store/replicas/{quote(instance, safe='')}")
    print(json.dumps(status, indent=2) if as_json else f"Instance {plain(instance)} is forgotten.")


@contextmanager
def _failures() -> Iterator[None]:
    from disco_agents.network.store import StoreError

    try:
        yield
    except StoreError as error:
        raise UserError(str(error)) from None


def _is_store(file: Path) -> bool:
    """A damaged one too: unlike text in any encoding, a database has runs of zeros."""
    try:
        with file.open("rb") as stream:
            return file.suffix == ".sqlite" or bytes(8) in stream.read(4096)
    except OSError:
        return file.suffix == ".sqlite"


def _locate(config: Path) -> tuple[str, Path]:
    """The node's area and store."""
    from disco_agents.network.store_folder import locate
    from disco_agents.schemas.config import load_config

    settings = load_config(config)
    if not (path := locate(settings)):
        raise UserError(f"{config} has no `state_dir`, so that node stores nothing. Set one.", 2)
    return settings.area, path


def _read(path: Path) -> "Store":
    from pydantic import BaseModel

    from disco_agents.agents import reservation_holds, reservation_owner
    from disco_agents.agents.reservation_service import Stored
    from disco_agents.network import drains, store_folder, thresholds
    from disco_agents.schemas.api import Drain
    from disco_agents.schemas.thresholds import Threshold

    store = store_folder.read(path)
    models: dict[str, type[BaseModel]] = {
        drains.KIND: Drain,
        thresholds.KIND: Threshold,
        reservation_owner.KIND: Stored,
        reservation_holds.KIND: reservation_holds.Hold,
    }
    for kind, model in models.items():
        store.read(kind, model)
    return store


def _print(store: "Store", path: Path, words: str, as_json: bool, replaced: Path | None = None) -> None:
    counts = dict(sorted(Counter(kind for kind, _, _ in store.items()).items()))
    if as_json:
        result = {"file": str(path), "entries": counts} | ({"replaced": str(replaced)} if replaced else {})
        print(json.dumps(result, indent=2))
        return
    kinds = ", ".join(f"{kind}: {count}" for kind, count in counts.items())
    total = sum(counts.values())
    print(
        plain(f"{path} {words} {total} {'entry' if total == 1 else 'entries'}{f' ({kinds})' * bool(kinds)}.")
    )
    if replaced:
        print(plain(f"The store that was there is now {replaced}."))
