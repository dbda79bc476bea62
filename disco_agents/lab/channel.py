"""What the controllers do, seen from outside: their OpenFlow messages on the lab's loopback."""

import struct
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from disco_agents.lab import capture
from disco_agents.lab.cables import End
from disco_agents.lab.capture import Capture, Frame
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.fields import parse_address

_HEADER = struct.Struct("!BBHI")
_VERSION, _FEATURES_REPLY, _FLOW_MOD, _ROLE_REQUEST, _ROLE_REPLY = 4, 6, 14, 24, 25
_MASTER, _SLAVE = (2).to_bytes(4), (3).to_bytes(4)
_IPV4, _TCP = 0x0800, 6


class Act(Enum):
    CONNECTS = "a switch connects"
    CLAIMS = "the controller asks to be master"
    LEADS = "the switch confirms that"
    SUBMITS = "the switch confirms the controller as a slave"
    WRITES = "the controller changes a rule"


class Sighting(NamedTuple):
    time: float
    act: Act
    area: str
    foreign: bool
    """The switch belongs to another area."""
    connection: tuple[int, int]


class ChannelWatch:
    """Records from its creation until it is closed."""

    def __init__(self, lab: Lab) -> None:
        self._listeners = {
            parse_address(address).port: (instance.config["area"], key == "adopt")
            for instance in lab.instances.values()
            for key, address in instance.config.get("openflow", {}).items()
            if key in ("listen", "adopt")
        }
        self._capture = Capture({lab.sandbox.call(capture.open_tap, None, "lo"): End("lo")})
        self._sightings: list[Sighting] = []
        self._claims: set[tuple[tuple[int, int], int]] = set()
        self._unfinished: dict[tuple[int, int], bytes] = {}

    def close(self) -> None:
        self._capture.close()

    def sightings(self) -> list[Sighting]:
        for frame in self._capture.take():
            if not frame.outgoing:
                self._sightings += self._read(frame)
        return self._sightings

    def _read(self, frame: Frame) -> Iterator[Sighting]:
        if frame.ethertype != _IPV4 or (packet := frame.payload)[9] != _TCP:
            return
        segment = packet[(packet[0] & 15) * 4 :]
        source, target = struct.unpack_from("!HH", segment)
        if not (listener := self._listeners.get(target) or self._listeners.get(source)):
            return
        connection = min(source, target), max(source, target)
        for kind, xid, body in self._messages((source, target), segment[(segment[12] >> 4) * 4 :]):
            if act := self._act(connection, kind, xid, body[:4]):
                yield Sighting(frame.time, act, *listener, connection)

    def _messages(self, direction: tuple[int, int], data: bytes) -> Iterator[tuple[int, int, bytes]]:
        """A stream that we joined within a message is found again at the start of a later segment."""
        data, at = self._unfinished.pop(direction, b"") + data, 0
        while len(data) - at >= _HEADER.size:
            version, kind, length, xid = _HEADER.unpack_from(data, at)
            if version != _VERSION or length < _HEADER.size:
                return
            if at + length > len(data):
                break
            yield kind, xid, data[at + _HEADER.size : at + length]
            at += length
        self._unfinished[direction] = data[at:]

    def _act(self, connection: tuple[int, int], kind: int, xid: int, role: bytes) -> Act | None:
        if kind == _ROLE_REQUEST and role == _MASTER:
            self._claims.add((connection, xid))
            return Act.CLAIMS
        if kind == _ROLE_REPLY:  # A master that only asks for the generation id gets the same reply.
            return Act.LEADS if (connection, xid) in self._claims else Act.SUBMITS if role == _SLAVE else None
        return {_FEATURES_REPLY: Act.CONNECTS, _FLOW_MOD: Act.WRITES}.get(kind)
