"""The small interface between the core and a switch, real or modelled. All calls run on the node's loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from disco_agents.openflow.rules import METER_IDS, Action, Rule


class SwitchError(Exception):
    """The switch went away, or gave no complete answer in time."""


@dataclass(frozen=True, slots=True)
class PortInfo:
    number: int
    name: str
    up: bool
    """Has carrier and, on a switch that reports liveness (BFD), is live."""
    speed: int
    """bit/s; 0 when the switch does not say."""


@dataclass(frozen=True, slots=True)
class PortCounters:
    rx_packets: int
    tx_packets: int
    rx_bytes: int
    tx_bytes: int
    rx_dropped: int
    tx_dropped: int
    errors: int


@dataclass(frozen=True, slots=True)
class InstalledRule:
    rule: Rule
    packets: int = 0
    bytes: int = 0


@dataclass(frozen=True, slots=True)
class Refusal:
    rule: Rule
    reason: str


@dataclass(frozen=True, slots=True)
class SwitchFeatures:
    tables: int
    description: str
    failover: bool = True
    meters: bool = True
    max_meter: int = METER_IDS[-1]
    """The highest id, and so the most meters."""
    meters_in_use: frozenset[int] = frozenset()
    """By any application's rules. Read only if `max_meter` leaves us no ids of our own."""
    groups_lack: tuple[str, ...] = ()
    meters_lack: tuple[str, ...] = ()
    """Why those that it has are of no use."""


@dataclass(frozen=True, slots=True)
class TableFeatures:
    metadata: int
    """The bits that can be matched and written."""
    offers: Mapping[str, frozenset[str]]
    """Names by kind: match, mask, instruction, action, set and goto. A kind left out is unknown."""


@dataclass(frozen=True, slots=True)
class Source:
    """Another application's rule for one sender at one port."""

    port: int
    mac: str
    vlan: int
    expires: bool
    """So it was learned from a frame, and not configured."""


class Datapath(Protocol):
    """One connection to one switch. No call blocks the loop; every await ends or raises SwitchError."""

    @property
    def id(self) -> int: ...

    @property
    def address(self) -> str: ...

    @property
    def ports(self) -> Mapping[int, PortInfo]:
        """The physical ports as of the last event delivered."""

    def send_frame(self, frame: bytes, actions: Sequence[Action], in_port: int) -> None:
        """Packet-out. Dropped when the switch is too far behind."""

    async def write(self, add: Sequence[Rule], delete: Sequence[Rule]) -> list[Refusal]:
        """Adds or replaces, then deletes strictly, and returns when a barrier confirms it.

        The rules' groups and meters are made first. Those that no rule uses go last, even in an empty write.
        """

    async def read_rules(self) -> list[InstalledRule]:
        """All rules with our cookie mark. Never a part of them."""

    async def read_sources(self) -> list[Source]: ...

    async def read_counters(self) -> dict[int, PortCounters]: ...

    async def read_matched(self) -> tuple[int, int]:
        """The frames and bytes that our rules in table 0 have matched; zeros if the switch does not count."""

    async def read_meter_drops(self) -> dict[int, int]:
        """How many frames each meter has dropped, by its id."""

    async def read_features(self) -> SwitchFeatures: ...

    async def read_table_features(self, count: int) -> dict[int, TableFeatures]:
        """Of the first `count` tables. Empty if the switch does not say."""

    async def round_trip(self) -> float:
        """Seconds that an echo takes on the control channel."""

    def close(self) -> None:
        """Drops the connection; `disconnected` follows."""


class SwitchListener(Protocol):
    """What the os-ken shim and the simulator report to a node."""

    def connected(self, datapath: Datapath) -> None:
        """May come for an id whose older connection has not been reported as lost yet."""

    def disconnected(self, datapath: Datapath) -> None: ...

    def port_changed(self, datapath: Datapath, number: int) -> None:
        """`datapath.ports` already shows the change; a deleted port is missing from it."""

    def frame_received(self, datapath: Datapath, in_port: int, cookie: int, frame: bytes) -> None: ...

    def rules_removed(self, datapath: Datapath) -> None:
        """The switch says that rules of ours are gone which we did not delete."""
