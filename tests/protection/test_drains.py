import asyncio
import sqlite3
from contextlib import closing
from dataclasses import replace
from itertools import permutations

import pytest

from disco_agents.network.store import Store, StoreError
from disco_agents.schemas.api import Drain
from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated

AREAS = {"a": "ABCD", "b": "EF"}
LINKS = "AB BC AD2 DC2 CE DF3 EF"


@pytest.mark.parametrize(
    ("drain", "path"),
    [(Drain(switch=1, port=1), "ADCE"), (Drain(switch=2), "ADCE"), (Drain(switch=3, port=3), "ADFE")],
)
def test_a_drain_moves_traffic_without_loss_and_outlives_a_restart(drain, path, tmp_path):
    topology = network(AREAS, LINKS)
    areas = tuple(replace(area, config={"state_dir": tmp_path}) for area in topology.areas)

    async def change(sim, drained):
        task = asyncio.create_task(sim.nodes["a"].drain(drain, drained))
        for _ in range(60):
            assert all(sim.walk(*pair) for pair in permutations(sim.hosts, 2))
            await asyncio.sleep(0.0005)
        await task
        await sim.converge()

    @simulated
    async def play():
        async with Simulation(replace(topology, areas=areas)) as sim:
            await change(sim, True)
            assert (sim.walk("hA", "hE"), sim.walk("hE", "hA")) == (list(path), list(path[::-1]))
            await sim.kill_node("a")
            await sim.start_node("a")
            await sim.converge()
            assert sim.walk("hA", "hE") == list(path)
            assert any(link.drained for link in sim.nodes["a"].report.links())
            await change(sim, False)
            assert sim.walk("hA", "hE") == list("ABCE")

    play()


@simulated
async def test_only_what_exists_can_be_drained():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        for drain, drained, cause in [
            (Drain(switch=9), True, "no switch 9"),
            (Drain(switch=1, port=2), True, "no link at port 2"),
            (Drain(switch=1), False, "not drained"),
        ]:
            with pytest.raises(ValueError, match=cause):
                await sim.nodes["a"].drain(drain, drained)
        assert sim.nodes["a"].report.drains() == []


def newer(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (newer, "format 2"),
        (lambda path: path.write_bytes(b"not a database" * 100), "cannot be read"),
        (lambda path: path.write_bytes(path.read_bytes()[:4200]), "cannot be read|damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused_and_left_untouched(spoil, cause, tmp_path):
    path = tmp_path / "a.sqlite"
    with closing(Store(path)) as store:
        store.put("drain", "1", Drain(switch=1))
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=cause):
        Store(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_store_that_was_never_closed_opens_whole(tmp_path):
    with closing(Store(tmp_path / "a.sqlite")) as store:
        store.put("drain", "1", Drain(switch=1))
        assert Store(store.path).read("drain", Drain) == {"1": Drain(switch=1)}
