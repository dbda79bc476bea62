"""Orion's test bed from cold, and what one of its area nodes then costs.

Six areas of 120 emulated switches, three under each of two top nodes. An area is a random graph with
n ** 1.25 links, as in Orion, and a tenth of its switches have a cable to another area. Each switch has a
host. The nodes are real processes with default settings, on one RabbitMQ, which is running already.

The clock starts before the first node's process, with empty switches. Each host makes itself known, and then
sends to one other at random until that gets through. The clock stops at the last write to any switch.
Only then are the rules judged, by walking frames through them with no controller taking part:

- each conversation is on a shortest path, and so are samples from the border switches to any host;
- it survives the loss of each link and each transit switch on that path, unless that splits an area;
- a broadcast from each area reaches every host once.

A write during those checks fails the run. In areas of this size, only border switches hold rules for hosts
ahead of need. Last, one area gets more hosts, and its node's memory and idle CPU time are read from /proc.
"""

import argparse
import asyncio
import gc
import os
import random
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle, islice, pairwise
from math import inf

import networkx as nx

from benchmarks.load import Fabric, Host, Node, Rig
from benchmarks.load.switch import Switch

Pair = tuple[Host, Host]

_QUIET_TIME = 3.0
_PATIENCE = 120.0
_RETRY_TIME = 2.0
_POLL_TIME = 0.1
_AT_ONCE = 256
_SAMPLES = 2000


