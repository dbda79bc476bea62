import asyncio
from itertools import pairwise

import pytest

from disco_agents.openflow.rules import Cause, cause_of
from disco_agents.schemas.lanes import Lane, Selector
from disco_agents.sim.simulation import Simulation
from tests.core.support import losing_nothing
from tests.sim.support import network, simulated

TOPOLOGY = network({"a": "ABCD", "b": "EFG"}, "AB BC CD AD AC BD AE DF EF FG EG", hosts="ADG")


def hops(sim, path):
    """`path` ends with the device that the last port leads to. A dot stands for ordinary delivery."""
    found = []
    for here, there in pairwise(path):
        switch = sim.switches[here]
        cable = None if there == "." else sim.between(here, there)[0]
        found.append((switch.dpid, next((n for n, port in switch.ports.items() if port.cable is cable), 0)))
    return tuple(found)


async def put(sim, path, host, port=None, **options):
    lanes = sim.nodes[sim.switches[path[0]].area].network.lanes
    selector = Selector(destination=sim.hosts[host].mac, port=port)
    lane = lanes.put("test", Lane(hops=hops(sim, path), selectors=(selector,), **options))
    assert await lanes.confirmed(["test"])
    return lane


def lane_rules(sim):
    causes = (Cause.LANE, Cause.SELECT)
    return [
        rule for switch in sim.switches.values() for rule in switch.tables if cause_of(rule.cookie) in causes
    ]


@simulated
async def test_a_lane_opens_moves_and_closes_without_loss():
    async with Simulation(TOPOLOGY) as sim, losing_nothing(sim, ["hA", "hD"], interval=0.002):
        for path in ("ABCD.", "ACBD."):
            await put(sim, path, "hD")
            assert sim.walk("hA", "hD") == list(path[:-1])
            await asyncio.sleep(0.6)
        sim.nodes["a"].network.lanes.remove("test")
        await asyncio.sleep(0.8)
        assert (sim.walk("hA", "hD"), lane_rules(sim)) == (["A", "D"], [])


@pytest.mark.parametrize("carried", [False, True])
@simulated
async def test_a_lane_across_areas_survives_any_one_cut_with_frozen_controllers(carried):
    async with Simulation(TOPOLOGY) as sim:
        onward = None
        if carried:
            entrance = hops(sim, "FD")[0][1]
            onward = (await put(sim, ["F", "E", "G", "hG"], "hG", entrance, labelled=True)).label
        await put(sim, "ABCDF", "hG", onward=onward)
        assert sim.walk("hA", "hG") == list("ABCDFEG" if carried else "ABCDFG")
        for area in sim.nodes:
            sim.freeze(area)
        for cable in sim.cables:
            cable.cut()
            assert sim.walk("hA", "hG")
            cable.repair()
        for name in "BCDEF":
            saved = list(sim.switches[name].tables)
            sim.fail_switch(name)
            assert sim.walk("hA", "hG"), name
            sim.restore_switch(name)
            sim.switches[name].write(saved, ())


@simulated
async def test_an_area_that_lacks_the_lane_still_delivers():
    async with Simulation(TOPOLOGY) as sim:
        for onward in (1, 7680):
            await put(sim, "ADF", "hG", onward=onward)
            assert sim.walk("hA", "hG")[:3] == list("ADF")
