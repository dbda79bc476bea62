import asyncio
import random
from collections import Counter

import pytest

from disco_agents.openflow.datapath import InstalledRule, Refusal, SwitchError
from disco_agents.openflow.ledger import Ledger
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Cause, Meter, Output, Rule, cookie, match
from disco_agents.sim.clock import VirtualLoop


def rule(port, out=1, wave=0, cause=Cause.FORWARD):
    return Rule(1, 10, match(in_port=port), cookie(cause), (Output(out),), wave=wave)


def gate(port, out=1):
    return rule(port, out, cause=Cause.GATE)


class FakeSwitch:
    def __init__(self, dpid, journal, rules=()):
        self.id, self.journal = dpid, journal
        self.table = {rule.key: rule for rule in rules}
        self.write_delay = self.read_delay = 0.01
        self.capacity = 10**6
        self.broken = self.closed = False
        self.reads = 0

    @property
    def rules(self):
        return set(self.table.values())

    async def write(self, add, delete):
        await asyncio.sleep(self.write_delay)
        if self.broken:
            raise SwitchError("no answer")
        refusals = []
        for rule in add:
            if rule.key not in self.table and len(self.table) >= self.capacity:
                refusals.append(Refusal(rule, "the table is full"))
            else:
                self.table[rule.key] = rule
                self.journal.append((self.id, "add", rule))
        for rule in delete:
            self.table.pop(rule.key, None)
            self.journal.append((self.id, "delete", rule))
        return refusals

    async def read_rules(self):
        self.reads += 1
        found = [InstalledRule(rule) for rule in self.table.values()]
        await asyncio.sleep(self.read_delay)
        if self.broken:
            raise SwitchError("the last part is missing")
        return found

    def close(self):
        self.closed = True


class Area(Reconciler):
    def __init__(self):
        self.counters, self.journal, self.changes = Counter(), [], []
        super().__init__(self.counters, lambda: self.changes.append(self.problem(1)))

    async def switch(self, dpid, rules=()):
        """A released switch that holds the rules that it should."""
        switch = FakeSwitch(dpid, self.journal, rules)
        await self.attach(switch)
        self.update(dpid, "all", rules)
        self.release(dpid)
        assert await self.settled(1)
        return switch


def in_an_area(test):
    """Runs on a virtual clock, where sleeping costs nothing and is exact."""

    async def run():
        area, errors = Area(), []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        await test(area)
        await area.stop()
        assert not errors
        assert asyncio.all_tasks() == {asyncio.current_task()}

    def wrapper():
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(run())

    return wrapper


@in_an_area
async def test_a_held_switch_is_untouched_and_then_gets_only_the_difference(area):
    switch = FakeSwitch(1, area.journal, [rule(1), rule(2), rule(3)])
    assert await area.attach(switch) == [rule(1), rule(2), rule(3)]
    area.update(1, "a", [rule(1), rule(2, out=9), rule(4)])
    await asyncio.sleep(60)
    assert area.journal == [] and not area.synced(1)
    area.release(1)
    assert await area.settled(1)
    assert area.journal == [(1, "add", rule(2, out=9)), (1, "add", rule(4)), (1, "delete", rule(3))]
    assert set(area.installed(1)) == switch.rules and area.synced(1) and area.idle


@in_an_area
async def test_a_failure_to_compile_holds_up_nothing_else(area):
    switch = await area.switch(1, [rule(1)])
    area.compile = lambda: 1 / 0
    area.update(1, "a", [rule(2)])
    assert await area.settled(1) and switch.rules == {rule(1), rule(2)}


@in_an_area
async def test_nothing_is_written_after_a_partial_reading(area):
    await area.switch(1, [rule(1)])
    switch = FakeSwitch(1, area.journal, [rule(2)])
    switch.broken = True
    with pytest.raises(SwitchError):
        await area.attach(switch)
    switch.broken = False
    area.update(1, "all", [rule(3)])
    await asyncio.sleep(60)
    assert area.journal == [] and switch.closed


@in_an_area
async def test_the_newest_of_two_connections_wins(area):
    slow = FakeSwitch(1, area.journal, [rule(1)])
    slow.read_delay = 1
    attaching = asyncio.create_task(area.attach(slow))
    await asyncio.sleep(0.1)
    newer = await area.switch(1, [rule(2)])
    with pytest.raises(SwitchError):
        await attaching
    area.update(1, "all", [rule(3)])
    assert await area.settled(1)
    assert (slow.rules, newer.rules) == ({rule(1)}, {rule(3)})


