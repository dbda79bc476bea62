"""What nodes and switches do not hold, and what they do not say."""

import asyncio
import json
from collections import Counter
from dataclasses import replace

import pytest

from disco_agents.drivers.memory import MemoryDriver
from disco_agents.sim.simulation import Simulation
from tests.sim.support import host, network, simulated

TIERS = {"flat": {}, "two": {"a": "r", "b": "r"}, "three": {"a": "x", "b": "y", "x": "r", "y": "r"}}


def two_areas(tiers, inside="AB BC AC5"):
    """B only passes frames on, and no shortest path takes the link AC."""
    return network({"a": "ABC", "b": "DE"}, f"CD DE {inside}", TIERS[tiers], hosts="ACE")


def record_messages(sim):
    return Counter({key: n for key, n in sim.bus.message_counts.items() if key[2].startswith("records.")})


@pytest.fixture
def updates(monkeypatch):
    """The envelopes that carry changed records, as against the periodic digests."""
    sent, send = [], MemoryDriver.send

    def note(driver, topic, body):
        if (envelope := json.loads(body))["kind"] == "records":
            sent.append(envelope)
        send(driver, topic, body)

    monkeypatch.setattr(MemoryDriver, "send", note)
    return sent


@pytest.mark.parametrize("tiers", ["two", "three"])
@simulated
async def test_a_rooter_cannot_tell_two_interiors_with_the_same_distances_apart(tiers):
    known = []
    for middle, inside in (("B", "AB2 BC2"), ("BFG", "AB BF FG GC BG3")):
        areas = {"b": "DE", "a": f"AC{middle}"}
        async with Simulation(network(areas, f"CD DE EA {inside}", TIERS[tiers], hosts="E")) as sim:
            rooters = {area: node for area, node in sim.nodes.items() if node.switches is None}
            for rooter in rooters.values():
                assert (rooter.report.links(), rooter.report.switches()) == ([], [])
            assert [len(view.borders) for view in rooters["r"].report.areas() if view.area != "r"] == [2, 2]
            known.append({area: dict(node.network.paths.summaries) for area, node in rooters.items()})
    assert known[0] == known[1]


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_a_transit_switch_holds_no_rule_for_any_host(tiers):
    async with Simulation(two_areas(tiers)) as sim:
        await sim.warm_up()
        assert sim.walk("hA", "hE") == [*"ABCDE"]
        before = {name: set(sim.switches[name].tables) for name in "AB"}
        for number in range(10, 30):
            sim.add_host(replace(host(number, "ACE"[number % 3]), name=f"h{number}"))
        await sim.converge()
        await sim.warm_up()
        assert sim.walk("h12", "h11") == [*"ABCDE"]
        assert len(sim.switches["A"].tables) >= len(before["A"]) + 20
        assert set(sim.switches["B"].tables) == before["B"]
        matched = {value for rule in before["B"] for _, value in rule.match}
        assert not matched & {int.from_bytes(each.mac_bytes) for each in sim.hosts.values()}


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_records_pass_only_between_parent_and_child_or_top_nodes(tiers):
    async with Simulation(two_areas(tiers)) as sim:
        await sim.warm_up()
        assert await sim.ping("hA", "hE")
        pairs = {frozenset(key[:2]) for key in record_messages(sim)}
        assert pairs == set(map(frozenset, TIERS[tiers].items() or ["ab"]))


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_a_change_that_alters_no_summary_causes_no_message(tiers, updates):
    async with Simulation(two_areas(tiers)) as sim:
        await sim.warm_up()
        await asyncio.sleep(15)
        updates.clear()
        sim.cut("A", "C")
        await sim.converge()
        assert sum(link.kind == "interior" for link in sim.nodes["a"].report.links()) == 2
        sim.repair("A", "C")
        await sim.converge()
        assert updates == []
        sim.cut("A", "B")
        await sim.converge()
        assert updates
        assert sim.walk("hA", "hE") == [*"ACDE"]
