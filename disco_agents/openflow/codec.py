"""Rules and frames as OpenFlow 1.3 messages, and back.

The constants and the field table are os-ken's. Its message classes are not used: they are many times
slower, and they drop a whole part of a table dump over one action that they cannot parse.
Malformed input raises one of MALFORMED.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import assert_never

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow.datapath import InstalledRule, PortCounters, PortInfo
from disco_agents.openflow.rules import (
    COOKIE_MARK,
    COOKIE_MASK,
    MAX_PORT,
    Action,
    Match,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    RuleKey,
    SetField,
)

MALFORMED = (struct.error, ValueError, OverflowError)
UNREADABLE = (SetField("unreadable", 0),)
"""The actions of an installed rule that does something which a Rule cannot say. It equals no desired rule."""

_RAW_FIELD = "oxm_"
"""Any other match field is named after its whole header, in hexadecimal, so that it can be sent back."""
_FIELDS: dict[str, tuple[int, int]] = {
    field.name: (field.oxm_type, field.type.size)
    for field in ofp.oxm_types
    if field.oxm_type >> 7 == ofp.OFPXMC_OPENFLOW_BASIC
}
_FIELD_NAMES = {spec: name for name, spec in _FIELDS.items()}
_VLAN_TYPE = 0x8100

_HEADER = struct.Struct("!BBHI")
_TYPE_AND_LENGTH = struct.Struct("!HH")
_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
_FLOW_STATS = struct.Struct("!HBx8xHHH6xQQQ")
_METADATA = struct.Struct("!4xQQ")
_OUTPUT = struct.Struct("!IH6x")
_PORT = struct.Struct("!I12x16sII16xI4x")
_PORT_STATS = struct.Struct("!I4x8Q40x")
_UNSUPPORTED_COUNTER = 2**64 - 1


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), xid) + body


def multipart(kind: int, body: bytes = b"") -> bytes:
    return struct.pack("!HH4x", kind, 0) + body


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


def _pack_match(match: Match) -> bytes:
    # A field must follow its prerequisites: the standard ones by number, then the extensions.
    fields = sorted((_pack_field(*field) for field in match), key=lambda field: (field[0] != 0x80, field))
    body = b"".join(fields)
    return _TYPE_AND_LENGTH.pack(ofp.OFPMT_OXM, len(body) + 4) + body + bytes(-(len(body) + 4) % 8)


def _unpack_match(data: bytes, offset: int) -> tuple[Match, int]:
    _, length = _TYPE_AND_LENGTH.unpack_from(data, offset)
    fields = {}
    position = offset + 4
    while position < offset + length:
        name, value, position = _unpack_field(data, position)
        fields[name] = value
    return tuple(sorted(fields.items())), offset + length + -length % 8


def _pack_action(action: Action) -> bytes:
    match action:
        case Output(port):
            return _item(ofp.OFPAT_OUTPUT, _OUTPUT.pack(port, ofp.OFPCML_NO_BUFFER))
        case PushVlan():
            return _item(ofp.OFPAT_PUSH_VLAN, _VLAN_TYPE.to_bytes(2))
        case PopVlan():
            return _item(ofp.OFPAT_POP_VLAN, b"")
        case SetField(name, value):
            return _item(ofp.OFPAT_SET_FIELD, _pack_field(name, value))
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
    return UNREADABLE[0]


def _flow_mod(rule: Rule, command: int, cookie: int, cookie_mask: int) -> bytes:
    anywhere = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY
    head = _FLOW_MOD.pack(
        cookie, cookie_mask, rule.table, command, 0, 0, rule.priority, *anywhere, ofp.OFPFF_SEND_FLOW_REM
    )
    return head + _pack_match(rule.match)


def add_rule(xid: int, rule: Rule) -> bytes:
    body = _flow_mod(rule, ofp.OFPFC_ADD, rule.cookie, 0)
    if rule.actions:
        body += _item(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + b"".join(map(_pack_action, rule.actions)))
    if rule.metadata is not None:
        body += _item(ofp.OFPIT_WRITE_METADATA, _METADATA.pack(*rule.metadata))
    if rule.goto is not None:
        body += _item(ofp.OFPIT_GOTO_TABLE, rule.goto.to_bytes(1))
    return message(ofp.OFPT_FLOW_MOD, xid, body)


def delete_rule(xid: int, rule: Rule) -> bytes:
    """Spares another application's rule that has taken the place of ours."""
    return message(ofp.OFPT_FLOW_MOD, xid, _flow_mod(rule, ofp.OFPFC_DELETE_STRICT, COOKIE_MARK, COOKIE_MASK))


