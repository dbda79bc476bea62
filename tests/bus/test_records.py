import asyncio
import json
import time

import pytest
from pydantic import BaseModel

from disco_agents.messenger.driver import BusError
from tests.bus.rig import Note, Rig, both, cable, until, virtual


def set_clock_back(monkeypatch, seconds=3600):
    earlier = time.time_ns() - seconds * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: earlier)


@both
@virtual
async def test_changes_reach_followers_but_not_the_owner(federated):
    a, _, c = await Rig(federated).line("a", "b", "c")
    own, far = a.mirror(), c.mirror()
    notes = a.records.own("note", "top")
    notes.replace({"x": Note(text="1"), "y": Note(text="2")})
    await until(lambda: far == {("a", "x"): "1", ("a", "y"): "2"}, 0.1)
    notes.replace({"y": Note(text="2"), "z": Note(text="3")})
    await until(lambda: len(far.calls) == 2, 0.1)
    assert far.calls[1] == {("a", "x"): None, ("a", "z"): "3"}
    assert notes.keys() == ["y", "z"]
    assert c.mirror().calls == [{("a", "y"): "2", ("a", "z"): "3"}]
    assert own.calls == []


@virtual
async def test_one_turn_is_one_batch_and_a_burst_is_consolidated():
    rig = Rig()
    a, b = await rig.line("a", "b")
    notes, others = a.records.own("note", "top"), a.records.own("other", "top")
    copy, other_copy = b.mirror(), b.mirror(kind="other")
    await asyncio.sleep(0.1)
    rig.bus.message_counts.clear()

    notes.put("x", Note())
    others.put("x", Note())
    assert not a.idle
    await asyncio.sleep(rig.bus.delay * 1.5)
    assert copy and other_copy and a.idle
    assert rig.count("records") == 1

    await asyncio.sleep(0.1)
    notes.put("x", Note())
    notes.put("brief", Note())
    notes.delete("brief")
    await asyncio.sleep(0.1)
    assert rig.count("records") == 1

    for number in range(100):
        notes.put("x", Note(text=str(number)))
        await asyncio.sleep(0.0005)
    await until(lambda: copy["a", "x"] == "99", 0.05)
    assert rig.count("records") <= 8


@both
@virtual
async def test_a_late_joiner_gets_50000_records_at_once(federated):
    rig = Rig(federated)
    a = await rig.add("a")
    a.records.own("note", "top").replace({f"host-{n}": Note(text=f"{n:060}") for n in range(50_000)})
    await asyncio.sleep(0.3)
    b = await rig.add("b")
    copy = b.mirror()
    cable(a, b)
    await until(lambda: copy, 0.05)
    assert len(copy) == 50_000 and len(copy.calls) == 1
    await asyncio.sleep(3)
    assert rig.bus.byte_counts.total() < 1.5 * 50_000 * 100, "the snapshot was sent more than once"


@both
@virtual
async def test_a_lost_last_batch_is_mended(federated):
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    notes, copy = a.records.own("note", "top"), b.mirror()
    await asyncio.sleep(0.1)
    rig.bus.loss = 1
    notes.put("x", Note(text="1"))
    await asyncio.sleep(0.1)
    rig.bus.loss = 0
    assert not copy
    await until(lambda: copy == {("a", "x"): "1"}, 3)


@both
@virtual
async def test_a_snapshot_in_many_parts_survives_heavy_loss(federated):
    rig = Rig(federated, loss=0.25, jitter=0.01)
    a, b = await rig.line("a", "b")
    a.records.own("note", "top").replace({str(n): Note(text="x" * 140_000) for n in range(20)})
    copy = b.mirror()
    await until(lambda: copy, 60)
    assert len(copy) == 20


@both
@pytest.mark.parametrize("clock_went_back", [False, True])
@virtual
async def test_a_restart_replaces_records_as_one_diff_after_release(federated, clock_went_back, monkeypatch):
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    a.records.own("note", "top").replace({key: Note(text="old") for key in ("same", "changed", "gone")})
    copy = b.mirror()
    await until(lambda: copy)
    await a.stop(graceful=False)
    await until(lambda: b.records.owners("top") == {"a": True})

    if clock_went_back:
        set_clock_back(monkeypatch)
    a = await rig.add("a", release=False)
    cable(a, b)
    notes = a.records.own("note", "top")
    notes.put("same", Note(text="old"))
    await asyncio.sleep(5)
    notes.put("changed", Note(text="new"))
    assert len(copy.calls) == 1
    a.records.release()
    await until(lambda: len(copy.calls) == 2, 0.2)
    assert copy.calls[1] == {("a", "changed"): "new", ("a", "gone"): None}
    assert b.records.owners("top") == {"a": False}
    assert a.counters["bus_epoch_jumps"] == clock_went_back
    assert a.problems() == []