def draw(areas: int, size: int, rng: random.Random) -> nx.Graph:
    """Switches are numbered from 1, and have an `area` from 0."""
    graph = nx.Graph()
    for area in range(areas):
        while not nx.is_connected(part := nx.gnm_random_graph(size, round(size**1.25), seed=rng)):
            pass
        graph.add_nodes_from(range(area * size + 1, (area + 1) * size + 1), area=area)
        graph.add_edges_from((area * size + a + 1, area * size + b + 1) for a, b in part.edges)
    cables = max(size // 20, 1)
    borders = [rng.sample(range(area * size + 1, (area + 1) * size + 1), 2 * cables) for area in range(areas)]
    for area in range(areas):
        for distance in islice(cycle(range(1, areas)), cables):
            graph.add_edge(borders[area].pop(), borders[(area + distance) % areas].pop())
    return graph


async def _collect(outcomes: Iterable[bool]) -> list[bool]:
    """The switches go on answering their nodes meanwhile."""
    collected = []
    for outcome in outcomes:
        collected.append(outcome)
        await asyncio.sleep(0)
    return collected


class Testbed:
    def __init__(self, rig: Rig, fabric: Fabric, areas: int, size: int, seed: int) -> None:
        self.rig, self.fabric, self.rng = rig, fabric, random.Random(seed)
        self.graph = graph = draw(areas, size, self.rng)
        self.area_of: dict[int, int] = dict(graph.nodes(data="area"))
        self.members = [[dpid for dpid in graph if self.area_of[dpid] == area] for area in range(areas)]
        self.borders = [a for a in graph if any(self.area_of[a] != self.area_of[b] for b in graph[a])]
        self.tops = [rig.add_node(name, rooter=True) for name in ("west", "east")]
        self.nodes = [rig.add_node(f"a{n}", "west" if 2 * n < areas else "east") for n in range(areas)]
        for dpid in graph:
            fabric.add_switch(dpid)
        for a, b in graph.edges:
            fabric.add_cable(a, b)
        self.hosts = {dpid: fabric.add_host(dpid) for dpid in graph}
        order = self.rng.sample(list(self.hosts.values()), len(self.hosts))
        self.conversations: list[Pair] = list(pairwise([*order, order[0]]))

    async def converge(self) -> None:
        began, own_cpu = time.monotonic(), time.process_time()
        self.rig.start()
        await asyncio.gather(*map(self._connect, self.nodes, self.members))
        connected = time.monotonic() - began
        # A datagram to oneself floods nothing.
        await self._send_until([(host, host) for host in self.hosts.values()], self._unaware)
        await self._send_until(self.conversations, self._obstacle)
        working = time.monotonic() - began
        cpu, written = self._cpu(own_cpu), 0.0
        while time.monotonic() - self.fabric.last_write < _QUIET_TIME:
            if written != self.fabric.last_write:
                cpu, written = self._cpu(own_cpu), self.fabric.last_write
            if time.monotonic() - began > 2 * _PATIENCE:
                raise TimeoutError("The nodes do not stop writing to the switches.")
            await asyncio.sleep(0.2)
        print(f"converged:      {max(self.fabric.last_write - began, working):.1f} s (target: under 20 s)")
        print(f"                switches connected at {connected:.1f} s, hosts talking at {working:.1f} s")
        print(f"CPU seconds:    {cpu}")

    def _cpu(self, own_before: float) -> str:
        areas, tops = (sum(node.cpu() for node in nodes) for nodes in (self.nodes, self.tops))
        own = time.process_time() - own_before
        return f"{areas:.1f} in area nodes, {tops:.1f} in top nodes, {own:.1f} in the load generator"

    async def _connect(self, node: Node, switches: list[int]) -> None:
        """One switch dials until the node listens, as the others' attempts would only load the generator."""
        for batch in (switches[:1], switches[1:]):
            for dpid in batch:
                self.fabric.dial(self.fabric.switches[dpid], node.openflow)
            async with asyncio.timeout(_PATIENCE):
                while node.pid and not all(self.fabric.switches[dpid].channels for dpid in batch):
                    await asyncio.sleep(0.05)

    def _unaware(self, host: Host, _: Host) -> Switch | None:
        return None if self.fabric.knows(host) else host.port.switch

    def _obstacle(self, source: Host, destination: Host) -> Switch | None:
        return self.fabric.follow(source.port, source.datagram(destination), destination.port)[1]

    async def _send_until(self, pairs: list[Pair], obstacle: Callable[[Host, Host], Switch | None]) -> None:
        """Looks at a pair again only when its obstacle has been written to, which spares the generator."""
        waiting = {pair: (pair[0].port.switch, -1) for pair in pairs}
        sent: dict[Pair, float] = {}
        deadline = time.monotonic() + _PATIENCE
        while waiting:
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"{len(waiting)} of {len(pairs)} hosts still wait for rules after {_PATIENCE:g} s, at a "
                    f"load average of {os.getloadavg()[0]:.0f}. The test bed needs two cores to itself."
                )
            for pair, (switch, writes) in list(waiting.items()):
                due = switch.writes and time.monotonic() - sent.get(pair, -inf) > _RETRY_TIME
                if not due and switch.writes == writes:
                    continue
                if (found := obstacle(*pair)) is None:
                    del waiting[pair]
                    continue
                waiting[pair] = found, found.writes
                if due and pair[0].port.switch.rules:
                    sent[pair] = time.monotonic()
                    self.fabric.inject(pair[0].port, pair[0].datagram(pair[1]))
            await asyncio.sleep(_POLL_TIME)

    async def judge(self) -> bool:
        everyone, rng, written = list(self.hosts.values()), self.rng, self.fabric.last_write
        samples = [(self.hosts[rng.choice(self.borders)], rng.choice(everyone)) for _ in range(_SAMPLES)]
        pairs = [(one, other) for one, other in (*self.conversations, *samples) if one is not other]
        verdicts = {
            "shortest paths": await _collect(self._is_shortest(*pair) for pair in pairs),
            "one failure": await _collect(self._survivals()),
            "broadcasts": await _collect(self._reaches_all(self.hosts[each[0]]) for each in self.members),
        }
        for name, outcomes in verdicts.items():
            print(f"{name + ':':15} {sum(outcomes)} of {len(outcomes)} right")
        print(f"mishaps:        {self.fabric.looped} loops, {self.fabric.disconnections} disconnections")
        if late := written != self.fabric.last_write:
            print("                rules were written after the clock had stopped")
        return not (late or self.fabric.looped) and all(each and all(each) for each in verdicts.values())

    def _is_shortest(self, source: Host, destination: Host) -> bool:
        links: int = nx.shortest_path_length(
            self.graph, source.port.switch.dpid, destination.port.switch.dpid
        )
        return len(self.fabric.walk(source, destination) or ()) == links + 1

    def _survivals(self) -> Iterator[bool]:
        parts = [self.graph.subgraph(switches).copy() for switches in self.members]
        bridges = {frozenset(link) for part in parts for link in nx.bridges(part)}
        joints = {dpid for part in parts for dpid in nx.articulation_points(part)}
        for pair in self.conversations:
            path = self.fabric.walk(*pair) or []
            failures = [(a, [b]) for a, b in pairwise(path) if frozenset((a, b)) not in bridges]
            failures += [(dpid, list(self.graph[dpid])) for dpid in path[1:-1] if dpid not in joints]
            yield from (self._survives(pair, *failure) for failure in failures)

    def _survives(self, pair: Pair, dpid: int, neighbours: list[int]) -> bool:
        ports = self.fabric.switches[dpid].ports.values()
        cut = [end for p in ports if p.peer and p.peer.switch.dpid in neighbours for end in (p, p.peer)]
        for port in cut:
            port.up = port.carries = False
        path = self.fabric.walk(*pair)
        for port in cut:
            port.up = port.carries = True
        return path is not None

    def _reaches_all(self, source: Host) -> bool:
        copies: list[int] = []
        self.fabric.delivered = lambda port, _: copies.append(port.switch.dpid)
        self.fabric.inject(source.port, b"\xff" * 6 + source.datagram(source)[6:])
        self.fabric.delivered = lambda port, frame: None
        return Counter(copies) == Counter(self.hosts.keys() - {source.port.switch.dpid})

    def show_tables(self, switches: list[int]) -> None:
        for name, at_border in (("inner switch", False), ("border switch", True)):
            chosen = [self.fabric.switches[dpid] for dpid in switches if (dpid in self.borders) == at_border]
            rules, groups = [each.rules for each in chosen], [each.groups for each in chosen]
            print(
                f"{name + ':':15} {statistics.median(rules):.0f} rules (most: {max(rules)}), "
                f"{statistics.median(groups):.0f} groups (most: {max(groups)})"
            )

    async def populate(self, hosts: int, idle: float) -> None:
        node, ports = self.nodes[0], [self.hosts[dpid].port for dpid in self.members[0]]
        before = node.memory()
        more = [self.fabric.add_host(port) for port in islice(cycle(ports), max(hosts - len(ports), 0))]
        await self.fabric.introduce(more, _PATIENCE, _AT_ONCE)
        await self.fabric.quiet(_QUIET_TIME)
        began, cpu = time.monotonic(), node.cpu()
        await asyncio.sleep(idle)
        share, memory = (node.cpu() - cpu) / (time.monotonic() - began), node.memory()
        status = await node.show("status")
        print(f"\nOne area node with {len(ports)} switches and {status['hosts']:,} known hosts")
        print(f"memory:         {memory / 1e6:.0f} MB (target: under 250 MB); {before / 1e6:.0f} MB before")
        print(f"idle:           {share:.1%} of a core over {idle:g} s (target: under 10 %)")
        self.show_tables(self.members[0])
        for problem in status["problems"]:
            print(f"problem:        {problem}")


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--areas", type=int, default=6, choices=range(2, 33), metavar="N")
    parser.add_argument("--switches", type=int, default=120, choices=range(6, 1001), metavar="N")
    parser.add_argument("--hosts", type=int, default=10_000, help="in one area afterwards; 0 skips that part")
    parser.add_argument("--idle", type=float, default=16, help="seconds")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="two areas of 20 switches, and 200 hosts")
    options = parser.parse_args()
    if options.quick:
        options.areas, options.switches, options.hosts, options.idle = 2, 20, 200, 2
    gc.disable()  # The generator makes few cycles, and shares the cores with what is measured.
    async with Rig() as rig, Fabric() as fabric:
        bed = Testbed(rig, fabric, options.areas, options.switches, options.seed)
        print(f"{options.areas} areas, {len(bed.graph)} switches, {len(bed.graph.edges)} links")
        await bed.converge()
        right = await bed.judge()
        bed.show_tables(list(bed.graph))
        print(f"writes:         {sum(switch.writes for switch in fabric.switches.values()):,}")
        if options.hosts:
            await bed.populate(options.hosts, options.idle)
    print(f"\nload average:   {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    if not right:
        raise SystemExit("The rules are wrong, so the time does not count.")


if __name__ == "__main__":
    asyncio.run(main())
