"""The messages that are packed and read directly, byte for byte against os-ken's classes."""

import struct
import sys
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from disco_agents.openflow import caches, codec, rules
from disco_agents.openflow.rules import (
    Bucket,
    Cause,
    Failover,
    Meter,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
)

DATAPATH = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)
XID = 0x01020304
few = settings(max_examples=60, deadline=None, derandomize=True)


def bits(count):
    return st.integers(0, 2**count - 1)


def masked(count):
    pairs = st.tuples(bits(count), st.integers(1, 2**count - 2))
    return bits(count) | pairs.map(lambda pair: (pair[0] & pair[1], pair[1]))


FIELDS = {
    "in_port": bits(32),
    "metadata": masked(64),
    "eth_dst": masked(48),
    "eth_src": masked(48),
    "eth_type": bits(16),
    "vlan_vid": masked(13),
    "vlan_pcp": bits(3),
    "ip_proto": bits(8),
    "udp_dst": bits(16),
    "arp_spa": bits(32),
    "ipv6_src": bits(128),
    "icmpv6_type": bits(8),
}
plain_actions = st.one_of(
    st.builds(Output, bits(32)),
    st.sampled_from([PushVlan(), PopVlan()]),
    st.builds(SetField, st.sampled_from(["eth_src", "eth_dst"]), bits(48)),
    st.builds(SetField, st.just("vlan_vid"), bits(13)),
    st.builds(SetField, st.just("vlan_pcp"), bits(3)),
)
action_lists = st.lists(plain_actions, max_size=4).map(tuple)
groups = st.builds(Failover, st.lists(st.builds(Bucket, bits(32), action_lists), max_size=3).map(tuple))
meters = st.builds(Meter, st.integers(1, 2**31), bits(31), bits(31), st.booleans())
any_rule = st.builds(
    Rule,
    table=bits(7),
    priority=bits(16),
    match=st.fixed_dictionaries({}, optional=FIELDS).map(lambda fields: rules.match(**fields)),
    cookie=bits(64),
    actions=st.lists(plain_actions | st.just(Failover(())), max_size=4).map(tuple),
    metadata=st.none() | st.tuples(bits(64), bits(64)),
    goto=st.none() | bits(7),
    meter=st.none() | meters,
)


def value_of(name, value):
    if isinstance(value, tuple):
        return tuple(value_of(name, each) for each in value)
    if name in ("eth_src", "eth_dst"):
        return value.to_bytes(6).hex(":")
    size = {"arp_spa": 4, "ipv6_src": 16}.get(name)
    return str(ip_address(value.to_bytes(size))) if size else value


def match_of(fields):
    return parser.OFPMatch(**{name: value_of(name, value) for name, value in fields})


def actions_of(actions, group_ids=()):
    ids = iter(group_ids)
    makers = {
        Output: lambda action: parser.OFPActionOutput(action.port, ofp.OFPCML_NO_BUFFER),
        PushVlan: lambda _: parser.OFPActionPushVlan(),
        PopVlan: lambda _: parser.OFPActionPopVlan(),
        SetField: lambda action: parser.OFPActionSetField(
            **{action.name: value_of(action.name, action.value)}
        ),
        Failover: lambda _: parser.OFPActionGroup(next(ids)),
    }
    return [makers[type(action)](action) for action in actions]


def assert_same(ours, kind, *arguments, **options):
    theirs = kind(DATAPATH, *arguments, **options)
    theirs.set_xid(XID)
    theirs.serialize()
    assert codec.numbered([ours], XID).hex(" ") == theirs.buf.hex(" ")


@few
@given(any_rule, st.lists(bits(32), min_size=4, max_size=4).map(tuple))
def test_flow_mods(rule, group_ids):
    instructions = []
    if rule.meter:
        instructions.append(parser.OFPInstructionMeter(rule.meter.id))
    if rule.actions:
        instructions.append(
            parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions_of(rule.actions, group_ids))
        )
    if rule.metadata:
        instructions.append(parser.OFPInstructionWriteMetadata(*rule.metadata))
    if rule.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.goto))
    place = {"table_id": rule.table, "priority": rule.priority, "match": match_of(rule.match)}
    place |= {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY, "flags": ofp.OFPFF_SEND_FLOW_REM}
    assert_same(
        codec.add_rule(rule, group_ids), parser.OFPFlowMod, rule.cookie, instructions=instructions, **place
    )
    ours = 0xD15C << 48, 0xFFFF << 48
    assert_same(codec.delete_rule(rule), parser.OFPFlowMod, *ours, command=ofp.OFPFC_DELETE_STRICT, **place)


