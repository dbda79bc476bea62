import asyncio
import gc
import itertools
import logging
from contextlib import AsyncExitStack, ExitStack

import pytest

from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.lab.broker import HOST, Broker
from tests.conftest import require_rabbitmq
from tests.drivers.support import (
    NODE_PERMISSIONS,
    PASSWORD,
    PEER_PERMISSIONS,
    Admin,
    Client,
    Proxy,
    login,
    make_certificates,
    make_config,
)

_vhosts = (f"test{number}" for number in itertools.count())


@pytest.fixture(scope="package")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="package")
def brokers(tmp_path_factory, certificates):
    """Three brokers of one cluster name for tests to harm, booted side by side when first asked for."""
    with ExitStack() as stack:
        made = [
            Broker(tmp_path_factory.mktemp("broker"), "twin", management=True, tls=certificates)
            for _ in range(3)
        ]
        for broker in made:
            stack.callback(broker.kill)

        def running(count):
            require_rabbitmq()
            for broker in made:
                broker.thaw()
                broker.start()
            for broker in made[:count]:
                broker.wait_ready()
            return made[:count]

        yield running


class Site(Admin):
    """A fresh virtual host, with users that have the least permissions."""

    def __init__(self, broker, vhost):
        super().__init__(broker, vhost)
        self.http.put(f"vhosts/{vhost}").raise_for_status()
        self.put("permissions", "guest", {"configure": ".*", "write": ".*", "read": ".*"})
        self.add_user("node", NODE_PERMISSIONS, "policymaker,monitoring")
        self.add_user("peer", PEER_PERMISSIONS)
        self.address = (HOST, broker.port)

    def url(self, user="node", password=PASSWORD):
        return f"amqp://{login(user, password)}@{self.broker.address}/{self.vhost}"

    def federated(self, area, parent=None, files=None, **changes):
        federation = {
            "management": f"http://{login('node')}@{HOST}:{self.broker.management_port}",
            "advertise": self.broker.address,
            "username": "peer",
            "password": PASSWORD,
        }
        return make_config(area, parent, url=self.url(), tls=files, federation=federation | changes)


@pytest.fixture
def sites(brokers):
    vhost, made = next(_vhosts), []

    def make(count):
        made.extend(Site(broker, vhost) for broker in brokers(count))
        return made

    yield make
    for site in made:
        site.broker.thaw()
        if site.broker.running:
            site.http.delete(f"vhosts/{vhost}")
        site.http.close()


@pytest.fixture
async def cleanup(sites, caplog):
    """Ends what a test started before its virtual host goes, and checks what all tests must keep."""
    caplog.set_level(logging.DEBUG)
    async with AsyncExitStack() as stack:
        yield stack
    gc.collect()
    await asyncio.sleep(0)
    records = caplog.get_records("call") + caplog.records
    assert not [record.getMessage() for record in records if record.levelno >= logging.ERROR]
    assert not [record for record in records if "s3cr3t" in logging.Formatter().format(record)]


@pytest.fixture
def connect(cleanup):
    async def make(config, driver=RabbitMQDriver):
        client = Client(driver(config))
        cleanup.push_async_callback(client.driver.stop)
        return await client.start()

    return make


@pytest.fixture
def proxy_to(cleanup):
    async def make(host, port):
        proxy = await Proxy(host, port).start()
        cleanup.push_async_callback(proxy.stop)
        return proxy

    return make
