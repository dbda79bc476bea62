"""The network as one node can see it: its own switches, and other areas as points."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from disco_agents.messenger.scheduling import sliced
from disco_agents.network import drains
from disco_agents.network.model import Network
from disco_agents.network.ports import PortId, PortKind

if TYPE_CHECKING:
    from disco_agents.node import Node

_CABLE = re.compile(r"([\w.-]+)/(\d{1,20}):(\d{1,10})=([\w.-]+)/(\d{1,20}):(\d{1,10})", re.ASCII)


class Wire(NamedTuple):
    """Its ends are points: `AREA/SWITCH` in this area, `AREA` for another, or a bridged segment's name."""

    a: str
    b: str
    kind: str
    ports: tuple[PortId, ...] = ()
    """This area's own comes first."""

    @property
    def name(self) -> str:
        return " - ".join(map(str, self.ports if len(self.ports) == 2 else (*self.ports, self.b)))


def wires(network: Network) -> set[Wire]:
    def point(port: PortId) -> str:
        return f"{port.area}/{port.switch}" if port.area == network.area else port.area

    found = set()
    for port in network.ports.values():
        if port.kind is PortKind.SEGMENT and port.border and not port.stub:
            found.add(Wire(point(port.id), port.border, "bridged", (port.id,)))
        elif port.peers and (port.is_border or port.id < port.peers[0]):
            peer, kind = port.peers[0], "peering" if port.is_border else "interior"
            found.add(Wire(point(port.id), point(peer), kind, (port.id, peer)))
    parts = (part for outline in network.paths.outlines().values() for part in outline.parts)
    reports = Counter(name for part in parts for names in part.values() for name in names)
    for name, count in reports.items():
        if count == 2 and (cable := _CABLE.fullmatch(name)) and network.area not in (cable[1], cable[4]):
            a, b = (PortId(cable[at], int(cable[at + 1]), int(cable[at + 2])) for at in (1, 4))
            found.add(Wire(a.area, b.area, "peering", (a, b)))
    for summary in network.paths.summaries.values():
        for name, areas in summary.borders.items():
            if name.endswith("*"):
                hub = name if "/" in name else name.removesuffix("*")  # A stub is named after its area.
                others = (area for area in areas if area != hub and network.area not in (area, hub))
                found.update(Wire(area, hub, "bridged") for area in others)
    return found


async def chart(node: "Node", working: Iterable[Wire], failed: Iterable[Wire]) -> dict[str, Any]:
    """What the page draws."""
    network, points = node.network, _points(node)
    ordered = sorted([(wire, False) for wire in working] + [(wire, True) for wire in failed])
    figures = {str(PortId(**dict(view.local))): view async for view in sliced(node.report.link_rows())}
    drained = network.avoided.get(drains.DRAINED, set())
    links = [{"id": f"{a} > {b}", "a": a, "b": b, "kind": "tree"} for a, b in _tree(node)]
    async for wire, is_failed in sliced(ordered):
        own = [port.end for port in wire.ports if port.area == network.area]
        link: dict[str, Any] = {
            "id": wire.name if wire.ports else f"{wire.a} - {wire.b}",
            **wire._asdict(),
            "ports": list(map(str, wire.ports)),
            "failed": is_failed,
            "weak": not network.quality.weak.isdisjoint(own),
            "drained": not drained.isdisjoint(own),
        }
        if own and not is_failed and (view := figures.get(str(wire.ports[0]))):
            measured = network.quality.of(own[0])
            link |= view.model_dump(include={"cost", "latency_ms", "loss", "impaired", "protected"})
            link |= {"load": measured.load, "tx": measured.tx_rate, "rx": measured.rx_rate}
            link["capacity"] = (port.capacity or None) if (port := network.ports.get(own[0])) else None
        links.append(link)
    for name in (link[end] for link in links for end in "ab"):
        kind = "segment" if name.endswith("*") else "switch" if "/" in name else "area"
        points.setdefault(name, {"kind": kind, "state": "up" if kind == "segment" else "gone"})
    return {"points": [{"id": name, **point} for name, point in sorted(points.items())], "links": links}


def _points(node: "Node") -> dict[str, dict[str, Any]]:
    network, points = node.network, {}
    heard = {origin.area for origin in network.paths.summaries}
    rooters = {parent for parent, _ in _tree(node)}
    areas = {*network.paths.outlines(), *network.brokers, *(name for pair in _tree(node) for name in pair)}
    for area in areas - {network.area} if node.switches else areas | {network.area}:
        silent = area in heard and area != network.area and not node.messenger.alive(area)
        kind = "rooter" if area in rooters or area == network.area else "area"
        points[area] = {"kind": kind, "state": "silent" if silent else "up"}
    drained = {drain.switch for drain in drains.listed(network) if drain.port is None}
    for dpid, switch in network.switches.items():
        state = "disconnected" if not switch.connected else "drained" if dpid in drained else "up"
        points[f"{network.area}/{dpid}"] = {"kind": "switch", "state": state}
    return points


def _tree(node: "Node") -> list[tuple[str, str]]:
    """Parents and children. A rooter knows its children, and of lower tiers only which areas they hold."""
    network = node.network
    if node.switches:
        return []
    pairs = [(parent, network.area) for parent in network.uplinks[:1] if parent]
    for origin, summary in sorted(network.paths.summaries.items()):
        if origin.inside:
            pairs.append((network.area, origin.area))
        if origin.inside or origin.peer:
            pairs += [(origin.area, area) for area in summary.areas]
    return [(parent, child) for parent, child in dict.fromkeys(pairs) if parent != child]