def packet_out(frame: bytes, actions: Sequence[Action], in_port: int) -> bytes:
    packed = b"".join(map(_pack_action, actions))
    head = struct.pack("!IIH6x", ofp.OFP_NO_BUFFER, in_port, len(packed))
    return message(ofp.OFPT_PACKET_OUT, 0, head + packed + frame)


RULES_REQUEST = multipart(
    ofp.OFPMP_FLOW,
    struct.pack("!B3xII4xQQ", ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY, COOKIE_MARK, COOKIE_MASK)
    + _pack_match(()),
)
PORTS_REQUEST = multipart(ofp.OFPMP_PORT_DESC)
COUNTERS_REQUEST = multipart(ofp.OFPMP_PORT_STATS, struct.pack("!I4x", ofp.OFPP_ANY))
DESCRIPTION_REQUEST = multipart(ofp.OFPMP_DESC)


# The readers below take a message without its header, or a part of a multipart reply without both headers.


def read_rules(part: bytes) -> Iterator[InstalledRule]:
    """Ours only, even from a switch that ignores the cookie filter."""
    offset = 0
    while offset < len(part):
        length, table, priority, idle, hard, cookie, packets, octets = _FLOW_STATS.unpack_from(part, offset)
        if not _FLOW_STATS.size < length <= len(part) - offset:
            raise ValueError("a rule has a wrong length")
        entry = part[offset : offset + length]
        offset += length
        if cookie & COOKIE_MASK != COOKIE_MARK:
            continue
        match, end = _unpack_match(entry, _FLOW_STATS.size)
        actions: tuple[Action, ...] = UNREADABLE if idle or hard else ()
        metadata = goto = None
        for kind, body in _items(entry[end:]):
            if kind == ofp.OFPIT_APPLY_ACTIONS:
                actions += tuple(_unpack_action(*action) for action in _items(body[4:]))
            elif kind == ofp.OFPIT_WRITE_METADATA:
                metadata = _METADATA.unpack(body)
            elif kind == ofp.OFPIT_GOTO_TABLE:
                goto = body[0]
            else:
                actions += UNREADABLE
        yield InstalledRule(Rule(table, priority, match, cookie, actions, metadata, goto), packets, octets)


def _text(raw: bytes) -> str:
    text = raw.partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text))


def read_ports(part: bytes) -> Iterator[PortInfo]:
    for number, name, config, state, kilobits in _PORT.iter_unpack(part):
        if number <= MAX_PORT:
            down = config & ofp.OFPPC_PORT_DOWN or state & ofp.OFPPS_LINK_DOWN
            yield PortInfo(number, _text(name), not down, kilobits * 1000)


def read_port_status(body: bytes) -> Iterator[tuple[int, PortInfo | None]]:
    """Nothing for a port that is not physical; None for one that was deleted."""
    for port in read_ports(body[8:]):
        yield port.number, None if body[0] == ofp.OFPPR_DELETE else port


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


def read_packet_in(body: bytes) -> tuple[int, int, bytes]:
    """The ingress port, the cookie and the frame."""
    (cookie,) = struct.unpack_from("!8xQ", body)
    match, end = _unpack_match(body, 16)
    in_port = dict(match).get("in_port")
    if not isinstance(in_port, int):
        raise ValueError("a packet-in names no port")
    return in_port, cookie, body[end + 2 :]


def read_removed(body: bytes) -> RuleKey | None:
    """None for another application's rule."""
    cookie, priority, table = struct.unpack_from("!QHxB", body)
    return (table, priority, _unpack_match(body, 40)[0]) if cookie & COOKIE_MASK == COOKIE_MARK else None


def read_error(body: bytes) -> str:
    kind, code = _TYPE_AND_LENGTH.unpack_from(body)
    if (kind, code) == (ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL):
        return "the table is full (raise the switch's limit, or lower openflow.rule_budget)"
    return f"{ofp.ofp_error_type_to_str(kind)}, {ofp.ofp_error_code_to_str(kind, code)}"
