"""A change that a switch has not confirmed is not reported as done."""

import asyncio

import pytest

from disco_agents.schemas.api import Drain
from disco_agents.sim.simulation import Simulation
from tests.core.switch_faults import delay_writes
from tests.sim.support import network, simulated

SQUARE = network({"a": "ABCD"}, "AB BC AD2 DC2")
LINK = Drain(switch=1, port=1)


def hang(switch):
    delay_writes(switch, 60)


def disconnect(switch):
    switch.redials = False
    switch.disconnect()


def fill(switch):
    switch.capacity = 0


@pytest.mark.parametrize("drained", [True, False])
@pytest.mark.parametrize(
    ("harm", "cause"), [(hang, "slow to confirm"), (disconnect, "not connected"), (fill, "table is full")]
)
@simulated
async def test_a_drain_names_the_switch_that_has_not_confirmed(harm, cause, drained):
    async with Simulation(SQUARE) as sim:
        node = sim.nodes["a"]
        if not drained:
            assert await node.drain(LINK, True) == {}
            await sim.converge()
        harm(sim.switches["A"])
        await asyncio.sleep(0.01)
        unconfirmed = await node.drain(LINK, drained)
        assert list(unconfirmed) == [1] and cause in unconfirmed[1]


@simulated
async def test_a_drain_waits_for_a_slow_switch():
    async with Simulation(SQUARE) as sim:
        delay_writes(sim.switches["A"], 0.6)
        assert await sim.nodes["a"].drain(LINK, True) == {}
        assert sim.walk("hA", "hC") == list("ADC")


@simulated
async def test_a_drain_ignores_a_lost_switch_that_has_no_way_to_the_link():
    async with Simulation(network({"a": "ABC"}, "AB AB2")) as sim:
        disconnect(sim.switches["C"])
        await asyncio.sleep(0.01)
        assert await sim.nodes["a"].drain(LINK, True) == {}


@simulated
async def test_a_drain_just_after_a_restart_waits_for_the_recovery():
    async with Simulation(SQUARE) as sim:
        await sim.kill_node("a")
        node = await sim.start_node("a")
        await node.network.until(lambda: any(link.local.switch == 1 for link in node.report.links()), 5)
        assert node.report.status().state == "recovering"
        assert await node.drain(Drain(switch=2), True) == {}
        assert sim.walk("hA", "hC") == list("ADC")


@simulated
async def test_a_cable_converts_after_a_restart_although_its_switch_refuses_meters():
    async with Simulation(network({"a": "A", "b": "B"}, "AB")) as sim:
        await sim.stop()
        sim.switches["B"].area = "a"
        sim.switches["A"].takes_meters = False
        sim.add_link("A", "B", cost=5).cut(silent=True)
        await sim.start_node("a")
        await asyncio.sleep(12)
        assert "a meter is refused" in sim.nodes["a"].report.switches()[0].problem
        assert [link.kind for link in sim.nodes["a"].report.links()] == ["interior"]
        assert await sim.ping("hA", "hB")
