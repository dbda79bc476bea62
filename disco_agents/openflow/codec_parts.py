"""Matches, actions, instructions and buckets: what the codec's messages are made of."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar, assert_never

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow.caches import burst_cache
from disco_agents.openflow.rules import (
    Action,
    Bucket,
    Failover,
    Match,
    Meter,
    Output,
    PopVlan,
    PushVlan,
    SetField,
)

T = TypeVar("T")
UNREADABLE = SetField("unreadable", 0)
"""Stands for whatever an installed rule does that a Rule cannot say, so that it equals no desired rule."""
GROUP_IDS = range(0xD15C_0000, 0xD15D_0000)
"""Groups have no cookie, so this range marks ours. It is on switches, and never changes."""

_RAW_FIELD = "oxm_"
"""Any other match field is named after its whole header, in hexadecimal, so that it can be sent back."""
FIELDS: dict[str, tuple[int, int]] = {
    field.name: (field.oxm_type, field.type.size)
    for field in ofp.oxm_types
    if field.oxm_type >> 7 == ofp.OFPXMC_OPENFLOW_BASIC
}
_FIELD_NAMES = {spec: name for name, spec in FIELDS.items()}
_VLAN_TYPE = 0x8100
TYPE_AND_LENGTH = struct.Struct("!HH")
_METADATA = struct.Struct("!4xQQ")
_METADATA_START = TYPE_AND_LENGTH.pack(ofp.OFPIT_WRITE_METADATA, 4 + _METADATA.size)
_APPLY = struct.Struct("!HH4x")
_GOTO = struct.Struct("!HHB3x")
_GROUP = struct.Struct("!HHI")
_OUTPUT = struct.Struct("!IH6x")
_BUCKET = struct.Struct("!HHII4x")
_LONGEST_REMEMBERED = 256
_REMEMBERED = 4096
"""Of each kind of part. An area's switches get much the same rules at much the same time."""


def _remembering(read: Callable[[bytes], T]) -> Callable[[bytes], T]:
    """Audits read the same again and again. Only short input is kept, as its size is the switch's choice."""
    kept = burst_cache(_REMEMBERED)(read)
    return lambda data: kept(data) if len(data) <= _LONGEST_REMEMBERED else read(data)


def records(data: bytes, least: int) -> Iterator[bytes]:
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
    return TYPE_AND_LENGTH.pack(kind, len(body) + 4) + body


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        kind, length = TYPE_AND_LENGTH.unpack_from(data, offset)
        if not 8 <= length <= len(data) - offset:
            raise ValueError("an action or instruction has a wrong length")
        yield kind, data[offset + 4 : offset + length]
        offset += length


def _pack_field(name: str, value: int | tuple[int, int]) -> bytes:
    if name.startswith(_RAW_FIELD) and isinstance(value, int):
        header = bytes.fromhex(name.removeprefix(_RAW_FIELD))
        return header + value.to_bytes(header[3])
    if name not in FIELDS:
        raise ValueError(f"OpenFlow 1.3 has no field {name}")
    number, size = FIELDS[name]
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


@burst_cache(_REMEMBERED)
def pack_match(match: Match) -> bytes:
    # A field must follow its prerequisites: the standard ones by number, then the extensions.
    fields = [_pack_field(name, value) for name, value in match]
    if len(fields) > 1:
        fields.sort(key=lambda field: (field[0] != 0x80, field))
    body = b"".join(fields)
    return TYPE_AND_LENGTH.pack(ofp.OFPMT_OXM, len(body) + 4) + body + bytes(-(len(body) + 4) % 8)


def unpack_match(data: bytes, offset: int) -> tuple[Match, int]:
    _, length = TYPE_AND_LENGTH.unpack_from(data, offset)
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


def pack_group_action(number: int) -> bytes:
    return _GROUP.pack(ofp.OFPAT_GROUP, _GROUP.size, number)


@burst_cache(_REMEMBERED)
def pack_actions(actions: tuple[Action, ...], group_ids: tuple[int, ...] = ()) -> bytes:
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
            return pack_group_action(number)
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


def pack_instructions(
    meter: Meter | None, actions: bytes, metadata: tuple[int, int] | None, goto: int | None
) -> bytes:
    packed = b"" if meter is None else _item(ofp.OFPIT_METER, meter.id.to_bytes(4))
    if actions:
        packed += _APPLY.pack(ofp.OFPIT_APPLY_ACTIONS, _APPLY.size + len(actions)) + actions
    if metadata is not None:
        packed += _METADATA_START + _METADATA.pack(*metadata)
    if goto is not None:
        packed += _GOTO.pack(ofp.OFPIT_GOTO_TABLE, _GOTO.size, goto)
    return packed


@burst_cache(_REMEMBERED)
def pack_buckets(group: Failover) -> bytes:
    packed = b""
    for bucket in group.buckets:
        actions = pack_actions(bucket.actions)
        packed += _BUCKET.pack(_BUCKET.size + len(actions), 0, bucket.watch, ofp.OFPG_ANY) + actions
    return packed


class _Instructions(NamedTuple):
    actions: tuple[Action, ...]
    group_ids: tuple[tuple[int, int], ...]
    """Each with its place among the actions."""
    meter_id: int
    metadata: tuple[int, int] | None
    goto: int | None


@_remembering
def unpack_instructions(data: bytes) -> _Instructions:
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
        elif kind == ofp.OFPIT_METER and 0 < (number := int.from_bytes(body)) < GROUP_IDS.start:
            meter = number
        else:
            actions.append(UNREADABLE)
    return _Instructions(tuple(actions), tuple(group_ids), meter, metadata, goto)


@_remembering
def unpack_failover(buckets: bytes) -> Failover:
    return Failover(tuple(map(_unpack_bucket, records(buckets, _BUCKET.size))))


def _unpack_bucket(entry: bytes) -> Bucket:
    _, _, port, watched_group = _BUCKET.unpack_from(entry)
    actions = tuple(_unpack_action(*action) for action in _items(entry[_BUCKET.size :]))
    return Bucket(port, actions if watched_group == ofp.OFPG_ANY else (UNREADABLE,))
