"""Holds down a link that keeps failing, so that routes do not chase it."""

import asyncio
from collections import deque

from disco_agents.routing.interior import End

_FALLS = 4
_WINDOW = 10.0
_HOLD_TIME = 5.0


class Flaps:
    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._falls: dict[End, deque[float]] = {}
        self._held_until: dict[End, float] = {}

    def fell(self, end: End) -> None:
        now = self._clock()
        self._falls = {port: times for port, times in self._falls.items() if now - times[-1] < _WINDOW}
        self._held_until = {port: until for port, until in self._held_until.items() if now < until}
        times = self._falls.setdefault(end, deque(maxlen=_FALLS))
        times.append(now)
        if end in self._held_until or (len(times) == _FALLS and now - times[0] < _WINDOW):
            self._held_until[end] = now + _HOLD_TIME

    def holds(self, end: End) -> bool:
        return end in self._held_until and self._clock() < self._held_until[end]

    def problems(self) -> list[str]:
        return [
            f"The link at switch {switch} port {port} flaps, and is held down until it has stayed up for "
            f"{_HOLD_TIME:g} s. Check its cable."
            for switch, port in self._held_until
            if self.holds((switch, port))
        ]
