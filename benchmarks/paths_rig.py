"""Real nodes whose network models describe a large network that has no switches. See `benchmarks.paths`."""

import asyncio
import contextvars
import gc
import math
import random
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import process_time
from typing import NamedTuple
from unittest.mock import patch

import networkx as nx
from scipy.sparse import csgraph

from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.network.events import AnchorChanged, Event, PathsChanged
from disco_agents.network.ports import Port, PortId, PortKind, Switch
from disco_agents.node import Node
from disco_agents.routing.routes import Route
from disco_agents.schemas.config import Config
from disco_agents.schemas.paths import Host

AREA_SIZE = 100
_DEGREE, _HIGHEST_COST = 4, 10
_CHECKED_HOSTS = 20
_node: contextvars.ContextVar[str] = contextvars.ContextVar("node")


class Shape(NamedTuple):
    switches: int
    tiers: int
    borders: int = 10
    """Of an area's 100 switches."""
    offer_all: bool = False


@contextmanager
def cpu_by_node() -> Iterator[dict[str, float]]:
    """Charges each callback of the loop to the node in whose context it runs."""
    spent: dict[str, float] = defaultdict(float)
    untimed = asyncio.Handle._run

    def timed(handle: asyncio.Handle) -> None:
        node, began = handle._context.get(_node), process_time()  # type: ignore[attr-defined]
        untimed(handle)
        if node:
            spent[node] += process_time() - began

    gc.freeze()
    with patch.object(asyncio.Handle, "_run", timed):
        yield spent


def make_graph(shape: Shape) -> nx.Graph:
    """Switch n is in area n // 100. The first cables form a ring of the areas; the others are random."""
    graph, count = nx.Graph(), shape.switches // AREA_SIZE
    graph.add_nodes_from(range(shape.switches))
    firsts = range(0, shape.switches, AREA_SIZE)
    for first in firsts:
        while not nx.is_connected(area := nx.random_regular_graph(_DEGREE, AREA_SIZE)):
            pass
        graph.add_edges_from((first + a, first + b) for a, b in area.edges)
    free = [random.sample(range(first, first + AREA_SIZE), shape.borders) for first in firsts]
    graph.add_edges_from((free[area - 1].pop(), free[area].pop()) for area in range(count))
    while len(left := [ends for ends in free if ends]) > 1:
        fullest = max(left, key=len)
        graph.add_edge(fullest.pop(), random.choice([ends for ends in left if ends is not fullest]).pop())
    for link in graph.edges.values():
        link["weight"] = random.randint(1, _HIGHEST_COST)
    return graph


def area_of(switch: int) -> str:
    return f"area{switch // AREA_SIZE}"


def parents_of(shape: Shape) -> dict[str, str | None]:
    areas = [area_of(switch) for switch in range(0, shape.switches, AREA_SIZE)]
    if shape.tiers == 1:
        return dict.fromkeys(areas)
    if shape.tiers == 2:
        return {"top": None} | dict.fromkeys(areas, "top")
    size = round(math.sqrt(len(areas)))
    middle = {area: f"middle{number // size}" for number, area in enumerate(areas)}
    return {"top": None} | dict.fromkeys(middle.values(), "top") | middle


class Area:
    """Asks its node for routes and next hops whenever `openflow.forwarding` would."""

    def __init__(self, node: Node, context: contextvars.Context) -> None:
        self.network, self.paths, self.context = node.network, node.network.paths, context
        self._hosts: dict[str, Host] = {}
        self._routes: dict[str, tuple[Route | None, str | None]] = {}
        self._due: dict[str, Host] = {}

    def compute_routes(self) -> int:
        self._hosts = {host.anchor: host for host in self.network.hosts}
        self._due = dict(self._hosts)
        self._flush()
        return len(self._hosts)

    def follow_changes(self) -> None:
        self.compute_routes()
        self.network.listen(self._note)

    def _note(self, event: Event) -> None:
        waiting = bool(self._due)
        if isinstance(event, PathsChanged):
            self._due.update(self._hosts)
        elif isinstance(event, AnchorChanged) and event.name in self._hosts:
            self._due[event.name] = self._hosts[event.name]
        if self._due and not waiting:
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        due, self._due = self._due, {}
        for name, host in due.items():
            self._routes[name] = self.paths.route(host), self.paths.part(host)
        for switch in self.paths.interior.switches:
            self.paths.interior.hops_towards(switch)


