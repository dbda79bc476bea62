"""Native areas beside one with `forwarding: host`."""

import asyncio

import pytest

from disco_agents.schemas.api import Drain
from tests.core.support import (
    add_host,
    assert_one_network,
    configured,
    copies,
    links,
    losing_nothing,
    move,
    places,
    problems,
)
from tests.hosted.support import with_stub
from tests.reservations.support import add, rated
from tests.sim.support import network, simulated

TIERS = {"flat": {}, "rooters": {"a": "west", "f": "west", "b": "east", "west": "root", "east": "root"}}


def attached_thrice(tiers="flat", links="AB BC FG AF BG CG"):
    return network({"a": "AB", "b": "C", "f": "FG"}, links, TIERS[tiers])


def view_of(sim, area, host):
    (view,) = (view for view in sim.nodes[area].report.hosts() if view.mac == sim.hosts[host].mac)
    return view


def port_towards(sim, switch, other):
    (cable,) = sim.between(switch, other)
    return next(port.number for port in (cable.a, cable.b) if port.device.name == switch)


def port_of(sim, host):
    nic = sim.hosts[host].nic
    return next(port.number for port in (nic.cable.a, nic.cable.b) if port is not nic)


def flaps(sim):
    return sum(owner.bridge.flaps for owner in sim.owners.values())


@pytest.mark.parametrize(("tiers", "floods_probes"), [("flat", False), ("rooters", True)])
@simulated
async def test_a_stub_attached_three_times_makes_no_loop(tiers, floods_probes):
    async with with_stub(attached_thrice(tiers), "f", floods_probes=floods_probes) as sim:
        await assert_one_network(sim)
        before = flaps(sim)
        await assert_one_network(sim)
        assert flaps(sim) == before
        assert links(sim, "f") == ["AF", "BG", "CG", "FG"]
        assert {"a", "b"} <= {view.area for view in sim.nodes["f"].report.neighbours() if view.state == "up"}
        for host in sim.hosts:
            assert set(places(sim, host).values()) == {host[1]}
        seen = view_of(sim, "a", "hG")
        assert (seen.area, seen.port, seen.vlans) == ("f", port_of(sim, "hG"), [])
        assert "10.0.0.5" in seen.ips
        assert [sim.switches[name].writes for name in "FG"] == [0, 0]
        assert [problems(sim, area) for area in "abf"] == ["", "", ""]


@pytest.mark.parametrize("federation", [False, True])
@simulated
async def test_a_stub_carries_transit_only_when_nothing_else_can(federation):
    async with with_stub(attached_thrice(links="AB20 BC20 FG AF CF"), "f", federation=federation) as sim:
        assert await sim.ping("hA", "hC")
        trace = sim.nodes["a"].report.trace
        assert "f" not in [hop.area for hop in (await trace("10.0.0.1", "10.0.0.3")).hops]
        sim.cut("B", "C")
        await sim.converge()
        await assert_one_network(sim)
        for src, dst, areas in ((1, 3, "afb"), (5, 1, "fa"), (1, 5, "a")):
            way = await trace(f"10.0.0.{src}", f"10.0.0.{dst}")
            assert way.delivered and "".join(hop.area for hop in way.hops) == areas


@pytest.mark.parametrize(("cable", "silent"), [("AF", False), ("BG", True)])
@simulated
async def test_the_other_attachment_takes_over(cable, silent):
    async with with_stub(attached_thrice(), "f") as sim:
        await assert_one_network(sim)
        sim.cut(*cable, silent=silent)
        await sim.converge(quiet=3)
        await assert_one_network(sim)
        assert ("no longer hears area f" in problems(sim, "a")) == silent
        sim.repair(*cable)
        await sim.converge(quiet=2)
        await assert_one_network(sim)


@pytest.mark.parametrize("floods_probes", [True, False])
@simulated
async def test_traffic_outlives_the_stubs_controller(floods_probes):
    async with with_stub(attached_thrice(), "f", floods_probes=floods_probes) as sim:
        async with losing_nothing(sim, ["hA", "hC", "hG"]):
            await sim.kill_node("f")
            await asyncio.sleep(8)
            newcomer = add_host(sim, "F")
            await sim.converge()
            await assert_one_network(sim)
            await sim.start_node("f")
            await sim.converge(quiet=3)
        assert places(sim, newcomer) == dict.fromkeys("abf", "F")
        assert places(sim, "hG") == dict.fromkeys("abf", "G")
        await assert_one_network(sim)


