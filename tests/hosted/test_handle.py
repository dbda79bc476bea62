"""What an os-ken application sees through its handle, with real threads and two nodes on a memory bus."""

import asyncio
import threading
from contextlib import AsyncExitStack

import pytest
from os_ken.base import app_manager
from os_ken.controller.handler import set_ev_cls
from pydantic import RootModel

from disco_agents import BusError, EventsLost, HostGone, Message, osken
from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.node import Node
from tests.drivers.support import make_config, until


class App(app_manager.OSKenApp):
    def __init__(self):
        super().__init__()
        self.disco, self.seen, self.free = osken.Handle(self), [], threading.Event()
        self.free.set()

    @set_ev_cls([HostGone, EventsLost, Message])
    def note(self, event):
        self.free.wait(20)
        self.seen.append(event)


@pytest.fixture
def app(monkeypatch):
    monkeypatch.setattr(osken, "relay", osken.Relay())
    monkeypatch.setattr(osken, "MOST_WAITING", 50)
    app = App()
    app_manager.register_app(app)
    app.start()
    osken.relay.serve(app)
    yield app
    app.free.set()
    app.stop()
    app_manager.unregister_app(app)


@pytest.fixture
async def start():
    bus = MemoryBus()
    async with AsyncExitStack() as stack:

        async def start(area):
            config = make_config(area, driver="memory")
            node = Node(config, MemoryDriver(config, bus))
            await node.start()
            stack.push_async_callback(node.stop)
            return node

        yield start


async def test_messages_pass_both_ways_also_with_a_node_that_replaces_the_first(app, start):
    app.disco.subscribe("news.*")
    other, heard = await start("b"), []
    other.messenger.subscribe("news.*", heard.append)
    for life in range(2):
        node = await start("a")
        osken.relay.attach(node)
        assert (await asyncio.to_thread(app.disco.show, "status"))["area"] == "a"
        await asyncio.to_thread(app.disco.publish, "news.out", {"life": life})
        await until(lambda life=life: [message.body for message in heard[life:]] == [{"life": life}])
        other.messenger.publish("news.in", RootModel[int](life))
        await until(lambda life=life: Message("news.in", "b", life) in app.seen)
        await node.stop()
    assert app.seen == [Message("news.in", "b", 0), EventsLost(), Message("news.in", "b", 1)]


async def test_a_slow_application_is_told_that_it_lost_events(app, start):
    node = await start("a")
    osken.relay.attach(node)
    app.free.clear()
    for number in range(1000):
        node.network.emit(HostGone(str(number)))
    app.free.set()
    await until(lambda: EventsLost() in app.seen)
    assert app.seen[:50] == [HostGone(str(number)) for number in range(50)] and len(app.seen) < 1000


def test_misuse_is_refused_on_the_callers_thread(app):
    with pytest.raises(BusError, match="not a valid topic"):
        app.disco.publish("news.*", {})
    with pytest.raises(ValueError, match="Choose from"):
        app.disco.show("secrets")
    with pytest.raises(BusError, match="has not started"):
        for _ in range(51):
            app.disco.publish("news.out", {})