@few
@given(bits(32), groups)
def test_group_mods(number, group):
    buckets = [
        parser.OFPBucket(watch_port=each.watch, actions=actions_of(each.actions)) for each in group.buckets
    ]
    assert_same(
        codec.add_group(number, group), parser.OFPGroupMod, ofp.OFPGC_ADD, ofp.OFPGT_FF, number, buckets
    )
    assert_same(codec.delete_group(number), parser.OFPGroupMod, ofp.OFPGC_DELETE, ofp.OFPGT_FF, number)


@few
@given(meters, st.booleans())
def test_meter_mods(meter, exists):
    unit, flags = (1, ofp.OFPMF_PKTPS | ofp.OFPMF_STATS) if meter.packets else (1000, ofp.OFPMF_KBPS)
    flags |= ofp.OFPMF_BURST * bool(meter.burst)
    bands, number = [parser.OFPMeterBandDrop(meter.rate // unit, meter.burst // unit)], meter.id
    command = ofp.OFPMC_MODIFY if exists else ofp.OFPMC_ADD
    assert_same(codec.set_meter(meter, exists), parser.OFPMeterMod, command, flags, number, bands)
    assert_same(codec.delete_meter(number), parser.OFPMeterMod, ofp.OFPMC_DELETE, 0, number)


@few
@given(st.binary(min_size=14, max_size=80), action_lists.filter(bool), bits(32))
def test_packet_outs(frame, actions, port):
    """Without an action, os-ken writes its header over the frame."""
    theirs = ofp.OFP_NO_BUFFER, port, actions_of(actions), frame
    assert_same(codec.packet_out(frame, actions, port), parser.OFPPacketOut, *theirs)


def test_requests():
    assert_same(codec.BARRIER_REQUEST, parser.OFPBarrierRequest)
    assert_same(codec.ECHO_REQUEST, parser.OFPEchoRequest)
    assert_same(codec.FEATURES_REQUEST, parser.OFPFeaturesRequest)
    assert_same(codec.PORTS_REQUEST, parser.OFPPortDescStatsRequest)
    assert_same(codec.COUNTERS_REQUEST, parser.OFPPortStatsRequest)
    assert_same(codec.GROUPS_REQUEST, parser.OFPGroupDescStatsRequest)
    assert_same(codec.METERS_REQUEST, parser.OFPMeterConfigStatsRequest)
    assert_same(codec.ALL_RULES_REQUEST, parser.OFPFlowStatsRequest)
    assert_same(
        codec.RULES_REQUEST, parser.OFPFlowStatsRequest, cookie=0xD15C << 48, cookie_mask=0xFFFF << 48
    )
    assert_same(codec.role_request(2, -1), parser.OFPRoleRequest, ofp.OFPCR_ROLE_MASTER, 2**64 - 1)


def test_a_batch_is_numbered_in_order():
    batch = codec.numbered([codec.delete_group(1), codec.BARRIER_REQUEST, codec.ECHO_REQUEST], 7)
    assert struct.unpack("!4xI8x4xI4xI", batch) == (7, 8, 9)


@pytest.mark.parametrize("frame", [b"", b"short", bytes(range(60))])
@pytest.mark.parametrize(
    "fields", [{}, {"metadata": 5 << 40 | 9}, {"tunnel_id": 3}, {"in_phy_port": 2, "metadata": 5 << 40}]
)
def test_packet_ins_with_usual_and_other_matches(fields, frame):
    data = bytearray(struct.pack("!8xIHBBQ", ofp.OFP_NO_BUFFER, len(frame), 1, 0, rules.cookie(Cause.PUNT)))
    parser.OFPMatch(in_port=7, **fields).serialize(data, len(data))
    data += bytes(2) + frame
    theirs = parser.OFPPacketIn.parser(DATAPATH, 4, ofp.OFPT_PACKET_IN, len(data), 0, data)
    reason = rules.COOKIE_MARK | theirs.match.get("metadata", 0)
    assert codec.read_packet_in(bytes(data[8:])) == (theirs.match["in_port"], reason, theirs.data)


def test_what_was_packed_is_not_kept_for_good():
    group = Failover((Bucket(9, (Output(77),)),))
    codec.pack_buckets(group)
    holders = sys.getrefcount(group)
    caches.empty()
    assert sys.getrefcount(group) < holders
