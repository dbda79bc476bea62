"""Switches that have gone hold nothing up. One that has only lost its controller still closes no loop."""

import asyncio
import random

import pytest

from disco_agents.schemas.topology import HostSpec
from disco_agents.sim.fault_checks import WriteWatch
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.switch import Switch
from tests.core.support import add_host, assert_one_network, copies, failing, problems
from tests.core.switch_faults import delay_writes, lose_controller
from tests.instances.support import until
from tests.sim.support import network, simulated


def shown(sim, area="a"):
    return {view.dpid: view for view in sim.nodes[area].report.switches()}


async def rebuild(sim, dpids):
    """Three new switches in a row. Their ports are numbered otherwise, and their hosts have the old IPs."""
    for number, (name, dpid) in enumerate(zip("XYZ", dpids, strict=True), 1):
        sim.switches[name] = Switch(name, sim.scheduler, dpid, "a")
        spec = HostSpec(f"h{name}", name, f"02:00:00:00:01:{dpid:02x}", (f"10.0.0.{number}/8",))
        sim.add_host(spec)
    sim.add_link("X", "Y")
    sim.add_link("Y", "Z")
    await until(lambda: all(sim.switches[name].connections for name in "XYZ"), 1.1)


@pytest.mark.parametrize(("dpids", "seed"), [((1, 2, 3), 0), ((1, 2, 3), 1), ((11, 12, 13), 2)])
@simulated
async def test_a_network_that_is_built_anew_works_at_once(dpids, seed):
    async with Simulation(network({"a": "ABCDEF"}, "AB BC CD DE EF"), seed) as sim:
        for name in random.sample("ABCDEF", 6):
            lose_controller(sim, name)
            await asyncio.sleep(random.choice((0, 0.0007, 0.002)))
        await asyncio.sleep(0.01)
        for name in "ABCDEF":
            sim.fail_switch(name)
        await rebuild(sim, dpids)
        await asyncio.sleep(1)
        await assert_one_network(sim, ["hX", "hY", "hZ"])
        if dpids[0] > 6:  # Nothing tells these six from switches that only lack their controller.
            assert [view.problem for view in shown(sim).values()] == ["is not connected"] * 6 + [None] * 3
            assert "disco forget switch 4" in problems(sim, "a")
            for dpid in range(1, 7):
                sim.nodes["a"].forget_switch(dpid)
        await sim.converge()
        assert {dpid: view.synced for dpid, view in shown(sim).items()} == dict.fromkeys(dpids, True)
        assert len(sim.nodes["a"].report.hosts()) == 3
        assert await failing(sim) == []


@simulated
async def test_only_a_disconnected_switch_can_be_forgotten():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        for dpid, cause in ((1, "is connected"), (9, "no switch 9")):
            with pytest.raises(ValueError, match=cause):
                sim.nodes["a"].forget_switch(dpid)


@pytest.mark.parametrize("connections", ["end", "time out"])
@simulated
async def test_broadcast_gets_around_a_cut_after_two_linked_switches_are_lost(connections):
    async with Simulation(network({"a": "ABCDE"}, "DE AD BE AB2 BC2 CA2")) as sim:
        WriteWatch(sim)
        for name in "DE":
            delay_writes(sim.switches[name], 60)
        sim.cut("A", "D")
        sim.cut("B", "E")
        await asyncio.sleep(0.01)
        if connections == "end":
            lose_controller(sim, "DE")
        await asyncio.sleep(0.6)
        sim.cut("A", "B")
        await asyncio.sleep(0.6)
        await assert_one_network(sim, ["hA", "hB", "hC"])
        assert list(shown(sim)) == ([1, 2, 3] if connections == "end" else [1, 2, 3, 4, 5])


@simulated
async def test_linked_switches_without_a_controller_stay_while_another_area_reaches_them():
    async with Simulation(network({"a": "ABC", "b": "D"}, "AB BC CD AD9")) as sim:
        await assert_one_network(sim)
        lose_controller(sim, "BC")
        await asyncio.sleep(1)
        sim.cut("A", "B")
        await asyncio.sleep(5)
        assert await copies(sim, "hD", "hB") == await copies(sim, "hB", "hD") == 1
        sim.cut("C", "D")
        await until(lambda: list(shown(sim)) == [1], 1)


