"""What a switch says of its tables, groups and meters. Malformed input raises one of codec.MALFORMED."""

import struct
from collections.abc import Iterator

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow.codec_parts import FIELDS, TYPE_AND_LENGTH, records
from disco_agents.openflow.datapath import TableFeatures

_TABLE = struct.Struct("!2xB37xQQ8x")
_FIELD_NAMES = {number: name for name, (number, _) in FIELDS.items()}
_INSTRUCTIONS = {
    ofp.OFPIT_GOTO_TABLE: "goto_table",
    ofp.OFPIT_WRITE_METADATA: "write_metadata",
    ofp.OFPIT_APPLY_ACTIONS: "apply_actions",
    ofp.OFPIT_METER: "meter",
}
_ACTIONS = {
    ofp.OFPAT_OUTPUT: "output",
    ofp.OFPAT_PUSH_VLAN: "push_vlan",
    ofp.OFPAT_POP_VLAN: "pop_vlan",
    ofp.OFPAT_SET_FIELD: "set_field",
    ofp.OFPAT_GROUP: "group",
}
_METER_FLAGS = {
    ofp.OFPMF_KBPS: "rates in bits",
    ofp.OFPMF_PKTPS: "rates in frames",
    ofp.OFPMF_BURST: "bursts",
    ofp.OFPMF_STATS: "counters",
}


def _word(data: bytes, index: int) -> int:
    """0 beyond the end, so also for a switch that refused the question."""
    return int.from_bytes(data[4 * index : 4 * index + 4])


def read_groups(features: bytes) -> tuple[bool, tuple[str, ...]]:
    """Whether it has fast-failover groups that we can use, and the actions that theirs lack."""
    if not _word(features, 0) >> ofp.OFPGT_FF & 1:
        return False, ()
    actions = _word(features, 6 + ofp.OFPGT_FF)  # A switch that names none has left the field out.
    needed = (kind for kind in _ACTIONS if actions and kind != ofp.OFPAT_GROUP)
    lacks = tuple(_ACTIONS[kind] for kind in needed if not actions >> kind & 1)
    return not lacks, lacks


def read_meters(features: bytes) -> tuple[int, tuple[str, ...]]:
    """The highest id, and what its meters lack."""
    count, bands, flags = (_word(features, index) for index in range(3))
    lacks = [name for flag, name in _METER_FLAGS.items() if not flags & flag]
    lacks += [] if bands >> ofp.OFPMBT_DROP & 1 else ["a band that drops"]
    return count, tuple(lacks) if count else ()


def read_tables(part: bytes, count: int) -> Iterator[tuple[int, TableFeatures]]:
    """The first `count` tables."""
    for entry in records(part, _TABLE.size):
        number, matched, written = _TABLE.unpack_from(entry)
        if number < count:
            offers: dict[str, frozenset[str]] = {}
            for kind, body in _properties(entry[_TABLE.size :]):
                offers.update(_offers(kind, body))
            yield number, TableFeatures(matched & written, offers)


def _properties(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        kind, length = TYPE_AND_LENGTH.unpack_from(data, offset)
        if not 4 <= length <= len(data) - offset:
            raise ValueError("a table's property has a wrong length")
        yield kind, data[offset + 4 : offset + length]
        offset += length + -length % 8


def _offers(kind: int, body: bytes) -> Iterator[tuple[str, frozenset[str]]]:
    match kind:
        case ofp.OFPTFPT_INSTRUCTIONS:
            yield "instruction", frozenset(_INSTRUCTIONS.get(each, "") for each in _types(body))
        case ofp.OFPTFPT_APPLY_ACTIONS:
            yield "action", frozenset(_ACTIONS.get(each, "") for each in _types(body))
        case ofp.OFPTFPT_NEXT_TABLES:
            yield "goto", frozenset(map(str, body))
        case ofp.OFPTFPT_MATCH:
            yield "match", frozenset(name for name, _ in _fields(body))
            yield "mask", frozenset(name for name, maskable in _fields(body) if maskable)
        case ofp.OFPTFPT_APPLY_SETFIELD:
            yield "set", frozenset(name for name, _ in _fields(body))


def _types(data: bytes) -> Iterator[int]:
    """Of instructions or actions. Switches give these ids with or without padding."""
    offset = 0
    while offset < len(data):
        kind, length = TYPE_AND_LENGTH.unpack_from(data, offset)
        yield kind
        offset += max(length, 4)


def _fields(data: bytes) -> Iterator[tuple[str, bool]]:
    offset = 0
    while offset < len(data):
        (header,) = struct.unpack_from("!I", data, offset)
        yield _FIELD_NAMES.get(header >> 9, ""), bool(header >> 8 & 1)
        offset += 8 if header >> 16 == ofp.OFPXMC_EXPERIMENTER else 4
