import asyncio
import json
from dataclasses import replace
from itertools import permutations

import pytest

from disco_agents.lab.waiting import wait_until
from disco_agents.openflow.rules import IN_PORT, Cause, Output, Rule, cookie
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.walk import unicast
from tests.core.support import configured
from tests.labkit import topology
from tests.sim.support import host, network, simulated

TIERS = {
    "flat": {},
    "two": {"a": "r", "b": "r", "c": "r"},
    "three": {"a": "w", "b": "w", "c": "e", "w": "r", "e": "r"},
}


def chain(tiers="flat"):
    return network({"a": "AB", "b": "CD", "c": "E"}, "AB BC CD DE", TIERS[tiers])


async def trace(sim, src="hA", dst="hE", at="a"):
    return await sim.nodes[at].report.trace(str(sim.hosts[src].address()), sim.hosts[dst].mac)


def override(sim, switch, *actions):
    """Makes the node believe that this is the switch's only rule."""
    model = sim.nodes[sim.switches[switch].area].network
    dpid, real = sim.switches[switch].dpid, model.installed_rules
    model.installed_rules = lambda asked: (
        [Rule(0, 7, (), cookie(Cause.DROP), actions)] if asked == dpid else real(asked)
    )


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_any_node_reports_the_ports_that_frames_take(tiers):
    links = "AB BC CD DE EF Ax3 Dx3 Fx3 Ex3"
    areas = {"a": "AB", "b": "CD", "c": "EF"}
    async with Simulation(network(areas, links, TIERS[tiers], bridges="x", hosts="ABCDEFx")) as sim:
        await sim.warm_up()
        reasons = ""
        for number, (src, dst) in enumerate(permutations(sim.hosts, 2)):
            found = await trace(sim, src, dst, at=list(sim.nodes)[number % len(sim.nodes)])
            assert (found.delivered, found.lost) == (True, None), (src, dst)
            taken = [port for port in sim.follow(src, dst).arrivals if port.device.name in sim.switches]
            assert [(hop.area, hop.switch, hop.in_port) for hop in found.hops] == [
                (port.device.area, port.device.dpid, port.number) for port in taken
            ]
            assert taken[-1].device.ports[found.hops[-1].out_port].peer.device.name in (dst, "x")
            reasons += " ".join(hop.reason for hop in found.hops)
        for words in (
            "route to the destination",
            "towards switch",
            "peering link",
            "across a bridged",
            "the host",
        ):
            assert words in reasons


@simulated
async def test_addresses_are_taken_as_people_write_them():
    sim = Simulation(chain("two"))
    sim.hosts["hB"].vlan = sim.hosts["hD"].vlan = 7
    async with sim:
        await sim.warm_up()
        report = sim.nodes["r"].report
        for src, dst in [("FD00:0::1", "02-00-00-00-00-05"), ("7/10.0.0.2", "10.0.0.4")]:
            assert (await report.trace(src, dst)).delivered
        with pytest.raises(ValueError, match="not an IP or MAC address"):
            await report.trace("10.0.0.1", "printer")
        with pytest.raises(ValueError, match=r"No host with the address 10\.0\.0\.99"):
            await report.trace("10.0.0.99", "10.0.0.1")


@simulated
async def test_without_a_route_the_frame_would_go_to_the_controller():
    async with Simulation(configured(chain("two"), "r", hosts={"offered": 0})) as sim:
        newcomer = sim.add_host(replace(host(9, "E"), name="hF"))
        sim.send("hF", unicast(newcomer, sim.hosts["hE"]))
        await asyncio.sleep(0.5)
        found = await sim.nodes["r"].report.trace("10.0.0.1", newcomer.mac)
        assert (found.delivered, found.lost.area, found.lost.switch) == (False, "a", 1)
        assert "no route is installed, so it would go to the controller" in found.lost.reason


@pytest.mark.parametrize(
    ("actions", "reason"),
    [
        ((), "dropped by a rule against loops and duplicates (table 0, priority 7)"),
        ((Output(9),), "port 9, which is down"),
        ((Output(3),), "neither the host nor a working link"),
    ],
)
@simulated
async def test_a_lost_frame_says_where_and_why(actions, reason):
    async with Simulation(chain()) as sim:
        override(sim, "C", *actions)
        found = await trace(sim)
        assert (found.delivered, found.lost.area, found.lost.switch) == (False, "b", 3)
        assert reason in found.lost.reason
        assert [(hop.switch, hop.out_port) for hop in found.hops] == [(1, 1), (2, 2), (3, None)]


@pytest.mark.parametrize("switches", ["CD", "BC"], ids=["inside", "between"])
@simulated
async def test_a_loop_ends_the_trace(switches):
    async with Simulation(chain()) as sim:
        override(sim, switches[0], Output(2), Output(IN_PORT))
        override(sim, switches[1], Output(IN_PORT))
        found = await trace(sim)
        assert "it loops" in found.lost.reason
        assert len(found.hops) < 8


@pytest.mark.parametrize("fault", ["kill_node", "freeze"])
@simulated
async def test_an_area_that_does_not_answer_is_named(fault):
    async with Simulation(chain()) as sim:
        if fault == "freeze":
            sim.freeze("b")
        else:
            await sim.kill_node("b")
        found = await trace(sim)
        assert ([hop.switch for hop in found.hops], found.lost.area) == ([1, 2], "b")
        assert "does not answer" in found.lost.reason


@pytest.mark.real
def test_the_command_on_real_switches(make_lab):
    areas = {
        "a": {"switches": ["s1", "s2"], "parent": "r"},
        "b": {"switches": ["s3"], "parent": "r"},
        "r": {},
    }
    lab = make_lab(topology(areas=areas, links=[["s1", "s2"], ["s2", "s3"]], hosts={"h1": "s1", "h2": "s3"}))
    lab.wait_connected()
    src, dst = lab.topology.hosts
    ends = src.addresses[0].partition("/")[0], dst.mac
    found = json.loads(wait_until(lambda: lab.disco("r", "trace", *ends, "--json", check=False).stdout))
    assert found["delivered"]
    hops = [(hop["area"], hop["in_port"], hop["out_port"]) for hop in found["hops"]]
    assert hops == [("a", 2, 1), ("a", 1, 2), ("b", 1, 2)]
    text = lab.disco("a", "trace", *ends).stdout
    print(text)
    assert "over a peering link to area b" in text
    assert text.endswith(f"Delivered to {dst.mac}.\n")
    assert lab.disco("a", "trace", "nonsense", dst.mac, check=False).returncode == 2

    lab.controller("b").kill()
    lost = lab.disco("a", "trace", *ends, check=False)
    assert lost.returncode == 1
    assert "Lost in area b" in lost.stdout
