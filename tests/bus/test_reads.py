"""No kind of request uses up the room of another, however often it is made."""

import asyncio
from contextlib import suppress

import pytest

from disco_agents.messenger import requests
from disco_agents.messenger.driver import BusError
from tests.bus.rig import Note, Rig, now, virtual

LONG = Note(text="x" * 2**16)


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr(requests, "_MAX_BYTES", 2**21)


async def long_answer(_):
    return LONG


async def echo(note):
    return note


@pytest.mark.parametrize("area", ["a", "b"], ids=["own", "other"])
@virtual
async def test_a_request_that_is_made_in_a_loop_blocks_only_itself_and_is_named(area):
    a, b = await Rig().line("a", "b")
    server = a if area == "a" else b
    server.serve("list", Note, long_answer)
    server.serve("change", Note, echo)
    with pytest.raises(BusError, match="too many requests"):
        for _ in range(100):
            await a.request(area, "list", Note(), Note)
    assert await a.request(area, "change", Note(), Note) == Note()
    assert "Area a makes too many requests named 'list'" in server.problems()[0]


@virtual
async def test_a_read_can_be_made_without_end_also_over_a_bus_that_repeats_and_loses():
    a, b = await Rig(loss=0.1, duplication=0.2).line("a", "b")
    b.serve("list", Note, long_answer, read_only=True)
    for _ in range(100):
        assert await a.request("b", "list", Note(), Note) == LONG
    assert not b.problems()


@pytest.mark.parametrize("readers", [1, 4])
@virtual
async def test_reads_leave_room_at_a_node_that_keeps_their_replies(readers):
    """As one of an earlier release does, in the same room as the replies to changes."""
    a, b = await Rig().line("a", "b")
    a.serve("list", Note, long_answer, read_only=True)
    b.serve("list", Note, long_answer)
    end, answers = now() + 70, []

    async def read():
        while now() < end:
            with suppress(requests.BusyError):
                answers.append(await a.request("b", "list", Note(), Note))
            await asyncio.sleep(0.05)

    await asyncio.gather(*(read() for _ in range(readers)))
    assert len(answers) > 30
    assert b.counters["bus_requests_refused"] == 0


@virtual
async def test_reads_that_wait_for_a_silent_area_leave_room_for_a_change(monkeypatch):
    monkeypatch.setattr(requests, "MAX_CALLS", 4)
    a, b = await Rig().line("a", "b")
    a.serve("list", Note, long_answer, read_only=True)
    b.serve("change", Note, echo)
    reads = asyncio.gather(*(a.request("z", "list", Note(), Note) for _ in range(4)), return_exceptions=True)
    await asyncio.sleep(0.1)
    assert await a.request("b", "change", Note(), Note) == Note()
    await reads
