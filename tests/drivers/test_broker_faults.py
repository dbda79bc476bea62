"""The RabbitMQ driver against one broker that misbehaves."""

import asyncio
import os
import time

import pytest
from yarl import URL

from disco_agents.drivers.outbox import OUTBOX_BYTES, OUTBOX_MESSAGES
from disco_agents.drivers.rabbitmq_connection import QUEUE_MESSAGES
from disco_agents.lab.broker import HOST
from disco_agents.messenger.driver import BusError
from tests.drivers.support import NODE_PERMISSIONS, login, make_certificates, make_config, until, warnings

pytestmark = pytest.mark.real

# A boot takes seconds, so by default most of the twenty deaths are played by a proxy.
REAL_KILLS = int(os.environ.get("DISCO_TEST_BROKER_KILLS", "1"))


@pytest.fixture
def site(sites):
    return sites(1)[0]


@pytest.fixture
async def proxy(site, proxy_to):
    return await proxy_to(*site.address)


@pytest.fixture
def through_proxy(site, proxy, connect):
    return lambda area, **user: connect(
        make_config(area, url=str(URL(site.url(**user)).with_port(proxy.port)))
    )


def resources():
    return len(asyncio.all_tasks()), len(os.listdir("/proc/self/fd"))


async def test_twenty_resets_leak_nothing(proxy, through_proxy):
    a, b = await through_proxy("a"), await through_proxy("b")
    await a.reach(b)
    tasks, descriptors = resources()
    for _ in range(20):
        proxy.reset()
        await a.reach(b)
        await b.reach(a)
    assert proxy.accepted >= 42
    await until(lambda: resources()[0] <= tasks and resources()[1] <= descriptors)


@pytest.mark.timeout(120 + 60 * REAL_KILLS)
async def test_a_round_trip_works_after_each_kill(site, connect):
    a, b = [await connect(make_config(area, url=site.url())) for area in "ab"]
    await a.reach(b)
    for _ in range(REAL_KILLS):
        site.broker.kill()
        await a.complains("cannot be reached")
        assert not a.driver.connected
        site.broker.start()
        await a.reach(b, timeout=60)
        await b.reach(a)
        assert a.driver.problem is None


async def test_a_silent_cut_is_noticed_without_traffic(proxy, through_proxy):
    a = await through_proxy("a")
    await a.reach(a)
    proxy.go_silent()
    await a.complains("does not answer")
    assert not a.driver.connected
    proxy.heal()
    await a.reach(a)


async def test_consuming_resumes_while_the_old_connection_holds_its_queue(site, proxy, through_proxy):
    a = await through_proxy("a")
    await a.reach(a)
    [old] = site.names("queues")
    proxy.drop_clients()
    await a.reach(a)
    assert old in site.names("queues")


async def test_a_memory_alarm_is_named_and_sat_out(site, proxy, through_proxy, caplog):
    a = await through_proxy("a")
    a.driver.subscribe("x")
    await a.reach(a)
    await asyncio.to_thread(site.broker.control, "set_vm_memory_high_watermark", "0")
    try:
        await until(lambda: a.driver.send("y", b"") or "alarm" in (a.driver.problem or ""))
        for number in range(2 * OUTBOX_MESSAGES):
            a.driver.send("x", b"%d" % number)
    finally:
        await asyncio.to_thread(site.broker.control, "set_vm_memory_high_watermark", "0.4")
    await until(lambda: len(a.heard) >= OUTBOX_MESSAGES)
    await a.reach(a)
    assert [int(body) for _, body in a.heard] == list(range(OUTBOX_MESSAGES, 2 * OUTBOX_MESSAGES))
    assert (proxy.accepted, len(warnings(caplog)), a.driver.problem) == (1, 1, None)


