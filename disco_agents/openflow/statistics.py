"""Reads the switches' counters, and turns discovery's echoes into each link's latency and loss."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from disco_agents.network.model import Network
from disco_agents.network.quality import PortQuality
from disco_agents.openflow.datapath import Datapath, PortCounters, SwitchError
from disco_agents.openflow.port_watch import Echo, PortWatch
from disco_agents.openflow.rules import cause_of
from disco_agents.routing.interior import End

_PATIENCE = 0.5
_SWITCHES_A_ROUND = 24
"""In a larger area they take turns, but for those with borders."""
_ROUNDS_PER_RULE_READING = 15
_RULES_A_ROUND, _MOST_RULES_IN_HAND = 200, 4000
"""A full table is a long reply, so an area reads no more than this."""
_FEWEST_RULES = 100
_TRIPS_PER_POLL = 3
# Scheduling only ever adds delay, so the least of a few seconds' samples is the truest.
_TIMED_TRIPS = 2 * _TRIPS_PER_POLL
_TIMED_ECHOES = 6
_LOST_AFTER = 2.0
_FEWEST_ECHOES_FOR_LOSS = 20
_MOST_ECHOES_FOR_LOSS = 120


class _LossMeter:
    def __init__(self) -> None:
        self._returned: deque[bool] = deque(maxlen=_MOST_ECHOES_FOR_LOSS)
        self._judged_until = -math.inf

    def update(self, echoes: Sequence[Echo], now: float) -> float | None:
        """An echo must survive both directions, which are taken to be alike."""
        since, self._judged_until = self._judged_until, now - _LOST_AFTER
        due = (echo for echo in echoes if since < echo.sent <= self._judged_until)
        self._returned.extend(echo.round_trip is not None for echo in due)
        if len(self._returned) < _FEWEST_ECHOES_FOR_LOSS:
            return None
        return 1 - math.sqrt(sum(self._returned) / len(self._returned))


@dataclass
class _Readings:
    """What is kept from one poll of a connection to the next."""

    datapath: Datapath
    since: float
    """Older echoes may have been lost or held up with an earlier connection."""
    rules_due: int = 0
    """The round from which its rules may be read again."""
    counted_at: float = 0.0
    counters: dict[int, PortCounters] = field(default_factory=dict)
    trips: deque[float] = field(default_factory=lambda: deque(maxlen=_TIMED_TRIPS))
    losses: dict[PortWatch, _LossMeter] = field(default_factory=dict)


class Statistics:
    def __init__(
        self, network: Network, datapaths: Mapping[int, Datapath], watches: Mapping[End, PortWatch]
    ) -> None:
        self._network, self._datapaths, self._watches = network, datapaths, watches
        self._loop = asyncio.get_running_loop()
        self._readings: dict[int, _Readings] = {}
        self._polling: dict[int, asyncio.Task[None]] = {}
        self._round = 0
        self._rules_in_hand = _MOST_RULES_IN_HAND

    async def measure(self) -> None:
        """A slow switch holds up no other: its figures arrive when they do, and it is not asked twice."""
        self._polling = {dpid: task for dpid, task in self._polling.items() if not task.done()}
        known, self._readings = self._readings, {}
        for dpid, datapath in self._datapaths.items():
            readings = known.get(dpid)
            if readings is None or readings.datapath is not datapath:
                readings = _Readings(datapath, self._loop.time())
                if len(self._datapaths) > _SWITCHES_A_ROUND:  # Its rules are still being written.
                    readings.rules_due = self._round + _ROUNDS_PER_RULE_READING
            self._readings[dpid] = readings
        self._start_polls()
        if self._polling:
            await asyncio.wait(self._polling.values(), timeout=_PATIENCE)
        quality, ports, connected = self._network.quality, self._network.ports, self._datapaths
        quality.ports = {
            end: port for end, port in quality.ports.items() if end in ports and end[0] in connected
        }
        quality.rule_packets = {
            dpid: sums for dpid, sums in quality.rule_packets.items() if dpid in connected
        }

    async def stop(self) -> None:
        for task in self._polling.values():
            task.cancel()
        await asyncio.gather(*self._polling.values(), return_exceptions=True)

    def _start_polls(self) -> None:
        self._round += 1
        self._rules_in_hand = min(self._rules_in_hand + _RULES_A_ROUND, _MOST_RULES_IN_HAND)
        stride = math.ceil(len(self._readings) / _SWITCHES_A_ROUND)
        due = {dpid for (dpid, _), port in self._network.ports.items() if port.is_border}
        due.update(list(self._readings)[self._round % stride :: stride] if stride else ())
        for dpid, readings in sorted(self._readings.items(), key=lambda item: item[1].rules_due):
            with_rules = readings.rules_due <= self._round and self._rules_in_hand > 0
            if dpid in self._polling or not (with_rules or dpid in due):
                continue
            if with_rules:
                self._rules_in_hand -= max(len(self._network.installed_rules(dpid)), _FEWEST_RULES)
                # Out of step, so that the switches of a small area take turns too.
                readings.rules_due = self._round + _ROUNDS_PER_RULE_READING
                readings.rules_due -= (readings.rules_due + dpid) % _ROUNDS_PER_RULE_READING
            trips = _TRIPS_PER_POLL if stride == 1 or not readings.trips else 1
            self._polling[dpid] = asyncio.create_task(self._poll(readings, trips, with_rules))

    async def _poll(self, readings: _Readings, trips: int, with_rules: bool) -> None:
        datapath = readings.datapath
        try:
            for _ in range(trips):
                readings.trips.append(await datapath.round_trip())
            self._note_ports(readings, await datapath.read_counters())
            if with_rules:
                await self._read_rules(datapath)
        except SwitchError:
            self._network.counters["polls_failed"] += 1
            readings.since = self._loop.time()

    def _note_ports(self, readings: _Readings, counters: dict[int, PortCounters]) -> None:
        now = self._loop.time()
        meters, readings.losses = readings.losses, {}
        for number, counted in counters.items():
            end = readings.datapath.id, number
            port, watch = self._network.ports.get(end), self._watches.get(end)
            if port is None or watch is None:
                continue
            latency = loss = None
            if port.peers:
                echoes = [echo for echo in watch.echoes.values() if echo.sent >= readings.since]
                meter = readings.losses[watch] = meters.get(watch) or _LossMeter()
                latency, loss = _latency(echoes, min(readings.trips)), meter.update(echoes, now)
            rates = _rates(readings.counters.get(number), counted, now - readings.counted_at, port.capacity)
            dropped = counted.rx_dropped + counted.tx_dropped
            figures = PortQuality(dropped=dropped, errors=counted.errors, latency=latency, loss=loss, **rates)
            self._network.quality.ports[end] = figures
        readings.counters, readings.counted_at = counters, now

    async def _read_rules(self, datapath: Datapath) -> None:
        packets: Counter[str] = Counter()
        for installed in await datapath.read_rules():
            if cause := cause_of(installed.rule.cookie):
                packets[cause.name.lower()] += installed.packets
        self._network.quality.rule_packets[datapath.id] = dict(sorted(packets.items()))


def _rates(
    before: PortCounters | None, after: PortCounters, seconds: float, capacity: int
) -> dict[str, float]:
    """The fields of a PortQuality that two readings give."""
    if before is None or seconds <= 0:
        return {}
    received, sent, dropped, errors = growth = (
        after.rx_bytes - before.rx_bytes,
        after.tx_bytes - before.tx_bytes,
        after.rx_dropped + after.tx_dropped - before.rx_dropped - before.tx_dropped,
        after.errors - before.errors,
    )
    if min(growth) < 0:  # The counters were reset.
        return {}
    rates = {
        "rx_rate": 8 * received / seconds,
        "tx_rate": 8 * sent / seconds,
        "dropped_per_second": dropped / seconds,
        "errors_per_second": errors / seconds,
    }
    if capacity:
        rates["load"] = 8 * max(received, sent) / seconds / capacity
    return rates


def _latency(echoes: Sequence[Echo], control_trip: float) -> float | None:
    """An echo crosses the control channel and the link once in each direction."""
    trips = [echo.round_trip for echo in echoes if echo.round_trip is not None][-_TIMED_ECHOES:]
    return max(0.0, (min(trips) - control_trip) / 2) if trips else None
