"""Rules and frames as OpenFlow 1.3 messages, and back.

The constants and the field table are os-ken's. Its message classes are not used: they are many times
slower, and they drop a whole part of a table dump over one action that they cannot parse.
Malformed input raises one of MALFORMED.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow.codec_parts import (
    GROUP_IDS,
    TYPE_AND_LENGTH,
    UNREADABLE,
    pack_actions,
    pack_buckets,
    pack_group_action,
    pack_instructions,
    pack_match,
    records,
    unpack_failover,
    unpack_instructions,
    unpack_match,
)
from disco_agents.openflow.datapath import InstalledRule, PortCounters, PortInfo, Source
from disco_agents.openflow.port_table import PortReport
from disco_agents.openflow.rules import (
    COOKIE_MARK,
    COOKIE_MASK,
    MAX_PORT,
    Action,
    Failover,
    Meter,
    Rule,
    RuleKey,
    reason_of,
)

MALFORMED = (struct.error, ValueError, OverflowError)
_BARRED = ofp.OFPPC_PORT_DOWN | ofp.OFPPC_NO_RECV | ofp.OFPPC_NO_FWD
"""A cable that works one way only would pass for two host ports."""

_HEADER = struct.Struct("!BBHI")
_XID = struct.Struct("!I")
_FLOW_MOD = struct.Struct("!2sH4xQQBB4xH16s")
_FLOW_MOD_START = bytes((ofp.OFP_VERSION, ofp.OFPT_FLOW_MOD))
_FLOW_MOD_END = struct.pack("!IIIH2x", ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY, ofp.OFPFF_SEND_FLOW_REM)
_PACKET_OUT = struct.Struct("!BBH4xIIH6x")
_USUAL_PACKET_IN = struct.Struct("!8xQQIIQ")
_PORT_ALONE, _PORT_AND_METADATA = (
    (ofp.OFPMT_OXM << 16 | size) << 32 | ofp.OXM_OF_IN_PORT for size in (12, 24)
)
_FLOW_STATS = struct.Struct("!HBx8xHHH6xQQQ")
_DROP_BAND = struct.Struct("!HHII4x")
_METER_STATS_SIZE = 40
_PORT = struct.Struct("!I12x16sII16xI4x")
_PORT_STATS = struct.Struct("!I4x8Q40x")
_UNSUPPORTED_COUNTER = 2**64 - 1


def message(kind: int, body: bytes = b"") -> bytes:
    return _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), 0) + body


def numbered(messages: Sequence[bytes], first: int) -> bytes:
    """As one buffer, with consecutive xids."""
    buffer, offset = bytearray().join(messages), 4
    for xid, data in enumerate(messages, first):
        _XID.pack_into(buffer, offset, xid)
        offset += len(data)
    return bytes(buffer)


def _multipart(kind: int, body: bytes = b"") -> bytes:
    return message(ofp.OFPT_MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body)


def _flow_mod(rule: Rule, command: int, cookie: int, cookie_mask: int, instructions: bytes) -> bytes:
    rest = pack_match(rule.match) + instructions
    length = _FLOW_MOD.size + len(rest)
    head = _FLOW_MOD.pack(
        _FLOW_MOD_START, length, cookie, cookie_mask, rule.table, command, rule.priority, _FLOW_MOD_END
    )
    return head + rest


def add_rule(rule: Rule, group_ids: tuple[int, ...] = ()) -> bytes:
    """`group_ids` are those of the rule's groups, in order."""
    if len(rule.actions) == len(group_ids) == 1:
        actions = pack_group_action(group_ids[0])
    else:
        actions = pack_actions(rule.actions, group_ids) if rule.actions else b""
    instructions = pack_instructions(rule.meter, actions, rule.metadata, rule.goto)
    return _flow_mod(rule, ofp.OFPFC_ADD, rule.cookie, 0, instructions)


def delete_rule(rule: Rule) -> bytes:
    """Spares another application's rule that has taken the place of ours."""
    return _flow_mod(rule, ofp.OFPFC_DELETE_STRICT, COOKIE_MARK, COOKIE_MASK, b"")


