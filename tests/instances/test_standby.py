import asyncio

import pytest

from disco_agents.openflow.roles import Role, distance, wrapped
from disco_agents.schemas.api import Drain
from disco_agents.sim.simulation import Simulation
from tests.core.support import add_host, assert_one_network, configured, losing_nothing, triangle
from tests.instances.support import masters, shaped, standby_of, status, until, writes
from tests.sim.support import network, simulated

TALKERS = ("hA", "hF", "hI")


def doubled(tiers="flat", instances=2):
    return shaped(triangle(tiers, hosts="AFI"), b={"instances": instances})


def pair():
    return shaped(network({"b": "DEF"}, "DE EF"), b={"instances": 2})


@pytest.mark.parametrize(
    ("fault", "limit", "tiers", "federation"),
    [
        ("kill", 0.1, "flat", False),
        ("kill", 0.1, "rooter", True),
        ("freeze", 0.35, "rooter", False),
        ("freeze", 0.35, "flat", True),
        ("stop", 0.02, "flat", False),
    ],
)
@simulated
async def test_a_standby_takes_over_and_rewrites_nothing(fault, limit, tiers, federation):
    async with Simulation(doubled(tiers), federation=federation) as sim:
        await asyncio.sleep(3)
        old, new = sim.leader("b"), standby_of(sim, "b")
        seen = status(sim, new)
        assert (seen.standby, seen.leader, seen.problems) == (True, old, [])
        assert all(finding.ok for finding in await sim.instances[new].node.report.doctor())
        assert (status(sim, old).standbys, status(sim, old).problems) == ([new], [])
        assert {link.role for link in sim.switches["D"].connections} == {Role.MASTER, Role.SLAVE}
        async with losing_nothing(sim, TALKERS):
            await sim.converge()
            assert {"a", "c"} <= {host.area for host in sim.instances[new].node.report.hosts()}
            before = writes(sim)
            if fault == "freeze":
                sim.freeze(old)
            else:
                await sim.stop_node(old, graceful=fault == "stop")
            await until(lambda: masters(sim, "DEF") == {new}, limit)
            await sim.converge()
            if fault == "freeze":
                sim.thaw(old)
            else:
                await sim.start_node(old)
            await sim.converge(quiet=3)
            assert writes(sim) == before
        assert masters(sim, "DEF") == {new}
        assert (status(sim, old).leader, status(sim, new).problems) == (new, [])
        await assert_one_network(sim, [*TALKERS, await _new_host(sim, "E")])


async def _new_host(sim, at):
    name = add_host(sim, at)
    await sim.converge()
    return name


@pytest.mark.parametrize("seed", range(4))
@simulated
async def test_instances_that_start_together_do_not_split_the_switches(seed):
    sim = Simulation(shaped(pair(), b={"instances": 3}))
    sim.bus.broker_down()
    for switch in sim.switches.values():
        switch.redials = False
    await sim.start()
    for name, switch in zip(sim.instances, sim.switches.values(), strict=True):
        switch.connect(sim.instances[name], address=(name, 0))
    await asyncio.sleep(1)
    assert len(masters(sim, "DEF")) == 3
    for switch in sim.switches.values():
        switch.disconnect()
        switch.redials = True
    await sim.converge(quiet=2)
    assert masters(sim, "DEF") == {sim.leader("b")}
    assert sum(instance.leads for instance in sim.instances.values()) == 1
    await assert_one_network(sim)
    await sim.stop()


@simulated
async def test_of_two_that_believe_they_lead_only_one_can_write():
    async with Simulation(pair()) as sim:
        old, new = sim.leader("b"), standby_of(sim, "b")
        deposed = sim.instances[old].node.switches.datapaths[1]
        sim.freeze(old)
        await sim.converge()
        assert sim.instances[old].leads
        assert sim.instances[new].leads
        rules = list(sim.switches["D"].tables)
        assert len(await deposed.write((), rules)) == len(rules)
        assert list(sim.switches["D"].tables) == rules
        sim.thaw(old)
        await until(lambda: not sim.instances[old].leads, 0.01)


@pytest.mark.parametrize("lead", [2**40, 2**62 + 5])
@simulated
async def test_a_leader_that_a_stranger_deposes_stands_down_and_comes_back_above_it(lead):
    async with Simulation(network({"b": "DEF"}, "DE EF")) as sim, losing_nothing(sim, ("hD", "hF")):
        switch = sim.switches["E"]
        generation = wrapped(switch.generation + lead)
        switch.generation, switch.master.role = generation, Role.SLAVE
        switch.connections[0].keep_repeating()
        await until(lambda: not sim.instances["b-1"].leads, 0.15)
        await sim.converge()
        assert (masters(sim, "DEF"), distance(switch.generation, generation) > 0) == ({"b-1"}, True)


