"""One agent's queue, tasks and subscriptions, kept apart from every other agent's."""

import asyncio
import inspect
import logging
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Literal, TypeVar

from disco_agents.schemas.api import AgentView

log = logging.getLogger(__name__)
K = TypeVar("K")
T = TypeVar("T")

QUEUE_LIMIT = 4096
QUEUE_BYTES = 32 * 2**20
HANDLER_TIMEOUT = 10.0
_JOBS_PER_TURN = 32
_CANCEL_TIMEOUT = 0.1
_LOG_INTERVAL = 10.0


class AgentError(Exception):
    """An agent's code failed. Its worker has counted and logged that."""


class Worker:
    def __init__(self, name: str) -> None:
        self.name = name
        self.state: Literal["running", "failed", "stopped"] = "running"
        self.handled = self.errors = self.dropped = 0
        self.last_error: str | None = None
        self._jobs: OrderedDict[Hashable, tuple[Callable[[], object], int]] = OrderedDict()
        self._bytes = 0
        self._wake = asyncio.Event()
        self._active = 0
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._cleanups: dict[Callable[[], None], None] = {}
        self._holdings: list[Callable[[], None]] = []
        self.closed = False
        self._quiet_until = float("-inf")

    @property
    def idle(self) -> bool:
        return not self._jobs and not self._active

    def view(self) -> AgentView:
        return AgentView.model_validate(self, from_attributes=True)

    def put(self, key: Hashable, job: Callable[[], object], droppable: bool = True, size: int = 0) -> bool:
        """Queues `job` unless one with an equal key waits. False if the queue had no room."""
        if self.closed:
            return True
        if key in self._jobs:
            # An event takes the later place, so that up, down, up ends with up. The rest must not starve.
            if droppable:
                self._jobs.move_to_end(key)
        elif droppable and (len(self._jobs) >= QUEUE_LIMIT or self._bytes + size > QUEUE_BYTES):
            self.dropped += 1
            return False
        else:
            self._jobs[key] = job, size
            self._bytes += size
            self._wake.set()
        return True

    def merging(self, handler: Callable[[dict[K, T]], object]) -> Callable[[dict[K, T]], None]:
        """Returns a function that queues changes for `handler`. They merge by key, and are never dropped."""
        waiting: dict[K, T] = {}

        def hand_over() -> object:
            changes = waiting.copy()
            waiting.clear()
            return handler(changes)

        def collect(changes: dict[K, T]) -> None:
            waiting.update(changes)
            self.put(hand_over, hand_over, droppable=False)

        return collect

    async def run(self) -> None:
        while not self.closed:
            await self._wake.wait()
            for _ in range(_JOBS_PER_TURN):
                if not self._jobs:
                    self._wake.clear()
                    break
                job, size = self._jobs.popitem(last=False)[1]
                self._bytes -= size
                try:
                    await self.call(job)
                except AgentError:
                    continue
                self.handled += 1
            else:
                await asyncio.sleep(0)

    async def call(
        self,
        job: Callable[[], Any],
        timeout: float = HANDLER_TIMEOUT,
        expected: tuple[type[Exception], ...] = (),
    ) -> Any:
        """Runs an agent's code. Whatever it raises, but for `expected`, becomes an AgentError."""
        self._active += 1
        deadline = None
        try:
            result = job()
            if result is not None and inspect.isawaitable(result):
                async with asyncio.timeout(timeout) as deadline:
                    return await result
            return result
        except expected:
            raise
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            task = asyncio.current_task()
            if isinstance(error, asyncio.CancelledError) and task and task.cancelling():
                raise
            self.report(error, f"took longer than {timeout:g} s" if deadline and deadline.expired() else None)
            raise AgentError from None
        finally:
            self._active -= 1

    def report(self, error: BaseException, text: str | None = None) -> None:
        self.errors += 1
        self.last_error = (text or f"{type(error).__name__}: {error}")[:500]
        now = asyncio.get_running_loop().time()
        if now >= self._quiet_until:
            self._quiet_until = now + _LOG_INTERVAL
            log.error("agent %s: %s", self.name, self.last_error, exc_info=error)

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        async def contained() -> T:
            try:
                return await coroutine
            except SystemExit as error:
                # Out of a task, it would stop the whole loop.
                raise RuntimeError("a task called exit()") from error

        def finished(task: asyncio.Task[T]) -> None:
            del self._tasks[task]
            coroutine.close()  # It never began if the task was cancelled at once.
            if not task.cancelled() and (error := task.exception()) and not isinstance(error, AgentError):
                self.report(error)

        task = asyncio.create_task(contained(), name=f"agent {self.name}")
        self._tasks[task] = None
        task.add_done_callback(finished)
        if self.closed:
            task.cancel()
        return task

    def on_close(self, cleanup: Callable[[], None]) -> Callable[[], None]:
        """Returns a function that runs `cleanup` early."""

        def early() -> None:
            self._cleanups.pop(cleanup, None)
            cleanup()

        if self.closed:
            cleanup()
        else:
            self._cleanups[cleanup] = None
        return early

    def on_release(self, withdraw: Callable[[], None]) -> None:
        """For what outlasts `close`, so that neither a reload nor a restart interrupts it."""
        self._holdings.append(withdraw)

    def release(self) -> None:
        while self._holdings:
            self._holdings.pop()()

    async def close(self) -> None:
        self.closed = True
        self._jobs.clear()
        while self._cleanups:
            self._cleanups.popitem()[0]()
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            _, stubborn = await asyncio.wait(self._tasks, timeout=_CANCEL_TIMEOUT)
            if stubborn:
                log.warning("agent %s: %d tasks ignore their cancellation", self.name, len(stubborn))
