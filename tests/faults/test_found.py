"""What the fault schedules have found, cut down. A new action changes what each seed does; these stay."""

import asyncio
from itertools import product

import pytest

from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.recovery import PATIENCE
from disco_agents.sim.bridge import Bridge
from disco_agents.sim.fault_checks import WriteWatch
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.walk import unicast
from disco_agents.sim.wire import Cable
from tests.core.support import assert_one_network, links, places
from tests.instances.support import masters, shaped, until
from tests.sim.support import network, simulated


def assert_marks_fall(sim):
    """Whatever mark a frame brings into an area, it leaves with a lower one or in a later stage."""
    peering = [port for c in sim.cables if c.a.device.area != c.b.device.area for port in (c.a, c.b)]
    for entrance, host, stage, mark in product(peering, sim.hosts.values(), range(3), range(1, 5)):
        plain = unicast(host, host)
        arrivals = [(entrance, plain[:12] + b"\x81\x00" + (stage << 10 | mark).to_bytes(2) + plain[12:])]
        for port, frame in arrivals:
            for number, copy in port.device.preview(port, frame):
                if (out := port.device.ports.get(number)) in peering:
                    later, left = divmod(int.from_bytes(copy[14:16]) & 0xFFF, 1024)
                    assert (later, -left) > (stage, -mark), (entrance, out, host.name)
                elif out and out.peer:
                    arrivals.append((out.peer, copy))


def meanings_of_tags(port):
    """What the first table of a port's switch takes a tag for."""
    meanings = {Table.LABEL: "label", Table.REVERSE_PATH: "mark"}
    rules = (rule for rule in port.device.tables if rule.table == Table.PORT and rule.goto in meanings)
    return {meanings[rule.goto] for rule in rules if ("in_port", port.number) in rule.match}


@pytest.mark.parametrize("link", ["CD", "EF"])
@simulated
async def test_the_loop_guard_holds_while_only_one_border_switch_has_the_new_rules(link):
    areas = {"a": "A", "b": "BC", "d": "D", "e": "E", "f": "F"}
    async with Simulation(network(areas, "BC CD CE EF FD ED5 AB AD9", hosts="D")) as sim:
        for name in "BC":
            sim.switches[name].changed = lambda _: assert_marks_fall(sim)
        for change in (sim.cut, sim.repair):
            change(*link)
            await sim.converge()


@simulated
async def test_a_dead_switch_is_forgotten_though_its_links_went_before_its_connection():
    sim = Simulation(network({"a": "ABC", "b": "D"}, "AB BC AD CD5"))
    sim.switches["A"].control_delay = 0.05
    async with sim:
        sim.fail_switch("A")
        await asyncio.sleep(2)
        assert [switch.dpid for switch in sim.nodes["a"].report.switches()] == [2, 3]
        await assert_one_network(sim, ["hB", "hC", "hD"])


@pytest.mark.parametrize("pause", [0.05, 0.3])
@simulated
async def test_a_switch_that_has_just_lost_its_border_sends_no_rescued_frame_back(pause):
    async with Simulation(network({"a": "ABC", "b": "D"}, "AB BC AD CD5", hosts="CD")) as sim:
        watch = WriteWatch(sim)
        sim.cut("C", "D")
        await asyncio.sleep(pause)
        sim.cut("A", "B")
        watch.check_loops()
        await sim.converge()
        sim.repair("A", "B")
        await sim.converge()
        await assert_one_network(sim)


@pytest.mark.parametrize("slow", "AB")
@simulated
async def test_a_hand_back_makes_no_loop_while_the_adopter_rewrites_a_slow_switch(slow):
    areas = {"a": "AB", "b": "D", "c": "E"}
    sim = Simulation(shaped(network(areas, "AB AD5 BE DE", hosts="BDE"), b={"adopters": ("a",)}))
    sim.switches[slow].control_delay = 0.02
    async with sim:
        await until(lambda: sim.nodes["b"].report.status().adopters, 3)
        await sim.kill_node("b")
        await until(lambda: masters(sim, "D") == {"a-1"}, 4)
        await sim.converge()
        WriteWatch(sim)
        await sim.start_node("b")
        await until(lambda: masters(sim, "D") == {"b-1"}, 4)
        await sim.converge()
        await assert_one_network(sim)