@simulated
async def test_a_late_role_reply_loses_no_rule_and_lets_none_be_written_early():
    async with Simulation(pair()) as sim, losing_nothing(sim, ("hD", "hF")):
        late = sim.switches["E"]
        late.role_delay, rules, before = 2.0, set(late.tables), late.writes
        await sim.kill_node("b")
        newcomer = add_host(sim, "E")
        sim.hosts[newcomer].announce()
        await until(lambda: late.master, 3)
        await asyncio.sleep(1.9)
        assert (late.writes, late.dpid in sim.nodes["b"].switches.datapaths) == (before, False)
        await sim.converge()
        assert {rule.key for rule in rules if rule.table < 10} <= {rule.key for rule in late.tables}
        assert await sim.ping(newcomer, "hD")


@simulated
async def test_losing_the_broker_or_stalling_as_a_standby_changes_no_leader():
    async with Simulation(shaped(doubled("rooter"), root={"instances": 2})) as sim:
        leaders = sim.leader("b"), sim.leader("root")
        standbys = standby_of(sim, "b"), standby_of(sim, "root")
        sim.bus.broker_down()
        await sim.kill_node(standbys[0])
        await sim.start_node(standbys[0])
        await asyncio.sleep(3)
        sim.bus.broker_up()
        await asyncio.sleep(1)
        for name in standbys:
            sim.freeze(name)
        await asyncio.sleep(2)
        for name in standbys:
            sim.thaw(name)
        await sim.converge()
        assert (sim.leader("b"), sim.leader("root")) == leaders
        assert not any(each.node.counters["takeovers"] for each in sim.instances.values())


@simulated
async def test_a_standby_takes_over_from_a_leader_that_has_lost_its_switches():
    async with Simulation(pair()) as sim:
        new = standby_of(sim, "b")
        for switch in sim.switches.values():
            switch.redials = False
            switch.master.close()
        await sim.converge()
        assert masters(sim, "DEF") == {new}
        assert [name for name, instance in sim.instances.items() if instance.leads] == [new]


@simulated
async def test_a_rooters_standby_takes_over():
    async with Simulation(shaped(triangle("rooter", hosts="AFI"), root={"instances": 2})) as sim:
        old, new = sim.leader("root"), standby_of(sim, "root")
        async with losing_nothing(sim, TALKERS):
            sim.freeze(old)
            await until(lambda: sim.instances[new].leads, 1.2)
            await sim.converge(quiet=2)
            sim.thaw(old)
            await sim.converge()
        assert (sim.leader("root"), status(sim, old).leader) == (new, new)
        assert sim.nodes["a"].network.uplinks == ("root",)
        await assert_one_network(sim, [*TALKERS, await _new_host(sim, "E")])


@simulated
async def test_a_drained_instance_hands_over_with_its_store_and_leads_only_as_a_last_resort():
    async with Simulation(doubled()) as sim, losing_nothing(sim, TALKERS):
        old, new = sim.leader("b"), standby_of(sim, "b")
        await sim.nodes["b"].drain(Drain(switch=5), True)
        after = await sim.instances[old].drain(True)
        assert (after.drained, after.standby, after.leader) == (True, True, new)
        await sim.converge()
        assert sim.nodes["b"].report.drains() == [Drain(switch=5)]
        with pytest.raises(ValueError, match="No standby could take over"):
            await sim.instances[new].drain(True)
        await sim.kill_node(new)
        await sim.converge()
        assert masters(sim, "DEF") == {old}
        await sim.start_node(new)
        await sim.converge(quiet=2)
        assert masters(sim, "DEF") == {new}
        assert sim.nodes["b"].report.drains() == [Drain(switch=5)]


@simulated
async def test_two_areas_with_one_name_are_reported():
    sim = Simulation(pair())
    for switch in sim.switches.values():
        switch.redials = False
    await sim.start()
    for name, switch in zip(sim.instances, "DF", strict=True):
        sim.switches[switch].connect(sim.instances[name])
    await asyncio.sleep(3)
    [problem] = status(sim, standby_of(sim, "b")).problems
    assert "give this node an area of its own" in problem
    await sim.stop()


@simulated
async def test_a_hosted_node_without_its_broker_leads_but_unseats_nobody():
    sim = Simulation(configured(pair(), forwarding="host"))
    await sim.start_node("b-1")
    await asyncio.sleep(1)
    sim.bus.broker_down()
    await sim.start_node("b-2")
    await until(lambda: sim.instances["b-2"].leads, 1.5)
    sim.bus.broker_up()
    await asyncio.sleep(2)
    assert [name for name, instance in sim.instances.items() if instance.leads] == ["b-1"]
    assert {link.role for link in sim.switches["D"].connections} == {Role.EQUAL}
    await sim.stop()
