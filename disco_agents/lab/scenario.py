"""Failure scenarios: plays stages again and again, and times what the controllers do about each."""

import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import pairwise
from typing import NamedTuple

from scipy.special import stdtrit

from disco_agents.lab.channel import Act, ChannelWatch, Sighting
from disco_agents.lab.errors import Unmet
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab_steps import Scenario, Stage, Step

_BURST_GAP = 0.25
"""Ends a burst of rule changes. The backups are renewed after a longer pause, and do not count."""
_QUIET = 0.7
_PING_INTERVAL = 0.005

Figures = dict[tuple[str, str], float]
"""By event and measure."""


class Change(NamedTuple):
    time: float
    """Taken just before it, comparable with `time.time()`."""
    area: str | None


class ScenarioRun:
    def __init__(self, lab: Lab, play: Callable[[Step], None], changes: Sequence[Change]) -> None:
        """`play` does a step, and appends to `changes` if that changes the network."""
        self._lab, self._play, self._changes = lab, play, changes
        self._sizes = Counter(switch.area for switch in lab.topology.switches)
        self.samples: dict[tuple[str, str, str], list[float]] = {}
        """By stage, event and measure: milliseconds, or a count."""

    def run(self, scenario: Scenario) -> None:
        for number in range(1, scenario.repeat + 1):
            for stage in scenario.stages:
                try:
                    figures = self._stage(stage, scenario.ping)
                except Unmet as error:
                    raise Unmet(f"stage {stage.name}, repetition {number}: {error}") from None
                for key, value in figures.items():
                    self.samples.setdefault((stage.name, *key), []).append(value)

    def report(self) -> str:
        rows = [("stage", "event", "", "mean", "95% interval")]
        for key, values in self.samples.items():
            interval = f"± {half_width(values):.1f}" if len(values) > 1 else "-"
            rows.append((*key, f"{statistics.mean(values):.1f}", interval))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<<>>", widths, strict=True))
            for row in rows
        )

    def _stage(self, stage: Stage, hosts: tuple[str, str] | None) -> Figures:
        ping = self._lab.keep_pinging(*hosts, interval=_PING_INTERVAL) if hosts else None
        with closing(ChannelWatch(self._lab)) as watch:
            began, earlier = time.time(), len(self._changes)
            for step in stage.do:
                self._play(step)
            changes = self._changes[earlier:] or [Change(began, None)]

            def settled() -> list[Figures]:
                figures, seen = self._measure(stage, changes, watch.sightings()), watch.sightings()
                if time.time() - max([changes[-1].time, *(each.time for each in seen[-1:])]) < _QUIET:
                    raise Unmet("the controllers are still at work")
                return [figures]

            (figures,) = wait_until(settled, stage.within, "the expected events")
        expected = {False: stage.events.takeover, True: stage.events.adoption}
        for seen in watch.sightings():
            if seen.act is Act.LEADS and seen.area not in expected[seen.foreign]:
                raise Unmet(f"unexpected {'adoption by' if seen.foreign else 'takeover in'} {seen.area}")
        figures["rules", "changed"] = sum(seen.act is Act.WRITES for seen in watch.sightings())
        if ping:
            result = ping.stop()
            if result.duplicates or (stage.max_lost is not None and result.lost > stage.max_lost):
                raise Unmet(f"pings: {result}")
            figures["pings", "lost"] = result.lost
            figures["pings", "longest gap (ms)"] = result.longest_gap * 1000
        return figures

    def _measure(self, stage: Stage, changes: Sequence[Change], sightings: list[Sighting]) -> Figures:
        """The slowest area counts. Its clock starts at the last action on it, else at the first of all."""
        figures: Figures = {}
        for event, areas in stage.events:
            for area in areas:
                start = max((each.time for each in changes if each.area == area), default=changes[0].time)
                seen = [each for each in sightings if each.area == area and each.time >= start]
                if not (span := self._span(event, area, seen)):
                    raise Unmet(f"no {event} at {area}")
                first, last = span
                times = {"start-up" if event == "join" else "detection": first - start}
                times["path change" if event == "reroute" else "role change"] = last - first
                times["total" if event == "join" else "recovery"] = last - start
                for measure, seconds in times.items():
                    key = event, f"{measure} (ms)"
                    figures[key] = max(figures.get(key, 0), seconds * 1000)
        return figures

    def _span(self, event: str, area: str, seen: list[Sighting]) -> tuple[float, float] | None:
        """The first sign of an event, and its end. None until it is complete."""
        if event == "reroute":
            writes = [each.time for each in seen if each.act is Act.WRITES]
            ends = (at for at, later in pairwise([*writes, math.inf]) if later - at > _BURST_GAP)
            return (writes[0], next(ends)) if writes else None
        opening, ending = (Act.CONNECTS, Act.SUBMITS) if event == "join" else (Act.CLAIMS, Act.LEADS)
        opened: dict[tuple[int, int], float] = {}
        ended: dict[tuple[int, int], float] = {}
        for each in seen:
            if each.foreign == (event == "adoption"):
                if each.act is opening:
                    opened.setdefault(each.connection, each.time)
                elif each.act is ending and each.connection in opened:
                    ended.setdefault(each.connection, each.time)
        needed = 1 if event == "adoption" else self._sizes[area]
        return (min(opened.values()), max(ended.values())) if len(ended) >= needed else None


def half_width(values: Sequence[float]) -> float:
    """Of the 95% confidence interval of their mean, by Student's t."""
    return float(stdtrit(len(values) - 1, 0.975)) * statistics.stdev(values) / math.sqrt(len(values))
