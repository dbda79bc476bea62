"""Turns graph files, topohub names and lab files into the topology that lab and simulator build."""

import itertools
import math
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import networkx as nx

from disco_agents.lab.graph_attributes import left_out, respell
from disco_agents.lab.graph_files import read_dot, read_gml, read_topohub
from disco_agents.lab.graph_xml import read_xml
from disco_agents.lab.partition import split
from disco_agents.schemas.fields import check_area_name
from disco_agents.schemas.lab import load_lab, numbered_host
from disco_agents.schemas.text_file import CONTROL_CHARACTER, ConfigError, read_text, warn
from disco_agents.schemas.topology import AreaSpec, LinkSpec, SwitchSpec, Topology

_READERS = {
    ".gml": read_gml,
    ".graphml": read_xml,
    ".xml": read_xml,
    ".dot": read_dot,
    ".gv": read_dot,
}
_MAX_COST = 65535


def load_topology(source: str | Path, areas: int | None = None, tiers: int = 1) -> Topology:
    """Raises ConfigError. `areas` and `tiers` are those of `topology_from_graph`."""
    path = Path(source)
    if path.suffix.lower() in (".yaml", ".yml"):
        if areas is not None or tiers != 1:
            raise ConfigError(path, "a lab file sets its own areas and tiers. Leave those options out")
        return load_lab(path).topology()
    graph = load_graph(source)
    try:
        return topology_from_graph(graph, areas, tiers)
    except ValueError as error:
        raise ConfigError(source, str(error)) from None


def load_graph(source: str | Path, also_read: Iterable[str] = ()) -> nx.MultiGraph:
    """Raises ConfigError, and warns of what neither a topology nor the caller, by `also_read`, will use."""
    path = Path(source)
    if reader := _READERS.get(path.suffix.lower()):
        graph = reader(path)
    elif not path.exists():
        graph = read_topohub(str(source))
    elif path.is_file() and read_text(path, fallback="latin-1").startswith("?SNDlib"):
        raise ConfigError(
            path, "this is SNDlib's native format. Give its XML file, or a name like sndlib/polska"
        )
    else:
        raise ConfigError(path, f"unknown format. Give a file that ends in {', '.join(_READERS)} or .yaml")
    for problem in (*respell(graph), *left_out(graph, also_read)):
        warn(source, problem)
    return graph


def topology_from_graph(graph: nx.Graph, areas: int | None = None, tiers: int = 1) -> Topology:
    """A switch with one host for each node, with datapath ids from 1 in node order. Raises ValueError.

    Nodes may have a `label` and an `area`, edges a `cost`; the area `x.y` has the parent `x`. The graph is
    split automatically if `areas` is given or no node has one. Each tier above 1 adds a level of rooters.
    """
    if not graph:
        raise ValueError("the graph has no nodes. Add one for each switch")
    if tiers < 1:
        raise ValueError("there is at least one tier. Ask for 1 or more")
    labels = [_name(node, label) for node, label in graph.nodes(data="label")]
    names = dict(zip(graph, _unique(labels), strict=True))
    links = _links(graph, names)
    cabling = nx.Graph()
    cabling.add_nodes_from(names.values())
    cabling.add_edges_from((link.a, link.b) for link in links)

    area_of = {names[node]: _text(area) for node, area in graph.nodes(data="area")}
    if areas is not None or not any(area_of.values()):
        area_of = _automatic_areas(cabling, areas)
    parents = _parents(area_of)
    _add_tiers(parents, area_of, cabling, tiers - 1)

    switches = [SwitchSpec(name, area_of[name], dpid) for dpid, name in enumerate(cabling, 1)]
    host_names = _unique([f"h{switch.dpid}" for switch in switches], taken=cabling)
    return Topology(
        areas=tuple(AreaSpec(area, parent) for area, parent in parents.items()),
        switches=tuple(switches),
        links=tuple(links),
        hosts=tuple(map(numbered_host, host_names, cabling, itertools.count(1))),
    )


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()


def _name(node: Hashable, label: object) -> str:
    name = _text(label) or str(node)
    if not name or isinstance(label, list | dict) or CONTROL_CHARACTER.search(name):
        raise ValueError(f"node `{node}` has no usable name. Give it one label, of plain text")
    return name