def add_group(number: int, group: Failover) -> bytes:
    head = struct.pack("!HBxI", ofp.OFPGC_ADD, ofp.OFPGT_FF, number)
    return message(ofp.OFPT_GROUP_MOD, head + pack_buckets(group))


def delete_group(number: int) -> bytes:
    return message(ofp.OFPT_GROUP_MOD, struct.pack("!HBxI", ofp.OFPGC_DELETE, ofp.OFPGT_FF, number))


def set_meter(meter: Meter, exists: bool) -> bytes:
    flags = ofp.OFPMF_PKTPS | ofp.OFPMF_STATS if meter.packets else ofp.OFPMF_KBPS
    flags |= ofp.OFPMF_BURST if meter.burst else 0
    head = struct.pack("!HHI", ofp.OFPMC_MODIFY if exists else ofp.OFPMC_ADD, flags, meter.id)
    rate, burst = meter.rate // meter.unit, meter.burst // meter.unit
    band = _DROP_BAND.pack(ofp.OFPMBT_DROP, _DROP_BAND.size, rate, burst)
    return message(ofp.OFPT_METER_MOD, head + band)


def delete_meter(number: int) -> bytes:
    return message(ofp.OFPT_METER_MOD, struct.pack("!HHI", ofp.OFPMC_DELETE, 0, number))


def packet_out(frame: bytes, actions: Sequence[Action], in_port: int) -> bytes:
    packed = pack_actions(tuple(actions))
    length = _PACKET_OUT.size + len(packed) + len(frame)
    head = _PACKET_OUT.pack(
        ofp.OFP_VERSION, ofp.OFPT_PACKET_OUT, length, ofp.OFP_NO_BUFFER, in_port, len(packed)
    )
    return head + packed + frame


def role_request(role: int, generation: int) -> bytes:
    return message(ofp.OFPT_ROLE_REQUEST, struct.pack("!I4xQ", role, generation % 2**64))


def _rules_request(cookie: int, mask: int, table: int = ofp.OFPTT_ALL, kind: int = ofp.OFPMP_FLOW) -> bytes:
    head = struct.pack("!B3xII4xQQ", table, ofp.OFPP_ANY, ofp.OFPG_ANY, cookie, mask)
    return _multipart(kind, head + pack_match(()))


SLAVE_EVENTS = message(ofp.OFPT_SET_ASYNC, struct.pack("!6I", 0b11, 0b10, 0b111, 0b111, 0b1111, 0))
"""The defaults, except that a slave also gets the frames that an action sends to the controller."""
SLAVE_ERROR = TYPE_AND_LENGTH.pack(ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE)
RULES_REQUEST = _rules_request(COOKIE_MARK, COOKIE_MASK)
SLICED_RULES_REQUESTS = tuple(
    _rules_request(COOKIE_MARK | n << 40, COOKIE_MASK | 15 << 40) for n in range(16)
)
"""Between them they cover the same rules, by the low bits of the cause."""
ALL_RULES_REQUEST = _rules_request(0, 0)
MATCHED_REQUEST = _rules_request(COOKIE_MARK, COOKIE_MASK, 0, ofp.OFPMP_AGGREGATE)
PORTS_REQUEST = _multipart(ofp.OFPMP_PORT_DESC)
COUNTERS_REQUEST = _multipart(ofp.OFPMP_PORT_STATS, struct.pack("!I4x", ofp.OFPP_ANY))
DESCRIPTION_REQUEST = _multipart(ofp.OFPMP_DESC)
GROUPS_REQUEST = _multipart(ofp.OFPMP_GROUP_DESC)
METERS_REQUEST = _multipart(ofp.OFPMP_METER_CONFIG, struct.pack("!I4x", ofp.OFPM_ALL))
METER_STATISTICS_REQUEST = _multipart(ofp.OFPMP_METER, struct.pack("!I4x", ofp.OFPM_ALL))
TABLE_FEATURES_REQUEST = _multipart(ofp.OFPMP_TABLE_FEATURES)
GROUP_FEATURES_REQUEST = _multipart(ofp.OFPMP_GROUP_FEATURES)
METER_FEATURES_REQUEST = _multipart(ofp.OFPMP_METER_FEATURES)
FEATURES_REQUEST = message(ofp.OFPT_FEATURES_REQUEST)
ECHO_REQUEST = message(ofp.OFPT_ECHO_REQUEST)
BARRIER_REQUEST = message(ofp.OFPT_BARRIER_REQUEST)


