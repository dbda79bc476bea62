"""What the page is given to draw."""

from disco_agents.api.chart import chart
from disco_agents.api.journal import Journal
from disco_agents.sim.simulation import Simulation
from tests.hosted.support import with_stub
from tests.sim.support import network, simulated


def watch(node):
    journal = Journal()
    journal.follow(node.network)

    async def drawn():
        found = await chart(node, journal.working, journal.failed)
        points = {point["id"]: f"{point['kind']} {point['state']}" for point in found["points"]}
        return points, {(k["a"], k["b"]): "failed" if k.get("failed") else k["kind"] for k in found["links"]}

    return drawn


@simulated
async def test_a_rooter_has_the_tree_and_the_peerings_and_keeps_a_failed_one():
    parents = {"a": "left", "b": "left", "c": "top", "left": "top"}
    async with Simulation(network({"a": "A", "b": "B", "c": "C"}, "AB BC CA", parents)) as sim:
        drawn = watch(sim.nodes["top"])
        sim.cut("A", "B")
        await sim.converge()
        points, links = await drawn()
        assert points == dict.fromkeys("abc", "area up") | dict.fromkeys(("left", "top"), "rooter up")
        peerings = {("a", "b"): "failed", ("b", "c"): "peering", ("a", "c"): "peering"}
        assert links == peerings | {(parent, child): "tree" for child, parent in parents.items()}


@simulated
async def test_an_area_has_its_switches_a_segment_and_other_areas_as_points():
    topology = network({"a": "AB", "b": "C", "f": "F"}, "AB BL CL AF", bridges="L")
    async with with_stub(topology, "f") as sim:
        points, links = await watch(sim.nodes["a"])()
        segment = "a/2:2*"
        assert points == {
            **dict.fromkeys(("a/1", "a/2"), "switch up"),
            **dict.fromkeys("bf", "area up"),
            segment: "segment up",
        }
        assert links == {
            ("a/1", "a/2"): "interior",
            ("a/1", "f"): "peering",
            ("a/2", segment): "bridged",
            ("b", segment): "bridged",
        }
