"""Delays frames between two interfaces, for kernels without netem: relay.py LEFT RIGHT CONTROL_FILE.

It imports nothing from the package, so that it starts at once and stays small.
"""

import mmap
import os
import select
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress

CONTROL = struct.Struct("d")
"""The control file holds the delay in seconds. While that is negative, frames are dropped."""

SOL_PACKET = 263
_ETH_P_ALL = 3
_PACKET_AUXDATA = 8
_AUXDATA = struct.Struct("I12xHH")
_VLAN_VALID = 0x10
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_BUFFER_BYTES = 16 << 20
_MAX_WAITING = 50_000


def open_tap(interface: str) -> socket.socket:
    """Sees every frame of one interface, and none from before this call."""
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    tap.setsockopt(SOL_PACKET, _PACKET_AUXDATA, 1)
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    with suppress(PermissionError):
        tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    tap.bind((interface, _ETH_P_ALL))
    return tap


def read_frame(tap: socket.socket) -> tuple[bytes, float, bool] | None:
    """A waiting frame with the tag that the kernel took off, its kernel time, and whether it was sent."""
    try:
        data, notes, _, address = tap.recvmsg(65536, 128, socket.MSG_DONTWAIT)
    except OSError:  # Nothing waits, or the interface went down.
        return None
    stamp = 0.0
    for level, _, note in notes:
        if level == SOL_PACKET:
            status, tag, tag_type = _AUXDATA.unpack(note)
            if status & _VLAN_VALID:
                data = data[:12] + struct.pack("!HH", tag_type, tag) + data[12:]
        else:
            seconds, nanoseconds = _TIMESPEC.unpack(note)
            stamp = seconds + nanoseconds / 1e9
    return data, stamp, address[2] == socket.PACKET_OUTGOING


def relay(left: socket.socket, right: socket.socket, control: mmap.mmap) -> None:
    """Counts the delay from the kernel's time of arrival, so that our own wake-up adds nothing."""
    waiting: deque[tuple[float, socket.socket, bytes]] = deque()
    while True:
        pause = max(0, waiting[0][0] - time.time()) if waiting else None
        for source in select.select([left, right], [], [], pause)[0]:
            (delay,) = CONTROL.unpack_from(control)
            if (frame := read_frame(source)) and delay >= 0 and len(waiting) < _MAX_WAITING:
                data, arrival, outgoing = frame
                if not outgoing:
                    waiting.append((arrival + delay, right if source is left else left, data))
        while waiting and waiting[0][0] <= time.time():
            _, target, data = waiting.popleft()
            with suppress(OSError):  # A full queue or a cut cable loses the frame.
                target.send(data, socket.MSG_DONTWAIT)


def main(left: str, right: str, control_file: str) -> None:
    with suppress(PermissionError):  # Keeps time on a busy machine.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    with open(control_file, "rb") as file:
        control = mmap.mmap(file.fileno(), CONTROL.size, access=mmap.ACCESS_READ)
    taps = open_tap(left), open_tap(right)
    print("ready", flush=True)
    relay(*taps, control)


if __name__ == "__main__":
    main(*sys.argv[1:])