def _unique(wanted: list[str], taken: Iterable[str] = ()) -> list[str]:
    """The first holder of a name keeps it; later ones get -2, -3 and so on."""
    used = set(taken)
    reserved = used | set(wanted)
    names = []
    for base in wanted:
        name, number = base, 1
        while name in (used if name == base else reserved):
            number += 1
            name = f"{base}-{number}"
        used.add(name)
        reserved.add(name)
        names.append(name)
    return names


def _links(graph: nx.Graph, names: dict[Hashable, str]) -> list[LinkSpec]:
    """Self-loops carry nothing and are left out. Two opposite directed edges are one cable."""
    links = []
    one_way: dict[tuple[str, str], list[int]] = {}
    for source, target, value in graph.edges(data="cost"):
        if source == target:
            continue
        a, b = names[source], names[target]
        cost = _cost(value, a, b)
        if opposite := one_way.get((b, a)):
            if cost not in opposite:
                raise ValueError(f"edge {a} - {b}: the two directions differ in cost. Give both the same")
            opposite.remove(cost)
            continue
        if graph.is_directed():
            one_way.setdefault((a, b), []).append(cost)
        links.append(LinkSpec(a, b, cost))
    return links


def _cost(value: Any, a: str, b: str) -> int:
    try:
        cost = float(_text(value) or 1)
    except ValueError:
        cost = math.nan
    if not (cost.is_integer() and 1 <= cost <= _MAX_COST):
        raise ValueError(
            f"edge {a} - {b}: the cost {value} is not a whole number from 1 to {_MAX_COST}. "
            "Scale or round the costs"
        )
    return int(cost)


def _automatic_areas(cabling: nx.Graph, count: int | None) -> dict[str, str]:
    if count is None:
        count = max(round(math.sqrt(len(cabling))), nx.number_connected_components(cabling))
    if not 1 <= count <= len(cabling):
        raise ValueError(f"cannot make {count} areas of {len(cabling)} switches. Ask for 1 to {len(cabling)}")
    return {str(switch): f"a{part + 1}" for switch, part in split(cabling, count).items()}


def _parents(area_of: dict[str, str]) -> dict[str, str | None]:
    """Every area that the dotted names imply, with its parent."""
    parents: dict[str, str | None] = {}
    for switch, area in area_of.items():
        if not area:
            raise ValueError(f"node {switch} has no area, though others do. Give one to all nodes or to none")
        levels = area.split(".")
        if not all(levels):
            raise ValueError(f"node {switch}: area `{area}` has an empty level. Write parent.child")
        parent = None
        for depth in range(1, len(levels) + 1):
            try:
                name = check_area_name(".".join(levels[:depth]))
            except ValueError as error:
                raise ValueError(f"node {switch}: area `{area}`: {error}") from None
            parents[name] = parent
            parent = name
    rooters = set(parents.values())
    for switch, area in area_of.items():
        if area in rooters:
            raise ValueError(
                f"area `{area}` has both switches ({switch}) and child areas. "
                f"Move its switches to a child of their own, such as `{area}.main`"
            )
    return parents


def _add_tiers(
    parents: dict[str, str | None], area_of: dict[str, str], cabling: nx.Graph, extra: int
) -> None:
    """Puts rooters over neighbouring top areas, level by level, ending in a single one."""

    def top(area: str) -> str:
        parent = parents[area]
        return area if parent is None else top(parent)

    for remaining in range(extra, 0, -1):
        tops = nx.Graph()
        tops.add_nodes_from(area for area, parent in parents.items() if parent is None)
        tops.add_edges_from((top(area_of[a]), top(area_of[b])) for a, b in cabling.edges)
        count = math.ceil(len(tops) ** (1 - 1 / remaining))
        wanted = ["root"] if remaining == 1 else [f"r{remaining - 1}-{part + 1}" for part in range(count)]
        rooters = _unique(wanted, taken=parents)
        parents.update({str(area): rooters[part] for area, part in split(tops, count).items()})
        parents.update(dict.fromkeys(rooters))
