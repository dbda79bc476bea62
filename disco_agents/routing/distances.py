"""Shortest distances in an undirected graph, kept up to date."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Indices = NDArray[np.intp]

CACHE_SIZE = 1 << 16
"""Elements in an intermediate array: more would leave the processor's cache."""
_MOST_CHECKED_EDGES = 4096  # Beyond this, finding the affected rows costs more than searching again.
_MOST_DENSE_WORK = 160
"""Vertices squared for each source, up to which all pairs are found without scipy."""


class Edges(NamedTuple):
    """Each once in each direction, in the order of their keys."""

    keys: Indices
    """`tail * number of vertices + head`."""
    weights: Matrix

    def at(self, keys: Indices) -> Matrix:
        """The weights of sorted `keys`, which include ours."""
        weights = np.full(len(keys), np.inf)
        weights[np.searchsorted(keys, self.keys)] = self.weights
        return weights


def no_edges(size: int) -> Matrix:
    return np.full((size, size), np.inf)


def min_plus(first: Matrix, second: Matrix) -> Matrix:
    """From each row of `first` to each column of `second`, by the best of the points between them."""
    # Transposed, because rows are many and columns few, and numpy is quick along the last axis.
    shortest, across = np.full((second.shape[1], len(first)), np.inf), np.ascontiguousarray(first.T)
    stride = CACHE_SIZE // (shortest.size + 1) + 1
    for start in range(0, len(second), stride):
        sums = second[start : start + stride, :, None] + across[start : start + stride, None]
        np.minimum(shortest, np.minimum.reduce(sums), out=shortest)
    return shortest.T


def row_bytes(array: NDArray[Any]) -> list[bytes]:
    """To compare rows, and to look them up."""
    if not array.size:
        return [b""] * len(array)
    rows: list[bytes] = np.ascontiguousarray(array).view(f"V{array[0].nbytes}").ravel().tolist()
    return rows


def _search_all(size: int, edges: Edges) -> Matrix:
    """A small graph is done before scipy has checked its input, and a node is smaller without scipy."""
    distances = no_edges(size)
    distances.flat[edges.keys] = edges.weights
    np.fill_diagonal(distances, 0)
    for row in distances:
        np.minimum(distances, row[:, None] + row, out=distances)
    return distances


def _search(size: int, edges: Edges, sources: Indices) -> Matrix:
    from scipy.sparse import csgraph, csr_matrix

    starts = np.searchsorted(edges.keys, np.arange(size + 1) * size)
    graph = csr_matrix((edges.weights, edges.keys % size, starts), shape=(size, size))
    found: Matrix = csgraph.dijkstra(graph, indices=sources)
    return found


class DistanceTable:
    """`rows[i, j]` is the distance from source i to vertex j. An update replaces it, and never alters it."""

    def __init__(self) -> None:
        self._vertices: Sequence[Hashable] = ()
        self._sources: Indices = np.arange(0)
        self._edges = Edges(np.arange(0), np.zeros(0))
        self.rows = no_edges(0)
        self.searches = 0

    def update(self, vertices: Sequence[Hashable], weights: Matrix, sources: int) -> None:
        """The first `sources` vertices are the sources."""
        keys = np.flatnonzero(np.isfinite(weights))
        self.update_sparse(vertices, Edges(keys, weights.flat[keys]), np.arange(sources))

    def update_sparse(self, vertices: Sequence[Hashable], edges: Edges, sources: Indices) -> None:
        """Searches again from the sources that the change can affect."""
        if vertices == self._vertices and np.array_equal(sources, self._sources):
            stale, rows = self._affected(edges), self.rows.copy()
        else:
            stale, rows = np.arange(len(sources)), np.empty((len(sources), len(vertices)))
        if len(stale) and len(vertices) ** 2 <= _MOST_DENSE_WORK * max(len(sources), 10):
            rows = _search_all(len(vertices), edges)[sources]
        elif len(stale):
            rows[stale] = _search(len(vertices), edges, sources[stale])
        self._vertices, self._edges, self._sources, self.rows = vertices, edges, sources, rows
        self.searches += len(stale)

    def _affected(self, edges: Edges) -> Indices:
        keys, old, new = edges.keys, self._edges.weights, edges.weights
        if not np.array_equal(keys, self._edges.keys):
            keys = np.sort(np.concatenate((keys, self._edges.keys)), kind="stable")
            keys = keys[np.diff(keys, prepend=-1) > 0]
            old, new = self._edges.at(keys), edges.at(keys)
        changed = np.flatnonzero(old != new)
        if len(changed) > _MOST_CHECKED_EDGES:
            return np.arange(len(self.rows))
        tails, heads = np.divmod(keys[changed], len(self._vertices))
        near, far = self.rows[:, tails], self.rows[:, heads]
        was_used = np.isfinite(far) & (near + old[changed] == far)
        is_shortcut = near + new[changed] < far
        return np.flatnonzero((was_used | is_shortcut).any(axis=1))
