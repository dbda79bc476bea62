"""Flow rules as plain values, so that they can be compared, hashed and run by a model."""

from dataclasses import dataclass, field
from enum import IntEnum

IN_PORT = 0xFFFFFFF8
TABLE = 0xFFFFFFF9
CONTROLLER = 0xFFFFFFFD
MAX_PORT = 0xFFFFFF00
VLAN_PRESENT = 0x1000

Match = tuple[tuple[str, int | tuple[int, int]], ...]
"""OpenFlow 1.3 fields by their os-ken names, sorted. Addresses are integers; a pair is (value, mask).

The mask of a pair is never all ones, and its value has no bit outside the mask. `vlan_vid`
includes VLAN_PRESENT, as on the wire. This is the form in which a switch reports a match.
"""


def match(**fields: int | tuple[int, int]) -> Match:
    return tuple(sorted(fields.items()))


@dataclass(frozen=True, slots=True)
class Output:
    """CONTROLLER gets the whole frame, unbuffered."""

    port: int


@dataclass(frozen=True, slots=True)
class PushVlan:
    """Adds an outer 0x8100 tag."""


@dataclass(frozen=True, slots=True)
class PopVlan:
    """Removes the outer tag."""


@dataclass(frozen=True, slots=True)
class SetField:
    name: str
    value: int


@dataclass(frozen=True, slots=True)
class Bucket:
    """Its actions are in the order of an OpenFlow action set, and end with one Output."""

    watch: int
    actions: tuple["Action", ...]


@dataclass(frozen=True, slots=True)
class Failover:
    """A fast-failover group: runs the first bucket whose watched port is live, on a copy of the frame.

    A rule holds the group itself. Ids exist only on the wire, derived from the content.
    """

    buckets: tuple[Bucket, ...]
    _hash: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash(self.buckets))

    def __hash__(self) -> int:
        return self._hash


Action = Output | PushVlan | PopVlan | SetField | Failover

METER_IDS = range(0xC000, 0x10000)
"""Meters have no cookie, so this range marks ours. A switch with fewer ids gets others: see `meter_ids`."""


@dataclass(frozen=True, slots=True)
class Meter:
    """Drops what exceeds `rate` bit/s, after a `burst` in bits (0 leaves that to the switch).

    A switch's rules with one `id` share one allowance and must agree on it.
    Both amounts are rounded up to whole kilobits, which is all that a switch can hold.
    """

    id: int
    rate: int
    burst: int = 0
    packets: bool = False
    """The amounts are frames instead."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", self.rate + -self.rate % self.unit)
        object.__setattr__(self, "burst", self.burst + -self.burst % self.unit)

    @property
    def unit(self) -> int:
        return 1 if self.packets else 1000


class Cause(IntEnum):
    """Why a rule exists. The numbers are in cookies on switches, so they never change."""

    PROBE = 1
    PORT = 2
    SOURCE = 3
    LEARN = 4
    RESOLVE = 5
    OBSERVE = 6
    ROUTE = 7
    LOOKUP = 8
    GUARD = 9
    FORWARD = 10
    LABEL = 11
    FLOOD = 12
    GATE = 13
    BINDING = 14
    DROP = 15
    SELECT = 16
    LANE = 17
    FILTER = 18
    PUNT = 19


COOKIE_MARK = 0xD15C << 48
COOKIE_MASK = 0xFFFF << 48
DETAIL_BITS = 40


def cookie(cause: Cause, detail: int = 0) -> int:
    return COOKIE_MARK | cause << DETAIL_BITS | detail


_CAUSES = {cookie(cause) >> DETAIL_BITS: cause for cause in Cause}


def cause_of(value: int) -> Cause | None:
    """None for a cookie of another application, or of a cause that this version lacks."""
    return _CAUSES.get(value >> DETAIL_BITS)


def detail_of(value: int) -> int:
    return value & (1 << DETAIL_BITS) - 1


_PUNT_COOKIE = cookie(Cause.PUNT)


def reason_of(value: int, metadata: int) -> int:
    """The cookie that a packet-in stands for. A port's metered rule serves many, which leave theirs there."""
    return COOKIE_MARK | metadata & ~COOKIE_MASK if value == _PUNT_COOKIE else value


WITH_GATES = 1 << 30
"""The wave of a rule that drops what the gates beside it do not take. Before them it would drop all."""

RuleKey = tuple[int, int, Match]


@dataclass(slots=True, unsafe_hash=True)
class Rule:
    """One flow entry: pass `meter`, apply `actions`, write `metadata` (value, mask), go to table `goto`.

    Switches share these, so none is ever changed. A frozen class would take four times as long to make.
    """

    table: int
    priority: int
    match: Match
    cookie: int
    actions: tuple[Action, ...] = ()
    metadata: tuple[int, int] | None = None
    goto: int | None = None
    wave: int = field(default=0, compare=False)
    """Not on the switch: a rule is written only after all lower waves are confirmed, area-wide."""
    meter: Meter | None = None
    key: RuleKey = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.key = self.table, self.priority, self.match
