"""Thins out the periodic messages that cross weak links."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass

WEAK_PERIOD = 10.0
_MAX_SERIES = 4096


@dataclass(slots=True)
class _Series:
    due: float
    held: Callable[[], None] | None = None


class Throttle:
    """Of each series, the first passes at once, and then the newest of every period."""

    def __init__(self) -> None:
        self._series: dict[Hashable, _Series] = {}

    def offer(self, key: Hashable, send: Callable[[], None]) -> None:
        if series := self._series.get(key):
            series.held = send
            return
        if len(self._series) < _MAX_SERIES:
            self._series[key] = _Series(asyncio.get_running_loop().time() + WEAK_PERIOD)
        send()

    def tick(self) -> None:
        now = asyncio.get_running_loop().time()
        for key, series in list(self._series.items()):
            if now < series.due:
                continue
            if series.held is None:
                del self._series[key]
            else:
                self._series[key] = _Series(series.due + WEAK_PERIOD)
                series.held()

    def discard_held(self) -> None:
        """After a change of routes, a held message could arrive after its successor."""
        for series in self._series.values():
            series.held = None
