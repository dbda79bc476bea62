"""How well ports and links work, as the monitoring agent last found. Empty while it does not run."""

from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple

from disco_agents.network.events import Event
from disco_agents.routing.interior import End
from disco_agents.schemas.monitoring import Transit

_REMEMBERED_EVENTS = 256


@dataclass(frozen=True, slots=True)
class QualityMeasured(Event):
    """A round of measurements is in the model."""


@dataclass(frozen=True, slots=True)
class ThresholdEvent(Event):
    name: str
    switch: int
    port: int
    value: float | None
    """In seconds, bit/s, packets or as a fraction. None when the port or its link has gone."""


@dataclass(frozen=True, slots=True)
class ThresholdRaised(ThresholdEvent):
    pass


@dataclass(frozen=True, slots=True)
class ThresholdCleared(ThresholdEvent):
    pass


@dataclass(frozen=True, slots=True)
class PortQuality:
    """None stands for not known."""

    rx_rate: float | None = None
    """bit/s."""
    tx_rate: float | None = None
    load: float | None = None
    """`rate` as a fraction of the port's capacity."""
    dropped: int | None = None
    errors: int | None = None
    dropped_per_second: float | None = None
    errors_per_second: float | None = None
    latency: float | None = None
    """Seconds, one way."""
    loss: float | None = None
    """The fraction of frames that are lost one way."""

    @property
    def rate(self) -> float | None:
        """Of the busier direction."""
        return None if self.rx_rate is None or self.tx_rate is None else max(self.rx_rate, self.tx_rate)


_UNKNOWN = PortQuality()


class HeardTransit(NamedTuple):
    at: float
    """On this node's loop clock."""
    transit: Transit


class Quality:
    def __init__(self) -> None:
        self.measure: Callable[[], Awaitable[None]] | None = None
        """Polls the switches and fills in `ports` and `rule_packets`. None on a rooter."""
        self.ports: dict[End, PortQuality] = {}
        self.rule_packets: dict[int, dict[str, int]] = {}
        """For each switch, the packets that its present rules have matched, by the rules' cause."""
        self.weak: set[End] = set()
        """Ports on a border that control traffic should keep off."""
        self.impaired: set[End] = set()
        self.raised: dict[End, list[str]] = {}
        """The names of the thresholds that each port is above."""
        self.history: deque[tuple[float, ThresholdEvent]] = deque(maxlen=_REMEMBERED_EVENTS)
        self.transit: dict[str, HeardTransit] = {}
        """By area, this one included."""

    def forget(self) -> None:
        self.ports, self.rule_packets, self.raised, self.transit = {}, {}, {}, {}
        self.weak, self.impaired = set(), set()

    def of(self, end: End) -> PortQuality:
        return self.ports.get(end) or _UNKNOWN
