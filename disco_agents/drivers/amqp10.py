"""The AMQP 1.0 driver, for one broker or cluster that all nodes share."""

import asyncio
import logging
import random
import ssl
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from yarl import URL

from disco_agents.drivers.outbox import Outbox
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, address_of, tls_context
from disco_agents.drivers.rabbitmq_health import Health, Trouble
from disco_agents.drivers.rabbitmq_session import STOP_TIMEOUT
from disco_agents.messenger.driver import BusError, Driver, Peer
from disco_agents.schemas.config import Config
from disco_agents.schemas.config_messenger import BrokerTls
from disco_agents.schemas.doctor import Finding

if TYPE_CHECKING:
    from disco_agents.drivers.amqp10_connection import Connection

log = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 0.05, 1.0
_TICK = 0.5
_MESSAGES_PER_TURN = 200
_PART = "broker"


class Amqp10Driver(Driver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if find_spec("proton") is None:
            raise BusError("The amqp10 driver needs Qpid Proton. Run: pip install 'disco-agents[amqp10]'")
        assert config.messenger.url is not None
        self._url = URL(config.messenger.url.get_secret_value())
        self._health = Health(lambda problem: setattr(self, "problem", problem))
        self._patterns: dict[str, None] = {}
        self._outbox = Outbox()
        self._retry = _FIRST_RETRY
        self._stopping = False
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def start(self, receive: Callable[[str, bytes], None], ready: Callable[[], None]) -> None:
        self._receive, self._ready, self._stopping = receive, ready, False
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if task := self._task:
            self._task, self._stopping = None, True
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

    def pair(self, peer: Peer) -> None:
        """All nodes share the broker."""

    def unpair(self, area: str) -> None:
        pass

    def send(self, topic: str, body: bytes) -> None:
        self._outbox.put(topic, body)
        self._wake.set()

    async def diagnose(self) -> list[Finding]:
        return self._health.findings() or await super().diagnose()

    async def _run(self) -> None:
        from disco_agents.drivers.amqp10_connection import Connection

        name = f"disco {self.config.area} {self.config.instance}"
        while self._outbox or not self._stopping:
            connection = Connection(self._url, name, self._deliver, self._wake.set)
            try:
                await self._dial(connection)
                await self._serve(connection)
                return
            except Trouble as trouble:
                if not self._stopping:
                    self._health.fails(_PART, trouble)
            finally:
                self.connected = False
                connection.abort()
            await asyncio.sleep(self._retry * random.uniform(0.75, 1))
            self._retry = min(2 * self._retry, _LAST_RETRY)

    async def _dial(self, connection: "Connection") -> None:
        from disco_agents.drivers.amqp10_connection import unreachable

        tls = tls_context(self.config.messenger.tls or BrokerTls()) if self._url.scheme == "amqps" else None
        address = address_of(self._url)
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                await asyncio.get_running_loop().create_connection(lambda: connection, *address, ssl=tls)
        except ssl.SSLError as error:
            cause = f"The broker at {address} could not be reached over TLS ({error.reason})."
            raise Trouble("broker", cause, "Check the files under messenger.tls, and the port.") from None
        except (OSError, UnicodeError):
            raise unreachable(self._url) from None

    async def _serve(self, connection: "Connection") -> None:
        clock = asyncio.get_running_loop().time
        waiting_since: float | None = clock()
        """For the broker to confirm links. No message goes out before, so that its answer finds them."""
        while self._outbox or not self._stopping:
            self._wake.clear()
            if connection.listen_to(self._patterns) and waiting_since is None:
                waiting_since = clock()
            connection.flush()
            connection.check()
            if waiting_since is None:
                if self._publish(connection):
                    await asyncio.sleep(0)
                    continue
            elif connection.attached:
                waiting_since = None
                self._came_into_effect()
                continue
            elif clock() - waiting_since > ANSWER_TIMEOUT:
                cause = f"The broker at {address_of(self._url)} does not answer."
                raise Trouble("broker", cause, "Check that it runs, and has no memory or disk alarm.")
            await self._pause()
        connection.close()
        while not connection.lost:
            self._wake.clear()
            await self._pause()

    def _publish(self, connection: "Connection") -> int:
        sent = 0
        while self._outbox and connection.may_send and sent < _MESSAGES_PER_TURN:
            connection.publish(*self._outbox.take())
            sent += 1
        return sent

    async def _pause(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_TICK):
                await self._wake.wait()

    def _came_into_effect(self) -> None:
        self.connected, self._retry = True, _FIRST_RETRY
        self._health.works(
            _PART, {_PART: f"Connected to the broker at {address_of(self._url)}, by AMQP 1.0."}
        )
        self._guarded(self._ready)

    def _deliver(self, topic: str, body: bytes) -> None:
        if not self._stopping:
            self._guarded(lambda: self._receive(topic, body))

    @staticmethod
    def _guarded(callback: Callable[[], None]) -> None:
        try:
            callback()
        except Exception:
            log.exception("A bus callback failed")
