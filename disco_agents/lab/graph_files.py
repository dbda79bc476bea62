"""Reads graph files as multigraphs, keeping the spelling of labels, areas and costs."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from disco_agents.schemas.text_file import ConfigError, read_text

_GML_TOKEN = re.compile(
    r"""(?P<string>"[^"]*"?) | \#.* | \b(?:multigraph|key)[ \t]+\d+\b(?!\.) | (?P<start>\bgraph\s*\[)
    | \b(?P<key>area|label|cost)(?P<gap>\s+)(?P<bare>[^\s"\[\]\#]+)""",
    re.VERBOSE,
)
_DOT_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|/\*.*?\*/|//[^\n]*|\#[^\n]*|\S', re.DOTALL)
_ANGLE = re.compile("[<>]")
_DEEPEST_DOT = 6  # pydot's time doubles with each level.
_UNREADABLE = (nx.NetworkXError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""networkx and pydot check little of what they read."""


def read_gml(path: Path) -> nx.MultiGraph:
    def adapt(token: re.Match[str]) -> str:
        """Works around networkx, which reads 0.10 as 0.1 and refuses undeclared parallel edges."""
        if token["string"] and token[0].count('"') == 1:
            line = token.string.count("\n", 0, token.start()) + 1
            raise ConfigError(path, "not valid GML (a quote is not closed). Close it", line)
        if token["string"]:
            return token[0].replace("\n", " ") + "\n" * token[0].count("\n")
        if token["bare"]:
            return f'{token["key"]}{token["gap"]}"{token["bare"]}"'
        return f"{token[0]} multigraph 1 " if token["start"] else ""

    # Latin-1 is the character set that GML prescribes.
    text = _GML_TOKEN.sub(adapt, read_text(path, fallback="latin-1"))
    try:
        return nx.parse_gml(text.split("\n"), label=None)
    except _UNREADABLE as error:
        place = re.search(r" at \((\d+), \d+\)$", str(error))
        cause = str(error).removesuffix(place[0] if place else "")
        remedy = "Write graph [ node [ id 0 ] ... edge [ source 0 target 1 ] ... ]"
        raise ConfigError(path, f"not valid GML ({cause}). {remedy}", place and int(place[1])) from None


def read_graphml(path: Path) -> nx.MultiGraph:
    text = _read_xml(path)
    try:
        root = ElementTree.fromstring(text.lstrip())
        for key in root.iterfind("{*}key"):
            key.set("attr.type", "string")
        # networkx merges parallel edges that share an id, so each gets its own.
        for number, edge in enumerate(root.iterfind(".//{*}edge")):
            edge.set("id", f"e{number}")
        graph = nx.parse_graphml(ElementTree.tostring(root, encoding="unicode"), force_multigraph=True)
        _check_nodes(root, graph)
    except (ElementTree.ParseError, *_UNREADABLE) as error:
        raise ConfigError(path, f"not valid GraphML ({error}). Correct it, or export it again") from None
    for _, attributes in graph.nodes(data=True):
        attributes.update(graph.graph["node_default"] | attributes)
    for _, _, attributes in graph.edges(data=True):
        attributes.update(graph.graph["edge_default"] | attributes)
    return graph


def _check_nodes(root: ElementTree.Element, graph: nx.MultiGraph) -> None:
    """networkx makes up the nodes that edges name, and passes over nested and further graphs."""
    declared = [node.get("id") for node in root.iterfind(".//{*}node")]
    if None in declared:
        raise ValueError("a node has no id")
    if left_out := [name for name in declared if name not in graph]:
        raise ValueError(f"node {left_out[0]} is in a nested or second graph")
    if unknown := set(graph) - set(declared):
        raise ValueError(f"an edge ends at {min(unknown)}, which is no node")


def _read_xml(path: Path) -> str:
    """As Unicode if it is, since editors do not update the declaration; else as declared."""
    try:
        return read_text(path)
    except ConfigError:
        declared = re.match(r"""<\?xml[^>]*encoding=["']([\w-]+)""", read_text(path, fallback="latin-1"))
        return read_text(path, fallback=declared[1] if declared else None)


def _check_braces(path: Path, text: str) -> None:
    """pydot ignores whatever follows the first graph, so a stray brace would cut the network short."""
    depth = html = position = 0
    ended = False
    while token := (_ANGLE if html else _DOT_TOKEN).search(text, position):
        word, position, problem = token[0], token.end(), None
        if word == "<" or (html and word == ">"):
            html += 1 if word == "<" else -1
        elif word.startswith(("/*", "//", "#", ";")):
            continue
        elif ended:
            problem = "this follows the end of the graph. Check the braces, and keep one graph"
        elif word in ("{", "}"):
            depth += 1 if word == "{" else -1
            ended = depth == 0
            if depth > _DEEPEST_DOT:
                problem = f"braces nest over {_DEEPEST_DOT} deep. Use fewer subgraphs"
        if problem:
            raise ConfigError(path, problem, text.count("\n", 0, position) + 1)


def read_dot(path: Path) -> nx.MultiGraph:
    import pydot

    text = read_text(path)
    _check_braces(path, text)
    # pydot prints its syntax errors.
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            found, cause = pydot.graph_from_dot_data(text), printed.getvalue().strip().rpartition("\n")[2]
        except _UNREADABLE as error:
            found, cause = None, str(error)
    if not found:
        raise ConfigError(path, f"not valid DOT ({cause}). Write graph {{ A [area=x]; A -- B [cost=2] }}")
    dot: Any = found[0].obj_dict
    graph = nx.MultiDiGraph() if dot["type"] == "digraph" else nx.MultiGraph()
    _add_dot(graph, dot, {"node": {}, "edge": {}, "graph": {}})
    if dot["strict"]:
        return type(graph)(nx.DiGraph(graph) if graph.is_directed() else nx.Graph(graph))
    return graph


def _add_dot(graph: nx.MultiGraph, dot: Any, inherited: dict[str, dict[str, str]]) -> list[str]:
    """Adds a subgraph and returns its nodes. networkx's own reader drops subgraphs and defaults."""
    defaults = {kind: dict(values) for kind, values in inherited.items()}
    members: list[str] = []

    def add(end: Any) -> list[str]:
        if not isinstance(end, str):
            names = _add_dot(graph, end, defaults)
        else:
            without_port = re.match(r'"(?:\\.|[^"\\])*"|[^:]*', end)
            names = [_unquote(without_port[0] if without_port else end)]
            if names[0] not in graph:
                graph.add_nodes_from(names, **defaults["node"])
        members.extend(names)
        return names

    statements = [
        item for kind in ("nodes", "edges", "subgraphs") for same in dot[kind].values() for item in same
    ]
    for item in sorted(statements, key=lambda item: item["sequence"]):
        values = {_unquote(key): _unquote(value) for key, value in item["attributes"].items() if value}
        if item["type"] == "edge":
            tails, heads = (add(end) for end in item["points"])
            graph.add_edges_from((a, b, defaults["edge"] | values) for a in tails for b in heads)
        elif item["type"] != "node":
            add(item)
        elif item["name"] in defaults:
            defaults[item["name"]].update(values)
        else:
            graph.nodes[add(item["name"])[0]].update(values)
    return list(dict.fromkeys(members))


def _unquote(text: str) -> str:
    """\\N is Graphviz's default label, and stands for the node's name."""
    text = text[1:-1].replace('\\"', '"') if text.startswith('"') else text
    return "" if text == "\\N" else text


def read_topohub(name: str) -> nx.MultiGraph:
    try:
        import topohub
    except ImportError:
        remedy = "For named topologies, run: pip install topohub"
        raise ConfigError(name, f"no such file. {remedy}") from None
    try:
        data = topohub.get(name)
    except KeyError:
        remedy = "Give a graph file, or a topohub name such as topozoo/Abilene or sndlib/polska"
        raise ConfigError(name, f"no such file or topology. {remedy}") from None
    graph = nx.MultiGraph()
    graph.add_nodes_from((node["id"], {"label": node.get("name")}) for node in data["nodes"])
    graph.add_edges_from((edge["source"], edge["target"]) for edge in data["edges"])
    return graph
