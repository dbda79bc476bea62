"""The codec and the connection against Open vSwitch, with the test in os-ken's place."""

import asyncio
import re
import socket
import struct
import threading
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address

import pytest

from disco_agents.openflow import requirements
from disco_agents.openflow.connection import Connection
from disco_agents.openflow.datapath import SwitchError
from disco_agents.openflow.inbox import Inbox
from disco_agents.openflow.outbox import Outbox
from disco_agents.openflow.rules import (
    CONTROLLER,
    IN_PORT,
    TABLE,
    VLAN_PRESENT,
    Bucket,
    Cause,
    Failover,
    Meter,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    cookie,
    match,
)
from tests.switches.scripted import HELLO, message

pytestmark = pytest.mark.real

OURS = cookie(Cause.FORWARD, 7)
TAGGED = (VLAN_PRESENT, VLAN_PRESENT)
LABEL = (PushVlan(), SetField("vlan_vid", VLAN_PRESENT | 5), SetField("vlan_pcp", 3))
RULES = [
    Rule(0, 0, (), OURS),
    Rule(0, 65535, match(in_port=1, eth_type=0x88CC), OURS, (Output(CONTROLLER), Output(IN_PORT))),
    Rule(0, 5, match(in_port=CONTROLLER), OURS, metadata=(1 << 63, 2**64 - 1), goto=11),
    Rule(1, 5, match(metadata=(0x10, 0xF0), eth_src=0x020000000001), OURS, metadata=(2, 3), goto=2),
    Rule(1, 5, match(metadata=9, eth_dst=(1 << 40, 1 << 40)), OURS, (*LABEL, Output(2))),
    Rule(2, 5, match(vlan_vid=0), OURS, (*LABEL, Output(1), PopVlan(), Output(2))),
    Rule(2, 5, match(vlan_vid=TAGGED), OURS, (PopVlan(),), goto=3),
    Rule(2, 6, match(vlan_vid=TAGGED, vlan_pcp=0), OURS, (*LABEL, Output(2))),
    Rule(2, 7, match(vlan_vid=(VLAN_PRESENT | 0x800, VLAN_PRESENT | 0xC00)), OURS, LABEL[1:]),
    Rule(2, 8, match(vlan_vid=VLAN_PRESENT | 4094, vlan_pcp=7), OURS, (PopVlan(), *LABEL)),
    Rule(2, 9, match(vlan_vid=VLAN_PRESENT), OURS),
    Rule(3, 5, match(eth_type=0x806, arp_spa=int(ip_address("10.0.0.1"))), OURS, (SetField("eth_dst", 2),)),
    Rule(3, 5, match(eth_type=0x806, arp_spa=0), OURS, (SetField("eth_src", 0x020000000002),)),
    Rule(
        3, 5, match(eth_type=0x86DD, ip_proto=58, icmpv6_type=135, ipv6_src=int(ip_address("fe80::1"))), OURS
    ),
]


class Events:
    def __init__(self):
        self.queue = asyncio.Queue()

    def __getattr__(self, name):
        return lambda _, *details: self.queue.put_nowait((name, *details))

    async def next(self):
        return await asyncio.wait_for(self.queue.get(), 20)


@pytest.fixture
def events():
    return Events()


@pytest.fixture
async def switch(ovs, events):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        ovs.add_bridge("s1", 1, f"tcp:127.0.0.1:{server.getsockname()[1]}", {1: "p1", 2: "p2"})
        peer, _ = server.accept()
    peer.sendall(message(HELLO))
    inbox, outbox = Inbox(), Outbox()
    connection = Connection(1, "loopback", inbox, outbox)

    def receive():
        with peer.makefile("rb") as stream, suppress(OSError):
            while header := stream.read(8):
                _, kind, length, xid = struct.unpack("!BBHI", header)
                connection.take(kind, xid, stream.read(length - 8))

    threads = [threading.Thread(target=receive), threading.Thread(target=outbox.run, args=(peer.sendall,))]
    for thread in threads:
        thread.start()
    inbox.open(Counter())
    connection.start(events, Counter())
    try:
        assert await events.next() == ("connected",)
        yield connection
    finally:
        connection.close()
        outbox.close()
        peer.shutdown(socket.SHUT_RDWR)
        for thread in threads:
            thread.join()
        peer.close()


async def read(switch):
    return {entry.rule for entry in await switch.read_rules()}


async def test_rules_read_back_equal_those_written(switch):
    # So many are read in slices, which must cover causes that this version lacks too.
    many = [Rule(4, 1, match(eth_dst=n), OURS ^ n % 256 << 40, (*LABEL, Output(2))) for n in range(5000)]
    assert await switch.write(RULES + many, []) == []
    assert await read(switch) == {*RULES, *many}
    assert await switch.write([], RULES[::2] + many) == []
    assert await read(switch) == set(RULES[1::2])


