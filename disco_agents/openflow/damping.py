"""Calms an address that two ports keep claiming."""

import asyncio
import logging
from collections import Counter, OrderedDict, deque

from disco_agents.network.ports import PortId
from disco_agents.schemas.paths import Host

log = logging.getLogger(__name__)

_DAMPING_TIME = 10.0
_MOST_TAKEOVERS = 12  # A host that really moves, even once a second, stays below this.
_WATCHED_CONTESTS = 1024


class Damping:
    """Stops taking an address from another claimant once that has happened too often."""

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._takeovers: OrderedDict[str, deque[float]] = OrderedDict()
        self._held: dict[str, tuple[float, str]] = {}

    def allows(self, key: str, holder: Host, challenger: PortId) -> bool:
        now = asyncio.get_running_loop().time()
        if key in self._held and now < self._held[key][0]:
            return False
        times = self._takeovers.pop(key, None) or deque(maxlen=_MOST_TAKEOVERS)
        self._forget(now)
        self._takeovers[key] = times
        if len(times) < _MOST_TAKEOVERS or now - times[0] > _DAMPING_TIME:
            times.append(now)
            return True
        held_at = PortId(holder.area, holder.switch, holder.port)
        report = (
            f"{key.removeprefix('0/')} is claimed in turn at {held_at} and {challenger}; "
            "it stays at the first for now. Look for a duplicate address or a loop there."
        )
        log.warning("%s", report)
        self._counters["hosts_damped"] += 1
        self._held[key] = now + _DAMPING_TIME, report
        return False

    def _forget(self, now: float) -> None:
        """A hold begins, ends and stops being reported within three damping times of the last takeover."""
        while self._takeovers:
            key, times = next(iter(self._takeovers.items()))
            if len(self._takeovers) < _WATCHED_CONTESTS and now - times[-1] < 3 * _DAMPING_TIME:
                return
            del self._takeovers[key]
            self._held.pop(key, None)

    def problems(self) -> list[str]:
        now = asyncio.get_running_loop().time()
        return [report for until, report in self._held.values() if now < until + _DAMPING_TIME]
