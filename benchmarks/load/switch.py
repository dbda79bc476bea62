"""An emulated switch: its ports, and its side of OpenFlow 1.3."""

import asyncio
import struct
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from os_ken.ofproto import ofproto_v1_3 as ofp

from benchmarks.load.tables import FLOW_MOD, MATCH_AT, NO_COOKIE, Flow, Origin, Output, Tables, read_actions

if TYPE_CHECKING:
    from benchmarks.load.fabric import Fabric

_HEADER = struct.Struct("!BBHI")
_PACKET_IN = struct.Struct("!IHBBQH")
_PACKET_OUT = struct.Struct("!4xIH")
_FLOW_STATS = struct.Struct("!HBx8xHHHH4xQQQ")
_PORT_STATS = struct.Struct("!I4x4Q72x")
_MOST_IN_A_PART = 60_000
_KILOBITS = 10_000_000
_CHANGES = {ofp.OFPT_FLOW_MOD, ofp.OFPT_GROUP_MOD, ofp.OFPT_METER_MOD}
_FIXED_REPLIES = {
    ofp.OFPMP_DESC: struct.pack("!256s256s256s32s256s", b"", b"load generator", b"", b"", b""),
    ofp.OFPMP_GROUP_FEATURES: struct.pack("!10I", 0b1111, 0, *[1 << 24] * 4, *[0xFFFFFFFF] * 4),
    ofp.OFPMP_METER_FEATURES: struct.pack("!IIIBB2x", 1 << 16, 1 << ofp.OFPMBT_DROP, 0b1111, 1, 0),
}


@dataclass(slots=True, eq=False)
class Port:
    switch: "Switch"
    number: int
    peer: "Port | None" = None
    """The cable's other end. A port without one has hosts."""
    up: bool = True
    carries: bool = True
    rx_packets: int = 0
    tx_packets: int = 0
    rx_bytes: int = 0
    tx_bytes: int = 0

    def describe(self) -> bytes:
        state = ofp.OFPPS_LIVE if self.up else ofp.OFPPS_LINK_DOWN
        address = (0x0A << 40 | self.switch.dpid % 2**24 << 16 | self.number).to_bytes(6)
        return struct.pack(
            "!I4x6s2x16s4xI16xII", self.number, address, b"p%d" % self.number, state, *[_KILOBITS] * 2
        )


