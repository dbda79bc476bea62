"""Reads GraphML and SNDlib's XML. networkx's reader loses yEd's closed groups and Cytoscape's keys."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import networkx as nx

from disco_agents.lab.graph_attributes import DEMANDS, GROUPED
from disco_agents.schemas.text_file import ConfigError, read_text


def read_xml(path: Path) -> nx.MultiGraph:
    text, form = _decode(path), "GraphML"
    try:
        root = fromstring(text.lstrip())
        if root.find("{*}networkStructure") is not None:
            form = "SNDlib XML"
            return _sndlib(root)
        if (name := _name(root)) != "graphml":
            raise ValueError(f"it starts with <{name}>, not <graphml>")
        return _graphml(root)
    except (ParseError, RecursionError, ValueError) as error:
        raise ConfigError(path, f"not valid {form} ({error}). Correct it, or export it as GraphML") from None


def _decode(path: Path) -> str:
    """As Unicode if it is, since editors do not update the declaration; else as declared."""
    try:
        return read_text(path)
    except ConfigError:
        declared = re.match(r"""<\?xml[^>]*encoding=["']([\w-]+)""", read_text(path, fallback="latin-1"))
        return read_text(path, fallback=declared[1] if declared else None)


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _graphml(root: Element) -> nx.MultiGraph:
    if len(tops := root.findall("{*}graph")) != 1:
        raise ValueError(f"it has {len(tops)} graphs, not one")
    # Only yEd is known to mean a mere frame by a node that holds a graph.
    from_yed = any("yworks.com" in element.tag for element in root.iter())
    namespace = root.tag.removesuffix("graphml")
    nodes: list[Element] = []
    edges: list[tuple[Element, bool]] = []
    groups: dict[str | None, Element] = {}

    def collect(graph: Element, directed: bool) -> None:
        directed = {"directed": True, "undirected": False}.get(graph.get("edgedefault", ""), directed)
        for child in graph:
            kind, inner = _name(child), child.find("{*}graph")
            is_group = kind == "node" and (from_yed or "yfiles.foldertype" in child.attrib)
            if inner is not None and is_group:
                groups[child.get("id")] = child
                collect(inner, directed)
            elif inner is not None or kind == "graph":
                raise ValueError(f"{kind} {child.get('id')} has a nested graph, and is no group of yEd's")
            elif "yfiles.foldertype" in child.attrib:
                raise ValueError(f"group {child.get('id')} holds no graph")
            elif kind == "node":
                nodes.append(child)
            elif kind == "edge":
                edges.append((child, {"true": True, "false": False}.get(child.get("directed", ""), directed)))
            elif kind not in ("data", "desc", "key") and child.tag.startswith(namespace):
                raise ValueError(f"<{kind}> is neither a node nor an edge")

    collect(tops[0], False)
    written = root.findall(f".//{namespace}node") + root.findall(f".//{namespace}edge")
    if len(written) > len(nodes) + len(groups) + len(edges):
        raise ValueError("a node or an edge is outside the graph, or inside another")
    of_node, of_edge = _Keys(root, "node"), _Keys(root, "edge")
    graph = nx.MultiDiGraph() if any(directed for _, directed in edges) else nx.MultiGraph()
    graph.graph[GROUPED] = bool(groups)
    _add_nodes(graph, ((node.get("id"), of_node.attributes(node)) for node in nodes))
    for edge, directed in edges:
        a, b = edge.get("source"), edge.get("target")
        for end in {a, b} & groups.keys():
            name = of_node.attributes(groups[end]).get("label", end)
            raise ValueError(f"an edge ends at the group {name}, not at a node in it")
        _add_edge(graph, a, b, of_edge.attributes(edge))
        if graph.is_directed() and not directed:
            _add_edge(graph, b, a, of_edge.attributes(edge))
    return graph


class _Keys:
    """Those of one kind of element, since Cytoscape gives a node's key and an edge's the same id."""

    def __init__(self, root: Element, kind: str) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        for key in sorted(root.iterfind(".//{*}key"), key=lambda key: key.get("for") == kind):
            name = self._names[key.get("id", "")] = key.get("attr.name", key.get("id", ""))
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default", "").strip()):
                self._defaults[name] = default

    def attributes(self, element: Element) -> dict[str, str]:
        found = dict(element.attrib)  # People also write <edge cost="5">.
        for data in element.iterfind("{*}data"):
            if (key := data.get("key", "")) not in self._names:
                raise ValueError(f"the key {key} is not declared")
            if not len(data):
                found[self._names[key]] = data.text or ""
            elif label := _drawn_label(data):
                found["label"] = label
        return self._defaults | found


def _drawn_label(data: Element) -> str:
    """yEd has it as an element's text, and yEd Live also as an attribute. It may follow empty ones."""
    parts = (part for part in data.iter() if _name(part) in ("NodeLabel", "EdgeLabel", "Label", "Label.Text"))
    return next(filter(None, ((part.get("Text") or part.text or "").strip() for part in parts)), "")


def _add_nodes(graph: nx.MultiGraph, nodes: Iterable[tuple[str | None, dict[str, str]]]) -> None:
    for name, attributes in nodes:
        if name is None or name in graph:
            raise ValueError("a node has no id" if name is None else f"two nodes have the id {name}")
        graph.add_nodes_from([(name, attributes)])


def _add_edge(graph: nx.MultiGraph, a: str | None, b: str | None, attributes: dict[str, str]) -> None:
    for end in (a, b):
        if end not in graph:
            raise ValueError(f"an edge ends at {end}, which is no node")
    graph.add_edges_from([(a, b, attributes)])


def _sndlib(root: Element) -> nx.MultiGraph:
    def ends(element: Element) -> tuple[str, str]:
        return element.findtext("{*}source", "").strip(), element.findtext("{*}target", "").strip()

    graph = nx.MultiDiGraph()  # Some networks list each link in both directions.
    _add_nodes(graph, ((node.get("id"), {}) for node in root.iterfind(".//{*}nodes/{*}node")))
    for link in root.iterfind(".//{*}links/{*}link"):
        figures = {"capacity": "{*}preInstalledModule/{*}capacity", "routingcost": "{*}routingCost"}
        given = {key: link.findtext(place, "").strip() for key, place in figures.items()}
        _add_edge(graph, *ends(link), {key: text for key, text in given.items() if text.strip("0.")})
    if not graph.edges:
        raise ValueError("it has no links, like a demand matrix that belongs to a network file")
    demands = graph.graph[DEMANDS] = []
    for demand in root.iterfind("{*}demands/{*}demand"):
        (a, b), rate = ends(demand), float(demand.findtext("{*}demandValue", "nan"))
        if a not in graph or b not in graph or not 0 <= rate < math.inf:
            raise ValueError(f"demand {demand.get('id')} needs two of the nodes, and a value of 0 or more")
        demands.append((a, b, rate))
    return graph