@both
@virtual
async def test_a_departed_owners_records_stay_until_it_returns_without_them(federated):
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    a.records.own("note", "top").put("x", Note())
    copy = b.mirror()
    await until(lambda: copy)
    await a.stop()
    await until(lambda: b.records.owners("top") == {"a": True}, 0.1)
    await asyncio.sleep(60)
    assert copy
    cable(await rig.add("a"), b)
    await until(lambda: not copy and not b.records.owners("top"))


@both
@virtual
async def test_siblings_never_receive_each_others_records(federated):
    rig = Rig(federated)
    core = await rig.add("eu.core")
    x, y = [await rig.add(area, parent="eu.core") for area in ("eu.x", "eu.y")]
    cable(x, y)
    up, down_x, down_y = core.mirror("up.eu:core"), x.mirror("down.eu:x"), y.mirror("down.eu:y")
    prying = [y.mirror("up.eu:core"), y.mirror("down.eu:x")]
    x.records.own("note", "up.eu:core").put("k", Note(text="from x"))
    y.records.own("note", "up.eu:core").put("k", Note(text="from y"))
    core.records.own("note", "down.eu:x").put("k", Note(text="for x"))
    await until(lambda: len(up) == 2 and down_x == {("eu.core", "k"): "for x"}, 0.1)
    await asyncio.sleep(5)
    assert [down_y, *prying] == [{}, {}, {}]


@virtual
async def test_a_bad_value_or_follower_spoils_nothing_else():
    class Number(BaseModel):
        text: int

    a, b = await Rig().line("a", "b")
    b.records.follow("note", "top", Note, lambda changes: 1 / 0)
    copy, notes = b.mirror(), a.records.own("note", "top")
    notes.put("bad", Note(text="fine so far"))
    await until(lambda: copy)
    notes.replace({"bad": Number(text=1), "good": Note(text="1")})
    await until(lambda: copy == {("a", "good"): "1"})
    assert b.counters["bus_callback_errors"] == 2 and b.counters["bus_malformed"] == 2

    with pytest.raises(BusError, match="key"):
        notes.put(7, Note())
    with pytest.raises(BusError, match="Split it"):
        notes.replace({"huge": Note(text="x" * 2**23)})
    assert notes.keys() == ["bad", "good"]


@virtual
async def test_a_cancelled_follower_hears_and_costs_nothing():
    rig = Rig()
    a, b = await rig.add("a"), await rig.add("b")
    notes, copy = a.records.own("note", "top"), b.mirror()
    await until(lambda: b.records.owners("top"))
    copy.cancel()
    copy.cancel()
    notes.put("x", Note())
    await asyncio.sleep(5)
    rig.bus.message_counts.clear()
    await asyncio.sleep(5)
    assert not copy and not rig.bus.message_counts


@both
@pytest.mark.parametrize("instance", ["one", "two"])
@pytest.mark.parametrize("loser", [0, 1])
@virtual
async def test_twins_are_reported_and_the_survivor_takes_over(federated, instance, loser):
    rig = Rig(federated)
    b = await rig.add("b")
    twins = [await rig.add("a"), await rig.add("a", instance=instance)]
    for number, twin in enumerate(twins):
        cable(twin, b)
        twin.records.own("note", "top").put("who", Note(text=str(number)))
    copy = b.mirror()
    await asyncio.sleep(10)
    settled = len(copy.calls)
    await asyncio.sleep(60)
    assert len(copy.calls) == settled
    for twin in twins:
        (problem,) = twin.problems()
        assert "claims area a" in problem
        assert ("same instance name" in problem) == (instance == "one")

    await twins.pop(loser).stop(graceful=False)
    await until(lambda: copy == {("a", "who"): str(1 - loser)} and not twins[0].problems(), 40)


@virtual
async def test_a_value_is_either_refused_as_too_deep_or_arrives():
    class Nested(BaseModel):
        value: list

    def nested(depth):
        return Nested(value=json.loads("[" * depth + "]" * depth))

    a, b = await Rig().line("a", "b")
    notes, copy = a.records.own("note", "top"), b.mirror()
    notes.put("deep", nested(189))
    with pytest.raises(BusError, match="nested too deeply"):
        notes.put("deeper", nested(195))
    await until(lambda: list(copy) == [("a", "deep")])
