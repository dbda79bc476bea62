"""Thins out the periodic messages that cross weak links."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass

WEAK_PERIOD = 10.0
_MAX_SERIES = 4096
_MAX_HELD_BYTES = 32 * 2**20


@dataclass(slots=True)
class _Series:
    due: float
    held: Callable[[], None] | None = None
    size: int = 0


class Throttle:
    """Of each series, the first passes at once, and then the newest of every period."""

    def __init__(self) -> None:
        self._series: dict[Hashable, _Series] = {}
        self._held_bytes = 0

    def offer(self, key: Hashable, send: Callable[[], None], size: int) -> None:
        """What there is no room to hold passes at once."""
        if series := self._series.get(key):
            self._release(series)
            if self._held_bytes + size <= _MAX_HELD_BYTES:
                series.held, series.size = send, size
                self._held_bytes += size
                return
        elif len(self._series) < _MAX_SERIES:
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
                self._release(series)

    def discard_held(self) -> None:
        """After a change of routes, a held message could arrive after its successor."""
        for series in self._series.values():
            self._release(series)

    def _release(self, series: _Series) -> None:
        self._held_bytes -= series.size
        series.held, series.size = None, 0
