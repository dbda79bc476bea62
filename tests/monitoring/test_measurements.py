import asyncio

import pytest

from disco_agents.schemas.monitoring import Transit
from disco_agents.sim.simulation import Simulation
from tests.monitoring.support import ages, configured, link, stream, until
from tests.sim.support import simulated


def transit(sim, reader, area, towards):
    """The way through `area` that leaves for the area `towards`."""
    views = sim.nodes[reader].report.transit()
    return next(view for view in views if view.area == area and f"{towards}/" in view.egress)


@simulated
async def test_latency_leaves_out_the_control_channel_and_follows_a_change():
    sim = Simulation(configured({"a": "AB", "b": "C"}, "AB BC"))
    for switch, delay in zip("ABC", (0.03, 0.001, 0.1), strict=True):
        sim.switches[switch].control_delay = delay
    async with sim:
        for interior, peering in ((5, 20), (30, 2)):
            sim.between("A", "B")[0].delay, sim.between("B", "C")[0].delay = interior / 1000, peering / 1000
            await asyncio.sleep(7)
            assert link(sim, "a", "A", "B").latency_ms == pytest.approx(interior, abs=0.1)
            for area in "ab":
                assert link(sim, area, "B", "C").latency_ms == pytest.approx(peering, abs=0.1)


@simulated
async def test_loss_is_that_of_one_direction():
    async with Simulation(configured({"a": "ABC"}, "AB BC")) as sim:
        sim.between("A", "B")[0].loss = 0.15
        await asyncio.sleep(70)
        assert 0.08 < link(sim, "a", "A", "B").loss < 0.22
        assert link(sim, "a", "B", "C").loss == 0


@simulated
async def test_rates_load_and_rule_packets():
    async with Simulation(configured({"a": "AB"}, "AB", rate=1_000_000)) as sim:
        report = sim.nodes["a"].report
        sending = stream(sim, "hA", "hB", 250_000)
        await asyncio.sleep(35)
        sending.cancel()
        ports = {(view.switch, view.port): view for view in report.ports()}
        assert ports[1, 1].tx_rate == ports[2, 1].rx_rate == pytest.approx(250_000, rel=0.05)
        assert ports[1, 1].rx_rate < 10_000
        assert ports[1, 1].load == ports[2, 1].load == pytest.approx(0.25, rel=0.05)
        assert (ports[1, 2].capacity, ports[1, 2].load) == (None, None)
        assert report.switches()[0].packets["route"] > 100


@simulated
async def test_a_reset_counter_or_an_absent_switch_gives_no_figure():
    async with Simulation(configured({"a": "AB"}, "AB")) as sim:
        report = sim.nodes["a"].report
        await asyncio.sleep(10)
        assert report.ports()[0].tx_rate > 0
        sim.switches["A"].ports[1].tx_bytes = 0
        await until(lambda: report.ports()[0].tx_rate is None, 3)
        await until(lambda: report.ports()[0].tx_rate, 3)
        sim.switches["A"].redials = False
        sim.switches["A"].disconnect()
        await until(lambda: report.ports()[0].tx_rate is None, 3)
        assert report.ports()[-1].tx_rate is not None


@simulated
async def test_a_slow_switch_holds_up_no_other():
    sim = Simulation(configured({"a": "ABC"}, "AB BC"))
    sim.switches["C"].control_delay = 0.4
    await sim.start()
    sim.between("A", "B")[0].delay = 0.01
    await asyncio.sleep(20)
    assert link(sim, "a", "A", "B").latency_ms == pytest.approx(10, abs=0.1)
    assert all(view.tx_rate is not None for view in sim.nodes["a"].report.ports())
    await sim.stop()


@simulated
async def test_nothing_is_measured_without_the_agent():
    agents = {"agents": ["connectivity", "reachability"]}
    async with Simulation(configured({"a": "AB"}, "AB", a=agents)) as sim:
        await asyncio.sleep(10)
        assert await sim.ping("hA", "hB")
        assert link(sim, "a", "A", "B").latency_ms is None
        assert {view.dropped for view in sim.nodes["a"].report.ports()} == {None}


@simulated
async def test_transit_follows_the_route_in_each_direction():
    topology = configured({"a": "A", "b": "BCD", "c": "E"}, "AB BC CD BD5 DE", rate=1_000_000)
    async with Simulation(topology) as sim:
        for pair, delay in {"AB": 0.002, "BC": 0.01, "CD": 0.02, "BD": 0.003, "DE": 0.004}.items():
            sim.between(*pair)[0].delay = delay
        sending = stream(sim, "hB", "hC", 400_000)
        await asyncio.sleep(8)
        there, back = transit(sim, "a", "b", towards="c"), transit(sim, "c", "b", towards="a")
        assert there.latency_ms == back.latency_ms == pytest.approx(1 + 10 + 20 + 2, abs=0.3)
        assert there.bandwidth == pytest.approx(600_000, rel=0.05)
        assert back.bandwidth == pytest.approx(1_000_000, rel=0.02)
        sending.cancel()
        sim.cut("C", "D")
        await asyncio.sleep(4)
        assert transit(sim, "a", "b", towards="c").latency_ms == pytest.approx(1 + 3 + 2, abs=0.3)
        sim.cut("B", "D")
        await asyncio.sleep(4)
        split = transit(sim, "a", "b", towards="c")
        assert (split.bandwidth, split.latency_ms) == (None, None)


@simulated
async def test_transit_from_a_bridged_segment_starts_at_its_nearest_port():
    topology = configured({"a": "A", "b": "BC", "c": "D"}, "Ax xB xC BC CD", bridges="x")
    async with Simulation(topology) as sim:
        sim.between("B", "C")[0].delay = 0.03
        await asyncio.sleep(8)
        assert transit(sim, "a", "b", towards="c").latency_ms < 1


@pytest.mark.parametrize("federation", [False, True])
@simulated
async def test_under_a_parent_only_the_parent_hears_and_it_forgets_the_silent(federation):
    parents = dict.fromkeys("abc", "top.1")
    topology = configured({"a": "A", "b": "B", "c": "C"}, "AB BC CA", parents=parents)
    async with Simulation(topology, federation=federation) as sim:
        await asyncio.sleep(5)
        assert set(ages(sim, "top.1")) == set("abc")
        assert set(ages(sim, "a")) == {"a"}
        await sim.kill_node("c")
        await asyncio.sleep(20)
        assert ages(sim, "top.1")["c"] >= 20 > 2.1 > ages(sim, "top.1")["a"]
        await until(lambda: "c" not in ages(sim, "top.1"), 45)


@simulated
async def test_a_malformed_report_is_ignored():
    async with Simulation(configured({"a": "A", "b": "B"}, "AB", b={"agents": []})) as sim:
        square = Transit(borders=["x", "y"], bandwidth=[[None, 1], [2, None]], latency=[[None, 0], [0, None]])
        for report in (square, square.model_copy(update={"bandwidth": [[7]]})):
            sim.nodes["b"].messenger.publish("monitoring.b.bandwidth.2s", report)
            await asyncio.sleep(1)
            assert [view.bandwidth for view in sim.nodes["a"].report.transit()] == [1, 2]
