"""A fluid model of loss: a full link is shared max-min fairly, and what it drops loads no later link."""

from collections.abc import Sequence

import numpy as np

from disco_agents.routing.traffic import Path, Vector

_MOST_ROUNDS = 30


class Fluid:
    def __init__(self, paths: Sequence[Path], capacity: Vector) -> None:
        # Paths are padded with one more link, which is never full.
        self._capacity = np.append(capacity, np.inf)
        self._links = np.full((len(paths), max(map(len, paths)) + 1), len(capacity))
        for row, path in zip(self._links, paths, strict=True):
            row[: len(path)] = path

    def load(self, rates: Vector) -> Vector:
        """As offered."""
        weights = np.repeat(rates, self._links.shape[1])
        return np.bincount(self._links.ravel(), weights, len(self._capacity))[:-1].astype(np.float64)

    def arriving(self, rates: Vector) -> Vector:
        """Each flow's rate before each of its links. The last column is what it delivers."""
        limits = np.full(len(self._capacity), np.inf)
        for _ in range(_MOST_ROUNDS):
            passed = np.column_stack((rates, limits[self._links[:, :-1]]))
            arriving: Vector = np.minimum.accumulate(passed, axis=1)
            load = np.bincount(self._links.ravel(), arriving.ravel(), len(limits))
            before, limits = limits, np.full(len(limits), np.inf)
            for link in np.flatnonzero(load > self._capacity):
                limits[link] = _fair_share(arriving[self._links == link], self._capacity[link])
            if np.allclose(limits, before, rtol=1e-9):
                break
        return arriving

    def loss(self, rates: Vector) -> float:
        return lost(self.arriving(rates))


def lost(arriving: Vector) -> float:
    """As a fraction of what was offered."""
    offered = arriving[:, 0].sum()
    return float((arriving[:, 0] - arriving[:, -1]).sum() / offered) if offered else 0.0


def _fair_share(rates: Vector, capacity: float) -> float:
    rates = np.sort(rates)
    shares = (capacity - (np.cumsum(rates) - rates)) / np.arange(len(rates), 0, -1)
    return float(shares.max())