# The readers below take a message without its header, or a part of a multipart reply without both headers.


def read_rules(
    part: bytes, groups: Mapping[int, Failover | None], meters: Mapping[int, Meter | None]
) -> Iterator[tuple[InstalledRule, list[int]]]:
    """Ours only, even if the switch ignores the cookie filter. Each comes with the ids that it uses."""
    for entry in records(part, _FLOW_STATS.size):
        _, table, priority, idle, hard, cookie, packets, octets = _FLOW_STATS.unpack_from(entry)
        if cookie & COOKIE_MASK != COOKIE_MARK:
            continue
        match, end = unpack_match(entry, _FLOW_STATS.size)
        actions, group_ids, meter_number, metadata, goto = unpack_instructions(entry[end:])
        used, meter = [number for _, number in group_ids] if group_ids else [], None
        for at, number in group_ids:
            actions = (*actions[:at], groups.get(number) or UNREADABLE, *actions[at + 1 :])
        if meter_number:
            used.append(meter_number)
            meter = meters.get(meter_number)
        if idle or hard or (meter_number and meter is None):
            actions = (UNREADABLE, *actions)
        rule = Rule(table, priority, match, cookie, actions, metadata, goto, 0, meter)
        yield InstalledRule(rule, packets, octets), used


def read_sources(part: bytes) -> Iterator[Source]:
    for entry in records(part, _FLOW_STATS.size):
        _, _, _, idle, hard, *_ = _FLOW_STATS.unpack_from(entry)
        match = dict(unpack_match(entry, _FLOW_STATS.size)[0])
        port, mac, tag = match.get("in_port"), match.get("eth_src"), match.get("vlan_vid", 0)
        if isinstance(port, int) and isinstance(mac, int) and isinstance(tag, int):
            yield Source(port, mac.to_bytes(6).hex(":"), tag & 0xFFF, bool(idle or hard))


def read_groups(part: bytes) -> Iterator[tuple[int, Failover | None]]:
    """Those in our range, with None for one of another type."""
    for entry in records(part, 8):
        kind, number = struct.unpack_from("!2xBxI", entry)
        if number in GROUP_IDS:
            yield number, unpack_failover(entry[8:]) if kind == ofp.OFPGT_FF else None


def read_meters(part: bytes) -> Iterator[tuple[int, Meter | None]]:
    """Other applications' too, with None for one that a Meter cannot say."""
    for entry in records(part, 8):
        flags, number = struct.unpack_from("!2xHI", entry)
        if number >= GROUP_IDS.start:
            continue
        meter = None
        if len(entry) == 8 + _DROP_BAND.size:
            kind, _, rate, burst = _DROP_BAND.unpack_from(entry, 8)
            if kind == ofp.OFPMBT_DROP:
                burst = burst if flags & ofp.OFPMF_BURST else 0
                packets = bool(flags & ofp.OFPMF_PKTPS)
                unit = 1 if packets else 1000
                meter = Meter(number, rate * unit, burst * unit, packets)
        yield number, meter


def _meter_statistics(part: bytes) -> Iterator[tuple[int, int, int]]:
    offset = 0
    while offset < len(part):
        number, length, rules = struct.unpack_from("!IH6xI", part, offset)
        if not _METER_STATS_SIZE <= length <= len(part) - offset:
            raise ValueError("an entry has a wrong length")
        yield number, rules, int.from_bytes(part[offset + _METER_STATS_SIZE : offset + length][:8])
        offset += length


