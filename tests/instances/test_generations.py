"""Generation ids wrap around, and a switch may come with any that an earlier controller left."""

import asyncio
import signal
import socket
import struct

import pytest

from disco_agents.lab.waiting import wait_until
from disco_agents.openflow.roles import wrapped
from disco_agents.sim.simulation import Simulation
from tests.core.support import assert_one_network
from tests.instances.support import masters, shaped, standby_of, status, until
from tests.instances.test_adoption import prepared, ring
from tests.sim.support import network, simulated
from tests.switches.conftest import start  # noqa: F401
from tests.switches.scripted import HELLO, ROLE, message

TERM = 2**32
LEFT = {
    "just above 2^63": [2**63 + 1] * 3,
    "the takeover passes 2^63": [2**63 - 2 * TERM] * 3,
    "the takeover passes 2^64": [2**64 - 2 * TERM] * 3,
    "all ones": [2**64 - 1, 2**63 + 1, 2**63 + 1],
    "opposite": [5, 2**63 + 5, None],
    "all around": [2**62, 2**63 + 2**61, 2**64 - 2**60],
}


def leaving(sim, switches, generations):
    for name, generation in zip(switches, generations, strict=True):
        sim.switches[name].generation = generation and wrapped(generation)
    return sim


@pytest.mark.parametrize("left", LEFT)
@simulated
async def test_a_frozen_leader_is_fenced_whatever_ids_the_switches_came_with(left):
    topology = shaped(network({"b": "DEF"}, "DE EF"), b={"instances": 2})
    async with leaving(Simulation(topology), "DEF", LEFT[left]) as sim:
        old, new = sim.leader("b"), standby_of(sim, "b")
        assert masters(sim, "DEF") == {old}
        assert len({switch.generation for switch in sim.switches.values()}) == 1
        sim.freeze(old)
        await until(lambda: masters(sim, "DEF") == {new}, 0.35)
        sim.thaw(old)
        await sim.converge()
        assert (masters(sim, "DEF"), sim.instances[old].leads) == ({new}, False)
        await assert_one_network(sim)


@simulated
async def test_a_deposed_leader_hears_its_successor_without_a_broker():
    async with Simulation(shaped(network({"b": "DE"}, "DE"), b={"instances": 2})) as sim:
        sim.bus.broker_down()
        for name in ("b-1", "b-2"):  # The leader must never have been a slave on its connections.
            await sim.kill_node(name)
        await sim.start_node("b-1")
        await sim.converge()
        await sim.start_node("b-2")
        await sim.converge()
        sim.freeze("b-1")
        await until(lambda: masters(sim, "DE") == {"b-2"}, 0.5)
        sim.thaw("b-1")
        await asyncio.sleep(3)
        assert (masters(sim, "DE"), status(sim, "b-1").leader) == ({"b-2"}, "b-2")


@simulated
async def test_a_switch_that_restarts_is_claimed_without_a_new_generation():
    async with leaving(Simulation(network({"b": "DE"}, "DE")), "DE", [2**63 + 1] * 2) as sim:
        generation = sim.switches["D"].generation
        sim.fail_switch("E")
        sim.switches["E"].generation = -1  # A slave has repeated what a fresh switch says.
        sim.restore_switch("E")
        await sim.converge(quiet=2)
        assert masters(sim, "DE") == {"b-1"}
        assert [switch.generation for switch in sim.switches.values()] == [generation] * 2


@pytest.mark.parametrize("end", [2**63, 2**64])
@simulated
async def test_an_adoption_may_pass_the_end_of_the_range(end):
    async with leaving(Simulation(ring()), "DEFG", [end - 2 * TERM] * 4) as sim:
        await prepared(sim)
        sim.freeze("b")
        await until(lambda: masters(sim, "DEFG") == {"a-1", "c-1"}, 2)
        sim.thaw("b")
        await until(lambda: masters(sim, "DEFG") == {"b-1"}, 2)
        await sim.converge()
        await assert_one_network(sim)


def ask_role(ovs, role, generation=0):
    """As a controller of its own, for a moment. Returns the switch's generation id."""
    with socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(10)
        peer.connect(str(ovs.directory / "s1.mgmt"))
        peer.sendall(message(HELLO) + message(ROLE, 1, struct.pack("!I4xQ", role, generation)))
        stream = peer.makefile("rb")
        stream.read(int.from_bytes(stream.read(8)[2:4]) - 8)
        kind, held = struct.unpack("!xB14xQ", stream.read(24))
        assert kind == ROLE + 1
        return held


@pytest.mark.real
@pytest.mark.parametrize("left", [2**63 + 1, 2**63 - 2 * TERM], ids=["above 2^63", "at the wrap"])
def test_open_vswitch_fences_a_frozen_leader_after_an_earlier_controller(start, dummy_ovs, left):  # noqa: F811
    nodes = [start(instance=name) for name in ("one", "two")]
    dummy_ovs.add_bridge("s1", 1)
    ask_role(dummy_ovs, 2, left)
    dummy_ovs.apply(dummy_ovs.controller_commands("s1", *(f"tcp:127.0.0.1:{n.ready().port}" for n in nodes)))

    def leaders():
        return {node.get("status")["leader"] for node in nodes}

    def terms_passed():
        return (ask_role(dummy_ovs, 0) // TERM - left // TERM) % TERM

    wait_until(lambda: leaders() in ({"one"}, {"two"}))
    old, new = sorted(nodes, key=lambda node: node.get("status")["standby"])
    old.wait_synced(1)
    assert terms_passed() == 1
    old.process.send_signal(signal.SIGSTOP)
    new.wait_synced(1)
    old.process.send_signal(signal.SIGCONT)
    wait_until(lambda: leaders() == {new.get("status")["instance"]})
    assert terms_passed() == 2
    assert "no OpenFlow roles" not in old.output + new.output
