import asyncio
import time
from datetime import UTC, datetime, timedelta

import pytest

from disco_agents.network import wall_clock
from disco_agents.sim.fault_reservations import leftovers
from disco_agents.sim.simulation import Simulation
from tests.reservations.support import add, line, listed
from tests.sim.support import simulated


def after(seconds):
    return wall_clock.now() + timedelta(seconds=seconds)


async def test_the_time_of_day_is_the_machines_as_it_is_now(monkeypatch):
    assert abs(wall_clock.now().timestamp() - time.time()) < 60
    monkeypatch.setattr(time, "time", lambda: 86400.0)
    assert wall_clock.now() == datetime(1970, 1, 2, tzinfo=UTC)


@pytest.mark.parametrize("error", [-3600, 3600])
@simulated
async def test_a_clock_that_is_corrected_after_the_start_counts(error):
    sim = Simulation(line())
    sim.set_clock("a-1", error)
    async with sim:
        sim.set_clock("a-1", 0)
        await add(sim, "hA", "hF", "1M", until=after(4))
        long = await add(sim, "hA", "hE", "1M", until=after(1800))
        assert abs(long.history[0].time - after(0)) < timedelta(seconds=2)
        await asyncio.sleep(7)
        assert list(await listed(sim)) == [long.id]


@simulated
async def test_what_a_fast_clock_ends_at_the_start_is_back_once_it_is_corrected():
    sim = Simulation(line())
    sim.give_disks()
    async with sim:
        await add(sim, "hA", "hE", "1M", until=after(8))
        view = await add(sim, "hA", "hF", "1M", until=after(1800))
        await sim.kill_node("a")
        sim.set_clock("a-1", 3600)
        await sim.start_node("a")
        await asyncio.sleep(10)
        assert not await listed(sim)
        await sim.kill_node("a")
        await sim.start_node("a")
        sim.set_clock("a-1", 0)
        await asyncio.sleep(6)
        assert {name: each.enforced for name, each in (await listed(sim)).items()} == {view.id: True}


@simulated
async def test_an_end_time_is_kept_with_a_full_disk_and_leaves_nothing(monkeypatch):
    monkeypatch.setattr("disco_agents.agents.reservation_owner._CORRECTION_TIME", 5)
    sim = Simulation(line())
    sim.give_disks()
    async with sim:
        await add(sim, "hA", "hF", "1M", until=after(2))
        for disk in sim.disks.values():
            disk.full = True
        await asyncio.sleep(6)
        assert (await listed(sim), leftovers(sim)) == ({}, [])
        await asyncio.sleep(6)
        assert not sim.nodes["a"].network.store.items()
