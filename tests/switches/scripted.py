"""An OpenFlow 1.3 switch on a TCP socket that can be told to misbehave. It shares no code with the codec."""

import socket
import struct
import threading
from contextlib import suppress

HELLO, ERROR, ECHO, FEATURES, PACKET_IN, FLOW_MOD, MULTIPART, BARRIER = 0, 1, 2, 5, 10, 14, 18, 20
ROLE = 24
DESCRIPTION, FLOWS, PORT_COUNTERS, PORTS = 0, 1, 4, 13


def message(kind, xid=0, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def port_match(port):
    return struct.pack("!HHII4x", 1, 12, 0x80000004, port)


class ScriptedSwitch:
    def __init__(self, port, dpid, stale_rules=0, last_part=True, mute_after=None):
        """`mute_after` is the kind of multipart reply after which it stops reading."""
        self.dpid, self.last_part, self.mute_after = dpid, last_part, mute_after
        self.flows = {(1, 7, port_match(n + 1)): (0xD15C0A << 40, b"") for n in range(stale_rules)}
        self.flow_mods = 0
        self.reading = True
        self.dropped = threading.Event()
        self.socket = socket.socket()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        self.socket.connect(("127.0.0.1", port))
        self._lock = threading.Lock()
        self.send(message(HELLO))
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.thread.start()

    def send(self, data):
        with self._lock:
            self.socket.sendall(data)

    def packet_in(self, port, frame, cookie=0):
        head = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 0, cookie)
        return message(PACKET_IN, 0, head + port_match(port) + bytes(2) + frame)

    def close(self):
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.thread.join(10)
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _serve(self):
        with suppress(OSError, struct.error):
            while self.reading:
                _, kind, length, xid = struct.unpack("!BBHI", self._read(8))
                self._answer(kind, xid, self._read(length - 8))
            return
        self.dropped.set()

    def _read(self, size):
        return self.socket.recv(size, socket.MSG_WAITALL) if size else b""

    def _answer(self, kind, xid, body):
        if kind in (ECHO, BARRIER, ROLE):
            self.send(message(kind + 1, xid, body))
        elif kind == FEATURES:
            self.send(message(kind + 1, xid, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 0, 0)))
        elif kind == FLOW_MOD:
            self._modify(body)
        elif kind == MULTIPART:
            self._report(xid, int.from_bytes(body[:2]))

    def _modify(self, body):
        self.flow_mods += 1
        cookie, table, command, priority, match_length = struct.unpack_from("!Q8xBB4xH18xH", body)
        end = 40 + match_length + -match_length % 8
        if command == 0:
            self.flows[table, priority, body[40:end]] = cookie, body[end:]
        else:
            self.flows.pop((table, priority, body[40:end]), None)

    def _report(self, xid, what):
        if what not in (DESCRIPTION, FLOWS, PORT_COUNTERS, PORTS):  # It has no groups or meters.
            self.send(message(ERROR, xid, struct.pack("!HH64x", 1, 2)))
            return
        entries = []
        if what == PORTS:
            entries = [struct.pack("!I12x16s32x", number, b"port%d" % number) for number in (1, 2)]
        elif what == DESCRIPTION:
            entries = [bytes(1056)]
        elif what == FLOWS:
            for (table, priority, match), (cookie, program) in self.flows.items():
                length = 48 + len(match + program)
                entries.append(
                    struct.pack("!HB9xH10xQ16x", length, table, priority, cookie) + match + program
                )
        parts = [b"".join(entries[start : start + 100]) for start in range(0, len(entries), 100)] or [b""]
        for number, part in enumerate(parts, 1):
            more = number < len(parts)
            if more or what != FLOWS or self.last_part:
                self.send(message(MULTIPART + 1, xid, struct.pack("!HH4x", what, more) + part))
        if what == self.mute_after:
            self.reading = False
