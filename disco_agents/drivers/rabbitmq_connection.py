"""One AMQP connection, on which nothing waits for ever and every failure has a remedy."""

import asyncio
import re
import secrets
import ssl
import struct
from collections.abc import Callable, Coroutine
from typing import Any, cast

import aio_pika
import aiormq
from aiormq import exceptions
from aiormq.abc import DeliveredMessage
from aiormq.connection import TCPTransportFactory, TLSTransportFactory, TransportFactory
from yarl import URL

from disco_agents.drivers.health import Trouble
from disco_agents.drivers.refusals import blocked, is_limit, refused, tls_failure
from disco_agents.messenger.wire import MAX_MESSAGE
from disco_agents.schemas.config import Address, Config
from disco_agents.schemas.config_messenger import BrokerTls

EXCHANGE = "disco"
QUEUE_MESSAGES = 10_000
QUEUE_BYTES = 32 * 2**20
QUEUE_ARGUMENTS: aiormq.abc.ArgumentsType = {
    "x-queue-type": "classic",  # A virtual host may default to a type that cannot be exclusive.
    "x-max-length": QUEUE_MESSAGES,
    "x-max-length-bytes": QUEUE_BYTES,
}
ANSWER_TIMEOUT = 4.0
_HEARTBEAT = 3
_ALARM_POLL = 0.5
# No more than this is ever on its way unanswered, so that the backlog stays in the bounded outbox.
_WINDOW_MESSAGES, _WINDOW_BYTES = 400, 2**20

_FRAME_START, _FRAME_END = struct.Struct("!BHI"), b"\xce"
_METHOD_FRAME, _HEADER_FRAME, _BODY_FRAME = 1, 2, 3
_BASIC, _PUBLISH = 60, 40
_CONNECTION_CLOSE = re.compile(rb"\x01\0{4}..\0\x0a\0\x32...(.*).{4}\xce\Z", re.DOTALL)
_PUBLISH_TO_EXCHANGE = struct.pack("!HHHB", _BASIC, _PUBLISH, 0, len(EXCHANGE)) + EXCHANGE.encode()


def address_of(url: URL) -> Address:
    return Address(url.host or "", url.port or (5671 if url.scheme == "amqps" else 5672))


def vhost_of(url: URL) -> str:
    return url.path[1:] or "/"


def inbox_name() -> str:
    """A new one each time: the broker may think for a while that an earlier connection lives."""
    return f"{EXCHANGE}.inbox.{secrets.token_hex(8)}"


def tls_context(files: BrokerTls) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=files.ca)
        if files.cert:
            # Without a password OpenSSL would ask for one on the terminal.
            context.load_cert_chain(files.cert, files.key, password="")
    except OSError as error:
        raise Trouble(
            "broker",
            f"The files under messenger.tls cannot be loaded ({error.strerror}).",
            "Give PEM files, and an unencrypted key that matches the certificate.",
        ) from None
    return context


def publish_frames(channel: int, topic: str, body: bytes, frame_room: int) -> bytes:
    """A transient message without properties. Packed here, which spares the library's objects and tasks."""
    key = topic.encode()
    frames = [
        (_METHOD_FRAME, b"%b%c%b\0" % (_PUBLISH_TO_EXCHANGE, len(key), key)),
        (_HEADER_FRAME, struct.pack("!HHQH", _BASIC, 0, len(body), 0)),
        *((_BODY_FRAME, body[start : start + frame_room]) for start in range(0, len(body), frame_room)),
    ]
    return b"".join(
        [_FRAME_START.pack(kind, channel, len(data)) + data + _FRAME_END for kind, data in frames]
    )


