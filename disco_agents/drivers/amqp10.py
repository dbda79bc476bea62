"""The AMQP 1.0 driver, for one broker or cluster that all nodes share."""

import asyncio
from importlib.util import find_spec
from typing import TYPE_CHECKING

from yarl import URL

from disco_agents.drivers import rabbitmq_connection
from disco_agents.drivers.health import Trouble, silence_libraries
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, address_of, tls_context
from disco_agents.drivers.reconnecting import BROKER, CHECK_INTERVAL, ReconnectingDriver
from disco_agents.drivers.refusals import blocked, is_limit, tls_failure
from disco_agents.messenger.driver import BusError
from disco_agents.schemas.config import Config
from disco_agents.schemas.config_messenger import BrokerTls

if TYPE_CHECKING:
    from disco_agents.drivers.amqp10_connection import Connection

_TICK = 0.5
_MESSAGES_PER_TURN = 200


class Amqp10Driver(ReconnectingDriver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if find_spec("proton") is None:
            raise BusError("The amqp10 driver needs Qpid Proton. Run: pip install python-qpid-proton")
        self._has_worked = False
        """The latest connection."""

    async def _use(self, url: URL) -> None:
        connection = self._connection(url, old_addresses=False)
        try:
            await self._work(connection, url)
        except Trouble as trouble:
            if trouble.check != "permissions" or self._has_worked:
                raise
            if not connection.has_own_queue:
                raise await self._limit_reached(url) or trouble from None
            if "access to queue" not in trouble.cause:
                raise
            # Permissions that were set for RabbitMQ 3 serve as long as the broker takes the old addresses.
            try:
                await self._work(self._connection(url, old_addresses=True), url)
            except Trouble as later:
                raise (later if self._has_worked else trouble) from None

    async def _limit_reached(self, url: URL) -> Trouble | None:
        """RabbitMQ names its limit of connections only to a client of AMQP 0-9-1, on the same port."""
        silence_libraries()
        other = rabbitmq_connection.Connection(
            url.with_query(None), self.config, lambda _: None, lambda: None
        )
        try:
            await other.guard(other.open())
            await other.guard(other.close())
        except Trouble as trouble:
            return trouble if is_limit(trouble.cause) else None
        finally:
            await other.abort()
        return None

    def _connection(self, url: URL, old_addresses: bool) -> "Connection":
        from disco_agents.drivers.amqp10_connection import Connection

        name = f"disco {self.config.area} {self.config.instance}"
        return Connection(url, name, self._arrived, self._wake.set, old_addresses)

    async def _work(self, connection: "Connection", url: URL) -> None:
        self._has_worked = False
        try:
            await self._dial(connection, url)
            await self._serve(connection, url)
        finally:
            self._set_connected(False)
            connection.abort()

    def _arrived(self, message: tuple[str, bytes] | None) -> None:
        if message is None:
            self.dropped += 1
        elif message[0]:
            self._deliver(*message)

    async def _dial(self, connection: "Connection", url: URL) -> None:
        from disco_agents.drivers.amqp10_connection import unreachable

        tls = tls_context(self.config.messenger.tls or BrokerTls()) if url.scheme == "amqps" else None
        address = address_of(url)
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                await asyncio.get_running_loop().create_connection(lambda: connection, *address, ssl=tls)
        except (OSError, UnicodeError) as error:
            raise tls_failure(f"The broker at {address}", error) or unreachable(url) from None

    async def _serve(self, connection: "Connection", url: URL) -> None:
        clock = asyncio.get_running_loop().time
        next_check = served = clock()  # When the broker last owed us no confirmation and no room to send.
        changed = True
        while not self._finished:
            self._wake.clear()
            if inbox := connection.inbox:
                changed |= inbox.listen_to(self._bindings)
            connection.flush()
            connection.check()
            # No message goes out before a confirmation, so that its answer finds the subscription.
            if inbox and inbox.confirmed and connection.may_send:
                served = clock()
                if changed or not self.connected:
                    changed, next_check = False, served + CHECK_INTERVAL
                    self._works(url)
                    continue
                sent = self._publish(connection)
                if served >= next_check:
                    next_check = served + CHECK_INTERVAL
                    if self._bindings_in_doubt():
                        inbox.bind_again()
                        continue
                if sent:
                    await asyncio.sleep(0)
                    continue
            elif inbox and (connection.last_heard or 0) - served > ANSWER_TIMEOUT:
                # Only heartbeats come. This is sat out, as abandoned connections would pile up.
                self._fail(blocked(f"The broker at {address_of(url)}"))
            elif not inbox and clock() - served > ANSWER_TIMEOUT:
                cause = f"The broker at {address_of(url)} does not answer."
                raise Trouble("broker", cause, "Check that it runs, and has no memory or disk alarm.")
            await self._pause(_TICK)
        connection.close()
        while not connection.lost:
            self._wake.clear()
            await self._pause(_TICK)

    def _works(self, url: URL) -> None:
        self._has_worked = True
        self._set_connected(True)
        self._health.works(BROKER, {BROKER: f"Connected to the broker at {address_of(url)}, by AMQP 1.0."})
        self._took_effect()

    def _publish(self, connection: "Connection") -> int:
        sent = 0
        while self._outbox and connection.inbox and connection.may_send and sent < _MESSAGES_PER_TURN:
            connection.inbox.publish(*self._outbox.take())
            connection.flush()
            sent += 1
        return sent
