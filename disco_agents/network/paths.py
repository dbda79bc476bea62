"""Path views, computed when first needed and then only as far as a change reaches."""

from collections.abc import Callable, Mapping

from disco_agents.network.events import AnchorChanged, Event, OutlineChanged, PathsChanged
from disco_agents.network.origin import Origin
from disco_agents.network.ports import Port, PortKind, Switch, stub_border
from disco_agents.routing.interior import End, FloodTree, Interior, Link
from disco_agents.routing.metric import AVOID, border_weight, link_weight, tie_breaks
from disco_agents.routing.overlay import Overlay, anchor_of, pack
from disco_agents.routing.routes import Borders, Exit, Route, Router
from disco_agents.schemas.paths import Anchor, Host, Outline, Summary


class Paths:
    """The area's own switches count as one more summary, so areas and rooters share all of this."""

    def __init__(self, own: Origin, emit: Callable[[Event], None]) -> None:
        self._own, self._emit = own, emit
        self.summaries: dict[Origin, Summary] = {}
        self._anchors: dict[str, dict[Origin, Anchor]] = {}
        self._outlines: dict[tuple[Origin, str], Outline] = {}
        self._cables: dict[int, list[str]] = {}
        self.interior = Interior()
        self.tree = FloodTree(frozenset(), {})
        self._borders = Borders(self.interior, ())
        self._overlays: dict[Origin | None, Overlay] = {}
        self._fresh: set[Origin | None] = set()
        self._router: Router | None = None
        self._routes: dict[str, Route | None] = {}

    def set_area(self, switches: Mapping[int, Switch], ports: Mapping[End, Port], avoided: set[End]) -> None:
        def cost(*ends: End) -> int:
            avoid = any(end in avoided or switches[end[0]].outdated for end in ends)
            return ports[ends[0]].cost + AVOID * (avoid + bool(ports[ends[0]].stub))

        links, exits, self._cables = [], [], {}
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
                if port.kind is PortKind.PEERING:
                    self._cables.setdefault(end[0], []).append(border)
        rewired = self.interior.update(switches, links)
        tree = self.interior.flood_tree({dpid for dpid, switch in switches.items() if switch.connected})
        known = self.summaries.get(self._own, Summary()).borders
        if rewired or (tree, sorted(exits), areas_on) != (self.tree, self._borders.exits, known):
            self.tree, self._borders = tree, Borders(self.interior, exits)
            summary = Summary(
                areas=(self._own.area,), borders=areas_on, distances=pack(self._borders.between)
            )
            self.set_summary(self._own, summary)
            self.set_outline(self._own, self._own.area, self._outline())

    @property
    def borders(self) -> Borders:
        return self._borders

    def _outline(self) -> Outline:
        parts: dict[int | None, dict[int, tuple[str, ...]]] = {}
        for switch, borders in sorted(self._cables.items()):
            parts.setdefault(self.interior.first_joined(switch, self._cables), {})[switch] = tuple(borders)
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
        if self._is_on_our_switch(host):
            border_switch = self.interior.first_joined(host.switch, self._cables)
            return None if border_switch is None else f"{host.area}/{border_switch}"
        anchor = self.anchor(host, self._own.__ne__)
        return anchor.part if anchor else None

    def _is_on_our_switch(self, host: Host) -> bool:
        return host.area == self._own.area and not host.segment and host.switch in self.interior.index

    def set_summary(self, origin: Origin, summary: Summary | None) -> None:
        if summary is not None:
            self.summaries[origin] = summary
        else:
            self.summaries.pop(origin, None)
            self._overlays.pop(origin, None)
        self._fresh.clear()
        self._routes.clear()
        self._router = None
        self._emit(PathsChanged())

    def set_anchor(self, origin: Origin, name: str, anchor: Anchor | None) -> None:
        reports = self._anchors.setdefault(name, {})
        if anchor is not None:
            reports[origin] = anchor
        else:
            reports.pop(origin, None)
        if not reports:
            del self._anchors[name]
        self._routes.pop(name, None)
        self._emit(AnchorChanged(name))

    def anchor(self, host: Host, among: Callable[[Origin], bool]) -> Anchor | None:
        """The host's distances from borders. While parents change, several origins each know a part."""
        if host.segment and host.segment in self._borders.names:
            return Anchor(distances={host.segment: 0})
        # A stub that is cabled only to other stubs is on their segments, and not on its own.
        in_our_stub = host.segment == stub_border(self._own.area) and host.switch in self.interior.index
        if (self._is_on_our_switch(host) or in_our_stub) and among(self._own):
            distances = self._borders.from_switch[self.interior.index[host.switch]]
            return anchor_of(self._borders.names, distances, None if in_our_stub else self.part(host))
        reports = [anchor for origin, anchor in self._anchors.get(host.anchor, {}).items() if among(origin)]
        if len(reports) < 2:
            return reports[0] if reports else None
        farthest_first = sorted((item for each in reports for item in each.distances.items()), reverse=True)
        return Anchor(distances=dict(farthest_first), part=max(each.part or "" for each in reports) or None)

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
        overlay = self._overlays.setdefault(reader, Overlay())
        if reader not in self._fresh:
            self._fresh.add(reader)
            if reader is None:
                parts = [part for origin, part in self.summaries.items() if origin.inside]
                inside = set(self.inside_areas())
                borders = {name for part in parts for name, on in part.borders.items() if set(on) - inside}
            else:
                parts = [part for origin, part in self.summaries.items() if origin != reader]
                borders = set(self.summaries.get(reader, Summary()).borders)
            overlay.update(parts, sorted(borders))
        return overlay

    def agreed(self, port: Port) -> bool:
        """The other areas on this port's border report it too."""
        alone = all(peer.area == port.id.area for peer in port.peers)
        return port.border is not None and (alone or port.border in self.overlay(self._own).summary.borders)

    def route(self, host: Host) -> Route | None:
        if host.anchor not in self._routes:
            self._routes[host.anchor] = self._compute(host)
        return self._routes[host.anchor]

    def _compute(self, host: Host) -> Route | None:
        outside = self.overlay(self._own)
        if self._router is None:
            self._router = Router(self.interior, self._borders, self.tree, outside.between)
        if self._is_on_our_switch(host):
            return self._router.to_switch(host.switch)
        anchor = self.anchor(host, self._own.__ne__)
        return None if anchor is None else self._router.to_outside(outside.reach(anchor.distances))
