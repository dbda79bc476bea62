import asyncio
from dataclasses import replace

import pytest

from disco_agents.network.ports import PortKind
from disco_agents.openflow.recovery import Inheritance
from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, add_host, assert_one_network, losing_nothing, problems
from tests.instances.support import masters, shaped, status, until
from tests.sim.support import network, simulated


def ring(tiers="flat", **areas):
    """Area b is a chain between a and c."""
    topology = network(
        {"a": "AB", "b": "DEFG", "c": "HI"}, "AB BD DE3 EF FG GH HI IA9", TIERS[tiers], hosts="AEFI"
    )
    return shaped(topology, **({"b": {"adopters": ("a", "c")}} | areas))


async def prepared(sim):
    await until(lambda: sim.nodes["b"].report.status().adopters == ["a", "c"], 3)
    await asyncio.sleep(1.1)


@pytest.mark.parametrize(
    ("fault", "tiers", "federation"),
    [("kill", "flat", False), ("freeze", "rooter", False), ("kill", "flat", True)],
)
@simulated
async def test_an_orphaned_area_is_split_served_and_handed_back(fault, tiers, federation):
    async with Simulation(ring(tiers), federation=federation) as sim:
        await prepared(sim)
        await assert_one_network(sim)
        if fault == "kill":
            await sim.kill_node("b")
        else:
            sim.freeze("b")
        newcomer = add_host(sim, "E")
        await asyncio.sleep(1.7)
        assert await sim.ping(newcomer, "hA")
        assert await sim.ping("hI", newcomer)
        assert (masters(sim, "D"), masters(sim, "EFG")) == ({"a-1"}, {"c-1"})
        assert status(sim, "c-1").adopted == [4, 5, 6]
        await sim.converge()
        assert [link.cost for link in sim.nodes["a"].report.links() if link.remote.switch == 4] == [3]
        await assert_one_network(sim)

        if fault == "kill":
            await sim.start_node("b")
        else:
            sim.thaw("b")
        await asyncio.sleep(2)
        assert masters(sim, "DEFG") == {"b-1"}
        assert [switch.dpid for switch in sim.nodes["c"].report.switches()] == [7, 8]
        await assert_one_network(sim)
        assert [problems(sim, area) for area in "abc"] == ["", "", ""]


@pytest.mark.parametrize("phase", [0.0, 0.2, 0.4])
@simulated
async def test_an_area_is_covered_from_the_moment_that_its_status_says_so(phase):
    async with Simulation(ring(b={"adopters": ("a",)})) as sim:
        await sim.kill_node("a")
        await sim.kill_node("b")
        await sim.start_node("a")
        await asyncio.sleep(3 + phase)
        await sim.start_node("b")
        await until(lambda: sim.nodes["b"].report.status().adopters, 5)
        await sim.kill_node("b")
        await asyncio.sleep(4)
        assert masters(sim, "DEFG") == {"a-1"}


@pytest.mark.parametrize("lives", [0.05, 0.5, 1.2, 3.6])
@pytest.mark.parametrize("instances", [1, 2])
@simulated
async def test_a_new_leader_that_dies_young_is_replaced_too(instances, lives):
    async with Simulation(ring(b={"adopters": ("a", "c"), "instances": instances})) as sim:
        await prepared(sim)
        first = sim.leader("b")
        await sim.kill_node("b")
        if instances == 1:
            await until(lambda: masters(sim, "DEFG") == {"a-1", "c-1"}, 4)
            await sim.start_node("b")
        successor = ({"b-1", "b-2"} - {first}).pop() if instances == 2 else first
        await until(lambda: masters(sim, "DEFG") == {successor}, 4)
        await asyncio.sleep(lives)
        await sim.kill_node("b")
        await until(lambda: masters(sim, "DEFG") <= {"a-1", "c-1"}, 5)


@simulated
async def test_a_ward_uses_no_cable_that_its_restarted_adopter_still_takes_for_interior():
    topology = shaped(network({"a": "AB", "b": "D"}, "AB BD", hosts="AD"), b={"adopters": ("a",)})
    async with Simulation(topology) as sim:
        await until(lambda: sim.nodes["b"].report.status().adopters, 3)
        await sim.kill_node("b")
        await until(lambda: masters(sim, "D") == {"a-1"}, 4)
        await sim.converge()
        await sim.kill_node("a")
        await sim.start_node("b")
        await asyncio.sleep(2)
        await sim.start_node("a")
        seen = set()

        def both_are_borders():
            cable = sim.between("B", "D")[0]
            kinds = (
                Inheritance.read(list(end.device.tables)).links.get(end.number) for end in (cable.a, cable.b)
            )
            seen.add(now := frozenset(kinds))
            return now == {PortKind.PEERING}

        await until(both_are_borders, 3)
        assert {PortKind.INTERIOR, PortKind.PEERING} not in seen
        await sim.converge()
        await assert_one_network(sim)


@simulated
async def test_adopted_switches_outlive_their_adopter():
    async with Simulation(ring(c={"instances": 2})) as sim:
        await prepared(sim)
        await sim.kill_node("b")
        await sim.converge(quiet=2)
        async with losing_nothing(sim, sim.hosts):
            await sim.kill_node("c")
            await sim.converge()
        assert masters(sim, "EFGHI") == {sim.leader("c")}
        await sim.kill_node("c")
        await sim.converge(quiet=2)
        assert masters(sim, "DEFG") == {"a-1"}
        await assert_one_network(sim, ["hA", "hE", "hF"])


@simulated
async def test_an_area_with_a_standby_or_without_its_broker_is_not_adopted():
    async with Simulation(ring(b={"adopters": ("a", "c"), "instances": 2})) as sim:
        await prepared(sim)
        async with losing_nothing(sim, sim.hosts):
            sim.bus.broker_down()
            await asyncio.sleep(2)
            sim.freeze("b")
            await asyncio.sleep(3)
        assert masters(sim, "DEFG") == {sim.leader("b")}


@simulated
async def test_a_switch_with_one_of_the_adopters_ids_is_not_offered():
    topology = shaped(network({"a": "A", "b": "D"}, "AD"), b={"adopters": ("a",)})
    twins = tuple(replace(switch, dpid=7) for switch in topology.switches)
    async with Simulation(replace(topology, switches=twins)) as sim:
        await sim.kill_node("b")
        await asyncio.sleep(4)
        assert "this area has a switch with that id" in problems(sim, "a")
        assert masters(sim, "D") == {None}


@simulated
async def test_an_area_that_can_be_adopted_only_in_part_says_so_and_keeps_forwarding():
    async with Simulation(ring()) as sim:
        sim.switches["E"].redials = False
        for connection in list(sim.switches["E"].connections):
            if connection is not sim.switches["E"].master:
                connection.close()
        await asyncio.sleep(3)
        assert "no other area reaches switch 4" in problems(sim, "b")
        async with losing_nothing(sim, sim.hosts):
            await sim.kill_node("b")
            await asyncio.sleep(4)
        assert masters(sim, "DEFG") == {None}
