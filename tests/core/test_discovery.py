"""Links are found with no configuration, and nothing but a real neighbour makes one."""

import asyncio
from dataclasses import replace
from itertools import permutations

import pytest

from disco_agents.messenger import mlldp
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.wire import Cable
from tests.core.support import assert_one_network, configured, counter, links, problems, triangle
from tests.sim.support import network, simulated

LLDP_HEAD = mlldp.LLDP_ADDRESS + bytes.fromhex("020000000063 88cc")


def chain():
    return network({"a": "A", "b": "B", "c": "C"}, "AB BC")


def last_probe(sim, host):
    return next(frame for frame in reversed(sim.hosts[host].received) if frame[12:14] == b"\x88\xcc")


def outlook(sim):
    return [(links(sim, area), node.report.neighbours()) for area, node in sim.nodes.items()]


@pytest.mark.parametrize("order", ["".join(order) for order in permutations("abc")])
@simulated
async def test_a_chain_starts_in_any_order(order):
    sim = Simulation(chain())
    for area in order:
        await sim.start_node(area)
        for _ in range(100):
            await asyncio.sleep(0.02)
            assert not any("AC" in links(sim, running) for running in sim.nodes)
    async with sim:
        assert [links(sim, area) for area in "abc"] == [["AB"], ["AB", "BC"], ["BC"]]
        await assert_one_network(sim)


@pytest.mark.parametrize(
    ("spoil", "name"),
    [
        (lambda probe: probe, "probes_unconfirmed"),
        (lambda probe: probe.replace(b"\x17\2\1c", b"\x17\2\1z"), "probes_forged"),
        (lambda _: LLDP_HEAD + bytes.fromhex("fe07 0026e117 02017a 0000"), "probes_unsigned"),
        (lambda probe: probe[:40], "probes_malformed"),
        (
            lambda _: LLDP_HEAD + bytes.fromhex("02020741 04020731 06020078 fe0600120f010300 0000"),
            "probes_foreign",
        ),
        (lambda _: LLDP_HEAD + bytes.fromhex("0200 0400 fe00"), "probes_foreign"),
        (lambda _: LLDP_HEAD, "probes_foreign"),
    ],
    ids=["replayed", "altered", "unsigned", "truncated", "another vendor", "empty TLVs", "no body"],
)
@simulated
async def test_a_bad_probe_is_counted_and_changes_nothing(spoil, name):
    async with Simulation(chain(), federation=True) as sim:
        before, count = outlook(sim), counter(sim, name)
        sim.send("hA", spoil(last_probe(sim, "hC")))
        await sim.converge()
        assert counter(sim, name) == count + 1
        assert outlook(sim) == before
        await assert_one_network(sim)


@simulated
async def test_a_port_that_hears_its_own_probe_has_no_link():
    async with Simulation(chain()) as sim:
        before = outlook(sim)
        sim.send("hA", last_probe(sim, "hA"))
        await sim.converge()
        assert (counter(sim, "probes_replayed"), outlook(sim)) == (1, before)


@simulated
async def test_a_link_across_a_bridge_is_found_and_expires():
    async with Simulation(network({"a": "A", "b": "B"}, "Ax xy yB AB9", bridges="xy")) as sim:
        assert sorted(link.kind for link in sim.nodes["a"].report.links()) == ["bridged", "peering"]
        assert sim.follow("hA", "hB").cost == 3
        sim.cut("x", "y")
        await sim.converge(quiet=3)
        assert [link.kind for area in "ab" for link in sim.nodes[area].report.links()] == ["peering"] * 2
        await assert_one_network(sim)
        sim.repair("x", "y")
        await sim.converge(quiet=3)
        assert links(sim, "a") == links(sim, "b") == ["AB", "AB"]
        await assert_one_network(sim)


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize("link", ["BC", "BD"])
@simulated
async def test_a_cut_is_routed_around_until_its_repair(link, silent):
    async with Simulation(triangle(hosts="BCDG")) as sim:
        sim.cut(*link, silent=silent)
        await sim.converge(quiet=3)
        assert link not in links(sim, "a") + links(sim, "b")
        await assert_one_network(sim)
        sim.repair(*link)
        await sim.converge(quiet=3)
        assert sim.walk(f"h{link[0]}", f"h{link[1]}") == list(link)
        await assert_one_network(sim)


@pytest.mark.parametrize("carrier_drops", [True, False])
@simulated
async def test_a_moved_cable_leaves_no_ghost(carrier_drops):
    async with Simulation(chain()) as sim:
        (cable,) = sim.between("A", "B")
        here, there = cable.a, sim.switches["C"].port()
        if carrier_drops:
            cable.plug(here, there)
        else:
            cable.b.cable, there.cable, cable.b, old = None, cable, there, cable.b
            Cable(old, sim.switches["B"].port()).cut(silent=True)
            there.device.carrier_changed(there)
        await sim.converge(quiet=3)
        assert [links(sim, area) for area in "abc"] == [["AC"], ["BC"], ["AC", "BC"]]
        await assert_one_network(sim)


@pytest.mark.parametrize("middle", ["AC BC", "Ax xC By yC"])
@simulated
async def test_a_wrong_secret_is_reported_and_keeps_the_area_out(middle):
    topology = network({"a": "A", "b": "B", "c": "C"}, f"AB {middle}", bridges="xy")
    async with Simulation(configured(topology, "c", secret="quite another secret")) as sim:
        assert [links(sim, area) for area in "abc"] == [["AB"], ["AB"], []]
        assert all("`secret`" in problems(sim, area) for area in "abc")
        await assert_one_network(sim, ["hA", "hB"])
        assert not await sim.ping("hA", "hC")


@simulated
async def test_one_datapath_id_in_several_areas_works():
    topology = triangle("rooter", hosts="ADFI")
    switches = tuple(replace(switch, dpid=switch.dpid % 3 + 1) for switch in topology.switches)
    async with Simulation(replace(topology, switches=switches)) as sim:
        await assert_one_network(sim)
        assert sim.walk("hA", "hD") == list("ABD")


@simulated
async def test_one_datapath_id_twice_in_an_area_is_reported():
    topology = network({"a": "ABC"}, "AB BC")
    switches = (*topology.switches[:2], replace(topology.switches[2], dpid=1))
    async with Simulation(replace(topology, switches=switches)) as sim:
        assert "simulated:A and simulated:C, have the id 1" in problems(sim, "a")
        await assert_one_network(sim, ["hA", "hB"])
