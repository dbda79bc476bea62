"""Reads GML, DOT and topohub's networks as multigraphs, keeping the spelling of labels, areas and costs."""

import contextlib
import html
import io
import re
from collections import Counter
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import networkx as nx

from disco_agents.lab.graph_attributes import DEMANDS, GROUPED
from disco_agents.schemas.text_file import ConfigError, read_text

_GML_TOKEN = re.compile(
    r"""(?P<string>"[^"]*"?) | \#.* | \b(?P<list>(?i:graph|node|edge))\s*\[
    | \b(?P<key>[A-Za-z]\w*)(?P<gap>\s+)(?P<bare>[^\s"\[\]\#]+)""",
    re.VERBOSE,
)
_DOT_MISREAD = re.compile(
    r""" "(?:\\.|[^"\\])*" | /\*.*?\*/ | //[^\n]* | \#[^\n]*
    | (?P<word>\b(?:name|src|dst)(?=\s*=))
    | (?P<equals>=\s*)(?P<number>-?[\d.][\w.]*(?:(?<=[eE])[+-]\d+)?)""",
    re.VERBOSE | re.DOTALL,
)
_DOT_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|/\*.*?\*/|//[^\n]*|\#[^\n]*|\S', re.DOTALL)
_ANGLE = re.compile("[<>]")
_DEEPEST_DOT = 6  # pydot's time doubles with each level.
_UNREADABLE = (nx.NetworkXError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""networkx and pydot check little of what they read."""


def read_gml(path: Path) -> nx.MultiGraph:
    written: Counter[str] = Counter()

    def adapt(token: re.Match[str]) -> str:
        """Works around networkx, which reads 0.10 as 0.1, and refuses bare words and parallel edges."""
        if token["string"] and token[0].count('"') == 1:
            line = token.string.count("\n", 0, token.start()) + 1
            raise ConfigError(path, "not valid GML (a quote is not closed). Close it", line)
        if token["string"]:
            return token[0].replace("\n", " ") + "\n" * token[0].count("\n")
        if token["list"]:
            written[kind := token["list"].lower()] += 1
            return token[0].lower() + (" multigraph 1 " if kind == "graph" else "")
        if token["key"] in (None, "multigraph", "key"):
            return "\n" * token[0].count("\n")
        if token["key"] in ("id", "source", "target", "directed"):
            return token[0]
        return f'{token["key"]}{token["gap"]}"{token["bare"]}"'

    # Latin-1 is the character set that GML prescribes.
    text = _GML_TOKEN.sub(adapt, read_text(path, fallback="latin-1"))
    try:
        graph = nx.parse_gml(text.split("\n"), label=None)
        # networkx takes these for attributes.
        if written["node"] > len(graph) or written["edge"] > graph.number_of_edges():
            raise ValueError("a node or an edge is outside the graph's brackets, or inside another's")
        for key, value in graph.graph.items():
            if isinstance(value, dict | list) and get_close_matches(key, ("node", "edge"), cutoff=0.75):
                raise ValueError(f"`{key}` is neither `node` nor `edge`")
        _dissolve_groups(graph)
    except _UNREADABLE as error:
        place = re.search(r" at \((\d+), \d+\)$", str(error))
        cause = str(error).removesuffix(place[0] if place else "")
        remedy = "Write graph [ node [ id 0 ] ... edge [ source 0 target 1 ] ... ]"
        raise ConfigError(path, f"not valid GML ({cause}). {remedy}", place and int(place[1])) from None
    return graph


def _dissolve_groups(graph: nx.MultiGraph) -> None:
    """In yEd's GML a group is a node beside its members."""
    groups = [node for node, mark in graph.nodes(data="isGroup") if mark == "1"]
    for group in groups:
        if graph.degree(group):
            name = graph.nodes[group].get("label", group)
            raise ValueError(f"an edge ends at the group {name}, not at a node in it")
    graph.remove_nodes_from(groups)
    graph.graph[GROUPED] = bool(groups)


def _check_braces(path: Path, text: str) -> None:
    """pydot ignores whatever follows the first graph, so a stray brace would cut the network short."""
    depth = angles = position = 0
    ended = False
    while token := (_ANGLE if angles else _DOT_TOKEN).search(text, position):
        word, position, problem = token[0], token.end(), None
        if word == "<" or (angles and word == ">"):
            angles += 1 if word == "<" else -1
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
    text = _DOT_MISREAD.sub(_quoted, text)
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
    try:
        _add_dot(graph, dot, {"node": {}, "edge": {}, "graph": {}})
    except ValueError as error:
        raise ConfigError(path, str(error)) from None
    if dot["strict"]:
        return type(graph)(nx.DiGraph(graph) if graph.is_directed() else nx.Graph(graph))
    return graph


def _quoted(token: re.Match[str]) -> str:
    """pydot fails on attributes that are named like its own arguments, and cuts 1e3 or 1Gbps down to 1."""
    if token["number"]:
        return f'{token["equals"]}"{token["number"]}"'
    return f'"{token["word"]}"' if token["word"] else token[0]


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
        for key, value in item["attributes"].items():
            if value is None and key[0].isdigit():
                raise ValueError(
                    f"`{key}` stands alone among attributes. Quote values with a comma or a space"
                )
        if item["type"] == "edge":
            tails, heads = (add(end) for end in item["points"])
            graph.add_edges_from((a, b, defaults["edge"] | values) for a in tails for b in heads)
        elif item["type"] != "node":
            add(item)
        elif item["name"] in defaults:
            defaults[item["name"]].update(values)
        else:
            graph.nodes[add(item["name"])[0]].update(values)
    if dot["name"].strip('"').startswith("cluster") or "area" in dot["attributes"] | defaults["graph"]:
        graph.graph[GROUPED] = True
    return list(dict.fromkeys(members))


def _unquote(text: str) -> str:
    """\\N is Graphviz's default label, and stands for the node's name."""
    if text.startswith("<"):
        return html.unescape(re.sub("<[^>]*>", "", text[1:-1]))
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
    if name.startswith("sndlib/"):
        rows = data["graph"].get("demands", {}).items()
        graph.graph[DEMANDS] = [(a, b, rate) for a, row in rows for b, rate in row.items()]
    return graph
