"""Finds damage in a write-ahead log. SQLite takes a bad checksum for the log's end, and says nothing.

The layout is that of https://www.sqlite.org/fileformat2.html#the_write_ahead_log.
"""

import struct

_HEADER, _FRAME_HEADER = 32, 24
_BYTE_ORDERS = {0x377F0682: "<", 0x377F0683: ">"}


def hides_commits(log: bytes) -> bool:
    """Whether SQLite would leave out a transaction that was written to its end."""
    if len(log) <= _HEADER:
        return False
    magic, _, page_size = struct.unpack_from(">3I", log)
    order = _BYTE_ORDERS.get(magic)
    if not order or (sums := _checksum(order, log[:24], (0, 0))) != struct.unpack_from(">2I", log, 24):
        return True
    salt, size, intact = log[16:24], _FRAME_HEADER + page_size, True
    for start in range(_HEADER, len(log) - size + 1, size):
        frame = log[start : start + size]
        sums = _checksum(order, frame[:8] + frame[_FRAME_HEADER:], sums)
        salted, summed = frame[8:16] == salt, sums == struct.unpack_from(">2I", frame, 16)
        intact = intact and salted and summed
        # Frames that are left from before the log was last reset have neither our salt nor our sums.
        if not intact and (salted or summed) and any(frame[4:8]):
            return True
    return False


def _checksum(order: str, data: bytes, sums: tuple[int, int]) -> tuple[int, int]:
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}2I", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second
