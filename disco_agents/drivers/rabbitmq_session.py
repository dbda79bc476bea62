"""Keeps a connection to one broker, its subscriptions true and its outbox moving."""

import asyncio
import random
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from aiormq.abc import DeliveredMessage
from yarl import URL

from disco_agents.drivers.outbox import Outbox
from disco_agents.drivers.rabbitmq_connection import Connection, address_of, vhost_of
from disco_agents.drivers.rabbitmq_health import Health, Trouble, log, silence_libraries
from disco_agents.schemas.config import Config

STOP_TIMEOUT = 0.35
_FIRST_RETRY, _LAST_RETRY = 0.05, 1.0
_PROBE_INTERVAL = 1.0
_PART = "broker"
# No more than this is ever on its way unanswered, so that the backlog stays in the bounded outbox.
_WINDOW_MESSAGES, _WINDOW_BYTES = 200, 2**18


class Session:
    def __init__(
        self,
        urls: Sequence[URL],
        config: Config,
        health: Health,
        receive: Callable[[str, bytes], None],
        ready: Callable[[], None],
        connected: Callable[[bool], None],
    ) -> None:
        self._urls = deque(urls)
        """Nodes of one cluster, the one in use first."""
        self._failures = 0
        self._config = config
        self._health = health
        self._receive = receive
        self._ready = ready
        self._connected = connected
        self._patterns: dict[str, None] = {}
        self._outbox = Outbox()
        self._window_messages = self._window_bytes = 0
        self._retry = _FIRST_RETRY
        self._stopping = False
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._stopping = False
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if task := self._task:
            self._task = None
            self._stopping = True
            self._wake.set()
            try:
                await asyncio.wait([task], timeout=STOP_TIMEOUT)
            finally:
                task.cancel()
            await asyncio.wait([task], timeout=0.1)

    def subscribe(self, pattern: str) -> None:
        self._patterns[pattern] = None
        self._wake.set()

    def unsubscribe(self, pattern: str) -> None:
        self._patterns.pop(pattern, None)
        self._wake.set()

    def send(self, topic: str, body: bytes) -> None:
        self._outbox.put(topic, body)
        self._wake.set()

    async def _run(self) -> None:
        silence_libraries()
        while self._outbox or not self._stopping:
            try:
                connection = Connection(self._urls[0], self._config, self._fail, self._wake.set)
                try:
                    await self._serve(connection)
                    return
                finally:
                    self._connected(False)
                    await connection.abort()
            except Trouble as trouble:
                self._fail(trouble)
            self._urls.rotate(-1)
            self._failures += 1
            if self._failures % len(self._urls) == 0:
                await asyncio.sleep(self._retry * random.uniform(0.75, 1))
                self._retry = min(2 * self._retry, _LAST_RETRY)

    async def _serve(self, connection: Connection) -> None:
        loop = asyncio.get_running_loop()
        bound: set[str] = set()
        await connection.guard(connection.open())
        await connection.guard(connection.consume(self._deliver))
        await self._rebind(connection, bound)
        # A missing write permission shows only on publishing. Drivers ignore the empty topic.
        await connection.guard(connection.publish("", b""))
        await self._probe(connection)
        self._retry = _FIRST_RETRY
        self._connected(True)
        self._call(self._ready)
        next_probe = loop.time() + _PROBE_INTERVAL
        while self._outbox or not self._stopping:
            self._wake.clear()
            if await self._rebind(connection, bound):
                self._call(self._ready)
            if self._outbox:
                await connection.guard(self._publish(connection, bound))
            if self._window_is_full() or connection.is_closed or loop.time() >= next_probe:
                await self._probe(connection)
                next_probe = loop.time() + _PROBE_INTERVAL
            elif not self._outbox and not self._stopping:
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(next_probe):
                        await self._wake.wait()
        await connection.guard(connection.probe())
        await connection.guard(connection.close())

    async def _rebind(self, connection: Connection, bound: set[str]) -> bool:
        changed = False
        while bound != self._patterns.keys():
            changed = True
            for pattern in [pattern for pattern in self._patterns if pattern not in bound]:
                await connection.guard(connection.bind(pattern))
                bound.add(pattern)
            for pattern in sorted(bound - self._patterns.keys()):
                await connection.guard(connection.unbind(pattern))
                bound.remove(pattern)
        return changed

    async def _publish(self, connection: Connection, bound: set[str]) -> None:
        """Gives way to a new subscription, so that the answer to a later message finds it in place."""
        while self._outbox and bound == self._patterns.keys():
            if self._window_is_full() or connection.is_closed:
                return
            topic, body = self._outbox.take()
            self._window_messages += 1
            self._window_bytes += len(body)
            await connection.publish(topic, body)

    def _window_is_full(self) -> bool:
        return self._window_messages >= _WINDOW_MESSAGES or self._window_bytes >= _WINDOW_BYTES

    async def _probe(self, connection: Connection) -> None:
        await connection.guard(connection.probe())
        self._window_messages = self._window_bytes = 0
        url = self._urls[0]
        user, vhost = url.user or "guest", vhost_of(url)
        details = {
            _PART: f"Connected to the broker at {address_of(url)}.",
            "permissions": f"`{user}` may declare, publish and consume in the virtual host `{vhost}`.",
        }
        self._health.works(_PART, details)

    def _fail(self, trouble: Trouble) -> None:
        if not self._stopping:
            self._health.fails(_PART, trouble)

    async def _deliver(self, message: DeliveredMessage) -> None:
        if (topic := message.routing_key) and not self._stopping:
            self._call(lambda: self._receive(topic, message.body))

    @staticmethod
    def _call(callback: Callable[[], None]) -> None:
        try:
            callback()
        except Exception:
            log.exception("A bus callback failed")
