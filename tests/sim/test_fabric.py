"""The simulated data plane, with rules written by the test."""

import asyncio

import pytest

from disco_agents.openflow.datapath import SwitchError
from disco_agents.openflow.rules import (
    CONTROLLER,
    TABLE,
    Bucket,
    Cause,
    Failover,
    Meter,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    cookie,
    match,
)
from disco_agents.sim.clock import run
from disco_agents.sim.fabric import Fabric
from disco_agents.sim.packets import BROADCAST, Packet
from disco_agents.sim.walk import DeliveryError
from disco_agents.sim.wire import LoopError
from tests.sim.support import network, simulated

COOKIE = cookie(Cause.FLOOD)


def hubs(switches, links):
    fabric = Fabric(network({"a": switches}, links))
    for switch in fabric.switches.values():
        switch.write([Rule(0, 0, (), COOKIE, tuple(map(Output, switch.ports)))], [])
    return fabric


class Recorder:
    def __init__(self):
        self.events = []

    def __getattr__(self, name):
        return lambda datapath, *args: self.events.append((name, *args))


@pytest.mark.parametrize("version", [4, 6])
@simulated
async def test_hosts_resolve_and_ping_until_the_cable_is_cut(version):
    fabric = hubs("ABC", "AB BC4")
    assert await fabric.ping("hA", "hC", version)
    assert (fabric.walk("hA", "hC"), fabric.follow("hA", "hC").cost) == (["A", "B", "C"], 5)
    fabric.cut("B", "C", silent=True)
    assert not await fabric.ping("hA", "hC", version)
    assert fabric.walk("hA", "hC") is None
    fabric.repair("C", "B")
    assert await fabric.ping("hA", "hC", version)


@simulated
async def test_a_host_hears_only_its_vlan_and_can_move():
    fabric = hubs("ABC", "AB BC")
    fabric.hosts["hA"].vlan = fabric.hosts["hB"].vlan = 7
    assert await fabric.ping("hA", "hB")
    assert not await fabric.ping("hA", "hC")
    fabric.hosts["hC"].nic.cable.unplug()
    fabric.move_host("hB", "C", port=2)
    assert fabric.walk("hA", "hB") == ["A", "B", "C"]


@simulated
async def test_cables_delay_and_lose_frames():
    fabric = hubs("AB", "AB")
    fabric.cables[0].delay = 0.3
    assert await fabric.broadcast("hA", wait=0.29) == {}
    assert await fabric.broadcast("hA", wait=0.31) == {"hB": 1}
    fabric.cables[0].loss = 0.5
    assert 20 < sum([(await fabric.broadcast("hA"))["hB"] for _ in range(100)]) < 80


def test_a_looping_frame_ends_the_run():
    async def main():
        await hubs("ABC", "AB BC CA").broadcast("hA")

    with pytest.raises(LoopError, match=r"loops through B:1 > C:1 > A:2 > B:1"):
        run(main())


@simulated
async def test_a_walk_finds_loops_duplicates_and_leftover_tags():
    ring = hubs("ABCD", "AB BC CA")
    with pytest.raises(LoopError):
        ring.walk("hA", "hD")
    pair = hubs("AB", "AB")
    for actions, fault in [((Output(1), Output(1)), "twice"), ((PushVlan(), Output(1)), "altered")]:
        pair.switches["A"].write([Rule(0, 0, (), COOKIE, actions)], [])
        with pytest.raises(DeliveryError, match=fault):
            pair.walk("hA", "hB")


@simulated
async def test_a_bridge_learns_drops_lldp_and_counts_flaps():
    fabric = Fabric(network({}, "xy yz", bridges="xyz", hosts="xyz"))
    hx, hy, hz = fabric.hosts.values()
    assert await fabric.ping("hx", "hy")
    assert len(hz.received) == 1  # The ARP request, and none of the unicast.
    fabric.send("hx", hx.frame(BROADCAST, Packet(0x88CC, bytes(46))))
    await asyncio.sleep(1)
    assert (len(hz.received), fabric.bridges["y"].flaps) == (1, 0)
    fabric.send("hz", hx.frame(hy.mac_bytes, Packet(0x9000, bytes(46))))
    await asyncio.sleep(1)
    assert fabric.bridges["y"].flaps == 1


