"""Decides which ports are above which thresholds. Weakness is three thresholds that are built in."""

import asyncio
import logging
from dataclasses import dataclass

from disco_agents.network import thresholds
from disco_agents.network.model import Network
from disco_agents.network.ports import Port
from disco_agents.network.quality import PortQuality, ThresholdCleared, ThresholdRaised
from disco_agents.routing.interior import End
from disco_agents.schemas.config import Config
from disco_agents.schemas.thresholds import WEAK_PREFIX, Threshold

log = logging.getLogger(__name__)

_WEAKNESS = (
    # Short of 50 ms, because a link of just that delay may measure a little less.
    Threshold(name=f"{WEAK_PREFIX}latency", metric="latency", above=0.0475, clear=0.04, avoid=False),
    Threshold(name=f"{WEAK_PREFIX}loss", metric="loss", above=0.05, clear=0.015, avoid=False),
    Threshold(name=f"{WEAK_PREFIX}load", metric="load", above=0.9, clear=0.7, avoid=False),
)
_ROUNDS_TO_RAISE = 2
_ROUNDS_TO_CLEAR = 3
_COUNTED = ("dropped", "errors", "dropped_per_second", "errors_per_second")
"""A count is no noisy estimate, and a burst shows in one round only: these raise at once."""
_OF_LINKS = ("latency", "loss")


@dataclass
class _Alarm:
    threshold: Threshold
    raised: bool = False
    rounds: int = 0
    """How many in a row have spoken for the other state."""
    judged: PortQuality | None = None
    """In a large area a port is not measured in every round, and no measurement may count twice."""

    def flips(self, value: float) -> bool:
        if self.raised:
            contrary, needed = value <= self.threshold.clear_level, _ROUNDS_TO_CLEAR
        else:
            contrary = value > self.threshold.above
            needed = 1 if self.threshold.metric in _COUNTED else _ROUNDS_TO_RAISE
        self.rounds = self.rounds + 1 if contrary else 0
        if self.rounds < needed:
            return False
        self.raised, self.rounds = not self.raised, 0
        return True


class Alarms:
    def __init__(self, config: Config, network: Network) -> None:
        self._network = network
        self._alarms: dict[tuple[End, str], _Alarm] = {}
        self._configure(config)
        network.quality.weak = set(self._declared_weak)

    def _configure(self, config: Config) -> None:
        self._thresholds = thresholds.listed(config.thresholds, self._network)
        self._declared_weak = {(entry.switch, entry.port) for entry in config.ports if entry.weak}

    def review(self, config: Config) -> None:
        """Takes one round of measurements. Without a figure, as for a disconnected switch, a state holds."""
        self._configure(config)
        network, before, self._alarms = self._network, self._alarms, {}
        for end, port in network.ports.items():
            for threshold in self._thresholds_of(port) if self._thresholds or port.is_border else ():
                key = end, threshold.name
                alarm = self._alarms[key] = before.pop(key, _Alarm(threshold))
                alarm.threshold = threshold
                figures, judged = network.quality.of(end), alarm.judged
                value, alarm.judged = getattr(figures, threshold.metric), figures
                if value is not None and figures is not judged and alarm.flips(value):
                    self._tell(alarm.raised, threshold.name, end, value)
        for (end, name), gone in before.items():
            if gone.raised:
                self._tell(False, name, end, None)
        self._apply()

    def _thresholds_of(self, port: Port) -> list[Threshold]:
        between_areas = any(peer.area != port.id.area for peer in port.peers)
        return [
            threshold
            for threshold in (*self._thresholds, *(_WEAKNESS if between_areas else ()))
            if threshold.covers(*port.id.end) and (port.peers or threshold.metric not in _OF_LINKS)
        ]

    def _tell(self, raised: bool, name: str, end: End, value: float | None) -> None:
        event = (ThresholdRaised if raised else ThresholdCleared)(name, *end, value)
        log.info("Threshold %s %s at switch %d port %d", name, "raised" if raised else "cleared", *end)
        self._network.quality.history.append((asyncio.get_running_loop().time(), event))
        self._network.emit(event)

    def _apply(self) -> None:
        quality = self._network.quality
        quality.raised, quality.weak, quality.impaired = {}, set(self._declared_weak), set()
        for (end, name), alarm in self._alarms.items():
            if alarm.raised:
                quality.raised.setdefault(end, []).append(name)
                if alarm.threshold in _WEAKNESS:
                    quality.weak.add(end)
                if alarm.threshold.impairs and self._network.ports[end].peers:
                    quality.impaired.add(end)
        self._network.avoid("impaired", set(quality.impaired))
