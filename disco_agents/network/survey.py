"""The anchors that one reader is given: how far each place with hosts is from that reader's borders."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from disco_agents.network.origin import Origin
from disco_agents.network.paths import Paths
from disco_agents.network.places import Cluster, Table
from disco_agents.routing.distances import Indices, Matrix, min_plus, row_bytes
from disco_agents.routing.overlay import Overlay, encode_anchors
from disco_agents.schemas.paths import Host


class _Measured(NamedTuple):
    """The wanted rows of a table, as they were last told."""

    table: Table
    rows: Indices
    through: Matrix
    distances: Matrix


class Survey:
    """Calls `tell` with the JSON of each anchor that changes. A `reader` of None is the parent, or the peers.

    `wanted` has the hosts at each place. Its owner calls `measure` for a place that it adds or removes.
    """

    def __init__(
        self,
        paths: Paths,
        reader: Origin | None,
        wanted: Mapping[str, Mapping[str, Host]],
        tell: Callable[[str, bytes | None], None],
    ) -> None:
        self._paths, self._reader, self._wanted, self._tell = paths, reader, wanted, tell
        self._among: Callable[[Origin], bool] = reader.__ne__ if reader else lambda origin: origin.inside
        self._told: dict[str, tuple[bytes, str | None]] = {}
        """The distances from `_borders`, and the part."""
        self._borders: list[str] = []
        self._measured: dict[Cluster, _Measured] = {}
        self._overlay: Overlay | None = None
        self._version = -1

    def measure(self, name: str) -> None:
        if cluster := self._paths.places.cluster_of.get(name):
            self._measured.pop(cluster, None)
        hosts = self._wanted.get(name)
        if anchor := self._paths.anchor(next(iter(hosts.values())), self._among) if hosts else None:
            overlay = self._paths.overlay(self._reader)
            self._report(overlay, [name], overlay.reach(anchor.distances)[None], [anchor.part])
        else:
            self._told.pop(name, None)
            self._tell(name, None)

    def anchor_changed(self, name: str) -> None:
        if name in self._wanted:
            cluster = self._paths.places.cluster_of.get(name)
            if cluster and self._among(cluster.origin):
                self._measure_clusters()
            else:
                self.measure(name)

    def paths_changed(self) -> None:
        self._measure_clusters()
        paths, places = self._paths, self._paths.places
        ours = {}
        for name in [name for name in self._wanted if name not in places.cluster_of]:
            if paths.is_on_our_switch(host := next(iter(self._wanted[name].values()))):
                ours[name] = host
            else:
                self.measure(name)
        for cluster in [cluster for cluster in places.clusters if not self._among(cluster.origin)]:
            for name in filter(self._wanted.__contains__, cluster.anchors):
                self.measure(name)
        if ours:
            overlay = paths.overlay(self._reader)
            inside = paths.borders.from_switch[[paths.interior.index[host.switch] for host in ours.values()]]
            distances = min_plus(inside, overlay.through(paths.borders.names))
            self._report(overlay, list(ours), distances, list(map(paths.part, ours.values())))

    def _measure_clusters(self) -> None:
        overlay, places = self._paths.overlay(self._reader), self._paths.places
        same_overlay = overlay is self._overlay
        if same_overlay and places.version == self._version:
            return
        self._overlay, self._version = overlay, places.version
        self._adopt_borders(overlay)
        before, self._measured = self._measured, {}
        for cluster in [cluster for cluster in places.clusters if self._among(cluster.origin)]:
            old = before.get(cluster)
            old = old if old and old.table is cluster.table else None
            unchanged = old and (same_overlay or not len(old.rows))
            self._measured[cluster] = (
                old if old and unchanged else self._measure_cluster(overlay, cluster, old)
            )

    def _measure_cluster(self, overlay: Overlay, cluster: Cluster, old: _Measured | None) -> _Measured:
        table, through = cluster.table, overlay.through(cluster.borders)
        if old and old.through.tobytes() == through.tobytes():
            return old
        rows = old.rows if old else np.flatnonzero(list(map(self._wanted.__contains__, table.names)))
        distances = min_plus(table.distances.take(rows, axis=0), through)
        differs = (distances != old.distances).any(axis=1) if old else slice(None)
        if changed := rows[differs].tolist():
            names, parts = [table.names[row] for row in changed], [table.parts[row] for row in changed]
            self._report(overlay, names, distances[differs], parts)
        return _Measured(table, rows, through, distances)

    def _adopt_borders(self, overlay: Overlay) -> None:
        if overlay.borders != self._borders:
            self._borders, self._told, self._measured = overlay.borders, {}, {}

    def _report(
        self, overlay: Overlay, names: Sequence[str], distances: Matrix, parts: Sequence[str | None]
    ) -> None:
        self._adopt_borders(overlay)
        told, results = self._told, list(zip(row_bytes(distances), parts, strict=True))
        if rows := [row for row, name in enumerate(names) if told.get(name) != results[row]]:
            anchors = encode_anchors(overlay.borders, distances[rows], [parts[row] for row in rows])
            for row, anchor in zip(rows, anchors, strict=True):
                told[names[row]] = results[row]
                self._tell(names[row], anchor)
