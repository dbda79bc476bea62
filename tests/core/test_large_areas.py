"""An area that is large enough to batch its news and stretch its periods behaves like a small one."""

import asyncio
from collections import Counter
from itertools import permutations

import networkx as nx
import pytest

from disco_agents.lab.graphs import topology_from_graph
from disco_agents.openflow import pace, switches
from disco_agents.openflow.keeper import Keeper
from disco_agents.openflow.pipeline import Table
from disco_agents.sim.cover import PROMISED, Cover
from disco_agents.sim.simulation import Simulation
from tests.core.support import assert_one_network, configured, counter, losing_nothing, triangle
from tests.sim.support import network, simulated


@pytest.fixture
def large(monkeypatch):
    """Three switches with their ports get the pace of 120."""
    monkeypatch.setattr(pace, "_PORTS_AT_FULL_RATE", 1.2)
    monkeypatch.setattr(switches, "_SWITCHES_ONE_BY_ONE", 1)
    pace.Pace.of.cache_clear()
    yield
    pace.Pace.of.cache_clear()


@simulated
async def test_it_starts_restarts_without_loss_and_gets_around_a_silent_cut(large):
    async with Simulation(triangle(hosts="ACFI")) as sim:
        await assert_one_network(sim)
        async with losing_nothing(sim, ["hA", "hC", "hF"], interval=0.2):
            await sim.kill_node("a")
            await sim.start_node("a")
            await sim.converge()
        sim.between("A", "C")[0].cut(silent=True)
        await asyncio.sleep(10.5)
        assert sim.walk("hA", "hC") == ["A", "B", "C"]


@simulated
async def test_a_start_writes_each_hosts_route_once_and_leaves_it_protected(large, monkeypatch):
    written = Counter()
    write = Keeper.write

    def counting(keeper, add, delete):
        written.update((keeper.dpid, rule.key) for rule in add if rule.table == Table.ROUTE and rule.priority)
        return write(keeper, add, delete)

    monkeypatch.setattr(Keeper, "write", counting)
    async with Simulation(triangle("rooter", hosts="CFI")) as sim:
        transit = [count for (dpid, _), count in written.items() if dpid == sim.switches["B"].dpid]
        assert transit == [1, 1, 1]
        cover = Cover(sim)
        failures = [failure for failure in cover.single_failures() if failure.kind in PROMISED]
        assert [failure for failure in failures if cover.attempt(failure)[1]] == []


@simulated
async def test_a_neighbour_that_stalls_is_avoided_only_once_the_start_is_over(large):
    async def path_during_a_stall():
        sim.freeze("b")
        await asyncio.sleep(6)
        path = "".join(sim.walk("hA", "hG"))
        sim.thaw("b")
        return path

    areas = {"a": "ABC", "b": "DEF", "c": "GHIJ"}
    async with Simulation(network(areas, "AB BC CA DE EF FD GH HI IJ AD DG CJ", hosts="AG")) as sim:
        assert await path_during_a_stall() == "ADG"
        await asyncio.sleep(30)
        assert await path_during_a_stall() == "ACJIHG"


@simulated
async def test_a_switch_that_comes_late_finds_its_links_and_takes_no_host_for_its_own(large):
    sim = Simulation(network({"a": "ABC", "b": "DEF"}, "AB BC CA DE EF FD CD AF", hosts="ABE"))
    sim.switches["D"].redials = False
    async with sim:
        sim.switches["D"].redials = True
        for _ in range(40):
            assert await sim.broadcast("hB", wait=0.1) == {"hA": 1, "hE": 1}
        await sim.converge()
        assert sim.walk("hE", "hB") in (["E", "D", "C", "B"], ["E", "F", "A", "B"])
        sim.cut("A", "F")
        assert sim.walk("hE", "hB")
        assert counter(sim, "frames_without_route") == 0


@simulated
async def test_where_the_budget_is_short_border_switches_get_it_and_conversations_are_protected():
    graph = nx.circular_ladder_graph(5)
    nx.set_node_attributes(graph, "a", "area")
    graph.add_nodes_from((10, 11), area="b")
    graph.add_edges_from(((0, 10), (10, 11), (11, 7)))
    async with Simulation(configured(topology_from_graph(graph), openflow={"rule_budget": 12})) as sim:
        routes = {
            name: sum(rule.table == Table.ROUTE and rule.priority > 0 for rule in switch.tables)
            for name, switch in sim.switches.items()
        }
        assert {name for name, count in routes.items() if count > 1} == {"0", "7", "10", "11"}
        await sim.warm_up()
        assert all(sim.walk(*pair) for pair in permutations(sim.hosts, 2))
        cover = Cover(sim)
        failures = [failure for failure in cover.single_failures() if failure.kind in PROMISED]
        assert [failure for failure in failures if cover.attempt(failure)[1]] == []
