"""What a node has seen lately: events in words, the links that failed, and each link's recent figures."""

import asyncio
import math
from array import array
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import takewhile

from disco_agents.api.chart import Wire, wires
from disco_agents.network import events
from disco_agents.network.model import Network
from disco_agents.network.ports import PortId
from disco_agents.network.quality import QualityMeasured, ThresholdEvent, ThresholdRaised
from disco_agents.schemas.api import JournalEntry

_ENTRIES = 1000
_SAMPLES, _FIGURES = 150, ("tx_rate", "rx_rate", "latency")
_WIDTH = 1 + len(_FIGURES)
_FAILURE_MEMORY = 3600.0
_MOST_FAILURES = 4096
_SETTLING_TIME = 0.05
_HOST_VERBS = {events.HostAppeared: "appeared", events.HostMoved: "moved", events.HostGone: "gone"}


class Journal:
    """It outlives the node that it follows, which is replaced when an instance loses the lead."""

    def __init__(self) -> None:
        self.entries: deque[JournalEntry] = deque(maxlen=_ENTRIES)
        self.version = 0
        """Rises with each change that a viewer might see."""
        self.working: set[Wire] = set()
        self.failed: dict[Wire, float] = {}
        self._switches: set[int] = set()
        self._samples: dict[PortId, array[float]] = {}
        self._loop = asyncio.get_running_loop()
        self._began = self._loop.time()
        self._changed = asyncio.Event()
        self._review: asyncio.Handle | None = None

    def follow(self, network: Network) -> None:
        self._network, self.working, self.failed = network, wires(network), {}
        self._switches = _connected(network)
        network.listen(partial(self._note, network))
        network.store.listen(lambda *_: self.wake())
        self.wake()

    def add(self, kind: str, subject: str, detail: str = "") -> None:
        number = self.entries[-1].number + 1 if self.entries else 1
        self.entries.append(
            JournalEntry(number=number, time=datetime.now(UTC), kind=kind, subject=subject, detail=detail)
        )
        self.wake()

    def after(self, number: int) -> list[JournalEntry]:
        return list(takewhile(lambda entry: entry.number > number, reversed(self.entries)))[::-1]

    async def changed(self, since: int, timeout: float) -> None:
        if self.version == since:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await self._changed.wait()

    def history(self, port: PortId) -> list[dict[str, float | None]]:
        values, now = self._samples.get(port, ()), self._loop.time() - self._began
        return [
            {"age": now - at}
            | {name: None if math.isnan(v) else v for name, v in zip(_FIGURES, figures, strict=True)}
            for at, *figures in (values[start : start + _WIDTH] for start in range(0, len(values), _WIDTH))
        ]

    def wake(self) -> None:
        self.version += 1
        self._changed.set()
        self._changed.clear()

    def _note(self, network: Network, event: events.Event) -> None:
        if network is not self._network:
            return
        match event:
            case events.TopologyChanged() | events.OutlineChanged() | events.PathsChanged():
                self._review = self._review or self._loop.call_later(_SETTLING_TIME, self._compare)
            case QualityMeasured():
                self._sample()
            case events.HostEvent(mac) if type(event) in _HOST_VERBS:
                host = network.hosts.get(mac)
                place = f"at {PortId(host.area, host.switch, host.port)}" if host else ""
                self.add(f"host_{_HOST_VERBS[type(event)]}", mac, place)
            case events.NeighbourUp(area):
                self.add("neighbour_up", area)
            case events.NeighbourDown(area, graceful):
                self.add("neighbour_down", area, "it has stopped" if graceful else "it is silent")
            case ThresholdEvent(name, switch, port):
                kind = "threshold_raised" if isinstance(event, ThresholdRaised) else "threshold_cleared"
                self.add(kind, name, f"at {PortId(network.area, switch, port)}")

    def _compare(self) -> None:
        self._review, network, now = None, self._network, self._loop.time()
        switches, working = _connected(network), wires(network)
        for dpid in sorted(switches ^ self._switches):
            self.add("switch_up" if dpid in switches else "switch_down", f"{network.area}/{dpid}")
        for wire in sorted(wire for wire in working ^ self.working if wire.ports):
            self.add("link_up" if wire in working else "link_down", wire.name, wire.kind)
            self.failed[wire] = now
        self._switches, self.working = switches, working
        self._forget_failures()

    def _forget_failures(self) -> None:
        in_use = {port for wire in self.working for port in wire.ports}
        oldest = self._loop.time() - _FAILURE_MEMORY
        kept = [
            (wire, at) for wire, at in self.failed.items() if at > oldest and in_use.isdisjoint(wire.ports)
        ]
        self.failed = dict(kept[-_MOST_FAILURES:])
        self.wake()

    def _sample(self) -> None:
        self._forget_failures()
        ports = (wire.ports[0] for wire in (*self.working, *self.failed) if wire.ports)
        own = (port for port in ports if port.area == self._network.area)
        self._samples = {port: self._samples.get(port) or array("d") for port in own}
        for port, values in self._samples.items():
            figures = (getattr(self._network.quality.of(port.end), name) for name in _FIGURES)
            values.append(self._loop.time() - self._began)
            values.extend(math.nan if figure is None else figure for figure in figures)
            del values[: -_SAMPLES * _WIDTH]


def _connected(network: Network) -> set[int]:
    return {dpid for dpid, switch in network.switches.items() if switch.connected}
