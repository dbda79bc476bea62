"""Rules and frames as OpenFlow 1.3 messages, and back.

The constants and the field table are os-ken's. Its message classes are not used: they are many times
slower, and they drop a whole part of a table dump over one action that they cannot parse.
Malformed input raises one of MALFORMED.
"""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar, assert_never

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow.datapath import InstalledRule, PortCounters, PortInfo, Source
from disco_agents.openflow.port_table import PortReport
from disco_agents.openflow.rules import (
    COOKIE_MARK,
    COOKIE_MASK,
    MAX_METER,
    MAX_PORT,
    Action,
    Bucket,
    Failover,
    Match,
    Meter,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    RuleKey,
    SetField,
    reason_of,
)

T = TypeVar("T")

MALFORMED = (struct.error, ValueError, OverflowError)
UNREADABLE = SetField("unreadable", 0)
"""Stands for whatever an installed rule does that a Rule cannot say, so that it equals no desired rule."""
GROUP_IDS = range(0xD15C_0000, 0xD15D_0000)
METER_IDS = range(0xC000, 0xC000 + MAX_METER + 1)
"""Groups and meters have no cookie, so these ranges mark ours. They are on switches, and never change."""

_RAW_FIELD = "oxm_"
"""Any other match field is named after its whole header, in hexadecimal, so that it can be sent back."""
_FIELDS: dict[str, tuple[int, int]] = {
    field.name: (field.oxm_type, field.type.size)
    for field in ofp.oxm_types
    if field.oxm_type >> 7 == ofp.OFPXMC_OPENFLOW_BASIC
}
_FIELD_NAMES = {spec: name for name, spec in _FIELDS.items()}
_VLAN_TYPE = 0x8100
_BARRED = ofp.OFPPC_PORT_DOWN | ofp.OFPPC_NO_RECV | ofp.OFPPC_NO_FWD
"""A cable that works one way only would pass for two host ports."""

_HEADER = struct.Struct("!BBHI")
_XID = struct.Struct("!I")
_TYPE_AND_LENGTH = struct.Struct("!HH")
_FLOW_MOD = struct.Struct("!2sH4xQQBB4xH16s")
_FLOW_MOD_START = bytes((ofp.OFP_VERSION, ofp.OFPT_FLOW_MOD))
_FLOW_MOD_END = struct.pack("!IIIH2x", ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY, ofp.OFPFF_SEND_FLOW_REM)
_PACKET_OUT = struct.Struct("!BBH4xIIH6x")
_USUAL_PACKET_IN = struct.Struct("!8xQQIIQ")
_PORT_ALONE, _PORT_AND_METADATA = (
    (ofp.OFPMT_OXM << 16 | size) << 32 | ofp.OXM_OF_IN_PORT for size in (12, 24)
)
_FLOW_STATS = struct.Struct("!HBx8xHHH6xQQQ")
_METADATA = struct.Struct("!4xQQ")
_OUTPUT = struct.Struct("!IH6x")
_BUCKET = struct.Struct("!HHII4x")
_DROP_BAND = struct.Struct("!HHII4x")
_METER_STATS_SIZE = 40
_PORT = struct.Struct("!I12x16sII16xI4x")
_PORT_STATS = struct.Struct("!I4x8Q40x")
_UNSUPPORTED_COUNTER = 2**64 - 1
_LONGEST_REMEMBERED = 256
_REMEMBERED = 4096
"""Of each kind of part. An area's switches get much the same rules at much the same time."""


def _remembering(read: Callable[[bytes], T]) -> Callable[[bytes], T]:
    """Audits read the same again and again. Only short input is kept, as its size is the switch's choice."""
    kept = lru_cache(_REMEMBERED)(read)
    return lambda data: kept(data) if len(data) <= _LONGEST_REMEMBERED else read(data)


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


def _records(data: bytes, least: int) -> Iterator[bytes]:
    """Splits a list of entries that each start with their length."""
    offset = 0
    while offset < len(data):
        length = int.from_bytes(data[offset : offset + 2])
        if not least <= length <= len(data) - offset:
            raise ValueError("an entry has a wrong length")
        yield data[offset : offset + length]
        offset += length