@pytest.mark.parametrize("lag", [0.25, 0.5])
@simulated
async def test_neighbours_leave_a_new_host_to_a_stub_that_is_slow_to_claim_it(lag):
    sim = with_stub(attached_thrice(), "f")
    sim.switches["G"].control_delay += lag
    async with sim:
        await sim.converge(quiet=3)
        host, seen = add_host(sim, "G"), set()
        sim.hosts[host].announce()
        for _ in range(100):
            await asyncio.sleep(0.02)
            seen.update(places(sim, host).values())
        assert seen == {"G"}


@simulated
async def test_nobody_waits_for_a_stubs_node_that_is_down():
    async with with_stub(attached_thrice(), "f") as sim:
        await sim.kill_node("f")
        await asyncio.sleep(8)
        host = add_host(sim, "G")
        assert await copies(sim, host, "hA", wait=0.2) == 1


@simulated
async def test_a_native_restart_loses_nothing():
    async with with_stub(attached_thrice(), "f") as sim, losing_nothing(sim, ["hA", "hC", "hG"]):
        await sim.kill_node("a")
        await asyncio.sleep(3)
        await sim.start_node("a")
        await sim.converge(quiet=3)


@pytest.mark.parametrize(("tiers", "carrier_drops"), [("flat", True), ("rooters", False)])
@simulated
async def test_a_host_moves_in_around_and_out(tiers, carrier_drops):
    async with with_stub(attached_thrice(tiers), "f") as sim:
        for switch in "GFCF":
            move(sim, "hA", switch, carrier_drops)
            await sim.converge()
            await assert_one_network(sim)
            assert set(places(sim, "hA").values()) == {switch}
            assert view_of(sim, "a", "hA").port == port_of(sim, "hA")


@simulated
async def test_an_address_that_the_stub_never_sees_is_learned_at_its_border():
    async with with_stub(attached_thrice(), "f") as sim:
        host = add_host(sim, "G", ip="10.0.0.77", silent=True)
        await copies(sim, host, "hF")
        await sim.converge()
        assert view_of(sim, "f", host).ips == []
        assert await sim.ping("hA", host)
        await sim.converge()
        assert [view_of(sim, area, host).ips for area in "abf"] == [["10.0.0.77"]] * 3
        assert view_of(sim, "a", host).area == "f"


@simulated
async def test_a_port_without_receive_lldp_is_blocked_and_named():
    sim = with_stub(attached_thrice(links="AB BC FG AF BG CG"), "f")
    sim.owners["G"].deaf = {port_towards(sim, "G", "B"), port_towards(sim, "G", "C")}
    async with sim:
        await assert_one_network(sim)
        assert "receive_lldp" in problems(sim, "a") and "receive_lldp" in problems(sim, "b")
        sim.owners["G"].deaf.clear()
        await sim.converge(quiet=4)
        await assert_one_network(sim)
        assert (links(sim, "b"), problems(sim, "a")) == (["BC", "CG"], "")


@simulated
async def test_a_trunk_without_receive_lldp_steals_no_host():
    sim = with_stub(attached_thrice(links="AB BC FG AF"), "f")
    for switch, other in ("FG", "GF"):
        sim.owners[switch].deaf = {port_towards(sim, switch, other)}
    async with sim:
        await assert_one_network(sim)
        await asyncio.sleep(40)
        for host in sim.hosts:
            assert places(sim, host) == dict.fromkeys("abf", host[1])


@simulated
async def test_a_host_is_kept_as_long_as_its_rule():
    async with with_stub(configured(attached_thrice(), "f", hosts={"probe_after": 4}), "f") as sim:
        for switch in "FG":
            del sim.switches[switch].sources[sim.hosts["hF"].mac]
        await asyncio.sleep(8)
        assert (places(sim, "hF"), places(sim, "hG")) == ({}, dict.fromkeys("abf", "G"))
        assert await sim.ping("hA", "hF")
        with pytest.raises(ValueError, match="other end"):
            await sim.nodes["f"].drain(Drain(switch=4), True)


@pytest.mark.parametrize("asked", "af")
@simulated
async def test_a_reservation_says_that_the_stub_enforces_nothing(asked):
    async with with_stub(rated(attached_thrice(links="AB20 BC20 FG AF CF")), "f") as sim:
        await sim.warm_up()
        for src, dst in (("hB", "hG"), ("hG", "hB")):
            view = await add(sim, src, dst, "3M", at=asked)
            assert not view.enforced and "inside area f" in " ".join(view.warnings), src
            assert await sim.ping(src, dst)
        assert (await add(sim, "hA", "hC", "3M", at=asked)).enforced


@simulated
async def test_two_stubs_in_a_row():
    async with with_stub(network({"a": "A", "f": "F", "g": "G"}, "AF FG"), "f", "g") as sim:
        await assert_one_network(sim)
        for host in sim.hosts:
            assert places(sim, host) == dict.fromkeys("afg", host[1])
