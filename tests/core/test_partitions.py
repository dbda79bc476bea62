"""`disco doctor` fails when a lost link parts hosts from each other, and not while another path is left."""

import asyncio

import pytest

from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, failing
from tests.core.switch_faults import lose_controller
from tests.sim.support import network, simulated


async def findings(sim):
    await asyncio.sleep(6)
    return {area: found for area in sim.nodes if (found := await failing(sim, area))}


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_a_ring_of_areas_is_cut_once_and_then_in_two(tiers):
    async with Simulation(network({"a": "AB", "b": "C", "c": "D"}, "AB BC CD DA", TIERS[tiers])) as sim:
        for first in ("AB", "BC"):
            sim.cut(*first)
            assert await findings(sim) == {}
            sim.repair(*first)
        assert await findings(sim) == {}

        sim.cut("A", "B")
        sim.cut("C", "D")
        assert (await findings(sim))["a"] == [
            "Switch 1 has no path to switch 2, as the link at its port 1 has failed"
        ]
        sim.repair("A", "B")
        assert await findings(sim) == {}

        sim.cut("B", "C")
        assert await findings(sim) == {
            "a": ["Switch 2 has no path to area b, as the link at its port 2 has failed"],
            "b": [
                "Switch 3 has no path to area a, as the link at its port 1 has failed",
                "Switch 3 has no path to area c, as the link at its port 2 has failed",
            ],
            "c": ["Switch 4 has no path to area b, as the link at its port 1 has failed"],
        }
        sim.repair("C", "D")
        assert await findings(sim) == {}


@simulated
async def test_a_bridged_segment_makes_up_for_a_cable():
    topology = network({"a": "A", "b": "B", "c": "C"}, "AB AC CX XB", TIERS["rooter"], bridges="X")
    async with Simulation(topology) as sim:
        sim.cut("A", "B")
        assert await findings(sim) == {}
        assert await sim.ping("hA", "hB")


@simulated
async def test_switches_that_were_never_joined_or_were_parted_on_purpose_pass():
    async with Simulation(network({"a": "ABC"}, "AB")) as sim:
        assert await findings(sim) == {}
        with pytest.raises(ValueError, match="has lost no link"):
            sim.nodes["a"].forget_link((2, 1))
        sim.cut("A", "B", silent=True)
        assert len((await findings(sim))["a"]) == 1
        sim.nodes["a"].forget_link((2, 1))
        assert await findings(sim) == {}


@simulated
async def test_a_silent_switch_is_named_until_its_cable_is_pulled():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        lose_controller(sim, "B")
        sim.switches["B"].wipe()
        await asyncio.sleep(130)
        assert await findings(sim) == {"a": ["Switch 2 is silent, though its cable to switch 1 port 1 is up"]}
        sim.cut("A", "B")
        assert await findings(sim) == {}
        sim.repair("A", "B")
        assert await findings(sim) == {}
