"""Joins summaries at their borders, and sums the result up again. Every tier is this one step."""

from collections.abc import Mapping, Sequence

import numpy as np

from disco_agents.routing.distances import DistanceTable, Matrix, no_edges
from disco_agents.schemas.paths import Anchor, Summary

_LONGEST = 1 << 53


def pack(matrix: Matrix) -> tuple[int, ...]:
    triangle = matrix[np.triu_indices(len(matrix), 1)]
    return tuple(np.where(triangle < _LONGEST, triangle, 0).astype(np.int64).tolist())


def unpack(summary: Summary) -> Matrix:
    matrix = np.zeros((len(summary.borders),) * 2)
    matrix[np.triu_indices(len(matrix), 1)] = summary.distances
    matrix += matrix.T
    return np.where(matrix > 0, matrix, np.inf)


def anchor_of(borders: Sequence[str], distances: Matrix, part: str | None) -> Anchor:
    pairs = zip(borders, distances.tolist(), strict=True)
    return Anchor(
        distances={border: int(distance) for border, distance in pairs if distance < _LONGEST}, part=part
    )


class Overlay:
    """Some summaries, as seen from chosen borders."""

    def __init__(self) -> None:
        self._table = DistanceTable()
        self._index: dict[str, int] = {}
        self._parts: Sequence[Summary] = ()
        self.borders: list[str] = []
        self.summary = Summary()
        """Of the chosen borders, those that the parts know."""

    def update(self, parts: Sequence[Summary], borders: Sequence[str]) -> None:
        if parts == self._parts and sorted(borders) == self.borders:
            return
        self._parts, self.borders = parts, sorted(borders)
        members: dict[str, set[str]] = {}
        for part in parts:
            for border, areas in part.borders.items():
                members.setdefault(border, set()).update(areas)
        names = self.borders + sorted(members.keys() - set(borders))
        self._index = {name: position for position, name in enumerate(names)}
        weights = no_edges(len(names))
        for part in parts:
            positions = np.array([self._index[border] for border in sorted(part.borders)], dtype=np.intp)
            block = np.ix_(positions, positions)
            weights[block] = np.minimum(weights[block], unpack(part))
        self._table.update(names, weights, len(self.borders))
        known = np.flatnonzero([border in members for border in self.borders])
        self.summary = Summary(
            areas=tuple(sorted({area for part in parts for area in part.areas})),
            borders={names[position]: tuple(sorted(members[names[position]])) for position in known},
            distances=pack(self._table.rows[np.ix_(known, known)]),
        )

    @property
    def between(self) -> Matrix:
        return self._table.rows[:, : len(self.borders)]

    def reach(self, distances: Mapping[str, int]) -> Matrix:
        """From each chosen border to a place that lies at `distances` from some borders."""
        known = [border for border in distances if border in self._index]
        through = self._table.rows[:, [self._index[border] for border in known]]
        nearest: Matrix = (through + [distances[border] for border in known]).min(axis=1, initial=np.inf)
        return nearest

    def anchor(self, anchor: Anchor) -> Anchor:
        return anchor_of(self.borders, self.reach(anchor.distances), anchor.part)
