import asyncio
import random
from dataclasses import replace
from itertools import permutations

import networkx as nx
import pytest

from disco_agents.lab.graphs import topology_from_graph
from disco_agents.sim.cover import PROMISED, Cover, Failure, Kind
from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated

AREAS = {"a": "ABC", "b": "DEF", "c": "GHI"}
LINKS = "AB BC CA DE EF FD GH HI IG CD FG IA"


def random_topology(seed):
    """Odd seeds scatter the areas, so that they are not connected inside."""
    rng = random.Random(seed)
    size, areas = rng.randint(6, 12), rng.randint(1, 5)
    graph = nx.connected_watts_strogatz_graph(size, 2, 0.3, seed=seed)
    graph.add_edges_from(rng.sample(range(size), 2) for _ in range(rng.randint(1, size)))
    for edge in graph.edges:
        graph.edges[edge]["cost"] = rng.randint(1, 4)
    if seed % 2:
        nx.set_node_attributes(graph, {node: f"a{rng.randrange(areas)}" for node in graph}, "area")
    topology = topology_from_graph(graph, None if seed % 2 else areas, rng.randint(1, 3))
    return replace(topology, hosts=topology.hosts[::2]) if seed % 3 == 0 else topology


@pytest.mark.parametrize("seed", range(12))
@simulated
async def test_switches_alone_survive_any_single_failure_and_no_combination_loops(seed):
    async with Simulation(random_topology(seed)) as sim:
        await sim.warm_up()
        cover = Cover(sim)
        attempts = {failure: cover.attempt(failure) for failure in cover.single_failures()}
        assert any(cases for failure, (cases, _) in attempts.items() if failure.kind in PROMISED)
        assert [failure for failure, (_, lost) in attempts.items() if lost and failure.kind in PROMISED] == []
        for _ in range(10):
            cover.attempt(Failure(Kind.SEVERAL, tuple(random.sample(sim.cables, random.randint(2, 4)))))


@pytest.mark.parametrize("parents", [None, {"a": "top", "b": "top", "c": "top"}])
@pytest.mark.parametrize("link", ["AB", "CD", "FG", "IA"])
@simulated
async def test_no_pair_is_cut_off_at_any_moment_of_a_cut_or_its_repair(link, parents):
    async with Simulation(network(AREAS, LINKS, parents)) as sim:
        await sim.warm_up()
        pairs = list(permutations(sim.hosts, 2))
        before = [sim.follow(*pair).cost for pair in pairs]
        for change in (sim.cut, sim.repair):
            change(*link)
            for _ in range(40):
                assert [pair for pair in pairs if sim.walk(*pair) is None] == []
                await asyncio.sleep(0.0005)
            await sim.converge()
        assert [sim.follow(*pair).cost for pair in pairs] == before


@simulated
async def test_a_flapping_link_is_held_down_and_reported():
    async with Simulation(network({"a": "ABC"}, "AB BC CA")) as sim:
        for _ in range(4):
            sim.cut("A", "B")
            await asyncio.sleep(0.3)
            sim.repair("A", "B")
            await asyncio.sleep(0.3)
        assert sim.walk("hA", "hB") == ["A", "C", "B"]
        assert "flaps" in sim.nodes["a"].report.status().problems[0]
        await sim.converge()
        assert sim.walk("hA", "hB") == ["A", "B"]
        assert sim.nodes["a"].report.status().problems == []


@simulated
async def test_what_is_unprotected_is_named():
    async with Simulation(network({"a": "ABCD", "b": "E", "c": "F"}, "AB BC CA CD AE BE DF")) as sim:
        report = sim.nodes["a"].report
        exposed = [(link.local.switch, link.remote.switch) for link in report.links() if not link.protected]
        assert exposed == [(3, 4), (4, 6)]
        assert [switch.dpid for switch in report.switches() if not switch.protected] == [3]


@simulated
async def test_transit_leaves_an_area_whose_controller_died_and_its_hosts_stay_reachable():
    async with Simulation(network({"a": "A", "b": "B", "c": "C"}, "AB BC CA5")) as sim:
        assert sim.walk("hA", "hC") == ["A", "B", "C"]
        await sim.kill_node("b")
        await asyncio.sleep(1)
        assert sim.walk("hA", "hC") == ["A", "C"]
        assert sim.walk("hA", "hB") == ["A", "B"]
        assert sim.walk("hB", "hC") == ["B", "C"]
        await sim.start_node("b")
        await sim.converge()
        assert sim.walk("hA", "hC") == ["A", "B", "C"]


@simulated
async def test_trace_reports_the_path_that_frames_take_after_repeated_port_events_and_a_second_failure():
    async with Simulation(network(AREAS, LINKS)) as sim:
        sim.cut("C", "D")
        for _ in range(3):
            sim.switches["C"].carrier_changed(sim.between("C", "D")[0].a)
        await asyncio.sleep(0.1)
        sim.cut("A", "B")
        for pause in (0.05, 2):
            await asyncio.sleep(pause)
            trace = await sim.nodes["a"].report.trace(sim.hosts["hB"].mac, sim.hosts["hE"].mac)
            assert trace.delivered
            assert [hop.switch for hop in trace.hops] == [
                sim.switches[at].dpid for at in sim.walk("hB", "hE")
            ]
