import asyncio
import sys
from dataclasses import dataclass

import pytest

from disco_agents.drivers.memory import MemoryDriver
from disco_agents.messenger.agent import Agent, Message, every, on_event, on_message, on_request
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.host import AgentHost
from disco_agents.messenger.plugins import built_in_agents, load_driver
from disco_agents.messenger.worker import HANDLER_TIMEOUT, QUEUE_LIMIT
from disco_agents.network.events import Event, EventsLost, NeighbourDown, NeighbourUp
from tests.bus.rig import Note, Rig, make_config, until, virtual


@dataclass(frozen=True)
class Ping(Event):
    number: int = 0


class Recorder(Agent):
    async def start(self):
        self.seen = []
        self.gate = asyncio.Event()
        self.gate.set()

    @on_event
    async def note_event(self, event: Event):
        await self.gate.wait()
        self.seen.append(event)


async def hosts(*agents, **keys):
    """The agents run in area a. Area b is bare."""
    rig = Rig()
    a, b = await rig.add("a", **keys), await rig.add("b")
    host = AgentHost(a.config, a, network=None)
    await host.start(agents or None)
    await asyncio.sleep(0.1)
    return host, a, b


def view(host, name):
    return next(view for view in host.views() if view.name == name)


@virtual
async def test_handlers_get_what_their_signatures_ask_for():
    seen = []

    class Typed(Agent):
        @on_message("news.*")
        def body_only(self, body: Note):
            seen.append(body)

        @on_message("{area}.chat.*")
        async def with_message(self, body: Note, message: Message):
            seen.append((body.text, message.sender, message.topic))

        @on_event
        def either(self, event: NeighbourUp | NeighbourDown):
            seen.append(event)

        @every(2)
        def tick(self):
            seen.append("tick")

    host, _, b = await hosts(Typed)
    for event in NeighbourUp("x"), Ping(), NeighbourDown("x", True):
        host.dispatch(event)
    assert not host.idle
    b.publish("news.today", Note(text="1"))
    b.publish("news.today", Note.model_construct(text=None))
    b.publish("c.chat.b", Note(text="not ours"))
    b.publish("a.chat.b", Note(text="2"))
    await asyncio.sleep(4.5)
    events = [NeighbourUp("x"), NeighbourDown("x", True)]
    assert seen == [*events, Note(text="1"), ("2", "b", "a.chat.b"), "tick", "tick"]
    assert host.idle and (view(host, "typed").handled, view(host, "typed").errors) == (6, 1)


@virtual
async def test_a_busy_agents_events_merge_and_overflow_is_announced():
    host, _, _ = await hosts(Recorder)
    agent = host.get("recorder")
    for event in NeighbourUp("x"), NeighbourDown("x", False), NeighbourUp("x"):
        host.dispatch(event)
    await until(lambda: host.idle)
    assert agent.seen == [NeighbourDown("x", False), NeighbourUp("x")]

    agent.seen.clear()
    for number in range(QUEUE_LIMIT + 10):
        host.dispatch(Ping(number))
    await until(lambda: host.idle)
    assert agent.seen == [*map(Ping, range(QUEUE_LIMIT)), EventsLost()]
    assert view(host, "recorder").dropped == 10


@virtual
async def test_many_records_come_in_slices_whose_events_fit_the_queue():
    host, _, b = await hosts(Recorder)
    agent = host.get("recorder")
    agent.seen.clear()

    def announce(changes):
        for _, key in changes:
            host.dispatch(Ping(int(key)))

    agent.follow("note", "top", Note, announce)
    b.records.own("note", "top").replace({str(number): Note() for number in range(QUEUE_LIMIT + 10)})
    await until(lambda: agent.seen and host.idle)
    assert {event for event in agent.seen if isinstance(event, Ping)} == set(
        map(Ping, range(QUEUE_LIMIT + 10))
    )


@virtual
async def test_record_changes_merge_and_survive_a_full_queue():
    host, _, b = await hosts(Recorder)
    agent, calls = host.get("recorder"), []
    agent.gate.clear()
    agent.follow("note", "top", Note, calls.append)
    for number in range(QUEUE_LIMIT + 10):
        host.dispatch(Ping(number))
    notes = b.records.own("note", "top")
    for records in {"x": Note(text="1"), "y": Note()}, {"x": Note(text="2")}:
        notes.replace(records)
        await asyncio.sleep(0.1)
    agent.gate.set()
    await until(lambda: host.idle)
    assert calls == [{("b", "x"): Note(text="2")}]


@pytest.mark.parametrize("fault", [ValueError("oops"), SystemExit(1), asyncio.CancelledError(), None])
@virtual
async def test_a_faulty_handler_harms_neither_others_nor_its_agents_next_event(fault):
    class Faulty(Agent):
        @on_event
        async def handle(self, event: Ping):
            if event.number == 0:
                if fault:
                    raise fault
                await asyncio.Event().wait()

    host, _, _ = await hosts(Faulty, Recorder)
    host.dispatch(Ping(0))
    host.dispatch(Ping(1))
    await until(lambda: len(host.get("recorder").seen) == 2, 0.01)
    await until(lambda: host.idle, HANDLER_TIMEOUT + 1)
    faulty = view(host, "faulty")
    assert (faulty.state, faulty.handled, faulty.errors) == ("running", 1, 1)
    assert (type(fault).__name__ if fault else "took longer") in faulty.last_error


