"""How an AMQP 1.0 client subscribes and publishes, which the protocol leaves to the broker."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Any
from urllib.parse import quote

from proton import Endpoint, Link, Message, MessageException, symbol

from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, QUEUE_ARGUMENTS, inbox_name
from disco_agents.messenger.topics import matches

_CREDIT = 1000
_MANAGEMENT = "/management"


class Inbox(ABC):
    """One connection's links."""

    sender: Any
    refusal: str | None = None
    """The broker's reason for a request that failed while the links stayed up."""

    def __init__(self, engine: Any) -> None:
        self._engine = engine
        self._names = (f"disco {number}" for number in itertools.count())
        self.links: list[Any] = []

    @property
    def confirmed(self) -> bool:
        """All that was asked for is in effect."""
        return all(link.state & Endpoint.REMOTE_ACTIVE for link in self.links)

    @abstractmethod
    def listen_to(self, patterns: Collection[str]) -> bool:
        """Returns whether that is a change."""

    @abstractmethod
    def bind_again(self) -> None:
        """Mends bindings that the broker may have lost."""

    @abstractmethod
    def publish(self, topic: str, body: bytes) -> None: ...

    @abstractmethod
    def arrivals(self) -> Iterator[tuple[str, bytes] | None]:
        """Each message once, or None for one that cannot be read."""

    def _session(self) -> Any:
        session = self._engine.session()
        session.open()
        return session

    def _open(self, link: Any, address: str | None) -> Any:
        (link.target if link.is_sender else link.source).address = address
        link.snd_settle_mode = Link.SND_SETTLED
        link.open()
        if link.is_receiver:
            link.flow(_CREDIT)
        self.links.append(link)
        return link


class QueuePerPattern(Inbox):
    """RabbitMQ's first address format, the only one before 4.0. Order holds only within a topic."""

    def __init__(self, engine: Any, exchange: str) -> None:
        super().__init__(engine)
        self._address = f"/exchange/{_escaped(exchange)}"
        self.sender = self._open(self._session().sender(next(self._names)), self._address)
        self._receivers: dict[str, Any] = {}
        """By pattern, the oldest first."""
        self._awaited_since: float | None = None
        """When we sent a message that should come back, if nothing has arrived since."""

    def listen_to(self, patterns: Collection[str]) -> bool:
        new = [pattern for pattern in patterns if pattern not in self._receivers]
        old = [pattern for pattern in self._receivers if pattern not in patterns]
        for pattern in old:
            # Each link has a session of its own, whose end also discards what is still on its way.
            self.links.remove(link := self._receivers.pop(pattern))
            link.session.close()
            self._awaited_since = None
        for pattern in new:
            link = self._session().receiver(next(self._names))
            self._receivers[pattern] = self._open(link, f"{self._address}/{_escaped(pattern)}")
        return bool(new or old)

    def bind_again(self) -> None:
        """It takes new queues and loses what the old ones hold, so silence alone is not enough."""
        if self._awaited_since is not None and _now() - self._awaited_since > ANSWER_TIMEOUT:
            patterns = list(self._receivers)
            self.listen_to(())
            self.listen_to(patterns)

    def publish(self, topic: str, body: bytes) -> None:
        _send(self.sender, Message(body, subject=topic, inferred=True))
        if self._awaited_since is None and self._first_match(topic):
            self._awaited_since = _now()

    def arrivals(self) -> Iterator[tuple[str, bytes] | None]:
        for pattern, link in list(self._receivers.items()):
            for arrival in map(_unwrapped, _received(link)):
                self._awaited_since = None
                # Each matching pattern gets a copy. That of the oldest counts, as it was in effect first.
                if arrival is None or pattern == self._first_match(arrival[0]):
                    yield arrival

    def _first_match(self, topic: str) -> str | None:
        return next((pattern for pattern in self._receivers if matches(pattern, topic)), None)


