"""The AMQP 1.0 driver, for one broker or cluster that all nodes share."""

import asyncio
import ssl
from importlib.util import find_spec
from typing import TYPE_CHECKING

from yarl import URL

from disco_agents.drivers.health import Trouble
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, address_of, tls_context
from disco_agents.drivers.reconnecting import BROKER, ReconnectingDriver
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

    async def _use(self, url: URL) -> None:
        from disco_agents.drivers.amqp10_connection import Connection

        name = f"disco {self.config.area} {self.config.instance}"
        connection = Connection(url, name, self._deliver, self._wake.set)
        try:
            await self._dial(connection, url)
            await self._serve(connection, url)
        finally:
            self._set_connected(False)
            connection.abort()

    async def _dial(self, connection: "Connection", url: URL) -> None:
        from disco_agents.drivers.amqp10_connection import unreachable

        tls = tls_context(self.config.messenger.tls or BrokerTls()) if url.scheme == "amqps" else None
        address = address_of(url)
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                await asyncio.get_running_loop().create_connection(lambda: connection, *address, ssl=tls)
        except ssl.SSLError as error:
            cause = f"The broker at {address} could not be reached over TLS ({error.reason})."
            raise Trouble("broker", cause, "Check the files under messenger.tls, and the port.") from None
        except (OSError, UnicodeError):
            raise unreachable(url) from None

    async def _serve(self, connection: "Connection", url: URL) -> None:
        clock = asyncio.get_running_loop().time
        waiting_since: float | None = clock()
        """For the broker to confirm links. No message goes out before, so that its answer finds them."""
        while not self._finished:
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
                self._set_connected(True)
                detail = f"Connected to the broker at {address_of(url)}, by AMQP 1.0."
                self._health.works(BROKER, {BROKER: detail})
                self._took_effect()
                continue
            elif clock() - waiting_since > ANSWER_TIMEOUT:
                cause = f"The broker at {address_of(url)} does not answer."
                raise Trouble("broker", cause, "Check that it runs, and has no memory or disk alarm.")
            await self._pause(_TICK)
        connection.close()
        while not connection.lost:
            self._wake.clear()
            await self._pause(_TICK)

    def _publish(self, connection: "Connection") -> int:
        sent = 0
        while self._outbox and connection.may_send and sent < _MESSAGES_PER_TURN:
            connection.publish(*self._outbox.take())
            sent += 1
        return sent
