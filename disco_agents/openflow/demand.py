"""Measures traffic where it enters the area, so that what is dropped later still counts.

A host's route rule also takes frames that arrive from other switches, and all ports' alike. So for
busy destinations it gets copies that count: one for the switch's hosts, and one for each peering port.
"""

import asyncio
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.network.traffic import Aggregate, Demand
from disco_agents.openflow import frames
from disco_agents.openflow.datapath import Datapath, PortCounters, SwitchError
from disco_agents.openflow.forwarding import Forwarding
from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Cause, Rule, RuleKey, cause_of, detail_of

_SHORTEST_WINDOW, _LONGEST_WINDOW = 0.7, 3.0
_CONFIRM_TIMEOUT, _SETTLING_TIME = 2.0, 0.1
_FEWEST_BYTES = 8192
_MOST_COUNTED = 256
"""Destinations on one switch."""
_MOST_LAG = 3.0


@dataclass(frozen=True)
class _Reading:
    at: float
    rules: dict[RuleKey, tuple[Rule, int]]
    ports: Mapping[int, PortCounters]

    def growth(self, before: "_Reading | None") -> list[tuple[Rule, int]]:
        """Bytes. A rule that is new, or was reset, counts from 0."""
        grown = []
        for key, (rule, total) in self.rules.items():
            earlier = before.rules[key][1] if before and key in before.rules else 0
            if amount := total - earlier if total >= earlier else total:
                grown.append((rule, amount))
        return grown


class DemandMeter:
    def __init__(
        self,
        network: Network,
        datapaths: Mapping[int, Datapath],
        forwarding: Forwarding,
        reconciler: Reconciler,
    ) -> None:
        self._network, self._datapaths = network, datapaths
        self._forwarding, self._reconciler = forwarding, reconciler
        self._loop = asyncio.get_running_loop()
        self._readings: dict[int, _Reading] = {}
        self._read_at = -_LONGEST_WINDOW
        self._counted: dict[int, list[str]] = {}

    def serve(self) -> None:
        traffic = self._network.traffic
        traffic.measure, traffic.stop_measuring, traffic.turn = self.measure, self.stop, self._forwarding.turn

    def stop(self) -> None:
        for dpid in self._counted:
            self._forwarding.count(dpid, ())
        self._counted, self._readings = {}, {}

    async def measure(self) -> Demand:
        recent = bool(self._readings) and self._loop.time() - self._read_at < _LONGEST_WINDOW
        before = await self._read(_SHORTEST_WINDOW if recent else 0)
        added = False
        for dpid, reading in self._readings.items():
            added |= self._choose(dpid, reading.growth(before.get(dpid)))
        if added:
            await self._reconciler.settled(_CONFIRM_TIMEOUT)
            await asyncio.sleep(_SETTLING_TIME)
            await self._read(0)
        if added or not recent:
            before = await self._read(_SHORTEST_WINDOW)
        demand = Demand({}, {})
        for dpid, reading in list(self._readings.items()):
            if dpid in before and reading.at > before[dpid].at:
                self._add(demand, dpid, before[dpid], reading)
                await asyncio.sleep(0)
        return demand

    async def _read(self, window: float) -> dict[int, _Reading]:
        """Returns the readings that the new ones replace."""
        await asyncio.sleep(max(self._read_at + window - self._loop.time(), 0))
        entrances = {dpid for (dpid, _), port in self._network.ports.items() if port.needs_routes}
        datapaths = list(self._datapaths.values())
        readings = await asyncio.gather(*(self._read_one(each, each.id in entrances) for each in datapaths))
        before, self._read_at = self._readings, self._loop.time()
        self._readings = {each.id: found for each, found in zip(datapaths, readings, strict=True) if found}
        return before

    async def _read_one(self, datapath: Datapath, with_rules: bool) -> _Reading | None:
        with suppress(SwitchError):
            installed = await datapath.read_rules() if with_rules else []
            rules = {
                each.rule.key: (each.rule, each.bytes)
                for each in installed
                if each.bytes and each.rule.table in (Table.PORT, Table.ROUTE, Table.FORWARD)
            }
            ports = await datapath.read_counters()
            return _Reading(self._loop.time(), rules, ports)
        return None

    def _unreserved(
        self, dpid: int, growth: list[tuple[Rule, int]], counters_only: bool
    ) -> Counter[Aggregate]:
        amounts: Counter[Aggregate] = Counter()
        for rule, amount in growth:
            cause = cause_of(rule.cookie)
            lane = self._network.lanes.by_label.get(detail_of(rule.cookie)) if cause is Cause.SELECT else None
            routes = cause is Cause.ROUTE and (len(rule.match) > 1 or not counters_only)
            if routes or (lane and lane.reserved):
                fields = {name: value for name, value in rule.match if isinstance(value, int)}
                port = self._network.ports.get((dpid, fields.get("in_port", 0)))
                number = port.id.port if port and port.kind is PortKind.PEERING else 0
                key = Aggregate(dpid, number, frames.mac_text(fields.get("eth_dst", 0)))
                amounts[key] += -amount if lane else amount
        return amounts

    def _choose(self, dpid: int, growth: list[tuple[Rule, int]]) -> bool:
        """Counts the busiest destinations, and earlier ones while there is room. True if any is new."""
        amounts: Counter[str] = Counter()
        for key, amount in self._unreserved(dpid, growth, counters_only=False).items():
            host = self._network.hosts.get(key.destination)
            if host and (host.area, host.switch) != (self._network.area, dpid):
                amounts[key.destination] += amount
        busy = [mac for mac, amount in amounts.most_common() if amount >= _FEWEST_BYTES]
        before = self._counted.get(dpid, [])
        self._counted[dpid] = list(dict.fromkeys(busy + before))[:_MOST_COUNTED]
        self._forwarding.count(dpid, self._counted[dpid])
        return not set(before).issuperset(self._counted[dpid])

    def _add(self, demand: Demand, dpid: int, before: _Reading, after: _Reading) -> None:
        growth, per_byte, received = after.growth(before), 8 / (after.at - before.at), 0
        for number, counters in after.ports.items():
            if earlier := before.ports.get(number):
                received += max(counters.rx_bytes - earlier.rx_bytes, 0)
                demand.sent[dpid, number] = max(counters.tx_bytes - earlier.tx_bytes, 0) * per_byte
        # Open vSwitch updates its rules' counters twice a second, and its ports' at once. Every frame
        # meets one rule of the first table, so those rules show how far all are behind or ahead.
        matched = sum(amount for rule, amount in growth if rule.table == Table.PORT)
        lag = min(max(received / matched, 1 / _MOST_LAG), _MOST_LAG) if matched and received else 1
        for key, amount in self._unreserved(dpid, growth, counters_only=True).items():
            if amount > 0:
                demand.rates[key] = amount * per_byte * lag