@in_an_area
async def test_steps_are_ordered_across_switches(area):
    fast, slow = await area.switch(1, [rule(1)]), await area.switch(2, [gate(2)])
    fast.write_delay, slow.write_delay = 0.001, 0.3
    area.update(1, "all", [gate(3), rule(4, wave=2), rule(5, wave=0)])
    area.update(2, "all", [rule(6, wave=1), gate(2, out=7)])
    assert await area.settled(5)
    assert area.journal == [
        (2, "delete", gate(2)),
        (1, "add", rule(5)),
        (2, "add", rule(6)),
        (1, "add", rule(4)),
        (1, "add", gate(3)),
        (2, "add", gate(2, out=7)),
        (1, "delete", rule(1)),
    ]


@in_an_area
async def test_a_burst_is_merged_and_the_latest_waves_count(area):
    await area.switch(1)
    area.update(1, "a", [rule(9)])
    area.update(1, "a", [rule(1, wave=0), rule(2, wave=1)])
    area.update(1, "a", [rule(1, wave=1), rule(2, wave=0)])
    await asyncio.sleep(1)
    assert area.journal == [(1, "add", rule(2)), (1, "add", rule(1))]


@in_an_area
async def test_a_rule_that_moves_between_sections_stays_on_the_switch(area):
    switch = await area.switch(1, [rule(1)])
    for moves in (
        [("all", []), ("b", [rule(1)])],
        [("c", [rule(1)]), ("b", [])],
        [("d", [rule(1, out=5)]), ("d", [])],
    ):
        for section, rules in moves:
            area.update(1, section, rules)
        assert await area.settled(1)
    assert area.journal == []
    area.update(1, "c", [])
    assert await area.settled(1)
    assert switch.rules == set()


@in_an_area
async def test_a_lagging_switch_holds_up_nobody_and_catches_up(area):
    healthy, slow = await area.switch(1), await area.switch(2, [rule(9)])
    slow.write_delay = 3
    area.update(2, "all", [rule(1), rule(2, wave=2)])
    area.update(1, "all", [rule(1, wave=1), gate(2)])
    assert await area.settled(0.7)
    assert healthy.rules == {rule(1), gate(2)} and not area.synced(2) and not area.idle
    area.update(1, "all", [])
    assert await area.settled(0.1)
    slow.write_delay = 0.01
    await asyncio.sleep(3)
    assert slow.rules == {rule(1), rule(2)} and area.synced(2) and area.idle


@in_an_area
async def test_no_gate_opens_until_a_lagging_switch_has_closed_its_own(area):
    healthy, slow = await area.switch(1, [rule(9)]), await area.switch(2, [gate(1)])
    slow.write_delay = 3
    area.update(2, "all", [])
    area.update(1, "all", [gate(1), rule(2)])
    assert not await area.settled(2)
    assert healthy.rules == {rule(2)}
    assert await area.settled(2)
    assert (healthy.rules, slow.rules) == ({gate(1), rule(2)}, set())


@in_an_area
async def test_a_gate_that_a_lost_switch_never_confirmed_counts_as_open_until_it_is_forgotten(area):
    healthy, lost = await area.switch(1), await area.switch(2)
    lost.write_delay = 100
    area.update(2, "all", [gate(1)])
    await asyncio.sleep(0.1)
    area.detach(2)
    area.update(2, "all", [])
    area.update(1, "all", [gate(1), rule(2)])
    await asyncio.sleep(60)
    assert healthy.rules == {rule(2)}
    area.forget(2)
    await asyncio.sleep(0.1)
    assert healthy.rules == {gate(1), rule(2)} and area.idle


@in_an_area
async def test_a_failed_write_closes_the_connection_and_the_next_one_is_served(area):
    switch = await area.switch(1, [rule(1)])
    switch.broken = True
    area.update(1, "all", [rule(2)])
    assert await area.settled(1)
    assert switch.closed and not area.synced(1) and list(area.installed(1)) == [rule(1)]
    again = FakeSwitch(1, area.journal, switch.rules)
    await area.attach(again)
    assert await area.settled(1)
    assert again.rules == {rule(2)}


@in_an_area
async def test_settling_is_not_starved_by_later_updates(area):
    switch = await area.switch(1)

    async def churn():
        for number in range(1, 500):
            area.update(1, "churn", [rule(100, out=number)])
            await asyncio.sleep(0.003)

    churning = asyncio.create_task(churn())
    await asyncio.sleep(0.1)
    area.update(1, "mine", [rule(1)])
    assert await area.settled(0.1)
    assert rule(1) in switch.rules and not churning.done()
    await churning