@simulated
async def test_a_forgotten_switch_that_still_answers_fails_the_doctor():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        lose_controller(sim, "B")
        await asyncio.sleep(135)
        assert list(shown(sim)) == [1]
        (detail,) = await failing(sim)
        assert detail.startswith("Switch 1 port 1 is blocked")
        sim.switches["B"].redials = True
        await sim.converge(quiet=3)
        assert await failing(sim) == []


@simulated
async def test_forgotten_switches_that_return_with_an_old_flood_tree_close_no_loop():
    async with Simulation(network({"a": "ABCD"}, "AB2 BC3 CD2")) as sim:
        WriteWatch(sim)
        lose_controller(sim, "BC")
        await asyncio.sleep(125)
        sim.add_link("A", "D")
        await sim.converge()
        for name in "BC":
            sim.switches[name].redials = True
        await sim.converge(quiet=3)
        await assert_one_network(sim)


@simulated
async def test_silent_hosts_are_known_again_after_all_switches_restart():
    async with Simulation(network({"a": "ABC", "b": "D"}, "AB BC CA CD")) as sim:
        add_host(sim, "A")
        await sim.converge()
        before = [(host.mac, host.switch, host.port, host.ips) for host in sim.nodes["b"].report.hosts()]
        for name in "ABC":
            sim.switches[name].disconnect()
            sim.switches[name].wipe()
        await sim.converge(quiet=3)
        assert [(h.mac, h.switch, h.port, h.ips) for h in sim.nodes["b"].report.hosts()] == before
        await assert_one_network(sim)


@simulated
async def test_a_slow_switch_and_those_that_wait_for_it_show_the_cause():
    async with Simulation(network({"a": "ABC"}, "AB BC CA2")) as sim:
        delay_writes(sim.switches["B"], 3)
        sim.cut("A", "B")
        await asyncio.sleep(2)
        assert {dpid: view.problem for dpid, view in shown(sim).items() if not view.synced} == {
            1: "holds back broadcast until switch 2 has confirmed its rules",
            2: "is slow to confirm rules",
            3: "holds back broadcast until switch 2 has confirmed its rules",
        }
        assert "Switch 2 is slow to confirm rules" in problems(sim, "a")
        assert "Switch 1 holds back broadcast" in problems(sim, "a")
        delay_writes(sim.switches["B"], 0)
        await sim.converge(quiet=5)
        assert await failing(sim) == []


@pytest.mark.parametrize("seed", range(2))
@simulated
async def test_switches_vanish_and_return_at_random(seed):
    """No write closes a loop, an unsynced switch has a cause, and broadcast is whole among the rest."""
    mesh = "AB BC CD DE EA AC BD BC EF CF"
    links = " ".join(f"{pair}{random.randint(1, 3)}" for pair in mesh.split())
    async with Simulation(network({"a": "ABCDE", "b": "F"}, links)) as sim:
        WriteWatch(sim)
        for _ in range(12):
            switch, cable = sim.switches[random.choice("BCDE")], random.choice(sim.cables)
            match random.randrange(7):
                case 0 | 1:
                    lose_controller(sim, switch.name)
                case 2:
                    switch.set_power(not switch.powered)
                case 3:
                    switch.redials = True
                case 4 if not getattr(shown(sim).get(switch.dpid), "connected", True):
                    sim.nodes["a"].forget_switch(switch.dpid)
                case _:
                    (cable.cut if cable.intact else cable.repair)()
            await asyncio.sleep(random.choice((0, 0.0007, 0.002, 0.05, 1.2)))
            assert all(view.synced or view.writing or view.problem for view in shown(sim).values())
        await sim.converge(quiet=2)
        assert all(view.synced for view in shown(sim).values() if view.connected)
        for switch in sim.switches.values():
            switch.redials = True
            switch.set_power(True)
        for cable in sim.cables:
            cable.repair()
        await sim.converge(quiet=6)
        await assert_one_network(sim)


@simulated
async def test_a_large_area_whose_switches_all_restart_comes_back():
    names = [chr(0x100 + number) for number in range(34)]
    ring = " ".join(names[at - 1] + names[at] for at in range(len(names)))
    async with Simulation(network({"a": names}, ring, hosts=names[::17])) as sim:
        for switch in sim.switches.values():
            switch.disconnect()
            switch.wipe()
        await sim.converge(quiet=2)
        assert len(sim.nodes["a"].report.hosts()) == 2
        await assert_one_network(sim)
