"""What one port does leaves the others their share of learning and of held frames."""

import asyncio

from disco_agents.openflow import holding, learning, quota
from disco_agents.sim.packets import ARP_REQUEST, BROADCAST, Arp
from disco_agents.sim.simulation import Simulation
from tests.core.support import add_host, configured, counter, places
from tests.limits.support import burst, made_up, scan, spray
from tests.sim.support import network, simulated


def one_area():
    return network({"a": "AB"}, "AB")


def request(host, sender, target):
    return host.frame(BROADCAST, Arp(ARP_REQUEST, host.mac_bytes, sender, bytes(6), target).pack())


@simulated
async def test_a_new_host_is_learned_ahead_of_another_ports_backlog():
    async with Simulation(one_area()) as sim:
        newcomer = add_host(sim, "B", silent=True)
        await sim.converge()
        hosts = sim.nodes["a"].network.hosts
        burst(sim, "hA", spray, 200)
        assert await sim.ping(newcomer, "hB")
        assert len(hosts) < 150
        await sim.converge()
        assert len(hosts) == 203


@simulated
async def test_a_frame_that_waited_its_turn_does_not_undo_a_move():
    async with Simulation(one_area()) as sim:
        burst(sim, "hA", spray, 200)
        await asyncio.sleep(0.002)
        burst(sim, "hB", spray, 1, first=199)
        await sim.converge()
        assert sim.nodes["a"].network.hosts.get(made_up(199).hex(":")).switch == sim.switches["B"].dpid


@simulated
async def test_a_port_that_fills_the_area_does_not_shut_out_the_others(monkeypatch):
    monkeypatch.setattr(quota, "MOST_HOSTS", 100)
    async with Simulation(one_area()) as sim:
        burst(sim, "hA", spray, 120)
        await sim.converge()
        assert len(sim.nodes["a"].network.hosts) == 100
        newcomer = add_host(sim, "B")
        await sim.converge()
        assert places(sim, newcomer) == {"a": "B"}


@simulated
async def test_a_port_has_a_limit_on_addresses_beyond_which_they_still_work(monkeypatch):
    monkeypatch.setattr(quota, "MOST_HOSTS_A_PORT", 2)
    async with Simulation(one_area()) as sim:
        host = sim.hosts["hA"]
        for number in range(1, 20):
            host.addresses.append(ip := host.address() + 256 * number)
            sim.send("hA", request(host, ip, ip))
        await sim.converge()
        assert len(sim.nodes["a"].network.hosts.get(host.mac).addresses) == 8
        assert counter(sim, "addresses_refused")
        assert await sim.hosts["hB"].resolve(ip) == host.mac_bytes


@simulated
async def test_a_scan_that_waits_for_a_parent_leaves_other_ports_room(monkeypatch):
    monkeypatch.setattr(holding, "MOST_HELD", 40)
    async with Simulation(network({"a": "AB"}, "AB", {"a": "root"})) as sim:
        host, flooded = sim.hosts["hB"], counter(sim, "frames_flooded")
        burst(sim, "hA", scan, 100)
        for number in range(5):
            sim.send("hB", request(host, host.address(), host.address() + 1000 + number))
        await sim.converge()
        assert (counter(sim, "frames_flooded") - flooded, counter(sim, "frames_not_held")) == (20 + 5, 80)


@simulated
async def test_quiet_hosts_are_asked_no_faster_than_their_answers_can_pass(monkeypatch):
    monkeypatch.setattr(learning, "_PROBES_A_PORT", 5)
    async with Simulation(configured(one_area(), hosts={"probe_after": 4})) as sim:
        host, hosts = sim.hosts["hA"], sim.nodes["a"].network.hosts
        for number in range(20):
            frame = request(host, host.address() + 1000 + number, host.address())
            sim.send("hA", frame.replace(host.mac_bytes, made_up(number)))
        await asyncio.sleep(12)
        assert 2 < len(hosts) < 22
        await asyncio.sleep(15)
        assert len(hosts) == 2


@simulated
async def test_requests_that_were_held_up_together_are_not_taken_for_retries():
    async with Simulation(one_area()) as sim:
        asker, flooded = sim.hosts["hA"], counter(sim, "frames_flooded")
        for _ in range(3):
            sim.send("hA", request(asker, asker.address(), sim.hosts["hB"].address()))
        await sim.converge()
        assert (counter(sim, "requests_answered"), counter(sim, "frames_flooded")) == (3, flooded)
