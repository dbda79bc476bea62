"""The addresses of our own frames, and the echo that any of our switches reflects by itself.

An echo tells a cut link from a dead controller, and times a link on one clock.
"""

from functools import lru_cache
from hashlib import blake2s

from disco_agents.messenger.mlldp import NONCE_SIZE, PROBE_TYPE
from disco_agents.network.ports import PortId

PORT_PREFIX = bytes.fromhex("0ed15c")
ECHO_ADDRESS = bytes.fromhex("0fd15c000002")
REFLECTED_ADDRESS = bytes.fromhex("0fd15c000003")
PULSE_ADDRESS = bytes.fromhex("0fd15c000004")
LESSON_ADDRESS = bytes.fromhex("0fd15c000005")


@lru_cache(16_384)
def port_address(port: PortId) -> bytes:
    """Derived, as real ports' addresses need not differ and bridges learn this one."""
    return PORT_PREFIX + blake2s(str(port).encode(), digest_size=3).digest()


def echo(source: bytes, nonce: bytes) -> bytes:
    return (ECHO_ADDRESS + source + PROBE_TYPE.to_bytes(2) + nonce).ljust(60, b"\0")


def echo_nonce(frame: bytes) -> bytes:
    return frame[14 : 14 + NONCE_SIZE]
