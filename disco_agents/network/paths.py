"""Path views, computed when first needed and then only as far as a change reaches."""

from collections.abc import Callable, Iterable, Mapping
from math import inf

from disco_agents.network import path_limits
from disco_agents.network.events import AnchorChanged, Event, OutlineChanged, PathsChanged
from disco_agents.network.origin import Origin
from disco_agents.network.places import Places
from disco_agents.network.ports import Port, PortKind, Switch, stub_border
from disco_agents.routing.distances import DistanceTable, min_plus
from disco_agents.routing.interior import End, FloodTree, Interior, Link
from disco_agents.routing.metric import AVOID, border_weight, extent_of, link_weight, tie_breaks, widest
from disco_agents.routing.overlay import Atlas, Overlay, Part, anchor_of, pack
from disco_agents.routing.routes import Borders, Exit, Route, Router
from disco_agents.schemas.paths import Anchor, Host, Outline, Summary


class Paths:
    """The area's own switches count as one more summary, so areas and rooters share all of this."""

    def __init__(self, own: Origin, emit: Callable[[Event], None]) -> None:
        self._own, self._emit = own, emit
        self.summaries: dict[Origin, Summary] = {}
        self.places = Places(own.area)
        self._outlines: dict[tuple[Origin, str], Outline] = {}
        self._part_of: dict[int, str] = {}
        """By switch, as in `Anchor.part`."""
        self.interior = Interior()
        self.tree = FloodTree(frozenset(), {})
        self._borders = Borders(self.interior, ())
        self._parts: dict[Origin, Part] = {}
        self._atlas: Atlas | None = None
        self._tables: dict[Origin | None, DistanceTable] = {}
        self._overlays: dict[Origin | None, Overlay] = {}
        self._unused_borders: dict[Origin | None, int] = {}
        """Of our switches, and under None of all that is inside."""
        self._router = Router(self.interior, self._borders, self.tree)
        self._routed_by: Overlay | None = None
        self._routes: dict[str, Route | None] = {}

    def set_area(self, switches: Mapping[int, Switch], ports: Mapping[End, Port], avoided: set[End]) -> None:
        def cost(*ends: End) -> int:
            avoid = any(end in avoided or switches[end[0]].outdated for end in ends)
            return ports[ends[0]].cost + AVOID * (avoid + bool(ports[ends[0]].stub))

        links, exits = [], []
        areas_on: dict[str, tuple[str, ...]] = {}
        for end, port in ports.items():
            if port.kind is PortKind.INTERIOR and end < port.peers[0].end:
                links.append(Link(end, port.peers[0].end, link_weight(cost(end, port.peers[0].end))))
            elif border := port.border:
                members = sorted((port.id, *port.peers))
                offset = tie_breaks([str(member) for member in members])[members.index(port.id)]
                offset = port.seat if port.stub else offset
                exits.append(
                    Exit(end, border, border_weight(cost(end), offset * (port.kind is PortKind.SEGMENT)))
                )
                areas_on[border] = tuple(sorted({*areas_on.get(border, ()), *(at.area for at in members)}))
        areas_on = self._limit(self._own, areas_on)
        exits = [way for way in exits if way.border in areas_on]
        rewired = self.interior.update(switches, links)
        flooding = {dpid for dpid, switch in switches.items() if switch.connected and not switch.late}
        tree = self.interior.flood_tree(flooding)
        known = self.summaries.get(self._own, Summary()).borders
        if rewired or (tree, sorted(exits), areas_on) != (self.tree, self._borders.exits, known):
            self.tree, self._borders = tree, Borders(self.interior, exits)
            self._router, self._routed_by = Router(self.interior, self._borders, tree), None
            outline = self._outline([way for way in exits if ports[way.end].kind is PortKind.PEERING])
            summary = Summary(
                areas=(self._own.area,), borders=areas_on, distances=pack(self._borders.between)
            )
            self.set_summary(self._own, summary)
            self.set_outline(self._own, self._own.area, outline)

    def _limit(self, whose: Origin | None, borders: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        usable = path_limits.usable_borders(borders)
        self._unused_borders[whose] = len(borders) - len(usable)
        return {name: areas for name, areas in borders.items() if name in usable}

    def problems(self) -> dict[str, str]:
        """The limits that are passed or near, by the name of their counter."""
        extents = [self.overlay(reader).extent for reader in (None, self._own, *self.children())]
        extents += map(extent_of, (self._borders.by_exit, self._current_router().between))
        return path_limits.describe(
            sum(self._unused_borders.values()), widest([*extents, self.places.extent()])
        )

    @property
    def borders(self) -> Borders:
        return self._borders

    def _outline(self, cables: list[Exit]) -> Outline:
        first = self.interior.first_joined({way.end[0] for way in cables})
        self._part_of = {switch: f"{self._own.area}/{border}" for switch, border in first.items()}
        parts: dict[int, dict[int, tuple[str, ...]]] = {}
        for (switch, _), border, _ in sorted(cables):
            part = parts.setdefault(first[switch], {})
            part[switch] = *part.get(switch, ()), border
        return Outline(parts=tuple(parts.values()))

    def set_outline(self, origin: Origin, area: str, outline: Outline | None) -> None:
        if outline != self._outlines.get((origin, area)):
            if outline is None:
                del self._outlines[origin, area]
            else:
                self._outlines[origin, area] = outline
            self._emit(OutlineChanged())

    def outlines(self, among: Callable[[Origin], bool] = lambda _: True) -> dict[str, Outline]:
        """By area. Of two reports of one area, that from inside counts."""
        known = sorted(self._outlines.items(), key=lambda item: (item[0][0].inside, item[0]))
        return {area: outline for (origin, area), outline in known if among(origin)}

    def part(self, host: Host) -> str | None:
        if cluster := self.places.cluster_of.get(name := host.anchor):
            return cluster.anchors[name].part
        if self.is_on_our_switch(host):
            return self._part_of.get(host.switch)
        anchor = self.anchor(host, self._own.__ne__)
        return anchor.part if anchor else None

    def is_on_our_switch(self, host: Host) -> bool:
        return host.area == self._own.area and not host.segment and host.switch in self.interior.index

    def set_summary(self, origin: Origin, summary: Summary | None) -> None:
        if summary != self.summaries.get(origin):
            if summary is None:
                del self.summaries[origin], self._parts[origin]
                self._tables.pop(origin, None)
            else:
                self.summaries[origin], self._parts[origin] = summary, Part(summary)
            self._atlas, self._overlays = None, {}
        self._routes.clear()
        self._emit(PathsChanged())

    def set_anchor(self, origin: Origin, name: str, anchor: Anchor | None) -> None:
        self.places.set(origin, name, anchor)
        self._routes.pop(name, None)
        self._emit(AnchorChanged(name))

    def anchor(self, host: Host, among: Callable[[Origin], bool]) -> Anchor | None:
        """The host's distances from borders. While parents change, several origins each know a part."""
        if host.segment and host.segment in self._borders.names:
            return Anchor(distances={host.segment: 0})
        # A stub that is cabled only to other stubs is on their segments, and not on its own.
        in_our_stub = host.segment == stub_border(self._own.area) and host.switch in self.interior.index
        if (self.is_on_our_switch(host) or in_our_stub) and among(self._own):
            distances = self._borders.from_switch[self.interior.index[host.switch]]
            return anchor_of(self._borders.names, distances, None if in_our_stub else self.part(host))
        reports = [each for origin, each in self.places.reports.get(host.anchor, {}).items() if among(origin)]
        if len(reports) < 2:
            return reports[0] if reports else None
        farthest_first = sorted((item for each in reports for item in each.distances.items()), reverse=True)
        part = max(each.part or "" for each in reports) or None
        return Anchor.model_construct(distances=dict(farthest_first), part=part)  # It may exceed a record.

    def children(self) -> list[Origin]:
        return sorted(origin for origin in self.summaries if origin.inside and origin != self._own)

    def inside_areas(self) -> list[str]:
        return sorted(
            {area for origin, part in self.summaries.items() if origin.inside for area in part.areas}
        )

    def overlay(self, reader: Origin | None) -> Overlay:
        """All but `reader`, seen from its borders. For None: all that is inside, seen from outside.

        Leaving the reader out lets it repair its own failures without waiting for a new view.
        """
        if reader not in self._overlays:
            self._atlas = self._atlas or Atlas(list(self._parts.values()))
            included = [origin != reader if reader else origin.inside for origin in self._parts]
            borders = self.summaries.get(reader, Summary()).borders if reader else self._outer_borders()
            table = self._tables.setdefault(reader, DistanceTable())
            self._overlays[reader] = Overlay(self._atlas, included, borders, table)
        return self._overlays[reader]

    def _outer_borders(self) -> dict[str, tuple[str, ...]]:
        inside = set(self.inside_areas())
        parts = (part for origin, part in self.summaries.items() if origin.inside)
        outer = {name: on for part in parts for name, on in part.borders.items() if not inside.issuperset(on)}
        return self._limit(None, outer)

    def agreed(self, port: Port) -> bool:
        """The other areas on this port's border report it too."""
        alone = all(peer.area == port.id.area for peer in port.peers)
        return port.border is not None and (alone or port.border in self.overlay(self._own).summary.borders)

    def route(self, host: Host) -> Route | None:
        """An unchanged route stays the same object, while our area is as it was and someone holds it."""
        if (name := host.anchor) not in self._routes:
            self._routes.update(self._compute(host))
        return self._routes[name]

    def reaches_switch(self, start: int, switch: int) -> bool:
        """Between two of our own, also by way of other areas."""
        index = self.interior.index
        joined = self.interior.distances[index[start], index[switch]] < inf
        return bool(joined) or start in self._current_router().to_switches([switch])[0].steps

    def reaches_area(self, start: int, area: str) -> bool:
        """Any border or host of it. Also true for an area that is known only by name, as under a rooter."""
        summaries, prefix = self.summaries.values(), f"{area}/"
        places = [each for name, each in self.places.reports.items() if name.startswith(prefix)]
        if not places and any(area in part.areas for part in summaries):
            return True
        borders = {name for each in places for anchor in each.values() for name in anchor.distances}
        borders |= {name for part in summaries for name, on in part.borders.items() if area in on}
        distances = self.overlay(self._own).reach(dict.fromkeys(borders, 0))
        return start in self._current_router().to_outside(distances[None])[0].steps

    def _current_router(self) -> Router:
        if (outside := self.overlay(self._own)) is not self._routed_by:
            self._routed_by = outside
            self._router.set_outside(outside.between)
        return self._router

    def _compute(self, host: Host) -> Iterable[tuple[str, Route | None]]:
        """Also for the places beside the host's, which will be asked for next."""
        router, outside = self._current_router(), self.overlay(self._own)
        if self.is_on_our_switch(host):
            switches = self.interior.switches
            return zip(
                (f"{host.area}/{each}" for each in switches), router.to_switches(switches), strict=True
            )
        if cluster := self.places.cluster_of.get(host.anchor):
            table = cluster.table
            rows = [row for row, name in enumerate(table.names) if name not in self._routes]
            routes = router.to_outside(min_plus(table.distances[rows], outside.through(cluster.borders)))
            return zip((table.names[row] for row in rows), routes, strict=True)
        anchor = self.anchor(host, self._own.__ne__)
        return [
            (host.anchor, router.to_outside(outside.reach(anchor.distances)[None])[0] if anchor else None)
        ]
