"""The RabbitMQ driver: one shared broker, or a federation with a broker for each area."""

import asyncio
from collections.abc import Callable

from yarl import URL

from disco_agents.drivers.health import Trouble, silence_libraries
from disco_agents.drivers.rabbitmq_connection import Connection, address_of, vhost_of
from disco_agents.drivers.reconnecting import BROKER, CHECK_INTERVAL, ReconnectingDriver
from disco_agents.messenger.driver import Peer
from disco_agents.schemas.config import Config


class RabbitMQDriver(ReconnectingDriver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._outlet: Connection | None = None
        """The connection, while it is set up and the broker has no alarm."""
        self._bound: set[str] = set()
        self._federation = None
        if settings := config.messenger.federation:
            # Its HTTP client is slow to import.
            from disco_agents.drivers.rabbitmq_federation import Federation

            self._federation = Federation(config, settings, self._urls[0], self._health, self._took_effect)

    async def start(self, receive: Callable[[str, bytes], None], ready: Callable[[], None]) -> None:
        await super().start(receive, ready)
        if self._federation:
            self._federation.start()

    async def stop(self) -> None:
        await asyncio.gather(super().stop(), *([self._federation.stop()] if self._federation else []))

    def stand_by(self, standby: bool) -> None:
        super().stand_by(standby)
        if self._federation:
            self._federation.stand_by(standby)

    def pair(self, peer: Peer) -> None:
        if self._federation:
            self._federation.pair(peer)

    def unpair(self, area: str) -> None:
        if self._federation:
            self._federation.unpair(area)

    def introduce(self, peer: Peer, body: bytes) -> None:
        if self._federation:
            self._federation.introduce(peer, body)

    def _arrived(self, topic: str, body: bytes) -> None:
        if self._federation:
            self._federation.heard(topic)
        self._deliver(topic, body)

    def _flush(self) -> None:
        """Gives way to a new subscription, so that the answer to a later message finds it in place."""
        if (connection := self._outlet) and self._bound == self._bindings.keys():
            while self._outbox and connection.has_room:
                connection.publish(*self._outbox.take())
            if connection.wants_probe:
                self._wake.set()

    def _set_connected(self, connected: bool) -> None:
        super()._set_connected(connected)
        if self._federation:
            self._federation.broker_changed(connected)

    def _fail(self, trouble: Trouble) -> None:
        self._outlet = None
        super()._fail(trouble)

    async def _use(self, url: URL) -> None:
        silence_libraries()
        connection = Connection(url, self.config, self._fail, self._wake.set)
        try:
            await self._serve(connection, url)
        finally:
            self._outlet = None
            self._set_connected(False)
            await connection.abort()

    async def _serve(self, connection: Connection, url: URL) -> None:
        clock = asyncio.get_running_loop().time
        self._bound.clear()
        await connection.guard(connection.open())
        await connection.guard(connection.consume(self._arrived))
        await self._rebind(connection)
        # A missing write permission shows only on publishing. Drivers ignore the empty topic.
        connection.publish("", b"")
        await self._probe(connection, url)
        next_check = clock() + CHECK_INTERVAL
        while not self._finished:
            self._wake.clear()
            if await self._rebind(connection):
                self._took_effect()
            self._outlet = connection
            self._flush()
            if clock() >= next_check:
                if self._bindings_in_doubt():
                    for pattern in self._bound:
                        await connection.guard(connection.bind(pattern))
                await self._probe(connection, url)
                next_check = clock() + CHECK_INTERVAL
            elif connection.wants_probe:
                await self._probe(connection, url)
            elif not self._finished:
                await self._pause(next_check - clock())
        await connection.guard(connection.probe())
        await connection.guard(connection.close())

    async def _rebind(self, connection: Connection) -> bool:
        changed = False
        while self._bound != self._bindings.keys():
            changed = True
            for pattern in [pattern for pattern in self._bindings if pattern not in self._bound]:
                await connection.guard(connection.bind(pattern))
                self._bound.add(pattern)
            for pattern in sorted(self._bound - self._bindings.keys()):
                await connection.guard(connection.unbind(pattern))
                self._bound.remove(pattern)
        return changed

    async def _probe(self, connection: Connection, url: URL) -> None:
        await connection.guard(connection.probe())
        user, vhost = url.user or "guest", vhost_of(url)
        details = {
            BROKER: f"Connected to the broker at {address_of(url)}.",
            "permissions": f"`{user}` may declare, publish and consume in the virtual host `{vhost}`.",
        }
        self._health.works(BROKER, details)
        if not self.connected:
            self._set_connected(True)
            self._took_effect()