@pytest.mark.parametrize(("control_delay", "cable_delay"), [(0.02, 0), (0.0005, 0.01), (0.02, 0.1)])
@pytest.mark.parametrize("areas", [{"a": "AB"}, {"a": "A", "b": "B"}], ids=["inside", "between"])
@simulated
async def test_a_cable_that_begins_to_carry_unannounced_makes_no_loop(areas, control_delay, cable_delay):
    sim = Simulation(network(areas, "AB"))
    cable = sim.add_link("A", "B", delay=cable_delay)
    cable.cut(silent=True)
    for switch in sim.switches.values():
        switch.control_delay = control_delay
    async with sim:
        WriteWatch(sim)
        cable.repair()
        floods = await asyncio.gather(sim.broadcast("hA", wait=1), sim.broadcast("hB", wait=1))
        assert floods == [{"hB": 1}, {"hA": 1}]
        assert [set(places(sim, host).values()) for host in sim.hosts] == [{"A"}, {"B"}]
        assert links(sim, "a") == ["AB", "AB"]


@pytest.mark.parametrize(("old_port_falls", "within"), [(True, 0.05), (False, 0.4)])
@simulated
async def test_a_host_that_moves_to_a_quiet_port_is_found_there(old_port_falls, within):
    async with Simulation(network({"a": "A", "b": "B"}, "AB")) as sim:
        spare = Cable(sim.switches["B"].port(), Bridge("converter", sim.scheduler).port())
        await sim.converge()
        sim.hosts["hA"].nic.cable.cut(silent=not old_port_falls)
        sim.hosts["hA"].nic.cable = None
        Cable(sim.hosts["hA"].nic, spare.b.device.port())
        sim.hosts["hA"].announce()
        await until(lambda: places(sim, "hA") == {"a": "B", "b": "B"}, within)


@simulated
async def test_a_lone_switch_that_dies_during_a_restart_holds_up_no_broadcast():
    async with Simulation(network({"a": "ABC", "b": "D"}, "AB BC AD5 CD")) as sim:
        await sim.kill_node("a")
        sim.fail_switch("B")
        await sim.start_node("a")
        await asyncio.sleep(2)
        sim.fail_switch("C")
        sim.restore_switch("B")
        await asyncio.sleep(PATIENCE + 1)
        assert await sim.broadcast("hD") == {"hA": 1, "hB": 1}


@pytest.mark.parametrize("slow", ["A", "DE", "ADE"])
@simulated
async def test_no_cable_carries_labels_one_way_and_marks_the_other_during_an_adoption(slow):
    topology = network({"a": "A", "b": "DE"}, "AD3 DE AE")
    sim, seen = Simulation(shaped(topology, b={"adopters": ("a",)})), set()
    for name in slow:
        sim.switches[name].control_delay = 0.01

    def look(_):
        for cable in sim.cables:
            seen.add(frozenset(meaning for end in (cable.a, cable.b) for meaning in meanings_of_tags(end)))

    async with sim:
        await until(lambda: sim.nodes["b"].report.status().adopters, 3)
        for switch in sim.switches.values():
            switch.changed = look
        await sim.kill_node("b")
        await until(lambda: masters(sim, "DE") == {"a-1"}, 4)
        await until(lambda: meanings_of_tags(sim.cables[0].a) == {"label"}, 0.45)  # Before the next probes.
        await sim.converge()
        await assert_one_network(sim)
    assert {"label"} in seen and {"label", "mark"} not in seen


@simulated
async def test_two_areas_that_are_merged_by_a_restart_are_soon_one():
    async with Simulation(network({"a": "A", "b": "B"}, "AB AB2")) as sim:
        await assert_one_network(sim)
        WriteWatch(sim)
        await sim.stop()
        sim.switches["B"].area = "a"
        await sim.start_node("a")
        await until(lambda: meanings_of_tags(sim.cables[0].a) == {"label"}, PATIENCE / 2)
        await sim.converge()
        await assert_one_network(sim)


@pytest.mark.parametrize("unplugged", [False, True])
@simulated
async def test_inherited_routes_do_not_outlast_the_adoption_of_the_area_that_they_led_to(unplugged):
    topology = network({"a": "A", "b": "DE"}, "AD AD2 DE", hosts="AE")
    async with Simulation(shaped(topology, b={"adopters": ("a",)})) as sim:
        await assert_one_network(sim)
        await sim.kill_node("a")
        sim.cut("hE", "E")
        await sim.start_node("a")
        await asyncio.sleep(3)
        WriteWatch(sim)
        await sim.kill_node("b")
        if unplugged:
            sim.cut("A", "D")
        await until(lambda: masters(sim, "DE") == {"a-1"}, 4)
        await sim.converge()
        sim.repair("A", "D")
        await sim.converge()
        assert [link.kind for link in sim.nodes["a"].report.links()] == ["interior"] * 3
