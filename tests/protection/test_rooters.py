import asyncio
from itertools import permutations

import pytest

from disco_agents.routing.adoption import Heir, share_out
from disco_agents.schemas.topology import HostSpec
from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated

AREAS = {name: name.upper() for name in "abcdef"}
RING = "AB BC CD DE EF FA"
TIERS = {"a": "x", "b": "y", "c": "y", "d": "z", "e": "z", "f": "x", "x": "top", "y": "top", "z": "top"}
NEWCOMER = HostSpec("new", "B", "02:00:00:00:01:01", ("10.0.1.1/8",))


async def watch(sim, seconds):
    for _ in range(int(seconds / 0.1)):
        assert [pair for pair in permutations(sim.hosts, 2) if sim.walk(*pair) is None] == []
        await asyncio.sleep(0.1)


def parents(sim):
    return {area: node.network.uplinks for area, node in sim.nodes.items() if area in AREAS}


@pytest.mark.parametrize("federation", [False, True])
@pytest.mark.parametrize(
    ("dead", "expected"),
    [
        (["y"], {"b": ("x",), "c": ("z",)}),
        (["top"], {}),
        (["x", "y", "z", "top"], dict.fromkeys(AREAS, (None,))),
    ],
)
@simulated
async def test_areas_outlive_their_rooters_and_return_to_them(dead, expected, federation):
    async with Simulation(network(AREAS, RING, TIERS), federation=federation) as sim:
        home = parents(sim)
        for rooter in dead:
            await sim.kill_node(rooter)
        await watch(sim, 6 + 3 * len(dead))
        assert parents(sim) == home | expected

        sim.add_host(NEWCOMER)
        sim.cut("C", "D")
        await sim.converge()
        assert await sim.ping("hE", "new")
        assert sim.walk("hC", "hD") == list("CBAFED")
        sim.repair("C", "D")
        await sim.converge()
        assert sim.walk("hC", "hD") == ["C", "D"]

        await sim.start()
        await watch(sim, 6)
        assert parents(sim) == home
        assert {view.relation for view in sim.nodes["b"].report.areas() if not view.stale} == {
            "self",
            "parent",
        }
        assert [view.area for view in sim.nodes["x"].report.areas() if view.relation == "child"] == ["a", "f"]


@simulated
async def test_a_detour_through_an_area_needs_no_look_up():
    async with Simulation(network(AREAS, RING, TIERS, hosts="AB")) as sim:
        for area in sim.nodes:
            sim.freeze(area)
        sim.cut("A", "B")
        assert sim.walk("hA", "hB") == list("AFEDCB")


def test_orphans_go_to_the_nearest_heir_unless_one_is_much_smaller():
    chain = {1: {2: 1}, 2: {1: 1, 3: 5}, 3: {2: 5, 4: 1}, 4: {3: 1}}
    assert share_out(chain, {"a": Heir(3, [1]), "b": Heir(4, [4])}) == {1: "a", 2: "a", 3: "b", 4: "b"}
    assert set(share_out(chain, {"a": Heir(9, [1]), "b": Heir(4, [4])}).values()) == {"b"}
    assert share_out(chain, {"a": Heir(9, [1], reach=[1]), "b": Heir(4, [4], reach=[3, 4])}) == {
        1: "a",
        3: "b",
        4: "b",
    }
