"""No frame circles or multiplies, whatever the controllers know. The simulator fails on any loop."""

import asyncio
import random
from collections import Counter
from itertools import permutations

import pytest

from disco_agents.sim.packets import ARP_REQUEST, BROADCAST, EXPERIMENT, Arp, Packet
from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, add_host, assert_one_network, copies, counter, triangle
from tests.sim.support import network, simulated


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_looped_areas_are_one_network(tiers):
    async with Simulation(triangle(tiers)) as sim:
        await assert_one_network(sim)
        assert all([await sim.ping(src, dst, version=6) for src, dst in permutations(["hC", "hF", "hI"], 2)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ring", ["AB BC CD DE EF FA", "AB Bx xC CD Dy yE EF FA"])
@simulated
async def test_arp_on_a_ring_while_controllers_start(ring, seed):
    sim = Simulation(network({"a": "AB", "b": "CD", "c": "EF"}, ring, bridges="xy", hosts="ACE"), seed)
    starts = {area: random.randrange(60) for area in "abc"}
    for step in range(120):
        for area in (area for area, start in starts.items() if start == step):
            await sim.start_node(area)
        for host in sim.hosts.values():
            request = Arp(ARP_REQUEST, host.mac_bytes, host.address(), bytes(6), host.address() + 1000 + step)
            sim.send(host.name, host.frame(BROADCAST, request.pack()))
        await asyncio.sleep(0.02)
    async with sim:
        for host in sim.hosts.values():
            seen = Counter(frame for frame in host.received if frame[12:14] == b"\x08\x06")
            assert set(seen.values()) == {1}, host.name
            assert not any(frame[6:12] == host.mac_bytes for frame in seen), host.name
        await assert_one_network(sim)


@pytest.mark.parametrize("seed", range(3))
@simulated
async def test_areas_with_stale_views_keep_no_frame_circling(seed):
    areas = {"a": "AB", "b": "CD", "c": "EF", "d": "GH"}
    mesh = "AB CD EF GH BC DE FG HA AE CG BF DH"
    words = [f"{pair}{random.randint(1, 5)}" for pair in mesh.split()]
    async with Simulation(network(areas, " ".join(words), hosts="ACEG"), seed) as sim:
        sim.bus.partition(areas)
        for step in range(8):
            cable = random.choice(sim.cables)
            (cable.cut if cable.intact else cable.repair)()
            if step == 4:
                sim.move_host("hA", "F")
                sim.hosts["hA"].announce()
            await asyncio.sleep(0.4)
            for src, dst in permutations(sim.hosts, 2):
                assert await copies(sim, src, dst, wait=0.005) <= 1
            for src in sim.hosts:
                assert set((await sim.broadcast(src, wait=0.02)).values()) <= {1}
        sim.bus.heal()
        for cable in sim.cables:
            cable.repair()
        await sim.converge(quiet=4)
        await assert_one_network(sim)


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_a_host_that_never_spoke_is_found(tiers):
    async with Simulation(triangle(tiers, hosts="CI")) as sim:
        by_arp, by_ndp, by_mac = (add_host(sim, "F", silent=True) for _ in range(3))
        await sim.converge()
        assert await sim.ping("hC", by_arp)
        assert await sim.ping("hI", by_ndp, version=6)
        for a, b in permutations([sim.hosts["hC"], sim.hosts[by_mac]]):
            a.neighbours[b.address()] = b.mac_bytes
        assert await sim.ping("hC", by_mac)


@simulated
async def test_a_known_address_is_answered_without_a_flood():
    async with Simulation(triangle(hosts="CFI")) as sim:
        flooded = counter(sim, "frames_flooded")
        assert await sim.ping("hC", "hF")
        assert await sim.ping("hC", "hF", version=6)
        assert (counter(sim, "requests_answered"), counter(sim, "frames_flooded")) == (2, flooded)


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_one_address_in_two_vlans_is_two_hosts(tiers):
    async with Simulation(triangle(tiers, hosts="A")) as sim:
        servers = {vlan: add_host(sim, at, "10.9.0.1", vlan=vlan) for vlan, at in ((10, "F"), (20, "I"))}
        clients = {vlan: add_host(sim, "C", "10.9.0.2", vlan=vlan) for vlan in (10, 20, 30)}
        await sim.converge()
        for vlan, server in servers.items():
            assert await sim.ping(clients[vlan], server)
            assert list(sim.hosts[clients[vlan]].neighbours.values()) == [sim.hosts[server].mac_bytes]
        assert not await sim.ping(clients[30], servers[10])
        assert not await sim.ping("hA", servers[10])
        assert counter(sim, "hosts_damped") == 0


@simulated
async def test_frames_that_no_host_can_have_sent_go_nowhere():
    async with Simulation(triangle(hosts="CF")) as sim:
        good = sim.hosts["hC"].frame(BROADCAST, Packet(EXPERIMENT, bytes(46)))
        bad = [BROADCAST + source + good[12:] for source in (bytes(6), BROADCAST)]
        for frame in bad:
            sim.send("hC", frame)
        await sim.converge()
        assert counter(sim, "frames_invalid") == 2
        assert not set(bad) & set(sim.hosts["hF"].received)
        await assert_one_network(sim)
