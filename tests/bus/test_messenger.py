import asyncio
import json
import zlib

import pytest
from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.topics import matches
from disco_agents.network.events import NeighbourDown, NeighbourUp
from tests.bus.rig import Note, Rig, both, cable, cut, envelope, now, until, virtual


@pytest.mark.parametrize(
    ("pattern", "hits", "misses"),
    [
        ("a.*.*", ["a.b.c"], ["a.b", "a.b.c.d", "aa.b.c"]),
        ("a.#", ["a", "a.b.c"], ["ab", "b.a"]),
        ("#.z", ["z", "a.b.z"], ["az", "z.a"]),
        ("a.#.z", ["a.z", "a.b.c.z"], ["a", "a.b"]),
        ("a+.*", ["a+.b"], ["aa.b"]),
    ],
)
def test_wildcards(pattern, hits, misses):
    assert [topic for topic in hits + misses if matches(pattern, topic)] == hits


@both
@virtual
async def test_subscribers_get_what_other_areas_publish_once(federated):
    rig = Rig(federated, duplication=1)
    a, b, c = await rig.line("a", "b", "eu.c")
    own, everything, direct, not_for_b = a.listen("#"), c.listen("#"), c.listen("eu:c.*.*"), b.listen("b.*.*")
    cancelled = []
    b.subscribe("general.*.*", cancelled.append)()
    c.subscribe("general.*.*", lambda message: 1 / 0)
    a.publish("general.news.today", Note(text="all"))
    a.publish("eu:c.news.today", Note(text="one"))
    await asyncio.sleep(3)
    assert [(m.topic, m.sender, m.body) for m in everything] == [
        ("general.news.today", "a", {"text": "all"}),
        ("eu:c.news.today", "a", {"text": "one"}),
    ]
    assert direct == everything[1:]
    assert own == not_for_b == cancelled == []
    assert c.counters["bus_duplicates"] >= 2 and c.counters["bus_callback_errors"] == 1


@pytest.mark.parametrize("topic", ["", "a..b", "a.*", "a.b#", "a b", "x" * 300])
@virtual
async def test_a_bad_topic_is_refused(topic):
    with pytest.raises(BusError, match="not a valid topic"):
        (await Rig().add("a")).publish(topic, Note())


@virtual
async def test_malformed_messages_are_counted_and_unknown_fields_are_not():
    a, b = await Rig().line("a", "b")
    heard = b.listen("general.*.*")
    bad = [
        b"",
        b"\xff\x00",
        b"[" * 100_000,
        b"x is not zlib",
        zlib.compress(envelope(body={"text": "x" * wire.MAX_MESSAGE})),
        zlib.compress(envelope())[:-6],
        envelope(body={"text": "x" * wire.MAX_MESSAGE}),
        envelope(v=2),
        envelope(area="a b"),
        envelope(id=1, kind="keepalive"),
        envelope(id=2, kind="records", body={"scope": "top", "seq": -1}),
    ]
    for raw in [*bad, envelope(id=3, kind="new"), envelope(id=4, added=1), zlib.compress(envelope(id=5))]:
        a.driver.send("general.news.today", raw)
        assert json.dumps(wire.describe("general.news.today", raw))
    await until(lambda: len(heard) == 2)
    assert b.counters["bus_malformed"] == len(bad) and b.counters["bus_unknown_kinds"] == 1


def test_describe_gives_json_for_numbers_that_are_none():
    assert wire.describe("any", envelope(body=[float("nan"), float("inf")]))["body"] == [None, None]


def test_describe_shows_the_message_inside_a_link():
    seen = wire.describe("link.b.z", zlib.compress(envelope(body={"text": "hi"})))
    assert (seen["topic"], seen["via"], seen["body"]) == ("general.news.today", "link.b.z", {"text": "hi"})


@both
@virtual
async def test_requests_act_once_whatever_the_bus_does(federated):
    rig = Rig(federated)
    a, _, c = await rig.line("a", "b", "c")
    acted = []

    async def act(note):
        acted.append(note.text)
        await asyncio.sleep(0.5)
        return Note(text=note.text + "!")

    c.serve("act", Note, act)
    rig.bus.loss, rig.bus.duplication, rig.bus.jitter = 0.05, 0.5, 0.05
    texts = [str(number) for number in range(100)]
    replies = await asyncio.gather(*(a.request("c", "act", Note(text=text), Note) for text in texts))
    assert [reply.text for reply in replies] == [text + "!" for text in texts]
    assert sorted(acted) == sorted(texts)


