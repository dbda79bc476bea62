"""A port that makes up source addresses teaches the network none, and its real hosts go on."""

import asyncio

import pytest

from disco_agents.openflow.punts import BURST_TIME
from disco_agents.sim.simulation import Simulation
from tests.core.support import configured, counter, losing_nothing, problems
from tests.limits.support import burst, flooding, made_up, spray
from tests.sim.support import network, simulated

RATE = 20
BURST = BURST_TIME * RATE


def two_areas(rate=RATE):
    return configured(network({"a": "AB", "b": "C"}, "AB BC"), openflow={"packet_in_rate": rate})


def made_up_hosts(sim, area):
    return [host.mac for host in sim.nodes[area].network.hosts if host.mac.startswith("06:")]


def rules(sim):
    return set(sim.nodes["a"].network.installed_rules(sim.switches["A"].dpid))


@pytest.mark.parametrize("speed", [100, 1000])
@simulated
async def test_a_spray_leaves_nothing_behind_and_the_ports_own_host_loses_nothing(speed):
    async with Simulation(two_areas()) as sim:
        assert await sim.ping("hA", "hC")
        await asyncio.sleep(5)
        before = rules(sim)
        async with losing_nothing(sim, ["hA", "hC"]), flooding(sim, "hA", spray, speed):
            await asyncio.sleep(10)
            assert made_up_hosts(sim, "a") == made_up_hosts(sim, "b") == []
            assert "keeps showing new source addresses" in problems(sim, "a")
        assert counter(sim, "sources_doubted") > 8 * RATE
        await asyncio.sleep(15)
        assert problems(sim, "a") == ""
        assert {rule for rule in rules(sim) if rule.table == 0} == {
            rule for rule in before if rule.table == 0
        }


@simulated
async def test_a_crowd_of_real_hosts_is_learned_as_they_speak_again():
    crowd = 2 * BURST
    async with Simulation(two_areas()) as sim:
        await asyncio.sleep(5)
        for number in [*range(crowd)] * 3:
            burst(sim, "hA", spray, 1, first=number)
            await asyncio.sleep(0 if number < BURST and not counter(sim, "sources_doubted") else 1.05 / RATE)
        await sim.converge()
        assert counter(sim, "sources_doubted")
        assert sorted(made_up_hosts(sim, "b")) == [made_up(number).hex(":") for number in range(crowd)]
        assert not counter(sim, "frames_bounced")


@pytest.mark.parametrize("rate", [RATE, 0])
@simulated
async def test_a_burst_within_the_allowance_is_learned_from_first_frames(rate):
    async with Simulation(two_areas(rate)) as sim:
        await asyncio.sleep(5)
        burst(sim, "hA", spray, size := BURST if rate else 3 * BURST)
        await sim.converge()
        assert (len(made_up_hosts(sim, "a")), counter(sim, "sources_doubted")) == (size, 0)


@simulated
async def test_one_busy_stranger_is_no_spray(monkeypatch):
    monkeypatch.setattr("disco_agents.openflow.quota.MOST_HOSTS_A_PORT", 1)
    async with Simulation(two_areas()) as sim:
        async with flooding(sim, "hA", lambda host, _: spray(host, 0), 500):
            await asyncio.sleep(10)
        assert counter(sim, "hosts_refused") > 10 * RATE and not counter(sim, "sources_doubted")
