"""Every walked path costs what networkx finds on the flat graph, however the graph is split.

DISCO_LARGE_GRAPHS=1 takes every published graph of 8 to 100 switches in each number of tiers, and more seeds.
"""

import asyncio
import os
import random
from dataclasses import replace
from importlib.resources import files
from itertools import groupby, permutations

import networkx as nx
import pytest
import topohub

from disco_agents.lab.graphs import load_topology, topology_from_graph
from disco_agents.schemas.topology import AreaSpec
from disco_agents.sim.identifiers import with_awkward_ids
from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated

LARGE = bool(os.environ.get("DISCO_LARGE_GRAPHS"))
SEEDS = 120 if LARGE else 6


def published(group, count):
    """The smallest graphs of a collection that have eight switches or more."""
    names = [
        f"{group}/{file.name.removesuffix('.json')}"
        for file in files(topohub).joinpath("data", group).iterdir()
        if file.name.endswith(".json")
    ]
    sizes = sorted((len(topohub.get(name)["nodes"]), name) for name in names)
    return [name for size, name in sizes if 8 <= size <= 100][: None if LARGE else count]


def generated(rng, size):
    graph = nx.MultiGraph(
        rng.choice(
            [
                nx.connected_watts_strogatz_graph(size, 4, 0.4, seed=rng),
                nx.barabasi_albert_graph(size, 2, seed=rng),
                nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, size // 3)),
                nx.cycle_graph(size),
            ]
        )
    )
    graph.add_edges_from(rng.sample(list(graph.edges()), 2))
    return graph


def randomised(topology, tiers, rng):
    """Random costs and parents. Some switches join an area that they may have no link to."""
    topology, names = with_awkward_ids(topology), [area.name for area in topology.areas]
    strays = rng.choice([0, 0.2, 1])
    switches = [replace(s, area=rng.choice(names)) if rng.random() < strays else s for s in topology.switches]
    level, areas = sorted({switch.area for switch in switches}), []
    for tier in range(2, tiers + 1):
        rooters = [f"tier{tier}-{n}" for n in range(rng.randint(1, 2) + (tier < tiers))]
        parents = {name: rng.choice(rooters) for name in level}
        areas += [AreaSpec(name, parent) for name, parent in parents.items()]
        level = sorted(set(parents.values()))
    on_demand = rng.choice([{}, {"hosts": {"offered": 0}}])
    highest = rng.choice([3, 20, 65535])
    return replace(
        topology,
        areas=tuple(replace(area, config=on_demand) for area in (*areas, *map(AreaSpec, level))),
        switches=tuple(switches),
        links=tuple(replace(link, cost=rng.randint(1, highest)) for link in topology.links),
    )


def flat_graph(sim):
    graph = nx.MultiGraph()
    graph.add_nodes_from(sim.switches)
    graph.add_edges_from(
        (c.a.device.name, c.b.device.name, {"weight": c.cost}) for c in sim.cables if c.intact
    )
    return graph


async def assert_exact(sim):
    await sim.warm_up()
    shortest = dict(nx.all_pairs_dijkstra_path_length(flat_graph(sim)))
    at = {name: host.nic.peer.device.name for name, host in sim.hosts.items()}
    for src, dst in permutations(sim.hosts, 2):
        walk = sim.follow(src, dst)
        assert walk.cost == shortest[at[src]].get(at[dst]), (src, dst, walk.path)
    assert [agent for node in sim.nodes.values() for agent in node.report.agents() if agent.errors] == []


@pytest.mark.parametrize(
    ("name", "tiers"),
    [
        (name, tiers)
        for index, name in enumerate(published("topozoo", 44) + published("sndlib", 6))
        for tiers in ((1, 2, 3) if LARGE else (1 + index % 3,))
    ],
)
@simulated
async def test_published_graphs(name, tiers):
    rng = random.Random(f"{name} {tiers}")
    async with Simulation(randomised(load_topology(name, rng.randint(2, 6)), tiers, rng)) as sim:
        await assert_exact(sim)


@pytest.mark.parametrize("seed", range(SEEDS))
@simulated
async def test_generated_graphs(seed):
    rng = random.Random(seed)
    topology = topology_from_graph(generated(rng, rng.randint(9, 40 if LARGE else 16)), rng.randint(2, 7))
    async with Simulation(randomised(topology, 1 + seed % 3, rng), seed, federation=seed % 2 == 1) as sim:
        await assert_exact(sim)


@pytest.mark.parametrize(
    "parents", [{}, {"a": "r", "b": "r"}, {"a": "x", "b": "y", "x": "r", "y": "r"}], ids=["1", "2", "3"]
)
@pytest.mark.parametrize("inside", ["AB9 BC9", ""], ids=["costly", "apart"])
@simulated
async def test_a_path_leaves_its_area_and_comes_back_twice(parents, inside):
    async with Simulation(network({"a": "ABC", "b": "DE"}, f"AD DB BE EC {inside}", parents)) as sim:
        await assert_exact(sim)
        assert [area for area, _ in groupby(sim.switches[s].area for s in sim.walk("hA", "hC"))] == [*"ababa"]


def rules(sim):
    return {name: set(switch.tables) for name, switch in sim.switches.items()}


@pytest.mark.parametrize("seed", range(SEEDS))
@simulated
async def test_after_any_changes_paths_are_exact_and_rules_are_as_if_computed_anew(seed):
    rng = random.Random(seed)
    topology = topology_from_graph(generated(rng, 9), rng.randint(2, 4))
    async with Simulation(randomised(topology, 1 + seed % 3, rng), seed, jitter=0.002) as sim:
        await sim.warm_up()
        for _ in range(4):
            for _ in range(rng.randint(1, 5)):
                if rng.random() < 0.3:
                    host = rng.choice(list(sim.hosts))
                    sim.move_host(host, rng.choice(list(sim.switches)))
                    sim.hosts[host].announce()
                elif (cut := [cable for cable in sim.cables if not cable.intact]) and rng.random() < 0.4:
                    rng.choice(cut).repair()
                else:
                    rng.choice(sim.cables).cut(silent=rng.random() < 0.2)
                await asyncio.sleep(rng.choice([0, 0.001, 0.02, 0.5]))
            await sim.converge(quiet=4)
            await assert_exact(sim)

            compilers = [node.switches.forwarding for node in sim.nodes.values() if node.switches]
            for compiler in compilers:
                compiler.drop_spares()
            await sim.converge()
            incremental = rules(sim)
            for compiler in compilers:
                compiler.recompile()
            await sim.converge()
            assert rules(sim) == incremental