@virtual
async def test_a_slow_request_blocks_no_other():
    class Server(Agent):
        @on_request("outer")
        async def outer(self, body: Note) -> Note:
            await asyncio.sleep(1)
            return await self.request(self.area, "inner", body, Note)

        @on_request("inner")
        def inner(self, body: Note) -> Note:
            if body.text == "refuse":
                raise BusError("no room")
            return {"crash": None}.get(body.text, body)

    host, _, b = await hosts(Server)
    slow = asyncio.create_task(b.request("a", "outer", Note(text="slow"), Note))
    await asyncio.sleep(0.1)
    assert (await b.request("a", "inner", Note(text="quick"), Note)).text == "quick"
    assert not slow.done() and not host.idle
    assert (await slow).text == "slow"
    with pytest.raises(BusError, match="no room"):
        await b.request("a", "inner", Note(text="refuse"), Note)
    with pytest.raises(BusError, match="agent server failed"):
        await b.request("a", "inner", Note(text="crash"), Note)
    assert view(host, "server").errors == 1 and "must return" in view(host, "server").last_error


@virtual
async def test_stopping_leaves_no_task_or_subscription():
    calls = []

    class Busy(Agent):
        async def start(self):
            self.spawn(asyncio.sleep(1000))
            self.follow("note", "top", Note, calls.append)

        async def stop(self):
            self.publish("news.goodbye", Note())
            self.spawn(asyncio.sleep(1000))
            await asyncio.sleep(1000)

        @on_message("chat.*")
        def hear(self, body: Note):
            calls.append(body)

        @on_request("wait")
        async def wait(self, body: Note) -> Note:
            await asyncio.sleep(1000)

        @every(1)
        def tick(self):
            calls.append("tick")

    host, a, b = await hosts(Busy)
    goodbyes = b.listen("news.*")
    waiting = asyncio.create_task(b.request("a", "wait", Note(), Note))
    await asyncio.sleep(0.1)
    await asyncio.wait_for(host.stop(), 0.5)
    with pytest.raises(BusError, match="stopped"):
        await waiting
    assert asyncio.all_tasks() == {asyncio.current_task()}

    b.publish("chat.b", Note())
    b.records.own("note", "top").put("x", Note())
    await asyncio.sleep(3)
    with pytest.raises(BusError, match="nothing there serves it"):
        await b.request("a", "wait", Note(), Note)
    assert not calls and len(goodbyes) == 1 and view(host, "busy").state == "stopped"
    assert not [t for _, to, t in a.driver.bus.message_counts if to == "a" and t in ("chat.b", "records.top")]


@virtual
async def test_agents_that_cannot_start_are_reported_and_the_rest_run():
    class Untyped(Agent):
        @on_message("news.*")
        def hear(self, body):
            pass

    class Hangs(Agent):
        async def start(self):
            self.spawn(asyncio.sleep(1000))
            await asyncio.sleep(1000)

    host, _, _ = await hosts(Untyped, Hangs, Recorder)
    assert [view.state for view in host.views()] == ["failed", "failed", "running"]
    assert "Untyped.hear must take (self, body: Model)" in view(host, "untyped").last_error
    assert "took longer" in view(host, "hangs").last_error and host.get("hangs") is None
    await host.stop()
    assert asyncio.all_tasks() == {asyncio.current_task()}


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    """An installed package with a plug-in that works, and some broken ones."""
    (tmp_path / "greeting.py").write_text(
        "from disco_agents import Agent\nclass Greeter(Agent): ...\nGreeting = 1"
    )
    (tmp_path / "exiting.py").write_text("raise SystemExit('no licence')")
    metadata = tmp_path / "plugins-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: plugins\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[disco_agents.agents]\ngreeter = greeting:Greeter\nexits = exiting:Agent\nodd = greeting:Greeting\n"
        "[disco_agents.drivers]\nbroken = no_such_module:Driver\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("greeting", None)


@virtual
async def test_a_plugin_runs_beside_broken_ones(plugins):
    host, _, _ = await hosts(agents=["exits", "odd", "absent", "greeter"])
    errors = [view.last_error for view in host.views()]
    assert "no licence" in errors[0] and "subclass of Agent" in errors[1] and "no agent 'absent'" in errors[2]
    assert view(host, "greeter").state == "running"
    assert "greeter" not in built_in_agents() and "connectivity" in built_in_agents()


def test_drivers_are_found_by_name(plugins):
    assert isinstance(load_driver(make_config("a")), MemoryDriver)
    for name, text in ("absent", "Choose from: .*memory"), ("broken", "cannot be imported"):
        with pytest.raises(BusError, match=text):
            load_driver(make_config("a", messenger={"driver": name}))
