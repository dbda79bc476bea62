"""Ordinary bridges between areas: one copy of each frame, and each host on one bridge port."""

import asyncio
from itertools import permutations

import pytest

from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, add_host, assert_one_network, copies, move, places
from tests.sim.support import network, simulated

AREAS = {"a": "AB", "b": "C", "c": "D"}
SHAPES = {
    "three areas": "AB Bx Cx Dx",
    "one area twice": "AB Ax Bx BC CD",
    "one switch twice": "AB Ax Ax Cx CD",
    "with cables beside it": "AB Ax Bx Cx Dx BC CD DA",
    "two segments in a loop": "AB Ax Cx Dx By Cy Dy",
    "an area joined by it alone": "Ax Bx Cx CD",
}


def bridged(shape, tiers):
    return Simulation(network(AREAS, SHAPES[shape], TIERS[tiers], "xy", "ABCDx"))


def flaps(sim):
    return sum(bridge.flaps for bridge in sim.bridges.values())


@pytest.mark.parametrize("tiers", ["flat", "three tiers"])
@pytest.mark.parametrize("shape", SHAPES)
@simulated
async def test_a_segment_neither_duplicates_nor_confuses_its_bridge(shape, tiers):
    async with bridged(shape, tiers) as sim:
        await assert_one_network(sim)
        assert flaps(sim) == 0


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@pytest.mark.parametrize("shape", ["three areas", "with cables beside it"])
@simulated
async def test_unicast_that_the_bridge_floods_arrives_once(shape, tiers):
    async with bridged(shape, tiers) as sim:
        await assert_one_network(sim)
        for src, dst in permutations(sim.hosts, 2):
            sim.bridges["x"]._learned.clear()
            assert await copies(sim, src, dst) == 1, (src, dst)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@pytest.mark.parametrize("shape", ["three areas", "two segments in a loop"])
@simulated
async def test_hosts_that_never_spoke_are_found_on_and_beyond_a_segment(shape, tiers):
    async with bridged(shape, tiers) as sim:
        for src, at in (("hD", "x"), ("hx", "D"), ("hA", "C")):
            mute = add_host(sim, at, silent=True)
            await sim.converge()
            assert await sim.ping(src, mute), (src, at)
        await assert_one_network(sim)


@pytest.mark.parametrize(("mover", "tiers"), [("hA", "flat"), ("hD", "rooter")])
@pytest.mark.parametrize("shape", ["three areas", "with cables beside it"])
@simulated
async def test_a_host_moves_onto_a_segment_and_off_again(shape, mover, tiers):
    async with bridged(shape, tiers) as sim:
        await assert_one_network(sim)
        for place in "xC":
            sim.move_host(mover, place)
            await sim.converge()
            await assert_one_network(sim)
        assert set(places(sim, mover).values()) == {"C"}


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_a_host_moves_onto_a_segment_while_its_old_port_stays_up(tiers):
    async with bridged("three areas", tiers) as sim:
        await assert_one_network(sim)
        move(sim, "hD", "x", carrier_drops=False)
        await asyncio.sleep(0.05)
        await assert_one_network(sim)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@pytest.mark.parametrize("leaver", "AC")
@simulated
async def test_a_segment_outlives_any_of_its_ports(leaver, tiers):
    async with bridged("with cables beside it", tiers) as sim:
        await assert_one_network(sim)
        for change in (sim.cut, sim.repair):
            change(leaver, "x")
            await sim.converge(quiet=3)
            await assert_one_network(sim)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@pytest.mark.parametrize("links", ["AB AB", "Ax xB Ay yB"])
@simulated
async def test_parallel_links_all_carry_traffic(links, tiers):
    parents = {area: parent for area, parent in TIERS[tiers].items() if area != "c"}
    async with Simulation(network({"a": "A", "b": "B"}, links, parents, "xy")) as sim:
        pairs = [("hA", "hB"), (add_host(sim, "A"), add_host(sim, "B"))]
        await sim.converge()
        await assert_one_network(sim)
        for direction in (1, -1):
            assert len({sim.follow(*pair[::direction]).arrivals[1] for pair in pairs}) == 2
        assert flaps(sim) == 0


@pytest.mark.parametrize("silent", [False, True])
@simulated
async def test_a_host_behind_two_bridges_survives_the_loss_of_the_port_that_claimed_it(silent):
    async with Simulation(network(AREAS, "AB Ax Cx CD By Dy", bridges="xy", hosts="ADy")) as sim:
        await assert_one_network(sim)
        sim.cut("B", "y", silent=silent)
        await sim.converge(quiet=3)
        assert set(places(sim, "hy").values()) == {"D"}
        await assert_one_network(sim)
