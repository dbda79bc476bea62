"""What happens past each limit of the bus."""

import asyncio

import pytest

from disco_agents.drivers import outbox
from disco_agents.messenger import mesh, neighbours, requests, stream, wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.worker import QUEUE_BYTES, Worker
from tests.bus.rig import Note, Rig, both, cable, envelope, now, until, virtual


def notes(count, size=0):
    return {str(number): Note(text="x" * size) for number in range(count)}


@both
@pytest.mark.parametrize("too_much", [notes(11), notes(9, 120_000)], ids=["records", "bytes"])
@virtual
async def test_an_area_over_its_quota_is_refused_and_named_until_it_is_back_under(federated, too_much):
    rig = Rig(federated)
    a, b, c = (
        await rig.add("a"),
        await rig.add("b", quota={"records": 10, "megabytes": 1}),
        await rig.add("c"),
    )
    cable(a, b)
    cable(b, c)
    copy, owned = b.mirror(), a.records.own("note", "top")
    owned.replace(notes(10))
    await until(lambda: len(copy) == 10)
    before = dict(copy)

    owned.replace(too_much)
    await until(lambda: b.counters["bus_over_quota"], 0.1)
    assert "The records of a in `top` are over the quota" in b.problems()[0]
    c.records.own("note", "top").put("x", Note())
    await asyncio.sleep(50)
    assert copy == before | {("c", "x"): ""}
    assert b.counters["bus_over_quota"] == 3 and b.problems()

    owned.replace(notes(2))
    await until(lambda: len(copy) == 3 and not b.problems(), 60)


@virtual
async def test_the_quota_spans_scopes_and_areas_and_is_given_back():
    rig = Rig()
    b = await rig.add("b", quota={"records": 2})
    top, other = b.mirror(), b.mirror("other")
    owners = [await rig.add(area) for area in "cdefg"]
    for owner in owners:
        owner.records.own("note", "top").replace(notes(2))
    await asyncio.sleep(1)
    owners[0].records.own("note", "other").replace(notes(1))
    await asyncio.sleep(1)
    assert (len(top), len(other), b.counters["bus_over_quota"]) == (8, 0, 2)
    top.cancel()
    await until(lambda: other, 30)


@virtual
async def test_parts_that_never_add_up_count_against_the_quota():
    b = await Rig().add("b", quota={"records": 10})
    b.mirror()
    for part in range(11):
        body = {"scope": "top", "seq": 1, "snapshot": True, "part": part, "parts": 10**9}
        b.driver.send("b.records.z", envelope(id=part, kind="records", body=body))
    await until(lambda: b.counters["bus_over_quota"], 0.1)


@virtual
async def test_snapshots_are_paced_however_often_they_are_asked_for(monkeypatch):
    monkeypatch.setattr(stream, "_BURST", 2**19)
    monkeypatch.setattr(stream, "_BYTES_PER_SECOND", 2**19)
    rig = Rig()
    a, b = await rig.line("a", "b")
    owned, copy, start = a.records.own("note", "top"), b.mirror(), now()
    owned.replace(notes(20, 100_000))
    await until(lambda: copy, 10)
    assert now() - start > 2

    rig.bus.byte_counts.clear()
    for life in range(100):
        b.driver.send("a.sync.b", envelope(area="b", epoch=f"{life:024}", kind="sync", body={"scope": "top"}))
        await asyncio.sleep(0.01)
    assert 0 < rig.bus.byte_counts["a", "b", "b.records.a"] < 1.5 * 2**20
    owned.put("0", Note(text="changed"))
    await until(lambda: copy["a", "0"] == "changed", 0.1)


@both
@virtual
async def test_a_crowd_of_new_areas_does_not_push_out_a_neighbour(federated, monkeypatch):
    monkeypatch.setattr(neighbours, "MAX_AREAS", 8)
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    for name in map("z{}".format, range(20)):
        raw = envelope(area=name, kind="keepalive", to="b", body={"instance": "i"})
        b.driver.send(f"link.b.{name}" if federated else "b.keepalive.z", raw)
    await until(lambda: b.counters["bus_areas_refused"] == 13, 0.1)
    assert b.alive("a") and "too many areas" in b.problems()[0]
    cable(b, await rig.add("c"))
    await until(lambda: b.alive("c"))
    assert len(a.events) == 1


@virtual
async def test_adverts_are_bounded_in_size(monkeypatch):
    monkeypatch.setattr(mesh, "_MAX_BYTES", 10_000)
    _, b = await Rig(federated=True).line("a", "b")
    advert = {"area": "z", "epoch": "0" * 24, "seq": 1, "links": {f"y{number}": {} for number in range(2000)}}
    b.driver.send("link.b.z", envelope(kind="topology", to="b", body={"adverts": [advert]}))
    await until(lambda: b.counters["bus_areas_refused"], 0.1)
    assert b.alive("a")


@virtual
async def test_an_old_advert_is_corrected_once_however_often_a_message_holds_it():
    _, b = await Rig(federated=True).line("a", "b")
    sent, send = [], b.driver.send
    b.driver.send = lambda topic, raw: sent.append(wire.decode(raw))
    advert = {"area": "a", "epoch": "0" * 24, "seq": 1, "links": {}}
    send("link.b.z", envelope(kind="topology", to="b", body={"adverts": [advert] * 100}))
    await asyncio.sleep(0.01)
    assert [len(each.body["adverts"]) for each in sent if each.to == "z"] == [1]


@virtual
async def test_an_area_with_too_many_requests_is_told_at_once_and_others_are_served(monkeypatch):
    monkeypatch.setattr(requests, "_MAX_REMEMBERED", 2)
    a, b, c = await Rig().line("a", "b", "c")

    async def echo(note):
        return note

    b.serve("echo", Note, echo)
    for timeout in 300, 1:
        await a.request("b", "echo", Note(), Note, timeout)
    with pytest.raises(BusError, match="too many requests"):
        await a.request("b", "echo", Note(), Note)
    assert b.counters["bus_requests_refused"] == 1
    assert await c.request("b", "echo", Note(), Note) == Note()
    await asyncio.sleep(32)
    assert await a.request("b", "echo", Note(), Note) == Note()


@virtual
async def test_a_full_outbox_is_counted(monkeypatch):
    monkeypatch.setattr(outbox, "OUTBOX_MESSAGES", 5)
    rig = Rig()
    a = await rig.add("a")
    rig.bus.broker_down()
    for _ in range(8):
        a.publish("general.news.today", Note())
    await until(lambda: a.counters["bus_dropped"] == 3)


@virtual
async def test_an_agents_queue_is_bounded_in_bytes():
    worker = Worker("any")
    assert [worker.put(key, list, size=QUEUE_BYTES // 2) for key in range(3)] == [True, True, False]
    worker.spawn(worker.run())
    await until(lambda: worker.idle)
    assert worker.put(3, list, size=QUEUE_BYTES) and worker.dropped == 1
