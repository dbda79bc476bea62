"""Networks with traffic matrices: YATES files, SNDlib's demands, and a gravity model for any graph."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import networkx as nx
import numpy as np

from disco_agents.lab.graph_attributes import DEMANDS
from disco_agents.lab.graphs import load_graph, load_topology, topology_from_graph
from disco_agents.routing.traffic import Vector
from disco_agents.schemas.text_file import ConfigError, read_lines, read_text, warn
from disco_agents.schemas.topology import Topology

_DEFAULT_CAPACITY = 1e9
_YATES_TRAFFIC = (".hosts", ".demand.txt")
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


def yates_stem(source: str) -> str | None:
    """`source` is the files' common stem, or any of them. A DOT file by itself is only a graph."""
    if any(Path(source + suffix).exists() for suffix in (".dot", *_YATES_TRAFFIC)):
        return source
    for ending in (".dot", *_YATES_TRAFFIC, "."):
        stem = source.removesuffix(ending)
        if any(Path(stem + suffix).exists() for suffix in _YATES_TRAFFIC):
            return stem
    return None


def read_yates(stem: str, areas: int) -> Workload:
    """Raises ConfigError."""
    dot, hosts_file = Path(f"{stem}.dot"), Path(f"{stem}.hosts")
    graph = load_graph(dot, also_read=("capacity", "type"))
    listed = _read_hosts(hosts_file, graph)
    hosts = {name for name, kind in graph.nodes(data="type", default="") if kind.lower() == "host"}
    unlisted = [name for name in graph if name in hosts and name not in listed]
    hosts.update(listed)
    switches = type(graph)()
    switches.add_nodes_from(name for name in graph if name not in hosts)
    switches.add_edges_from(edge for edge in graph.edges(data=True) if hosts.isdisjoint(edge[:2]))
    try:
        topology = _connected(topology_from_graph(switches, areas))
        attached = {name: _switch_of(graph, name, hosts) for name in listed if name in graph}
        if len(attached) < 2:
            raise ValueError(f"fewer than two of its nodes are in {hosts_file}. List the hosts there")
        capacity = _capacities(switches, topology)
    except ValueError as error:
        raise ConfigError(dot, str(error)) from None
    kept = [listed.index(name) for name in attached]
    matrices = _read_matrices(Path(f"{stem}.demand.txt"), len(listed))
    used = matrices[:, kept][:, :, kept]
    if unknown := [name for name in listed if name not in graph]:
        share = 1 - used.sum() / matrices.sum() if matrices.any() else 0
        problem = f"{dot.name} lacks {', '.join(unknown)}, so {100 * share:.3g} % of the demand is left out"
        warn(hosts_file, f"{problem}. Spell each host as the graph does.")
    if unlisted:
        warn(hosts_file, f"it lacks {', '.join(unlisted)}, so no traffic starts or ends there.")
    return Workload(topology, capacity, list(attached.items()), _off_diagonal(used))


def _read_hosts(path: Path, graph: nx.MultiGraph) -> list[str]:
    """As the graph spells them, where only the case differs."""
    spellings: dict[str, list[str]] = {}
    for name in graph:
        spellings.setdefault(name.casefold(), []).append(name)
    listed = []
    for name in re.findall(r'[^\s,;"]+', re.sub("#.*", "", read_text(path))):
        alike = spellings.get(name.casefold(), [])
        listed.append(alike[0] if len(alike) == 1 else name)
    for name, count in Counter(listed).items():
        if count > 1 and name in graph:
            raise ConfigError(path, f"{name} is listed twice. Give each row of the matrices its own host")
    return listed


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
            bits = 8 if text.endswith("Bps") else 1  # As YATES has it.
            capacities.append(float(found[1]) * _PREFIXES[found[2]] * bits)
    return np.array(capacities)


def _read_matrices(path: Path, size: int) -> Vector:
    matrices = []
    try:
        for number, line in enumerate(read_lines(path), 1):
            if words := line.partition("#")[0].split():
                matrices.append(_parse_matrix(words, size, path, number))
    except OSError as error:
        raise ConfigError(path, f"{error.strerror}. It should hold a traffic matrix on each line") from None
    if not matrices:
        raise ConfigError(path, "it is empty. Write a traffic matrix on each line")
    return np.array(matrices)


def _parse_matrix(words: list[str], size: int, path: Path, number: int) -> Vector:
    try:
        rates = np.array(words, np.float64).reshape(size, size)
    except ValueError:
        other = next(
            (word for word in words if not re.fullmatch(r"[+-]?\d*\.?\d+\.?([eE][+-]?\d+)?", word)), None
        )
        cause = f"`{other[:20]}` is no number" if other else f"it has {len(words)} numbers"
        remedy = f"Write {size * size} numbers with spaces between, for the {size} names in the hosts file"
        raise ConfigError(path, f"not a matrix ({cause}). {remedy}", number) from None
    np.fill_diagonal(rates, 0)
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise ConfigError(path, "a rate is negative or not finite. Write bit/s, or 0", number)
    return rates


def _off_diagonal(matrices: Vector) -> Vector:
    return matrices[:, ~np.eye(matrices.shape[1], dtype=bool)]


def generate(source: str, areas: int, count: int, seed: int) -> Workload:
    """SNDlib's demands, or else a gravity model's, varied over time. The unit is arbitrary."""
    path = Path(source)
    graph = None if path.suffix.lower() in (".yaml", ".yml") else load_graph(source)
    try:
        if graph is None:
            topology = _connected(load_topology(source, None if areas == 1 else areas))
        else:
            topology = _connected(topology_from_graph(graph, areas))
    except ConfigError:
        raise
    except ValueError as error:
        raise ConfigError(source, str(error)) from None
    if (unused := path.with_name(f"{path.stem}.demand.txt")).exists():
        warn(source, f"demands are generated, and {unused.name} is left out. It needs {path.stem}.dot.")
    return with_traffic(topology, count, seed, None if graph is None else _published(graph))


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


def _published(graph: nx.MultiGraph) -> Vector | None:
    position = {node: index for index, node in enumerate(graph)}
    base = np.zeros((len(position),) * 2)
    for a, b, rate in graph.graph.get(DEMANDS, ()):
        base[position[a], position[b]] += rate
    # Most of SNDlib's demands are undirected.
    return np.where(base > 0, base, base.T) if base.any() else None
