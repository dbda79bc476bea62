"""Switches that take only the meter ids from 1 to a small `max_meter`."""

import asyncio
from dataclasses import replace

import pytest

from disco_agents.openflow.rules import METER_IDS
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.switch import Connection
from tests.core.support import add_host, counter, problems
from tests.limits.support import burst, scan
from tests.limits.test_meters import with_standby
from tests.reservations.support import add, desk, listed, rated, refusal
from tests.sim.support import network, simulated


def small(max_meter, standby=False, state_dir=None):
    topology = rated(network({"a": "ABC"}, "AB BC"), state_dir=state_dir)
    sim = Simulation(with_standby(topology) if standby else topology)
    for switch in sim.switches.values():
        switch.max_meter = max_meter
    return sim


def meters(switch):
    """Fails if two rules disagree on one."""
    found = {rule.meter for rule in switch.tables if rule.meter}
    assert len({meter.id for meter in found}) == len(found)
    return {meter.id: meter for meter in found}


def report(monkeypatch, **features):
    """The switches say this of themselves, whatever they take."""
    read = Connection.read_features

    async def altered(connection):
        return replace(await read(connection), **features)

    monkeypatch.setattr(Connection, "read_features", altered)


async def reserve(sim, port):
    return await add(sim, "hA", "hC", port * 1000, protocol="udp", dst_port=port)


@pytest.mark.parametrize("max_meter", [6, 64, METER_IDS[0], METER_IDS[-1] - 1])
@simulated
async def test_reservations_and_packet_ins_are_metered(max_meter):
    async with small(max_meter) as sim:
        assert (await reserve(sim, 1000)).enforced
        assert 10**6 in {meter.rate for meter in meters(sim.switches["A"]).values()}
        assert problems(sim, "a") == ""
        burst(sim, "hA", scan, 400)
        await asyncio.sleep(3)
        assert counter(sim, "frames_metered") >= 100 and not counter(sim, "rules_refused")


@simulated
async def test_a_reservation_without_a_meter_is_refused_and_changes_nothing():
    async with small(10) as sim:
        views = [await reserve(sim, port) for port in (1, 2, 3)]
        await sim.converge()
        before = set(sim.switches["A"].tables)
        assert "switch a/1, which has no meter left" in await refusal(reserve(sim, 4))
        assert set(sim.switches["A"].tables) == before
        await desk(sim).delete(views[0].id)
        await reserve(sim, 4)
        await sim.converge()
        assert [view.enforced for view in (await listed(sim)).values()] == [True] * 3
        assert {2000, 3000, 4000} < {meter.rate for meter in meters(sim.switches["A"]).values()}


@simulated
async def test_ports_share_meters_rather_than_go_without():
    async with small(12) as sim:
        *_, last = (add_host(sim, "A") for _ in range(8))
        await sim.converge()
        assert (await reserve(sim, 1)).enforced and problems(sim, "a") == ""
        assert len(meters(sim.switches["A"])) <= 12
        burst(sim, last, scan, 400)
        await asyncio.sleep(3)
        assert counter(sim, "frames_metered") >= 100
        assert "Switch 1's meter for the ports " in problems(sim, "a")


@pytest.mark.parametrize("max_meter", [1, 2, 5])
@simulated
async def test_a_switch_with_next_to_no_meters_forwards(max_meter):
    async with small(max_meter) as sim:
        assert await sim.ping("hA", "hC") and problems(sim, "a") == ""


@pytest.mark.parametrize("max_meter", [12, 64])
@simulated
async def test_a_successor_rewrites_no_rule(max_meter):
    async with small(max_meter, standby=True) as sim:
        for _ in range(4):
            add_host(sim, "A")
            views = [await reserve(sim, port) for port in (3, 1, 2)]
            await sim.converge()
            for view in views:
                await desk(sim).delete(view.id)
        await reserve(sim, 7), await reserve(sim, 5)
        await sim.converge(quiet=3)
        writes = [switch.writes for switch in sim.switches.values()]
        await sim.kill_node("a")
        await sim.converge(quiet=3)
        assert [switch.writes for switch in sim.switches.values()] == writes


@simulated
async def test_an_upgrade_keeps_the_meters_of_a_switch_that_limits_only_their_number(monkeypatch, tmp_path):
    async with small(METER_IDS[-1], state_dir=tmp_path) as sim:
        await reserve(sim, 1)
        await sim.converge(quiet=3)
        switch = sim.switches["A"]
        old, writes = meters(switch), switch.writes
        assert set(old) <= set(METER_IDS)
        report(monkeypatch, max_meter=16, meters_in_use=frozenset(old))
        await sim.kill_node("a")
        await sim.start_node("a")
        await sim.converge(quiet=3)
        assert (meters(switch), switch.writes) == (old, writes)
        assert (await reserve(sim, 2)).enforced
        assert meters(switch).keys() - old.keys() == {16}


@simulated
async def test_the_ids_of_another_application_are_passed_over(monkeypatch):
    report(monkeypatch, meters_in_use=frozenset({1, 14, 16}))
    async with small(16) as sim:
        assert (await reserve(sim, 1)).enforced
        assert meters(sim.switches["A"]).keys().isdisjoint({1, 14, 16})


@simulated
async def test_a_switch_that_returns_with_fewer_meters_is_named_until_they_suffice():
    async with small(64) as sim:
        views = [await reserve(sim, port) for port in range(1, 9)]
        switch = sim.switches["A"]
        switch.disconnect()
        switch.wipe()
        switch.max_meter = 10
        await sim.converge(quiet=5)
        assert "Switch 1 has too few meters" in problems(sim, "a")
        assert not any(view.enforced for view in (await listed(sim)).values())
        for view in views[:5]:
            await desk(sim).delete(view.id)
        await sim.converge(quiet=5)
        assert problems(sim, "a") == "" and all(view.enforced for view in (await listed(sim)).values())
        assert {6000, 7000, 8000} < {meter.rate for meter in meters(switch).values()}
