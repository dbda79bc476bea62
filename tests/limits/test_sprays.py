"""A port that makes up source addresses teaches the network none, and its real hosts go on."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from disco_agents.openflow import probes
from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.punts import BURST_TIME
from disco_agents.schemas.drops import Drop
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


def first_table(sim):
    return {rule for rule in sim.switches["A"].tables if rule.table == Table.PORT}


def sources_looked_up(sim):
    entries = sim.switches["A"].read_rules()
    return sum(each.packets for each in entries if (each.rule.table, each.rule.priority) == (Table.SOURCE, 0))


@pytest.mark.parametrize("speed", [100, 1000])
@simulated
async def test_a_spray_is_kept_from_the_tables_and_a_host_that_has_just_come_loses_nothing(speed):
    async with Simulation(two_areas()) as sim:
        before = first_table(sim)
        async with losing_nothing(sim, ["hA", "hC"]), flooding(sim, "hA", spray, speed):
            await asyncio.sleep(2)
            learned, looked_up = made_up_hosts(sim, "b"), sources_looked_up(sim)
            await asyncio.sleep(6)
            assert made_up_hosts(sim, "b") == learned and len(learned) <= BURST
            assert sources_looked_up(sim) - looked_up < 6 * speed / 20
            assert "keeps showing new source addresses" in problems(sim, "a")
        assert counter(sim, "sources_doubted") > 6 * RATE
        await asyncio.sleep(15)
        assert (problems(sim, "a"), first_table(sim)) == ("", before)


@asynccontextmanager
async def sieved():
    """The spray has just ended, so the meter lets the next frames through."""
    async with Simulation(two_areas()) as sim:
        burst(sim, "hA", spray, BURST)
        await asyncio.sleep(0.5)
        burst(sim, "hA", spray, 2, first=BURST)
        await asyncio.sleep(0.5)
        assert counter(sim, "sources_doubted")
        yield sim


@pytest.mark.parametrize("kind", ["ordinary", "dropped", "spanning tree"])
@simulated
async def test_a_sieve_teaches_only_what_the_tables_would(kind):
    stranger = made_up(1000)
    async with sieved() as sim:
        if kind == "dropped":
            sim.nodes["a"].network.drops.set("test", [Drop(source=stranger.hex(":"))])
        frame = spray(None, 1000)
        for _ in range(2):
            sim.send("hA", bytes.fromhex("0180c2000000") + frame[6:] if kind == "spanning tree" else frame)
        await asyncio.sleep(0.5)
        assert (stranger.hex(":") in made_up_hosts(sim, "a")) == (kind == "ordinary")


@simulated
async def test_a_sieve_reflects_echoes_without_a_controller():
    async with sieved() as sim:
        await sim.kill_node("a")
        sim.send("hA", probes.echo(made_up(1000), bytes(8)))
        await asyncio.sleep(0.1)
        assert any(frame.startswith(probes.REFLECTED_ADDRESS) for frame in sim.hosts["hA"].received)


@simulated
async def test_a_sieve_goes_with_its_port():
    async with sieved() as sim:
        sim.hosts["hA"].nic.cable.cut()
        await asyncio.sleep(0.2)
        assert max(rule.priority for rule in first_table(sim)) == 60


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
