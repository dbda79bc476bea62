"""A switch that reads nothing, or says too much, fills no queue without end."""

import asyncio
from collections import Counter
from contextlib import contextmanager
from unittest.mock import Mock

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow import codec, connection, inbox, notices
from disco_agents.openflow.connection import Connection
from disco_agents.openflow.outbox import Outbox
from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.programmer import Programmer
from disco_agents.openflow.rules import CONTROLLER, Cause, Output, Rule, cookie
from disco_agents.sim.simulation import Simulation
from tests.core.support import counter
from tests.sim.support import network, simulated


@contextmanager
def deaf_switch():
    """Gives the connection, its counters, and the buffers that were offered to the switch."""
    events, counters, offered = inbox.Inbox(), Counter(), []
    outbox = Outbox(lambda buffer: offered.append(buffer) or buffer)
    events.open(counters)
    switch = Connection(1, "nowhere", events, outbox)
    switch.start(Mock(), counters)
    try:
        yield switch, counters, offered
    finally:
        switch.close()
        outbox.close()
        outbox.run(print)  # Frees its sockets.


@simulated
async def test_packet_outs_beyond_the_backlog_or_one_message_are_dropped():
    with deaf_switch() as (switch, counters, _):
        switch.send_frame(bytes(2**16), [Output(1)], CONTROLLER)
        assert counters["frames_unsent"] == 1
        for _ in range(1500):
            switch.send_frame(bytes(1024 - 40), [Output(1)], CONTROLLER)
        assert counters["frames_unsent"] == 1 + 1500 - connection.FRAME_BACKLOG // 1024


@pytest.mark.parametrize("limit", ["REPLY_BYTES", "REPLY_TICKS", "EARLY_PORT_NEWS"])
@simulated
async def test_a_reply_without_end_costs_the_connection(monkeypatch, limit):
    monkeypatch.setattr(connection, limit, 20)
    with deaf_switch() as (switch, counters, offered):
        await asyncio.sleep(0.5)
        xid, more = int.from_bytes(offered[0][4:8]), ofp.OFPMPF_REPLY_MORE.to_bytes(4) + bytes(4)
        for second in range(25):
            assert second > 2 or not switch.closed
            switch.take(ofp.OFPT_MULTIPART_REPLY, xid, more)
            switch.take(ofp.OFPT_PORT_STATUS, 0, bytes(72))
            await asyncio.sleep(1)
        assert (switch.closed, counters["switches_dropped"]) == (True, 1)


@simulated
async def test_events_that_cannot_be_shed_pause_their_sender():
    events = inbox.Inbox()
    for _ in range(inbox.EVENT_LIMIT):
        assert not events.full
        events.post(int)
    assert events.full
    events.open(Counter())
    await asyncio.sleep(0.01)
    assert not events.full


@simulated
async def test_a_rule_too_long_for_one_message_is_refused_alone():
    class Willing:
        async def confirm(self, changes):
            return {}

    fits, too_long = (
        Rule(0, ports, (), cookie(Cause.FLOOD), tuple(map(Output, range(1, ports)))) for ports in (4000, 4100)
    )
    [refusal] = await Programmer(Willing()).write([too_long, fits], [])
    assert (refusal.rule, "cannot be encoded" in refusal.reason) == (too_long, True)
    assert len(codec.add_rule(fits)) < 2**16


@simulated
async def test_a_frame_that_a_lost_rule_bounces_is_dropped_and_the_rule_restored():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        switch = sim.switches["A"]
        switch.write([], [rule for rule in switch.tables if rule.table == Table.SOURCE and rule.priority])
        await sim.broadcast("hA", wait=1)
        assert (counter(sim, "frames_bounced"), counter(sim, "rules_drifted")) == (1, 1)
        assert await sim.broadcast("hA") == {"hB": 1}


@simulated
async def test_problems_are_bounded_and_make_room_when_they_end():
    log = Mock()
    board = notices.Notices(log)
    for number in range(1000):
        board.note(f"port {number}")
    assert len(board.problems()) == log.warning.call_count == 256
    await asyncio.sleep(11)
    board.note("port 999")
    assert board.problems() == ["port 999"]
