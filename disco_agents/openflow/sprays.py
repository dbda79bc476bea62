"""Contains a port whose frames keep showing new source addresses.

Meanwhile it has a sieve, and learns a source only from a second frame, which a made-up one never sends.
"""

import asyncio
import logging
from dataclasses import dataclass, field

from disco_agents.network.events import Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.openflow.learning import Learning
from disco_agents.openflow.notices import Notices
from disco_agents.openflow.punts import BURST_TIME
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.sieve import Sieve
from disco_agents.routing.interior import End

_WINDOW = BURST_TIME + 1.0
"""In this time a port that uses all its allowance has sent a burst's worth, even without a burst."""
_MOST_SOURCES = 4096


@dataclass(slots=True)
class _Tally:
    timer: asyncio.TimerHandle
    sources: dict[str, bool] = field(default_factory=dict)
    """True for those that have sent again."""
    news: int = 0
    """Sources that were first seen in this window."""
    sieve: Sieve | None = None


class Sprays:
    def __init__(self, network: Network, learning: Learning, reconciler: Reconciler, rate: int) -> None:
        """`rate` is a port's allowance of packet-ins. With 0, no port counts as spraying."""
        self._network, self._learning, self._reconciler, self._rate = network, learning, reconciler, rate
        self._loop = asyncio.get_running_loop()
        self._tallies: dict[End, _Tally] = {}
        self._notices = Notices(logging.getLogger(__name__))
        self.problems = self._notices.problems
        network.listen(self._note)

    def stop(self) -> None:
        for tally in self._tallies.values():
            tally.timer.cancel()

    def doubts(self, end: End, mac: str) -> bool:
        """For a frame that was admitted just before the spray showed, and has waited for its turn since."""
        tally = self._tallies.get(end)
        return bool(tally and tally.sieve and tally.sources.get(mac) is False)

    def admits(self, end: End, mac: str) -> bool:
        """For a frame that its switch took for a stranger's. Counts a refusal."""
        if not (self._rate and self._has_hosts(end)):
            return True
        tally = self._tallies.get(end) or self._tallies.setdefault(end, _Tally(self._review_later(end)))
        repeated = mac in tally.sources or self._learning.is_at(mac, end)
        if len(tally.sources) >= _MOST_SOURCES:
            tally.sources.clear()
        tally.sources[mac] = repeated
        if repeated:
            if tally.sieve:
                tally.sieve.let_pass(mac)
            return True
        tally.news += 1
        if not tally.sieve and tally.news <= BURST_TIME * self._rate:
            return True
        tally.sieve = tally.sieve or self._contain(end)
        self._network.counters["sources_doubted"] += 1
        self._notices.note(
            f"Switch {end[0]} port {end[1]} keeps showing new source addresses, and learns one only from its "
            "second frame. Look for a host that makes them up there, or raise `openflow.packet_in_rate`."
        )
        return False

    def _contain(self, end: End) -> Sieve:
        sieve = Sieve(self._reconciler, self._network.ports[end].id)
        for mac in self._learning.hosts_at(end):
            sieve.let_pass(mac)
        return sieve

    def _has_hosts(self, end: End) -> bool:
        port = self._network.ports.get(end)
        return port is not None and port.kind in (PortKind.NEW, PortKind.EDGE)

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged):
            for end in [end for end in self._tallies if not self._has_hosts(end)]:
                self._release(end)

    def _review_later(self, end: End) -> asyncio.TimerHandle:
        return self._loop.call_later(_WINDOW, self._review, end)

    def _review(self, end: End) -> None:
        tally = self._tallies[end]
        if tally.sieve and tally.news >= self._rate:
            tally.timer, tally.news = self._review_later(end), 0
        else:
            self._release(end)

    def _release(self, end: End) -> None:
        tally = self._tallies.pop(end)
        tally.timer.cancel()
        if tally.sieve:
            tally.sieve.remove()
