"""Counts what the packet-in meters drop, and names the ports. A quiet switch is not asked."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass

from disco_agents.network.model import Network
from disco_agents.openflow import punts
from disco_agents.openflow.datapath import Datapath, SwitchError
from disco_agents.openflow.notices import Notices
from disco_agents.openflow.rules import Rule

log = logging.getLogger(__name__)

_PERIOD = 1.0


@dataclass
class _Tally:
    datapath: Datapath
    drops: dict[int, int] | None = None
    """By meter, as last read. The first reading only sets the base: those drops were a predecessor's."""
    frames: int = 0
    """Received since the last period began."""
    dropping: bool = False
    reading: asyncio.Task[None] | None = None


class Floods:
    def __init__(self, network: Network, datapaths: Mapping[int, Datapath], rate: int) -> None:
        self._network, self._datapaths, self.rate = network, datapaths, rate
        self._loop = asyncio.get_running_loop()
        self._tallies: dict[int, _Tally] = {}
        self._notices = Notices(log)
        self.problems = self._notices.problems
        self._timer = self._loop.call_later(_PERIOD, self._review)

    def watch(self, datapath: Datapath, has_meters: bool) -> None:
        if self.rate and has_meters:
            tally = self._tallies[datapath.id] = _Tally(datapath)
            tally.reading = asyncio.create_task(self._read(tally))
        elif self.rate:
            log.warning("Switch %d has no meters, so it does not limit what it sends here", datapath.id)

    def heard(self, dpid: int) -> None:
        if tally := self._tallies.get(dpid):
            tally.frames += 1

    def stop(self) -> None:
        for pending in (self._timer, *(tally.reading for tally in self._tallies.values())):
            if pending:
                pending.cancel()

    def _review(self) -> None:
        self._timer = self._loop.call_later(_PERIOD, self._review)
        self._tallies = {
            dpid: tally
            for dpid, tally in self._tallies.items()
            if self._datapaths.get(dpid) is tally.datapath
        }
        for tally in self._tallies.values():
            # A meter drops only after it has passed a second's worth or more, and one period sees half.
            busy = 2 * tally.frames >= min(self.rate, punts.PROBE_RATE)
            if (busy or tally.dropping) and tally.reading is None:
                tally.reading = asyncio.create_task(self._read(tally))
            tally.frames = 0

    async def _read(self, tally: _Tally) -> None:
        try:
            drops = await tally.datapath.read_meter_drops()
        except SwitchError:
            self._network.counters["polls_failed"] += 1
            return
        finally:
            tally.reading = None
        before, tally.drops = drops if tally.drops is None else tally.drops, drops
        # A count that has fallen is a new meter's.
        news = {
            number: count - (old if old < count else 0)
            for number, count in drops.items()
            if count and count != (old := before.get(number, 0))
        }
        dropping: dict[int, list[Rule]] = {}
        for rule in self._network.installed_rules(tally.datapath.id) if news else ():
            if rule.meter and rule.meter.packets and rule.meter.id in news:
                dropping.setdefault(rule.meter.id, []).append(rule)
        tally.dropping = bool(dropping)
        for number, rules in dropping.items():
            self._network.counters["frames_metered"] += news[number]
            self._notices.note(punts.explain_drops(tally.datapath.id, rules))
