import asyncio
from unittest.mock import Mock

from disco_agents.openflow.datapath import SwitchFeatures
from disco_agents.sim import switch
from disco_agents.sim.simulation import Simulation
from tests.monitoring.support import configured
from tests.sim.support import simulated

TWO_AREAS = {"a": "AB", "b": "C"}, "AB BC"


async def failures(sim):
    failed = [finding for finding in await sim.nodes["a"].report.doctor() if not finding.ok]
    assert all(finding.remedy for finding in failed)
    return {finding.check: f"{finding.detail} | {finding.remedy}" for finding in failed}


@simulated
async def test_a_healthy_node_passes_every_check():
    async with Simulation(configured(*TWO_AREAS, a={"agents": ["monitoring"]})) as sim:
        findings = await sim.nodes["a"].report.doctor()
        assert {finding.check: finding.ok for finding in findings} == dict.fromkeys(
            ["bus", "neighbour b", "agent monitoring", "agent trace", "switch 1", "switch 2"], True
        )


@simulated
async def test_a_missing_plug_in_and_a_dead_neighbour_are_named():
    async with Simulation(configured(*TWO_AREAS, a={"agents": ["absent"]})) as sim:
        await sim.kill_node("b")
        await asyncio.sleep(3)
        found = await failures(sim)
        assert set(found) == {"agent absent", "neighbour b"}
        assert "is installed" in found["agent absent"]


@simulated
async def test_too_few_tables_refused_rules_and_disconnected_switches_are_named(monkeypatch):
    async with Simulation(configured(*TWO_AREAS)) as sim:
        with monkeypatch.context() as patch:
            patch.setattr(switch, "TABLES", 4)
            assert "4 tables | Forwarding needs" in (await failures(sim))["switch 1"]
        sim.switches["A"].capacity = 5
        sim.switches["A"].wipe()
        await asyncio.sleep(2)
        assert "the table is full" in (await failures(sim))["switches"]
        sim.switches["A"].capacity = None
        await sim.converge(quiet=6)  # A disconnected switch whose links are down too is forgotten.
        for name, expected in (("A", "Switch 1 is not connected"), ("B", "no switch is connected")):
            sim.switches[name].redials = False
            sim.switches[name].disconnect()
            await asyncio.sleep(0.1)
            assert expected in " ".join(finding.detail for finding in await sim.nodes["a"].report.doctor())


@simulated
async def test_a_switch_without_groups_or_meters_passes_and_says_what_it_cannot_do(monkeypatch):
    async with Simulation(configured({"a": "A"}, "")) as sim:
        for lacking in (False, True):
            features = SwitchFeatures(254, "plain", failover=not lacking, meters=not lacking)
            monkeypatch.setattr(switch, "SwitchFeatures", Mock(return_value=features))
            (found,) = (each for each in await sim.nodes["a"].report.doctor() if each.check == "switch 1")
            assert found.ok
            assert ("no fast-failover groups" in found.detail, "no meters" in found.detail) == (lacking,) * 2


@simulated
async def test_a_lost_broker_and_a_broken_driver_are_findings():
    async def crash():
        raise RuntimeError("a bug")

    async with Simulation(configured({"a": "A"}, "")) as sim:
        sim.bus.broker_down()
        assert set(await failures(sim)) == {"bus"}
        for diagnose, expected in ((crash, "failed"), (asyncio.Event().wait, "did not finish")):
            sim.nodes["a"].messenger.driver.diagnose = diagnose
            assert expected in (await failures(sim))["bus"]


@simulated
async def test_thresholds_that_nothing_applies_are_named():
    settings = {"agents": [], "thresholds": [{"name": "slow", "metric": "latency", "above": "20ms"}]}
    async with Simulation(configured({"a": "A"}, "", a=settings)) as sim:
        assert set(await failures(sim)) == {"monitoring"}