@simulated
async def test_a_controller_sees_frames_counters_ports_and_refusals():
    fabric = Fabric(network({"a": "AB"}, "AB"))
    switch, controller = fabric.switches["A"], Recorder()
    switch.capacity = 1
    datapath = switch.connect(controller)
    punt = Rule(0, 0, (), COOKIE, (Output(CONTROLLER),))
    blind_pop, too_many = Rule(0, 0, (), COOKIE, (PopVlan(),)), Rule(0, 1, match(in_port=9), COOKIE)
    assert [refusal.rule for refusal in await datapath.write([blind_pop, punt, too_many], [])] == [
        blind_pop,
        too_many,
    ]
    fabric.send("hA", b"a" * 60)
    datapath.send_frame(b"b" * 70, [Output(TABLE)], 1)
    [installed] = await datapath.read_rules()
    assert (installed.rule, installed.packets, installed.bytes) == (punt, 2, 130)
    assert (await datapath.read_counters())[2].rx_bytes == 60

    fabric.cut("A", "B", silent=True)
    fabric.cut("A", "B")
    assert datapath.ports[1].up
    await datapath.round_trip()
    assert not datapath.ports[1].up
    switch.disconnect()
    with pytest.raises(SwitchError):
        await datapath.read_rules()
    await asyncio.sleep(1)
    assert controller.events == [
        ("connected",),
        ("frame_received", 2, COOKIE, b"a" * 60),
        ("frame_received", 1, COOKIE, b"b" * 70),
        ("port_changed", 1),
        ("disconnected",),
    ]
    assert list(switch.tables) == [punt]


def protected_triangle():
    """A sends to B directly or else through C."""
    fabric = Fabric(network({"a": "ABC"}, "AB AC CB"))
    group = Failover((Bucket(1, (Output(1),)), Bucket(2, (Output(2),))))
    for name, action in (("A", group), ("B", Output(3)), ("C", Output(2))):
        fabric.switches[name].write([Rule(0, 0, (), COOKIE, (action,))], [])
    return fabric


@pytest.mark.parametrize(
    ("silent", "bfd", "at_once", "later"),
    [(False, False, "ACB", "ACB"), (True, False, None, None), (True, True, None, "ACB")],
)
@simulated
async def test_a_group_fails_over_when_the_switch_can_notice(silent, bfd, at_once, later):
    fabric = protected_triangle()
    fabric.cables[0].bfd = bfd
    fabric.cut("A", "B", silent=silent)
    assert fabric.walk("hA", "hB") == (at_once and list(at_once))
    await asyncio.sleep(0.031)
    assert fabric.walk("hA", "hB") == (later and list(later))
    assert await fabric.broadcast("hA") == ({"hB": 1} if later else {})
    fabric.repair("A", "B")
    await asyncio.sleep(0.031)
    assert fabric.walk("hA", "hB") == ["A", "B"]


@simulated
async def test_a_failed_switch_returns_empty_and_a_cut_cable_stays_cut():
    fabric = protected_triangle()
    fabric.cut("A", "B")
    fabric.fail_switch("B")
    assert not fabric.switches["C"].ports[2].up
    fabric.restore_switch("B")
    assert [port.up for port in fabric.switches["B"].ports.values()] == [False, True, True]
    assert len(fabric.switches["B"].tables) == 0


@simulated
async def test_a_meter_passes_its_burst_and_then_its_rate():
    fabric = hubs("AB", "AB")
    meter = Meter(1, rate=80_000, burst=8000)
    fabric.switches["A"].write([Rule(0, 0, (), COOKIE, (Output(1),), meter=meter)], [])
    for _ in range(1000):
        fabric.send("hA", bytes(100))
        await asyncio.sleep(0.001)
    assert len(fabric.hosts["hB"].received) == pytest.approx(10 + 100, abs=1)
    assert fabric.walk("hA", "hB") == ["A", "B"]