async def test_strange_rules_with_our_cookie_can_be_replaced_and_deleted(ovs, switch):
    for flow in (
        "priority=1,reg3=5/7,tun_id=9,actions=drop",
        "priority=2,tcp,tcp_flags=+syn,nw_src=10.0.0.0/8,actions=drop",
        "priority=3,ip,ct_state=+trk+new,vlan_tci=0x2000/0x2000,actions=drop",
        "priority=4,actions=learn(table=3,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[]),resubmit(,4)",
        "priority=5,actions=write_actions(output:1)",
        "priority=6,hard_timeout=900,actions=drop",
        "priority=7,actions=controller(max_len=64)",
    ):
        ovs.ofctl("s1", "add-flow", f"cookie={OURS},{flow}")
    plain = {Rule(0, priority, (), OURS) for priority in (4, 5, 6)} | {
        Rule(0, 7, (), OURS, (Output(CONTROLLER),))
    }
    found = await read(switch)
    assert len(found) == 7 and not found & plain
    assert await switch.write(list(plain), [rule for rule in found if rule.match]) == []
    assert await read(switch) == plain


async def test_foreign_rules_are_neither_read_nor_deleted(ovs, switch):
    ovs.ofctl("s1", "add-flow", "cookie=0x77,priority=5,in_port=1,actions=drop")
    assert await read(switch) == set()
    assert await switch.write([], [Rule(0, 5, match(in_port=1), OURS), Rule(0, 5, (), OURS)]) == []
    assert "cookie=0x77" in ovs.ofctl("s1", "dump-flows")


async def test_each_refusal_names_its_rule(switch):
    backwards = Rule(5, 1, (), OURS, goto=2)
    impossible = Rule(5, 2, match(eth_type=1 << 16), OURS)
    refusals = await switch.write([RULES[0], backwards, impossible, RULES[1]], [])
    reasons = {refusal.rule: refusal.reason for refusal in refusals}
    assert reasons.keys() == {backwards, impossible} and "BAD_TABLE_ID" in reasons[backwards]
    assert await read(switch) == set(RULES[:2])


async def test_only_removals_by_others_are_reported(ovs, switch, events):
    await switch.write(RULES[:3], [])
    await switch.write([], RULES[:2])
    ovs.ofctl("s1", "del-flows")
    assert await events.next() == ("rules_removed",)
    ovs.vsctl("del-port", "p2")
    assert await events.next() == ("port_changed", 2)


async def test_frames_ports_counters_and_features(ovs, switch, events):
    frame = bytes.fromhex("020000000002 020000000001 88b5") + bytes(range(250)) * 6
    await switch.write([Rule(0, 1, match(in_port=1), OURS, (Output(2), Output(CONTROLLER)))], [])
    switch.send_frame(bytes(70_000), [Output(TABLE)], 1)
    switch.send_frame(frame, [Output(TABLE)], 1)
    assert await events.next() == ("frame_received", 1, OURS, frame)
    assert (await switch.read_counters())[2].tx_bytes == len(frame)
    features = await switch.read_features()
    assert features.tables == 254 and "Open vSwitch" in features.description
    assert features.failover and features.meters
    tables = await switch.read_table_features(15)
    assert [len(table.offers) for table in tables.values()] == [6] * 15
    needs = requirements.FORWARDING, requirements.GROUPS, requirements.METERS, requirements.RESERVATIONS
    assert requirements.missing(tables, *needs) == []
    assert 0 < await switch.round_trip() < 5

    assert {number: port.name for number, port in switch.ports.items()} == {1: "p1", 2: "p2"}
    for state in ("up", "down", "up"):
        ovs.appctl("netdev-dummy/set-admin-state", "p1", state)
        while switch.ports[1].up != (state == "up"):
            assert await events.next() == ("port_changed", 1)
    ovs.vsctl("del-port", "p2")
    while 2 in switch.ports:
        await events.next()

    switch.close()
    while await events.next() != ("disconnected",):
        pass
    with pytest.raises(SwitchError):
        await switch.read_rules()


def protected(port, label=5):
    detour = (SetField("vlan_vid", VLAN_PRESENT | label), SetField("vlan_pcp", 1))
    group = Failover(
        (
            Bucket(1, (PopVlan(), Output(1))),
            Bucket(2, (*detour, Output(2))),
            Bucket(3, (PushVlan(), *detour, Output(IN_PORT))),
        )
    )
    return Rule(0, 9, match(in_port=port, vlan_vid=TAGGED), OURS, (SetField("eth_src", 2), group))


def metered(port, meter):
    return Rule(0, 8, match(in_port=port), OURS, (Output(2),), goto=1, meter=meter)


def ids(ovs, kind):
    return {int(number) for number in re.findall(rf"{kind}(?:_id)?=(\d+)", ovs.ofctl("s1", f"dump-{kind}s"))}


async def test_a_group_lives_as_long_as_its_rules(ovs, switch):
    ovs.ofctl("s1", "add-group", "group_id=7,type=all,bucket=output:1")
    assert await read(switch) == set()
    assert await switch.write([protected(1), protected(2)], []) == []
    assert await read(switch) == {protected(1), protected(2)}
    shared = ids(ovs, "group")
    assert len(shared) == 2
    assert await switch.write([protected(1, label=6)], []) == []
    assert ids(ovs, "group") > shared
    assert await switch.write([], [protected(2)]) == []
    assert ids(ovs, "group") & shared == {7} and await read(switch) == {protected(1, label=6)}
    assert await switch.write([], [protected(1)]) == []
    assert ids(ovs, "group") == {7}


