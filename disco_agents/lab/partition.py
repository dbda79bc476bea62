"""Splits a graph into connected parts."""

from collections import deque
from collections.abc import Hashable

import networkx as nx


def split(graph: nx.Graph, count: int) -> dict[Hashable, int]:
    """Each node's part, from 0 to count - 1. The result depends only on the order of nodes and edges.

    Parts grow in turn from seeds that lie far apart, so they are connected and of similar size. If the
    graph has more islands than parts, the remaining islands join the first part.
    """
    seeds = _spread_seeds(graph, count)
    parts = {seed: part for part, seed in enumerate(seeds)}
    frontiers = [deque(graph[seed]) for seed in seeds]
    while any(frontiers):
        for part, frontier in enumerate(frontiers):
            while frontier and frontier[0] in parts:
                frontier.popleft()
            if frontier:
                node = frontier.popleft()
                parts[node] = part
                frontier.extend(graph[node])
    return {node: parts.get(node, 0) for node in graph}


def _spread_seeds(graph: nx.Graph, count: int) -> list[Hashable]:
    distances = dict.fromkeys(graph, len(graph))
    seeds = []
    for _ in range(count):
        seed = max(distances, key=distances.__getitem__)
        seeds.append(seed)
        for node, hops in nx.single_source_shortest_path_length(graph, seed).items():
            distances[node] = min(distances[node], hops)
    return seeds
