"""The few host frames that a controller reads or writes: ARP and IPv6 neighbour discovery.

os-ken's packet library would tie the core to os-ken, and is many times slower.
"""

import struct
from dataclasses import dataclass
from ipaddress import IPv6Address
from socket import AF_INET, AF_INET6, inet_ntoa, inet_pton

ARP, IPV4, IPV6 = 0x0806, 0x0800, 0x86DD
ICMPV6, SOLICITATION, ADVERTISEMENT = 58, 135, 136

_TAG_TYPES = (b"\x81\x00", b"\x88\xa8")
_ARP_HEADER = bytes.fromhex("000108000604")
_NOBODY = (bytes(4), b"\xff" * 4)
_UNROUTED_TTLS = (64, 128, 255)
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20


@dataclass(slots=True)
class Frame:
    destination: str
    source: str
    tag: bytes = b""
    sender_ip: str | None = None
    """An address that seems to be the sender's own."""
    stated: bool = False
    """ARP or neighbour discovery says so; otherwise it is a guess from an unrouted packet."""
    router: bool | None = None
    wanted_ip: str | None = None
    """The address that an ordinary request asks for: never that of a probe or an announcement."""

    @property
    def multicast(self) -> bool:
        return bool(int(self.destination[:2], 16) & 1)

    @property
    def vlan(self) -> int:
        return int.from_bytes(self.tag[2:]) & 0xFFF


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def mac_number(mac: str) -> int:
    return int(mac.replace(":", ""), 16)


def mac_text(number: int) -> str:
    return number.to_bytes(6).hex(":")


def parse(data: bytes) -> Frame | None:
    """None for what no host can have sent."""
    if len(data) < 14 or data[6] & 1 or not any(data[6:12]):
        return None
    frame = Frame(data[:6].hex(":"), data[6:12].hex(":"), data[12:16] if data[12:14] in _TAG_TYPES else b"")
    start = 12 + len(frame.tag)
    ethertype, body = int.from_bytes(data[start : start + 2]), data[start + 2 :]
    if ethertype == ARP and len(body) >= 28 and body.startswith(_ARP_HEADER) and body[8:14] == data[6:12]:
        frame.sender_ip, frame.stated = _unicast(body[14:18]), True
        if body[6:8] == b"\0\1" and frame.sender_ip and body[14:18] != body[24:28]:
            frame.wanted_ip = _unicast(body[24:28])
    elif ethertype == IPV4 and len(body) >= 20 and body[8] in _UNROUTED_TTLS:
        frame.sender_ip = _unicast(body[12:16])
    elif ethertype == IPV6 and len(body) >= 40 and body[7] in _UNROUTED_TTLS:
        frame.sender_ip = _unicast(body[8:24])
        if body[6:8] == bytes((ICMPV6, 255)) and len(body) >= 64:
            _read_discovery(frame, body[40:], data[6:12])
    return frame


def _read_discovery(frame: Frame, message: bytes, source: bytes) -> None:
    if message[24:26] in (b"\1\1", b"\2\1") and message[26:32] != source:
        frame.sender_ip = None  # It speaks for another link-layer address.
    elif message[0] == SOLICITATION and frame.sender_ip:
        frame.stated, frame.wanted_ip = True, _unicast(message[8:24])
    elif message[0] == ADVERTISEMENT:
        frame.stated, frame.sender_ip, frame.router = (
            True,
            _unicast(message[8:24]),
            bool(message[4] & _ROUTER),
        )


def _unicast(packed: bytes) -> str | None:
    if len(packed) == 4:
        return None if packed[0] >> 4 == 0xE or packed in _NOBODY else inet_ntoa(packed)
    address = IPv6Address(packed)
    return None if address.is_unspecified or address.is_multicast else str(address)


def ip_bytes(ip: str) -> bytes:
    return inet_pton(AF_INET6 if ":" in ip else AF_INET, ip.partition("%")[0])


def answer(request: Frame, mac: str, router: bool) -> bytes:
    """What the host `mac` would reply to an ARP request or a neighbour solicitation."""
    ours, theirs = ip_bytes(request.wanted_ip or ""), ip_bytes(request.sender_ip or "")
    source, destination = mac_bytes(mac), mac_bytes(request.source)
    head = destination + source + request.tag
    if len(ours) == 4:
        return _arp(head, 2, source + ours + destination + theirs)
    flags = _SOLICITED | _OVERRIDE | _ROUTER * router
    message = struct.pack("!BxxxBxxx", ADVERTISEMENT, flags) + ours + b"\2\1" + source
    return _icmpv6(head, ours, theirs, message)


def enquiry(source: bytes, mac: str, vlan: int, ip: str) -> bytes:
    """Asks one host whether it has an address, without claiming any that a host could have."""
    head = mac_bytes(mac) + source + (struct.pack("!HH", 0x8100, vlan) if vlan else b"")
    target = ip_bytes(ip)
    if len(target) == 4:
        return _arp(head, 1, source + bytes(10) + target)
    link_local = (
        IPv6Address("fe80::").packed[:8] + bytes([source[0] ^ 2]) + source[1:3] + b"\xff\xfe" + source[3:]
    )
    message = struct.pack("!B7x", SOLICITATION) + target + b"\1\1" + source
    return _icmpv6(head, link_local, target, message)


def _arp(head: bytes, operation: int, addresses: bytes) -> bytes:
    return (head + ARP.to_bytes(2) + _ARP_HEADER + operation.to_bytes(2) + addresses).ljust(60, b"\0")


def _icmpv6(head: bytes, source: bytes, destination: bytes, message: bytes) -> bytes:
    summed = source + destination + struct.pack("!II", len(message), ICMPV6) + message
    checksum = -int.from_bytes(summed) % 0xFFFF  # 2^16 is 1 modulo 2^16 - 1: the ones' complement sum.
    header = struct.pack("!HIHBB", IPV6, 6 << 28, len(message), ICMPV6, 255)
    return head + header + source + destination + message[:2] + checksum.to_bytes(2) + message[4:]
