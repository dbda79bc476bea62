"""Look-ups through the tiers, split areas and domains, and the rule budget."""

import asyncio
from itertools import permutations

import pytest

from disco_agents.openflow.pipeline import Table
from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, add_host, assert_one_network, configured, counter, places, triangle
from tests.sim.support import network, simulated


def asked(sim, key):
    return {area for area, node in sim.nodes.items() if node.network.questions.askers(key)}


@simulated
async def test_a_look_up_stops_at_the_lowest_tier_that_knows():
    async with Simulation(configured(triangle("three tiers", hosts="CFI"), hosts={"offered": 0})) as sim:
        await asyncio.sleep(12)
        locate = sim.nodes["a"].network.locate
        assert (await locate("10.0.0.2")).area == "b"
        await asyncio.sleep(0.1)
        assert asked(sim, "0/10.0.0.2") - {"b"} == {"a", "west"}
        assert (await locate("10.0.0.3")).area == "c"
        await asyncio.sleep(0.1)
        assert asked(sim, "0/10.0.0.3") - {"c"} == {"a", "west", "root"}


@simulated
async def test_an_area_hears_only_of_hosts_that_it_needs_and_keeps_them():
    topology = network({"a": "A", "b": "B", "c": "C"}, "AB BC", TIERS["three tiers"])
    sim = Simulation(configured(topology, hosts={"offered": 0}))
    for host in sim.hosts.values():
        host.silent = True
    async with sim:
        sim.hosts["hC"].neighbours[sim.hosts["hA"].address()] = sim.hosts["hC"].mac_bytes
        await sim.ping("hC", "hA")
        assert set(places(sim, "hC")) == {"c", "east", "root"}
        assert await sim.ping("hA", "hC")
        assert "a" in places(sim, "hC")

        for rooter in ("west", "east", "root"):
            await sim.kill_node(rooter)
        sim.hosts["hA"].neighbours.clear()
        flooded = counter(sim, "frames_flooded")
        assert await sim.ping("hA", "hC")
        assert counter(sim, "frames_flooded") == flooded


@simulated
async def test_a_question_for_nobody_is_denied_quickly_and_then_withdrawn():
    async with Simulation(triangle("three tiers", hosts="C")) as sim:
        clock = asyncio.get_running_loop().time
        began = clock()
        assert await sim.nodes["a"].network.locate("10.9.9.9") is None
        assert clock() - began < 0.1
        assert asked(sim, "0/10.9.9.9") == {"a", "west", "root"}
        await asyncio.sleep(12)
        assert asked(sim, "0/10.9.9.9") == set()


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_a_split_area_is_joined_by_its_neighbours(tiers):
    async with Simulation(triangle(tiers, hosts="ABCF")) as sim:
        await assert_one_network(sim)
        sim.cut("A", "B")
        sim.cut("C", "A")
        await sim.converge()
        await assert_one_network(sim)
        assert sim.walk("hA", "hC") == list("AHGEDBC")


@simulated
async def test_a_split_domain_is_joined_by_its_neighbour():
    async with Simulation(triangle("three tiers", hosts="BDI")) as sim:
        await assert_one_network(sim)
        sim.cut("B", "D")
        await sim.converge()
        await assert_one_network(sim)
        assert sim.walk("hB", "hD") == list("BAHGED")


@simulated
async def test_top_rooters_work_as_peers():
    topology = network({"a": "A", "b": "B", "c": "C"}, "AB BC CA", {"a": "west", "b": "west", "c": "east"})
    async with Simulation(topology) as sim:
        await assert_one_network(sim)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_beyond_the_budget_rules_come_on_demand_and_no_first_frame_is_lost(tiers):
    async with Simulation(configured(triangle(tiers), *"abc", openflow={"rule_budget": 2})) as sim:
        routes = [rule for rule in sim.switches["C"].tables if rule.table == Table.ROUTE and rule.priority]
        assert len(routes) <= 2 + 1
        await assert_one_network(sim)
        assert all(sim.walk(src, dst) for src, dst in permutations(sim.hosts, 2))


@simulated
async def test_a_domain_takes_new_hosts_while_the_top_rooter_is_down():
    async with Simulation(triangle("three tiers", hosts="CF")) as sim:
        await sim.kill_node("root")
        mute = add_host(sim, "E", silent=True)
        await sim.converge(quiet=3)
        assert await sim.ping("hC", mute)
        await assert_one_network(sim)