def read_meter_drops(part: bytes) -> Iterator[tuple[int, int]]:
    """For each meter, the frames that its band has dropped."""
    return ((number, drops) for number, _, drops in _meter_statistics(part) if drops != _UNSUPPORTED_COUNTER)


def read_meters_in_use(part: bytes) -> frozenset[int]:
    return frozenset(number for number, rules, _ in _meter_statistics(part) if 0 < rules < 2**32 - 1)


def _text(raw: bytes) -> str:
    text = raw.partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text))


def read_ports(part: bytes) -> Iterator[PortReport]:
    for number, name, config, state, kilobits in _PORT.iter_unpack(part):
        down = config & _BARRED or state & (ofp.OFPPS_LINK_DOWN | ofp.OFPPS_BLOCKED)
        port = PortInfo(number, _text(name), not down, kilobits * 1000)
        yield PortReport(port, live=bool(state & ofp.OFPPS_LIVE))


def read_port_status(body: bytes) -> PortReport:
    (report,) = read_ports(body[8 : 8 + _PORT.size])
    return report._replace(deleted=body[0] == ofp.OFPPR_DELETE)


def read_aggregate(part: bytes) -> tuple[int, int]:
    packets, octets = struct.unpack_from("!QQ", part)
    return (0, 0) if _UNSUPPORTED_COUNTER in (packets, octets) else (packets, octets)


def read_counters(part: bytes) -> Iterator[tuple[int, PortCounters]]:
    for number, *raw in _PORT_STATS.iter_unpack(part):
        if number <= MAX_PORT:
            *traffic, rx_errors, tx_errors = (0 if count == _UNSUPPORTED_COUNTER else count for count in raw)
            yield number, PortCounters(*[*traffic, rx_errors + tx_errors])


def read_description(part: bytes) -> str:
    _, hardware, software = struct.unpack_from("!256s256s256s", part)
    return f"{_text(hardware)} {_text(software)}".strip()


def read_table_count(features: bytes) -> int:
    return int(struct.unpack_from("!12xB", features)[0])


def read_generation(role_reply: bytes) -> int:
    return int(struct.unpack_from("!8xq", role_reply)[0])


def read_packet_in(body: bytes) -> tuple[int, int, bytes]:
    """The ingress port, the cookie and the frame."""
    if len(body) >= _USUAL_PACKET_IN.size + 2:
        cookie, start, port, field, value = _USUAL_PACKET_IN.unpack_from(body)
        if start == _PORT_AND_METADATA and field == ofp.OXM_OF_METADATA:
            return port, reason_of(cookie, value), body[42:]
        if start == _PORT_ALONE:
            return port, reason_of(cookie, 0), body[34:]
    (cookie,) = struct.unpack_from("!8xQ", body)
    match, end = unpack_match(body, 16)
    fields = dict(match)
    in_port, metadata = fields.get("in_port"), fields.get("metadata", 0)
    if not isinstance(in_port, int) or not isinstance(metadata, int):
        raise ValueError("a packet-in names no port, or masks a field")
    return in_port, reason_of(cookie, metadata), body[end + 2 :]


def read_removed(body: bytes) -> RuleKey | None:
    """None for another application's rule."""
    cookie, priority, table = struct.unpack_from("!QHxB", body)
    return (table, priority, unpack_match(body, 40)[0]) if cookie & COOKIE_MASK == COOKIE_MARK else None


def read_error(body: bytes) -> str:
    kind, code = TYPE_AND_LENGTH.unpack_from(body)
    if (kind, code) == (ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL):
        return "the table is full (raise the switch's limit, or lower openflow.rule_budget)"
    if (kind, code) == (ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_OUT_OF_GROUPS):
        return "the group table is full"
    if (kind, code) == (ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_OUT_OF_METERS):
        return "the meter table is full"
    return f"{ofp.ofp_error_type_to_str(kind)}, {ofp.ofp_error_code_to_str(kind, code)}"
