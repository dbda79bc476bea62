"""A change that cannot be stored is refused, and changes nothing."""

import asyncio

import pytest

from disco_agents.sim.fault_reservations import leftovers, overbooked, unkept
from disco_agents.sim.simulation import Simulation
from tests.instances.support import writes
from tests.reservations.support import add, desk, line, listed, now
from tests.sim.support import simulated
from tests.store.support import LIMIT, ask, change, complaints, thresholds

URGENT = {"src": "10.0.0.2", "dst": "10.0.0.5", "bandwidth": "15M", "priority": 7}


async def terms(sim):
    return [view.model_dump(exclude={"latency"}) for view in (await listed(sim)).values()]


def meters(sim):
    return {
        name: {rule.meter for rule in switch.tables if rule.meter} for name, switch in sim.switches.items()
    }


@pytest.mark.parametrize("disk", ["a-1", "b-1", "c-1"], ids=["owner", "where it pre-empts", "beyond"])
@simulated
async def test_a_request_that_cannot_be_stored_pre_empts_nothing(disk, full, tmp_path):
    async with Simulation(line(state_dir=tmp_path)) as sim:
        first, small = await add(sim, "hA", "hF", "15M"), await add(sim, "hB", "hE", "1M")
        await sim.converge()
        before, seen = meters(sim), await terms(sim)
        full.add(disk)
        raised = {"bandwidth": "15M", "priority": 7}
        for method, path, body in (("POST", "", URGENT), ("PATCH", f"/{small.id}", raised)):
            answer = await ask(sim, "b", method, f"reservations{path}", body)
            assert (answer.status_code, "disk is full" in answer.text) == (507, True), answer.text
            assert (await now(sim, first)).enforced and not unkept(sim)
        await asyncio.sleep(5)
        assert (await terms(sim), meters(sim), unkept(sim)) == (seen, before, [])

        full.clear()
        await change(sim, "POST", "reservations", URGENT)
        assert (await now(sim, first)).state == "preempted"


@pytest.mark.parametrize("restart", [False, True])
@simulated
async def test_a_victim_stands_if_its_rivals_owner_dies_before_it_has_stored_anything(restart, tmp_path):
    async with Simulation(line(state_dir=tmp_path)) as sim:
        first = await add(sim, "hC", "hF", "15M")
        rival = sim.nodes["a"].agents.get("reservation").spawn(add(sim, "hB", "hE", "15M", priority=7))
        async with asyncio.timeout(0.1):
            while len(sim.nodes["b"].agents.get("reservation").holds.holds) < 2:
                await asyncio.sleep(0.0001)
        for area in "ab" if restart else "a":
            await sim.kill_node(area)
        assert rival.cancelled()
        await sim.start()
        await asyncio.sleep(1)
        assert not overbooked(sim)
        await asyncio.sleep(18)
        assert ((await now(sim, first)).history, unkept(sim)) == (first.history, [])
        await desk(sim).delete(first.id)
        await sim.converge()
        assert not leftovers(sim)


@simulated
async def test_every_other_change_is_refused_too_and_doctor_fails_until_there_is_room(full, tmp_path):
    async with Simulation(line(state_dir=tmp_path)) as sim:
        view = await add(sim, "hA", "hF", "15M")
        await change(sim, "PUT", "thresholds/old", LIMIT)
        await change(sim, "PUT", "drains/2")
        await asyncio.sleep(5)
        before, seen = writes(sim), await terms(sim)
        full.add("a-1")
        for request in [
            ("DELETE", f"reservations/{view.id}"),
            ("PATCH", f"reservations/{view.id}", {"until": "2999-01-01T00:00:00Z"}),
            ("PUT", "thresholds/new", LIMIT),
            ("DELETE", "thresholds/old"),
            ("PUT", "drains/1"),
            ("DELETE", "drains/2"),
        ]:
            assert (await ask(sim, "a", *request)).status_code == 507, request
        await asyncio.sleep(3)
        assert (writes(sim), await terms(sim), await thresholds(sim)) == (before, seen, {"old": 0.9})
        assert [drain.switch for drain in sim.nodes["a"].report.drains()] == [2]
        assert "disk is full" in await complaints(sim, "a-1")
        full.clear()
        await asyncio.sleep(2)
        assert not await complaints(sim, "a-1")
