"""One AMQP 1.0 connection: Qpid Proton's protocol engine on an asyncio socket."""

import asyncio
import re
import secrets
from collections.abc import Callable
from typing import cast

from proton import Connection as Engine
from proton import Endpoint, ProtonException, Transport
from yarl import URL

from disco_agents.drivers.amqp10_inbox import ExclusiveQueue, Inbox, QueuePerPattern
from disco_agents.drivers.health import Trouble
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, address_of, vhost_of
from disco_agents.drivers.refusals import is_limit, quoted, refused

_MAX_FRAME = 2**17
_MAX_UNSENT = 2**18


class Connection(asyncio.Protocol):
    """Used once. With `old_addresses` it treats any broker as it would RabbitMQ 3."""

    def __init__(
        self,
        url: URL,
        name: str,
        receive: Callable[[tuple[str, bytes] | None], None],
        changed: Callable[[], None],
        old_addresses: bool,
    ) -> None:
        self._url, self._receive, self._changed = url, receive, changed
        self._old_addresses = old_addresses
        self._exchange = url.query.get("exchange", "amq.topic")
        self.inbox: Inbox | None = None
        """From when the broker has said what it is."""
        self.last_heard: float | None = None
        self._socket: asyncio.Transport | None = None
        self._congested = False
        self.lost = False
        self._engine = Engine()
        self._engine.container = f"{name} {secrets.token_hex(4)}"
        self._engine.hostname = address_of(url).host if vhost_of(url) == "/" else f"vhost:{vhost_of(url)}"
        self._engine.user, self._engine.password = url.user or "guest", url.password or "guest"
        self._wire = Transport()
        self._wire.idle_timeout, self._wire.max_frame_size = ANSWER_TIMEOUT, _MAX_FRAME
        sasl = self._wire.sasl()
        sasl.allowed_mechs("PLAIN")
        sasl.allow_insecure_mechs = True  # TLS is beneath the engine, which cannot see it.
        self._wire.bind(self._engine)
        self._engine.open()

    @property
    def has_own_queue(self) -> bool:
        return isinstance(self.inbox, ExclusiveQueue)

    @property
    def may_send(self) -> bool:
        sender = self.inbox and self.inbox.sender
        return bool(sender and sender.credit > 0 and not self._congested and not sender.queued)

    def close(self) -> None:
        self._engine.close()
        self.flush()

    def abort(self) -> None:
        if self._socket:
            self._socket.abort()

    def flush(self) -> None:
        """Also sends heartbeats, and notices the lack of the broker's."""
        self._wire.tick(asyncio.get_running_loop().time())
        while self._socket and not self._socket.is_closing() and (size := self._wire.pending()) > 0:
            data = self._wire.peek(size) or b""
            self._wire.pop(len(data))
            self._socket.write(data)

    def check(self) -> None:
        """Raises Trouble if the connection is of no more use."""
        links, reason = (self.inbox.links, self.inbox.refusal) if self.inbox else ([], None)
        ends = (self._engine, *links, *(link.session for link in links))
        closed = [end for end in ends if end.state & Endpoint.REMOTE_CLOSED]
        if not (reason or closed or self.lost or self._wire.condition):
            return
        broker, user = f"The broker at {address_of(self._url)}", self._url.user or "guest"
        condition = next((end.remote_condition for end in closed if end.remote_condition), None)
        heard, sasl = self.last_heard is not None, self._wire.sasl()
        if sasl.outcome not in (None, sasl.OK):
            raise Trouble(
                "broker", f"{broker} refused the login of `{user}`.", "Check the name and password."
            )
        if heard and sasl.outcome is None:
            remedy = "Check the port. For RabbitMQ 3, run: rabbitmq-plugins enable rabbitmq_amqp1_0"
            raise Trouble("broker", f"{broker} does not speak AMQP 1.0.", remedy)
        if condition and condition.name == "amqp:connection:forced":
            raise unreachable(self._url)
        if is_limit(reason := reason or (condition.description if condition else None)):
            raise refused(broker, reason, self._url)
        # RabbitMQ 3 may just hang up.
        if reason or closed or (heard and not (self.inbox and self.inbox.sender.credit)):
            cause = (
                f"{broker} does not let `{user}` use /exchange/{self._exchange} in `{vhost_of(self._url)}`"
            )
            cause += f": {quoted(reason, self._url)}." if reason else "."
            remedy = "Check that both exist, and that the user has the permissions in docs/drivers.md."
            raise Trouble("permissions", cause, remedy)
        raise unreachable(self._url)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self._socket.set_write_buffer_limits(_MAX_UNSENT)
        self.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._changed()

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False
        self._changed()

    def data_received(self, data: bytes) -> None:
        self.last_heard = asyncio.get_running_loop().time()
        try:
            while data and (room := self._wire.capacity()) > 0:
                self._wire.push(data[:room])
                data = data[room:]
        except ProtonException:
            self.abort()
        if self.inbox is None and self._engine.state & Endpoint.REMOTE_ACTIVE:
            kind = QueuePerPattern if self._old_addresses or self._major_version() < 4 else ExclusiveQueue
            self.inbox = kind(self._engine, self._exchange)
        for arrival in self.inbox.arrivals() if self.inbox else ():
            self._receive(arrival)
        self._free_ended_sessions()
        self.flush()
        self._changed()

    def _major_version(self) -> int:
        """Of RabbitMQ, or else 0."""
        told = self._engine.remote_properties or {}
        number = re.match(r"\d{1,3}", str(told.get("version")))
        return int(number[0]) if number and "RabbitMQ" in str(told.get("product")) else 0

    def _free_ended_sessions(self) -> None:
        while session := self._engine.session_head(Endpoint.LOCAL_CLOSED | Endpoint.REMOTE_CLOSED):
            session.free()


def unreachable(url: URL) -> Trouble:
    remedy = "Check that it runs and listens there, with TLS if and only if the URL says amqps."
    return Trouble("broker", f"The broker at {address_of(url)} cannot be reached.", remedy)
