"""Replays traffic matrices through the engineering agent's decisions, without switches or a bus."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

import numpy as np

from disco_agents.agents.engineering_area import Engineer
from disco_agents.agents.engineering_rooter import answer
from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.network.ports import Port, PortId, PortKind, Switch
from disco_agents.network.traffic import Aggregate
from disco_agents.routing.traffic import Path, Vector
from disco_agents.schemas.engineering import Enquiry, Outcome, Outlook, Plea
from disco_agents.schemas.paths import Host
from disco_agents.sim.te_data import Workload
from disco_agents.sim.te_loss import Fluid, lost

PERIODS = 5
"""Polling periods in each matrix. Paths may change at the start of all but the first."""

T = TypeVar("T")


def finish(steps: Generator[None, None, T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result


class Replay:
    """Each area has the model that its node would have, and sees only the traffic that reaches it."""

    def __init__(self, workload: Workload, threshold: float, rooter: bool = True) -> None:
        self._workload, self._rooter = workload, rooter
        self._switches = {switch.name: switch for switch in workload.topology.switches}
        self.macs = [(2 << 40 | number).to_bytes(6).hex(":") for number in range(len(workload.hosts))]
        used: Counter[str] = Counter()
        self._ports = []
        """That each directed link leaves by."""
        for name, _ in workload.ends:
            used[name] += 1
            self._ports.append(PortId(self._switches[name].area, self._switches[name].dpid, used[name]))
        self._links = {port.end: link for link, port in enumerate(self._ports)}
        self.engineers = {area: Engineer(network, threshold) for area, network in self._networks().items()}
        self._legs: list[list[tuple[str, Aggregate, int]]] = [[] for _ in workload.pairs]
        """For each pair: the areas that it passes, as what, and after how many links."""
        self.paths = [self._walk(pair) for pair in range(len(workload.pairs))]
        self._index()

    def _networks(self) -> dict[str, Network]:
        workload, switches = self._workload, self._switches.values()
        networks = {area: Network(area) for area in dict.fromkeys(switch.area for switch in switches)}
        for area, network in networks.items():
            ports = {}
            for link, near in enumerate(self._ports):
                if near.area == area:
                    far, cost = self._ports[link ^ 1], workload.topology.links[link // 2].cost
                    kind = PortKind.INTERIOR if far.area == area else PortKind.PEERING
                    ports[near.end] = Port(near, kind, (far,), cost, round(workload.capacity[link]))
            network.set_topology(
                {each.dpid: Switch(each.dpid) for each in switches if each.area == area}, ports
            )
            network.traffic.turn = self.macs.index
        for area, home in networks.items():
            places = (self._switches[switch] for _, switch in workload.hosts)
            hosts = [
                Host(mac=mac, area=area, switch=place.dpid, port=0)
                for mac, place in zip(self.macs, places, strict=True)
                if place.area == area
            ]
            for network in networks.values():
                origin = home.own if network is home else Origin(area, inside=False)
                network.paths.set_summary(origin, home.paths.summaries[home.own])
                for host in hosts:
                    network.hosts.set(origin, host.mac, host)
                    network.paths.set_anchor(origin, host.anchor, home.paths.anchor(host, home.own.__eq__))
        return networks

    def _walk(self, pair: int) -> Path:
        source, destination = self._workload.pairs[pair]
        first = self._switches[self._workload.hosts[source][1]]
        at, links = PortId(first.area, first.dpid, 0), list[int]()
        legs = self._legs[pair] = []
        while True:
            engineer, key = self.engineers[at.area], Aggregate(*at.end, self.macs[destination])
            legs.append((at.area, key, len(links)))
            path = engineer.path(key)
            assert path is not None and len(legs) <= len(self._ports), "the areas' paths do not arrive"
            links += (self._links[engineer.chart.ends[link]] for link in path)
            if engineer.chart.exit_of(path) is None:
                return tuple(links)
            at = self._ports[links[-1] ^ 1]

    def _index(self) -> None:
        self.fluid = Fluid(self.paths, self._workload.capacity)
        keys: dict[str, dict[Aggregate, int]] = {area: {} for area in self.engineers}
        rows: dict[str, list[tuple[int, int, int]]] = {area: [] for area in self.engineers}
        for pair, legs in enumerate(self._legs):
            for area, key, position in legs:
                rows[area].append((keys[area].setdefault(key, len(keys[area])), pair, position))
        self._counters = {area: (keys[area], np.array(rows[area], np.intp).reshape(-1, 3).T) for area in keys}

    def poll(self, arriving: Vector) -> list[int]:
        """Lets each area act on what it has measured. Returns the pairs whose paths changed."""
        before = self._placements()
        for area, engineer in self.engineers.items():
            keys, (numbers, pairs, positions) = self._counters[area]
            rates = np.bincount(numbers, arriving[pairs, positions], len(keys)).tolist()
            finish(engineer.observe(dict(zip(keys, rates, strict=True))))
            finish(engineer.review())
        for area, engineer in self.engineers.items():
            if self._rooter and (plea := engineer.plea()):
                self._answer(area, plea)
        changed = {key for key, _ in before ^ self._placements()}
        moved = []
        for pair, legs in enumerate(self._legs if changed else ()):
            if any(leg[1] in changed for leg in legs) and (path := self._walk(pair)) != self.paths[pair]:
                self.paths[pair] = path
                moved.append(pair)
        if moved:
            self._index()
        return moved

    def _placements(self) -> set[tuple[Aggregate, object]]:
        return {(key, place.ends) for each in self.engineers.values() for key, place in each.placed.items()}

    def _answer(self, asker: str, plea: Plea) -> None:
        conversation = answer(asker, plea)
        reply: Outlook | Outcome | None = None
        while True:
            try:
                area, request = conversation.send(reply)
            except StopIteration:
                return
            engineer = self.engineers[area]
            reply = (
                engineer.outlook(request) if isinstance(request, Enquiry) else finish(engineer.obey(request))
            )

    def run(self, note: Callable[[dict[str, Any]], object] = lambda _: None) -> Iterator[tuple[float, int]]:
        """Yields each matrix's loss and moves. `note` gets the lines of the schedule."""
        note({"matrix": 0, "period": 0, "paths": [self._named(pair) for pair in range(len(self.paths))]})
        for matrix, rates in enumerate(self._workload.matrices):
            arriving = self.fluid.arriving(rates)
            losses, moves = [lost(arriving)], 0
            for period in range(1, PERIODS):
                if moved := self.poll(arriving):
                    note({"matrix": matrix, "period": period, "paths": [self._named(pair) for pair in moved]})
                    arriving = self.fluid.arriving(rates)
                losses.append(lost(arriving))
                moves += len(moved)
            yield sum(losses) / PERIODS, moves

    def _named(self, pair: int) -> list[str]:
        """A path that returns to an area may pass a switch twice. It is written without that loop."""
        workload = self._workload
        (source, first), (destination, _) = (workload.hosts[host] for host in workload.pairs[pair])
        switches = [first]
        for link in self.paths[pair]:
            switch = workload.ends[link][1]
            switches = switches[: switches.index(switch) + 1] if switch in switches else [*switches, switch]
        return [source, *switches, destination]
