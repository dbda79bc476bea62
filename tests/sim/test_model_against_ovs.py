"""The model and real Open vSwitch get the same rules and frames. Ports, bytes and cookies must agree."""

import random
import shutil
import struct
from collections import Counter
from ipaddress import ip_address

import pytest

from disco_agents.lab.ovs import OpenVSwitch
from disco_agents.lab.sandbox import Sandbox, search_path
from disco_agents.openflow.model import FlowTables, objection
from disco_agents.openflow.rules import (
    CONTROLLER,
    IN_PORT,
    TABLE,
    VLAN_PRESENT,
    Bucket,
    Cause,
    Failover,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    cause_of,
    cookie,
    match,
)
from disco_agents.sim import packets
from disco_agents.sim.clock import run
from disco_agents.sim.simulation import Simulation
from tests.conftest import require
from tests.sim.real_switch import PORTS, RealSwitch
from tests.sim.support import network

pytestmark = pytest.mark.real

MACS = [bytes.fromhex(text) for text in ("020000000001", "020000000002", "ffffffffffff", "0180c2000000")]
V4, V6 = ip_address("10.0.0.1"), ip_address("fd00::1")


@pytest.fixture(scope="module")
def real():
    require(shutil.which("ovs-vswitchd", path=search_path()), "Run: apt-get install openvswitch-switch")
    with Sandbox() as sandbox, OpenVSwitch(sandbox, dummy=True) as ovs:
        switch = RealSwitch(ovs)
        yield switch
        switch.close()


def compare(real, tables, arrivals, requests=()):
    """Returns the rules that the frames hit."""
    # A serial number after the payload tells apart the outputs of frames that are otherwise equal.
    live = (set(PORTS) - real.down).__contains__
    arrivals = [(port, frame + n.to_bytes(2)) for n, (port, frame) in enumerate(arrivals) if live(port)]
    outcomes = [tables.run(frame, port, live) for port, frame in arrivals]
    assert real.run(arrivals) == emitted(outcomes)
    assert real.packet_out(requests) == emitted([tables.packet_out(*each, live) for each in requests])
    return {rule for outcome in outcomes for rule in outcome.hits}


def emitted(outcomes):
    return Counter(
        (port, frame, reason if port == CONTROLLER else None)
        for outcome in outcomes
        for port, frame, reason in outcome.outputs
    )


def tagged(frame, rng, vids):
    tci = rng.choice(vids) | rng.choice([0, 0, 0x1000, rng.randrange(8) << 13])
    return frame[:12] + struct.pack("!HH", rng.choice([0x8100] * 5 + [0x88A8]), tci) + frame[12:]


def payloads():
    """From the ethertype on: sound, behind extension headers, fragmented, and in 802.3 framing."""
    solicitation = packets.solicitation(MACS[0], V6, V6).pack()
    sound = [
        packets.Arp(1, MACS[0], V4, bytes(6), V4).pack(),
        packets.Icmp(V4, V4, 8, bytes(8)).pack(),
        solicitation,
        packets.advertisement(MACS[0], V6, V6).pack(),
        packets.Packet(0x88CC, bytes(30)),
    ]
    found = [kind.to_bytes(2) + body for kind, body in sound]
    header, message = solicitation.body[:40], solicitation.body[40:]
    for kind, offset in [(0, 0), (60, 0), (51, 0), (44, 0), (44, 1), (44, 8)]:
        start = header[:4] + struct.pack("!HB", len(message) + 8, kind) + header[7:]
        found.append(b"\x86\xdd" + start + struct.pack("!BxH4x", 58, offset) + message)
    return [*found, b"\0\x24\xaa\xaa\3\0\0\0" + found[0], b"\0\x26\x42\x42\3" + bytes(35)]


def damaged(frame, rng):
    at = rng.randrange(14, len(frame))
    return rng.choice([frame[: max(at, 18)], frame[:at] + rng.randbytes(1) + frame[at + 1 :]])