class Rig:
    """A port's number is that of the switch at its far end."""

    def __init__(self, shape: Shape) -> None:
        self.graph, self.bus, self._shape = make_graph(shape), MemoryBus(), shape
        self.nodes: dict[str, Node] = {}
        self.areas: list[Area] = []
        self.hosts = [
            Host(mac=(2 << 40 | switch).to_bytes(6).hex(":"), area=area_of(switch), switch=switch, port=0)
            for switch in self.graph
        ]
        self._costs = {frozenset((a, b)): cost for a, b, cost in self.graph.edges(data="weight")}

    async def start(self) -> None:
        for name, parent in parents_of(self._shape).items():
            context = contextvars.Context()
            context.run(_node.set, name)
            self.nodes[name] = await asyncio.create_task(self._boot(name, parent), context=context)
            if name.startswith("area"):
                self.nodes[name].network.brokers = dict.fromkeys(parents_of(self._shape))
                self.areas.append(Area(self.nodes[name], context))
        for number, area in enumerate(self.areas):
            area.context.run(self._discover, number)
            for host in self.hosts[number * AREA_SIZE :][:AREA_SIZE]:
                area.context.run(area.network.hosts.set, area.network.own, host.mac, host)
        await asyncio.sleep(2)
        await self.rest()

    async def _boot(self, name: str, parent: str | None) -> Node:
        config = Config.model_validate(
            {
                "area": name,
                "parent": parent,
                "secret": "a benchmark's secret",
                "messenger": {"driver": "memory"},
                "agents": ["connectivity", "reachability"],
                "hosts": {"offered": self._shape.switches} if self._shape.offer_all else {},
            }
        )
        node = Node(config, MemoryDriver(config, self.bus))
        await node.start()
        return node

    async def stop(self) -> None:
        for node in self.nodes.values():
            if errors := [agent.last_error for agent in node.report.agents() if agent.errors]:
                raise SystemExit(f"An agent of {node.config.area} failed: {errors[0]}")
            await node.stop(graceful=False)

    async def rest(self) -> None:
        await asyncio.sleep(0.02)
        while self.bus.in_flight or not all(node.idle for node in self.nodes.values()):
            await asyncio.sleep(0.01)

    def _discover(self, number: int) -> None:
        switches, ports = range(number * AREA_SIZE, (number + 1) * AREA_SIZE), {}
        for here, there, cost in self.graph.edges(switches, data="weight"):
            kind = PortKind.INTERIOR if there in switches else PortKind.PEERING
            ends = PortId(area_of(here), here, there), PortId(area_of(there), there, here)
            for near, far in (ends, ends[::-1]):
                if near.switch in switches:
                    ports[near.end] = Port(near, kind, (far,), cost)
        self.areas[number].network.set_topology({dpid: Switch(label=dpid) for dpid in switches}, ports)

    def set_link(self, a: int, b: int, up: bool) -> None:
        if up:
            self.graph.add_edge(a, b, weight=self._costs[frozenset((a, b))])
        else:
            self.graph.remove_edge(a, b)
        for number in sorted({a // AREA_SIZE, b // AREA_SIZE}):
            asyncio.get_running_loop().call_soon(self._discover, number, context=self.areas[number].context)

    def path(self, at: int, target: int) -> list[int]:
        host, path = self.hosts[target], [at]
        while at != target:
            paths = self.areas[at // AREA_SIZE].paths
            if (route := paths.route(host)) is None:
                break
            if goals := route.steps[at].switches:
                hops = paths.interior.hops_towards(goal := goals[0])
                while at != goal:
                    path.append(at := hops[at].port)
            if len(path) > len(self.hosts):
                raise SystemExit(f"The path to switch {target} loops: {path[-20:]}")
            if at != target:
                path.append(at := route.steps[at].ports[0])
        return path

    async def look_up(self, pairs: list[tuple[int, int]]) -> int:
        """Has each area on the way find the host, as its first frame would. Says how many had to ask."""
        asked: set[tuple[int, int]] = set()
        while stuck := {
            (end // AREA_SIZE, target) for at, target in pairs if (end := self.path(at, target)[-1]) != target
        }:
            if again := stuck & asked:
                raise SystemExit("Area {} has no route to the host on switch {}".format(*min(again)))
            asked |= stuck
            await asyncio.wait([self._find(self.areas[number], target) for number, target in sorted(stuck)])
            await self.rest()
        return len(asked)

    def _find(self, area: Area, target: int) -> asyncio.Task[Host | None]:
        return asyncio.create_task(area.network.find(self.hosts[target].mac), context=area.context)

    def check_first_steps(self) -> None:
        """Each way on that a switch is given must lie on a shortest path."""
        targets = random.sample(range(len(self.hosts)), _CHECKED_HOSTS)
        trees = csgraph.dijkstra(nx.to_scipy_sparse_array(self.graph, dtype=float), indices=targets)
        for target, left in zip(targets, trees.tolist(), strict=True):
            for area in self.areas:
                if host := area.network.hosts.get(self.hosts[target].mac):
                    route = area.paths.route(host)
                    for switch in area.paths.interior.switches:
                        step = route and route.steps.get(switch)
                        hops = area.paths.interior.hops_towards
                        ports = (
                            [*step.ports, *(hops(goal)[switch].port for goal in step.switches)]
                            if step
                            else []
                        )
                        costs = {self.graph[switch][port]["weight"] + left[port] for port in ports}
                        if costs != {left[switch]} and switch != target:
                            raise SystemExit(f"Switch {switch} is not on a shortest path to switch {target}")
