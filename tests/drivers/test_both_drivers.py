"""What both drivers must do alike, on every version of RabbitMQ."""

import asyncio
import json
import subprocess
import sys

import httpx
import pytest

from disco_agents.drivers.amqp10 import Amqp10Driver
from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.lab.broker import HOST, free_port
from tests.drivers.support import AMQP10_PERMISSIONS, make_config, until

pytestmark = pytest.mark.real


@pytest.fixture
def site(sites):
    (site,) = sites(1)
    site.add_user("peer", AMQP10_PERMISSIONS)
    site.put("exchanges", "disco", {"type": "topic", "durable": True})
    return site


@pytest.fixture
def join(site, connect):
    """Gives a client of each driver."""

    async def join(areas="ab"):
        url = site.url("peer") + "?exchange=disco"
        return (
            await connect(make_config(areas[0], url=site.url()), RabbitMQDriver),
            await connect(make_config(areas[1], driver="amqp10", url=url), Amqp10Driver),
        )

    return join


@pytest.fixture
def keep_alive(cleanup):
    """Has clients send to themselves, as nodes do."""

    async def run(clients):
        while True:
            for client in clients:
                if client.driver.connected:
                    client.driver.send(f"mark.{client.area}", b"mark alive")
            await asyncio.sleep(0.2)

    return lambda *clients: cleanup.callback(asyncio.create_task(run(clients)).cancel)


async def all_hear_all(*clients):
    await asyncio.gather(*(one.reach(other) for one in clients for other in clients))


async def test_they_hear_each_other_also_by_patterns_with_many_hashes(site, join):
    clients = await join()
    for client in clients:
        await client.subscribe("#.x.#.y.#")
    for client in clients:
        for topic in ("y.x", "a.x.b/%2F é.y"):
            client.driver.send(topic, b"")
    await asyncio.gather(*(one.reach(other, "x.y") for one in clients for other in clients))
    assert [client.heard for client in clients] == [[("a.x.b/%2F é.y", b"")] * 2] * 2
    assert max(row["routing_key"].count("#") for row in site.get("bindings")) <= 2


async def test_all_bind_again_when_the_exchange_was_deleted(site, join, keep_alive):
    listener, _ = await join("cd")
    clients = await join()
    await all_hear_all(listener, *clients)
    # Made again at once, as by a quicker node, so that no publisher is told.
    site.http.delete(f"exchanges/{site.vhost}/disco").raise_for_status()
    site.put("exchanges", "disco", {"type": "topic", "durable": True})
    keep_alive(clients[1])
    await all_hear_all(listener, *clients)
    site.http.delete(f"exchanges/{site.vhost}/disco").raise_for_status()
    await all_hear_all(listener, *clients)


@pytest.mark.parametrize("limit", ["max-queues", "max-connections"])
async def test_a_limit_is_named_in_the_brokers_words(site, join, limit):
    site.put("vhost-limits", limit, {"value": 0})
    clients = await join()
    for client in clients:
        client.driver.subscribe("x")
    for client in clients:
        problem = await until(lambda client=client: client.driver.problem)
        assert "limit" in problem and "is reached" in problem and "set_permissions" not in problem
    site.http.delete(f"vhost-limits/{site.vhost}/{limit}").raise_for_status()
    await all_hear_all(*clients)


@pytest.fixture
def node(site, cleanup, tmp_path):
    """A whole node. Gives a function that asks its API."""
    address = f"{HOST}:{free_port()}"
    config = {
        "area": "n",
        "secret": "long-enough",
        "api": {"listen": address},
        "messenger": {"url": site.url()},
    }
    (file := tmp_path / "node.yaml").write_text(json.dumps(config))
    process = cleanup.enter_context(subprocess.Popen([sys.executable, "-m", "disco_agents", "run", file]))
    cleanup.callback(process.kill)
    http = cleanup.enter_context(httpx.Client(base_url=f"http://{address}/v1", trust_env=False, timeout=30))

    def ask(path):
        try:
            return http.get(path)
        except httpx.ConnectError:
            return httpx.Response(502)

    return ask


async def test_under_a_memory_alarm_a_node_is_not_ready(site, join, keep_alive, node):
    clients = await join()
    await until(lambda: node("ready").is_success, interval=0.2)
    await all_hear_all(*clients)
    keep_alive(*clients)
    await asyncio.to_thread(site.broker.control, "set_vm_memory_high_watermark", "0")
    try:
        # RabbitMQ 3.10 never blocks a client of AMQP 1.0.
        blocked = clients if site.version >= (4, 0) else clients[:1]
        for client in blocked:
            await client.complains("memory or disk alarm")
            assert not client.driver.connected
            assert "alarm" in (await client.failures())["broker"].detail
        await until(lambda: node("ready").status_code == 503, interval=0.2)
        assert "memory or disk alarm" in node("status").json()["problems"][0]
        assert "memory or disk alarm" in next(row for row in node("doctor").json() if not row["ok"])["detail"]
        await all_hear_all(*clients[len(blocked) :])
    finally:
        await asyncio.to_thread(site.broker.control, "set_vm_memory_high_watermark", "0.4")
    await all_hear_all(*clients)
    assert [(client.driver.connected, client.driver.problem) for client in clients] == [(True, None)] * 2
    await until(lambda: node("ready").is_success, interval=0.2)
