"""Joins summaries at their borders, and sums the result up again. Every tier is this one step."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np
from pydantic_core import to_json

from disco_agents.routing.distances import DistanceTable, Edges, Matrix, row_bytes
from disco_agents.routing.metric import LONGEST, Extent, extent_of
from disco_agents.schemas.paths import Anchor, Summary


def pack(matrix: Matrix) -> tuple[int, ...]:
    triangle = matrix[~np.tri(len(matrix), dtype=bool)]
    return tuple(np.where(triangle < LONGEST, triangle, 0).astype(np.int64).tolist())


def anchor_of(borders: Sequence[str], distances: Matrix, part: str | None) -> Anchor:
    pairs = zip(borders, distances.tolist(), strict=True)
    return Anchor(distances={border: int(far) for border, far in pairs if far < LONGEST}, part=part)


def encode_anchors(borders: Sequence[str], distances: Matrix, parts: Iterable[str | None]) -> list[bytes]:
    """The JSON of `anchor_of` for each row. After a cut, a rooter spent most of its time on these models."""
    reached, names = distances < LONGEST, tuple(borders)
    rows = np.where(reached, distances, 0).astype(np.int64).tolist()
    return [
        _template(names, mask, part) % tuple(compress(row, mask))
        for row, mask, part in zip(rows, row_bytes(reached), parts, strict=True)
    ]


@lru_cache(256)
def _template(borders: tuple[str, ...], reached: bytes, part: str | None) -> bytes:
    fields = b",".join(_literal(border) + b":%d" for border in compress(borders, reached))
    return b'{"distances":{%b}%b}' % (fields, b"" if part is None else b',"part":' + _literal(part))


def _literal(text: str) -> bytes:
    return to_json(text).replace(b"%", b"%%")


class Part:
    """A summary as edges between its borders."""

    def __init__(self, summary: Summary) -> None:
        self.summary, self.names = summary, sorted(summary.borders)
        matrix = np.zeros((len(self.names),) * 2)
        matrix[~np.tri(len(matrix), dtype=bool)] = summary.distances
        matrix += matrix.T
        self.tails, self.heads = np.nonzero(matrix)
        self.weights = matrix[self.tails, self.heads]


class Atlas:
    """The edges of all the summaries that a node holds, between borders that are numbered once for all."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.holders: dict[str, list[int]] = {}
        """The parts that have each border."""
        for number, part in enumerate(parts):
            for name in part.names:
                self.holders.setdefault(name, []).append(number)
        self.names = sorted(self.holders)
        self.index = {name: position for position, name in enumerate(self.names)}
        keys, weights = [np.arange(0)], [np.zeros(0)]
        for part in parts:
            positions = np.array([self.index[name] for name in part.names], dtype=np.intp)
            keys.append(positions[part.tails] * len(self.names) + positions[part.heads])
            weights.append(part.weights)
        order = np.argsort(joined := np.concatenate(keys), kind="stable")
        self._keys, self._weights = joined[order], np.concatenate(weights)[order]
        self._owners = np.repeat(np.arange(len(parts)), [len(part.weights) for part in parts])[order]

    def edges(self, included: Sequence[bool]) -> Edges:
        kept = np.array(included, dtype=bool)[self._owners]
        keys = self._keys[kept]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        return Edges(keys[firsts], np.minimum.reduceat(self._weights[kept], firsts))


class Overlay:
    """Some of an atlas's parts, as seen from chosen borders. `table` carries the work over to the next."""

    def __init__(
        self, atlas: Atlas, included: Sequence[bool], borders: Iterable[str], table: DistanceTable
    ) -> None:
        self._atlas, self._included, self.borders = atlas, included, sorted(borders)
        sources = np.array([atlas.index[name] for name in self.borders], dtype=np.intp)
        table.update_sparse(atlas.names, atlas.edges(included), sources)
        self.between = table.rows[:, sources]
        # The last row stands for any border that no part has.
        self._from_border = np.vstack((table.rows.T, np.full(len(sources), np.inf)))

    @cached_property
    def summary(self) -> Summary:
        """Of the chosen borders, those that the parts know."""
        parts, included = [part.summary for part in self._atlas.parts], self._included
        borders = {}
        for name in self.borders:
            if holders := [parts[number] for number in self._atlas.holders[name] if included[number]]:
                borders[name] = tuple(sorted({area for part in holders for area in part.borders[name]}))
        known = np.flatnonzero([name in borders for name in self.borders])
        return Summary(
            areas=tuple(sorted({area for n, part in enumerate(parts) if included[n] for area in part.areas})),
            borders=borders,
            distances=pack(self.between[known][:, known]),
        )

    @cached_property
    def extent(self) -> Extent:
        return extent_of(self._from_border)

    def through(self, borders: Iterable[str]) -> Matrix:
        """From each of `borders` to each chosen one."""
        index = self._atlas.index
        return self._from_border.take([index.get(name, -1) for name in borders], axis=0)

    def reach(self, distances: Mapping[str, int]) -> Matrix:
        """From each chosen border to a place that lies at `distances` from some borders."""
        last_leg = np.fromiter(distances.values(), np.float64, len(distances))
        nearest: Matrix = (self.through(distances) + last_leg[:, None]).min(axis=0, initial=np.inf)
        return nearest
