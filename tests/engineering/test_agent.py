"""The agent on model switches. Their cables drop nothing, so these tests look at the paths."""

import asyncio
import random
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import pytest

from disco_agents.lab.graphs import load_topology
from disco_agents.openflow.rules import Cause, cause_of
from disco_agents.schemas.api import Drain
from disco_agents.schemas.lab import load_lab
from disco_agents.schemas.lanes import Lane, Selector
from disco_agents.sim.simulation import Simulation
from tests.core.support import configured, counter, losing_nothing, move
from tests.monitoring.support import stream, until
from tests.sim.support import host, network, simulated

CAPACITY = 200_000
THREE_PERIODS = 6
CALM = 60


def shaped(areas, links, hosts, rooter=False):
    """Hosts are h1, h2 and so on, at the switches in `hosts`."""
    topology = network(areas, links, dict.fromkeys(areas, "root") if rooter else None)
    return replace(
        topology,
        links=tuple(replace(link, rate=CAPACITY) for link in topology.links),
        hosts=tuple(replace(host(n, at), name=f"h{n}") for n, at in enumerate(hosts, 1)),
    )


TRIANGLE = shaped({"a": "ABC"}, "AB AC CB", "AABB")
DIAMOND = shaped({"a": "A", "b": "B", "c": "C", "d": "D"}, "AB BD AC2 CD", "ABDD", rooter=True)


async def congest(sim, first=0.6, second=0.55):
    assert await sim.ping("h1", "h3") and await sim.ping("h2", "h4")
    return stream(sim, "h1", "h3", first * CAPACITY), stream(sim, "h2", "h4", second * CAPACITY)


def walks(sim):
    return ["".join(sim.walk(*pair)) for pair in (("h1", "h3"), ("h2", "h4"))]


def rules(sim):
    return {name: set(switch.tables) for name, switch in sim.switches.items()}


def assert_no_errors(sim):
    assert [view for node in sim.nodes.values() for view in node.report.agents() if view.errors] == []


async def cured(sim, *shares):
    streams = await congest(sim, *shares)
    await until(lambda: counter(sim, "traffic_moves"), THREE_PERIODS)
    await asyncio.sleep(0.1)
    return streams


@simulated
async def test_one_move_cures_a_link_and_a_lasting_calm_undoes_it():
    async with Simulation(TRIANGLE) as sim, losing_nothing(sim, ["h1", "h3"], interval=0.25):
        await sim.converge()
        before = rules(sim)
        streams = await cured(sim)
        assert sorted(walks(sim)) == ["AB", "ACB"]
        (moved,) = sim.nodes["a"].report.moves()
        assert (moved.path, moved.exit) == ([1, 3, 2], None)
        assert moved.rate == pytest.approx(0.6 * CAPACITY, rel=0.25)
        await asyncio.sleep(CALM + 10)
        assert counter(sim, "traffic_moves") == 1

        streams[moved.destination == sim.hosts["h3"].mac].cancel()
        await asyncio.sleep(CALM - 10)
        assert counter(sim, "traffic_moves") == 1
        await until(lambda: walks(sim) == ["AB", "AB"], 20)
        for task in streams:
            task.cancel()
        await until(lambda: rules(sim) == before, CALM + 10)
        assert_no_errors(sim)


@simulated
async def test_a_restart_loses_nothing_and_the_link_is_cured_again():
    async with Simulation(TRIANGLE) as sim, losing_nothing(sim, ["h1", "h3"], interval=0.1):
        await cured(sim)
        await sim.kill_node("a")
        await sim.start_node("a")
        await until(lambda: counter(sim, "traffic_moves"), 15)
        await asyncio.sleep(1)
        assert sorted(walks(sim)) == ["AB", "ACB"]


@simulated
async def test_no_rule_changes_below_the_threshold():
    async with Simulation(configured(TRIANGLE, engineering={"threshold": 0.95})) as sim:
        await congest(sim, 0.4, 0.4)
        await sim.converge()
        before = rules(sim)
        await asyncio.sleep(10)
        assert rules(sim) == before


@simulated
async def test_moved_traffic_is_protected_and_follows_cuts_drains_and_its_host():
    async with Simulation(TRIANGLE) as sim:
        await cured(sim, 0.65, 0.5)
        await asyncio.sleep(1)
        sim.freeze("a")
        for ends in ("AC", "CB"):
            sim.cut(*ends)
            assert all(walk[-1] == "B" for walk in walks(sim))
            sim.repair(*ends)
        sim.thaw("a")
        node = sim.nodes["a"]

        def moved():
            return "ACB" in walks(sim) and node.report.moves()

        await asyncio.sleep(2)
        await until(moved, 10)
        await node.drain(Drain(switch=3), True)
        await asyncio.sleep(THREE_PERIODS)
        assert (walks(sim), node.report.moves()) == (["AB", "AB"], [])
        await node.drain(Drain(switch=3), False)
        (first,) = await until(moved, THREE_PERIODS)
        name = "h3" if first.destination == sim.hosts["h3"].mac else "h4"
        move(sim, name, "C")
        await asyncio.sleep(1)
        assert (sim.walk("h1", name), node.report.moves()) == (["A", "C"], [])
        assert_no_errors(sim)


