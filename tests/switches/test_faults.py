"""Switches that misbehave, against a real `disco run`."""

import socket
from contextlib import ExitStack, suppress

import pytest

from disco_agents.lab.waiting import wait_until
from tests.switches.scripted import ECHO, FLOWS, HELLO, PORTS, ScriptedSwitch, message


def flows(ovs):
    return sorted(ovs.ofctl("s1", "dump-flows", "--no-stats").splitlines())


def test_half_open_reconnects_leave_threads_and_descriptors_flat(start):
    node = start().ready()
    with ScriptedSwitch(node.port, 1) as healthy, ExitStack() as peers:
        node.wait_synced(1)
        threads, descriptors = node.count("task"), node.count("fd")
        for number in range(200):
            if number % 2:
                peers.enter_context(ScriptedSwitch(node.port, 2, mute_after=PORTS)).thread.join(10)
            else:
                peer = peers.enter_context(socket.create_connection(("127.0.0.1", node.port)))
                peer.sendall([b"", message(HELLO), b"GET / HTTP/1.1\r\n\r\n"][number % 3])
                if number % 5 == 0:
                    peer.close()
        assert node.count("task") > threads
        wait_until(lambda: node.count("task") <= threads and node.count("fd") <= descriptors, 30)
        assert not healthy.dropped.is_set() and node.switch(1)["synced"]
        with ScriptedSwitch(node.port, 2):
            node.wait_synced(2)
    assert "Traceback" not in node.output


def test_a_switch_that_stops_reading_is_dropped_while_others_are_served(start):
    node = start().ready()
    threads = node.count("task")
    with ScriptedSwitch(node.port, 1, stale_rules=5000, mute_after=FLOWS) as deaf:
        deaf.thread.join(10)
        deaf.socket.settimeout(1)
        with suppress(OSError):  # The replies fill every buffer on the way back.
            for _ in range(1000):
                deaf.send(message(ECHO, 1, bytes(60_000)))
        with ScriptedSwitch(node.port, 2) as healthy:
            node.wait_synced(2)
            wait_until(lambda: not node.switch(1).get("connected"), 30)
            assert not healthy.dropped.is_set()
        wait_until(lambda: node.count("task") <= threads, 30)


def test_nothing_is_deleted_until_a_long_reply_is_complete(start):
    node = start().ready()
    with ScriptedSwitch(node.port, 1, stale_rules=5000, last_part=False) as switch:
        assert switch.dropped.wait(30)
        assert switch.flow_mods == 0
    assert "left a reply unfinished" in node.output
    with ScriptedSwitch(node.port, 1, stale_rules=5000) as switch:
        stale = set(switch.flows)
        node.wait_synced(1)
        assert switch.flows and not stale & set(switch.flows)


def test_a_flood_of_frames_and_a_malformed_message_harm_no_other_switch(start):
    node = start().ready()
    with ScriptedSwitch(node.port, 1) as noisy, ScriptedSwitch(node.port, 2) as healthy:
        node.wait_synced(1)
        noisy.send(noisy.packet_in(1, bytes(60)) * 20_000)
        noisy.send(message(10, 0, b"short"))
        assert noisy.dropped.wait(30)
        node.wait_synced(2)
        assert not healthy.dropped.is_set()
    assert "sent a malformed message" in node.output


@pytest.mark.real
def test_wiped_rules_come_back_foreign_ones_stay_and_a_full_table_is_reported(start, ovs):
    node = start().ready()
    ovs.add_bridge("s1", 1, f"tcp:127.0.0.1:{node.port}")
    foreign = "cookie=0x77,table=0,priority=7,dl_type=0x1234,actions=drop"
    ovs.ofctl("s1", "add-flow", foreign)
    node.wait_synced(1)
    complete = flows(ovs)
    assert sum("cookie=0x77" in flow for flow in complete) == 1 < len(complete)

    ours = "cookie=0xd15c000000000000/0xffff000000000000"
    ovs.ofctl("s1", "add-group", "group_id=0xd15c0001,type=ff,bucket=watch_port:1,output:1")
    ovs.ofctl("s1", "add-flow", "cookie=0xd15c0a0000000000,table=30,reg1=4,actions=resubmit(,31)")
    ovs.ofctl("s1", "del-flows", f"table=0,{ours}")
    wait_until(lambda: flows(ovs) == complete and "group_id" not in ovs.ofctl("s1", "dump-groups"))

    limit = "--id=@t create Flow_Table flow_limit=1 overflow_policy=refuse -- set bridge s1 flow_tables:0=@t"
    ovs.vsctl("--", *limit.split())
    ovs.ofctl("s1", "del-flows", ours)
    assert "full" in wait_until(lambda: node.switch(1)["problem"])
    ovs.vsctl("clear", "bridge", "s1", "flow_tables")
    wait_until(lambda: flows(ovs) == complete and node.switch(1)["problem"] is None)
    assert node.output.count("the table is full") == 1

    assert node.stop()[0] == 0
    assert flows(ovs) == complete
