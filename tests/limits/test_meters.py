"""The switch limits what each port sends to the controller."""

import asyncio
from dataclasses import replace

import pytest

from disco_agents.openflow import punts
from disco_agents.sim.simulation import Simulation
from tests.core.support import add_host, configured, counter, links, losing_nothing, problems
from tests.limits.support import (
    burst,
    flooding,
    forged_probes,
    scan,
    spray,
    unicast_arp,
    unknown_destinations,
)
from tests.sim.support import network, simulated

RATE = 40
BURST = punts.BURST_TIME * RATE


def two_areas(cables="AB BC", rate=RATE, **options):
    return configured(network({"a": "AB", "b": "C"}, cables, **options), openflow={"packet_in_rate": rate})


def with_standby(topology):
    return replace(topology, areas=tuple(replace(area, instances=2) for area in topology.areas))


@pytest.mark.parametrize("kind", [spray, scan, unknown_destinations, unicast_arp, forged_probes])
@simulated
async def test_a_flood_is_cut_to_the_rate_and_its_neighbour_is_served(kind, monkeypatch):
    monkeypatch.setattr(punts, "PROBE_RATE", RATE)
    async with Simulation(two_areas()) as sim:
        switch, newcomer = sim.switches["A"], add_host(sim, "A", silent=True)
        await sim.converge()
        before = switch.packet_ins
        async with flooding(sim, "hA", kind, rate=500):
            await asyncio.sleep(1)
            assert await sim.ping(newcomer, "hC")
            await asyncio.sleep(1)
        assert switch.packet_ins - before < BURST + 3 * RATE
        await asyncio.sleep(2)
        assert counter(sim, "frames_metered") == switch.meter_drops.total() > 700
        assert f"Switch 1 port {sim.hosts['hA'].nic.peer.number} has over 40 " in problems(sim, "a")
        await asyncio.sleep(12)
        assert problems(sim, "a") == ""


@simulated
async def test_a_flood_on_a_segment_leaves_its_probes_alone():
    async with Simulation(two_areas("AB Bx Cx", rate=100, bridges="x", hosts="ACx")) as sim:
        before = links(sim, "a")
        async with flooding(sim, "hx", unicast_arp, rate=300), losing_nothing(sim, ["hA", "hC"]):
            await asyncio.sleep(4)
            assert links(sim, "a") == before
        assert counter(sim, "frames_metered")


@simulated
async def test_a_successor_keeps_the_meters_and_counts_only_its_own_drops():
    async with Simulation(with_standby(two_areas())) as sim, losing_nothing(sim, ["hB", "hC"]):
        switch = sim.switches["A"]
        burst(sim, "hA", scan, BURST + 30)
        await sim.converge(quiet=3)
        writes, drops = switch.writes, switch.meter_drops.total()
        await sim.kill_node("a")
        await sim.converge(quiet=3)
        assert (switch.writes, counter(sim, "frames_metered")) == (writes, 0)
        burst(sim, "hA", scan, BURST + 30)
        await asyncio.sleep(3)
        assert counter(sim, "frames_metered") == switch.meter_drops.total() - drops >= 30


@pytest.mark.parametrize("lack", ["it says so", "it refuses them", "they are turned off"])
@simulated
async def test_a_switch_without_meters_forwards(lack, caplog):
    sim = Simulation(two_areas("AB Bx Cx", rate=0 if lack == "they are turned off" else RATE, bridges="x"))
    for switch in sim.switches.values():
        switch.has_meters, switch.takes_meters = lack != "it says so", False
    async with sim:
        assert await sim.ping("hA", "hC")
        assert await sim.broadcast("hC") == {"hA": 1, "hB": 1}
        assert ("Switch 1 has no meters" in caplog.text) == (lack == "it says so")
        assert ("a meter is refused" in problems(sim, "a")) == (lack == "it refuses them")
