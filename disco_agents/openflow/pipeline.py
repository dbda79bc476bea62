"""The tables of a switch, and the rules that depend on its own ports alone.

A frame gets one 802.1Q tag of ours on entry, above any tag of the host's. Its top two bits are the
frame's stage between areas: primary, red or blue. Inside an area the rest is the label of the last
switch, and the priority bits are the stage on the way there: primary, red, blue or rescue. On a cable
to another area the rest is a mark: how many borders the sender expects the frame still to cross.

A dead port moves a frame to a later stage. So does a receiver that expects as many crossings or
more, and a last switch that has to send the frame on: both have another view than the sender. No
stage has a cycle and none comes twice, so neither failures nor disagreeing areas make a frame circle.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import IntEnum
from functools import cache

from disco_agents.messenger.mlldp import LLDP_TYPE, PROBE_TYPE
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow import frames, probes
from disco_agents.openflow.caches import burst_cache
from disco_agents.openflow.rules import (
    COOKIE_MASK,
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Cause,
    Match,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    RuleKey,
    SetField,
    cookie,
    match,
)


class Table(IntEnum):
    PORT = 0
    SOURCE = 1
    INSPECT = 2
    OBSERVE = 3
    SEGMENT_IN = 4
    REVERSE_PATH = 5
    ROUTE = 6
    GUARD = 7
    FORWARD = 8
    LABEL = 9
    OUTPUT = 10
    FLOOD = 11
    SEGMENT_OUT = 12
    PUNT = 13
    BINDING = 14


PRIMARY, RED, BLUE, RESCUE = range(4)
STAGES = (PRIMARY, RED, BLUE)

TAG_STAGE_SHIFT = 10
LABEL_MASK = (1 << TAG_STAGE_SHIFT) - 1
LAST_LABEL = 1000
UNMARKED = LABEL_MASK
FLOODED = 4094

# Metadata, up to the label table: the way's name, the stage to use, and flags.
WAY_MASK = (1 << 40) - 1
STAGE_SHIFT = 40
STAGE_MASK = 3 << STAGE_SHIFT
ARRIVED = 1 << 42
RESCUED = 1 << 43
ENDS_HERE = 1 << 44  # One bit for each stage: its leg leaves by a port of this switch.
# In the last table: the lower bits of the cookie that says why the controller gets the frame, and a flag.
PROBING = 1 << 48

TAGGED = (VLAN_PRESENT, VLAN_PRESENT)
MULTICAST = (1 << 40, 1 << 40)
ADDRESS_STATEMENTS: tuple[dict[str, int], ...] = (
    {"eth_type": frames.ARP},
    {"eth_type": frames.IPV6, "ip_proto": frames.ICMPV6, "icmpv6_type": frames.ADVERTISEMENT},
    {"eth_type": frames.IPV6, "ip_proto": frames.ICMPV6, "icmpv6_type": frames.SOLICITATION},
)

_KEPT_PORTS = 2048
_BRIDGE_PROTOCOLS = (0x0180C2000000, 0xFFFFFFFFFFF0)
_PORT_ADDRESSES = (int.from_bytes(probes.PORT_PREFIX) << 24, 0xFFFFFF << 24)


def set_tag(value: int) -> SetField:
    return SetField("vlan_vid", VLAN_PRESENT | value)


def push_tag(value: int) -> tuple[Action, ...]:
    # A new tag inherits the priority of the one below it, which would count as a stage.
    return PushVlan(), set_tag(value), SetField("vlan_pcp", 0)


def punt(table: Table, priority: int, fields: Match, reason: int, flag: int = 0) -> Rule:
    metadata = reason & ~COOKIE_MASK | flag, (1 << 64) - 1
    return Rule(table, priority, fields, reason, metadata=metadata, goto=Table.PUNT)


def flood_actions(ports: Iterable[Port], tree: Collection[int]) -> tuple[Action, ...]:
    """For a frame tagged FLOODED, which is left untagged. Other areas filter what reaches them."""
    tagged, plain = [], []
    for port in ports:
        if port.id.port in tree or port.kind is PortKind.PEERING:
            tagged.append(Output(port.id.port))
        elif port.kind is PortKind.EDGE:
            plain.append(Output(port.id.port))
    return *tagged, PopVlan(), *plain


def set_back(priority: int, fields: Match, stage: int) -> Rule:
    if stage == BLUE:
        return Rule(Table.GUARD, priority, fields, cookie(Cause.DROP))
    later = (stage + 1 << STAGE_SHIFT, STAGE_MASK)
    return Rule(Table.GUARD, priority, fields, cookie(Cause.GUARD), metadata=later, goto=Table.FORWARD)


def switch_rules(label: int, ports: Sequence[Port], tree: Collection[int], rescuer: bool) -> list[Rule]:
    """`tree` has the ports on the flood tree. A `rescuer` routes rescued frames anew."""
    rules = [*_probe_rules(label), *_common_rules()]
    for port in ports:
        rules.append(reflection(port.id, label))
        if port.kind is PortKind.INTERIOR:
            rules.append(_arrival(port.id.port, label))
        rules += _port_rules(port.id.port, port.kind, port.id.port in tree, rescuer)
    flood = Rule(
        Table.FLOOD,
        0,
        match(vlan_vid=TAGGED),
        cookie(Cause.FLOOD),
        flood_actions(ports, tree),
        goto=Table.SEGMENT_OUT,
    )
    return [*rules, flood]


@cache
def _common_rules() -> tuple[Rule, ...]:
    return *_entry_rules(), *_inspection_rules(), *_stage_rules()


def drop_rules(drops: Iterable[tuple[str | None, str | None]]) -> Iterator[Rule]:
    """Above all but discovery, so that such a frame is neither forwarded nor shown to the controller."""
    for addresses in drops:
        named = zip(("eth_src", "eth_dst"), addresses, strict=True)
        fields = {field: frames.mac_number(mac) for field, mac in named if mac}
        yield Rule(Table.PORT, 45, match(**fields), cookie(Cause.FILTER))


def never_forwarded(frame: bytes) -> bool:
    """What the first table drops by its destination."""
    value, mask = _BRIDGE_PROTOCOLS
    return int.from_bytes(frame[:6]) & mask == value or frame.startswith(probes.LESSON_ADDRESS)


def _probe_rules(label: int) -> Iterator[Rule]:
    probe = cookie(Cause.PROBE, label)
    yield punt(Table.PORT, 50, match(eth_type=LLDP_TYPE), probe, PROBING)
    yield punt(Table.PORT, 51, match(eth_type=PROBE_TYPE), probe, PROBING)
    yield punt(Table.PORT, 41, match(eth_dst=_PORT_ADDRESSES), probe)


def _entry_rules() -> Iterator[Rule]:
    yield Rule(Table.PORT, 52, match(eth_dst=int.from_bytes(probes.LESSON_ADDRESS)), cookie(Cause.DROP))
    yield Rule(Table.PORT, 40, match(eth_dst=_BRIDGE_PROTOCOLS), cookie(Cause.DROP))
    yield Rule(Table.PORT, 1, (), cookie(Cause.PORT, PortKind.EDGE), goto=Table.SOURCE)
    yield punt(Table.SOURCE, 0, (), cookie(Cause.LEARN))
    for table in (Table.SEGMENT_IN, Table.REVERSE_PATH, Table.ROUTE):
        yield punt(table, 0, (), cookie(Cause.LOOKUP, table))


def _inspection_rules() -> Iterator[Rule]:
    flood = cookie(Cause.FLOOD)
    for fields in ADDRESS_STATEMENTS:
        yield punt(Table.INSPECT, 5, match(eth_dst=MULTICAST, **fields), cookie(Cause.RESOLVE))
        yield Rule(Table.INSPECT, 2, match(**fields), cookie(Cause.PORT), goto=Table.OBSERVE)
    yield Rule(Table.INSPECT, 3, match(eth_dst=MULTICAST), flood, push_tag(FLOODED), goto=Table.FLOOD)
    yield Rule(Table.INSPECT, 0, (), cookie(Cause.PORT), push_tag(UNMARKED), goto=Table.ROUTE)
    yield Rule(
        Table.SEGMENT_IN, 3, match(eth_dst=MULTICAST), flood, push_tag(FLOODED), goto=Table.REVERSE_PATH
    )


@burst_cache(_KEPT_PORTS)
def reflection(port: PortId, label: int) -> Rule:
    reflect = (
        SetField("eth_src", int.from_bytes(probes.port_address(port))),
        SetField("eth_dst", int.from_bytes(probes.REFLECTED_ADDRESS)),
        Output(IN_PORT),
    )
    echo = match(in_port=port.port, eth_dst=int.from_bytes(probes.ECHO_ADDRESS), eth_type=PROBE_TYPE)
    return Rule(Table.PORT, 60, echo, cookie(Cause.PROBE, label), reflect)


def hallmark(number: int, kind: PortKind, label: int) -> RuleKey:
    """A rule that only an interior port, or only a peering one, has. It outlasts our routes by that port."""
    return (_arrival(number, label) if kind is PortKind.INTERIOR else _marked(number)).key


def _marked(number: int) -> Rule:
    fields = match(in_port=number, vlan_vid=TAGGED)
    return Rule(Table.PORT, 15, fields, cookie(Cause.PORT, PortKind.PEERING), goto=Table.ROUTE)


def _arrival(number: int, label: int) -> Rule:
    ours = match(in_port=number, vlan_vid=(VLAN_PRESENT | label, VLAN_PRESENT | LABEL_MASK))
    return Rule(Table.PORT, 20, ours, cookie(Cause.LABEL), metadata=(ARRIVED, ARRIVED), goto=Table.ROUTE)


@burst_cache(_KEPT_PORTS)
def _port_rules(number: int, kind: PortKind, on_tree: bool, rescuer: bool) -> tuple[Rule, ...]:
    """Switches share them."""
    return tuple(_sorting_rules(number, kind, on_tree, rescuer))


def _sorting_rules(number: int, kind: PortKind, on_tree: bool, rescuer: bool) -> Iterator[Rule]:
    anything, reason = match(in_port=number), cookie(Cause.PORT, kind)
    flooded = match(in_port=number, vlan_vid=VLAN_PRESENT | FLOODED)
    if kind is PortKind.INTERIOR:
        yield Rule(Table.PORT, 10, anything, reason, goto=Table.LABEL)
        if rescuer:
            rescued, flags = match(in_port=number, vlan_vid=TAGGED, vlan_pcp=RESCUE), ARRIVED | RESCUED
            yield Rule(
                Table.PORT, 22, rescued, cookie(Cause.LABEL), metadata=(flags, flags), goto=Table.ROUTE
            )
        if on_tree:
            yield Rule(Table.PORT, 30, flooded, cookie(Cause.GATE), goto=Table.FLOOD)
    elif kind is PortKind.PEERING:
        yield Rule(Table.PORT, 10, anything, reason)
        yield _marked(number)
        yield Rule(Table.PORT, 25, flooded, reason, goto=Table.REVERSE_PATH)
    elif kind is PortKind.BLOCKED:
        yield Rule(Table.PORT, 10, anything, reason)
    elif kind is PortKind.SEGMENT:
        yield Rule(Table.PORT, 10, anything, reason, goto=Table.SOURCE)
    elif kind is PortKind.NEW:
        yield punt(Table.INSPECT, 4, match(in_port=number, eth_dst=MULTICAST), cookie(Cause.RESOLVE))


def _stage_rules() -> Iterator[Rule]:
    for stage in STAGES:
        tag = (VLAN_PRESENT | stage << TAG_STAGE_SHIFT, VLAN_PRESENT | 3 << TAG_STAGE_SHIFT)
        same = (stage << STAGE_SHIFT, STAGE_MASK)
        yield Rule(Table.GUARD, 0, match(vlan_vid=tag), cookie(Cause.PORT), metadata=same, goto=Table.FORWARD)
        yield set_back(2, match(metadata=(ARRIVED, ARRIVED | ENDS_HERE << stage), vlan_vid=tag), stage)
        yield set_back(3, match(metadata=(RESCUED, RESCUED), vlan_vid=tag), stage)
