"""A standby's watch on its leader."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from disco_agents.instance.link import QUICK_PULSE, Link
from disco_agents.openflow.datapath import SwitchError
from disco_agents.schemas.instances import Presence, Pulse

Knock = Callable[[tuple[str, int]], Awaitable[bool | None]]

TICK = QUICK_PULSE
PATIENCE = 0.3
PRESENCE_PERIOD = 3 * TICK
_BUS_PATIENCE = 0.9
"""Through the broker alone. Those messages wait for the leader's loop, which pulses do not."""
_RECONNECTION_TIME = 2.0
_KNOCK_AFTER = 2 * TICK
_KNOCK_TIMEOUT = 0.1
_WITNESSES = 3


async def knock(address: tuple[str, int]) -> bool | None:
    """Whether a process listens there; None if there is no telling."""
    try:
        async with asyncio.timeout(_KNOCK_TIMEOUT):
            transport, _ = await asyncio.get_running_loop().create_connection(asyncio.Protocol, *address)
    except (ConnectionRefusedError, ConnectionResetError):
        return False
    except (OSError, ValueError, OverflowError):
        return None
    transport.close()
    return True


class Vigil:
    """Silence counts only while our own messages come back, so no stall of ours or of a path adds to it."""

    def __init__(self, knock: Knock) -> None:
        self.leader: Pulse | Presence | None = None
        self.silence = 0.0
        self.pulse_heard = False
        self._knock = knock
        self._gone: int | None = None
        """The life of a leader that is known to have ended."""
        self._door: tuple[int, tuple[str, int]] | None = None
        self._door_opened = False
        """A refusal counts only where a knock was once answered: a firewall refuses too."""
        self._answered = self._echoed = False
        self._news = asyncio.Event()
        self._tasks: dict[object, asyncio.Task[None]] = {}

    @property
    def content(self) -> bool:
        return self.leader is not None and self._gone is None and self.silence < PATIENCE / 2

    async def pause(self) -> None:
        """Until the next tick, or the news that the leader has gone."""
        with suppress(TimeoutError):
            async with asyncio.timeout(TICK):
                await self._news.wait()
        self._news.clear()

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    def heard(self, leader: Pulse | Presence) -> None:
        # A pulse may have been overtaken by the news. Later ones show that the leader is back.
        if leader.life == self._gone and self.silence < _KNOCK_AFTER:
            return
        self.leader, self.silence, self._gone = leader, 0.0, None
        if isinstance(leader, Pulse):
            self.pulse_heard = True
            if leader.address and (not self._door or self._door[0] != leader.life):
                self._door, self._door_opened = (leader.life, leader.address), False
                self._start("knock", self._try_door)

    def resigned(self, life: int) -> None:
        if self.leader and self.leader.life == life and self._gone is None:
            self._gone, self.silence = life, 0.0
            self._news.set()

    def echoed(self) -> None:
        """Our own presence came back from the broker."""
        self._echoed = True

    def tick(self, witnesses: Sequence[Link], broker_connected: bool) -> float:
        """How far the silence has gone beyond our patience."""
        answered, echoed, self._answered, self._echoed = self._answered, self._echoed, False, False
        if witnesses:
            self.silence = max(self.silence, 0.0) + TICK * answered
            for link in witnesses[:_WITNESSES]:
                self._start(link, partial(self._probe, link))
            if self._door_opened and self.silence >= _KNOCK_AFTER:
                self._start("knock", self._try_door)
        elif self._gone is not None:
            self.silence += TICK
        elif self.leader and not broker_connected:
            self.silence = -_RECONNECTION_TIME
        else:
            self.silence += PRESENCE_PERIOD * echoed
        if self._gone is not None:
            return self.silence
        return self.silence - (_BUS_PATIENCE if self.leader and not witnesses else PATIENCE) + TICK / 2

    def _start(self, key: object, work: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            try:
                await work()
            finally:
                del self._tasks[key]

        if key not in self._tasks:
            self._tasks[key] = asyncio.create_task(run())

    async def _probe(self, link: Link) -> None:
        with suppress(SwitchError):
            await link.datapath.round_trip()
            self._answered = True

    async def _try_door(self) -> None:
        door = self._door
        assert door is not None
        answer = await self._knock(door[1])
        if door is not self._door:
            return
        if answer:
            self._door_opened = True
        elif answer is False and self._door_opened and self.silence >= _KNOCK_AFTER:
            self.resigned(door[0])
