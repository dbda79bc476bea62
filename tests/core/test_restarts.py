"""A running conversation outlives its controllers."""

import asyncio

import pytest

from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, add_host, assert_one_network, losing_nothing, triangle
from tests.sim.support import network, simulated

TALKERS = ["hC", "hF", "hI"]
PAST_ALL_TIME_OUTS = 45


def lab(tiers):
    return Simulation(triangle(tiers, hosts="CFI"))


async def assert_in_charge_again(sim):
    await sim.converge(quiet=3)
    add_host(sim, "E")
    await sim.converge()
    await assert_one_network(sim)


@pytest.mark.parametrize("tiers", ["flat", "three tiers"])
@simulated
async def test_a_minute_with_no_controller(tiers):
    async with lab(tiers) as sim, losing_nothing(sim, TALKERS, interval=0.2):
        await sim.stop()
        await asyncio.sleep(60)
        assert await sim.ping("hC", "hF")
        await sim.start()
        await assert_in_charge_again(sim)


@pytest.mark.parametrize(
    ("tiers", "graceful"), [("flat", True), ("flat", False), ("rooter", True), ("three tiers", False)]
)
@simulated
async def test_each_node_restarts_in_turn(tiers, graceful):
    async with lab(tiers) as sim, losing_nothing(sim, TALKERS):
        for area in list(sim.nodes):
            await sim.stop_node(area, graceful=graceful)
            await asyncio.sleep(2)
            await sim.start_node(area)
            await asyncio.sleep(3)
        await assert_in_charge_again(sim)


@simulated
async def test_a_restart_rewrites_no_rule():
    async with lab("flat") as sim:
        writes = [switch.writes for switch in sim.switches.values()]
        await sim.kill_node("b")
        await sim.start_node("b")
        await sim.converge()
        assert [switch.writes for switch in sim.switches.values()] == writes


@pytest.mark.parametrize(
    ("tiers", "gap", "direction"),
    [("flat", 12, 1), ("rooter", 12, 1), ("rooter", 12, -1), ("three tiers", 1.5, 1)],
)
@simulated
async def test_all_nodes_come_back_one_by_one(tiers, gap, direction):
    async with lab(tiers) as sim, losing_nothing(sim, TALKERS, interval=0.2):
        areas = list(sim.nodes)[::direction]
        await sim.stop()
        for area in areas:
            await asyncio.sleep(gap)
            await sim.start_node(area)
        await assert_in_charge_again(sim)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_a_restart_while_the_broker_is_down(tiers):
    async with lab(tiers) as sim, losing_nothing(sim, TALKERS, interval=0.2):
        sim.bus.broker_down()
        await sim.stop()
        await sim.start()
        await asyncio.sleep(PAST_ALL_TIME_OUTS)
        sim.bus.broker_up()
        await assert_in_charge_again(sim)


@pytest.mark.parametrize(("tiers", "absent"), [("flat", "a"), ("rooter", "a"), ("rooter", "root")])
@simulated
async def test_a_restart_while_another_node_is_down(tiers, absent):
    async with lab(tiers) as sim, losing_nothing(sim, TALKERS, interval=0.2):
        await sim.kill_node(absent)
        await sim.kill_node("b")
        await sim.start_node("b")
        await asyncio.sleep(PAST_ALL_TIME_OUTS)
        await sim.start_node(absent)
        await assert_in_charge_again(sim)


@pytest.mark.parametrize("tiers", ["flat", "three tiers"])
@simulated
async def test_a_rooter_or_peer_restarts_while_an_area_is_down(tiers):
    async with lab(tiers) as sim, losing_nothing(sim, TALKERS, interval=0.2):
        await sim.stop()
        for area in ("root", "west", "east") if TIERS[tiers] else ():
            await sim.start_node(area)
        for area in "bc":
            await sim.start_node(area)
        await asyncio.sleep(PAST_ALL_TIME_OUTS)
        await sim.start()
        await assert_in_charge_again(sim)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_restarts_around_a_shared_bridge(tiers):
    topology = network({"a": "AB", "b": "E", "c": "G"}, "AB Bx Ex Gx", TIERS[tiers], "x", "AEGx")
    async with Simulation(topology) as sim, losing_nothing(sim, sim.hosts):
        for areas in (["a"], ["b"], list(sim.nodes)):
            for area in areas:
                await sim.kill_node(area)
            await asyncio.sleep(3)
            await sim.start()
            await sim.converge()
        await assert_in_charge_again(sim)


@simulated
async def test_a_cut_made_in_a_controllers_absence_is_noticed():
    async with lab("flat") as sim:
        await sim.kill_node("a")
        sim.cut("B", "C")
        sim.move_host("hC", "A")
        await sim.start_node("a")
        await assert_in_charge_again(sim)


@simulated
async def test_a_rooter_restarts_while_one_of_its_areas_is_down():
    async with lab("rooter") as sim, losing_nothing(sim, TALKERS, interval=0.2):
        await sim.kill_node("a")
        await sim.kill_node("root")
        await sim.start_node("root")
        await asyncio.sleep(PAST_ALL_TIME_OUTS)
        await sim.start()
        await assert_in_charge_again(sim)


@pytest.mark.parametrize(
    "topology",
    [
        network({"a": "A", "b": "B", "c": "E"}, "AB BE"),
        network({"a": "A", "c": "E"}, "Ax Ex", bridges="x", hosts="AEx"),
    ],
    ids=["distant", "across a bridge"],
)
@simulated
async def test_a_restart_while_an_area_beyond_the_cables_is_down(topology):
    async with Simulation(topology) as sim, losing_nothing(sim, sim.hosts, interval=0.2):
        await sim.kill_node("c")
        await sim.kill_node("a")
        await sim.start_node("a")
        await asyncio.sleep(PAST_ALL_TIME_OUTS)
        await sim.start()
        await assert_in_charge_again(sim)
