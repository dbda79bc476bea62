"""Past a limit of routing or of look-ups, the rest works on and the status says what is wrong."""

import asyncio
from collections import Counter

import pytest

from disco_agents.messenger import wire
from disco_agents.network import model, path_limits, questions
from disco_agents.network.origin import Origin
from disco_agents.routing.metric import LIMIT, LONGEST
from disco_agents.schemas.paths import MAX_BORDERS, Summary
from disco_agents.sim.simulation import Simulation
from tests.core.support import counter, problems
from tests.sim.support import network, simulated


def test_the_largest_summary_fits_into_a_record():
    areas = tuple(f"{number:063}" for number in range(4096))
    end = f"{areas[0]}/{2**64 - 1}:{2**32 - 1}"
    summary = Summary(
        areas=areas,
        borders={f"{end}={end[4:]}{number:04}": areas[:13] for number in range(MAX_BORDERS)},
        distances=(LONGEST - 1,) * (MAX_BORDERS * (MAX_BORDERS - 1) // 2),
    )
    assert len(wire.dump(summary)) > 0.9 * wire.MAX_BODY


@pytest.mark.parametrize(
    ("links", "parents", "crowded"), [("AB AB AB AC", {}, "a"), ("AC AC BD BC AB", {"a": "r", "b": "r"}, "r")]
)
@simulated
async def test_borders_beyond_the_limit_are_left_unused_and_no_neighbour_is_cut_off(
    monkeypatch, links, parents, crowded
):
    monkeypatch.setattr(path_limits, "MAX_BORDERS", 3)
    areas = {name.lower(): name for name in sorted(set(links) - {" "})}
    async with Simulation(network(areas, links, parents)) as sim:
        assert "can use 3 borders, and this one has 1 more" in problems(sim, crowded)
        assert sim.nodes[crowded].counters["border_overflows"] == 1
        for host in list(sim.hosts)[1:]:
            assert await sim.ping("hA", host)
            assert await sim.ping(host, "hA")
        sim.cables[0].cut()
        await sim.converge()
        assert problems(sim, crowded) == ""


@pytest.mark.parametrize(
    ("limit", "words", "name"),
    [
        (LIMIT._replace(cost=40), "A whole one of 40 or more", "path_cost_warnings"),
        (LIMIT._replace(crossings=8), "crosses 8 or more", "path_length_warnings"),
    ],
)
@simulated
async def test_a_node_warns_while_paths_are_near_a_limit(monkeypatch, limit, words, name):
    monkeypatch.setattr(path_limits, "LIMIT", limit)
    async with Simulation(network({x.lower(): x for x in "ABCD"}, "AB BC9 CD9", hosts="AD")) as sim:
        assert words in problems(sim, "a")
        assert sim.nodes["a"].counters[name] == 1
        assert await sim.ping("hA", "hD")
        sim.cut("B", "C")
        await sim.converge()
        assert problems(sim, "a") == ""


@simulated
async def test_a_scan_does_not_push_out_the_look_ups_that_serve_traffic(monkeypatch):
    monkeypatch.setattr(questions, "MOST_FRUITLESS", 5)
    monkeypatch.setattr(questions, "MOST_OWN_QUESTIONS", 20)
    async with Simulation(network({"a": "A", "b": "B"}, "AB", {"a": "r", "b": "r"})) as sim:
        area, mac = sim.nodes["a"].network, sim.hosts["hB"].mac
        assert await area.find(mac)
        for number in range(30):
            assert await area.find(f"0/10.9.0.{number}") is None
        assert mac in area.questions.keys()  # noqa: SIM118
        assert counter(sim, "lookups_withdrawn") >= 25


@simulated
async def test_look_ups_beyond_the_limit_end_at_once(monkeypatch):
    monkeypatch.setattr(model, "MOST_WAITING", 3)
    area = model.Network("a")
    waiting = [asyncio.create_task(area.find(f"0/10.0.0.{number}", patience=5)) for number in range(5)]
    done, _ = await asyncio.wait(waiting, timeout=1)
    assert len(done) == area.counters["lookups_refused"] == 2
    await asyncio.wait(waiting)


def test_a_childs_questions_beyond_its_share_wait_for_room(monkeypatch):
    monkeypatch.setattr(questions, "MOST_OF_A_CHILD", 2)
    counters, greedy, modest = Counter(), Origin("a", True), Origin("b", True)
    asked = questions.Questions(Origin("r", True), lambda _: None, counters)
    for key in "wxyz":
        asked.set_asked(greedy, key, True)
    asked.set_asked(modest, "y", True)
    assert (asked.askers("y"), counters["lookups_refused"]) == ([modest], 2)
    assert "2 of them get no answer" in asked.problems()[0]
    asked.set_asked(greedy, "z", False)
    asked.set_asked(greedy, "w", False)
    assert (asked.keys(), asked.askers("y"), asked.problems()) == (["x", "y"], [modest, greedy], [])
