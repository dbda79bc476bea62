"""The rules of one lane.

A lane's label is a tag with a priority of 4 to 7. Lanes come before all ordinary stages: a selector takes
only primary frames that the loop guard has passed, and a frame that leaves a lane early is red or blue.
Read as an ordinary mark, a label is red or blue too, so an area that lacks the lane still delivers.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from disco_agents.openflow import frames
from disco_agents.openflow.failover import Choice
from disco_agents.openflow.pipeline import (
    ARRIVED,
    LABEL_MASK,
    RED,
    STAGE_MASK,
    TAG_STAGE_SHIFT,
    TAGGED,
    UNMARKED,
    Table,
    set_tag,
)
from disco_agents.openflow.rules import (
    IN_PORT,
    METER_IDS,
    VLAN_PRESENT,
    Action,
    Bucket,
    Cause,
    Failover,
    Meter,
    Output,
    Rule,
    SetField,
    cookie,
    match,
)
from disco_agents.schemas.lanes import Lane, Selector

_FIRST_PRIORITY, _PRIORITIES = 4, 4
_LOWEST_MARK = 64
_LABELLED_PRIORITY, _SELECTOR_PRIORITY = 35, 10
_PROTOCOL_NUMBERS = {"tcp": (6, 6), "udp": (17, 17), "icmp": (1, frames.ICMPV6)}
_IPV4 = 0x0800
_BURST_TIME = 0.25
"""Longer than TCP's shortest time-out, 200 ms, so that the allowance of such a pause is not lost."""
_SMALLEST_BURST = 48_000


class Stop(NamedTuple):
    """What one switch of a lane does, whatever the labels."""

    switch: int
    in_port: int | None
    """None at the first switch, whose selectors say."""
    destination: str | None
    """None where all destinations are treated alike."""
    choices: tuple[Choice, ...]
    last: bool


def lane_rules(lane: Lane, stop: Stop, metered: bool) -> Iterator[Rule]:
    # Labels are set before the group, so that all lanes on one path share their groups.
    label = lane.onward if stop.last else lane.label if stop.in_port is None else None
    relabel = _set_label(label) if label else ()
    if stop.in_port is not None:
        yield _labelled(lane, stop.in_port, stop.destination, relabel + _choose(stop.choices, stop.in_port))
        return
    for selector in () if lane.waiting else lane.selectors:
        if stop.destination in (None, selector.destination):
            actions = relabel + _choose(stop.choices, selector.port)
            if not lane.labelled:
                yield from _selecting(lane, selector, actions, metered)
            elif selector.port:
                yield _labelled(lane, selector.port, selector.destination, actions)


def policer(number: int, rate: float) -> Meter:
    """`number` counts from the first of our ids."""
    return Meter(METER_IDS[number], max(round(rate), 1), max(round(rate * _BURST_TIME), _SMALLEST_BURST))


def _tag(label: int) -> tuple[int, int]:
    rest, priority = divmod(label - 1, _PRIORITIES)
    stage, mark = divmod(rest, LABEL_MASK + 1 - _LOWEST_MARK)
    return RED + stage << TAG_STAGE_SHIFT | _LOWEST_MARK + mark, _FIRST_PRIORITY + priority


def _set_label(label: int) -> tuple[Action, ...]:
    vid, priority = _tag(label)
    return set_tag(vid), SetField("vlan_pcp", priority)


def _choose(choices: Iterable[Choice], in_port: int | None) -> tuple[Action, ...]:
    buckets = [
        Bucket(port, (*actions, Output(IN_PORT if port == in_port else port)))
        for port, actions, may_turn in choices
        if may_turn or port != in_port
    ]
    return (Failover(tuple(buckets)),) if len(buckets) > 1 else buckets[0].actions if buckets else ()


def _labelled(lane: Lane, port: int, destination: str | None, actions: tuple[Action, ...]) -> Rule:
    vid, priority = _tag(lane.label)
    only = {"eth_dst": frames.mac_number(destination)} if destination else {}
    fields = match(in_port=port, vlan_vid=VLAN_PRESENT | vid, vlan_pcp=priority, **only)
    return Rule(Table.PORT, _LABELLED_PRIORITY, fields, cookie(Cause.LANE, lane.label), actions)


def _selecting(lane: Lane, selector: Selector, actions: tuple[Action, ...], metered: bool) -> Iterator[Rule]:
    fields: dict[str, int | tuple[int, int]] = {
        "metadata": (0, STAGE_MASK | ARRIVED),
        "eth_dst": frames.mac_number(selector.destination),
        "vlan_vid": TAGGED if selector.port else VLAN_PRESENT | UNMARKED,
    }
    narrowing = {
        "in_port": selector.port,
        "eth_src": frames.mac_number(selector.source) if selector.source else None,
        f"{selector.protocol}_src": selector.source_port,
        f"{selector.protocol}_dst": selector.destination_port,
    }
    fields |= {name: value for name, value in narrowing.items() if value}
    traits = (
        selector.port,
        selector.source,
        selector.protocol,
        selector.source_port,
        selector.destination_port,
    )
    priority = _SELECTOR_PRIORITY + sum(1 << bit for bit, trait in enumerate(traits) if trait)
    rate = lane.rate if metered else None
    meter = policer(lane.label, rate) if rate else None
    versions: list[dict[str, int]] = [{}]
    if selector.protocol:
        numbers = zip((_IPV4, frames.IPV6), _PROTOCOL_NUMBERS[selector.protocol], strict=True)
        versions = [{"eth_type": kind, "ip_proto": number} for kind, number in numbers]
    mark = cookie(Cause.SELECT, lane.label)
    for version in versions:
        yield Rule(Table.FORWARD, priority, match(**fields, **version), mark, actions, wave=1, meter=meter)
