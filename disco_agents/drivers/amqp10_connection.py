"""One AMQP 1.0 connection: Qpid Proton's protocol engine on an asyncio socket."""

import asyncio
import secrets
from collections.abc import Callable, Collection
from typing import Any, cast

from proton import Connection as Engine
from proton import Endpoint, Link, Message, MessageException, ProtonException, Transport
from yarl import URL

from disco_agents.drivers.health import Trouble
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, address_of, vhost_of
from disco_agents.messenger.topics import matches

_CREDIT = 1000
_MAX_FRAME = 2**17
_MAX_UNSENT = 2**18


class Connection(asyncio.Protocol):
    """Used once. The broker gives each pattern a queue of its own, so order holds only within a topic."""

    def __init__(
        self, url: URL, name: str, receive: Callable[[str, bytes], None], changed: Callable[[], None]
    ) -> None:
        self._url, self._receive, self._changed = url, receive, changed
        self._address = f"/exchange/{_escaped(url.query.get('exchange', 'amq.topic'))}"
        self._socket: asyncio.Transport | None = None
        self._congested = False
        self._heard = False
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
        self._sender = self._session().sender("out")
        self._sender.target.address, self._sender.snd_settle_mode = self._address, Link.SND_SETTLED
        self._sender.open()
        self._receivers: dict[str, Any] = {}
        """By pattern, the oldest first."""

    @property
    def attached(self) -> bool:
        """The broker has confirmed every link."""
        return all(link.state & Endpoint.REMOTE_ACTIVE for link in (self._sender, *self._receivers.values()))

    @property
    def may_send(self) -> bool:
        return self._sender.credit > 0 and not self._congested and not self._sender.queued

    def listen_to(self, patterns: Collection[str]) -> bool:
        """Returns whether that is a change."""
        new = [pattern for pattern in patterns if pattern not in self._receivers]
        old = [pattern for pattern in self._receivers if pattern not in patterns]
        for pattern in old:
            # Each link has a session of its own, whose end also discards what is still on its way.
            self._receivers.pop(pattern).session.close()
        for pattern in new:
            link = self._receivers[pattern] = self._session().receiver(f"in {secrets.token_hex(8)}")
            link.source.address, link.snd_settle_mode = (
                f"{self._address}/{_escaped(pattern)}",
                Link.SND_SETTLED,
            )
            link.open()
            link.flow(_CREDIT)
        return bool(new or old)

    def publish(self, topic: str, body: bytes) -> None:
        delivery = self._sender.delivery(self._sender.delivery_tag())
        self._sender.stream(Message(body, subject=topic, inferred=True).encode())
        self._sender.advance()
        delivery.settle()
        self.flush()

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
        links = (self._sender, *self._receivers.values())
        ends = (self._engine, *links, *(link.session for link in links))
        refusal = next((end for end in ends if end.state & Endpoint.REMOTE_CLOSED), None)
        if not (refusal or self.lost or self._wire.condition):
            return
        broker, user = f"The broker at {address_of(self._url)}", self._url.user or "guest"
        condition = (refusal and refusal.remote_condition) or self._wire.condition
        name, sasl = str(condition.name) if condition else "", self._wire.sasl()
        if sasl.outcome not in (None, sasl.OK):
            raise Trouble(
                "broker", f"{broker} refused the login of `{user}`.", "Check the name and password."
            )
        if self._heard and sasl.outcome is None:
            remedy = "Check the port. For RabbitMQ 3, run: rabbitmq-plugins enable rabbitmq_amqp1_0"
            raise Trouble("broker", f"{broker} does not speak AMQP 1.0.", remedy)
        if (refusal and name != "amqp:connection:forced") or (self._heard and not self._sender.credit):
            cause = f"{broker} does not let `{user}` use {self._address} in `{vhost_of(self._url)}`."
            raise Trouble("permissions", cause, "Check that both exist, and the user's permissions.")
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
        self._heard = True
        try:
            while data and (room := self._wire.capacity()) > 0:
                self._wire.push(data[:room])
                data = data[room:]
        except ProtonException:
            self.abort()
        for pattern, link in list(self._receivers.items()):
            self._drain(pattern, link)
        self._free_ended_sessions()
        self.flush()
        self._changed()

    def _session(self) -> Any:
        session = self._engine.session()
        session.open()
        return session

    def _free_ended_sessions(self) -> None:
        while session := self._engine.session_head(Endpoint.LOCAL_CLOSED | Endpoint.REMOTE_CLOSED):
            session.free()

    def _drain(self, pattern: str, link: Any) -> None:
        while (delivery := link.current) and delivery.readable and not delivery.partial:
            encoded, message = link.recv(delivery.pending), Message()
            link.advance()
            delivery.settle()
            try:
                message.decode(encoded or b"")
            except MessageException:
                continue
            topic, body = message.subject, message.body
            # Each matching pattern gets a copy. That of the oldest counts, as it was in effect first.
            if topic and pattern == next((each for each in self._receivers if matches(each, topic)), None):
                self._receive(topic, bytes(body) if isinstance(body, bytes | memoryview) else b"")
        if link.credit < _CREDIT // 2:
            link.flow(_CREDIT - link.credit)


def unreachable(url: URL) -> Trouble:
    remedy = "Check that it runs and listens there, with TLS if and only if the URL says amqps."
    return Trouble("broker", f"The broker at {address_of(url)} cannot be reached.", remedy)


def _escaped(word: str) -> str:
    return word.replace("/", "%2F")
