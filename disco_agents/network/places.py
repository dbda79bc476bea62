"""The anchors that other nodes report, kept also as matrices so that many are measured in one step."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from disco_agents.network.origin import Origin
from disco_agents.routing.metric import Extent, extent_of, widest
from disco_agents.schemas.paths import Anchor


class Table:
    """A cluster at one moment. Each of `names` has a row of `distances`."""

    def __init__(self, anchors: Mapping[str, Anchor]) -> None:
        self.names, self.parts = list(anchors), [anchor.part for anchor in anchors.values()]
        self.distances = np.array([list(each.distances.values()) for each in anchors.values()], np.float64)

    @cached_property
    def extent(self) -> Extent:
        return extent_of(self.distances)


class Cluster:
    """The switches of one area that one origin alone reports, at distances from the same borders."""

    def __init__(self, origin: Origin, area: str, borders: tuple[str, ...]) -> None:
        self.origin, self.area, self.borders = origin, area, borders
        self.anchors: dict[str, Anchor] = {}
        self._table: Table | None = None

    def set(self, name: str, anchor: Anchor | None) -> None:
        self._table = None
        if anchor is None:
            del self.anchors[name]
        else:
            self.anchors[name] = anchor

    @property
    def table(self) -> Table:
        self._table = self._table or Table(self.anchors)
        return self._table


class Places:
    """Segments and our own switches are in no cluster: their distances also depend on our area."""

    def __init__(self, area: str) -> None:
        self._area = area
        self.reports: dict[str, dict[Origin, Anchor]] = {}
        self.cluster_of: dict[str, Cluster] = {}
        self.version = 0
        self._clusters: dict[tuple[Origin, str, tuple[str, ...]], Cluster] = {}
        self._loose: dict[str, Extent] = {}

    @property
    def clusters(self) -> Collection[Cluster]:
        return self._clusters.values()

    def set(self, origin: Origin, name: str, anchor: Anchor | None) -> None:
        self.version += 1
        self._loose.pop(name, None)
        if cluster := self.cluster_of.pop(name, None):
            cluster.set(name, None)
            if not cluster.anchors:
                del self._clusters[cluster.origin, cluster.area, cluster.borders]
        reports = self.reports.setdefault(name, {})
        if anchor is not None:
            reports[origin] = anchor
        else:
            reports.pop(origin, None)
        area = name.partition("/")[0]
        if not reports:
            del self.reports[name]
        elif len(reports) == 1 and area != self._area and not name.endswith("*"):
            [(origin, anchor)] = reports.items()
            key = origin, area, tuple(anchor.distances)
            cluster = self._clusters.get(key) or self._clusters.setdefault(key, Cluster(*key))
            cluster.set(name, anchor)
            self.cluster_of[name] = cluster
        else:
            distances = [far for each in reports.values() for far in each.distances.values()]
            self._loose[name] = extent_of(np.array(distances, np.float64))

    def extent(self) -> Extent:
        return widest([*self._loose.values(), *(cluster.table.extent for cluster in self.clusters)])