def _item(kind: int, body: bytes) -> bytes:
    """An action or an instruction."""
    body += bytes(-(len(body) + 4) % 8)
    return _TYPE_AND_LENGTH.pack(kind, len(body) + 4) + body


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        kind, length = _TYPE_AND_LENGTH.unpack_from(data, offset)
        if not 8 <= length <= len(data) - offset:
            raise ValueError("an action or instruction has a wrong length")
        yield kind, data[offset + 4 : offset + length]
        offset += length


def _pack_field(name: str, value: int | tuple[int, int]) -> bytes:
    if name.startswith(_RAW_FIELD) and isinstance(value, int):
        header = bytes.fromhex(name.removeprefix(_RAW_FIELD))
        return header + value.to_bytes(header[3])
    if name not in _FIELDS:
        raise ValueError(f"OpenFlow 1.3 has no field {name}")
    number, size = _FIELDS[name]
    if isinstance(value, int):
        return (number << 9 | size).to_bytes(4) + value.to_bytes(size)
    return (number << 9 | 0x100 | 2 * size).to_bytes(4) + value[0].to_bytes(size) + value[1].to_bytes(size)


def _unpack_field(data: bytes, offset: int) -> tuple[str, int | tuple[int, int], int]:
    """Also returns the offset of what follows."""
    (header,) = struct.unpack_from("!I", data, offset)
    masked, length = header >> 8 & 1, header & 0xFF
    start, end = offset + 4, offset + 4 + length
    if end > len(data):
        raise ValueError("a field is cut short")
    size = length >> masked
    name = _FIELD_NAMES.get((header >> 9, size))
    if name is None:
        return f"{_RAW_FIELD}{header:08x}", int.from_bytes(data[start:end]), end
    value = int.from_bytes(data[start : start + size])
    mask = int.from_bytes(data[start + size : end])
    if not masked or mask == (0x1FFF if name == "vlan_vid" else (1 << 8 * size) - 1):
        return name, value, end
    return name, (value & mask, mask), end


@lru_cache(_REMEMBERED)
def _pack_match(match: Match) -> bytes:
    # A field must follow its prerequisites: the standard ones by number, then the extensions.
    fields = [_pack_field(name, value) for name, value in match]
    if len(fields) > 1:
        fields.sort(key=lambda field: (field[0] != 0x80, field))
    body = b"".join(fields)
    return _TYPE_AND_LENGTH.pack(ofp.OFPMT_OXM, len(body) + 4) + body + bytes(-(len(body) + 4) % 8)


def _unpack_match(data: bytes, offset: int) -> tuple[Match, int]:
    _, length = _TYPE_AND_LENGTH.unpack_from(data, offset)
    if not 4 <= length <= len(data) - offset:
        raise ValueError("a match has a wrong length")
    return _unpack_fields(data[offset + 4 : offset + length]), offset + length + -length % 8


@_remembering
def _unpack_fields(data: bytes) -> Match:
    fields, position = {}, 0
    while position < len(data):
        name, value, position = _unpack_field(data, position)
        fields[name] = value
    return tuple(sorted(fields.items()))


@lru_cache(_REMEMBERED)
def _pack_actions(actions: tuple[Action, ...], group_ids: tuple[int, ...] = ()) -> bytes:
    ids = iter(group_ids)
    return b"".join([_pack_action(action, ids) for action in actions])


def _pack_action(action: Action, group_ids: Iterator[int]) -> bytes:
    match action:
        case Output(port):
            return _item(ofp.OFPAT_OUTPUT, _OUTPUT.pack(port, ofp.OFPCML_NO_BUFFER))
        case PushVlan():
            return _item(ofp.OFPAT_PUSH_VLAN, _VLAN_TYPE.to_bytes(2))
        case PopVlan():
            return _item(ofp.OFPAT_POP_VLAN, b"")
        case SetField(name, value):
            return _item(ofp.OFPAT_SET_FIELD, _pack_field(name, value))
        case Failover():
            if (number := next(group_ids, None)) is None:
                raise ValueError("only a rule can hold a group")
            return _item(ofp.OFPAT_GROUP, number.to_bytes(4))
        case _:
            assert_never(action)


