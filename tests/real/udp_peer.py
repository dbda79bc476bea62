"""Just enough DHCP and mDNS for one exchange. It runs on a lab host."""

import socket
import struct
import sys

DISCOVER, OFFER, REQUEST, ACK = 1, 2, 3, 5
MDNS_PORT = 5353
NAME = b"\x07printer\x05local\0\0\1\0\1"


def bound(port, family=socket.AF_INET):
    peer = socket.socket(family, socket.SOCK_DGRAM)
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    peer.bind(("", port))
    peer.settimeout(20)
    return peer


def dhcp(kind, mac, address=bytes(4)):
    operation = 1 if kind in (DISCOVER, REQUEST) else 2
    head = struct.pack("!BBBxI2xH4x4s8x16s192x", operation, 1, 6, 42, 0x8000, address, mac)
    return head + bytes([99, 130, 83, 99, 53, 1, kind, 255])


def dhcp_server(address):
    peer = bound(67)
    print("ready")
    for asked, answer in ((DISCOVER, OFFER), (REQUEST, ACK)):
        message = peer.recv(1500)
        assert message[242] == asked
        peer.sendto(dhcp(answer, message[28:34], socket.inet_aton(address)), ("255.255.255.255", 68))


def dhcp_client(mac):
    """It never asks twice, so a lost or repeated frame fails it."""
    peer = bound(68)
    for asked, answer in ((DISCOVER, OFFER), (REQUEST, ACK)):
        peer.sendto(dhcp(asked, bytes.fromhex(mac.replace(":", ""))), ("255.255.255.255", 67))
        message = peer.recv(1500)
        assert message[242] == answer
    print(socket.inet_ntoa(message[16:20]))


def joined(group):
    index = socket.if_nametoindex("eth0")
    if ":" in group:
        peer = bound(MDNS_PORT, socket.AF_INET6)
        request = struct.pack("16sI", socket.inet_pton(socket.AF_INET6, group), index)
        peer.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        peer = bound(MDNS_PORT)
        request = struct.pack("4s4xI", socket.inet_aton(group), index)
        peer.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return peer


def mdns_responder(group, address):
    peer = joined(group)
    print("ready")
    assert peer.recv(1500).endswith(NAME)
    record = NAME + struct.pack("!IH", 120, 4) + socket.inet_aton(address)
    peer.sendto(struct.pack("!6H", 0, 0x8400, 0, 1, 0, 0) + record, (group, MDNS_PORT))


def mdns_query(group):
    peer = joined(group)
    peer.sendto(struct.pack("!6H", 0, 0, 1, 0, 0, 0) + NAME, (group, MDNS_PORT))
    while not (message := peer.recv(1500))[2] & 0x80:
        pass
    print(socket.inet_ntoa(message[-4:]))


if __name__ == "__main__":
    globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
