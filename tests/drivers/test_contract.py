"""What every driver must do."""

import pytest

from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.messenger.driver import Peer, link_topic
from tests.drivers.support import make_config, until


@pytest.fixture(params=["memory", pytest.param("rabbitmq", marks=pytest.mark.real)])
def join(request, connect):
    if request.param == "memory":
        bus = MemoryBus()
        return lambda area: connect(
            make_config(area, driver="memory"), lambda config: MemoryDriver(config, bus)
        )
    url = request.getfixturevalue("broker_url")
    return lambda area: connect(make_config(area, url=url))


@pytest.fixture
async def pair(join):
    a, b = await join("a"), await join("b")
    await a.reach(b)
    await b.reach(a)
    return a, b


async def subscribe(client, *patterns):
    for pattern in patterns:
        client.driver.subscribe(pattern)
    await client.reach(client)


async def test_a_healthy_driver_says_so(join):
    a = await join("a")
    await until(lambda: a.readies)
    assert a.driver.connected
    assert a.driver.problem is None
    assert await a.driver.diagnose()
    assert not await a.failures()


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("x.y", ["x.y"]),
        ("x.*", ["x.y"]),
        ("x.#", ["x", "x.y", "x.y.z"]),
        ("*.y.*", ["x.y.z", "w:v.y.z"]),
        ("#.z", ["x.y.z", "w:v.y.z"]),
        ("#", ["x", "x.y", "x.y.z", "w:v.y.z"]),
    ],
)
async def test_wildcards(pair, pattern, expected):
    a, b = pair
    await subscribe(b, pattern)
    for topic in ("x", "x.y", "x.y.z", "w:v.y.z"):
        a.driver.send(topic, b"")
    await a.reach(b)
    assert [topic for topic, _ in b.heard] == expected


async def test_everyone_hears_a_message_once_and_so_does_its_sender(pair):
    a, b = pair
    for client in pair:
        await subscribe(client, "x.y", "x.*", "x.#", "x.#")
    a.driver.send("x.y", b"hello")
    await a.reach(a)
    await a.reach(b)
    assert a.heard == b.heard == [("x.y", b"hello")]


async def test_order_and_bytes_are_kept(pair):
    a, b = pair
    await subscribe(b, "x")
    bodies = [b"%d" % number for number in range(1000)]
    bodies[500:500] = [b"", bytes(range(256)) * 2**15]
    for body in bodies:
        a.driver.send("x", body)
    await a.reach(b)
    assert [body for _, body in b.heard] == bodies


async def test_unsubscribing_ends_only_that_subscription(pair):
    a, b = pair
    await subscribe(b, "x", "y")
    b.driver.unsubscribe("x")
    b.driver.unsubscribe("never.subscribed")
    await b.reach(b)
    a.driver.send("x", b"")
    a.driver.send("y", b"")
    await a.reach(b)
    assert b.heard == [("y", b"")]


async def test_ready_tells_that_a_subscription_is_in_effect(pair):
    a, b = pair
    before = b.readies
    b.driver.subscribe("x")
    await until(lambda: b.readies > before)
    a.driver.send("x", b"first")
    await a.reach(b)
    assert b.heard == [("x", b"first")]


async def test_what_is_sent_before_connecting_is_kept(pair, join):
    _, b = pair
    await subscribe(b, "x")
    late = await join("c")
    late.driver.send("x", b"early")
    await late.reach(b)
    assert b.heard == [("x", b"early")]


async def test_stopping_sends_what_waits_and_hears_no_more(pair):
    a, b = pair
    await subscribe(a, "y")
    await subscribe(b, "x")
    a.driver.send("x", b"goodbye")
    await a.driver.stop()
    assert not a.driver.connected
    await until(lambda: b.heard)
    b.driver.send("y", b"")
    await b.reach(b)
    assert (a.heard, b.heard) == ([], [("x", b"goodbye")])


async def test_pairing_on_a_shared_broker_adds_no_copy(pair):
    a, b = pair
    topic = link_topic("b", "a")
    b.driver.pair(Peer("a"))
    b.driver.unpair("stranger")
    await subscribe(b, topic)
    a.driver.send(topic, b"")
    await a.reach(b)
    assert b.heard == [(topic, b"")]