async def test_a_late_broker_costs_one_line_and_the_oldest_bytes(proxy, through_proxy, caplog):
    proxy.refusing = True
    a = await through_proxy("a")
    a.driver.subscribe("x")
    for number in range(40):
        a.driver.send("x", bytes([number]) * (OUTBOX_BYTES // 32))
    await until(lambda: proxy.accepted >= 4)
    [line] = warnings(caplog)
    assert f"{proxy.address} cannot be reached. Check that RabbitMQ runs" in line
    proxy.refusing = False
    await until(lambda: len(a.heard) >= 32)
    assert [body[0] for _, body in a.heard] == list(range(8, 40))


async def test_the_broker_keeps_little_for_a_node_that_is_stuck(site, connect):
    a = await connect(make_config("a", url=site.url()))
    await a.reach(a)
    [queue] = site.get("queues")
    assert queue["exclusive"]
    assert queue["arguments"]["x-max-length"] == QUEUE_MESSAGES


async def test_a_wrong_password_costs_one_line_and_is_retried(site, proxy, through_proxy, caplog):
    site.add_user("changing", NODE_PERMISSIONS, password="another")
    a = await through_proxy("a", user="changing")
    await until(lambda: proxy.accepted >= 4)
    [line] = warnings(caplog)
    assert "refused the login of `changing`. Check the user name and password" in line
    site.add_user("changing", NODE_PERMISSIONS)
    await a.reach(a)


@pytest.mark.parametrize("missing", range(3), ids=["configure", "write", "read"])
async def test_each_missing_permission_is_named(site, proxy, through_proxy, caplog, missing):
    permissions = list(NODE_PERMISSIONS)
    permissions[missing] = r"^disco\.inbox"
    site.add_user("limited", permissions)
    a = await through_proxy("a", user="limited")
    a.driver.subscribe("x")
    await until(lambda: proxy.accepted >= 4)
    assert len(warnings(caplog)) == 1
    assert "set_permissions" in (await a.failures())["permissions"].remedy


async def test_a_missing_virtual_host_is_named(site, connect):
    a = await connect(make_config("a", url=site.url() + "-typo"))
    await a.complains(f"virtual host `{site.vhost}-typo`")


async def test_a_foreign_exchange_of_our_name_is_reported_and_kept(site, connect):
    site.put("exchanges", "disco", {"type": "fanout"})
    a = await connect(make_config("a", url=site.url()))
    await a.complains("not a durable topic exchange")
    assert site.get("exchanges", "disco")["type"] == "fanout"


async def test_a_port_that_is_not_amqp_is_reported(site, connect):
    a = await connect(make_config("a", url=str(URL(site.url()).with_port(site.broker.management_port))))
    await a.complains("Check that RabbitMQ runs and listens there")


async def test_an_overlong_topic_is_refused_at_once(site, connect):
    a = await connect(make_config("a", url=site.url()))
    with pytest.raises(BusError, match="255 bytes"):
        a.driver.send("é" * 128, b"")
    with pytest.raises(BusError, match="255 bytes"):
        a.driver.subscribe("x" * 256)
    await a.reach(a)


@pytest.mark.parametrize("connected", [True, False])
async def test_stopping_does_not_wait_for_a_frozen_broker(site, connect, connected):
    tasks = asyncio.all_tasks()
    a = await connect(site.federated("a"))
    if connected:
        await a.reach(a)
    site.broker.freeze()
    for _ in range(30):
        a.driver.send("x", bytes(2**20))
    began = time.monotonic()
    await a.driver.stop()
    assert time.monotonic() - began < 2
    await until(lambda: asyncio.all_tasks() <= tasks, timeout=2)


async def test_amqps(site, connect, certificates, tmp_path):
    url = f"amqps://{login('node')}@{HOST}:{site.broker.tls_port}/{site.vhost}"
    files, foreign = certificates._asdict(), make_certificates(tmp_path)
    a = await connect(make_config("a", url=url, tls=files))
    await a.reach(a)
    distrustful = await connect(make_config("b", url=url, tls=files | {"ca": foreign.ca}))
    await distrustful.complains("over TLS")
    misnamed = await connect(make_config("c", url=url.replace(HOST, "localhost"), tls=files))
    await misnamed.complains("mismatch")
    mismatched = await connect(make_config("d", url=url, tls=files | {"key": foreign.key}))
    await mismatched.complains("cannot be loaded")
    anonymous = await connect(make_config("e", url=url, tls={"ca": certificates.ca}))
    await anonymous.complains("TLS")
