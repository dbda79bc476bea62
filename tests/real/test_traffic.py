"""Hosts in three looped areas see one ordinary Ethernet."""

import struct
import sys
from ipaddress import IPv4Address
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from os_ken.lib.packet import lldp

from disco_agents.lab.capture import BROADCAST, ethernet, gratuitous_arp
from disco_agents.lab.traffic import FULL
from disco_agents.lab.waiting import wait_until
from disco_agents.messenger import mlldp
from tests.real.support import (
    AREAS,
    assert_broadcasts_arrive_once,
    counter,
    links_of,
    shared_lab,
    three_areas,
    wait_links_are_cables,
    wait_running,
)

pytestmark = pytest.mark.real
PEER = [sys.executable, "-u", Path(__file__).with_name("udp_peer.py")]


@pytest.fixture(scope="module")
def lab(lab_sandbox):
    with shared_lab(lab_sandbox, three_areas()) as lab:
        wait_links_are_cables(lab)
        wait_running(lab)
        yield lab


def known_at(lab, area, ip):
    return {host["mac"] for host in lab.show(area, "hosts") if ip in host["ips"]}


@pytest.mark.parametrize("ipv6", [False, True])
def test_all_pairs_ping_with_full_frames(lab, ipv6):
    hosts = [host.name for host in lab.topology.hosts]
    matrix = lab.ping_matrix(hosts, FULL, ipv6, timeout=5)
    assert len(matrix) == 72
    assert [pair for pair, result in matrix.items() if not result] == []


def test_tcp_crosses_areas(lab):
    transfers = [lab.tcp("ha3", "hb3", seconds=1), lab.tcp("hc3", "ha3", seconds=1, ipv6=True)]
    assert all(transfer.wait().bytes > 200_000 for transfer in transfers)


def test_each_broadcast_arrives_once(lab):
    assert_broadcasts_arrive_once(lab)


def test_first_ping_to_a_known_host_needs_no_flood_and_is_not_lost(lab):
    lab.add_host("known", "c3", silent=True)
    lab.announce("known")
    wait_until(lambda: known_at(lab, "a", lab.ip("known")))
    lab.add_host("asker", "a3", silent=True)
    # With the asker's address: the announcement asks the same, and is flooded once its port is classified.
    question = IPv4Address(lab.ip("asker")).packed + bytes(6) + IPv4Address(lab.ip("known")).packed
    with lab.capture("hb3", "asker") as seen:
        assert lab.ping("asker", "known")
    assert seen.sent("asker", question)
    assert not seen.received("hb3", question)


def test_a_host_that_never_spoke_is_found(lab):
    lab.add_host("mute", "b3", silent=True)
    assert not known_at(lab, "b", lab.ip("mute"))
    assert lab.ping("ha3", "mute", timeout=5)


def test_hosts_with_static_arp_reach_each_other(lab):
    lab.add_host("fixed1", "a1", silent=True)
    lab.add_host("fixed2", "b3", silent=True)
    lab.static_arp("fixed1", "fixed2")
    with lab.capture("fixed1", "fixed2") as seen:
        wait_until(lambda: lab.ping("fixed1", "fixed2", timeout=0.5), 10)
        assert lab.ping("fixed2", "fixed1", count=5)
    assert {frame.ethertype for frame in seen.sent()} == {0x0800}


def test_a_host_without_an_address_gets_one_by_dhcp(lab):
    lab.add_host("guest", "c2", silent=True)
    lab.run("guest", "ip address flush dev eth0")
    server = lab.spawn("ha3", [*PEER, "dhcp-server", "10.0.7.7"])
    wait_until(lambda: "ready" in server.output)
    address = lab.run("guest", [*PEER, "dhcp-client", lab.mac("guest")]).stdout.strip()
    assert address == "10.0.7.7"
    lab.run("guest", f"ip address add {address}/8 dev eth0")
    assert lab.ping("hb3", address, timeout=5)