class Switch:
    def __init__(self, fabric: "Fabric", dpid: int) -> None:
        self.fabric, self.dpid = fabric, dpid
        self.ports: dict[int, Port] = {}
        self.tables = Tables(lambda number: number in self.ports and self.ports[number].up)
        self.channels: list[Channel] = []
        self.generation = -1
        self.writes = 0
        """Flow, group and meter changes so far."""
        self.packet_ins = 0

    @property
    def rules(self) -> int:
        return len(self.tables)

    @property
    def groups(self) -> int:
        return len(self.tables.groups)

    def add_port(self) -> Port:
        port = self.ports[len(self.ports) + 1] = Port(self, len(self.ports) + 1)
        self.report(port, ofp.OFPPR_ADD)
        return port

    def report(self, port: Port, reason: int = ofp.OFPPR_MODIFY) -> None:
        for channel in self.channels:
            channel.send(ofp.OFPT_PORT_STATUS, 0, struct.pack("!B7x", reason) + port.describe())

    def punt(self, in_port: int, frame: bytes, origin: Origin) -> None:
        self.packet_ins += 1
        table, cookie, metadata = (
            (origin[0].body[16], origin[0].cookie, origin[1]) if origin else (0, NO_COOKIE, 0)
        )
        head = _PACKET_IN.pack(ofp.OFP_NO_BUFFER, len(frame), ofp.OFPR_ACTION, table, cookie, ofp.OFPMT_OXM)
        if metadata:
            match = struct.pack("!HIIIQ2x", 24, ofp.OXM_OF_IN_PORT, in_port, ofp.OXM_OF_METADATA, metadata)
        else:
            match = struct.pack("!HII6x", 12, ofp.OXM_OF_IN_PORT, in_port)
        body = head + match + frame
        for channel in self.channels:
            if channel.role != ofp.OFPCR_ROLE_SLAVE or channel.slave_gets_frames:
                channel.send(ofp.OFPT_PACKET_IN, 0, body)

    def change(self, kind: int, body: bytes) -> None:
        self.writes += 1
        if kind == ofp.OFPT_FLOW_MOD:
            for flow in self.tables.modify(body):
                self._announce_removal(flow)
            return
        held = self.tables.groups if kind == ofp.OFPT_GROUP_MOD else self.tables.meters
        command, number = struct.unpack_from("!H2xI", body)
        if command != ofp.OFPGC_DELETE:
            held[number] = body
        elif number >= ofp.OFPG_ALL:
            held.clear()
        else:
            held.pop(number, None)

    def _announce_removal(self, flow: Flow) -> None:
        _, _, table, _, idle, hard, priority, _, _, _, flags, _ = FLOW_MOD.unpack_from(flow.body)
        if flags & ofp.OFPFF_SEND_FLOW_REM:
            facts = flow.cookie, priority, ofp.OFPRR_DELETE, table, idle, hard, flow.packets, flow.octets
            body = struct.pack("!QHBB8xHHQQ", *facts) + flow.body[MATCH_AT : flow.end]
            for channel in self.channels:
                if channel.role != ofp.OFPCR_ROLE_SLAVE:
                    channel.send(ofp.OFPT_FLOW_REMOVED, 0, body)

    def read(self, kind: int, request: bytes) -> Iterable[bytes] | None:
        """The entries of a multipart reply. A reading of rules is filtered by table and cookie alone."""
        ports = self.ports.values()
        match kind:
            case ofp.OFPMP_FLOW:
                table, cookie, mask = struct.unpack_from("!B15xQQ", request)
                return (
                    _flow_stats(flow)
                    for flow in self.tables
                    if not (flow.cookie ^ cookie) & mask and table in (ofp.OFPTT_ALL, flow.body[16])
                )
            case ofp.OFPMP_PORT_DESC:
                return [port.describe() for port in ports]
            case ofp.OFPMP_PORT_STATS:
                return [
                    _PORT_STATS.pack(p.number, p.rx_packets, p.tx_packets, p.rx_bytes, p.tx_bytes)
                    for p in ports
                ]
            case ofp.OFPMP_METER:
                dropped = self.tables.metered
                return [struct.pack("!IH34xQ8x", meter, 56, dropped[meter]) for meter in self.tables.meters]
            case ofp.OFPMP_GROUP_DESC | ofp.OFPMP_METER_CONFIG:
                held = self.tables.groups if kind == ofp.OFPMP_GROUP_DESC else self.tables.meters
                return [len(body).to_bytes(2) + body[2:] for body in held.values()]
        return [_FIXED_REPLIES[kind]] if kind in _FIXED_REPLIES else None


def _flow_stats(flow: Flow) -> bytes:
    _, _, table, _, idle, hard, priority, _, _, _, flags, _ = FLOW_MOD.unpack_from(flow.body)
    rest = flow.body[MATCH_AT:]
    facts = table, priority, idle, hard, flags, flow.cookie, flow.packets, flow.octets
    return _FLOW_STATS.pack(_FLOW_STATS.size + len(rest), *facts) + rest