@virtual
async def test_a_request_that_fails_says_why():
    class Number(BaseModel):
        text: int

    async def answer(note):
        if note.text == "refuse":
            raise BusError("no room")
        if note.text == "crash":
            raise ValueError("private detail")
        return note

    a, b = await Rig().line("a", "b")
    cancel = b.serve("ask", Note, answer)
    assert await b.request("b", "ask", Note(text="me"), Note) == Note(text="me")
    for body, reply, text in [
        (Note(text="refuse"), Note, "no room"),
        (Note(text="crash"), Note, "ended with ValueError. See"),
        (Number(text=1), Note, "not a valid Note"),
        (Note(text="x"), Number, "not a valid Number"),
    ]:
        with pytest.raises(BusError, match=text):
            await a.request("b", "ask", body, reply)
    with pytest.raises(BusError, match="served already"):
        b.serve("ask", Note, answer)
    cancel()
    with pytest.raises(BusError, match="nothing there serves it"):
        await a.request("b", "ask", Note(), Note)

    start = now()
    with pytest.raises(TimeoutError, match="nowhere"):
        await a.request("nowhere", "ask", Note(), Note, timeout=1)
    assert now() - start == pytest.approx(1)

    waiting = asyncio.create_task(a.request("nowhere", "ask", Note(), Note))
    await asyncio.sleep(0.1)
    await a.stop()
    with pytest.raises(BusError, match="stopped"):
        await waiting


@both
@virtual
async def test_a_crash_is_noticed_after_three_missed_keepalives_and_a_goodbye_at_once(federated):
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    assert a.events == [NeighbourUp("b")]
    (view,) = a.neighbours()
    assert (view.area, view.state, view.links, view.broker) == ("b", "up", 1, "127.0.0.1:5672")

    rig.bus.loss = 1
    await asyncio.sleep(1.0)
    rig.bus.loss = 0
    await asyncio.sleep(2.31)
    assert a.events == [NeighbourUp("b")]

    await b.stop(graceful=False)
    assert 1.4 < await until(lambda: len(a.events) == 2) < 2.1
    assert a.events[1] == NeighbourDown("b", graceful=False) and a.neighbours()[0].state == "down"

    b = await rig.add("b")
    cable(a, b)
    await until(lambda: a.events[2:] == [NeighbourUp("b")], 0.1)
    await b.stop()
    await until(lambda: a.events[3:] == [NeighbourDown("b", graceful=True)], 0.1)


@both
@virtual
async def test_keepalives_stop_when_the_cable_is_gone(federated):
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    cut(a, b)
    await asyncio.sleep(15)
    rig.bus.message_counts.clear()
    await asyncio.sleep(5)
    assert not rig.bus.message_counts and not a.neighbours()
    assert isinstance(a.events[-1], NeighbourDown)


@both
@virtual
async def test_top_peers_without_a_cable_watch_each_other(federated):
    a, _, c = await Rig(federated).line("a", "b", "c")
    a.mirror()
    c.records.own("note", "top")
    await until(lambda: NeighbourUp("c") in a.events, 0.1)
    await asyncio.sleep(10)
    assert a.alive("c") and len(a.events) == 2
    await c.stop()
    await until(lambda: a.events[2:] == [NeighbourDown("c", graceful=True)], 0.1)


@both
@virtual
async def test_idle_traffic_under_a_rooter_does_not_grow_with_the_areas(federated):
    async def idle_messages(areas):
        rig = Rig(federated)
        core = await rig.add("core")
        core.mirror("up.core")
        for area in (f"a{number}" for number in range(areas)):
            child = await rig.add(area, parent="core")
            child.mirror(f"down.{area}")
            child.records.own("note", "up.core").put("k", Note())
            core.records.own("note", f"down.{area}").put("k", Note())
        await asyncio.sleep(4.2)
        assert len(core.children()) == areas
        rig.bus.message_counts.clear()
        rig.bus.byte_counts.clear()
        await asyncio.sleep(10)
        counters = rig.bus.message_counts, rig.bus.byte_counts
        return [sum(n for key, n in counter.items() if "a0" in key[:2]) for counter in counters]

    few, many = await idle_messages(2), await idle_messages(20)
    assert many[0] == few[0] > 0
    assert many[1] < few[1] * 1.02


@both
@virtual
async def test_a_parent_cycle_is_reported_until_it_is_broken(federated):
    rig = Rig(federated)
    a, b, c, leaf = [await rig.add(area, parent=up) for area, up in ["ab", "bc", "ca", "da"]]
    await until(lambda: a.in_parent_cycle and b.in_parent_cycle and c.in_parent_cycle)
    assert "a -> b -> c -> a" in a.problems()[0]
    assert not leaf.in_parent_cycle and a.children() == ["c", "d"]
    await c.stop()
    await rig.add("c")
    await asyncio.sleep(10)
    assert a.problems() == b.problems() == []


@both
@virtual
async def test_a_missing_parent_and_a_dead_broker_are_reported(federated):
    rig = Rig(federated)
    a = await rig.add("a", parent="core")
    assert a.problems() == []
    await until(a.problems, 10)
    assert "parent core does not answer" in a.problems()[0]
    core = await rig.add("core")
    await until(lambda: not a.problems() and core.events == [NeighbourUp("a")])
    rig.bus.broker_down("a" if federated else None)
    await asyncio.sleep(10)
    assert a.problems() == [a.driver.problem]