def _unpack_action(kind: int, body: bytes) -> Action:
    if kind == ofp.OFPAT_OUTPUT:
        port, limit = _OUTPUT.unpack(body)
        if port != ofp.OFPP_CONTROLLER or limit == ofp.OFPCML_NO_BUFFER:
            return Output(port)
    elif kind == ofp.OFPAT_PUSH_VLAN and int.from_bytes(body[:2]) == _VLAN_TYPE:
        return PushVlan()
    elif kind == ofp.OFPAT_POP_VLAN:
        return PopVlan()
    elif kind == ofp.OFPAT_SET_FIELD:
        name, value, _ = _unpack_field(body, 0)
        if isinstance(value, int):
            return SetField(name, value)
    return UNREADABLE


def _flow_mod(rule: Rule, command: int, cookie: int, cookie_mask: int, instructions: bytes) -> bytes:
    rest = _pack_match(rule.match) + instructions
    length = _FLOW_MOD.size + len(rest)
    head = _FLOW_MOD.pack(
        _FLOW_MOD_START, length, cookie, cookie_mask, rule.table, command, rule.priority, _FLOW_MOD_END
    )
    return head + rest


@lru_cache(_REMEMBERED)
def _pack_instructions(
    meter: Meter | None, actions: bytes, metadata: tuple[int, int] | None, goto: int | None
) -> bytes:
    packed = b""
    if meter is not None:
        packed += _item(ofp.OFPIT_METER, meter_id(meter).to_bytes(4))
    if actions:
        packed += _item(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + actions)
    if metadata is not None:
        packed += _item(ofp.OFPIT_WRITE_METADATA, _METADATA.pack(*metadata))
    if goto is not None:
        packed += _item(ofp.OFPIT_GOTO_TABLE, goto.to_bytes(1))
    return packed


def add_rule(rule: Rule, group_ids: tuple[int, ...] = ()) -> bytes:
    """`group_ids` are those of the rule's groups, in order."""
    actions = _pack_actions(rule.actions, group_ids) if rule.actions else b""
    instructions = _pack_instructions(rule.meter, actions, rule.metadata, rule.goto)
    return _flow_mod(rule, ofp.OFPFC_ADD, rule.cookie, 0, instructions)


def delete_rule(rule: Rule) -> bytes:
    """Spares another application's rule that has taken the place of ours."""
    return _flow_mod(rule, ofp.OFPFC_DELETE_STRICT, COOKIE_MARK, COOKIE_MASK, b"")


@lru_cache(_REMEMBERED)
def pack_buckets(group: Failover) -> bytes:
    packed = b""
    for bucket in group.buckets:
        actions = _pack_actions(bucket.actions)
        packed += _BUCKET.pack(_BUCKET.size + len(actions), 0, bucket.watch, ofp.OFPG_ANY) + actions
    return packed


def add_group(number: int, group: Failover) -> bytes:
    head = struct.pack("!HBxI", ofp.OFPGC_ADD, ofp.OFPGT_FF, number)
    return message(ofp.OFPT_GROUP_MOD, head + pack_buckets(group))


def delete_group(number: int) -> bytes:
    return message(ofp.OFPT_GROUP_MOD, struct.pack("!HBxI", ofp.OFPGC_DELETE, ofp.OFPGT_FF, number))


def meter_id(meter: Meter) -> int:
    if not 0 <= meter.id <= MAX_METER:
        raise ValueError(f"a meter's id must be from 0 to {MAX_METER}")
    return METER_IDS[meter.id]


def set_meter(meter: Meter, exists: bool) -> bytes:
    flags = ofp.OFPMF_PKTPS | ofp.OFPMF_STATS if meter.packets else ofp.OFPMF_KBPS
    flags |= ofp.OFPMF_BURST if meter.burst else 0
    head = struct.pack("!HHI", ofp.OFPMC_MODIFY if exists else ofp.OFPMC_ADD, flags, meter_id(meter))
    rate, burst = meter.rate // meter.unit, meter.burst // meter.unit
    band = _DROP_BAND.pack(ofp.OFPMBT_DROP, _DROP_BAND.size, rate, burst)
    return message(ofp.OFPT_METER_MOD, head + band)


