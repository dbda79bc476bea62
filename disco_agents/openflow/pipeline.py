"""The tables of a switch, and the rules that depend on its own ports alone.

A frame gets one 802.1Q tag of ours on entry, above any tag of the host's. Inside the area the tag is
the label of the last switch. On a cable to another area it is a mark: how many borders the sender
expects the frame still to cross. A receiver that expects as many or more has another view, and
counts a setback in the tag's priority bits; so does a last switch that has to send a frame on. Every
cycle has a setback and a frame gets only a few, so disagreeing areas cannot keep one circling.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import IntEnum

from disco_agents.messenger.mlldp import LLDP_TYPE, PROBE_TYPE
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow import frames, probes
from disco_agents.openflow.rules import (
    CONTROLLER,
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Cause,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    cookie,
    match,
)
from disco_agents.routing.interior import Hop


class Table(IntEnum):
    PORT = 0
    SOURCE = 1
    INSPECT = 2
    SEGMENT_IN = 3
    REVERSE_PATH = 4
    ROUTE = 5
    GUARD = 6
    SETBACK = 7
    FORWARD = 8
    LABEL = 9
    FLOOD = 10
    SEGMENT_OUT = 11
    BINDING = 12


LAST_LABEL = 4000
UNMARKED = 4093
FLOODED = 4094
MOST_SETBACKS = 3

# Metadata: a port or a label, which of the two, whether the frame came under our own label, crossings.
TO_SWITCH = 1 << 32
ARRIVED = 1 << 33
CROSSINGS_SHIFT = 40
TARGET_MASK = (1 << 33) - 1
CROSSINGS_MASK = 0x3FF << CROSSINGS_SHIFT

TAGGED = (VLAN_PRESENT, VLAN_PRESENT)
MULTICAST = (1 << 40, 1 << 40)
PUNT = (Output(CONTROLLER),)
ADDRESS_STATEMENTS: tuple[dict[str, int], ...] = (
    {"eth_type": frames.ARP},
    {"eth_type": frames.IPV6, "ip_proto": frames.ICMPV6, "icmpv6_type": frames.ADVERTISEMENT},
    {"eth_type": frames.IPV6, "ip_proto": frames.ICMPV6, "icmpv6_type": frames.SOLICITATION},
)

_BRIDGE_PROTOCOLS = (0x0180C2000000, 0xFFFFFFFFFFF0)
_PORT_ADDRESSES = (int.from_bytes(probes.PORT_PREFIX) << 24, 0xFFFFFF << 24)


def set_tag(value: int) -> SetField:
    return SetField("vlan_vid", VLAN_PRESENT | value)


def push_tag(value: int) -> tuple[Action, ...]:
    # A new tag inherits the priority of the one below it, which would count as setbacks.
    return PushVlan(), set_tag(value), SetField("vlan_pcp", 0)


def flood_actions(ports: Iterable[Port], tree: Collection[int]) -> tuple[Action, ...]:
    """For a frame tagged FLOODED, which is left untagged. Other areas filter what reaches them."""
    tagged, plain = [], []
    for port in ports:
        if port.id.port in tree or port.kind is PortKind.PEERING:
            tagged.append(Output(port.id.port))
        elif port.kind is PortKind.EDGE:
            plain.append(Output(port.id.port))
    return *tagged, PopVlan(), *plain


def switch_rules(label: int, ports: Sequence[Port], tree: Collection[int], crossings: int) -> list[Rule]:
    """`tree` has the ports on the flood tree; no route crosses more than `crossings` borders."""
    rules = [*_entry_rules(label), *_inspection_rules(), *_setback_rules()]
    for port in ports:
        rules += _port_rules(port, label, port.id.port in tree, crossings)
    if any(port.kind is PortKind.PEERING for port in ports):
        rules += _mark_rules(crossings)
    flood = flood_actions(ports, tree)
    rules.append(
        Rule(Table.FLOOD, 0, match(vlan_vid=TAGGED), cookie(Cause.FLOOD), flood, goto=Table.SEGMENT_OUT)
    )
    return rules


def label_rules(label: int, hop: Hop, routes_hosts: bool) -> list[Rule]:
    """Towards another switch. Nearer switches go first, so that no mix of old and new rules loops."""
    tag, wave = VLAN_PRESENT | label, hop.depth
    rules = [Rule(Table.LABEL, 1, match(vlan_vid=tag), cookie(Cause.LABEL), (Output(hop.port),), wave=wave)]
    if routes_hosts:
        target = match(metadata=(TO_SWITCH | label, TARGET_MASK), vlan_vid=TAGGED)
        turning = match(in_port=hop.port, metadata=(ARRIVED, ARRIVED), vlan_vid=tag)
        rules.append(
            Rule(Table.FORWARD, 1, target, cookie(Cause.FORWARD), (set_tag(label),), goto=Table.LABEL)
        )
        rules.append(Rule(Table.LABEL, 2, turning, cookie(Cause.LABEL), (Output(IN_PORT),), wave=wave))
    return rules


def _entry_rules(label: int) -> Iterator[Rule]:
    probe = cookie(Cause.PROBE, label)
    yield Rule(Table.PORT, 50, match(eth_type=LLDP_TYPE), probe, PUNT)
    yield Rule(Table.PORT, 51, match(eth_type=PROBE_TYPE), probe, PUNT)
    yield Rule(Table.PORT, 41, match(eth_dst=_PORT_ADDRESSES), probe, PUNT)
    yield Rule(Table.PORT, 40, match(eth_dst=_BRIDGE_PROTOCOLS), cookie(Cause.DROP))
    yield Rule(Table.PORT, 1, (), cookie(Cause.PORT, PortKind.EDGE), goto=Table.SOURCE)
    yield Rule(Table.SOURCE, 0, (), cookie(Cause.LEARN), PUNT)
    for table in (Table.SEGMENT_IN, Table.REVERSE_PATH, Table.ROUTE):
        yield Rule(table, 0, (), cookie(Cause.LOOKUP, table), PUNT)


def _inspection_rules() -> Iterator[Rule]:
    flood, onward = cookie(Cause.FLOOD), push_tag(UNMARKED)
    for fields in ADDRESS_STATEMENTS:
        yield Rule(Table.INSPECT, 5, match(eth_dst=MULTICAST, **fields), cookie(Cause.RESOLVE), PUNT)
        yield Rule(Table.INSPECT, 2, match(**fields), cookie(Cause.OBSERVE), PUNT + onward, goto=Table.ROUTE)
    yield Rule(Table.INSPECT, 3, match(eth_dst=MULTICAST), flood, push_tag(FLOODED), goto=Table.FLOOD)
    yield Rule(Table.INSPECT, 0, (), cookie(Cause.PORT), onward, goto=Table.ROUTE)
    yield Rule(
        Table.SEGMENT_IN, 3, match(eth_dst=MULTICAST), flood, push_tag(FLOODED), goto=Table.REVERSE_PATH
    )


def _port_rules(port: Port, label: int, on_tree: bool, crossings: int) -> Iterator[Rule]:
    number, kind = port.id.port, cookie(Cause.PORT, port.kind)
    reflect = (
        SetField("eth_src", int.from_bytes(probes.port_address(port.id))),
        SetField("eth_dst", int.from_bytes(probes.REFLECTED_ADDRESS)),
        Output(IN_PORT),
    )
    echo = match(in_port=number, eth_dst=int.from_bytes(probes.ECHO_ADDRESS), eth_type=PROBE_TYPE)
    yield Rule(Table.PORT, 60, echo, cookie(Cause.PROBE, label), reflect)

    anything = match(in_port=number)
    flooded = match(in_port=number, vlan_vid=VLAN_PRESENT | FLOODED)
    if port.kind is PortKind.INTERIOR:
        ours = match(in_port=number, vlan_vid=VLAN_PRESENT | label)
        yield Rule(Table.PORT, 10, anything, kind, goto=Table.LABEL)
        yield Rule(
            Table.PORT, 20, ours, cookie(Cause.LABEL), (set_tag(UNMARKED),), (ARRIVED, ARRIVED), Table.ROUTE
        )
        if on_tree:
            yield Rule(Table.PORT, 30, flooded, cookie(Cause.GATE), goto=Table.FLOOD)
    elif port.kind is PortKind.PEERING:
        yield Rule(Table.PORT, 10, anything, kind)
        yield Rule(Table.PORT, 15, match(in_port=number, vlan_vid=TAGGED), kind, goto=Table.ROUTE)
        yield Rule(Table.PORT, 25, flooded, kind, goto=Table.REVERSE_PATH)
        for mark in range(1, crossings + 1):
            target = (mark << CROSSINGS_SHIFT | number, CROSSINGS_MASK | TARGET_MASK)
            leave = (set_tag(mark), Output(number))
            yield Rule(
                Table.FORWARD, 2, match(metadata=target, vlan_vid=TAGGED), cookie(Cause.FORWARD), leave
            )
    elif port.kind is PortKind.BLOCKED:
        yield Rule(Table.PORT, 10, anything, kind)
    else:
        here = match(metadata=(number, TARGET_MASK), vlan_vid=TAGGED)
        yield Rule(Table.FORWARD, 1, here, cookie(Cause.FORWARD), (PopVlan(), Output(number)))
        if port.kind is PortKind.SEGMENT:
            yield Rule(Table.PORT, 10, anything, kind, goto=Table.SOURCE)
        elif port.kind is PortKind.NEW:
            yield Rule(
                Table.INSPECT, 4, match(in_port=number, eth_dst=MULTICAST), cookie(Cause.RESOLVE), PUNT
            )


def _setback_rules() -> Iterator[Rule]:
    guard, sent_on = cookie(Cause.GUARD), ARRIVED | TO_SWITCH
    yield Rule(Table.GUARD, 0, (), guard, goto=Table.FORWARD)
    yield Rule(Table.GUARD, 2, match(metadata=(sent_on, sent_on)), guard, goto=Table.SETBACK)
    for count in range(MOST_SETBACKS):
        counted = (SetField("vlan_pcp", count + 1),)
        yield Rule(
            Table.SETBACK, 1, match(vlan_vid=TAGGED, vlan_pcp=count), guard, counted, goto=Table.FORWARD
        )
    yield Rule(Table.SETBACK, 0, (), cookie(Cause.DROP))


def _mark_rules(crossings: int) -> Iterator[Rule]:
    """Matches marks up to our own count: each set bit of count + 1 gives one block of them."""
    for ours in range(1, crossings + 1):
        for bit in range((ours + 1).bit_length()):
            if ours + 1 >> bit & 1:
                first = VLAN_PRESENT | (ours + 1 >> bit ^ 1) << bit
                marks = (first, 0x1FFF >> bit << bit) if bit else first
                fields = match(metadata=(ours << CROSSINGS_SHIFT, CROSSINGS_MASK), vlan_vid=marks)
                yield Rule(Table.GUARD, 1, fields, cookie(Cause.GUARD), goto=Table.SETBACK)
