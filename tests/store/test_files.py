"""What happens to the store's file, and `disco store`."""

import asyncio
import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from functools import partial
from pathlib import Path

import pytest
from typer.testing import CliRunner

from disco_agents.cli.errors import UserError
from disco_agents.cli.main import app
from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.instance.instance import Instance
from disco_agents.network.store import Store, StoreError
from disco_agents.schemas.config import load_config
from disco_agents.sim.simulation import Simulation
from tests.cli.command import disco
from tests.sim.support import simulated
from tests.store.support import LIMIT, change, doubled, roles, start, thresholds

FORMAT_1 = Path(__file__).parents[1] / "reservations/format-1/b@b-1.sql"
KILLED = """
import os, sys
from pathlib import Path
from disco_agents.network.store import Store
store = Store(Path(sys.argv[1]))
for key in sys.argv[2:]:
    store.write({("note", key): "1"}, soft=key.startswith("soft"))
os.kill(os.getpid(), 9)
"""


def configure(folder, instance="instance: one", area="a"):
    path = folder / f"{area}.yaml"
    path.write_text(f"area: {area}\nsecret: a secret that is long\nstate_dir: state\n{instance}\n")
    return path


@pytest.fixture
def config(tmp_path):
    return configure(tmp_path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state/a@one.sqlite"


@asynccontextmanager
async def running(config, bus=None):
    instance = Instance(load_config(config), partial(MemoryDriver, bus=bus or MemoryBus()))
    await instance.start()
    try:
        yield instance.node
    finally:
        await instance.stop(graceful=False)


def note(store, *keys):
    store.write({("note", key): "1" for key in keys})


def keys(store):
    return {key for _, key, _ in store.items()}


def written(path, *names):
    with closing(Store(path)) as store:
        note(store, *names)


def killed_after_writing(path, *names):
    assert subprocess.run([sys.executable, "-c", KILLED, path, *names], timeout=60).returncode == -9


def problems(node):
    return " ".join(node.report.status().problems)


def command(*arguments):
    return CliRunner().invoke(app, ["store", *map(str, arguments)], catch_exceptions=False).stdout


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@simulated
async def test_a_machine_with_a_new_name_keeps_its_store(tmp_path, monkeypatch):
    config = configure(tmp_path, instance="")
    for name in ("old", "new", "newer"):
        monkeypatch.setattr("socket.gethostname", lambda name=name: name)
        async with running(config) as node:
            note(node.network.store, name)
            assert (node.config.instance, problems(node)) == (name, "")
    assert keys(node.network.store) == {"old", "new", "newer"}
    assert [each.name for each in (tmp_path / "state").iterdir()] == ["a@newer.sqlite"]


@simulated
async def test_two_machines_can_share_a_folder(tmp_path, monkeypatch):
    config = configure(tmp_path, instance="")
    monkeypatch.setattr("socket.gethostname", lambda: "one")
    async with running(config, bus := MemoryBus()) as one:
        note(one.network.store, "one")
        monkeypatch.setattr("socket.gethostname", lambda: "other")
        async with running(config, bus) as other:
            await asyncio.sleep(2)
            assert (keys(other.network.store), problems(one), problems(other)) == ({"one"}, "", "")
            assert one.network.store.path != other.network.store.path


@simulated
async def test_a_standby_with_a_new_name_is_not_missed_under_its_old_one(config, tmp_path, monkeypatch):
    (tmp_path / "standby").mkdir()
    async with running(config, bus := MemoryBus()) as leader:
        await asyncio.sleep(1)
        for name in ("old", "new"):
            monkeypatch.setattr("socket.gethostname", lambda name=name: name)
            async with running(configure(tmp_path / "standby", instance=""), bus):
                note(leader.network.store, name)
                await asyncio.sleep(3)
                assert (leader.report.status().standbys, problems(leader)) == ([name], "")


@simulated
async def test_a_store_that_may_be_anothers_is_named(config, path, caplog):
    written(other := path.with_name("a@other.sqlite"), "one")
    for _ in range(2):
        async with running(config) as node:
            assert "one" not in keys(node.network.store)
            note(node.network.store, "own")
            assert str(other) in problems(node) and str(other) in caplog.text
    command("restore", config, other)
    other.unlink()
    async with running(config) as node:
        assert (keys(node.network.store), problems(node)) == ({"one"}, "")


@simulated
async def test_an_unwritable_folder_is_named_at_the_start_and_by_doctor(config, path, caplog):
    path.parent.write_text("Root can write any folder, but not one that is a file.")
    async with running(config) as node:
        assert f"Cannot write {path}" in caplog.text
        assert any("`state_dir`" in each.remedy for each in await node.report.doctor() if not each.ok)
        path.parent.unlink()
        await asyncio.sleep(2)
        assert not problems(node)


@pytest.mark.parametrize("writes_again", [True, False])
@pytest.mark.parametrize("what", ["", "-wal", "folder"])
@simulated
async def test_what_is_removed_under_a_running_node_is_written_again(what, writes_again, config, path):
    async with running(config) as node:
        note(node.network.store, "before")
        shutil.rmtree(path.parent) if what == "folder" else Path(f"{path}{what}").unlink()
        note(node.network.store, "after") if writes_again else await asyncio.sleep(2)
        shutil.copytree(path.parent, crashed := config.parent / "crashed")
        assert (keys(Store(crashed / path.name)), problems(node)) == (keys(node.network.store), "")
        with pytest.raises(StoreError, match="Another process"):
            Instance(load_config(config))
    assert keys(Store(path)) == keys(node.network.store)


@simulated
async def test_a_file_that_is_copied_over_a_running_nodes_is_set_aside_and_named(config, path, tmp_path):
    written(copy := tmp_path / "copy.sqlite", *map(str, range(500)))
    async with running(config) as node:
        note(node.network.store, "before")
        shutil.copy(copy, path)
        note(node.network.store, "after")
        assert f"{path.name}.found-1" in problems(node)
    async with running(config) as node:
        assert f"{path.name}.found-1" in problems(node)
    assert keys(Store(path)) == {"before", "after"}
    assert keys(Store(Path(f"{path}.found-1"))) == keys(Store(copy))


@simulated
async def test_a_second_process_is_refused(config, path):
    async with running(config) as node:
        note(node.network.store, "one")
        with pytest.raises(StoreError, match="Another process"):
            Instance(load_config(config), partial(MemoryDriver, bus=MemoryBus()))
        with pytest.raises(UserError, match="Stop that node first"):
            command("restore", config, path)
        note(node.network.store, "two")
    assert keys(Store(path)) == {"one", "two"}


def test_no_flipped_bit_in_the_log_loses_an_acknowledged_change(path):
    acknowledged = [str(number) for number in range(30)]
    killed_after_writing(path, *acknowledged, "soft 1", "soft 2")
    log = Path(f"{path}-wal")
    assert len(keys(Store(path))) == 32
    intact = log.read_bytes()
    for at in (0, 17, 40, *range(100, len(intact), len(intact) // 20), len(intact) - 1):
        log.write_bytes(flipped(intact, at))
        assert keys(Store(path)) >= set(acknowledged)


def test_a_flipped_bit_in_a_log_that_the_first_release_left_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "running", isolation_level=None)) as database:
        database.executescript(f"{FORMAT_1.read_text()} PRAGMA journal_mode = WAL;")
        for number in range(30):
            database.execute("REPLACE INTO records VALUES ('note', ?, '1')", (str(number),))
        shutil.copy(tmp_path / "running", path := tmp_path / "killed")
        intact = (tmp_path / "running-wal").read_bytes()
    log = Path(f"{path}-wal")
    for at in (0, 17, 41, 50, 9000, len(intact) - 1):
        log.write_bytes(flipped(intact, at))
        with pytest.raises(StoreError, match="damaged log"):
            Store(path)
    log.write_bytes(intact[:-100])  # A write that was cut short was not acknowledged.
    assert len(keys(Store(path))) == 3 + 29
    log.write_bytes(intact)
    written(path, "more")
    assert len(keys(Store(path))) == 3 + 31


def test_a_flipped_bit_in_a_value_is_refused(path):
    with closing(Store(path)) as store:
        store.write({("drain", "1"): '{"switch":1234}'})
    path.write_bytes(flipped(data := path.read_bytes(), data.index(b"1234")))
    with pytest.raises(StoreError, match="is damaged"):
        Store(path)
    with pytest.raises(UserError, match="is damaged"):
        command("check", path)


@pytest.mark.parametrize("made_by", ["cp", "disco store backup", "the first release"])
def test_a_backup_that_is_copied_beside_anothers_log_gives_no_wrong_data(made_by, config, path, tmp_path):
    written(path, "old")
    backup = tmp_path / "backup"
    if made_by == "cp":
        shutil.copy(path, backup)
    elif made_by == "disco store backup":
        command("backup", config, backup)
    else:
        with closing(sqlite3.connect(backup)) as database:
            database.executescript(FORMAT_1.read_text())
    killed_after_writing(path, "new")
    shutil.copy(backup, path)
    assert keys(Store(path)) == keys(Store(backup))

    killed_after_writing(path, "new", "soft")
    shutil.copy(backup, path)
    with pytest.raises(StoreError, match="disco store restore"):
        Store(path)
    command("restore", config, backup)
    assert keys(Store(path)) == keys(Store(backup))


def test_what_the_first_release_changes_after_going_back_counts_as_the_latest(path):
    written(path, "kept", "changed", "deleted")
    before = Store(path).contents
    with closing(sqlite3.connect(path)) as database, database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        database.execute("DELETE FROM records WHERE key = 'deleted'")
        database.execute("REPLACE INTO records VALUES ('note', 'changed', '2'), ('note', 'new', '3')")
    store = Store(path)
    store.merge(before, we_lead=False)
    store.close()
    assert {key: text for _, key, text in store.items()} == {"kept": "1", "changed": "2", "new": "3"}


@simulated
async def test_backup_check_and_restore(config, path, tmp_path):
    backup = tmp_path / "backup"
    async with running(config) as node:
        note(node.network.store, "one")
        node.network.store.write({("note", "soft"): "1"}, soft=True)
        assert "2 entries (note: 2)" in disco("store", "backup", config, backup).stdout
        note(node.network.store, "later")
        assert json.loads(command("check", config, "--json")) == {"file": str(path), "entries": {"note": 3}}
        assert not problems(node)
    assert "is sound" in command("check", backup)
    assert "replaced-1" in command("restore", config, backup)
    assert (keys(Store(path)), len(keys(Store(Path(f"{path}.replaced-1"))))) == ({"one", "soft"}, 3)

    for arguments, words in [
        (("backup", config, backup), "exists already"),
        (("backup", config, tmp_path / "no folder/backup"), "Cannot write"),
        (("restore", config, tmp_path / "typo"), "There is no store"),
        (("restore", config, config), "cannot be read"),
        (("restore", configure(tmp_path, area="b"), backup), "a store of area a"),
    ]:
        with pytest.raises(UserError, match=words):
            command(*arguments)
    assert keys(Store(path)) == {"one", "soft"}


@pytest.mark.parametrize("damaged", [False, True])
@simulated
async def test_a_restore_wins_over_what_it_replaces_and_over_nothing_else(damaged, tmp_path):
    async with Simulation(doubled(tmp_path / "state")) as sim:
        one, _ = roles(sim)
        config, backup = configure(tmp_path, f"instance: {one}"), tmp_path / "backup"
        await change(sim, "PUT", "thresholds/deleted", LIMIT)
        command("backup", config, backup)
        await change(sim, "DELETE", "thresholds/deleted")
        await change(sim, "PUT", "thresholds/added", LIMIT)
        await sim.stop_node(one)
        await asyncio.sleep(2)
        await change(sim, "PUT", "thresholds/meanwhile", LIMIT)
        if damaged:
            (tmp_path / f"state/a@{one}.sqlite").write_text("damaged")
        command("restore", config, backup)
        await start(sim, one)
        for name in roles(sim):
            assert (await thresholds(sim, name)).keys() == {"added" if damaged else "deleted", "meanwhile"}


@simulated
async def test_a_standbys_restore_undoes_nothing_that_its_leader_has_done_since(tmp_path):
    async with Simulation(doubled(tmp_path / "state")) as sim:
        _, standby = roles(sim)
        config, backup = configure(tmp_path, f"instance: {standby}"), tmp_path / "backup"
        for level in (0.9, 0.5):
            for name in ("deleted", "changed", "restored"):
                await change(sim, "PUT", f"thresholds/{name}", LIMIT | {"above": level})
            if not backup.exists():
                command("backup", config, backup)
        await sim.stop_node(standby)
        command("restore", config, backup)
        await change(sim, "DELETE", "thresholds/deleted")
        await change(sim, "PUT", "thresholds/changed", LIMIT | {"above": 0.7})
        await start(sim, standby)
        assert await thresholds(sim) == await thresholds(sim, standby) == {"changed": 0.7, "restored": 0.9}


def test_backup_and_restore_keep_other_files_and_the_stores_rights(config, path, tmp_path):
    written(path, "one")
    owner = (1234, 1234) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(path, *owner)
    path.chmod(0o600)
    (other := tmp_path / "backup.new").write_text("mine")
    command("backup", config, backup := tmp_path / "backup")
    command("restore", config, backup)
    assert other.read_text() == "mine"
    assert (path.stat().st_uid, path.stat().st_gid) == owner
    assert [each.stat().st_mode & 0o777 for each in (path, backup)] == [0o600, 0o600]


@simulated
async def test_a_file_of_no_bytes_is_reported(config, path):
    written(path, "one")
    path.write_bytes(b"")
    for _ in range(2):
        async with running(config) as node:
            assert "had been emptied" in problems(node)


@simulated
async def test_a_reader_that_stays_is_reported_and_waited_for_once(config, path, monkeypatch):
    waits = []
    connect = sqlite3.connect

    def traced(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_trace_callback(lambda text: "busy_timeout" in text and waits.append(text[-2:] != " 0"))
        return database

    monkeypatch.setattr(sqlite3, "connect", traced)
    async with running(config) as node:
        note(node.network.store, "before")
        with closing(connect(path, isolation_level=None)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM records").fetchall()
            waits.clear()
            for key in "123":
                note(node.network.store, key)
            assert (sum(waits), "keeps reading" in problems(node)) == (1, True)
        await asyncio.sleep(2)
        assert not problems(node)
        assert len(keys(Store(Path(shutil.copy(path, config.parent / "alone"))))) == 4