@pytest.mark.parametrize("parent", ["none", "alive", "dead"])
@simulated
async def test_an_area_shifts_its_exit_by_itself(parent):
    topology = shaped({"a": "AB", "b": "CD"}, "AC BD AB CD", "AACC", rooter=parent != "none")
    async with Simulation(topology) as sim:
        await sim.warm_up()
        if parent == "dead":
            await sim.kill_node("root")
        await cured(sim)
        await asyncio.sleep(10)
        assert sorted(walks(sim)) == ["ABDC", "AC"]
        assert (counter(sim, "traffic_moves"), counter(sim, "traffic_pleas")) == (1, 0)
        if parent == "alive":
            (told,) = sim.nodes["root"].report.moves()
            assert (told.area, told.exit, told.path, told.ordered) == ("a", "a/2:1=b/4:1", [], False)
        assert_no_errors(sim)


@simulated
async def test_transit_traffic_is_shifted_and_the_next_area_cures_what_that_causes():
    links = "AB BD BC CE EF FD EG2 GD"
    topology = shaped({"a": "A", "b": "BC", "c": "DEFG"}, links, "ABDDF")
    async with Simulation(topology) as sim:
        await sim.warm_up()
        await congest(sim, 0.65, 0.45)
        stream(sim, "h5", "h4", 0.5 * CAPACITY)
        await asyncio.sleep(3 * THREE_PERIODS)
        loads = [port.tx_rate for node in sim.nodes.values() for port in node.report.ports() if port.capacity]
        assert max(loads) < 0.9 * CAPACITY
        assert [len(sim.nodes[area].report.moves()) for area in "abc"] == [0, 1, 1]
        assert_no_errors(sim)


@simulated
async def test_the_rooter_moves_traffic_upstream_for_as_long_as_it_is_needed():
    async with Simulation(DIAMOND) as sim:
        _, local = await cured(sim, 0.5, 0.65)
        assert walks(sim) == ["ACD", "BD"]
        await asyncio.sleep(CALM + 10)
        assert counter(sim, "traffic_moves") == 1
        assert [(each.area, each.ordered) for each in sim.nodes["root"].report.moves()] == [("a", True)]
        local.cancel()
        await until(lambda: not sim.nodes["root"].report.moves(), CALM + 10)
        assert walks(sim) == ["ABD", "BD"]
        assert_no_errors(sim)


@simulated
async def test_reserved_traffic_stays_and_booked_capacity_counts_as_used():
    async with Simulation(shaped({"a": "ABCD"}, "AB AC CB AD2 DB", "AABB")) as sim:
        lanes = sim.nodes["a"].network.lanes
        selector = Selector(source=sim.hosts["h1"].mac, destination=sim.hosts["h3"].mac)
        lanes.put("kept", Lane(hops=((1, 1), (2, 0)), selectors=(selector,), reserved=True))
        lanes.set_aside((1, 1), round(0.6 * CAPACITY))
        lanes.set_aside((1, 2), round(0.7 * CAPACITY))
        await cured(sim, 0.6, 0.45)
        await asyncio.sleep(10)
        assert (walks(sim), counter(sim, "traffic_moves")) == (["AB", "ADB"], 1)
        assert sum(cause_of(rule.cookie) is Cause.SELECT for rule in sim.switches["A"].tables) == 2


@simulated
async def test_frames_take_the_reported_paths_and_moves_come_to_an_end():
    topology = load_topology("sndlib/polska", 3, tiers=3)
    topology = replace(topology, links=tuple(replace(link, rate=CAPACITY) for link in topology.links))
    async with Simulation(topology, 3) as sim:
        await sim.warm_up()
        pairs = random.Random(3).sample(list(permutations(sim.hosts, 2)), 16)
        for pair in pairs:
            stream(sim, *pair, 0.33 * CAPACITY)
        await asyncio.sleep(16)
        moves = counter(sim, "traffic_moves")
        await asyncio.sleep(10)
        assert counter(sim, "traffic_moves") == moves > 0
        names = {switch.dpid: name for name, switch in sim.switches.items()}
        taken = [(sim.hosts[dst].mac, "/".join(sim.walk(src, dst))) for src, dst in pairs]
        for moved in (each for node in sim.nodes.values() for each in node.report.moves() if each.rate):
            path = "/".join(names[dpid] for dpid in moved.path)
            assert any(mac == moved.destination and path in walk for mac, walk in taken), moved
        assert_no_errors(sim)


@pytest.mark.parametrize("name", ["congested-link", "exit-shift", "rooter-cure"])
def test_the_examples_load(name):
    assert load_lab(Path(__file__).parents[2] / "examples" / f"{name}.yaml").steps
