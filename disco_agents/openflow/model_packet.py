"""A frame as Open vSwitch sees it during one pass through its tables, with a vlan-limit of 1."""

from functools import lru_cache
from itertools import accumulate

from disco_agents.openflow.rules import VLAN_PRESENT, Match

WIDTHS = {
    "vlan_vid": 13,
    "vlan_pcp": 3,
    "in_port": 32,
    "metadata": 64,
    "eth_src": 48,
    "eth_dst": 48,
    "eth_type": 16,
    "ip_proto": 8,
    "icmpv6_type": 8,
    "arp_op": 16,
    "arp_spa": 32,
    "arp_tpa": 32,
    "ipv6_src": 128,
    "tcp_src": 16,
    "tcp_dst": 16,
    "udp_src": 16,
    "udp_dst": 16,
}
"""All fields lie side by side in one integer, so a match is one `and` and one look-up."""
_AT = dict(zip(WIDTHS, accumulate(WIDTHS.values(), initial=0), strict=False))

IPV4, ARP, RARP, IPV6, ICMPV6 = 0x0800, 0x0806, 0x8035, 0x86DD, 58
TCP, UDP = 6, 17
_TAG_TYPES = (b"\x81\x00", b"\x88\xa8")
_TCI = 0xFFFF
_NO_TYPE = 0x05FF
_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = (0, 43, _FRAGMENT, _AUTHENTICATION, 60)

Tag = tuple[bytes, int]
"""The type, and the tag's 16 bits with VLAN_PRESENT in place of the drop-eligible bit."""


def field_bits(name: str, value: int | tuple[int, int]) -> tuple[int, int]:
    """(value, mask) of one field at its place in the key."""
    bits, mask = value if isinstance(value, tuple) else (value, (1 << WIDTHS[name]) - 1)
    return (bits & mask) << _AT[name], mask << _AT[name]


def match_bits(match: Match) -> tuple[int, int]:
    value = mask = 0
    for name, wanted in match:
        field_value, field_mask = field_bits(name, wanted)
        value |= field_value
        mask |= field_mask
    return value, mask


class Packet:
    """The headers are read once. So popping a tag does not reveal a second one, nor what follows it."""

    __slots__ = ("_arrived", "_frame", "key", "tags")

    def __init__(self, frame: bytes, in_port: int) -> None:
        self._frame = frame
        self.tags: tuple[Tag, ...] = ()
        key = int.from_bytes(frame[:12]) << _AT["eth_src"] | in_port << _AT["in_port"]
        if frame[12:14] in _TAG_TYPES and len(frame) >= 18:
            tci = int.from_bytes(frame[14:16]) | VLAN_PRESENT
            self.tags = ((frame[12:14], tci),)
            self.key = key | tci | _payload_key(frame[16:])
        else:
            self.key = key | _payload_key(frame[12:])
        self._arrived = self.tags

    def push(self) -> None:
        # A pass has room for two tags; a third pushes out the innermost.
        self._retag(((_TAG_TYPES[0], VLAN_PRESENT), *self.tags[:1]))

    def pop(self) -> None:
        self._retag(self.tags[1:])

    def set(self, name: str, new: int | tuple[int, int]) -> None:
        value, mask = field_bits(name, new)
        if not mask & _TCI:
            self.key = self.key & ~mask | value
        elif self.tags or name == "vlan_vid":
            kind, tci = self.tags[0] if self.tags else (_TAG_TYPES[0], VLAN_PRESENT)
            self._retag(((kind, tci & ~mask | value), *self.tags[1:]))

    def get(self, name: str) -> int:
        return self.key >> _AT[name] & (1 << WIDTHS[name]) - 1

    def _retag(self, tags: tuple[Tag, ...]) -> None:
        self.tags = tags
        self.key = self.key & ~_TCI | (tags[0][1] if tags else 0)

    def emit(self) -> bytes:
        """The frame's own tag keeps its drop-eligible bit until the first output that changes the tag."""
        if self._arrived and self.tags[-1:] != self._arrived:
            self._frame, self._arrived = self._frame[:12] + self._frame[16:], ()
        head = (self.key >> _AT["eth_src"] & (1 << 96) - 1).to_bytes(12)
        for kind, tci in self.tags[:-1] if self._arrived else self.tags:
            head += kind + (tci & ~VLAN_PRESENT).to_bytes(2)
        return head + self._frame[12:]


@lru_cache(maxsize=1024)
def _payload_key(data: bytes) -> int:
    """The fields from the ethertype on. Those of a malformed header stay zero."""
    kind, body = int.from_bytes(data[:2]), data[2:]
    if kind < 0x0600:
        snap_kind = int.from_bytes(body[6:8])
        is_snap = body[:6] == b"\xaa\xaa\x03\x00\x00\x00" and snap_kind >= 0x0600
        kind, body = (snap_kind, body[8:]) if is_snap else (_NO_TYPE, b"")
    fields = {"eth_type": kind}
    if kind in (ARP, RARP) and len(body) >= 28 and body[:6] == b"\x00\x01\x08\x00\x06\x04":
        fields["arp_op"] = 0 if body[6] else body[7]
        fields["arp_spa"] = int.from_bytes(body[14:18])
        fields["arp_tpa"] = int.from_bytes(body[24:28])
    elif kind == IPV4 and len(body) >= 20:
        if 20 <= (body[0] & 15) * 4 <= int.from_bytes(body[2:4]) <= len(body):
            fields["ip_proto"] = body[9]
            if not int.from_bytes(body[6:8]) & 0x3FFF:
                fields |= _ports(body[9], body[(body[0] & 15) * 4 : int.from_bytes(body[2:4])])
    elif kind == IPV6 and len(body) >= 40 + (length := int.from_bytes(body[4:6])):
        fields["ipv6_src"] = int.from_bytes(body[8:24])
        fields |= _ipv6_upper_layer(body[6], body[40 : 40 + length])
    return sum(value << _AT[name] for name, value in fields.items())


def _ipv6_upper_layer(protocol: int, data: bytes) -> dict[str, int]:
    fragment = False
    while protocol in _EXTENSIONS:
        if len(data) < 8:
            return {}
        if protocol == _FRAGMENT:
            if int.from_bytes(data[2:4]) & 0xFFF8:
                return {"ip_proto": _FRAGMENT}
            fragment, size = data[2:4] != b"\0\0", 8
        else:
            size = (data[1] + 2) * 4 if protocol == _AUTHENTICATION else (data[1] + 1) * 8
        if size > len(data):
            return {}
        protocol, data = data[0], data[size:]
    if protocol == ICMPV6 and len(data) >= 8 and not fragment:
        return {"ip_proto": protocol, "icmpv6_type": data[0]}
    return {"ip_proto": protocol} | ({} if fragment else _ports(protocol, data))


def _ports(protocol: int, data: bytes) -> dict[str, int]:
    name, header = {TCP: ("tcp", 20), UDP: ("udp", 8)}.get(protocol, ("", 0))
    if not name or len(data) < header:
        return {}
    return {f"{name}_src": int.from_bytes(data[:2]), f"{name}_dst": int.from_bytes(data[2:4])}
