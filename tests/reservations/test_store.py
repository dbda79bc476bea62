import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from disco_agents.network import store_format
from disco_agents.network.store import Store, StoreError
from disco_agents.network.thresholds import listed as thresholds
from disco_agents.schemas.api import Drain
from disco_agents.sim.simulation import Simulation
from tests.reservations.support import M, add, listed, rated, refusal
from tests.sim.support import network, simulated


@simulated
async def test_files_of_format_1_open_with_all_that_they_hold(tmp_path):
    for dump in (Path(__file__).parent / "format-1").glob("*.sql"):
        with closing(sqlite3.connect(tmp_path / f"{dump.stem}.sqlite")) as database:
            database.executescript(dump.read_text())
    async with Simulation(rated(network({"a": "AB", "b": "C"}, "AB BC"), state_dir=tmp_path)) as sim:
        await sim.warm_up()
        await asyncio.sleep(6)
        (view,) = (await listed(sim)).values()
        assert (view.id, view.enforced, view.path, view.return_path) == (
            "a-4a1efeea37f4",
            True,
            [*"ab"],
            [*"ba"],
        )
        assert (view.bandwidth, view.priority, view.max_latency, view.until.year) == (10 * M, 3, 1, 2999)
        assert (view.protocol, view.src_port, view.dst_port, view.avoid_links) == ("udp", 7, 9, ("b/3:9",))
        assert len(view.history) == 2, "its legs were read too, and it was not placed anew"
        assert "80 Mbit/s available" in await refusal(add(sim, "hC", "hA", "81M"))
        assert sim.nodes["a"].report.drains() == [Drain(switch=1, port=1)]
        assert [(each.name, each.above) for each in thresholds((), sim.nodes["a"].network)] == [("busy", 0.8)]
        assert sim.nodes["b"].report.status().drained


def put(path, switch):
    with closing(Store(path)) as store:
        store.put("drain", str(switch), Drain(switch=switch))


def test_a_failure_while_the_file_is_made_leaves_none(tmp_path, monkeypatch):
    path = tmp_path / "a.sqlite"
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="Cannot write"):
        patch.setattr(store_format, "_SCHEMA", ("TABLE half (way)", "broken"))
        put(path, 1)
    put(path, 2)
    assert list(Store(path).read("drain", Drain)) == ["2"]


def test_the_log_of_a_file_that_was_moved_away_is_not_replayed(tmp_path):
    with closing(Store(tmp_path / "crashed.sqlite")) as store:
        store.put("drain", "1", Drain(switch=1))
        store.write({("drain", "3"): Drain(switch=3).model_dump_json()}, soft=True)
        shutil.copy(tmp_path / "crashed.sqlite-wal", tmp_path / "a.sqlite-wal")
    put(tmp_path / "a.sqlite", 2)
    assert list(Store(tmp_path / "a.sqlite").read("drain", Drain)) == ["2"]


def test_kinds_that_this_release_does_not_know_are_kept(tmp_path):
    with closing(Store(tmp_path / "a.sqlite")) as store:
        store.write({("later", "key"): "[1]"})
    put(store.path, 1)
    assert ("later", "key", "[1]") in Store(store.path).items()


def test_a_file_that_was_removed_is_made_again_with_everything(tmp_path):
    store = Store(path := tmp_path / "a.sqlite")
    store.write({("note", "old"): "1"})
    store.close()
    path.unlink()
    store.write({("note", "new"): "2"})
    store.close()
    assert sorted(Store(path).items()) == [("note", "new", "2"), ("note", "old", "1")]
