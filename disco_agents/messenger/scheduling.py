"""Keeps work that only reads from delaying the node's own, on the loop that both share.

A step is what a coroutine does between two waits. Steps of low priority run one at a time, and after each
slice of them the loop is left to everything else for as long as the slice took. On the simulator's clock
work takes no time, so there nothing waits.
"""

import asyncio
import types
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Generator, Hashable, Iterable
from typing import Any, Generic, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

P = ParamSpec("P")
T = TypeVar("T")

SLICE = 0.002
AGENT_QUEUE = "agent "
"""With its name, the queue for an agent's own code."""
_LONGEST_REST = 1.0
_HARMFUL_STEP = 1.0
"""From about here on, standbys and neighbours give a node up."""
_MEMORY = 60.0


class _Scheduler:
    """Serves its queues round-robin, so that many readers of one thing do not hold up those of another."""

    def __init__(self) -> None:
        self.stepping = False
        self.last_harm: tuple[float, str, float] | None = None
        """When, in which queue, and for how long."""
        self._busy = False
        """A step runs or has been called up, or the rest after a slice lasts."""
        self._used = 0.0
        self._queues: dict[str, deque[asyncio.Future[None]]] = {}

    @types.coroutine
    def run(self, queue: str, work: Coroutine[Any, Any, T]) -> Generator[Any, None, T]:
        """Stands between `work` and its task, and passes on all that they say to each other."""
        loop = asyncio.get_running_loop()
        error: BaseException | None = None
        while True:
            turn = None
            if error is None or isinstance(error, Exception):  # A cancellation never waits.
                turn = self._ask_for_turn(queue)
                try:
                    yield from turn
                except BaseException as interruption:
                    error = interruption
                    turn.cancel()
            began, self.stepping = loop.time(), True
            try:
                awaited = work.send(None) if error is None else work.throw(error)
            except StopIteration as end:
                result: T = end.value
                return result
            finally:
                error, self.stepping = None, False
                self._used += (took := loop.time() - began)
                # Our own steps are short: one that seems long was in a process that stood still.
                if took >= _HARMFUL_STEP and queue.startswith(AGENT_QUEUE):
                    self.last_harm = began + took, queue, took
                if turn and not turn.cancelled():
                    self._call_next()
            try:
                yield awaited
            except BaseException as thrown:
                error = thrown

    def _ask_for_turn(self, queue: str) -> asyncio.Future[None]:
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if self._busy:
            self._queues.setdefault(queue, deque()).append(turn)
        else:
            self._busy = True
            turn.set_result(None)
        return turn

    def _call_next(self) -> None:
        if self._used >= SLICE:
            rest, self._used = min(self._used, _LONGEST_REST), 0.0
            asyncio.get_running_loop().call_later(rest, self._call_next)
            return
        while self._queues:
            waiting = self._queues.pop(name := next(iter(self._queues)))
            turn = waiting.popleft()
            if waiting:
                self._queues[name] = waiting
            if not turn.cancelled():
                turn.set_result(None)
                return
        self._busy = False


_schedulers = WeakKeyDictionary[asyncio.AbstractEventLoop, _Scheduler]()


async def low_priority(
    queue: str, work: Callable[P, Coroutine[Any, Any, T]], /, *args: P.args, **kwargs: P.kwargs
) -> T:
    """Runs `work`, but not the tasks that it starts. No step is interrupted: long loops need `sliced`."""
    loop = asyncio.get_running_loop()
    scheduler = _schedulers.get(loop) or _schedulers.setdefault(loop, _Scheduler())
    if scheduler.stepping:
        return await work(*args, **kwargs)
    return await scheduler.run(queue, work(*args, **kwargs))


def problems() -> list[str]:
    loop = asyncio.get_running_loop()
    if (scheduler := _schedulers.get(loop)) and scheduler.last_harm:
        when, queue, took = scheduler.last_harm
        if loop.time() - when < _MEMORY:
            return [
                f"The {queue} held up the node and its keep-alives for {took:.1f} s while it served a read. "
                "Have its code await between parts of its work, or unload it."
            ]
    return []


async def sliced(items: Iterable[T]) -> AsyncIterator[T]:
    """Ends the step after each slice of time. The model changes meanwhile, so give it a copy."""
    now = asyncio.get_running_loop().time
    end = now() + SLICE
    for item in items:
        yield item
        if now() >= end:
            await asyncio.sleep(0)
            end = now() + SLICE


class SharedReads(Generic[T]):
    """Runs one read at a time. Callers that wait with equal keys share the latest one's, so none is stale."""

    def __init__(self, queue: str) -> None:
        self._queue = queue
        self._one_at_a_time = asyncio.Lock()
        self._waiting: dict[Hashable, tuple[asyncio.Task[T], Callable[[], Coroutine[Any, Any, T]]]] = {}

    def run(self, read: Callable[[], Coroutine[Any, Any, T]], key: Hashable = None) -> Awaitable[T]:
        if key in self._waiting:
            task, _ = self._waiting[key]
        else:
            task = asyncio.create_task(self._run(key))
            # All its callers may have left, and asyncio would log a failure that nobody has seen.
            task.add_done_callback(lambda task: task.cancelled() or task.exception())
        self._waiting[key] = task, read
        return asyncio.shield(task)

    async def _run(self, key: Hashable) -> T:
        async with self._one_at_a_time:
            _, read = self._waiting.pop(key)
            return await low_priority(self._queue, read)
