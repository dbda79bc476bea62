"""The work on held frames: bounded, and shared out so that no port can keep another waiting."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from disco_agents.routing.interior import End

log = logging.getLogger(__name__)

MOST_HELD = 4096
MOST_HELD_A_PORT = 256
CROWDED_SHARE = 8
"""What one port may hold once half of the room is taken."""
TURNS = 16
"""The new hosts and addresses of one port that one pass of the reconciler writes."""
_TURN_TIME = 3.0  # As long as a host goes on asking for an address.


@dataclass(slots=True)
class _Share:
    held: int = 0
    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(TURNS))


class Holding:
    def __init__(self, counters: Counter[str]) -> None:
        self.tasks: dict[asyncio.Task[None], End] = {}
        self._counters = counters
        self._loop = asyncio.get_running_loop()
        self._shares: dict[End, _Share] = {}

    def has_room(self, end: End) -> bool:
        """Counts a refusal."""
        held, total = self._shares[end].held if end in self._shares else 0, len(self.tasks)
        room = total < MOST_HELD and held < (MOST_HELD_A_PORT if 2 * total < MOST_HELD else CROWDED_SHARE)
        if not room:
            self._counters["frames_not_held"] += 1
        return room

    def spawn(self, end: End, work: Coroutine[None, None, None]) -> None:
        task = self._loop.create_task(work)
        self.tasks[task] = end
        if end not in self._shares:
            self._shares[end] = _Share()
        self._shares[end].held += 1
        task.add_done_callback(self._finished)

    @asynccontextmanager
    async def turn(self, end: End) -> AsyncIterator[bool]:
        """For costly work in one of the port's tasks. False for a frame that has waited too long."""
        began = self._loop.time()
        async with self._shares[end].turns:
            if not (in_time := self._loop.time() - began <= _TURN_TIME):
                self._counters["frames_not_held"] += 1
            yield in_time

    def _finished(self, task: asyncio.Task[None]) -> None:
        end = self.tasks.pop(task)
        self._shares[end].held -= 1
        if not self._shares[end].held:
            del self._shares[end]
        if not task.cancelled() and (error := task.exception()):
            self._counters["frame_errors"] += 1
            log.error("A frame could not be served", exc_info=error)
