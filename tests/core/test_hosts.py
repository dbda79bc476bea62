"""Hosts move, change hands, fall silent and quarrel."""

import asyncio

import pytest

from disco_agents.openflow.pipeline import Table
from disco_agents.schemas.topology import HostSpec
from disco_agents.sim.packets import EXPERIMENT, Packet
from disco_agents.sim.simulation import Simulation
from tests.core.support import (
    TIERS,
    add_host,
    assert_one_network,
    configured,
    copies,
    counter,
    move,
    places,
    problems,
    triangle,
)
from tests.sim.support import simulated


def owners(sim, area, ip):
    return [view.mac for view in sim.nodes[area].report.hosts() if ip in view.ips]


@pytest.mark.parametrize("carrier_drops", [True, False])
@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_traffic_follows_a_moved_host_at_once(tiers, carrier_drops):
    async with Simulation(triangle(tiers, hosts="ACFI")) as sim:
        await assert_one_network(sim)
        for place in "BEHC":
            move(sim, "hC", place, carrier_drops)
            await asyncio.sleep(0.05)
            assert set(places(sim, "hC").values()) == {place}
            assert [await copies(sim, src, "hC") for src in ("hA", "hF", "hI")] == [1, 1, 1]
            await sim.converge()
        await assert_one_network(sim)


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_news_of_a_move_overtakes_older_news(tiers):
    async with Simulation(triangle(tiers, hosts="ACI")) as sim:
        await assert_one_network(sim)
        sim.bus.partition(["b"])
        for place in "EH":
            move(sim, "hC", place, carrier_drops=False)
            await asyncio.sleep(1)
        assert (places(sim, "hC")["a"], places(sim, "hC")["b"]) == ("H", "E")
        sim.bus.heal()
        await sim.converge(quiet=4)
        assert set(places(sim, "hC").values()) == {"H"}
        await assert_one_network(sim)


@pytest.mark.parametrize("route", ["HE", "HBE", "HEH"])
@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_moves_during_a_partition_end_at_the_true_place(tiers, route):
    async with Simulation(triangle(tiers, hosts="ACI")) as sim:
        await assert_one_network(sim)
        sim.bus.partition("abc")
        for place in route:
            move(sim, "hC", place, carrier_drops=False)
            await asyncio.sleep(2)
        sim.bus.heal()
        await sim.converge(quiet=4)
        assert set(places(sim, "hC").values()) == {route[-1]}
        await assert_one_network(sim)


@pytest.mark.parametrize("seed", range(2))
@simulated
async def test_quick_moves_over_a_bad_bus_end_in_one_place(seed):
    options = {"jitter": 0.2, "loss": 0.1, "duplication": 0.1}
    async with Simulation(triangle(hosts="ACI"), seed, **options) as sim:
        for place in "HEBGD":
            move(sim, "hC", place, carrier_drops=False)
            await asyncio.sleep(0.05)
        await sim.converge(quiet=8)
        assert places(sim, "hC") == dict.fromkeys("abc", "D")


@simulated
async def test_no_write_leaves_a_new_hosts_broadcast_without_a_way_into_the_next_area():
    async with Simulation(triangle(hosts="CF")) as sim:
        source = ("eth_src", int.from_bytes(sim.hosts[add_host(sim, "C")].mac_bytes))
        states = {name: [] for name in "DEF"}

        def note(switch):
            rules = (rule for rule in switch.tables if rule.table == Table.REVERSE_PATH)
            if ways := [rule.goto for rule in rules if source in rule.match]:
                states[switch.name].append(Table.FLOOD in ways)

        for name in states:
            sim.switches[name].changed = note
        await sim.converge()
        (entrance,) = (passes for passes in states.values() if any(passes))
        assert all(entrance)


@pytest.mark.parametrize("at", "CI")
@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_an_address_moves_to_a_new_mac(tiers, at):
    async with Simulation(triangle(tiers, hosts="CF")) as sim:
        await assert_one_network(sim)
        ip = sim.hosts["hC"].addresses.pop(0)
        heir = add_host(sim, at, ip)
        await sim.converge()
        assert sim.hosts["hF"].neighbours.pop(ip) == sim.hosts[heir].mac_bytes
        assert await sim.ping("hF", heir)
        assert owners(sim, "b", str(ip)) == [sim.hosts[heir].mac]
        assert sim.hosts["hC"].mac not in owners(sim, "a", str(ip))


