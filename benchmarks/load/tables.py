"""A switch's rules, groups and meters, kept as they came on the wire, and what they do to a frame."""

import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache

from os_ken.ofproto import ofproto_v1_3 as ofp

FLOW_MOD = struct.Struct("!QQBBHHHIIIH4xH")
"""Up to the length of the match, which starts at MATCH_AT."""
MATCH_AT = 40
NO_COOKIE = 2**64 - 1
_PAIR = struct.Struct("!HH")
_TAG = b"\x81\x00"

# All fields lie side by side in one integer. Those that are not named here are zero in every frame.
_SOURCE, _DESTINATION, _TYPE, _VID, _PCP, _DETAIL, _PORT, _METADATA = 0, 48, 96, 112, 128, 136, 160, 192
_PLACES = {
    ofp.OFPXMT_OFB_ETH_SRC: _SOURCE,
    ofp.OFPXMT_OFB_ETH_DST: _DESTINATION,
    ofp.OFPXMT_OFB_ETH_TYPE: _TYPE,
    ofp.OFPXMT_OFB_VLAN_VID: _VID,
    ofp.OFPXMT_OFB_VLAN_PCP: _PCP,
    ofp.OFPXMT_OFB_IP_PROTO: _DETAIL,
    ofp.OFPXMT_OFB_ARP_OP: _DETAIL,
    ofp.OFPXMT_OFB_IN_PORT: _PORT,
    ofp.OFPXMT_OFB_METADATA: _METADATA,
}

Actions = tuple[tuple[int, int, int], ...]
"""The type, and up to two operands."""
Origin = tuple["Flow", int] | None
"""The rule that sends a frame, and the metadata then."""
Output = tuple[int, bytes, Origin]


class Flow:
    __slots__ = ("body", "cookie", "end", "instructions", "octets", "packets")

    def __init__(self, body: bytes, cookie: int, end: int) -> None:
        """`body` is the flow-mod's, and its match ends at `end`."""
        self.body, self.cookie, self.end = body, cookie, end
        self.packets = self.octets = 0
        self.instructions: tuple[int, Actions, int, int, int] | None = None


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, length = _PAIR.unpack_from(data, at)
        yield kind, data[at + 4 : at + length]
        at += length


@lru_cache(maxsize=1 << 16)
def _read_match(fields: bytes) -> tuple[int, int]:
    value = mask = at = 0
    while at < len(fields):
        number, masked = divmod(fields[at + 2], 2)
        size, start = fields[at + 3] >> masked, at + 4
        place = _PLACES.get(number)
        if place is None:
            place = _PLACES[number] = 128 * len(_PLACES)
        at = start + fields[at + 3]
        bits = int.from_bytes(fields[start + size : at]) if masked else (1 << 8 * size) - 1
        value |= (int.from_bytes(fields[start : start + size]) & bits) << place
        mask |= bits << place
    return value, mask


@lru_cache(maxsize=1 << 14)
def read_actions(data: bytes) -> Actions:
    return tuple(
        (kind, body[2] >> 1, int.from_bytes(body[4 : 4 + body[3]]))
        if kind == ofp.OFPAT_SET_FIELD
        else (kind, int.from_bytes(body[:4]), 0)
        for kind, body in _items(data)
    )


@lru_cache(maxsize=1 << 16)
def _read_instructions(data: bytes) -> tuple[int, Actions, int, int, int]:
    """The meter, the actions, the metadata with its mask, and the next table; zero for what is absent."""
    found = dict(_items(data))
    if ofp.OFPIT_WRITE_ACTIONS in found:
        raise NotImplementedError("the load generator has no action sets")
    metadata = found.get(ofp.OFPIT_WRITE_METADATA, b"")
    return (
        int.from_bytes(found.get(ofp.OFPIT_METER, b"")),
        read_actions(found.get(ofp.OFPIT_APPLY_ACTIONS, b"")[4:]),
        int.from_bytes(metadata[4:12]),
        int.from_bytes(metadata[12:]),
        found.get(ofp.OFPIT_GOTO_TABLE, b"\0")[0],
    )


@lru_cache(maxsize=1 << 14)
def _read_buckets(data: bytes) -> tuple[tuple[int, Actions], ...]:
    buckets, at = [], 0
    while at < len(data):
        length, watched = struct.unpack_from("!H2xI", data, at)
        buckets.append((watched, read_actions(data[at + 16 : at + length])))
        at += length
    return tuple(buckets)


def _key(frame: bytes) -> int:
    key, at = int.from_bytes(frame[:12]), 12
    if frame[12:14] == _TAG:
        key |= (0x1000 | (frame[14] & 15) << 8 | frame[15]) << _VID | frame[14] >> 5 << _PCP
        at = 16
    kind = frame[at] << 8 | frame[at + 1]
    detail = frame[at + 11] if kind == 0x0800 else frame[at + 9] if kind == 0x0806 else 0
    return key | (kind | detail << _DETAIL - _TYPE) << _TYPE


def _set(frame: bytes, field: int, value: int) -> bytes:
    if field == ofp.OFPXMT_OFB_VLAN_VID:
        return frame[:14] + ((frame[14] & 0xF0) << 8 | value & 0xFFF).to_bytes(2) + frame[16:]
    if field == ofp.OFPXMT_OFB_VLAN_PCP:
        return frame[:14] + (frame[14] & 0x1F | value << 5).to_bytes(1) + frame[15:]
    at = {ofp.OFPXMT_OFB_ETH_DST: 0, ofp.OFPXMT_OFB_ETH_SRC: 6}[field]
    return frame[:at] + value.to_bytes(6) + frame[at + 6 :]


