"""Two trees towards one root, such that no single avoidable failure breaks both paths of any vertex.

These are maximally redundant trees (RFC 7811), here from an st-numbering of each block: red paths
fall in that numbering and blue ones rise, so they meet only in the cut vertices between blocks.
"""

from collections.abc import Sequence
from typing import NamedTuple


class Arc(NamedTuple):
    name: int
    head: int
    weight: int


Arcs = Sequence[Sequence[Arc]]


class Trees(NamedTuple):
    """Each vertex's first arc. Where red and blue are the same, that arc is a bridge."""

    red: dict[int, Arc]
    blue: dict[int, Arc]
    cut_vertices: set[int]


def redundant_trees(arcs: Arcs, root: int) -> Trees:
    trees = Trees({}, {}, set())
    for gate, *members in _numbered_blocks(arcs, root):
        if gate != root:
            trees.cut_vertices.add(gate)
        last = members[-1]
        closing = min((arc for arc in arcs[last] if arc.head == gate), key=lambda arc: arc.weight)
        _descend(arcs, gate, members, trees.red, {last: closing})
        _descend(arcs, gate, members[::-1], trees.blue, trees.red)
    return trees


def _descend(arcs: Arcs, gate: int, order: list[int], tree: dict[int, Arc], taken: dict[int, Arc]) -> None:
    """The shortest ways to `gate` over earlier vertices, off the other colour's arc where possible."""
    distance = {gate: 0}
    for vertex in order:
        other = taken.get(vertex)
        _, distance[vertex], tree[vertex] = min(
            (arc == other, arc.weight + distance[arc.head], arc)
            for arc in arcs[vertex]
            if arc.head in distance
        )


def _numbered_blocks(arcs: Arcs, root: int) -> list[list[int]]:
    """Each block in st-order (Tarjan, 1986): its vertex nearest the root first, a neighbour of that last."""
    rank, parent, low = {root: 0}, {}, {root: root}
    stack = [(root, iter(arcs[root]))]
    while stack:
        vertex, rest = stack[-1]
        for arc in rest:
            if arc.head not in rank:
                rank[arc.head], parent[arc.head], low[arc.head] = len(rank), vertex, vertex
                stack.append((arc.head, iter(arcs[arc.head])))
                break
            if rank[arc.head] < rank[low[vertex]]:
                low[vertex] = arc.head
        else:
            stack.pop()
            if stack and rank[low[vertex]] < rank[low[parent[vertex]]]:
                low[parent[vertex]] = low[vertex]

    blocks: list[list[int]] = []
    block_of: dict[int, list[int]] = {}
    lies_above: dict[int, bool] = {}
    for vertex, above in parent.items():
        if low[vertex] == above:
            block = [above, vertex]
            blocks.append(block)
        else:
            block = block_of[above]
            after = low[vertex] != block[0] and lies_above[low[vertex]]
            block.insert(block.index(above) + after, vertex)
            lies_above[above] = not after
        block_of[vertex] = block
    return blocks
