"""Past each limit the refusal is counted and named, and the rest of the network goes on."""

import asyncio

import pytest

from disco_agents.network import questions
from disco_agents.openflow import holding, host_routes, quota, switches
from disco_agents.openflow.pipeline import Table
from disco_agents.schemas.paths import MAX_ADDRESSES
from disco_agents.sim.packets import ARP_REQUEST, BROADCAST, Arp
from disco_agents.sim.simulation import Simulation
from tests.core.support import add_host, configured, counter, move, places, problems
from tests.limits.support import burst, flooding, scan, spray, unknown_destinations
from tests.sim.support import network, simulated


def two_areas(parents=None):
    return network({"a": "AB", "b": "C"}, "AB BC", parents)


@simulated
async def test_a_full_port_learns_no_more_until_its_hosts_age(monkeypatch, caplog):
    monkeypatch.setattr(quota, "MOST_HOSTS_A_PORT", 10)
    async with Simulation(configured(two_areas(), hosts={"probe_after": 12})) as sim:
        newcomer = add_host(sim, "A", silent=True)
        burst(sim, "hA", spray, 30)
        await sim.converge()
        assert (len(sim.nodes["b"].report.hosts()), counter(sim, "hosts_refused")) == (2 + 10, 21)
        assert "has 10 hosts, and learns no more" in problems(sim, "a")
        assert caplog.text.count("learns no more") == 1
        assert await sim.ping("hA", "hC")
        assert await sim.ping(newcomer, "hC")
        await asyncio.sleep(16)
        assert (len(sim.nodes["b"].report.hosts()), problems(sim, "a")) == (4, "")


@simulated
async def test_a_full_area_refuses_new_hosts_but_lets_its_own_move(monkeypatch):
    monkeypatch.setattr(quota, "MOST_HOSTS", 2)
    async with Simulation(two_areas()) as sim:
        newcomer = add_host(sim, "A")
        move(sim, "hA", "B", carrier_drops=False)
        await sim.converge()
        sim.hosts["hA"].announce()
        await sim.converge()
        assert (places(sim, "hA"), places(sim, newcomer)) == ({"a": "B", "b": "B"}, {})
        assert counter(sim, "hosts_refused")
        assert "The area has 2 hosts" in problems(sim, "a")


@simulated
async def test_a_full_host_gives_up_only_addresses_that_it_has_stopped_using():
    async with Simulation(two_areas()) as sim:
        host = sim.hosts["hA"]
        claimed = [host.address() + 256 * number for number in range(1, MAX_ADDRESSES + 10)]

        async def known_after(addresses):
            for ip in addresses:
                sim.send(
                    "hA", host.frame(BROADCAST, Arp(ARP_REQUEST, host.mac_bytes, ip, bytes(6), ip).pack())
                )
                await asyncio.sleep(0.005)
            await sim.converge()
            return {bound.ip for bound in sim.nodes["b"].network.hosts.get(host.mac).addresses}

        known = await known_after(claimed)
        assert len(known) == MAX_ADDRESSES and str(claimed[-1]) not in known
        assert counter(sim, "addresses_refused") >= 9
        await asyncio.sleep(11)
        assert await known_after(claimed[-MAX_ADDRESSES:]) == set(map(str, claimed[-MAX_ADDRESSES:]))


@simulated
async def test_a_switch_beyond_the_last_label_is_refused_until_one_is_free(monkeypatch, caplog):
    monkeypatch.setattr(switches, "LAST_LABEL", 2)
    sim = Simulation(network({"a": "ABC"}, "AB BC CA"))
    await sim.start()
    await asyncio.sleep(4)
    assert await sim.ping("hA", "hB")
    assert len(sim.switches["C"].tables) == 0
    assert counter(sim, "switches_refused") > 1
    assert "Switch 3 is refused: the area has all 2 labels in use" in problems(sim, "a")
    assert caplog.text.count("is refused") == 1
    sim.fail_switch("B")
    await asyncio.sleep(4)
    await sim.converge()
    assert await sim.ping("hC", "hA")
    await sim.stop()


@pytest.mark.parametrize(("limit", "value"), [("MOST_HELD", 40), ("MOST_HELD_A_PORT", 20)])
@simulated
async def test_frames_beyond_those_held_are_dropped(monkeypatch, limit, value):
    async with Simulation(two_areas({"a": "root", "b": "root"})) as sim:
        monkeypatch.setattr(holding, limit, value)
        burst(sim, "hA", unknown_destinations, 50)
        await sim.converge()
        assert counter(sim, "frames_not_held") == 30
        assert await sim.ping("hA", "hC")


@simulated
async def test_a_scan_leaves_a_bounded_number_of_look_ups_and_then_none(monkeypatch):
    monkeypatch.setattr(questions, "MOST_OWN_QUESTIONS", 30)
    async with Simulation(two_areas({"a": "root", "b": "root"})) as sim:

        def scanned():
            asked = sim.nodes["root"].network.questions.keys()
            return sum(key.startswith("0/10.9.") for key in asked)

        async with flooding(sim, "hA", scan, rate=100):
            await asyncio.sleep(1)
            assert await sim.ping("hB", "hC")
        await asyncio.sleep(0.5)
        assert 0 < scanned() <= 30
        await asyncio.sleep(15)
        assert scanned() == 0


@simulated
async def test_a_switch_holds_rules_for_the_hosts_demanded_last(monkeypatch):
    monkeypatch.setattr(host_routes, "_FEWEST_DEMANDED", 2)
    async with Simulation(configured(two_areas(), "a", openflow={"rule_budget": 0})) as sim:
        others = [add_host(sim, "C") for _ in range(5)]
        await sim.converge()
        for name in [*others, others[0]]:
            assert await sim.ping("hA", name)
        await sim.converge()
        assert sum(rule.table == Table.ROUTE and rule.priority for rule in sim.switches["A"].tables) <= 1 + 2