def delete_meter(number: int) -> bytes:
    return message(ofp.OFPT_METER_MOD, struct.pack("!HHI", ofp.OFPMC_DELETE, 0, number))


def packet_out(frame: bytes, actions: Sequence[Action], in_port: int) -> bytes:
    packed = _pack_actions(tuple(actions))
    length = _PACKET_OUT.size + len(packed) + len(frame)
    head = _PACKET_OUT.pack(
        ofp.OFP_VERSION, ofp.OFPT_PACKET_OUT, length, ofp.OFP_NO_BUFFER, in_port, len(packed)
    )
    return head + packed + frame


def role_request(role: int, generation: int) -> bytes:
    return message(ofp.OFPT_ROLE_REQUEST, struct.pack("!I4xQ", role, generation % 2**64))


SLAVE_EVENTS = message(ofp.OFPT_SET_ASYNC, struct.pack("!6I", 0b11, 0b10, 0b111, 0b111, 0b1111, 0))
"""The defaults, except that a slave also gets the frames that an action sends to the controller."""
SLAVE_ERROR = _TYPE_AND_LENGTH.pack(ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE)
RULES_REQUEST = _multipart(
    ofp.OFPMP_FLOW,
    struct.pack("!B3xII4xQQ", ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY, COOKIE_MARK, COOKIE_MASK)
    + _pack_match(()),
)
ALL_RULES_REQUEST = _multipart(
    ofp.OFPMP_FLOW, struct.pack("!B3xII20x", ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY) + _pack_match(())
)
PORTS_REQUEST = _multipart(ofp.OFPMP_PORT_DESC)
COUNTERS_REQUEST = _multipart(ofp.OFPMP_PORT_STATS, struct.pack("!I4x", ofp.OFPP_ANY))
DESCRIPTION_REQUEST = _multipart(ofp.OFPMP_DESC)
GROUPS_REQUEST = _multipart(ofp.OFPMP_GROUP_DESC)
METERS_REQUEST = _multipart(ofp.OFPMP_METER_CONFIG, struct.pack("!I4x", ofp.OFPM_ALL))
METER_DROPS_REQUEST = _multipart(ofp.OFPMP_METER, struct.pack("!I4x", ofp.OFPM_ALL))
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
    for entry in _records(part, _FLOW_STATS.size):
        _, table, priority, idle, hard, cookie, packets, octets = _FLOW_STATS.unpack_from(entry)
        if cookie & COOKIE_MASK != COOKIE_MARK:
            continue
        match, end = _unpack_match(entry, _FLOW_STATS.size)
        actions, group_ids, meter_number, metadata, goto = _unpack_instructions(entry[end:])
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


class _Instructions(NamedTuple):
    actions: tuple[Action, ...]
    group_ids: tuple[tuple[int, int], ...]
    """Each with its place among the actions."""
    meter_id: int
    metadata: tuple[int, int] | None
    goto: int | None


@_remembering
def _unpack_instructions(data: bytes) -> _Instructions:
    actions: list[Action] = []
    group_ids, meter, metadata, goto = [], 0, None, None
    for kind, body in _items(data):
        if kind == ofp.OFPIT_APPLY_ACTIONS:
            for action, operand in _items(body[4:]):
                if action == ofp.OFPAT_GROUP and (number := int.from_bytes(operand)) in GROUP_IDS:
                    group_ids.append((len(actions), number))
                actions.append(_unpack_action(action, operand))
        elif kind == ofp.OFPIT_WRITE_METADATA:
            metadata = _METADATA.unpack(body)
        elif kind == ofp.OFPIT_GOTO_TABLE:
            goto = body[0]
        elif kind == ofp.OFPIT_METER and (number := int.from_bytes(body)) in METER_IDS:
            meter = number
        else:
            actions.append(UNREADABLE)
    return _Instructions(tuple(actions), tuple(group_ids), meter, metadata, goto)


def read_sources(part: bytes) -> Iterator[Source]:
    for entry in _records(part, _FLOW_STATS.size):
        _, _, _, idle, hard, *_ = _FLOW_STATS.unpack_from(entry)
        match = dict(_unpack_match(entry, _FLOW_STATS.size)[0])
        port, mac, tag = match.get("in_port"), match.get("eth_src"), match.get("vlan_vid", 0)
        if isinstance(port, int) and isinstance(mac, int) and isinstance(tag, int):
            yield Source(port, mac.to_bytes(6).hex(":"), tag & 0xFFF, bool(idle or hard))


