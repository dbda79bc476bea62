"""The amqp10 driver when things go wrong, over TLS, and beside the rabbitmq driver."""

import asyncio

import pytest

from disco_agents.drivers.amqp10 import Amqp10Driver
from disco_agents.lab.broker import HOST, free_port
from tests.drivers.support import NODE_PERMISSIONS, login, make_config, until

LEAST = (r"^amq\.gen", r"^amq\.(gen|topic$)", r"^amq\.(gen|topic$)")


@pytest.fixture
def site(sites):
    (site,) = sites(1)
    site.add_user("node", LEAST)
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
    await until(lambda: len(site.get("queues")) == 3, 10, 0.2)
    a.driver.unsubscribe("x")
    await until(lambda: len(site.get("queues")) == 2, 10, 0.2)
    await a.reach(a, "y")
    await a.driver.stop()
    await until(lambda: not site.get("queues"), 10, 0.2)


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