class _Socket(TransportFactory):
    """Keeps hold of the socket, to publish on it, and as the library's close waits for the broker."""

    transport: asyncio.WriteTransport | None = None
    handshake: bytes | None = b""
    """The last bytes from the broker, until the connection is open."""

    async def create(self, url: URL, **kwargs: Any) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        factory = TLSTransportFactory() if url.scheme == "amqps" else TCPTransportFactory()
        reader, writer = await factory.create(url, **kwargs)
        self.transport = writer.transport
        feed = reader.feed_data

        def record(data: bytes) -> None:
            if self.handshake is not None:
                self.handshake = (self.handshake + data)[-512:]
            feed(data)

        reader.feed_data = record  # type: ignore[method-assign, assignment]
        return reader, writer

    @property
    def refusal(self) -> str:
        """The library discards the text with which the broker answers Connection.Open."""
        close = _CONNECTION_CLOSE.search(self.handshake or b"")
        return close[1].decode(errors="replace") if close else ""


class Connection:
    """Used once. Pass every coroutine of it through `guard`, and end with `abort`."""

    def __init__(
        self, url: URL, config: Config, alarm: Callable[[Trouble], None], lost: Callable[[], None]
    ) -> None:
        tls = config.messenger.tls
        self._url = url
        self._broker = f"The broker at {address_of(url)}"
        self._alarm = alarm
        self._lost = lost
        self._socket = _Socket()
        self._connection = aio_pika.Connection(
            url.with_query({"heartbeat": _HEARTBEAT, **url.query}),
            ssl_context=tls_context(tls) if tls and url.scheme == "amqps" else None,
            client_properties={"connection_name": f"disco {config.area} {config.instance}"},
        )
        self._connection.kwargs["transport_factory"] = self._socket
        self._channel: aiormq.Channel
        self._closed: asyncio.Future[Any] | None = None
        self._queue: str | None = None
        self._unanswered_messages = self._unanswered_bytes = 0

    @property
    def is_closed(self) -> bool:
        return self._closed is not None and self._closed.done()

    @property
    def has_room(self) -> bool:
        return self._window_used() < 1

    @property
    def wants_probe(self) -> bool:
        """From half of the window on, so that messages can flow while the answer is awaited."""
        return self._window_used() >= 0.5

    def _window_used(self) -> float:
        if self.is_closed or not self._socket.transport or self._socket.transport.is_closing():
            return 1
        return max(self._unanswered_messages / _WINDOW_MESSAGES, self._unanswered_bytes / _WINDOW_BYTES)

    async def open(self) -> None:
        await self._connection.connect()
        self._socket.handshake = None
        # The channel beneath aio-pika's spares building an object for each message.
        channel = await self._connection.channel(publisher_confirms=False)
        self._channel = cast(aiormq.Channel, await channel.get_underlay_channel())
        self._closed = self._channel.closing
        self._closed.add_done_callback(lambda _: self._lost())

    async def consume(self, deliver: Callable[[str, bytes], None]) -> None:
        async def unwrap(message: DeliveredMessage) -> None:
            if topic := message.routing_key:
                deliver(topic, message.body)

        await self._channel.exchange_declare(EXCHANGE, exchange_type="topic", durable=True)
        self._queue = inbox_name()
        await self._channel.queue_declare(self._queue, exclusive=True, arguments=QUEUE_ARGUMENTS)
        await self._channel.basic_consume(self._queue, unwrap, no_ack=True)

    async def bind(self, pattern: str) -> None:
        await self._channel.queue_bind(self._queue or "", EXCHANGE, pattern)

    async def unbind(self, pattern: str) -> None:
        await self._channel.queue_unbind(self._queue or "", EXCHANGE, pattern)

    def publish(self, topic: str, body: bytes) -> None:
        """Straight to the socket. The library writes whole frames only, so ours cannot land inside one."""
        assert self._socket.transport
        self._unanswered_messages += 1
        self._unanswered_bytes += len(body)
        channel = self._channel
        self._socket.transport.write(publish_frames(channel.number, topic, body, channel.max_content_size))

    async def probe(self) -> None:
        """An answer shows that the broker took all that went before, and that our queue is still there."""
        messages, size = self._unanswered_messages, self._unanswered_bytes
        if self._queue:
            await self._channel.queue_declare(self._queue, passive=True)
        else:
            # It needs no permission, whereas some versions want `configure` for a passive declaration.
            await self._channel.basic_qos(prefetch_count=0)
        self._unanswered_messages -= messages
        self._unanswered_bytes -= size

    async def close(self) -> None:
        await self._connection.close()

    async def abort(self) -> None:
        if self._socket.transport:
            self._socket.transport.abort()
        await asyncio.wait([_spawn(self.close())], timeout=0.05)

    async def guard(self, work: Coroutine[Any, Any, None]) -> None:
        """Raises Trouble if `work` fails or the broker is silent.

        An alarm is sat out: a blocking broker reads no socket, so abandoned connections would pile up.
        """
        loop = asyncio.get_running_loop()
        deadline = loop.time() + ANSWER_TIMEOUT
        # In a task of its own, as the library both delays cancellations and raises some of its own.
        task = _spawn(work)
        try:
            while not (await asyncio.wait([task], timeout=_ALARM_POLL))[0]:
                if await self._is_blocked():
                    deadline = loop.time() + ANSWER_TIMEOUT
                    self._alarm(blocked(self._broker))
                elif loop.time() > deadline:
                    raise self._explain(TimeoutError())
        finally:
            task.cancel()
        if task.cancelled() or task.exception():
            raise self._explain(_failure(self._closed) or _failure(task) or ConnectionError())

    async def _is_blocked(self) -> bool:
        if self._connection.transport is None or self.is_closed:
            return False
        try:
            async with asyncio.timeout(0):
                await self._connection.transport.ready()
        except TimeoutError:
            return True
        return False

    def _explain(self, error: BaseException) -> Trouble:
        broker, user, vhost = self._broker, self._url.user or "guest", vhost_of(self._url)
        reason = self._socket.refusal or _reason(error)
        if is_limit(reason):
            return refused(broker, reason, self._url)
        if isinstance(error, exceptions.ProbableAuthenticationError | exceptions.AuthenticationError):
            remedy = "Check the user name and password. RabbitMQ admits guest from its own machine only."
            return Trouble("broker", f"{broker} refused the login of `{user}`.", remedy)
        if isinstance(error, exceptions.ChannelAccessRefused) or reason.startswith("NOT_ALLOWED"):
            cause = f"{broker} denies `{user}` what it needs in the virtual host `{vhost}`."
            remedy = (
                f"Check that it exists, and allow `^{EXCHANGE}(\\..*)?$` with rabbitmqctl set_permissions."
            )
            return Trouble("permissions", cause, remedy)
        if isinstance(error, exceptions.ChannelPreconditionFailed) and "inequivalent" in str(error):
            cause = f"{broker} has an exchange `{EXCHANGE}` that is not a durable topic exchange."
            return Trouble("broker", cause, "Delete it, or use another virtual host.")
        if isinstance(error, exceptions.ChannelPreconditionFailed) and "message size" in str(error):
            cause = f"{broker} refused a message as too large."
            return Trouble("broker", cause, f"Set its max_message_size to {MAX_MESSAGE} or more.")
        if isinstance(error, exceptions.ChannelNotFoundEntity):
            cause = f"{broker} lacks our queue or the exchange `{EXCHANGE}`."
            return Trouble("broker", cause, "The node that uses this broker makes them; check that it runs.")
        if trouble := tls_failure(broker, error):
            return trouble
        if reason and not reason.startswith("CONNECTION_FORCED - broker forced connection closure"):
            return refused(broker, reason, self._url)
        remedy = "Check that RabbitMQ runs and listens there, with TLS if and only if the URL says amqps."
        if isinstance(error, TimeoutError):
            return Trouble("broker", f"{broker} does not answer.", remedy)
        return Trouble("broker", f"{broker} cannot be reached.", remedy)


def _reason(error: BaseException) -> str:
    """The text with which the broker closed the channel or the connection, if it did."""
    texts = [text for text in error.args if isinstance(text, str)]
    return next((text for text in texts if re.match(r"[A-Z_]+ - ", text)), "")


def _failure(future: "asyncio.Future[Any] | None") -> BaseException | None:
    return future.exception() if future and future.done() and not future.cancelled() else None


def _spawn(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """A task that may be abandoned: its failure then goes unreported."""
    task = asyncio.create_task(work)
    task.add_done_callback(_failure)
    return task