@pytest.mark.parametrize("version", [4, 6])
@simulated
async def test_an_address_that_moves_in_silence_is_found_by_asking_again(version):
    async with Simulation(triangle(hosts="CFI")) as sim:
        asker, old, heir = (sim.hosts[name] for name in ("hF", "hC", "hI"))
        ip, flooded = old.address(version), counter(sim, "frames_flooded")
        for _ in range(3):
            asker.neighbours.clear()
            assert await asker.resolve(ip, attempts=1) == old.mac_bytes
            await asyncio.sleep(3)
        assert counter(sim, "frames_flooded") == flooded

        old.addresses.remove(ip)
        heir.addresses.append(ip)
        asker.neighbours.clear()
        assert await asker.resolve(ip, attempts=2) == heir.mac_bytes
        await sim.converge()
        assert [owners(sim, area, str(ip)) for area in "abc"] == [[heir.mac]] * 3


@simulated
async def test_ageing_asks_before_it_removes():
    async with Simulation(configured(triangle(hosts="CFI"), hosts={"probe_after": "4s"})) as sim:
        sim.hosts["hF"].nic.cable.cut(silent=True)
        await asyncio.sleep(4)
        assert places(sim, "hF")
        await asyncio.sleep(12)
        assert (places(sim, "hF"), counter(sim, "hosts_aged")) == ({}, 1)
        assert [len(view.ips) for view in sim.nodes["b"].report.hosts()] == [2, 2]
        sim.hosts["hF"].nic.cable.repair()
        await assert_one_network(sim)


@simulated
async def test_an_unplugged_host_is_gone_at_once():
    async with Simulation(triangle("rooter", hosts="CF")) as sim:
        await assert_one_network(sim)
        sim.hosts["hF"].nic.cable.cut()
        await asyncio.sleep(0.1)
        assert places(sim, "hF") == {}


@pytest.mark.parametrize("at", "BF")
@pytest.mark.parametrize("shared", ["mac", "ip"])
@simulated
async def test_two_claimants_of_one_address_are_damped_and_reported(shared, at):
    async with Simulation(triangle(hosts="CI")) as sim:
        first = sim.hosts["hC"]
        mac = first.mac if shared == "mac" else "02:00:00:00:00:63"
        twin = sim.add_host(HostSpec("twin", at, mac, (f"{first.address()}/8",)))
        holders = []
        for turn in range(80):
            (twin, first)[turn % 2].announce()
            await asyncio.sleep(0.1)
            holders += [view.switch for view in sim.nodes["c"].report.hosts() if "10.0.0.1" in view.ips]
        assert len(set(holders[:10])) == 2
        assert len(set(holders[-40:])) == 1
        address = first.mac if shared == "mac" else first.address()
        assert f"{address} is claimed in turn" in problems(sim, "a") + problems(sim, "b")

        twin.nic.cable.unplug()
        await asyncio.sleep(25)
        first.announce()
        await sim.converge()
        assert await sim.ping("hI", "hC")
        assert problems(sim, "a") + problems(sim, "b") == ""


@simulated
async def test_a_host_that_moves_every_second_is_not_damped():
    async with Simulation(triangle(hosts="CI")) as sim:
        for place in "BC" * 10:
            move(sim, "hC", place, carrier_drops=False)
            await asyncio.sleep(1)
            assert places(sim, "hC") == dict.fromkeys("abc", place)


@simulated
async def test_a_host_that_leaves_and_returns_costs_other_areas_no_group():
    async with Simulation(triangle(hosts="CF")) as sim:
        switch = sim.switches["B"]
        before, writes = set(switch.tables), switch.writes
        cable = sim.hosts["hF"].nic.cable
        cable.cut()
        await sim.converge()
        gone = before - set(switch.tables)
        assert {rule.table for rule in gone} == {Table.REVERSE_PATH, Table.ROUTE}
        cable.repair()
        sim.hosts["hF"].announce()
        await sim.converge()
        assert switch.writes - writes == 2 * len(gone)


@simulated
async def test_an_answer_that_overtakes_the_news_of_its_caller_is_not_flooded():
    async with Simulation(triangle(hosts="CFI")) as sim:
        caller, callee = sim.hosts[add_host(sim, "C", silent=True)], sim.hosts["hF"]
        await sim.converge()
        flooded, payload = counter(sim, "frames_flooded"), Packet(EXPERIMENT, bytes(46))
        sim.send("hF", answer := callee.frame(caller.mac_bytes, payload))
        await asyncio.sleep(0.01)
        sim.send(caller.name, caller.frame(callee.mac_bytes, payload))
        await asyncio.sleep(0.2)
        assert (caller.received.count(answer), counter(sim, "frames_flooded")) == (1, flooded)


@simulated
async def test_frames_for_a_host_that_has_just_left_are_flooded_at_once():
    async with Simulation(triangle(hosts="CFI")) as sim:
        await sim.warm_up()
        sender, mover = sim.hosts["hC"], sim.hosts["hF"]
        sim.move_host("hF", "I")
        await asyncio.sleep(1)
        sim.send("hC", frame := sender.frame(mover.mac_bytes, Packet(EXPERIMENT, bytes(46))))
        await asyncio.sleep(0.05)
        assert mover.received.count(frame) == 1
