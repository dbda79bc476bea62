"""Follows os-ken's handshakes, to say which switches fail them and why.

A peer counts as a switch once it has sent a HELLO or begun TLS. Probes and health checks do neither.
"""

import ssl
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow import bounded_parser, codec
from disco_agents.openflow.codec_parts import TYPE_AND_LENGTH
from disco_agents.openflow.switch_socket import HEADER

TLS_HANDSHAKE = b"\x16\x03"
"""How a TLS client begins."""

_DATAPATH_ID = struct.Struct("!8xQ")


def begins_hello(opening: bytes) -> bool:
    return len(opening) == 2 and opening[0] in bounded_parser.VERSIONS and opening[1] == ofp.OFPT_HELLO


def offered_versions(hello: bytes) -> list[int]:
    """Raises ValueError. os-ken's own parser overlooks the elements' padding."""
    at = HEADER.size
    versions = [min(hello[0], ofp.OFP_VERSION)]
    while at + TYPE_AND_LENGTH.size <= len(hello):
        kind, length = TYPE_AND_LENGTH.unpack_from(hello, at)
        if not TYPE_AND_LENGTH.size <= length <= len(hello) - at:
            raise ValueError(f"its HELLO has an element of length {length}")
        if kind == ofp.OFPHET_VERSIONBITMAP and length >= 8:
            bitmap = int.from_bytes(hello[at + 4 : at + 8])
            versions = [version for version in range(1, 31) if bitmap >> version & 1]
        at += length + -length % 8
    return versions


def _hello(versions: list[int], xid: int) -> bytes:
    bitmap = struct.pack("!HHI", ofp.OFPHET_VERSIONBITMAP, 8, sum(1 << version for version in versions))
    return HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_HELLO, HEADER.size + len(bitmap), xid) + bitmap


def _name(host: str, dpid: int | None = None) -> str:
    """Without the port, which is another at each attempt."""
    return f"A switch at {host}" if dpid is None else f"Switch {dpid} at {host}"


def malformed(host: str, dpid: int | None, fault: str) -> str:
    return f"{_name(host, dpid)} {fault}. Update its software, and check what lies on its control channel."


def unexpected_tls(host: str) -> str:
    return (
        f"{_name(host)} uses TLS, and this node does not. "
        "Set `openflow.tls`, or point the switch at tcp: instead of ssl:."
    )


def missing_tls(host: str) -> str:
    return (
        f"{_name(host)} does not use TLS, and this node does. "
        "Give it a certificate and point it at ssl: instead of tcp:, or remove `openflow.tls`."
    )


def failed_tls(host: str, error: ssl.SSLError) -> str:
    reason = error.reason or "no reason is given"
    if isinstance(error, ssl.SSLCertVerificationError):
        reason += f": {error.verify_message}"
    if "CERTIFICATE_VERIFY" in reason or "RETURN_A_CERTIFICATE" in reason:
        remedy = "Give it a valid certificate from the CA in `openflow.tls.ca`"
    elif "ALERT" in reason and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason):
        remedy = "Give it the CA of `openflow.tls.cert`, and check that this certificate is valid"
    else:
        remedy = "Check that it has TLS 1.2 or later, and trusts `openflow.tls.cert`"
    return f"{_name(host)} fails the TLS handshake ({reason}). {remedy}."


@dataclass
class _Attempt:
    host: str
    versions: list[int]
    refusal: str | None = None
    """The last error that the switch has sent."""
    explained: bool = False


class Handshakes:
    """Runs on os-ken's threads. `datapath` is os-ken's."""

    def __init__(self, note: Callable[[str], None], send: Callable[[Any, bytes], None] | None) -> None:
        """Without `send`, the connections are another application's, and we say nothing on them."""
        self._note, self._send = note, send
        self._attempts: WeakKeyDictionary[Any, _Attempt] = WeakKeyDictionary()

    def screen(self, datapath: Any, host: str, message: bytes) -> bytes | None:
        """What os-ken is to parse in its place, if anything. Raises one of `codec.MALFORMED`."""
        version, kind, _, xid = HEADER.unpack_from(message)
        attempt = self._attempts.get(datapath)
        if attempt is None:
            if kind == ofp.OFPT_HELLO:
                return self._greet(datapath, host, message, xid)
            return message if version == ofp.OFP_VERSION else None
        if ofp.OFP_VERSION not in attempt.versions:
            if kind == ofp.OFPT_FEATURES_REPLY:
                self._explain_versions(attempt, *_DATAPATH_ID.unpack_from(message))
            return None
        if kind == ofp.OFPT_ERROR:
            attempt.refusal = codec.read_error(message[HEADER.size :])
        elif version != ofp.OFP_VERSION:
            raise ValueError("its header is not OpenFlow 1.3")
        return message if version == ofp.OFP_VERSION and kind != ofp.OFPT_HELLO else None

    def finished(self, datapath: Any) -> None:
        self._attempts.pop(datapath, None)

    def overdue(self, datapath: Any) -> None:
        self.ended(datapath)
        if attempt := self._attempts.get(datapath):
            self._explain(attempt, datapath.id, "does not finish the OpenFlow 1.3 handshake")

    def ended(self, datapath: Any) -> None:
        """To hang up is no fault in itself: a switch does so when we are slow to start."""
        attempt = self._attempts.get(datapath)
        if attempt and ofp.OFP_VERSION not in attempt.versions:
            self._explain_versions(attempt, None)
        elif attempt and attempt.refusal:
            self._explain(attempt, datapath.id, f"refuses the OpenFlow 1.3 handshake ({attempt.refusal})")

    def _greet(self, datapath: Any, host: str, hello: bytes, xid: int) -> bytes:
        versions = offered_versions(hello)
        attempt = self._attempts[datapath] = _Attempt(host, versions)
        if ofp.OFP_VERSION not in versions:
            if self._send and hello[0] < ofp.OFP_VERSION:
                # It takes its own version for agreed, so it answers this before it reads os-ken's refusal.
                self._send(datapath, HEADER.pack(hello[0], ofp.OFPT_FEATURES_REQUEST, HEADER.size, 0))
            else:
                self._explain_versions(attempt, None)
        return _hello(versions, xid)

    def _explain_versions(self, attempt: _Attempt, dpid: int | None) -> None:
        names = ", ".join(f"1.{version - 1}" for version in attempt.versions)
        protocols = "".join(f"OpenFlow1{version - 1}," for version in attempt.versions if version <= 6)
        self._explain(
            attempt,
            dpid,
            f"speaks only OpenFlow {names}" if names else "offers no OpenFlow version",
            f"Enable 1.3 there. On Open vSwitch: ovs-vsctl set bridge BRIDGE protocols={protocols}OpenFlow13",
        )

    def _explain(
        self, attempt: _Attempt, dpid: int | None, cause: str, remedy: str = "See the switch's log."
    ) -> None:
        if not attempt.explained:
            attempt.explained = True
            self._note(f"{_name(attempt.host, dpid)} {cause}. {remedy}")