class Tables:
    def __init__(self, live: Callable[[int], bool]) -> None:
        self.groups: dict[int, bytes] = {}
        self.meters: dict[int, bytes] = {}
        """The bodies of the messages that made them."""
        self.metered: Counter[int] = Counter()
        """The frames that each meter has dropped."""
        self._live = live
        self._tables: dict[int, dict[tuple[int, int], dict[int, Flow]]] = {}
        """By priority and mask, highest first, and then by value."""
        self._tokens: dict[int, tuple[float, float]] = {}

    def __len__(self) -> int:
        return sum(len(flows) for table in self._tables.values() for flows in table.values())

    def __iter__(self) -> Iterator[Flow]:
        return (
            flow for table in self._tables.values() for flows in table.values() for flow in flows.values()
        )

    def modify(self, body: bytes) -> list[Flow]:
        """Takes a flow-mod. Returns the rules that it deleted."""
        cookie, cookie_mask, number, command, _, _, priority, _, _, _, _, length = FLOW_MOD.unpack_from(body)
        value, mask = _read_match(body[MATCH_AT + 4 : MATCH_AT + length])
        if command < ofp.OFPFC_DELETE:
            table = self._tables.setdefault(number, {})
            if (flows := table.get((priority, mask))) is None:
                flows = table[priority, mask] = {}
                self._tables[number] = dict(sorted(table.items(), reverse=True))
            flows[value] = Flow(body, cookie, MATCH_AT + length + -length % 8)
            return []
        deleted = []
        tables = self._tables.values() if number == ofp.OFPTT_ALL else [self._tables.get(number, {})]
        for table in tables:
            for shape, flows in table.items():
                if shape[1] & mask != mask or (
                    command == ofp.OFPFC_DELETE_STRICT and shape != (priority, mask)
                ):
                    continue
                for key in [value] if shape[1] == mask else [key for key in flows if key & mask == value]:
                    if key in flows and not (flows[key].cookie ^ cookie) & cookie_mask:
                        deleted.append(flows.pop(key))
        return deleted

    def run(self, frame: bytes, in_port: int, outputs: list[Output], real: bool = True) -> None:
        """Appends what leaves the tables. A frame that is not `real` is neither counted nor metered."""
        number = metadata = 0
        context = in_port << _PORT
        key = fields = _key(frame) | context
        while True:
            for (_, mask), flows in self._tables.get(number, {}).items():
                if (flow := flows.get(key & mask)) is not None:
                    break
            else:
                return
            flow.instructions = flow.instructions or _read_instructions(flow.body[flow.end :])
            meter, actions, bits, mask, number = flow.instructions
            if real:
                flow.packets += 1
                flow.octets += len(frame)
                if meter and not self._admit(meter, len(frame)):
                    self.metered[meter] += 1
                    return
            if actions:
                frame = self.apply(actions, frame, in_port, outputs, (flow, metadata))
            if not number:
                return
            if actions:
                fields = _key(frame) | context
            if actions or mask:
                metadata = metadata & ~mask | bits & mask
                key = fields | metadata << _METADATA

    def apply(
        self, actions: Actions, frame: bytes, in_port: int, outputs: list[Output], origin: Origin
    ) -> bytes:
        for kind, first, second in actions:
            if kind == ofp.OFPAT_OUTPUT:
                if first == ofp.OFPP_TABLE:
                    self.run(frame, in_port, outputs)
                elif first != in_port or first == ofp.OFPP_CONTROLLER:
                    outputs.append((in_port if first == ofp.OFPP_IN_PORT else first, frame, origin))
            elif kind == ofp.OFPAT_SET_FIELD:
                frame = _set(frame, first, second)
            elif kind == ofp.OFPAT_PUSH_VLAN:
                frame = frame[:12] + _TAG + b"\0\0" + frame[12:]
            elif kind == ofp.OFPAT_POP_VLAN:
                frame = frame[:12] + frame[16:]
            elif kind == ofp.OFPAT_GROUP:
                group = self.groups[first]
                for watched, bucket in _read_buckets(group[8:]):
                    if group[2] != ofp.OFPGT_FF or self._live(watched):
                        self.apply(bucket, frame, in_port, outputs, origin)
                        if group[2] != ofp.OFPGT_ALL:
                            break
            else:
                raise NotImplementedError(f"the load generator has no action {kind}")
        return frame

    def _admit(self, meter: int, size: int) -> bool:
        """A token bucket that starts full and, as in Open vSwitch, holds a second's worth by default."""
        flags, rate, burst = struct.unpack_from("!2xH8xII", self.meters[meter])
        depth, now = burst if flags & ofp.OFPMF_BURST else rate, time.monotonic()
        cost = 1 if flags & ofp.OFPMF_PKTPS else size * 8 / 1000
        tokens, since = self._tokens.get(meter, (depth, now))
        tokens = min(depth, tokens + (now - since) * rate)
        self._tokens[meter] = tokens - cost * (tokens >= cost), now
        return tokens >= cost
