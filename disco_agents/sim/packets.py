"""The few packets that a simulated host speaks: ARP, neighbour discovery and ping.

They share no code with the controller's frames, so that a mistake there does not cancel out.
"""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

Address = IPv4Address | IPv6Address

BROADCAST = b"\xff" * 6
IPV4, ARP, IPV6, VLAN, EXPERIMENT = 0x0800, 0x0806, 0x86DD, 0x8100, 0x88B5
ARP_REQUEST, ARP_REPLY = 1, 2
ECHO_REQUEST, ECHO_REPLY = {4: 8, 6: 128}, {4: 0, 6: 129}
"""ICMP types by IP version."""
SOLICITATION, ADVERTISEMENT = 135, 136
ALL_NODES = IPv6Address("ff02::1")
_ICMP, _ICMPV6 = 1, 58
_ARP_FORMAT = bytes.fromhex("000108000604")


class Packet(NamedTuple):
    ethertype: int
    body: bytes


class Ethernet(NamedTuple):
    dst: bytes
    src: bytes
    vlan: int | None
    packet: Packet

    def __bytes__(self) -> bytes:
        tag = b"" if self.vlan is None else struct.pack("!HH", VLAN, self.vlan)
        return self.dst + self.src + tag + self.packet.ethertype.to_bytes(2) + self.packet.body

    @classmethod
    def parse(cls, frame: bytes) -> "Ethernet":
        tagged = int.from_bytes(frame[12:14]) == VLAN
        vlan, rest = (int.from_bytes(frame[14:16]) & 0xFFF, frame[16:]) if tagged else (None, frame[12:])
        return cls(frame[:6], frame[6:12], vlan, Packet(int.from_bytes(rest[:2]), rest[2:]))


class Arp(NamedTuple):
    operation: int
    sender_mac: bytes
    sender: Address
    target_mac: bytes
    target: Address

    def pack(self) -> Packet:
        addresses = self.sender_mac + self.sender.packed + self.target_mac + self.target.packed
        return Packet(ARP, _ARP_FORMAT + self.operation.to_bytes(2) + addresses)

    @classmethod
    def parse(cls, packet: Packet) -> "Arp | None":
        kind, body = packet
        if kind != ARP or len(body) < 28 or body[:6] != _ARP_FORMAT:
            return None
        operation, sender_mac, sender, target_mac, target = struct.unpack_from("!H6s4s6s4s", body, 6)
        return cls(operation, sender_mac, IPv4Address(sender), target_mac, IPv4Address(target))


class Icmp(NamedTuple):
    src: Address
    dst: Address
    type: int
    data: bytes
    """What follows the checksum."""

    def pack(self) -> Packet:
        addresses = self.src.packed + self.dst.packed
        size = 4 + len(self.data)
        head = bytes([self.type, 0])
        pseudo_header = addresses + struct.pack("!II", size, _ICMPV6) if self.src.version == 6 else b""
        message = head + _checksum(pseudo_header + head + self.data) + self.data
        if self.src.version == 6:
            return Packet(IPV6, struct.pack("!IHBB", 6 << 28, size, _ICMPV6, 255) + addresses + message)
        header = struct.pack("!BBHIBB", 0x45, 0, 20 + size, 0, 64, _ICMP)
        return Packet(IPV4, header + _checksum(header + addresses) + addresses + message)

    @classmethod
    def parse(cls, packet: Packet) -> "Icmp | None":
        """None also for a wrong checksum, or a hop limit that neighbour discovery forbids."""
        kind, body = packet
        if kind == IPV4 and len(body) >= 28 and body[9] == _ICMP:
            src, dst, message = body[12:16], body[16:20], body[20 : int.from_bytes(body[2:4])]
        elif kind == IPV6 and len(body) >= 48 and body[6] == _ICMPV6:
            src, dst, message = body[8:24], body[24:40], body[40 : 40 + int.from_bytes(body[4:6])]
            if body[40] in (SOLICITATION, ADVERTISEMENT) and body[7] != 255:
                return None
        else:
            return None
        if len(message) < 8:
            return None
        icmp = cls(ip_address(src), ip_address(dst), message[0], message[4:])
        return icmp if icmp.pack().body.endswith(message) else None


def solicitation(mac: bytes, source: Address, target: Address) -> Icmp:
    group = IPv6Address(IPv6Address("ff02::1:ff00:0").packed[:13] + target.packed[13:])
    return Icmp(source, group, SOLICITATION, bytes(4) + target.packed + b"\1\1" + mac)


def advertisement(mac: bytes, source: Address, asker: Address) -> Icmp:
    flags = 0x20 if asker.is_multicast else 0x60
    return Icmp(source, asker, ADVERTISEMENT, bytes([flags, 0, 0, 0]) + source.packed + b"\2\1" + mac)


def multicast_mac(group: Address) -> bytes:
    return b"\x33\x33" + group.packed[-4:]


def _checksum(data: bytes) -> bytes:
    # The ones' complement sum of 16-bit words is the remainder by 0xFFFF.
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
