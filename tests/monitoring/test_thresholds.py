import asyncio
from dataclasses import replace

import pytest

from disco_agents import Agent, ThresholdCleared, ThresholdRaised, on_event
from disco_agents.schemas.config import ConfigError, load_config
from disco_agents.sim.simulation import Simulation
from tests.monitoring.support import configured, events, link, stream, until
from tests.sim.support import simulated

SLOW = {"name": "slow", "metric": "latency", "above": "20ms", "clear": "10ms"}


class Listener(Agent):
    async def start(self):
        self.heard = []

    @on_event
    def note(self, event: ThresholdRaised | ThresholdCleared) -> None:
        self.heard.append((type(event), event.name, event.switch, event.port))


@simulated
async def test_a_threshold_is_raised_and_cleared_once_with_hysteresis():
    thresholds = {"thresholds": [SLOW | {"switch": 1, "port": 1}]}
    async with Simulation(configured({"a": "AB"}, "AB", a=thresholds)) as sim:
        await sim.nodes["a"].agents.start([Listener])
        heard = sim.nodes["a"].agents.get("listener").heard
        raised, cleared = (ThresholdRaised, "slow", 1, 1), (ThresholdCleared, "slow", 1, 1)
        for delay, expected in ((15, []), (25, [raised]), (15, [raised]), (5, [raised, cleared])):
            sim.between("A", "B")[0].delay = delay / 1000
            await asyncio.sleep(12)
            assert heard == expected
        assert events(sim, "a") == [("slow", "raised"), ("slow", "cleared")]


@simulated
async def test_a_short_spike_raises_nothing():
    async with Simulation(configured({"a": "AB"}, "AB", a={"thresholds": [SLOW]})) as sim:
        for delay, seconds in ((0.1, 4.2), (0, 4.5)) * 4:
            sim.between("A", "B")[0].delay = delay
            await asyncio.sleep(seconds)
        assert events(sim, "a") == []


@pytest.mark.parametrize("areas", [{"a": "ABC"}, {"a": "A", "b": "B", "c": "C"}], ids=["interior", "peering"])
@simulated
async def test_an_impaired_link_is_a_last_resort_until_it_recovers(areas):
    def takes(path):
        return sim.walk("hA", "hB") == list(path) and sim.walk("hB", "hA") == list(path)[::-1]

    async with Simulation(configured(areas, "AB BC CA", a={"thresholds": [SLOW]})) as sim:
        assert takes("AB")
        sim.between("A", "B")[0].delay = 0.03
        await until(lambda: takes("ACB"), 10)
        assert link(sim, "a", "A", "B").impaired and not link(sim, "a", "A", "C").impaired
        sim.cut("B", "C")
        await until(lambda: takes("AB"), 2)
        sim.repair("B", "C")
        await until(lambda: takes("ACB"), 2)
        sim.between("A", "B")[0].delay = 0
        await until(lambda: takes("AB"), 10)
        assert not link(sim, "a", "A", "B").impaired


@pytest.mark.parametrize(("metric", "above"), [("load", "50%"), ("rate", "100k")])
@simulated
async def test_a_busy_link_is_reported_but_not_avoided(metric, above):
    thresholds = {"thresholds": [{"name": "busy", "metric": metric, "above": above, "switch": 1, "port": 1}]}
    async with Simulation(configured({"a": "ABC"}, "AB BC CA", rate=200_000, a=thresholds)) as sim:
        sending = stream(sim, "hA", "hB", 150_000)
        await asyncio.sleep(15)
        assert sim.nodes["a"].report.ports()[0].raised == ["busy"]
        assert sim.walk("hA", "hB") == ["A", "B"]
        sending.cancel()
        await until(lambda: events(sim, "a") == [("busy", "raised"), ("busy", "cleared")], 10)


@pytest.mark.parametrize(("metric", "counter"), [("dropped", "tx_dropped"), ("errors", "errors")])
@simulated
async def test_a_burst_raises_a_total_for_good_and_a_rate_for_a_while(metric, counter):
    thresholds = [
        {"name": "total", "metric": metric, "above": 100},
        {"name": "burst", "metric": f"{metric}_per_second", "above": 10},
    ]
    async with Simulation(configured({"a": "AB"}, "AB", a={"thresholds": thresholds})) as sim:
        await asyncio.sleep(4)
        read = sim.switches["A"].read_counters
        sim.switches["A"].read_counters = lambda: read() | {1: replace(read()[1], **{counter: 500})}
        await asyncio.sleep(20)
        assert events(sim, "a") == [("total", "raised"), ("burst", "raised"), ("burst", "cleared")]
        sim.cut("A", "B")
        await until(lambda: events(sim, "a")[-1] == ("total", "cleared"), 3)


def load(tmp_path, *entries):
    file = tmp_path / "disco.yaml"
    file.write_text(
        "area: a\nsecret: long-enough\nthresholds:\n" + "".join(f"  - {{{e}}}\n" for e in entries)
    )
    return load_config(file)


@pytest.mark.parametrize(
    ("metric", "text", "level"),
    [
        ("latency", "20ms", 0.02),
        ("loss", "5%", 0.05),
        ("load", "0.9", 0.9),
        ("rate", "8M", 8e6),
        ("errors", "0", 0),
    ],
)
def test_levels_are_read_in_the_unit_of_their_metric(tmp_path, metric, text, level):
    assert load(tmp_path, f"name: x, metric: {metric}, above: {text}").thresholds[0].above == level


@pytest.mark.parametrize(
    ("entry", "advice"),
    [
        ("name: x, metric: latncy, above: 20ms", "latency"),
        ("name: x, metric: latency, above: 50", "20ms"),
        ("name: x, metric: loss, above: 5", "5%"),
        ("name: x, metric: errors, above: .nan", "number of packets"),
        ("name: x, metric: errors, above: -1", "number of packets"),
        ("name: x, metric: errors, above: 1, clear: 2", "Lower it"),
        ("name: x, metric: errors, above: 1, port: 2", "Add `switch:`"),
        ("name: x, metric: errors, above: 1, avid: no", "avoid"),
        ("name: x, metric: errors", "above"),
        ("name: first, metric: errors, above: 1", "listed twice"),
        ("name: weak-loss, metric: loss, above: 1%", "built in"),
    ],
)
def test_a_bad_threshold_is_refused_with_its_line_and_a_remedy(tmp_path, entry, advice):
    with pytest.raises(ConfigError) as refusal:
        load(tmp_path, "name: first, metric: loss, above: 1%", entry)
    assert "line 5: thresholds[1]" in str(refusal.value) and advice in str(refusal.value)
