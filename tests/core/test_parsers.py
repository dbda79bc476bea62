"""What comes off the wire can be anything."""

from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet import lldp

from disco_agents.messenger import mlldp
from disco_agents.openflow import frames
from disco_agents.sim import packets
from disco_agents.sim.packets import Arp, Ethernet, Icmp

SECRET = b"a shared secret"
OURS, THEIRS = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")

nonces = st.binary(min_size=mlldp.NONCE_SIZE, max_size=mlldp.NONCE_SIZE)
brokers = st.ip_addresses().map(str) | st.text("abc.-", min_size=1, max_size=253)
probes = st.builds(
    mlldp.Probe,
    area=st.text("abcXYZ019_.-", min_size=1, max_size=63),
    switch=st.integers(0, 2**64 - 1),
    port=st.integers(1, 0xFFFFFF00),
    nonce=nonces,
    echoes=st.lists(nonces, max_size=mlldp.MOST_ECHOES + 1).map(tuple),
    broker=st.none() | st.tuples(brokers, st.integers(1, 65535)),
    cost=st.none() | st.integers(1, 65535),
    bridged=st.booleans(),
    seat=st.none() | st.integers(0, mlldp.SEATS - 1),
)
vlans = st.none() | st.integers(1, 4094)
pairs = st.one_of(
    st.lists(st.ip_addresses(network=block), min_size=2, max_size=2, unique=True)
    for block in ("10.0.0.0/8", "fd00::/8")
)


def request(sender, target, vlan):
    if sender.version == 4:
        question = Arp(packets.ARP_REQUEST, OURS, sender, bytes(6), target)
    else:
        question = packets.solicitation(OURS, sender, target)
    return bytes(Ethernet(packets.BROADCAST, OURS, vlan, question.pack()))


def damaged(data, frame):
    at = data.draw(st.integers(0, len(frame) - 1))
    return frame[:at] + data.draw(st.binary(max_size=4)) + frame[at + data.draw(st.integers(0, 200)) :]


@given(probes)
def test_a_probe_survives_the_wire_as_valid_lldp(probe):
    frame = mlldp.encode(probe, OURS, "node-1", SECRET)
    assert mlldp.decode(frame + bytes(8), SECRET) == probe
    assert len(lldp.lldp.parser(frame[14:])[0].tlvs) == 5


@pytest.mark.parametrize("broker", ["192.0.2.1", "2001:db8::1", "mq.example.org"])
def test_an_ordinary_probe_fits_128_bytes(broker):
    probe = mlldp.Probe("amsterdam", 0x0000A0369F1234AB, 48, bytes(8), (bytes(8),), (broker, 5672), cost=10)
    assert len(mlldp.encode(probe, OURS, "controller-1.amsterdam.example.org", SECRET)) <= 128


@given(probes, st.data())
def test_a_damaged_probe_is_refused_or_says_the_same(probe, data):
    with suppress(mlldp.BadProbe):
        assert mlldp.decode(damaged(data, mlldp.encode(probe, OURS, "node-1", SECRET)), SECRET) == probe


@given(probes)
def test_a_probe_needs_the_same_secret(probe):
    with pytest.raises(mlldp.BadProbe, match="forged"):
        mlldp.decode(mlldp.encode(probe, OURS, "node-1", SECRET), b"another secret")


@given(st.binary(max_size=300))
def test_noise_is_no_probe(noise):
    organisational = bytes(14) + (127 << 9 | len(noise) + 4).to_bytes(2) + b"\x00\x26\xe1\x17" + noise
    for frame in (noise, organisational):
        with pytest.raises(mlldp.BadProbe):
            mlldp.decode(frame, SECRET)


@given(pairs, vlans)
def test_an_answer_is_what_the_host_would_have_sent(pair, vlan):
    sender, target = pair
    frame = frames.parse(request(sender, target, vlan))
    assert (frame.sender_ip, frame.wanted_ip, frame.vlan) == (str(sender), str(target), vlan or 0)
    reply = Ethernet.parse(frames.answer(frame, THEIRS.hex(":"), router=False))
    assert reply[:3] == (OURS, THEIRS, vlan)
    if sender.version == 4:
        assert Arp.parse(reply.packet) == Arp(packets.ARP_REPLY, THEIRS, target, OURS, sender)
    else:
        assert Icmp.parse(reply.packet) == packets.advertisement(THEIRS, target, sender)


@given(pairs, vlans, st.data())
def test_a_damaged_request_is_ignored_or_can_be_answered(pair, vlan, data):
    frame = frames.parse(damaged(data, request(*pair, vlan)))
    if frame and frame.wanted_ip:
        answer = frames.parse(frames.answer(frame, THEIRS.hex(":"), router=False))
        assert (answer.destination, answer.sender_ip) == (frame.source, frame.wanted_ip)


@pytest.mark.parametrize(
    ("sender", "target"), [("0.0.0.0", "10.0.0.1"), ("::", "fd00::1"), ("10.0.0.1",) * 2]
)
def test_duplicate_checks_and_announcements_are_never_answered(sender, target):
    assert frames.parse(request(ip_address(sender), ip_address(target), None)).wanted_ip is None
