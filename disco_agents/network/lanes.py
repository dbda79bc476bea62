"""The explicit paths that agents want in this area, and the bandwidth that is set aside on its ports."""

import asyncio
import math
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass

from disco_agents.network.events import Event
from disco_agents.routing.interior import End
from disco_agents.schemas.lanes import LANE_LABELS, Lane

_LINGER_TIME = 0.5
"""For the frames that are under way in a lane when it closes."""
_SWEEP_PERIOD = 0.25
"""Lanes that closed at about the same time go together, which costs each switch one write."""


@dataclass(frozen=True, slots=True)
class LanesChanged(Event):
    pass


class OutOfLabelsError(Exception):
    pass


async def _no_switches(_: Sequence[str]) -> bool:
    return False


async def _none_unconfirmed(timeout: float, among: Iterable[int]) -> dict[int, str]:
    return {}


class Lanes:
    """Lanes are not stored. To keep one over a restart, store what `put` returned and put that at start."""

    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self.confirmed: Callable[[Sequence[str]], Awaitable[bool]] = _no_switches
        """Waits for the switches, and says whether they hold all rules of the lanes with these names."""
        self.unconfirmed: Callable[[float, Iterable[int]], Awaitable[dict[int, str]]] = _none_unconfirmed
        """`Reconciler.unconfirmed`."""
        self.ready: Callable[[], bool] = lambda: False
        """The area's switches take lanes, and the model of them is whole."""
        self.refusal: Callable[[int], str | None] = lambda _: None
        """What a switch refuses to hold, if anything, in words that follow its name."""
        self.named: dict[str, Lane] = {}
        self.by_label: dict[int, Lane] = {}
        """Includes the closed lanes that linger, without their selectors."""
        self.reserved: dict[End, int] = {}
        """bit/s out of each port that other traffic must leave free."""
        self.policed: Counter[int] = Counter()
        """How many lanes have a rate, by their first switch."""
        self._changed_labels: dict[int, None] = {}
        self._changed_switches: dict[int, None] = {}
        self._last_label = 0

    @property
    def idle(self) -> bool:
        return len(self.named) == len(self.by_label)

    @property
    def full(self) -> bool:
        return len(self.by_label) >= LANE_LABELS

    def put(self, name: str, lane: Lane) -> Lane:
        """Opens a lane, or moves it without losing a frame. Returns it with its label."""
        old = self.named.get(name)
        if old and old.hops == lane.hops:
            label = old.label
        else:
            label = lane.label if lane.label and lane.label not in self.by_label else self.free_label()
            self.remove(name)
        lane = self.named[name] = lane if lane.label == label else lane.model_copy(update={"label": label})
        self._set(label, lane)
        return lane

    def remove(self, name: str) -> None:
        """The label of a `waiting` lane is free at once. A lane that takes it now also takes its rules."""
        if (lane := self.named.pop(name, None)) and lane.waiting:
            self._set(lane.label, None)
        elif lane:
            self._set(lane.label, lane if lane.labelled else lane.model_copy(update={"selectors": ()}))
            loop = asyncio.get_running_loop()
            end = math.ceil((loop.time() + _LINGER_TIME) / _SWEEP_PERIOD) * _SWEEP_PERIOD
            loop.call_at(end, self._set, lane.label, None)

    def set_aside(self, end: End, rate: int) -> None:
        if rate:
            self.reserved[end] = rate
        else:
            self.reserved.pop(end, None)
        self._changed_switches[end[0]] = None
        self._emit(LanesChanged())

    def take_changes(self) -> tuple[dict[int, None], dict[int, None]]:
        """For the compiler: the labels whose lanes changed, and the switches whose `reserved` did."""
        changes = self._changed_labels, self._changed_switches
        self._changed_labels, self._changed_switches = {}, {}
        return changes

    def _set(self, label: int, lane: Lane | None) -> None:
        if lane == self.by_label.get(label):
            return
        for each, change in ((self.by_label.get(label), -1), (lane, 1)):
            if each and each.rate and each.selectors:
                self.policed[each.hops[0][0]] += change
        if lane:
            self.by_label[label] = lane
        else:
            del self.by_label[label]
        self._changed_labels[label] = None
        self._emit(LanesChanged())

    def free_label(self) -> int:
        """In turn from a random one, so that an old label that is still being sent meets no new lane."""
        self._last_label = self._last_label or random.randint(1, LANE_LABELS // 4)
        if self.full:
            raise OutOfLabelsError(f"all {LANE_LABELS} lane labels are in use")
        while True:
            self._last_label = self._last_label % LANE_LABELS + 1
            if self._last_label not in self.by_label:
                return self._last_label
