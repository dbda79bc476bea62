"""The amqp10 driver when things go wrong, over TLS, and beside the rabbitmq driver."""

import asyncio
from functools import partial

import pytest

from disco_agents.drivers.amqp10 import Amqp10Driver
from disco_agents.lab.broker import HOST, free_port
from tests.drivers.support import AMQP10_PERMISSIONS, NODE_PERMISSIONS, login, make_config, until

ONLY_FOR_RABBITMQ_3 = (r"^amq\.gen", r"^amq\.(gen|topic$)", r"^amq\.(gen|topic$)")


@pytest.fixture
def site(sites):
    (site,) = sites(1)
    site.add_user("node", AMQP10_PERMISSIONS)
    return site


@pytest.fixture
def join(connect):
    return lambda area, url, **keys: connect(
        make_config(area, driver="amqp10", url=url, **keys), Amqp10Driver
    )


@pytest.mark.real
async def test_it_comes_back_after_a_reset_and_after_a_silent_cut(site, join, proxy_to):
    proxy = await proxy_to(*site.address)
    a = await join("a", f"amqp://{login('node')}@{proxy.address}/{site.vhost}")
    b = await join("b", site.url())
    for fault in (proxy.reset, proxy.go_silent):
        await b.reach(a)
        fault()
        await a.complains("cannot be reached")
        proxy.heal()
        await a.reach(b)
        await b.reach(a)
        assert a.driver.problem is None


@pytest.mark.real
async def test_each_refusal_has_its_own_remedy(site, join):
    site.add_user("peer", NODE_PERMISSIONS)
    expected = {
        site.url(password="s3cr3t but wrong"): "refused the login of `node`",
        site.url("peer"): "does not let `peer` use",
        site.url() + "?exchange=absent": "use /exchange/absent",
        site.url() + "-absent": f"in `{site.vhost}-absent`",
        f"amqp://{login('node')}@{HOST}:{free_port()}/": "cannot be reached",
    }
    clients = {text: await join("a", url) for url, text in expected.items()}
    for text, client in clients.items():
        client.driver.subscribe("x")
        await until(lambda client=client: client.driver.problem, 10)
        assert text in client.driver.problem


@pytest.mark.real
async def test_an_ended_subscription_leaves_no_queue(site, join):
    """With the manual's policy, but for a shorter time."""
    site.put(
        "policies", "disco", {"pattern": r"^amq\.gen-", "apply-to": "queues", "definition": {"expires": 1000}}
    )
    a = await join("a", site.url())
    await a.subscribe("x", "y")

    def subscribed():
        rows = site.get("exchanges", "amq.topic", "bindings", "source")
        return sorted(row["routing_key"] for row in rows), len(site.get("queues"))

    shared = site.version >= (4, 0)
    await until(lambda: subscribed() == (["mark.a", "x", "y"], 1 if shared else 3), 10, 0.2)
    a.driver.unsubscribe("x")
    await until(lambda: subscribed() == (["mark.a", "y"], 1 if shared else 2), 10, 0.2)
    await a.reach(a, "y")
    await a.driver.stop()
    await until(lambda: not site.get("queues"), 10, 0.2)


@pytest.mark.real
async def test_permissions_from_rabbitmq_3_serve_while_the_broker_takes_its_addresses(site, join):
    site.add_user("peer", ONLY_FOR_RABBITMQ_3)
    old, new = await join("a", site.url("peer")), await join("b", site.url())
    if site.version >= (4, 3):
        await old.complains("queue 'disco.inbox.*'")
    else:
        await asyncio.gather(old.reach(new), new.reach(old))


async def test_the_topic_may_be_an_annotation_and_an_unreadable_message_is_counted(join):
    from proton import Message

    messages = [
        Message(b"no topic", inferred=True).encode(),
        b"\x00\x53\x75\xff",
        Message(b"new", annotations={"x-routing-key": "x"}, inferred=True).encode(),
        Message(b"old", subject="x", inferred=True).encode(),
    ]
    async with await asyncio.start_server(partial(hand_out, messages), HOST, port := free_port()):
        client = await join("a", f"amqp://{HOST}:{port}/")
        client.driver.subscribe("x")
        await until(lambda: ("x", b"old") in client.heard)
        await client.driver.stop()
    assert (client.heard, client.driver.dropped) == ([("x", b"new"), ("x", b"old")], 2)


async def hand_out(messages, reader, writer):
    """A broker that agrees to everything, and sends `messages` to the first subscription."""
    from proton import Connection, Endpoint, Transport

    engine, wire = Connection(), Transport()
    writer.write(b"AMQP\x03\x01\x00\x00" + bytes.fromhex("0000001502010000005340c00801a305") + b"PLAIN")
    await reader.readexactly(8)
    await reader.readexactly(int.from_bytes(await reader.readexactly(4)) - 4)
    writer.write(bytes.fromhex("0000001002010000005344c003015000"))  # The login is accepted.
    wire.bind(engine)
    engine.open()
    while (data := await reader.read(4096)) and not engine.state & Endpoint.REMOTE_CLOSED:
        wire.push(data)
        while session := engine.session_head(Endpoint.LOCAL_UNINIT):
            session.open()
        while link := engine.link_head(Endpoint.LOCAL_UNINIT):
            link.open()
            if link.is_receiver:
                link.flow(10)
            while link.is_sender and messages:
                link.delivery(link.delivery_tag())
                link.stream(messages.pop(0))
                link.advance()
        while (size := wire.pending()) > 0:
            writer.write(wire.peek(size))
            wire.pop(size)
    writer.close()


async def test_a_broker_without_the_protocol_is_named(join):
    async def answer_as_0_9_1(reader, writer):
        await reader.read(1000)
        writer.write(b"AMQP\x00\x00\x09\x01")
        writer.close()

    async with await asyncio.start_server(answer_as_0_9_1, HOST, port := free_port()):
        client = await join("a", f"amqp://{login('node')}@{HOST}:{port}/")
        assert "enable rabbitmq_amqp1_0" in await until(lambda: client.driver.problem)


@pytest.mark.real
async def test_over_tls_it_talks_with_the_rabbitmq_driver(site, join, connect, certificates):
    old = await connect(make_config("a", url=site.url("guest", "guest")))
    await old.subscribe("x")
    url = f"amqps://guest:guest@{HOST}:{site.broker.tls_port}/{site.vhost}?exchange=disco"
    new = await join("b", url, tls=certificates._asdict())
    await new.subscribe("x")
    old.driver.send("x", b"\x78\x00old")
    new.driver.send("x", b"\x78\x00new")
    await asyncio.gather(old.reach(new, "x"), new.reach(old, "x"), old.reach(old, "x"), new.reach(new, "x"))
    assert sorted(old.heard) == sorted(new.heard) == [("x", b"\x78\x00new"), ("x", b"\x78\x00old")]
