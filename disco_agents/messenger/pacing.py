"""Runs an action at once the first time, and consolidates a burst."""

import asyncio
from collections.abc import Callable


class Paced:
    """`trigger` runs the action after this turn of the loop, but at most once in each `interval`."""

    def __init__(self, interval: float, action: Callable[[], None]) -> None:
        self._interval = interval
        self._action = action
        self._earliest = float("-inf")
        self._handle: asyncio.Handle | None = None
        self._closed = False

    @property
    def waiting(self) -> bool:
        return self._handle is not None

    def trigger(self) -> None:
        if self._handle is None and not self._closed:
            loop = asyncio.get_running_loop()
            due = loop.time() >= self._earliest
            self._handle = loop.call_soon(self._run) if due else loop.call_at(self._earliest, self._run)

    def close(self) -> None:
        self._closed = True
        if self._handle:
            self._handle.cancel()
            self._handle = None

    def _run(self) -> None:
        self._handle = None
        self._earliest = asyncio.get_running_loop().time() + self._interval
        self._action()
