"""The rules that choose among live ports: towards a switch by its label, and towards a host by its way."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import blake2s
from typing import NamedTuple

from disco_agents.openflow.pipeline import (
    ARRIVED,
    BLUE,
    ENDS_HERE,
    LABEL_MASK,
    LAST_LABEL,
    PRIMARY,
    RESCUE,
    RESCUED,
    STAGE_MASK,
    STAGE_SHIFT,
    STAGES,
    TAG_STAGE_SHIFT,
    TAGGED,
    WAY_MASK,
    Table,
    set_back,
    set_tag,
)
from disco_agents.openflow.recount import route_cookie
from disco_agents.openflow.rules import (
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Bucket,
    Cause,
    Failover,
    Match,
    Output,
    PopVlan,
    Rule,
    SetField,
    cookie,
    match,
)

Hops = tuple[int, int, int, int]
"""A switch's primary, red, blue and rescue port towards another; 0 for none."""

Field = int | tuple[int, int]

MOST_CROSSINGS = LABEL_MASK - 2

_MOST_SHARED = 8192
"""Of each kind of value that switches with equal ports share."""
_LABEL_COOKIE = cookie(Cause.LABEL)
# A frame that is in a later stage already gets it set again, so that fewer groups differ.
_ENTER = [(SetField("vlan_pcp", stage),) if stage else () for stage in range(RESCUE + 1)]


class Choice(NamedTuple):
    port: int
    actions: tuple[Action, ...]
    may_turn: bool = True
    """It may be the port that the frame came in by."""


def _choice_rule(
    table: Table, priority: int, cause: Cause, choices: Iterable[Choice], turned: int, **fields: Field
) -> Rule | None:
    """Takes the first choice whose port is live. Going back needs IN_PORT, and so a rule for each port.

    This one is for the frames that came in by `turned`, or with 0 for all others.
    """
    buckets: dict[int, Bucket] = {}
    for port, actions, may_turn in choices:
        if port not in buckets and (may_turn or port != turned):
            buckets[port] = _bucket(port, actions, port == turned)
    if not buckets:
        return None
    first, *others = buckets.values()
    chosen = _group(first, *others) if others else first.actions
    if turned:
        return Rule(table, priority + 1, match(in_port=turned, **fields), cookie(cause), chosen)
    return Rule(table, priority, match(**fields), cookie(cause), chosen)