class ExclusiveQueue(Inbox):
    """From RabbitMQ 4.0 on an address names a queue, which requests to the management node make and bind."""

    def __init__(self, engine: Any, exchange: str) -> None:
        super().__init__(engine)
        self._exchange, self._queue = exchange, inbox_name()
        self._address = f"/exchanges/{_encoded(exchange)}"
        self._patterns: set[str] = set()
        self._unanswered = 0
        self._receiver: Any = None
        session = self._session()
        # A sender without an address can use any topic. The other has the broker check our permission now.
        self.sender = self._open(session.sender(next(self._names)), None)
        self._open(session.sender(next(self._names)), self._address)
        session, name = self._session(), next(self._names)
        self._requests, self._responses = session.sender(name), session.receiver(name)
        for link in self._requests, self._responses:
            link.properties = {symbol("paired"): True}
            link.source.address = link.target.address = _MANAGEMENT
            self._open(link, _MANAGEMENT)
        queue = {"exclusive": True, "durable": False, "arguments": QUEUE_ARGUMENTS}
        self._request("PUT", f"/queues/{self._queue}", queue)

    @property
    def confirmed(self) -> bool:
        return not self._unanswered and super().confirmed

    def listen_to(self, patterns: Collection[str]) -> bool:
        new, old = set(patterns) - self._patterns, self._patterns.difference(patterns)
        self._patterns = set(patterns)
        self._bind(new)
        for pattern in old:
            binding = f"src={_encoded(self._exchange)};dstq={self._queue};key={_encoded(pattern)};args="
            self._request("DELETE", f"/bindings/{binding}", None)
        return bool(new or old)

    def bind_again(self) -> None:
        self._bind(self._patterns)

    def publish(self, topic: str, body: bytes) -> None:
        # Nodes of earlier releases read the subject.
        address = f"{self._address}/{_encoded(topic)}"
        _send(self.sender, Message(body, address=address, subject=topic, inferred=True))

    def arrivals(self) -> Iterator[tuple[str, bytes] | None]:
        for response in _received(self._responses):
            self._unanswered -= 1
            if response is None or not str(response.subject).startswith("2"):
                self.refusal = self.refusal or str(response.body if response else "an unreadable answer")
            elif self._receiver is None and not self.refusal:
                link = self._session().receiver(next(self._names))
                self._receiver = self._open(link, f"/queues/{self._queue}")
        if self._receiver is not None:
            yield from map(_unwrapped, _received(self._receiver))

    def _bind(self, patterns: Collection[str]) -> None:
        binding = {"source": self._exchange, "destination_queue": self._queue, "arguments": {}}
        for pattern in patterns:
            self._request("POST", "/bindings", binding | {"binding_key": pattern})

    def _request(self, method: str, path: str, body: dict[str, Any] | None) -> None:
        self._unanswered += 1
        request = Message(body, id=next(self._names), address=path, subject=method, reply_to="$me")
        # Proton leaves out a null body, and the broker insists on one.
        _send(self._requests, request, b"" if body is not None else b"\x00\x53\x77\x40")


def _send(link: Any, message: Any, ending: bytes = b"") -> None:
    delivery = link.delivery(link.delivery_tag())
    link.stream(message.encode() + ending)
    link.advance()
    delivery.settle()


def _received(link: Any) -> Iterator[Any]:
    """None stands for a message that does not decode."""
    while (delivery := link.current) and delivery.readable and not delivery.partial:
        encoded, message = link.recv(delivery.pending), Message()
        link.advance()
        delivery.settle()
        try:
            message.decode(encoded or b"")
        except (MessageException, ValueError):
            yield None
        else:
            yield message
    if link.credit < _CREDIT // 2:
        link.flow(_CREDIT - link.credit)


def _unwrapped(message: Any) -> tuple[str, bytes] | None:
    """RabbitMQ 4 gives the topic in an annotation, and RabbitMQ 3 as the subject."""
    if message is None:
        return None
    try:
        topic = (message.annotations or {}).get("x-routing-key", message.subject)
    except ValueError:
        return None
    if not isinstance(topic, str) or not isinstance(message.body, bytes | memoryview | None):
        return None
    return topic, bytes(message.body or b"")


def _escaped(word: str) -> str:
    return word.replace("/", "%2F")


def _encoded(word: str) -> str:
    return quote(word, safe="")


def _now() -> float:
    return asyncio.get_running_loop().time()