def random_rule(rng, table, priority):
    fields = rng.choice(
        [
            *[{}] * 6,
            {"eth_type": rng.choice([0x0806, 0x0800, 0x86DD, 0x8100, 0x88CC, 0x05FF])},
            {"eth_type": 0x0806, "arp_spa": int(V4)},
            {"eth_type": 0x0806, "arp_op": 1, "arp_tpa": (int(V4) & 0xFF000000, 0xFF000000)},
            {"eth_type": 0x0800, "ip_proto": 1},
            {"eth_type": 0x86DD, "ipv6_src": int(V6)},
            {"eth_type": 0x86DD, "ip_proto": rng.choice([58, 44])},
            {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": rng.choice([135, 136])},
            {"ip_proto": 58},
        ]
    )
    mac, vid = int.from_bytes(rng.choice(MACS)), VLAN_PRESENT | rng.randrange(4)
    for name, chance, values in [
        ("in_port", 0.15, PORTS[:3]),
        ("eth_dst", 0.15, [mac, (1 << 40, 1 << 40)]),
        ("eth_src", 0.1, [mac]),
        ("metadata", 0.15, [0, (1, 1), (1 << 40, 3 << 40)]),
        ("vlan_vid", 0.6, [0, vid, (VLAN_PRESENT, VLAN_PRESENT), (VLAN_PRESENT, 0x1FFE)]),
        ("vlan_pcp", 0.1, [0, 0, 3]),
    ]:
        if rng.random() < chance:
            fields = fields | {name: rng.choice(values)}
    actions = [
        *map(Output, [*PORTS[:3], IN_PORT, CONTROLLER]),
        *[PushVlan(), PopVlan()] * 2,
        SetField("vlan_vid", vid),
        SetField("vlan_pcp", 3),
        SetField(rng.choice(["eth_src", "eth_dst"]), mac),
    ]
    changes = [PopVlan(), PushVlan(), SetField("vlan_vid", vid), SetField("vlan_pcp", 3)]
    buckets = (
        Bucket(watch, (*(a for a in changes if rng.random() < 0.4), Output(rng.choice([watch, IN_PORT]))))
        for watch in rng.sample(PORTS[:5], 2)
    )
    actions += [Failover(tuple(buckets))] * 2
    metadata = rng.choice([None, (1, 1), (1 << 40, 3 << 40 | 1)])
    goto = rng.choice([None, table, table + 2, *[table + 1] * 6])
    chosen = tuple(rng.choices(actions, k=rng.randrange(5)))
    return Rule(table, priority, match(**fields), cookie(Cause.PORT, priority), chosen, metadata, goto)


@pytest.mark.parametrize("seed", range(8))
def test_random_rules(real, seed):
    rng = random.Random(seed)
    rules = [random_rule(rng, priority % 5, priority) for priority in range(120)]
    assert real.load(rules) == [rule for rule in rules if objection(rule)]
    real.set_down({4, 5})
    arrivals = []
    for payload in payloads() * 15:
        frame = rng.choice(MACS) + rng.choice(MACS) + payload
        for _ in range(rng.choice([0, 0, 1, 1, 2])):
            frame = tagged(frame, rng, range(4))
        arrivals.append((rng.choice(PORTS[:3]), damaged(frame, rng) if rng.random() < 0.3 else frame))
    ways = [[Output(TABLE)], [PushVlan(), Output(TABLE), Output(2)], [Output(1), Output(IN_PORT)]]
    requests = [(frame, rng.choice(ways), port) for port, frame in arrivals[:40]]
    assert compare(real, FlowTables(rule for rule in rules if not objection(rule)), arrivals, requests)


async def converged(topology, rng):
    """Each switch's rules, with the frames that it got in live traffic."""
    sim = Simulation(topology)
    seen = {switch: set() for switch in sim.switches.values()}
    for switch in seen:

        def receive(port, frame, trail, original=switch.receive):
            seen[port.device].add((port.number, frame))
            original(port, frame, trail)

        switch.receive = receive
    for host in rng.sample(list(sim.hosts.values()), 2):
        host.vlan = 7
    async with sim:
        await sim.warm_up()
        for src in sim.hosts.values():
            for dst in sim.hosts.values():
                if src is not dst and src.vlan == dst.vlan:
                    await sim.ping(src.name, dst.name, rng.choice([4, 6]))
        return [(FlowTables(switch.tables), sorted(frames)) for switch, frames in seen.items()]


def variants(arrivals, rng):
    """Live frames, and the same on other ports, with other tags and addresses, or damaged."""
    vids = sorted(
        {int.from_bytes(f[14:16]) & 0xFFF for _, f in arrivals if f[12:14] == b"\x81\0"} | {0, 1, 2}
    )
    macs = sorted({frame[at : at + 6] for _, frame in arrivals for at in (0, 6)} | {*MACS, b"\2unkno"})
    for port, frame in rng.sample(arrivals, min(len(arrivals), 120)):
        bare = frame[:12] + frame[16:] if frame[12:14] == b"\x81\0" else frame
        yield port, frame
        yield rng.choice(PORTS), frame
        yield port, tagged(frame, rng, vids)
        yield port, tagged(bare, rng, vids)
        yield port, rng.choice(macs) + frame[6:]
        yield port, frame[:6] + rng.choice(macs) + frame[12:]
        yield port, damaged(frame, rng)


@pytest.mark.parametrize("seed", range(2))
def test_rules_from_the_compiler(real, seed):
    rng = random.Random(seed)
    cables = [
        "AB",
        "BC",
        "CD",
        "DE",
        "EF",
        "FG",
        "Ax",
        "Dx",
        "Gx",
        *rng.sample(["AC", "BE", "CG", "EG", "BF"], 3),
    ]
    topology = network(
        {"a": "ABC", "b": "DE", "c": "FG"},
        " ".join(f"{cable}{rng.randint(1, 5)}" for cable in cables),
        parents={"a": "r", "b": "r", "c": "r"} if seed % 2 else None,
        bridges="x",
        hosts="ABCDEFGx",
    )
    installed, hit = set(), set()
    for tables, live in run(converged(topology, rng), seed):
        assert real.load(list(tables)) == []
        requests = [(frame, [Output(TABLE)], port) for port, frame in rng.sample(live, 20)]
        for down in (set(), {rng.choice(live)[0]}):
            real.set_down(down)
            hit |= compare(real, tables, list(variants(live, rng)), requests)
        installed |= set(tables)
    # No frame reaches the notes of addresses. Every other table and cause must have been put to the test.
    reachable = [rule for rule in installed if cause_of(rule.cookie) is not Cause.BINDING]
    assert {rule.table for rule in hit} == {rule.table for rule in reachable}
    assert {cause_of(rule.cookie) for rule in hit} == {cause_of(rule.cookie) for rule in reachable}