@pytest.mark.parametrize("group", ["224.0.0.251", "ff02::fb"])
def test_mdns_is_answered_from_another_area(lab, group):
    responder = lab.spawn("hc3", [*PEER, "mdns-responder", group, lab.ip("hc3")])
    wait_until(lambda: "ready" in responder.output)
    assert lab.run("ha3", [*PEER, "mdns-query", group]).stdout.strip() == lab.ip("hc3")


def test_one_address_in_two_vlans_is_two_hosts(lab):
    owners = {10: "hb3", 20: "hc3"}
    for vlan, owner in owners.items():
        arp = gratuitous_arp(lab.mac(owner), "192.168.0.1")[14:]
        lab.send(owner, ethernet(BROADCAST, lab.mac(owner), arp, 0x0806, vlan))
    wait_until(lambda: known_at(lab, "a", "192.168.0.1") == {lab.mac(owner) for owner in owners.values()})

    asker, wanted = lab.mac("ha3"), IPv4Address("192.168.0.1").packed
    sender = bytes.fromhex(asker.replace(":", "")) + IPv4Address("192.168.0.2").packed
    request = struct.pack("!HHBBH10s6x4s", 1, 0x0800, 6, 4, 1, sender, wanted)
    with lab.capture() as seen:
        lab.send("ha3", *(ethernet(BROADCAST, asker, request, 0x0806, vlan) for vlan in (30, 10, 20)))
        data = {vlan: ethernet(lab.mac(owner), asker, b"data", vlan=vlan) for vlan, owner in owners.items()}
        lab.send("ha3", *data.values())
        wait_until(lambda: len(seen.received("ha3", wanted)) >= 2 and seen.received("hb1", request))
        wait_until(lambda: all(seen.received(owner, data[vlan]) for vlan, owner in owners.items()))
    answers = sorted((frame.vlans, frame.src) for frame in seen.received("ha3", wanted))
    assert answers == [([vlan], lab.mac(owner)) for vlan, owner in owners.items()]
    assert [frame.vlans for frame in seen.received("hb1", request)] == [[30]]


def probe_from(lab, switch, towards):
    with lab.capture(lab.port(switch, towards)) as seen:
        probes = wait_until(lambda: [frame for frame in seen.sent() if frame.ethertype == mlldp.LLDP_TYPE])
    return probes[0]


def test_a_probe_is_short_valid_lldp_without_credentials(lab):
    frame = probe_from(lab, "a2", "b1")
    parsed, _, _ = lldp.lldp.parser(frame.payload)
    kinds = [lldp.ChassisID, lldp.PortID, lldp.TTL, lldp.OrganizationallySpecific, lldp.End]
    assert [type(tlv) for tlv in parsed.tlvs] == kinds
    assert (parsed.tlvs[3].oui, parsed.tlvs[3].subtype) == (b"\x00\x26\xe1", 0x17)
    assert frame.dst == lldp.LLDP_MAC_NEAREST_BRIDGE
    assert len(frame.data) <= 128

    config = lab.controller("a").config
    assert "guest:guest@" in config["messenger"]["url"]
    assert b"guest" not in frame.data
    assert config["secret"].encode() not in frame.data
    url = urlsplit(config["messenger"]["url"])
    assert mlldp.decode(frame.data, config["secret"].encode()).broker == (url.hostname, url.port)


def test_bad_probes_from_a_host_change_nothing(lab):
    genuine = probe_from(lab, "b1", "a2").data
    at = genuine.index(b"\x00\x26\xe1\x17")
    area_only = b"\x00\x26\xe1\x17\x02\x01z"
    bad = {
        "probes_unconfirmed": genuine,
        "probes_forged": genuine[: at + 6] + b"z" + genuine[at + 7 :],
        "probes_unsigned": genuine[: at - 2]
        + (127 << 9 | len(area_only)).to_bytes(2)
        + area_only
        + bytes(30),
        "probes_malformed": genuine[:-20],
    }

    def state():
        return [(links_of(lab, area), lab.show(area, "neighbours")) for area in AREAS]

    before = state()
    for name, frame in bad.items():
        count = counter(lab, "a", name)
        lab.send("ha3", frame)
        wait_until(lambda name=name, count=count: counter(lab, "a", name) > count, what=name)
    assert state() == before
    assert lab.ping("ha3", "hb3")
