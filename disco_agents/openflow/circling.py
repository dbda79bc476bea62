"""Notices frames that circle. Our rules make no loop, so such frames pass by others, which may be hidden.

A frame that our first table matches leaves by each port once at most. A switch that keeps passing far more
than that from link to link forwards them by rules that are not ours.
"""

import asyncio
import logging
from collections.abc import Mapping
from typing import NamedTuple

from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.openflow.datapath import Datapath, PortCounters, SwitchError

log = logging.getLogger(__name__)

_PERIOD = 2.0
_SWITCHES_A_ROUND = 8
_LEAST_RATE = 500  # Frames a second. BFD and our own probes leave a port without passing the tables.
_WINDOW, _WINDOWS = 1.0, 3
_LAG_FACTOR = 2  # Open vSwitch brings its rules' counters up to date only twice a second.
_SMALLEST_SEGMENT = 512  # Bytes. With segmentation offload, a rule counts one frame where a port counts many.


class _Reading(NamedTuple):
    datapath: Datapath
    at: float
    ports: Mapping[int, PortCounters]


class Circling:
    def __init__(self, network: Network, datapaths: Mapping[int, Datapath]) -> None:
        self._network, self._datapaths = network, datapaths
        self._loop = asyncio.get_running_loop()
        self._readings: dict[int, _Reading] = {}
        self._checks: dict[int, asyncio.Task[None]] = {}
        self._found: set[int] = set()
        self._round = 0
        self._timer = self._loop.call_later(_PERIOD, self._start_checks)

    def stop(self) -> None:
        self._timer.cancel()
        for check in self._checks.values():
            check.cancel()

    def problems(self) -> list[str]:
        return [_explain(dpid) for dpid in sorted(self._found)]

    def _start_checks(self) -> None:
        self._timer = self._loop.call_later(_PERIOD, self._start_checks)
        links: dict[int, list[int]] = {}
        for (dpid, number), port in self._network.ports.items():
            if port.kind not in (PortKind.NEW, PortKind.EDGE) and dpid in self._datapaths:
                links.setdefault(dpid, []).append(number)
        transit = [dpid for dpid, numbers in links.items() if len(numbers) > 1]
        self._readings = {dpid: self._readings[dpid] for dpid in transit if dpid in self._readings}
        self._round += 1
        stride = len(transit) // (_SWITCHES_A_ROUND + 1) + 1
        for dpid in transit[self._round % stride :: stride]:
            if dpid not in self._checks:
                self._checks[dpid] = asyncio.create_task(self._check(self._datapaths[dpid], links[dpid]))

    async def _check(self, datapath: Datapath, links: list[int]) -> None:
        dpid = datapath.id
        try:
            before, after = self._readings.get(dpid), await self._read(datapath)
            if before and before.datapath is datapath and _excess(before, after, links, 0, 0):
                await self._follow(datapath, links)
        except SwitchError:
            self._network.counters["polls_failed"] += 1
        finally:
            self._found.discard(dpid)
            del self._checks[dpid]

    async def _follow(self, datapath: Datapath, links: list[int]) -> None:
        """Returns once our rules explain what a busy switch sends."""
        matched, reading, windows = await datapath.read_matched(), await self._read(datapath), 0
        while True:
            await asyncio.sleep(_WINDOW)
            (packets, octets), before = matched, reading
            reading, matched = await self._read(datapath), await datapath.read_matched()
            packets, octets = matched[0] - packets, matched[1] - octets
            # A count of 0 or one that falls says nothing: the switch keeps none, or a rule has gone.
            if packets < 0 or not matched[0] or not _excess(before, reading, links, packets, octets):
                return
            windows += packets > 0  # Probes always match, so a count that stands still is out of date.
            if windows >= _WINDOWS and datapath.id not in self._found:
                self._found.add(datapath.id)
                log.warning("%s", _explain(datapath.id))

    async def _read(self, datapath: Datapath) -> _Reading:
        ports = await datapath.read_counters()
        reading = self._readings[datapath.id] = _Reading(datapath, self._loop.time(), ports)
        return reading


def _excess(before: _Reading, after: _Reading, links: list[int], packets: int, octets: int) -> bool:
    """Whether more came by links, and left by one, than these matches of our rules account for."""
    pairs = [(before.ports[at], after.ports[at]) for at in links if at in before.ports and at in after.ports]
    received = sum(new.rx_packets - old.rx_packets for old, new in pairs)
    explained = _LAG_FACTOR * packets + _LEAST_RATE * (after.at - before.at)
    return any(
        min(received, new.tx_packets - old.tx_packets)
        > explained + min(_LAG_FACTOR * octets, new.tx_bytes - old.tx_bytes) / _SMALLEST_SEGMENT
        for old, new in pairs
    )


def _explain(dpid: int) -> str:
    return (
        f"Frames circle through switch {dpid}, or cross it, by rules that are not this node's. "
        "Set `other-config:disable-in-band=true` on every Open vSwitch bridge, "
        "and remove other applications' rules from table 0."
    )
