"""Shortest distances in an undirected graph, kept up to date."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_MOST_CHECKED_EDGES = 512  # Beyond this, finding the affected rows costs more than searching again.
_MOST_DENSE_VERTICES = 40


def no_edges(size: int) -> Matrix:
    return np.full((size, size), np.inf)


def _search(weights: Matrix, sources: NDArray[np.intp]) -> Matrix:
    """A small graph is done before scipy has checked its input, and a node starts sooner without scipy."""
    if len(weights) <= _MOST_DENSE_VERTICES:
        distances = weights.copy()
        np.fill_diagonal(distances, 0)
        for row in distances:
            np.minimum(distances, row[:, None] + row, out=distances)
        return distances[sources]
    from scipy.sparse import csgraph, csr_matrix

    edges = np.nonzero(np.isfinite(weights))
    found: Matrix = csgraph.dijkstra(
        csr_matrix((weights[edges], edges), shape=weights.shape), indices=sources
    )
    return found


class DistanceTable:
    """`rows[i, j]` is the distance from vertex i, one of the first `sources`, to vertex j."""

    def __init__(self) -> None:
        self._vertices: Sequence[Hashable] = ()
        self._weights = no_edges(0)
        self.rows = no_edges(0)
        self.searches = 0

    def update(self, vertices: Sequence[Hashable], weights: Matrix, sources: int) -> bool:
        """Searches again from the sources that the change can affect. Says whether there were any."""
        reshaped = vertices != self._vertices or sources != len(self.rows)
        if reshaped:
            stale, rows = np.arange(sources), np.empty((sources, len(vertices)))
        else:
            stale, rows = self._affected(weights), self.rows.copy()
        if len(stale):
            rows[stale] = _search(weights, stale)
        self._vertices, self._weights, self.rows = vertices, weights, rows
        self.searches += len(stale)
        return reshaped or len(stale) > 0

    def _affected(self, weights: Matrix) -> NDArray[np.intp]:
        tails, heads = np.nonzero(weights != self._weights)
        if len(tails) > _MOST_CHECKED_EDGES:
            return np.arange(len(self.rows))
        near, far = self.rows[:, tails], self.rows[:, heads]
        was_used = np.isfinite(far) & (near + self._weights[tails, heads] == far)
        is_shortcut = near + weights[tails, heads] < far
        return np.flatnonzero((was_used | is_shortcut).any(axis=1))
