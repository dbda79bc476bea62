"""Runs on a lab's host until it is stopped, and prints how many frames it has sent."""

import argparse
import random
import signal
import socket
import sys
import time
from collections.abc import Callable

_BROADCAST, _ARP_REQUEST = b"\xff" * 6, bytes.fromhex("08060001080006040001")
_IP_HEADER = bytes.fromhex("08004500002e0000000040110000")
_TURNS_A_SECOND = 500


def spray(mac: bytes, ip: bytes, number: int) -> bytes:
    """A new MAC address announces a new IP address."""
    mac, ip = b"\x06\x00" + number.to_bytes(4), ((11 << 24) + number % (1 << 24)).to_bytes(4)
    return _BROADCAST + mac + _ARP_REQUEST + mac + ip + bytes(6) + ip + bytes(18)


def macof(mac: bytes, ip: bytes, number: int) -> bytes:
    """An IP packet between two random addresses, as the tool of that name sends."""
    return b"\x06" + random.randbytes(5) + b"\x06" + random.randbytes(5) + _IP_HEADER + random.randbytes(34)


def scan(mac: bytes, ip: bytes, number: int) -> bytes:
    """Asks for each address of 10.9.0.0/16 in turn."""
    target = b"\x0a\x09" + (number % 65536).to_bytes(2)
    return _BROADCAST + mac + _ARP_REQUEST + mac + ip + bytes(6) + target + bytes(18)


KINDS: dict[str, Callable[[bytes, bytes, int], bytes]] = {"spray": spray, "macof": macof, "scan": scan}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("interface")
    parser.add_argument("ip", type=socket.inet_aton)
    parser.add_argument("rate", type=int, help="frames a second")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind((options.interface, 0))
        frame, mac = KINDS[options.kind], wire.getsockname()[4]
        began, first, sent = time.monotonic(), random.getrandbits(31), 0
        try:
            while True:
                while sent < (time.monotonic() - began) * options.rate:
                    wire.send(frame(mac, options.ip, first + sent))
                    sent += 1
                time.sleep(1 / _TURNS_A_SECOND)
        finally:
            print(sent)


if __name__ == "__main__":
    main()
