"""Finds a graph's labels, areas and costs as other tools spell them, and names what is left out."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Any

import networkx as nx

GROUPED = "has groups"
"""A key of `graph.graph`, set by a reader that has dissolved groups or clusters."""
DEMANDS = "SNDlib demands"
"""Another: the source, target and rate of each."""

_SERIAL_NUMBER = re.compile(r"n?-?\d+")
_LIKE_COSTS = {"weight", "value", "metric", "label", "routingcost"}
_LIKE_RATES = {"capacity", "bandwidth", "bw", "rate", "speed", "linkspeedraw", "delay", "latency", "loss"}


def respell(graph: nx.MultiGraph) -> list[str]:
    """Puts the attributes' names in lower case, in place. Returns warnings."""
    warnings = {}
    for *_, attributes in (*graph.nodes(data=True), *graph.edges(data=True)):
        for key in [key for key in attributes if key != key.strip().lower()]:
            value, usual = attributes.pop(key), key.strip().lower()
            if attributes.get(usual, "") == "":
                attributes[usual] = value
            elif value not in ("", attributes[usual]) and usual in ("label", "area", "cost", "capacity"):
                warnings[key] = f"`{key}` is left out where `{usual}` is given too. Keep one of them."
        for key in ("area", "cost"):
            if attributes.get(key) == "NaN":  # igraph's missing number.
                del attributes[key]
    # igraph and Cytoscape number the nodes, and keep what the user called them in an attribute.
    if all(_SERIAL_NUMBER.fullmatch(str(node)) for node in graph):
        for _, attributes in graph.nodes(data=True):
            if name := attributes.get("label") or attributes.get("name") or attributes.get("shared name"):
                attributes["label"] = name
    return list(warnings.values())


def left_out(graph: nx.MultiGraph, also_read: Iterable[str] = ()) -> Iterator[str]:
    """Warnings about what seems meant to shape the network, and does not. Colours and places get none."""
    on_nodes = _given(attributes for _, attributes in graph.nodes(data=True))
    on_edges = _given(attributes for *_, attributes in graph.edges(data=True))
    for given, kind, known in ((on_nodes, "node", ("label", "area")), (on_edges, "edge", ("cost",))):
        for key in sorted(given.keys() - {*known, *also_read}):
            if close := get_close_matches(key[:100], known, n=1, cutoff=0.75):
                yield f"the {kind} attribute `{key}` is left out. Did you mean `{close[0]}`?"
    if "cost" in on_nodes:
        yield "`cost` on a node is left out. Give it to the edges."
    if "area" in on_edges and "area" not in on_nodes:
        yield "`area` on an edge is left out. Give it to the nodes."
    if "name" in on_nodes and "label" not in on_nodes:
        yield "the node attribute `name` is left out. Call it `label` to name the switches by it."
    for key in sorted(_LIKE_COSTS & on_edges.keys()) if "cost" not in on_edges else ():
        if any(
            re.fullmatch(r"[\d.]+", value) and not re.fullmatch(r"1|1\.0+", value) for value in on_edges[key]
        ):
            yield f"the edge attribute `{key}` is left out, and every link costs 1. Call it `cost` to use it."
    if rates := sorted(_LIKE_RATES.difference(also_read) & on_edges.keys()):
        yield f"the edges' `{'`, `'.join(rates)}` is left out. A lab file can give links a rate and a delay."
    if "type" not in also_read and "host" in {kind.lower() for kind in on_nodes.get("type", ())}:
        yield "nodes of the type `host` become switches. Remove them: each switch gets a host of its own."
    if graph.graph.get(GROUPED) and "area" not in on_nodes:
        yield "groups are left out, and their members are read. To make areas, give each node an `area`."
    if loops := list(nx.nodes_with_selfloops(graph)):
        name = graph.nodes[loops[0]].get("label") or loops[0]
        yield f"edges from a node to itself, as at {name}, are left out."


def _given(all_attributes: Iterable[dict[str, Any]]) -> dict[str, set[str]]:
    """Each attribute's values."""
    given: dict[str, set[str]] = {}
    for attributes in all_attributes:
        for key, value in attributes.items():
            if value is not None and (text := str(value).strip()):
                given.setdefault(key, set()).add(text)
    return given
