"""os-ken's parsers, held to a number of steps in proportion to the message.

They trust the lengths inside a message: on a length of 0 most of their loops never end, and fill the memory.
Counting their calls covers every loop of every release, also in extensions that we know nothing of.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from os_ken.ofproto import ofproto_parser, ofproto_protocol

VERSIONS = range(1, 8)
"""OpenFlow 1.0 to the draft of 1.6, as a header numbers them."""
CALLS_A_BYTE = 6
"""The densest legal messages need 3."""

_PARSERS: dict[int, Callable[..., Any]] = {
    version: parser.msg_parser for version, (_, parser) in ofproto_protocol._versions.items()
}


class Endless(BaseException):
    """No `except Exception` in a parser may catch it: once raised, the count is off."""


def parse(datapath: Any, version: int, kind: int, length: int, xid: int, data: bytes | bytearray) -> Any:
    """Raises Endless, or whatever os-ken raises."""
    calls_left = CALLS_A_BYTE * len(data)

    def count(frame: FrameType, event: str, _: object) -> None:
        nonlocal calls_left
        if event.endswith("call") and "parse" in frame.f_code.co_name:
            calls_left -= 1
            if calls_left < 0 and frame.f_globals.get("__name__", "").startswith("os_ken."):
                raise Endless

    parser, profiler = _PARSERS[version], sys.getprofile()
    sys.setprofile(count)
    try:
        return parser(datapath, version, kind, length, xid, data)
    finally:
        sys.setprofile(profiler if callable(profiler) else None)


def install(parser: Callable[..., Any]) -> None:
    """os-ken chooses a parser by each message's header, whatever version the connection has agreed on."""
    for version in VERSIONS:
        ofproto_parser.register_msg_parser(version)(parser)


def uninstall() -> None:
    for version in VERSIONS:
        ofproto_parser.register_msg_parser(version)(_PARSERS.get(version))
