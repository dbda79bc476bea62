"""Larger areas take more time, so that a node's idle load stays flat and bursts of news cost one compile."""

import asyncio
from contextlib import suppress
from functools import lru_cache
from math import inf
from typing import NamedTuple

from disco_agents.openflow.datapath import Datapath, SwitchError

_PORTS_AT_FULL_RATE = 100
_MOST_PATIENCE = 5.0


class Pace(NamedTuple):
    """Both factors are 1 in a small area."""

    stretch: float
    """For periods."""
    patience: float
    """For waits that a busy controller, here or next door, must not overrun."""

    @staticmethod
    @lru_cache(16)
    def of(ports: int) -> "Pace":
        stretch = max(1.0, 2 * ports / _PORTS_AT_FULL_RATE - 1)
        return Pace(stretch, min(stretch, _MOST_PATIENCE))

    @property
    def large(self) -> bool:
        return self.stretch > 1


class Backlogs:
    """Tells a lost frame from one that waits in a queue. Repeating the second only lengthens the queue."""

    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._clear_until: dict[int, float] = {}
        self._asking: dict[int, asyncio.Task[None]] = {}

    def passed(self, datapath: Datapath, sent: float) -> bool:
        """Whether the switch has answered something that left no earlier than `sent`. If not, it is asked."""
        if self._clear_until.get(datapath.id, -inf) >= sent:
            return True
        if datapath.id not in self._asking:
            self._asking[datapath.id] = asyncio.create_task(self._ask(datapath))
        return False

    def forget(self, dpid: int) -> None:
        self._clear_until.pop(dpid, None)

    def stop(self) -> None:
        for task in self._asking.values():
            task.cancel()

    async def _ask(self, datapath: Datapath) -> None:
        asked = self._clock()
        with suppress(SwitchError):
            await datapath.round_trip()
            self._clear_until[datapath.id] = asked
        del self._asking[datapath.id]
