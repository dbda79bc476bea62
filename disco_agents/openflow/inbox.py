"""Carries events from os-ken's threads to the node's loop: in order, in batches and bounded."""

import asyncio
import logging
import threading
from collections import Counter, deque
from collections.abc import Callable, Hashable
from contextlib import suppress

log = logging.getLogger(__name__)

BATCH = 128
BATCH_A_SOURCE = 4
"""On top. A turn of the loop must take in the answers to all the probes that one turn can send."""
SOURCE_SHARE = 512
CROWDED = 2048
CROWDED_SHARE = 8
"""What one source may have waiting in a crowded inbox. Quiet sources, such as probes, need no more."""
FRAME_LIMIT = 8192
EVENT_LIMIT = 2 * FRAME_LIMIT


class Inbox:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._events: deque[tuple[Hashable, Callable[[], None]]] = deque()
        self._waiting: Counter[Hashable] = Counter()
        self._shed = 0
        self._counters: Counter[str] = Counter()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._scheduled = False

    @property
    def full(self) -> bool:
        """Events that cannot be shed have piled up: their senders must pause."""
        return len(self._events) >= EVENT_LIMIT

    def open(self, counters: Counter[str]) -> None:
        """Starts delivering on the running loop. What was posted before has waited."""
        self._counters = counters
        with self._lock:
            self._loop, self._scheduled = asyncio.get_running_loop(), True
        self._loop.call_soon(self._deliver)

    def close(self) -> None:
        with self._lock:
            self._loop = None
            self._events.clear()
            self._waiting.clear()

    def post(self, event: Callable[[], None], source: Hashable = None) -> None:
        """From any thread. An event with a source is a frame, and is shed beyond that source's share."""
        with self._lock:
            if source is not None:
                size = len(self._events)
                share = SOURCE_SHARE if size < CROWDED else CROWDED_SHARE
                if size >= FRAME_LIMIT or self._waiting[source] >= share:
                    self._shed += 1
                    return
                self._waiting[source] += 1
            self._events.append((source, event))
            loop = None if self._scheduled else self._loop
            self._scheduled = True
        if loop is not None:
            with suppress(RuntimeError):  # The loop has just closed.
                loop.call_soon_threadsafe(self._deliver)

    def expect(self) -> None:
        """On the loop, before it posts: that spares the system calls by which another thread wakes it."""
        with self._lock:
            if self._loop is not None and not self._scheduled:
                self._scheduled = True
                self._loop.call_soon(self._deliver)

    def _deliver(self) -> None:
        with self._lock:
            if self._loop is None:
                return
            size = min(BATCH + BATCH_A_SOURCE * len(self._waiting), len(self._events))
            batch = [self._events.popleft() for _ in range(size)]
            for source, _ in batch:
                if source is not None:
                    self._waiting[source] -= 1
                    if not self._waiting[source]:
                        del self._waiting[source]
            shed, self._shed = self._shed, 0
            self._scheduled = bool(self._events)
            if self._scheduled:
                self._loop.call_soon(self._deliver)
        if shed:
            self._counters["frames_shed"] += shed
        for _, event in batch:
            try:
                event()
            except Exception:
                self._counters["switch_event_errors"] += 1
                log.exception("A switch's event could not be handled")
