"""An asyncio loop on a virtual clock: waiting costs no real time."""

import asyncio
import gc
import random
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class DeadlockError(RuntimeError):
    """Every task waits, and no timer is left to wake one."""


class _Clock(selectors.SelectSelector):
    """Stands in for the selector: where a loop would sleep, the time jumps."""

    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise DeadlockError("every task is waiting and no timer is set")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Runs timers and callbacks only: sockets and threads never wake it."""

    def __init__(self) -> None:
        self._clock = _Clock()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now


def run(main: Coroutine[Any, Any, T], seed: int = 0) -> T:
    """Run `main` from time 0 with `random` seeded, and return its result.

    An exception that no task or callback handles ends the run and is raised here.
    """
    failures: list[BaseException] = []

    def fail(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        failures.append(context.get("exception") or RuntimeError(context["message"]))
        task.cancel()

    outer_state = random.getstate()
    random.seed(seed)
    try:
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            loop = runner.get_loop()
            loop.set_exception_handler(fail)
            task = loop.create_task(main)
            result = loop.run_until_complete(task)
    finally:
        random.setstate(outer_state)
        # asyncio reports a failed task that nobody awaited only when it is collected.
        gc.collect()
        if failures:
            raise failures[0]
    return result
