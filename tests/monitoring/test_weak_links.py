import asyncio
from itertools import pairwise

import pytest

from disco_agents.sim.simulation import Simulation
from tests.monitoring.support import configured, events, stream, until, weak_neighbours
from tests.sim.support import simulated

TRIANGLE = {"a": "A", "b": "B", "c": "C"}, "AB BC CA"


async def exchange(sim, seconds):
    """The directions in which monitoring crosses, and the pauses between a's reports at c."""

    def sent():
        return {
            area + peer: count
            for area, node in sim.nodes.items()
            for (peer, kind), count in node.messenger.traffic().items()
            if kind == "monitoring"
        }

    before, times, clock = sent(), [], asyncio.get_running_loop().time
    cancel = sim.nodes["c"].messenger.subscribe("monitoring.a.bandwidth.2s", lambda _: times.append(clock()))
    await asyncio.sleep(seconds)
    cancel()
    used = {way for way, count in sent().items() if count != before.get(way)}
    return used, {round(later - earlier) for earlier, later in pairwise(times)}


@pytest.mark.parametrize("cause", ["delay", "declared at one end"])
@simulated
async def test_monitoring_goes_around_a_weak_link_and_slows_down_when_it_must_cross(cause):
    settings = {} if cause == "delay" else {"ports": [{"switch": 1, "port": 2, "weak": True}]}
    async with Simulation(configured(*TRIANGLE, a=settings), federation=True) as sim:
        sim.between("A", "C")[0].delay = 0.0494 if cause == "delay" else 0
        await asyncio.sleep(10)
        assert await exchange(sim, 10) == ({"ab", "ba", "bc", "cb"}, {2})
        assert [weak_neighbours(sim, area) for area in "abc"] == [["c"], [], ["a"]]
        sim.cut("B", "C")
        await asyncio.sleep(15)
        assert await exchange(sim, 35) == ({"ab", "ba", "ac", "ca"}, {10})
        sim.repair("B", "C")
        await asyncio.sleep(5)
        assert await exchange(sim, 10) == ({"ab", "ba", "bc", "cb"}, {2})


@simulated
async def test_a_link_near_the_limit_does_not_flap():
    async with Simulation(configured({"a": "A", "b": "B"}, "AB")) as sim:
        for delay, weak in ((44, False), (50, True), (44, True), (50, True), (30, False)):
            sim.between("A", "B")[0].delay = delay / 1000
            await asyncio.sleep(10)
            assert bool(weak_neighbours(sim, "a")) == bool(weak_neighbours(sim, "b")) == weak
        assert events(sim, "a") == [("weak-latency", "raised"), ("weak-latency", "cleared")]


@simulated
async def test_lossy_and_congested_links_are_weak_at_both_ends_and_still_carry_data():
    def weak():
        return [weak_neighbours(sim, area) for area in "abc"]

    async with Simulation(configured(*TRIANGLE, rate=200_000)) as sim:
        sending = stream(sim, "hA", "hB", 195_000)
        await until(lambda: weak() == [["b"], ["a"], []], 10)
        assert sim.walk("hA", "hB") == ["A", "B"]
        sending.cancel()
        sim.between("B", "C")[0].loss = 0.15
        await until(lambda: weak() == [[], ["c"], ["b"]], 30)
        sim.between("B", "C")[0].loss = 0
        await until(lambda: weak() == [[], [], []], 75)


@simulated
async def test_a_neighbour_is_weak_only_when_all_its_links_are():
    async with Simulation(configured({"a": "A", "b": "B"}, "AB AB")) as sim:
        slow, fast = sim.between("A", "B")
        slow.delay = 0.06
        await until(lambda: sim.nodes["a"].report.ports()[0].weak, 10)
        assert weak_neighbours(sim, "a") == []
        fast.cut()
        await until(lambda: weak_neighbours(sim, "a") == ["b"], 1)


@simulated
async def test_a_stalled_controller_finds_no_link_weak():
    async with Simulation(configured({"a": "A", "b": "B"}, "AB")) as sim:
        await asyncio.sleep(15)
        for pause in (0.3, 3, 8):
            sim.freeze("a")
            await asyncio.sleep(pause)
            sim.thaw("a")
            await asyncio.sleep(5.1)
        assert events(sim, "a") == events(sim, "b") == []
