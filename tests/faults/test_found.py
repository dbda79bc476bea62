"""What the fault schedules have found, cut down. A new action changes what each seed does; these stay."""

import asyncio
from itertools import product

import pytest

from disco_agents.sim.simulation import Simulation
from disco_agents.sim.walk import unicast
from tests.core.support import assert_one_network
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