class Channel(asyncio.Protocol):
    """One connection to a controller. What it sends leaves when the fabric flushes."""

    def __init__(self, switch: Switch) -> None:
        self.role = ofp.OFPCR_ROLE_EQUAL
        self.slave_gets_frames = False
        self.lost = asyncio.Event()
        self._switch, self._fabric = switch, switch.fabric
        self._unread = b""
        self._unsent: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.write(_HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_HELLO, _HEADER.size, 0))

    def connection_lost(self, error: Exception | None) -> None:
        if self in self._switch.channels:
            self._switch.channels.remove(self)
            self._fabric.disconnections += 1
        self.lost.set()

    def send(self, kind: int, xid: int, body: bytes = b"") -> None:
        if not self._unsent:
            self._fabric.flush_soon(self)
        self._unsent.append(_HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), xid) + body)

    def flush(self) -> None:
        if not self.transport.is_closing():
            self.transport.write(b"".join(self._unsent))
        self._unsent.clear()

    def data_received(self, data: bytes) -> None:
        data, at, writes = self._unread + data, 0, self._switch.writes
        while len(data) - at >= _HEADER.size:
            _, kind, length, xid = _HEADER.unpack_from(data, at)
            if at + length > len(data):
                break
            body, at = data[at + _HEADER.size : at + length], at + length
            if kind not in _CHANGES and kind != ofp.OFPT_PACKET_OUT:
                self._answer(kind, xid, body)
            elif self.role == ofp.OFPCR_ROLE_SLAVE:
                self._refuse(xid, ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE)
            elif kind == ofp.OFPT_PACKET_OUT:
                self._packet_out(body)
            else:
                self._switch.change(kind, body)
        self._unread = data[at:]
        if writes != self._switch.writes:
            self._fabric.last_write = time.monotonic()
            self._fabric.written(self._switch)

    def _packet_out(self, body: bytes) -> None:
        in_port, length = _PACKET_OUT.unpack_from(body)
        outputs: list[Output] = []
        self._switch.tables.apply(
            read_actions(body[16 : 16 + length]), body[16 + length :], in_port, outputs, None
        )
        self._fabric.carry(self._switch, in_port, outputs)

    def _refuse(self, xid: int, kind: int, code: int) -> None:
        self.send(ofp.OFPT_ERROR, xid, struct.pack("!HH", kind, code))

    def _answer(self, kind: int, xid: int, body: bytes) -> None:
        match kind:
            case ofp.OFPT_BARRIER_REQUEST:
                self.send(ofp.OFPT_BARRIER_REPLY, xid)
            case ofp.OFPT_ECHO_REQUEST:
                self.send(ofp.OFPT_ECHO_REPLY, xid, body)
            case ofp.OFPT_MULTIPART_REQUEST:
                self._read(xid, int.from_bytes(body[:2]), body[8:])
            case ofp.OFPT_FEATURES_REQUEST:
                self.send(
                    ofp.OFPT_FEATURES_REPLY,
                    xid,
                    struct.pack("!QIBB2xI4x", self._switch.dpid, 0, 254, 0, 0x4F),
                )
                if self not in self._switch.channels:
                    self._switch.channels.append(self)
            case ofp.OFPT_ROLE_REQUEST:
                self._take_role(xid, *struct.unpack("!I4xq", body))
            case ofp.OFPT_SET_ASYNC:
                self.slave_gets_frames = bool(body[7] >> ofp.OFPR_ACTION & 1)
            case ofp.OFPT_HELLO | ofp.OFPT_SET_CONFIG | ofp.OFPT_ECHO_REPLY | ofp.OFPT_ERROR:
                pass
            case _:
                self._refuse(xid, ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_TYPE)

    def _read(self, xid: int, kind: int, request: bytes) -> None:
        if (entries := self._switch.read(kind, request)) is None:
            self._refuse(xid, ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_MULTIPART)
            return
        part = bytearray()
        for entry in entries:
            if len(part) + len(entry) > _MOST_IN_A_PART:
                self.send(
                    ofp.OFPT_MULTIPART_REPLY, xid, struct.pack("!HH4x", kind, ofp.OFPMPF_REPLY_MORE) + part
                )
                part.clear()
            part += entry
        self.send(ofp.OFPT_MULTIPART_REPLY, xid, struct.pack("!HH4x", kind, 0) + part)

    def _take_role(self, xid: int, role: int, generation: int) -> None:
        switch = self._switch
        if role in (ofp.OFPCR_ROLE_MASTER, ofp.OFPCR_ROLE_SLAVE):
            if switch.generation != -1 and (generation - switch.generation) % 2**64 >= 2**63:
                self._refuse(xid, ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE)
                return
            switch.generation = generation
        for other in switch.channels:
            if role == other.role == ofp.OFPCR_ROLE_MASTER:
                other.role = ofp.OFPCR_ROLE_SLAVE
        if role != ofp.OFPCR_ROLE_NOCHANGE:
            self.role = role
        self.send(ofp.OFPT_ROLE_REPLY, xid, struct.pack("!I4xq", self.role, switch.generation))