async def test_thousands_of_groups_get_ids_of_their_own(ovs, switch):
    rules = {protected(number, label=number) for number in range(1, 2000)}
    assert await switch.write(list(rules), []) == []
    assert await read(switch) == rules and len(ids(ovs, "group")) == len(rules)


async def test_orphans_outlast_a_reading_and_go_with_the_next_write(ovs, switch):
    used, orphan = 0xD15C0001, 0xD15C0002
    for number in (used, orphan):
        ovs.ofctl("s1", "add-group", f"group_id={number},type=ff,bucket=watch_port:1,output:1")
    for number in (5, 0xC001):
        ovs.ofctl("s1", "add-meter", f"meter={number},pktps,band=type=drop,rate=9")
    ovs.ofctl("s1", "add-flow", f"cookie={OURS},priority=1,actions=group:{used}")
    assert await switch.write([], []) == []
    assert await read(switch) == {Rule(0, 1, (), OURS, (Failover((Bucket(1, (Output(1),)),)),))}
    assert (ids(ovs, "group"), ids(ovs, "meter")) == ({used, orphan}, {5, 0xC001})
    assert await switch.write([], []) == []
    assert (ids(ovs, "group"), ids(ovs, "meter")) == ({used}, {5})


async def test_altered_and_deleted_groups_and_meters_show_as_drift_and_can_be_mended(ovs, switch, events):
    rules = {protected(1), metered(2, Meter(1, 10**6))}
    await switch.write(list(rules), [])
    [group], [meter] = ids(ovs, "group"), ids(ovs, "meter")
    for changes in (
        [
            ("mod-group", f"group_id={group},type=all,bucket=output:1"),
            ("mod-meter", f"meter={meter},pktps,band=type=drop,rate=9"),
        ],
        [("del-groups",), ("del-meters",)],
    ):
        for change in changes:
            ovs.ofctl("s1", *change)
        assert not await read(switch) & rules
        assert await switch.write(list(rules), []) == []
        assert await read(switch) == rules and len(ids(ovs, "group")) == 1
    assert await events.next() == ("rules_removed",)


async def test_rules_share_a_meter_whose_rate_can_change(ovs, switch):
    await read(switch)
    for meter in (Meter(3, 1_234_567), Meter(3, 20_000_000, burst=100_001)):
        rules = {metered(1, meter), metered(3, meter)}
        assert await switch.write(list(rules), []) == []
        assert await read(switch) == rules
    assert "rate=20000 burst_size=101" in ovs.ofctl("s1", "dump-meters")
    await switch.write([], [metered(1, meter)])
    assert await read(switch) == {metered(3, meter)}
    await switch.write([], [metered(3, meter)])
    assert ids(ovs, "meter") == set()


async def test_a_refused_group_or_meter_refuses_its_rule_only_and_leaves_nothing(ovs, switch):
    await read(switch)
    bad = {
        Rule(0, 1, (), OURS, (Failover((Bucket(0xFFFFFFFF, (Output(1),)),)),)): "group is refused",
        metered(1, Meter(1, 0)): "meter is refused",
        metered(2, Meter(0, 1000)): "meter is refused",
        Rule(5, 1, (), OURS, (Failover((Bucket(1, (Output(1),)),)),), goto=2): "BAD_TABLE_ID",
    }
    for rules in (list(bad), [rule for rule in bad if rule.meter]):  # Meters alone are not waited for.
        refusals = await switch.write([*rules, RULES[0]], [])
        assert len(refusals) == len(rules) and {refusal.rule for refusal in refusals} == set(rules)
        assert all(bad[refusal.rule] in refusal.reason for refusal in refusals)
        assert ids(ovs, "group") == ids(ovs, "meter") == set() and await read(switch) == {RULES[0]}


async def test_a_port_that_bfd_declares_dead_is_down_and_its_group_fails_over(ovs, switch, events):
    async def wait_for(up):
        while {number: port.up for number, port in switch.ports.items()} != up:
            await events.next()

    async def sent():
        switch.send_frame(bytes(60), [Output(TABLE)], CONTROLLER)
        counters = await switch.read_counters()
        return counters[2].tx_packets

    ovs.appctl("netdev-dummy/set-admin-state", "up")
    await wait_for({1: True, 2: True})
    group = Failover((Bucket(1, (Output(1),)), Bucket(2, (Output(2),))))
    await switch.write([Rule(0, 1, (), OURS, (group,))], [])
    assert await sent() == 0
    ovs.vsctl("set", "interface", "p1", "bfd:enable=true")
    await wait_for({1: False, 2: True})
    assert await sent() == 1
    ovs.vsctl("set", "interface", "p1", "bfd:enable=false")
    await wait_for({1: True, 2: True})
