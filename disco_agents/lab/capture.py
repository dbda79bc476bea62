"""Recording and sending raw frames."""

import select
import socket
import struct
import threading
import time
from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import NamedTuple, Self

from disco_agents.lab import holder, relay
from disco_agents.lab.cables import End
from disco_agents.lab.errors import LabError

BROADCAST = "ff:ff:ff:ff:ff:ff"
EXPERIMENTAL = 0x88B5
_TAG = b"\x81\x00"
_MAX_FRAMES = 200_000
_PACKET_STATISTICS = 6


class Frame(NamedTuple):
    at: End
    time: float
    """The kernel's time stamp, comparable with `time.time()`."""
    outgoing: bool
    """Sent by the host, switch or bridge where it was seen."""
    data: bytes

    @property
    def dst(self) -> str:
        return self.data[:6].hex(":")

    @property
    def src(self) -> str:
        return self.data[6:12].hex(":")

    @property
    def vlans(self) -> list[int]:
        """Outermost first."""
        return [int.from_bytes(self.data[at + 2 : at + 4]) & 0xFFF for at in range(12, self._type_offset, 4)]

    @property
    def ethertype(self) -> int:
        return int.from_bytes(self.data[self._type_offset : self._type_offset + 2])

    @property
    def payload(self) -> bytes:
        return self.data[self._type_offset + 2 :]

    @property
    def _type_offset(self) -> int:
        offset = 12
        while self.data[offset : offset + 2] == _TAG:
            offset += 4
        return offset


def ethernet(
    dst: str, src: str, payload: bytes, ethertype: int = EXPERIMENTAL, vlan: int | None = None
) -> bytes:
    tag = b"" if vlan is None else _TAG + vlan.to_bytes(2)
    header = bytes.fromhex((dst + src).replace(":", "")) + tag + ethertype.to_bytes(2)
    return (header + payload).ljust(60, b"\0")


def gratuitous_arp(mac: str, ip: str) -> bytes:
    sender, address = bytes.fromhex(mac.replace(":", "")), IPv4Address(ip).packed
    request = struct.pack("!HHBBH6s4s6x4s", 1, 0x0800, 6, 4, 1, sender, address, address)
    return ethernet(BROADCAST, mac, request, 0x0806)


def open_tap(namespace: str | None, interface: str) -> socket.socket:
    """Runs in the sandbox."""
    with holder.inside(namespace):
        return relay.open_tap(interface)


def send_frames(namespace: str | None, interface: str, frames: tuple[bytes, ...]) -> None:
    """Runs in the sandbox."""
    with holder.inside(namespace), socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        sender.settimeout(10)
        for frame in frames:
            sender.sendto(frame, (interface, 0))


class Capture:
    """Records from its creation until it is closed, and can be read during and after that."""

    def __init__(self, taps: Mapping[socket.socket, End]) -> None:
        self._taps = taps
        self._frames: list[Frame] = []
        self._missed = 0
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def received(self, at: str | End | None = None, containing: bytes = b"") -> list[Frame]:
        return [frame for frame in self.frames(at, containing) if not frame.outgoing]

    def sent(self, at: str | End | None = None, containing: bytes = b"") -> list[Frame]:
        return [frame for frame in self.frames(at, containing) if frame.outgoing]

    def frames(self, at: str | End | None = None, containing: bytes = b"") -> list[Frame]:
        """In order of time."""
        self._drain()
        self._check_complete()
        found = [f for f in self._frames if at in (None, f.at, f.at.node) and containing in f.data]
        return sorted(found, key=lambda frame: frame.time)

    def take(self) -> list[Frame]:
        """The frames since the last call, which are then forgotten."""
        self._drain()
        self._check_complete()
        with self._lock:
            taken, self._frames = self._frames, []
        return taken

    def _check_complete(self) -> None:
        """An incomplete record would prove nothing, so it is an error."""
        if self._missed:
            raise LabError(
                f"The capture missed {self._missed} frames. Capture less traffic, or end the storm."
            )

    def close(self) -> None:
        self._drain()
        self._closing.set()
        self._reader.join()
        with self._lock:
            for tap in self._taps:
                tap.close()
            self._taps = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self) -> None:
        poller = select.poll()
        for tap in self._taps:
            poller.register(tap, select.POLLIN)
        while not self._closing.wait(0.002):
            if poller.poll(20):
                self._drain()

    def _drain(self) -> None:
        with self._lock:
            now = time.time()
            for tap, end in self._taps.items():
                while frame := relay.read_frame(tap):
                    data, stamp, outgoing = frame
                    if len(self._frames) < _MAX_FRAMES:
                        self._frames.append(Frame(end, stamp, outgoing, data))
                    else:
                        self._missed += 1
                    if stamp > now:
                        break
                self._missed += struct.unpack("II", tap.getsockopt(relay.SOL_PACKET, _PACKET_STATISTICS, 8))[
                    1
                ]
