import asyncio

import pytest

from disco_agents.network.store_versions import ABSENT
from disco_agents.openflow.roles import Role
from disco_agents.openflow.rules import IN_PORT, Cause, Output, Rule, cookie, match
from disco_agents.sim import fault_checks
from disco_agents.sim.fault_checks import Violation, WriteWatch
from disco_agents.sim.faults import play
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.wire import LoopError
from tests.cli.command import disco
from tests.sim.support import network, simulated

BATCH = 5


@pytest.mark.virtual
@pytest.mark.parametrize("first", range(0, 40, BATCH))
def test_random_faults_break_no_invariant(first):
    for seed in range(first, first + BATCH):
        print(f"disco sim faults --seed {seed}")
        play(seed)


def test_a_seed_replays_in_another_process():
    told = []
    play(7, told.append)
    result = disco("sim", "faults", "--seed", 7, PYTHONHASHSEED="1")
    assert result.stdout == "\n".join([*told, "1 of 1 schedules kept every invariant.\n"])


def the_leaders_store_replaces(ours, theirs, we_lead):
    return {} if we_lead else dict.fromkeys(ours.entries, ABSENT) | theirs.entries


def deletions_lose(ours, theirs, we_lead):
    return {
        at: entry
        for at, entry in theirs.entries.items()
        if entry.text and not ours.entries.get(at, ABSENT).text
    }


@pytest.mark.virtual
@pytest.mark.parametrize(
    ("merge", "words"),
    [(the_leaders_store_replaces, "lacks the threshold"), (deletions_lose, "has the deleted")],
)
def test_a_wrong_merge_of_stores_is_seen(merge, words, monkeypatch):
    monkeypatch.setattr("disco_agents.network.store_versions.merged", merge)
    monkeypatch.setattr("disco_agents.sim.faults._PATIENCE", 5)
    with pytest.raises(Violation, match=words):
        for seed in (31, 19, 1):
            play(seed)


@simulated
async def test_a_loop_is_seen_at_the_write_that_closes_it():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        WriteWatch(sim)
        turn_back = Rule(0, 99, match(in_port=1), cookie(Cause.PORT), (Output(IN_PORT),))
        sim.switches["A"].write([turn_back], ())
        with pytest.raises(LoopError):
            sim.switches["B"].write([turn_back], ())


@simulated
async def test_a_second_writer_is_seen():
    async with Simulation(network({"a": "A"}, "")) as sim:
        WriteWatch(sim)
        switch = sim.switches["A"]
        await fault_checks.each_area_has_one_leader(sim)
        switch.master.role = Role.EQUAL
        with pytest.raises(Violation, match="master of A is None"):
            await fault_checks.each_area_has_one_leader(sim)
        with pytest.raises(Violation, match="not its master"):
            switch.write([Rule(0, 99, (), cookie(Cause.DROP))], ())


@simulated
async def test_a_false_report_of_a_partition_is_seen(monkeypatch):
    async with Simulation(network({"a": "ABC"}, "AB BC CA")) as sim:
        sim.cut("A", "B")
        await sim.converge()
        await fault_checks.reported_partitions_are_real(sim)
        monkeypatch.setattr("disco_agents.network.paths.Paths.reaches_switch", lambda *_: False)
        with pytest.raises(Violation, match="A is cut off from B"):
            await fault_checks.reported_partitions_are_real(sim)


@pytest.mark.parametrize(
    "name", ["links_are_known", "hosts_are_agreed", "paths_are_shortest", "broadcast_arrives_once"]
)
@simulated
async def test_each_invariant_fails_where_the_controllers_have_missed_the_faults(name):
    check = getattr(fault_checks, name)
    async with Simulation(network({"a": "AB", "b": "C"}, "AB BC CA")) as sim:
        await check(sim)
        for area in sim.nodes:
            sim.freeze(area)
        sim.cut("A", "B")
        sim.move_host("hC", "A")
        await asyncio.sleep(0.1)
        with pytest.raises(Violation):
            await check(sim)