def read_groups(part: bytes) -> Iterator[tuple[int, Failover | None]]:
    """Those in our range, with None for one of another type."""
    for entry in _records(part, 8):
        kind, number = struct.unpack_from("!2xBxI", entry)
        if number in GROUP_IDS:
            yield number, _unpack_failover(entry[8:]) if kind == ofp.OFPGT_FF else None


@_remembering
def _unpack_failover(buckets: bytes) -> Failover:
    return Failover(tuple(map(_unpack_bucket, _records(buckets, _BUCKET.size))))


def _unpack_bucket(entry: bytes) -> Bucket:
    _, _, port, watched_group = _BUCKET.unpack_from(entry)
    actions = tuple(_unpack_action(*action) for action in _items(entry[_BUCKET.size :]))
    return Bucket(port, actions if watched_group == ofp.OFPG_ANY else (UNREADABLE,))


def read_meters(part: bytes) -> Iterator[tuple[int, Meter | None]]:
    """Those in our range, with None for one that a Meter cannot say."""
    for entry in _records(part, 8):
        flags, number = struct.unpack_from("!2xHI", entry)
        if number not in METER_IDS:
            continue
        meter = None
        if len(entry) == 8 + _DROP_BAND.size:
            kind, _, rate, burst = _DROP_BAND.unpack_from(entry, 8)
            if kind == ofp.OFPMBT_DROP:
                burst = burst if flags & ofp.OFPMF_BURST else 0
                packets = bool(flags & ofp.OFPMF_PKTPS)
                unit = 1 if packets else 1000
                meter = Meter(METER_IDS.index(number), rate * unit, burst * unit, packets)
        yield number, meter


def read_meter_drops(part: bytes) -> Iterator[tuple[int, int]]:
    """For each meter of ours, by its `Meter.id`: the frames that its band has dropped."""
    offset = 0
    while offset < len(part):
        number, length = struct.unpack_from("!IH", part, offset)
        if not _METER_STATS_SIZE <= length <= len(part) - offset:
            raise ValueError("an entry has a wrong length")
        dropped = int.from_bytes(part[offset + _METER_STATS_SIZE : offset + length][:8])
        if number in METER_IDS and dropped != _UNSUPPORTED_COUNTER:
            yield METER_IDS.index(number), dropped
        offset += length


def offers_failover(group_features: bytes) -> bool:
    return bool(int.from_bytes(group_features[:4]) >> ofp.OFPGT_FF & 1)


def offers_meters(meter_features: bytes) -> bool:
    count, bands, flags = (int.from_bytes(meter_features[at : at + 4]) for at in (0, 4, 8))
    needed = ofp.OFPMF_KBPS | ofp.OFPMF_PKTPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
    return bool(count and bands >> ofp.OFPMBT_DROP & 1 and flags & needed == needed)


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
    match, end = _unpack_match(body, 16)
    fields = dict(match)
    in_port, metadata = fields.get("in_port"), fields.get("metadata", 0)
    if not isinstance(in_port, int) or not isinstance(metadata, int):
        raise ValueError("a packet-in names no port, or masks a field")
    return in_port, reason_of(cookie, metadata), body[end + 2 :]


def read_removed(body: bytes) -> RuleKey | None:
    """None for another application's rule."""
    cookie, priority, table = struct.unpack_from("!QHxB", body)
    return (table, priority, _unpack_match(body, 40)[0]) if cookie & COOKIE_MASK == COOKIE_MARK else None


def read_error(body: bytes) -> str:
    kind, code = _TYPE_AND_LENGTH.unpack_from(body)
    if (kind, code) == (ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL):
        return "the table is full (raise the switch's limit, or lower openflow.rule_budget)"
    if (kind, code) == (ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_OUT_OF_GROUPS):
        return "the group table is full"
    if (kind, code) == (ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_OUT_OF_METERS):
        return "the meter table is full"
    return f"{ofp.ofp_error_type_to_str(kind)}, {ofp.ofp_error_code_to_str(kind, code)}"
