"""What every driver must do, as tests. They need pytest-asyncio."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack
from typing import Self, TypeVar

import pytest
import pytest_asyncio

from disco_agents.messenger.driver import Driver, Peer, link_topic

T = TypeVar("T")
_serial = itertools.count()


async def until(condition: Callable[[], T], timeout: float = 30, interval: float = 0.02) -> T:
    async with asyncio.timeout(timeout):
        while not (result := condition()):
            await asyncio.sleep(interval)
    return result


class Client:
    """A driver, with a record of what it heard."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.area = driver.config.area
        self.heard: list[tuple[str, bytes]] = []
        self.readies = 0
        self.marks: set[bytes] = set()

    async def start(self) -> Self:
        await self.driver.start(self._receive, self._ready)
        return self

    async def reach(self, other: "Client", topic: str | None = None, timeout: float = 30) -> None:
        """Waits until `other` hears us, and so has heard all that we sent before on `topic`."""
        if topic is None:
            topic = f"mark.{other.area}"
            other.driver.subscribe(topic)
        mark = b"mark %d" % next(_serial)
        async with asyncio.timeout(timeout):
            while mark not in other.marks:
                self.driver.send(topic, mark)
                await asyncio.sleep(0.05)

    async def subscribe(self, *patterns: str) -> None:
        for pattern in patterns:
            self.driver.subscribe(pattern)
        await self.reach(self)

    def _receive(self, topic: str, body: bytes) -> None:
        if body.startswith(b"mark "):
            self.marks.add(body)
        else:
            self.heard.append((topic, body))

    def _ready(self) -> None:
        self.readies += 1


Join = Callable[[str], Awaitable[Client]]
Pair = tuple[Client, Client]


@pytest.mark.asyncio
class DriverSuite:
    """Subclass it as `TestSomething`, and add a fixture `make_driver`.

    That gives a function from an area's name to a new driver, not started. All share one broker.
    """

    @pytest_asyncio.fixture
    async def join(self, make_driver: Callable[[str], Driver]) -> AsyncIterator[Join]:
        async def join(area: str) -> Client:
            client = Client(make_driver(area))
            drivers.push_async_callback(client.driver.stop)
            return await client.start()

        async with AsyncExitStack() as drivers:
            yield join

    @pytest_asyncio.fixture
    async def pair(self, join: Join) -> Pair:
        a, b = await join("a"), await join("b")
        await a.reach(b)
        await b.reach(a)
        return a, b

    async def test_a_healthy_driver_says_so(self, join: Join) -> None:
        a = await join("a")
        await until(lambda: a.readies)
        assert a.driver.connected
        assert a.driver.problem is None
        assert {finding.ok for finding in await a.driver.diagnose()} == {True}

    @pytest.mark.parametrize(
        ("pattern", "expected"),
        [
            ("x.y", ["x.y"]),
            ("x.*", ["x.y"]),
            ("x.#", ["x", "x.y", "x.y.z"]),
            ("*.y.*", ["x.y.z", "w:v/u.y.z"]),
            ("w:v/u.#", ["w:v/u.y.z"]),
            ("#.z", ["x.y.z", "w:v/u.y.z"]),
            ("#", ["x", "x.y", "x.y.z", "w:v/u.y.z"]),
        ],
    )
    async def test_wildcards(self, pair: Pair, pattern: str, expected: list[str]) -> None:
        a, b = pair
        await b.subscribe(pattern)
        for topic in ("x", "x.y", "x.y.z", "w:v/u.y.z"):
            a.driver.send(topic, b"")
        await a.reach(b, expected[0])
        assert sorted(topic for topic, _ in b.heard) == sorted(expected)

    async def test_everyone_hears_a_message_once_and_so_does_its_sender(self, pair: Pair) -> None:
        a, b = pair
        for client in pair:
            await client.subscribe("x.y", "x.*", "x.#", "x.#")
        a.driver.send("x.y", b"hello")
        await a.reach(a, "x.y")
        await a.reach(b, "x.y")
        assert a.heard == b.heard == [("x.y", b"hello")]

    async def test_a_topics_order_and_bytes_are_kept(self, pair: Pair) -> None:
        a, b = pair
        await b.subscribe("x")
        bodies = [b"%d" % number for number in range(3000)]
        bodies[500:500] = [b"", bytes(range(256)) * 2**15]
        for body in bodies:
            a.driver.send("x", body)
        await a.reach(b, "x")
        assert [body for _, body in b.heard] == bodies

    async def test_unsubscribing_ends_only_that_subscription(self, pair: Pair) -> None:
        a, b = pair
        await b.subscribe("x", "#.y", "y")
        for pattern in ("x", "#.y", "never.subscribed"):
            b.driver.unsubscribe(pattern)
        await b.reach(b)
        a.driver.send("x", b"")
        a.driver.send("y", b"")
        await a.reach(b, "y")
        assert b.heard == [("y", b"")]

    async def test_ready_tells_that_a_subscription_is_in_effect(self, pair: Pair) -> None:
        a, b = pair
        before = b.readies
        b.driver.subscribe("x")
        await until(lambda: b.readies > before)
        a.driver.send("x", b"first")
        await a.reach(b, "x")
        assert b.heard == [("x", b"first")]

    async def test_what_is_sent_before_connecting_is_kept(self, pair: Pair, join: Join) -> None:
        _, b = pair
        await b.subscribe("x")
        late = await join("c")
        late.driver.send("x", b"early")
        await late.reach(b, "x")
        assert b.heard == [("x", b"early")]

    async def test_stopping_sends_what_waits_and_hears_no_more(self, pair: Pair) -> None:
        a, b = pair
        await a.subscribe("y")
        await b.subscribe("x")
        a.driver.send("x", b"goodbye")
        await a.driver.stop()
        assert not a.driver.connected
        await until(lambda: b.heard)
        b.driver.send("y", b"")
        await b.reach(b)
        assert (a.heard, b.heard) == ([], [("x", b"goodbye")])

    async def test_pairing_on_a_shared_broker_adds_no_copy(self, pair: Pair) -> None:
        a, b = pair
        topic = link_topic("b", "a")
        b.driver.pair(Peer("a"))
        b.driver.unpair("stranger")
        await b.subscribe(topic)
        a.driver.send(topic, b"")
        await a.reach(b, topic)
        assert b.heard == [(topic, b"")]
