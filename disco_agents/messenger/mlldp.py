"""M-LLDP: a signed LLDP frame that says who controls a port, and where that controller's broker is.

Bridges drop LLDP, so the same body also goes out under an ethertype and address that they forward.
"""

import hmac
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from hashlib import blake2s
from ipaddress import ip_address
from typing import Any, NamedTuple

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
_END_TLV = bytes(2)
_LOCALLY_ASSIGNED = b"\x07"
_LONGEST_CHASSIS_ID = 16
_LIFETIME = 120
_KEPT_PREAMBLES = 2048
_AREA_PATTERN = re.compile(rb"[\w.-]{1,63}")
_HOST_PATTERN = re.compile(rb"[\w.-]{1,253}")
_LONGEST = {_SWITCH: 8, _PORT: 4, _BROKER_PORT: 2, _COST: 2}


class BadProbe(ValueError):
    """The text is one word: `foreign` (not M-LLDP), `malformed`, `unsigned` or `forged`."""


class Probe(NamedTuple):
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


@lru_cache(4)
def _keyed(secret: bytes) -> hmac.HMAC:
    return hmac.new(secret, digestmod="sha256")


def _sign(secret: bytes, signed: bytes) -> bytes:
    signer = _keyed(secret).copy()
    signer.update(signed)
    return signer.digest()[:_SIGNATURE_SIZE]


@lru_cache(4)
def _pack_broker(host: str, port: int) -> tuple[bytes, bytes | None]:
    """The fields, and the host's name if it needs one. What is no host name is left out."""
    with suppress(ValueError):
        return _field(_BROKER_IP, ip_address(host).packed) + _field(_BROKER_PORT, port), None
    name = host.encode()
    return (_field(_BROKER_PORT, port), name) if _HOST_PATTERN.fullmatch(name) else (b"", None)


def _mandatory(area: str, switch: int, port: int, lifetime: int) -> bytes:
    """For other LLDP agents: nodes read none of it. Datapath ids are unique only within an area."""
    chassis = f"{area}/{switch}".encode()
    if len(chassis) > _LONGEST_CHASSIS_ID:
        chassis = blake2s(chassis, digest_size=6).hexdigest().encode()
    names = _tlv(_CHASSIS, _LOCALLY_ASSIGNED + chassis) + _tlv(_PORT_ID, _LOCALLY_ASSIGNED + b"%d" % port)
    return names + _tlv(_TTL, lifetime.to_bytes(2))


def shutdown(area: str, switch: int, port: int, source: bytes) -> bytes:
    """Tells other LLDP agents to forget the port. It may have no further TLV, and so no signature."""
    head = LLDP_ADDRESS + source + LLDP_TYPE.to_bytes(2)
    return (head + _mandatory(area, switch, port, 0) + _END_TLV).ljust(60, b"\0")


def encode(probe: Probe, source: bytes, instance: str, secret: bytes) -> bytes:
    area, switch, port, nonce, echoes, *rest = probe
    nonces = nonce + b"".join(echoes)
    signed = _preamble((area, switch, port, b"", (), *rest), source, instance, len(nonces)) + nonces
    return signed + _sign(secret, signed) + _END_TLV


@lru_cache(_KEPT_PREAMBLES)
def _preamble(fields: tuple[Any, ...], source: bytes, instance: str, nonces_size: int) -> bytes:
    """All before the nonces, which a port's probes have in common."""
    probe, proof_size = Probe(*fields), nonces_size + _SIGNATURE_SIZE
    address, ethertype = (BRIDGED_ADDRESS, PROBE_TYPE) if probe.bridged else (LLDP_ADDRESS, LLDP_TYPE)
    head = address + source + ethertype.to_bytes(2)
    head += _mandatory(probe.area, probe.switch, probe.port, _LIFETIME)
    body = _MESSENGER + _field(_AREA, probe.area.encode())
    body += _field(_SWITCH, probe.switch) + _field(_PORT, probe.port)
    tail = _field(_COST, probe.cost) if probe.cost else b""
    tail += b"" if probe.seat is None else _field(_SEAT, probe.seat)
    tail += _field(_PROOF, bytes(proof_size))
    broker, name = _pack_broker(*probe.broker) if probe.broker else (b"", None)
    body += broker
    if name is None:  # Then the name only helps someone who reads a capture, and yields to the size.
        name = instance.encode()[: max(0, _PREFERRED_SIZE - len(head + body + tail) - 6)]
    return (head + _tlv(_ORGANISATION, body + _field(_NAME, name) + tail))[:-proof_size]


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
    fields, at, size = {}, 0, len(body)
    while at < size:
        kind, start = body[at], at + 2
        if start > size or (at := start + body[at + 1]) > size or at - start > _LONGEST.get(kind, 255):
            raise BadProbe("malformed")
        fields[kind] = body[start:at]
    return fields


@lru_cache(256)
def _ip_text(packed: bytes) -> str:
    return str(ip_address(packed))


def _name(raw: bytes, pattern: re.Pattern[bytes]) -> str:
    """Names end up in logs, topics and a broker's URL."""
    if not pattern.fullmatch(raw):
        raise ValueError("not a name")
    return raw.decode()


def decode(frame: bytes, secret: bytes) -> Probe:
    for kind, start, end in _tlvs(frame):
        if kind == _ORGANISATION and frame.startswith(_MESSENGER, start, end):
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
    nonce, *echoes = [proof[at : at + NONCE_SIZE] for at in range(0, len(proof), NONCE_SIZE)]
    try:
        if len(proof) % NONCE_SIZE:
            raise ValueError("a nonce is cut short")
        broker = None
        if _BROKER_PORT in fields:
            packed = fields.get(_BROKER_IP)
            host = _ip_text(packed) if packed else _name(fields[_NAME], _HOST_PATTERN)
            broker = host, int.from_bytes(fields[_BROKER_PORT])
        return Probe(
            area=_name(fields[_AREA], _AREA_PATTERN),
            switch=int.from_bytes(fields[_SWITCH]),
            port=int.from_bytes(fields[_PORT]),
            nonce=nonce,
            echoes=tuple(echoes),
            broker=broker,
            cost=int.from_bytes(fields.get(_COST, b"")) or None,
            bridged=frame[12:14] != LLDP_TYPE.to_bytes(2),
            seat=int.from_bytes(fields[_SEAT]) % SEATS if _SEAT in fields else None,
        )
    except (KeyError, ValueError) as error:
        raise BadProbe("malformed") from error
