"""`disco bus snoop` and `disco doctor`, run as a user would."""

import asyncio
import json
import signal
import sys
from collections import Counter
from subprocess import PIPE
from types import SimpleNamespace

import pytest
from pydantic import BaseModel

from disco_agents.api.server import ApiServer
from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.drivers.rabbitmq_link import UPSTREAMS
from disco_agents.lab.broker import HOST, free_port
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.neighbours import Neighbour
from disco_agents.network.model import Network
from disco_agents.schemas.config import Config
from tests.api.conftest import StandIn
from tests.cli.command import disco
from tests.drivers.support import login, make_config, until


class Note(BaseModel):
    text: str


@pytest.fixture
def config_file(tmp_path):
    def write(**messenger):
        path = tmp_path / "node.yaml"
        path.write_text(json.dumps({"area": "a", "secret": "shared-secret", "messenger": messenger}))
        return path

    return write


@pytest.fixture
def snoop(cleanup):
    async def run(*arguments):
        command = [sys.executable, "-m", "disco_agents", "bus", "snoop", *map(str, arguments)]
        process = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE)
        cleanup.push_async_callback(process.communicate)
        cleanup.callback(lambda: process.returncode is None and process.kill())
        assert b"Listening" in await asyncio.wait_for(process.stderr.readline(), 30)
        return process

    return run


async def next_line(process):
    return (await asyncio.wait_for(process.stdout.readline(), 30)).decode()


@pytest.mark.real
async def test_snoop_decodes_relayed_messages_and_leaves_the_links_alone(sites, cleanup, snoop, config_file):
    here, there = sites(2)
    messengers = []
    for config, peer, site in ((here.federated("a"), "b", there), (there.federated("b"), "a", here)):
        messengers.append(Messenger(config, RabbitMQDriver(config), lambda _: None, Counter()))
        await messengers[-1].start()
        cleanup.push_async_callback(messengers[-1].stop)
        messengers[-1].set_neighbours({peer: Neighbour(peer, site.address, 1)})
    a, b = messengers
    heard = []
    a.subscribe("general.note.*", heard.append)
    await until(lambda: a.alive("b") and b.alive("a"))
    before = here.names(UPSTREAMS), here.names("policies")
    management = f"http://{login('node')}@{HOST}:{here.broker.management_port}"
    file = config_file(
        url=here.url(), federation={"management": management, "advertise": here.broker.address}
    )
    process = await snoop("general.note.*", "--config", file, "--json")
    b.publish("general.other.b", Note(text="unwanted"))
    b.publish("general.note.b", Note(text="compressed " * 500))
    shown = json.loads(await next_line(process))
    assert (shown["topic"], shown["via"], shown["area"]) == ("general.note.b", "link.a.b", "b")
    assert shown["body"] == {"text": "compressed " * 500}
    process.send_signal(signal.SIGINT)
    assert (await process.communicate(), process.returncode) == ((b"", b""), 0)
    assert len(heard) == 1
    assert (here.names(UPSTREAMS), here.names("policies")) == before


@pytest.mark.real
async def test_snoop_shows_garbage_harmlessly(broker_url, connect, snoop, config_file, monkeypatch):
    monkeypatch.setenv("DISCO_CONFIG", str(config_file(url=broker_url)))
    process = await snoop()
    sender = await connect(make_config("b", url=broker_url))
    sender.driver.send("odd.\x1b[2J", b"\xff")
    assert r"odd.\x1b[2J  unreadable, 1 bytes" in await next_line(process)


def test_snoop_without_a_broker_says_so_once(config_file):
    result = disco(
        "bus", "snoop", "--config", config_file(url=f"amqp://{login('node')}@{HOST}:{free_port()}/")
    )
    [line] = result.stderr.splitlines()
    assert result.returncode == 1
    assert "Check that RabbitMQ runs" in line
    assert "s3cr3t" not in line


@pytest.mark.parametrize(("topic", "cause"), [("a..b", "not a valid topic"), ("#", "memory driver")])
def test_snoop_refuses_bad_input(config_file, topic, cause):
    result = disco("bus", "snoop", topic, "--config", config_file(driver="memory"))
    assert result.returncode == 2
    assert cause in result.stderr


@pytest.mark.real
async def test_doctor_passes_and_then_fails_with_the_remedy(sites, proxy_to, connect, cleanup):
    [site] = sites(1)
    proxy = await proxy_to(*site.address)
    client = await connect(make_config("a", url=site.url().replace(site.broker.address, proxy.address)))
    config = Config.model_validate({"area": "a", "secret": "s", "api": {"listen": f"{HOST}:0"}})
    report = SimpleNamespace(doctor=client.driver.diagnose)
    server = ApiServer(StandIn(config=config, network=Network("a"), report=report))
    await server.start()
    cleanup.push_async_callback(server.stop)
    await client.reach(client)
    healthy = await asyncio.to_thread(disco, "doctor", "--json", "--api", server.address)
    assert healthy.returncode == 0
    assert [(row["check"], row["ok"]) for row in json.loads(healthy.stdout)] == [
        ("broker", True),
        ("permissions", True),
    ]
    proxy.refusing = True
    proxy.reset()
    await client.complains("cannot be reached")
    ill = await asyncio.to_thread(disco, "doctor", "--api", server.address)
    assert ill.returncode == 1
    assert "FAIL" in ill.stdout
    assert "Remedy: Check that RabbitMQ runs" in ill.stdout


def test_doctor_says_that_the_node_is_down():
    result = disco("doctor", "--json", "--api", f"{HOST}:{free_port()}")
    [finding] = json.loads(result.stdout)
    assert (result.returncode, finding["check"], finding["ok"]) == (1, "node", False)
    assert "Check that the node runs" in result.stderr