@lru_cache(_MOST_SHARED // 4)
def _bucket(port: int, actions: tuple[Action, ...], turned: bool) -> Bucket:
    return Bucket(port, (*actions, Output(IN_PORT if turned else port)))


@lru_cache(_MOST_SHARED // 2)
def _group(*buckets: Bucket) -> tuple[Failover]:
    return (Failover(buckets),)


@lru_cache(_MOST_SHARED)
def _slots(ports: tuple[int, ...], first: int) -> tuple[int, int]:
    """Ports as 16 bits each of the metadata. Numbers that large are rare, and seldom 65,521 apart."""
    value = sum((port and port % 65521 + 1) << 16 * stage for stage, port in enumerate(ports, first))
    return value, (1 << 64) - (1 << 16 * first)


@lru_cache(_MOST_SHARED)
def chain_rule(stage: int, ports: tuple[int, ...], turned: int, failover: bool) -> Rule | None:
    """For a labelled frame with these ports left in its stage. Many labels and switches share it."""
    # Turning back within a stage could go on for ever, but a rescue's first hop is arbitrary.
    choices = [
        Choice(port, _ENTER[later], later > stage or stage == RESCUE)
        for later, port in enumerate(ports, stage)
        if port
    ]
    metadata = _slots(ports, stage)
    return _choice_rule(
        Table.OUTPUT,
        1,
        Cause.LABEL,
        choices if failover else choices[:1],
        turned,
        metadata=metadata if stage else metadata[0],
        vlan_vid=TAGGED,
        vlan_pcp=stage,
    )


@lru_cache(LAST_LABEL)
def _labelled(label: int) -> Match:
    return match(vlan_vid=(VLAN_PRESENT | label, VLAN_PRESENT | LABEL_MASK))


def label_rule(label: int, hops: Hops, depth: int, known: Rule | None) -> Rule:
    """Nearer switches go first, so that no mix of old and new primary hops loops. `known` may still serve."""
    slots = _slots(hops, PRIMARY)
    if known and known.metadata == slots and known.wave == depth:
        return known
    return Rule(Table.LABEL, 1, _labelled(label), _LABEL_COOKIE, (), slots, Table.OUTPUT, depth)


class Leg(NamedTuple):
    """Where one stage sends a frame: out of `port`, or else under `label` to another switch."""

    port: int = 0
    marked: bool = False
    label: int = 0
    crossings: int = 0
    hops: Hops | None = None
    """Only where this leg shares a group with other stages' legs; otherwise the label's own rules serve."""
    borrowed: bool = False
    """From another stage. Its count is not what the area's other switches have for this one, so no
    frame may come in at one of them and leave at another by it."""

    def choices(self, stage: int) -> Iterator[Choice]:
        tag = stage << TAG_STAGE_SHIFT
        if self.marked:
            yield Choice(
                self.port, (set_tag(tag | min(self.crossings, MOST_CROSSINGS)), SetField("vlan_pcp", 0))
            )
        elif self.port:
            yield Choice(self.port, (PopVlan(),), may_turn=False)
        for inner, port in enumerate(self.hops or ()):
            if port:
                yield Choice(port, (set_tag(tag | self.label), SetField("vlan_pcp", inner)))


@dataclass(frozen=True)
class Way:
    """All that one switch does with the frames for some hosts, in each stage."""

    legs: tuple[Leg, Leg, Leg]
    rescued: Leg
    labelled: tuple[bool, bool, bool, bool]
    """For each leg and then `rescued`: the label's own rules are enough, with no later leg beside them."""
    guarded: bool
    """The switch has peering links, so marked frames arrive."""
    failover: bool

    @cached_property
    def name(self) -> int:
        """Derived, so that a successor writes the very same rules."""
        return int.from_bytes(blake2s(repr(self).encode(), digest_size=5).digest())

    def __hash__(self) -> int:
        return self.name

    @cached_property
    def metadata(self) -> tuple[int, int]:
        ends_here = sum(ENDS_HERE << at for at, leg in enumerate(self.legs) if leg.port and not leg.borrowed)
        return self.name | ends_here, WAY_MASK | ENDS_HERE * 7

    @cached_property
    def cookie(self) -> int:
        """Of the rules that send a host's frames this way."""
        return route_cookie(leg.crossings * leg.marked or leg.borrowed for leg in self.legs)

    def rules(self) -> tuple[Rule, ...]:
        return self._rules

    @cached_property
    def _rules(self) -> tuple[Rule, ...]:
        return tuple(self._all_rules())

    def _all_rules(self) -> Iterator[Rule]:
        for stage in STAGES:
            yield from self._forward(stage, self.legs[stage:], self.labelled[stage], 0)
            if self.guarded:
                yield from self._guard(stage)
        if self.rescued != self.legs[BLUE]._replace(borrowed=False):
            yield from self._forward(BLUE, (self.rescued,), self.labelled[-1], RESCUED)

    def _forward(self, stage: int, legs: tuple[Leg, ...], labelled: bool, flag: int) -> Iterator[Rule]:
        metadata = self.name | stage << STAGE_SHIFT | flag, WAY_MASK | STAGE_MASK | flag
        priority = 3 if flag else 1
        if labelled:
            relabel = set_tag(stage << TAG_STAGE_SHIFT | legs[0].label), SetField("vlan_pcp", PRIMARY)
            fields = match(metadata=metadata, vlan_vid=TAGGED)
            yield Rule(Table.FORWARD, priority, fields, cookie(Cause.FORWARD), relabel, goto=Table.LABEL)
            return
        choices = [choice for later, leg in enumerate(legs, stage) for choice in leg.choices(later)]
        usable = choices if self.failover else choices[:1]
        turning = any(choice.may_turn for choice in usable)
        for turned in (0, *dict.fromkeys(choice.port for choice in usable if turning)):
            if rule := _choice_rule(
                Table.FORWARD, priority, Cause.FORWARD, usable, turned, metadata=metadata, vlan_vid=TAGGED
            ):
                yield rule

    def _guard(self, stage: int) -> Iterator[Rule]:
        """Matches marks up to our own count: each set bit of count + 1 gives one block of them."""
        leg = self.legs[stage]
        limit = (MOST_CROSSINGS if leg.borrowed and leg.label else min(leg.crossings, MOST_CROSSINGS)) + 1
        for bit in range(limit.bit_length() if limit > 1 else 0):
            if limit >> bit & 1:
                first = VLAN_PRESENT | stage << TAG_STAGE_SHIFT | (limit >> bit ^ 1) << bit
                marks = (first, 0x1FFF >> bit << bit) if bit else first
                yield set_back(1, match(metadata=(self.name, WAY_MASK | ARRIVED), vlan_vid=marks), stage)
