"""The manual's certificates under the strict checks that Python makes from 3.13 on."""

import asyncio
import ssl

import pytest

from disco_agents.drivers.amqp10 import Amqp10Driver
from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.drivers.refusals import tls_failure
from disco_agents.lab.broker import HOST
from tests.drivers.support import make_certificates, make_config, until


@pytest.fixture(autouse=True)
def strict_in_every_python(monkeypatch):
    usual = ssl.create_default_context

    def strict(*args, **kwargs):
        context = usual(*args, **kwargs)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)


@pytest.fixture
def dial(connect, cleanup):
    """Gives a client of each driver, and the greetings that got through to a server that checks them too."""

    async def dial(files):
        greetings = set()

        async def greeted(reader, writer):
            greetings.add((await reader.read(8))[:5])
            writer.close()

        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files.ca)
        context.load_cert_chain(files.cert, files.key)
        context.verify_mode = ssl.CERT_REQUIRED
        server = await asyncio.start_server(greeted, HOST, 0, ssl=context)
        cleanup.callback(server.close)
        url = f"amqps://{HOST}:{server.sockets[0].getsockname()[1]}/"
        config = make_config("a", url=url, tls=files._asdict())
        return [await connect(config, driver) for driver in (RabbitMQDriver, Amqp10Driver)], greetings

    return dial


async def test_the_manuals_commands_make_certificates_that_both_ends_accept(dial, certificates):
    _, greetings = await dial(certificates)
    await until(lambda: greetings >= {b"AMQP\x00", b"AMQP\x03"})


async def test_an_authority_without_key_usage_is_named_with_the_remedy(dial, tmp_path):
    plain = make_certificates(
        tmp_path, lambda text: text.replace("-addext keyUsage=critical,keyCertSign,cRLSign", "")
    )
    clients, greetings = await dial(plain)
    for client in clients:
        problem = await until(lambda client=client: client.driver.problem)
        assert "key usage" in problem and "docs/brokers.md" in problem
    assert not greetings


@pytest.mark.timeout(20)
def test_the_search_for_a_tls_cause_ends_in_a_cycle():
    error = ConnectionError()
    error.__cause__ = error
    assert tls_failure("The broker", error) is None
