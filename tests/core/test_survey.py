"""What a rooter keeps up to date in batches equals, byte for byte, what a new one computes singly."""

import random

import pytest

from benchmarks.paths import measure
from benchmarks.paths_rig import Shape
from disco_agents.messenger import wire
from disco_agents.network.origin import Origin
from disco_agents.network.paths import Paths
from disco_agents.network.survey import Survey
from disco_agents.routing.overlay import anchor_of
from disco_agents.schemas.paths import Anchor, Host, Summary
from disco_agents.sim.clock import run

OWN, READER = Origin("r", True), Origin("a", True)
ORIGINS = [READER, Origin("b", True), Origin("c", True), Origin("top", False)]
HOSTS = [Host(mac="02:00:00:00:00:01", area=area, switch=n, port=1) for area in "bc" for n in (1, 2)]


def some_borders(rng):
    return rng.choice(["p%", 'p%"', '%"é'])


def change(rng, paths):
    """From so few values that earlier states come back. Returns the anchor's name, if it was one."""
    origin, borders = rng.choice(ORIGINS), some_borders(rng)
    if rng.random() < 0.4:
        distances = tuple(rng.choices([0, 2, 9], k=len(borders) * (len(borders) - 1) // 2))
        summary = Summary(areas=(origin.area,), borders=dict.fromkeys(borders, ("z",)), distances=distances)
        return paths.set_summary(origin, summary if rng.random() < 0.9 else None)
    anchor = Anchor(distances={name: rng.choice([1, 5]) for name in borders}, part=rng.choice([None, "b/%d"]))
    name = rng.choice(HOSTS).anchor
    paths.set_anchor(origin, name, anchor if rng.random() < 0.3 else None)
    return name


def from_scratch(paths, reader, wanted):
    fresh = Paths(OWN, lambda _: None)
    for origin, summary in paths.summaries.items():
        fresh.set_summary(origin, summary)
    overlay, among = fresh.overlay(reader), reader.__ne__ if reader else lambda origin: origin.inside
    return {
        name: wire.dump(anchor_of(overlay.borders, overlay.reach(anchor.distances), anchor.part))
        for name, hosts in wanted.items()
        if (anchor := paths.anchor(hosts[""], among))
    }


@pytest.mark.parametrize("reader", [READER, None])
def test_anchors_are_right_after_any_run_of_changes(reader):
    rng, paths, wanted, told = random.Random(1), Paths(OWN, lambda _: None), {}, {}
    survey = Survey(paths, reader, wanted, told.__setitem__)
    for _ in range(400):
        events = []
        for _ in range(rng.randint(1, 4)):
            events.append(change(rng, paths))
            if rng.random() < 0.2:
                host = rng.choice(HOSTS)
                if not wanted.pop(host.anchor, None):
                    wanted[host.anchor] = {"": host}
                survey.measure(host.anchor)
        for name in dict.fromkeys(events):
            survey.anchor_changed(name) if name else survey.paths_changed()
        assert {name: each for name, each in told.items() if each} == from_scratch(paths, reader, wanted)


def test_areas_with_many_borders_route_as_networkx_does():
    """The benchmark ends with an error at any wrong path."""
    figures = run(measure(Shape(300, 3, borders=36), queries=30, cuts=1))
    assert len(figures.changes) == 2
