"""Rates, durations and identifiers as people write them.

No error repeats the text that it refuses: a slip in a file can put a secret in any place.
"""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator

_NUMBER = r"(\d{1,30}(?:\.\d*)?(?:[eE][+-]?\d{1,2})?|\.\d+)"
_RATE = re.compile(_NUMBER + r"\s*([kmgt]?)(bps|b/s|bits?(?:/s(?:ec)?)?)?", re.IGNORECASE)
_DURATION = re.compile(_NUMBER + r"\s*([^\W\d]*)")
_MULTIPLES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_SECONDS = {
    unit: Decimal(seconds)
    for seconds, units in {
        "0.000001": ("us", "\N{GREEK SMALL LETTER MU}s"),
        "0.001": ("ms", "msec"),
        "1": ("", "s", "sec", "second", "seconds"),
        "60": ("m", "min", "minute", "minutes"),
        "3600": ("h", "hour", "hours"),
    }.items()
    for unit in units
}


def parse_rate(text: str | float) -> int:
    """Bits per second. Multiples are decimal."""
    match = _RATE.fullmatch(str(text).strip().replace("_", ""))
    if not match:
        raise ValueError("not a rate. Write bits per second, such as 10M, 1.5Gbps or 500 kbit/s")
    number, multiple, unit = match.groups()
    if unit in ("Bps", "B/s"):
        raise ValueError("a capital B means bytes. Write bits per second, such as 80Mbps for 10 MB/s")
    rate = round(Decimal(number) * _MULTIPLES[multiple.lower()])
    if rate < 1:
        raise ValueError("a rate is at least 1 bit/s. Write one such as 10M")
    return rate


def rate_text(rate: float) -> str:
    prefix = next((prefix for prefix in "tgmk" if rate >= _MULTIPLES[prefix]), "")
    return f"{rate / _MULTIPLES[prefix]:.6g} {prefix if prefix == 'k' else prefix.upper()}bit/s"


def parse_duration(text: str | float) -> float:
    """Seconds, which is also what a bare number means."""
    match = _DURATION.fullmatch(str(text).strip().casefold())
    if not match or match[2] not in _SECONDS:
        raise ValueError("not a duration. Write one such as 20ms, 1.5s or 2min")
    return float(Decimal(match[1]) * _SECONDS[match[2]])


def parse_integer(text: str | int) -> int:
    """Decimal, or hexadecimal after 0x. Leading zeros never mean octal."""
    digits = str(text).strip().lower()
    if re.fullmatch(r"0x[0-9a-f]{1,30}", digits):
        return int(digits, 16)
    if match := re.fullmatch(r"([+-]?\d{1,30})(?:\.0+)?", digits):
        return int(match[1])
    raise ValueError("not a whole number. Write one such as 12 or 0x0c")


def parse_dpid(text: str | int) -> int:
    """A datapath id. Exactly 16 digits are hexadecimal, as switches print them."""
    digits = str(text).strip().lower()
    if re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){7}", digits):
        return int(digits.replace(":", ""), 16)
    if isinstance(text, str) and re.fullmatch(r"[0-9a-f]{16}", digits):
        if digits.isdecimal() and not digits.startswith("0"):
            raise ValueError(
                "these 16 digits may be decimal or hexadecimal. "
                f"Write {int(digits):#x} if they are decimal, or else 0x{digits}"
            )
        return int(digits, 16)
    try:
        dpid = parse_integer(digits)
    except ValueError:
        raise ValueError("not a datapath id. Write one such as 26, 0x1a or 000000000000001a") from None
    if not 0 <= dpid < 2**64:
        raise ValueError("a datapath id has 64 bits. Write one from 0 to 0xffffffffffffffff")
    return dpid


def _parse_reported_dpid(text: str | int) -> int:
    return parse_dpid(int(text) if re.fullmatch(r"[1-9][0-9]{15}", str(text)) else text)


Rate = Annotated[int, BeforeValidator(parse_rate)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Integer = Annotated[int, BeforeValidator(parse_integer)]
Dpid = Annotated[int, BeforeValidator(parse_dpid)]
ReportedDpid = Annotated[int, BeforeValidator(_parse_reported_dpid)]
"""For a switch that must exist, so that a mistake shows: 16 digits are decimal, as reports print them."""
