"""An asyncio loop on a virtual clock: waiting costs no real time."""

import asyncio
import contextvars
import random
import selectors
import time
import weakref
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_DAY = 86_400.0
_MOST_CATCHING_UP = 0.25
_process: contextvars.ContextVar["Process"] = contextvars.ContextVar("process")


class DeadlockError(RuntimeError):
    """The main task waits for something that does not come."""


class Process:
    """Tasks and timers, with all that they start, which can be frozen together as by SIGSTOP."""

    def __init__(self) -> None:
        loop = asyncio.get_running_loop()
        if not isinstance(loop, VirtualLoop):
            raise RuntimeError("a simulation needs the virtual clock: start it with sim.clock.run()")
        self._loop = loop
        self._context = contextvars.Context()
        self._context.run(_process.set, self)
        self.clock_error = 0.0
        """By how many seconds its time of day is ahead."""

    @property
    def frozen(self) -> bool:
        return self in self._loop.ready.parked

    @property
    def backlog(self) -> int:
        return len(self._loop.ready.parked.get(self, ()))

    def call(self, callback: Callable[..., object], *args: object) -> None:
        self._loop.call_soon(callback, *args, context=self._context)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return self._loop.create_task(work, context=self._context.copy())

    def freeze(self) -> None:
        self._loop.ready.parked.setdefault(self, [])

    def thaw(self) -> None:
        self._loop.ready.extend(self._loop.ready.parked.pop(self, ()))


class _ReadyQueue(deque[asyncio.Handle]):
    """Every callback passes through here when it is due; those of a frozen process are set aside."""

    def __init__(self) -> None:
        super().__init__()
        self.parked: dict[Process, list[asyncio.Handle]] = {}

    def append(self, handle: asyncio.Handle, /) -> None:
        if self.parked and (owner := handle._context.get(_process)) in self.parked:  # type: ignore[attr-defined]
            self.parked[owner].append(handle)
        else:
            deque.append(self, handle)


class _Clock(selectors.SelectSelector):
    """Stands in for the selector: where a loop would sleep, the time jumps."""

    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise DeadlockError("every task is waiting and no timer is set")
        self.now += timeout
        if self.now > _DAY >= self.now - timeout:
            raise DeadlockError("the main task is still waiting after a virtual day")
        return []


class _PacedClock(_Clock):
    """Waits for sockets, and never runs ahead of real time. Work takes no time, so none times out."""

    def __init__(self) -> None:
        super().__init__()
        self._origin = time.monotonic()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        due = self.now + (_DAY if timeout is None else timeout)
        self._origin = max(self._origin, time.monotonic() - self.now - _MOST_CATCHING_UP)
        ready = selectors.SelectSelector.select(self, max(0.0, self._origin + due - time.monotonic()))
        self.now = min(due, max(self.now, time.monotonic() - self._origin)) if ready else due
        return ready


class VirtualLoop(asyncio.SelectorEventLoop):
    """Runs timers and callbacks only: unless it is `paced`, sockets and threads never wake it."""

    def __init__(self, paced: bool = False) -> None:
        self._clock = _PacedClock() if paced else _Clock()
        super().__init__(self._clock)
        self._began = None if paced else time.time()
        self._ready = self.ready = _ReadyQueue()
        self.tasks: weakref.WeakSet[asyncio.Task[Any]] = weakref.WeakSet()

    def time(self) -> float:
        return self._clock.now

    def wall_time(self) -> float:
        """The time of day of the process that asks."""
        process = _process.get(None)
        true = time.time() if self._began is None else self._began + self._clock.now
        return true + (process.clock_error if process else 0.0)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        task: asyncio.Task[Any] = super().create_task(coro, **options)
        self.tasks.add(task)
        return task


def run(main: Coroutine[Any, Any, T], seed: int = 0, paced: bool = False) -> T:
    """Run `main` from time 0 with `random` seeded, and return its result.

    An exception that no task or callback handles ends the run and is raised here.
    """
    failures: list[BaseException] = []

    def fail(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        failures.append(context.get("exception") or RuntimeError(context["message"]))
        task.cancel()

    outer_state = random.getstate()
    random.seed(seed)
    loop = VirtualLoop(paced)
    loop.set_exception_handler(fail)
    task: asyncio.Task[T] = loop.create_task(main)
    try:
        with asyncio.Runner(loop_factory=lambda: loop):
            try:
                return loop.run_until_complete(task)
            finally:
                for process in list(loop.ready.parked):
                    process.thaw()
    finally:
        random.setstate(outer_state)
        # asyncio itself reports a failed task that nobody awaited only when it is collected.
        failures += [error for t in list(loop.tasks) if t._log_traceback and (error := t.exception())]
        if failures:
            raise failures[0]
