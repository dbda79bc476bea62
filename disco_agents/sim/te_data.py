"""Networks with traffic matrices: YATES files, SNDlib's demands, and a gravity model for any graph."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import networkx as nx
import numpy as np

from disco_agents.lab.graph_files import read_dot
from disco_agents.lab.graphs import load_topology, topology_from_graph
from disco_agents.routing.traffic import Vector
from disco_agents.schemas.text_file import ConfigError, read_text
from disco_agents.schemas.topology import Topology

_DEFAULT_CAPACITY = 1e9
_PREFIXES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_MATRICES_PER_DAY, _DAILY_SWING = 96, 0.25
_MEMORY, _STEP = 0.9, 0.05


@dataclass(frozen=True)
class Workload:
    topology: Topology
    capacity: Vector
    """Link n of the topology is 2n from a to b, and 2n + 1 back."""
    hosts: list[tuple[str, str]]
    """Each one's name and switch."""
    matrices: Vector
    """bit/s, with a row for each matrix and a column for each of `pairs`."""

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return [(a, b) for a in range(len(self.hosts)) for b in range(len(self.hosts)) if a != b]

    @cached_property
    def ends(self) -> list[tuple[str, str]]:
        return [ends for link in self.topology.links for ends in ((link.a, link.b), (link.b, link.a))]


def is_yates(source: str) -> bool:
    return any(Path(source + suffix).exists() for suffix in (".dot", ".hosts", ".demand.txt"))


def read_yates(stem: str, areas: int) -> Workload:
    """Raises ConfigError."""
    dot = Path(f"{stem}.dot")
    graph, listed = read_dot(dot), read_text(Path(f"{stem}.hosts")).split()
    hosts = {name for name, kind in graph.nodes(data="type") if kind == "host" or name in listed}
    switches = type(graph)()
    switches.add_nodes_from(name for name in graph if name not in hosts)
    switches.add_edges_from(edge for edge in graph.edges(data=True) if hosts.isdisjoint(edge[:2]))
    try:
        topology = _connected(topology_from_graph(switches, areas))
        attached = {name: _switch_of(graph, name, hosts) for name in listed if name in graph}
        if len(attached) < 2:
            raise ValueError(f"fewer than two of its nodes are in {stem}.hosts. List the hosts there")
        capacity = _capacities(switches, topology)
    except ValueError as error:
        raise ConfigError(dot, str(error)) from None
    kept = [listed.index(name) for name in attached]
    matrices = _read_matrices(Path(f"{stem}.demand.txt"), len(listed))[:, kept][:, :, kept]
    return Workload(topology, capacity, list(attached.items()), _off_diagonal(matrices))


def _connected(topology: Topology) -> Topology:
    graph = nx.Graph((link.a, link.b) for link in topology.links)
    if len(graph) < max(len(topology.switches), 2) or not nx.is_connected(graph) or topology.bridges:
        raise ValueError("cables must join two or more switches into one network. Add the missing links")
    return topology


def _switch_of(graph: nx.MultiGraph, host: str, hosts: set[str]) -> str:
    switches = set(nx.all_neighbors(graph, host)) - hosts
    if len(switches) != 1:
        raise ValueError(f"host {host} is linked to {len(switches)} switches. Link it to one")
    return str(switches.pop())


def _capacities(switches: nx.MultiGraph, topology: Topology) -> Vector:
    given: dict[tuple[str, str], list[str | None]] = {}
    for a, b, text in switches.edges(data="capacity"):
        given.setdefault((a, b), []).append(text)
        if not switches.is_directed():
            given.setdefault((b, a), []).append(text)
    capacities = []
    for link in topology.links:
        for a, b in ((link.a, link.b), (link.b, link.a)):
            if not given.get((a, b)):
                raise ValueError(f"the link {b} -> {a} has no way back. Add {a} -> {b}")
            text = given[a, b].pop(0) or ""
            found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) *([kmgt]?)(?:bps)?", text.lower())
            if not found or not float(found[1]):
                raise ValueError(f'the link {a} -> {b} has the capacity "{text}". Write one like "1Gbps"')
            capacities.append(float(found[1]) * _PREFIXES[found[2]])
    return np.array(capacities)


def _read_matrices(path: Path, size: int) -> Vector:
    matrices = []
    try:
        with path.open(errors="replace") as lines:
            for number, line in enumerate(lines, 1):
                if line.strip():
                    matrices.append(_parse_matrix(line, size, path, number))
    except OSError as error:
        raise ConfigError(path, f"{error.strerror}. It should hold a traffic matrix on each line") from None
    if not matrices:
        raise ConfigError(path, "it is empty. Write a traffic matrix on each line")
    return np.array(matrices)


def _parse_matrix(line: str, size: int, path: Path, number: int) -> Vector:
    try:
        rates = np.array(line.split(), np.float64).reshape(size, size)
    except ValueError:
        remedy = f"Write {size * size} numbers, one for each pair of the {size} names in the hosts file"
        raise ConfigError(path, f"not a matrix. {remedy}", number) from None
    np.fill_diagonal(rates, 0)
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise ConfigError(path, "a rate is negative or not finite. Write bit/s, or 0", number)
    return rates


def _off_diagonal(matrices: Vector) -> Vector:
    return matrices[:, ~np.eye(matrices.shape[1], dtype=bool)]


def generate(source: str, areas: int, count: int, seed: int) -> Workload:
    """SNDlib's demands, or else a gravity model's, varied over time. The unit is arbitrary."""
    lab_file = Path(source).suffix.lower() in (".yaml", ".yml")
    try:
        topology = _connected(load_topology(source, None if lab_file and areas == 1 else areas))
    except ValueError as error:
        raise ConfigError(source, str(error)) from None
    return with_traffic(topology, count, seed, _published(source))


def with_traffic(topology: Topology, count: int, seed: int, base: Vector | None = None) -> Workload:
    """Each host's sending and receiving drift by about 5 % a matrix, under a common daily cycle."""
    random, size = np.random.default_rng(seed), len(topology.switches)
    if base is None:
        base = np.outer(random.exponential(size=size), random.exponential(size=size))
    drift, matrices = np.zeros((2, size)), []
    for number in range(count):
        day = 1 + _DAILY_SWING * np.sin(2 * np.pi * number / _MATRICES_PER_DAY)
        matrices.append(base * day * np.outer(*np.exp(drift)))
        drift = _MEMORY * drift + random.normal(0, _STEP, drift.shape)
    capacity = np.repeat([float(link.rate or _DEFAULT_CAPACITY) for link in topology.links], 2)
    hosts = [(f"h{switch.dpid}", switch.name) for switch in topology.switches]
    return Workload(topology, capacity, hosts, _off_diagonal(np.array(matrices)))


def _published(source: str) -> Vector | None:
    if not source.startswith("sndlib/") or Path(source).exists():
        return None
    import topohub

    data = topohub.get(source)
    position = {node["id"]: index for index, node in enumerate(data["nodes"])}
    base = np.zeros((len(position),) * 2)
    for a, row in data["graph"].get("demands", {}).items():
        for b, rate in row.items():
            base[position[a], position[b]] = rate
    # Most of SNDlib's demands are undirected.
    return np.where(base > 0, base, base.T) if base.any() else None