@in_an_area
async def test_a_refusal_is_reported_once_and_retried_until_there_is_room(area):
    switch = await area.switch(1)
    switch.capacity = 1
    area.update(1, "all", [rule(1), rule(2)])
    assert await area.settled(1)
    await asyncio.sleep(60)
    assert "full" in area.problem(1) and not area.synced(1)
    assert 3 < area.counters["rules_refused"] < 20
    switch.capacity = 2
    await asyncio.sleep(10)
    assert switch.rules == {rule(1), rule(2)} and area.synced(1)
    assert area.changes == ["refuses rules in table 1: the table is full", None]


@in_an_area
async def test_a_refusal_ends_when_the_rule_is_no_longer_wanted(area):
    switch = await area.switch(1)
    switch.capacity = 0
    area.update(1, "all", [rule(1)])
    assert await area.settled(1) and area.problem(1)
    area.update(1, "all", [])
    assert await area.settled(1) and area.problem(1) is None


@in_an_area
async def test_drift_is_repaired_on_request_and_by_itself(area):
    switch = await area.switch(1, [rule(1), rule(2)])
    switch.table.clear()
    for _ in range(100):
        area.audit(1)
    await asyncio.sleep(0.5)
    assert switch.rules == {rule(1), rule(2)} and switch.reads == 2
    switch.table |= {rule(1).key: rule(1, out=6), rule(3).key: rule(3)}
    await asyncio.sleep(15)
    assert switch.rules == {rule(1), rule(2)}


@in_an_area
async def test_a_stale_audit_neither_delays_nor_undoes_writes(area):
    switch = await area.switch(1, [rule(1)])
    switch.read_delay = 2
    area.audit(1)
    await asyncio.sleep(0.5)
    area.update(1, "all", [rule(2)])
    assert await area.settled(0.1)
    await asyncio.sleep(3)
    assert area.journal == [(1, "add", rule(2)), (1, "delete", rule(1))]
    assert area.counters["rules_drifted"] == 0


@in_an_area
async def test_stopping_leaves_the_switch_alone(area):
    switch = await area.switch(1, [rule(1)])
    area.update(1, "all", [])
    await area.stop()
    await asyncio.sleep(60)
    assert switch.rules == {rule(1)} and not switch.closed


@in_an_area
async def test_any_history_converges_and_one_moving_gate_is_never_open_twice(area):
    chance = random.Random(1)
    switches = {dpid: await area.switch(dpid) for dpid in (1, 2, 3)}
    wanted = {dpid: [] for dpid in switches}
    for _ in range(3000):
        dpid = chance.choice(list(switches))
        switch = switches[dpid]
        match chance.randrange(8):
            case 0:
                switch.write_delay = chance.choice([0.001, 0.05, 0.8])
            case 1:
                area.detach(dpid)
            case 2 | 3:
                await area.attach(switch)
            case 4:
                area.audit(dpid)
            case 5:
                holder = dpid
                for other in switches:
                    area.update(other, "gate", [gate(99)] if other == holder else [])
            case _:
                ports = chance.sample(range(8), chance.randrange(5))
                wanted[dpid] = [rule(port, chance.randrange(2), wave=port % 3) for port in ports]
                area.update(dpid, "all", wanted[dpid])
        await asyncio.sleep(chance.choice([0, 0.01, 0.3]))
    for switch in switches.values():
        await area.attach(switch)
    await asyncio.sleep(30)
    for dpid, switch in switches.items():
        assert switch.rules == {*wanted[dpid], *([gate(99)] if dpid == holder else [])}
    open_at, openings = set(), 0
    for dpid, verb, written in area.journal:
        if written == gate(99):
            (open_at.add if verb == "add" else open_at.discard)(dpid)
            openings += verb == "add"
            assert len(open_at) <= 1
    assert openings > 20


def test_a_meter_whose_rate_we_are_changing_is_no_drift():
    old, new = (Rule(0, 1, (), cookie(Cause.PORT), meter=Meter(1, rate)) for rate in (1000, 2000))
    ledger = Ledger()
    ledger.update("section", [old])
    ledger.restart([old])
    ledger.update("section", [new])
    assert ledger.observe([new], set()) == 0
    assert ledger.observe([old], set()) == 1
