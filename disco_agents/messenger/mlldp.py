"""M-LLDP: a signed LLDP frame that says who controls a port, and where that controller's broker is.

Bridges drop LLDP, so the same body also goes out under an ethertype and address that they forward.
"""

import hmac
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address

LLDP_TYPE = 0x88CC
PROBE_TYPE = 0x8942
LLDP_ADDRESS = bytes.fromhex("0180c200000e")
BRIDGED_ADDRESS = bytes.fromhex("0fd15c000001")
NONCE_SIZE = 8
MOST_ECHOES = 12
SEATS = 1 << 14

_END, _CHASSIS, _PORT_ID, _TTL, _ORGANISATION = 0, 1, 2, 3, 127
_MESSENGER = bytes.fromhex("0026e117")
_AREA, _SWITCH, _PORT, _BROKER_IP, _BROKER_PORT, _NAME, _COST, _PROOF = 2, 3, 4, 5, 6, 8, 9, 10
_SEAT = 11
_SIGNATURE_SIZE = 12
_PREFERRED_SIZE = 128  # All that some controllers ask a switch to pass on.
_NAME_PATTERN = re.compile(rb"[\w.-]+")


class BadProbe(ValueError):
    """The text is one word: `foreign` (not M-LLDP), `malformed`, `unsigned` or `forged`."""


@dataclass(frozen=True)
class Probe:
    area: str
    switch: int
    port: int
    nonce: bytes
    echoes: tuple[bytes, ...] = ()
    """Nonces heard on this port. To their senders they prove that this probe is new."""
    broker: tuple[str, int] | None = None
    cost: int | None = None
    bridged: bool = False
    seat: int | None = None
    """Marks a link to a stub, with a number that no other port of that stub has.

    LLDP has it from the stub itself, and a bridged probe from a port that is cabled to one.
    """


def _tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!H", kind << 9 | len(value)) + value


def _field(kind: int, value: bytes | int) -> bytes:
    if isinstance(value, int):
        value = value.to_bytes(max(1, (value.bit_length() + 7) // 8))
    return bytes((kind, len(value))) + value


def _sign(secret: bytes, signed: bytes) -> bytes:
    return hmac.digest(secret, signed, "sha256")[:_SIGNATURE_SIZE]


def encode(probe: Probe, source: bytes, instance: str, secret: bytes) -> bytes:
    address, ethertype = (BRIDGED_ADDRESS, PROBE_TYPE) if probe.bridged else (LLDP_ADDRESS, LLDP_TYPE)
    head = address + source + ethertype.to_bytes(2)
    head += _tlv(_CHASSIS, b"\x07%x" % probe.switch) + _tlv(_PORT_ID, b"\x07%d" % probe.port)
    head += _tlv(_TTL, (120).to_bytes(2))
    body = _MESSENGER + _field(_AREA, probe.area.encode())
    body += _field(_SWITCH, probe.switch) + _field(_PORT, probe.port)
    tail = _field(_COST, probe.cost) if probe.cost else b""
    tail += b"" if probe.seat is None else _field(_SEAT, probe.seat)
    tail += _field(_PROOF, probe.nonce + b"".join(probe.echoes) + bytes(_SIGNATURE_SIZE))
    name = None
    if probe.broker:
        try:
            body += _field(_BROKER_IP, ip_address(probe.broker[0]).packed)
        except ValueError:
            name = probe.broker[0].encode()
        body += _field(_BROKER_PORT, probe.broker[1])
    if name is None:  # Then the name only helps someone who reads a capture, and yields to the size.
        name = instance.encode()[: max(0, _PREFERRED_SIZE - len(head + body + tail) - 6)]
    signed = (head + _tlv(_ORGANISATION, body + _field(_NAME, name) + tail))[:-_SIGNATURE_SIZE]
    return signed + _sign(secret, signed) + _tlv(_END, b"")


def _tlvs(frame: bytes) -> Iterator[tuple[int, int, int]]:
    start = 14
    while start + 2 <= len(frame):
        header = int.from_bytes(frame[start : start + 2])
        kind, end = header >> 9, start + 2 + (header & 0x1FF)
        if kind == _END:
            return
        if end > len(frame):
            raise BadProbe("malformed")
        yield kind, start + 2, end
        start = end


def _fields(body: bytes) -> dict[int, bytes]:
    fields = {}
    while body:
        if len(body) < 2 or len(body) < 2 + body[1]:
            raise BadProbe("malformed")
        fields[body[0]], body = body[2 : 2 + body[1]], body[2 + body[1] :]
    return fields


def decode(frame: bytes, secret: bytes) -> Probe:
    for kind, start, end in _tlvs(frame):
        if kind == _ORGANISATION and frame[start:end].startswith(_MESSENGER):
            break
    else:
        raise BadProbe("foreign")
    fields = _fields(frame[start + len(_MESSENGER) : end])
    if len(fields.get(_PROOF, b"")) < NONCE_SIZE + _SIGNATURE_SIZE:
        raise BadProbe("unsigned")
    signed = end - _SIGNATURE_SIZE
    if not hmac.compare_digest(frame[signed:end], _sign(secret, frame[:signed])):
        raise BadProbe("forged")
    proof = fields[_PROOF][:-_SIGNATURE_SIZE]
    nonce, *echoes = (proof[at : at + NONCE_SIZE] for at in range(0, len(proof), NONCE_SIZE))
    try:
        if not _NAME_PATTERN.fullmatch(fields[_AREA]):
            raise ValueError(fields[_AREA])
        broker = None
        if _BROKER_PORT in fields:
            host = str(ip_address(fields[_BROKER_IP])) if _BROKER_IP in fields else fields[_NAME].decode()
            broker = host, int.from_bytes(fields[_BROKER_PORT])
        return Probe(
            area=fields[_AREA].decode(),
            switch=int.from_bytes(fields[_SWITCH]),
            port=int.from_bytes(fields[_PORT]),
            nonce=nonce,
            echoes=tuple(echoes),
            broker=broker,
            cost=int.from_bytes(fields.get(_COST, b"")[:2]) or None,
            bridged=frame[12:14] != LLDP_TYPE.to_bytes(2),
            seat=int.from_bytes(fields[_SEAT]) % SEATS if _SEAT in fields else None,
        )
    except (KeyError, ValueError) as error:
        raise BadProbe("malformed") from error
