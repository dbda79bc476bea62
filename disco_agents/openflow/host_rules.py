"""The rules that one host needs on one switch, and how to read hosts back from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address

from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow import frames
from disco_agents.openflow.failover import Way
from disco_agents.openflow.pipeline import (
    ADDRESS_STATEMENTS,
    LAST_LABEL,
    STAGES,
    TAG_STAGE_SHIFT,
    UNMARKED,
    WAY_MASK,
    Table,
    push_tag,
)
from disco_agents.openflow.rules import (
    VLAN_PRESENT,
    WITH_GATES,
    Cause,
    Output,
    Rule,
    cause_of,
    cookie,
    detail_of,
    match,
)
from disco_agents.openflow.sections import Shared
from disco_agents.routing.routes import Route
from disco_agents.schemas.paths import Binding, Host

TURNS = 840
"""They start again after this many, which any number of equal exits up to eight divides."""
_TURN_SHIFT = TAG_STAGE_SHIFT * len(STAGES)  # Above the marks of `recount.route_cookie`.
_AFTER_LABELS = LAST_LABEL + 1
_ROUTER_FLAGS = (None, False, True)


def route_rule(host: Host, way: Way, turn: int) -> Rule:
    """Switches that pass the frame on are written after those where it leaves the area.

    The cookie notes the host's turn on equal exits, so that a successor chooses the same.
    """
    fields, wave = match(eth_dst=frames.mac_number(host.mac)), _AFTER_LABELS + (not way.legs[0].port)
    noted = way.cookie | turn + 1 << _TURN_SHIFT
    return Rule(Table.ROUTE, 1, fields, noted, (), way.metadata, Table.GUARD, wave)


def read_turns(rules: Sequence[Rule]) -> dict[str, int]:
    """By host. The rules of older nodes note none."""
    return {
        frames.mac_text(mac): (noted - 1) % TURNS
        for rule in rules
        if cause_of(rule.cookie) is Cause.ROUTE
        and (noted := detail_of(rule.cookie) >> _TURN_SHIFT)
        and (mac := _exact(rule).get("eth_dst")) is not None
    }


def counting_rules(route: Rule, borders: Sequence[Port]) -> Iterator[Rule]:
    """Copies of a route rule for the frames that enter the area here: from hosts, and by each cable."""
    fields = dict(route.match)
    yield replace(route, priority=2, match=match(**fields, vlan_vid=VLAN_PRESENT | UNMARKED))
    for port in borders:
        if port.kind is PortKind.PEERING:
            yield replace(route, priority=3, match=match(**fields, in_port=port.id.port))


def home_rules(host: Host) -> Iterator[Rule]:
    """On the switch of a host that this area announces."""
    mac = frames.mac_number(host.mac)
    onward = Table.SEGMENT_IN if host.segment else Table.INSPECT
    source = match(in_port=host.port, eth_src=mac)
    yield Rule(Table.SOURCE, 2, source, cookie(Cause.SOURCE, host.mobility), goto=onward, wave=_AFTER_LABELS)
    if host.segment:
        yield from _watch_addresses(host.port, mac)
    # No frame reaches these rules: they are the notes from which a restarted controller knows the addresses.
    for binding in host.addresses:
        ip = frames.ip_bytes(binding.ip)
        kind, field = (frames.ARP, "arp_spa") if len(ip) == 4 else (frames.IPV6, "ipv6_src")
        tag = binding.vlan and VLAN_PRESENT | binding.vlan
        note = match(eth_src=mac, eth_type=kind, vlan_vid=tag, **{field: int.from_bytes(ip)})
        detail = binding.sequence << 2 | _ROUTER_FLAGS.index(binding.router)
        yield Rule(Table.BINDING, 1, note, cookie(Cause.BINDING, detail), wave=_AFTER_LABELS)


def _watch_addresses(port: int, mac: int) -> Iterator[Rule]:
    for fields in ADDRESS_STATEMENTS:
        stating = match(in_port=port, eth_src=mac, **fields)
        yield Rule(Table.SOURCE, 3, stating, cookie(Cause.PORT), goto=Table.OBSERVE, wave=_AFTER_LABELS)


def border_rules(host: Host, route: Route, borders: Sequence[Port], outlets: Sequence[int]) -> Iterator[Rule]:
    """On a switch with `borders`. `outlets` are the segment ports that stand for this host.

    A bridge must see a host at one port only, so that port alone sends the host's broadcast and takes
    the frames for it, even those that the bridge floods.
    """
    mac, wave = frames.mac_number(host.mac), _AFTER_LABELS
    yield Rule(Table.REVERSE_PATH, 1, match(eth_src=mac), cookie(Cause.DROP), wave=WITH_GATES)
    for port in borders:
        number = port.id.port
        source = match(in_port=number, eth_src=mac)
        if port.id.end in route.entrances:
            yield Rule(Table.REVERSE_PATH, 2, source, cookie(Cause.GATE), goto=Table.FLOOD)
        if port.kind is not PortKind.SEGMENT:
            continue
        if port.stub == host.area:
            yield from _watch_addresses(number, mac)
        destination = match(in_port=number, eth_dst=mac)
        if number in outlets:  # Without a source rule: the host's own frames here mean that it has moved.
            take = push_tag(UNMARKED)
            yield Rule(
                Table.SEGMENT_IN, 1, destination, cookie(Cause.PORT), take, goto=Table.ROUTE, wave=wave
            )
        else:
            yield Rule(Table.SEGMENT_IN, 1, destination, cookie(Cause.DROP), wave=wave)
            yield Rule(Table.SOURCE, 1, source, cookie(Cause.PORT), goto=Table.SEGMENT_IN, wave=wave)
    if outlets:
        yield Rule(Table.SEGMENT_OUT, 1, match(eth_src=mac), cookie(Cause.GATE), tuple(map(Output, outlets)))


def _exact(rule: Rule) -> dict[str, int]:
    return {name: value for name, value in rule.match if isinstance(value, int)}


def read_hosts(area: str, switch: int, rules: Sequence[Rule]) -> list[Host]:
    """The inverse of `home_rules`, but for the segment. Rules that make no sense are passed over."""
    addresses: dict[int | None, list[Binding]] = {}
    hosts = []
    for rule in sorted(rules, key=lambda rule: -rule.table):
        fields, cause, detail = _exact(rule), cause_of(rule.cookie), detail_of(rule.cookie)
        try:
            if cause is Cause.BINDING:
                ip = (
                    IPv4Address(fields["arp_spa"]) if "arp_spa" in fields else IPv6Address(fields["ipv6_src"])
                )
                vlan, router = fields["vlan_vid"] & 0xFFF, _ROUTER_FLAGS[detail & 3]
                binding = Binding(vlan=vlan, ip=str(ip), sequence=detail >> 2, router=router)
                addresses.setdefault(fields["eth_src"], []).append(binding)
            elif cause is Cause.SOURCE:
                mac, port = fields["eth_src"], fields["in_port"]
                bound = tuple(sorted(addresses.get(mac, ()), key=lambda binding: binding.key))
                text = frames.mac_text(mac)
                hosts.append(
                    Host(mac=text, area=area, switch=switch, port=port, mobility=detail, addresses=bound)
                )
        except (LookupError, ValueError):
            continue
    return hosts


@dataclass(frozen=True)
class _InheritedWay:
    found: tuple[Rule, ...]

    def rules(self) -> tuple[Rule, ...]:
        return self.found


def read_unicast(rules: Sequence[Rule]) -> dict[str, tuple[list[Rule], tuple[Shared, ...]]]:
    """By host, the rules that keep its unicast moving, but for `home_rules`, and the ways that they name."""
    own: dict[str, list[Rule]] = {}
    named: dict[int, list[Rule]] = {}
    for rule in rules:
        fields, metadata = _exact(rule), dict(rule.match).get("metadata")
        mac = fields.get("eth_dst", fields.get("eth_src"))
        passes_segment = rule.table == Table.SEGMENT_IN or (rule.table, rule.priority) == (Table.SOURCE, 1)
        routes = rule.table == Table.ROUTE and len(rule.match) == 1  # Not its copies that count.
        if mac is not None and (passes_segment or routes):
            own.setdefault(frames.mac_text(mac), []).append(rule)
        elif (
            rule.table in (Table.GUARD, Table.FORWARD)
            and isinstance(metadata, tuple)
            and metadata[0] & WAY_MASK
        ):
            # Without its meter, which follows the reservations that we hold.
            named.setdefault(metadata[0] & WAY_MASK, []).append(replace(rule, meter=None))
    ways = {name: _InheritedWay(tuple(found)) for name, found in named.items()}
    return {
        mac: (
            found,
            tuple(way for rule in found if rule.metadata and (way := ways.get(rule.metadata[0] & WAY_MASK))),
        )
        for mac, found in own.items()
    }
