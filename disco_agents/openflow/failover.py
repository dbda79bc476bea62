"""The rules that choose among live ports: towards a switch by its label, and towards a host by its way."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2s
from typing import NamedTuple

from disco_agents.openflow.pipeline import (
    ARRIVED,
    BLUE,
    ENDS_HERE,
    LABEL_MASK,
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
from disco_agents.openflow.rules import (
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Bucket,
    Cause,
    Failover,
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


class Choice(NamedTuple):
    port: int
    actions: tuple[Action, ...]
    may_turn: bool = True
    """It may be the port that the frame came in by."""


def choice_rules(
    table: Table, priority: int, cause: Cause, choices: Iterable[Choice], **fields: Field
) -> Iterator[Rule]:
    """Takes the first choice whose port is live. Going back needs IN_PORT, and so a rule for each port."""
    choices = list(choices)
    turning = any(choice.may_turn for choice in choices)
    for turned in (None, *dict.fromkeys(choice.port for choice in choices if turning)):
        buckets: dict[int, Bucket] = {}
        for port, actions, may_turn in choices:
            if port not in buckets and (may_turn or port != turned):
                buckets[port] = Bucket(port, (*actions, Output(IN_PORT if port == turned else port)))
        if buckets:
            first, *others = buckets.values()
            chosen = (Failover((first, *others)),) if others else first.actions
            if turned:
                yield Rule(table, priority + 1, match(in_port=turned, **fields), cookie(cause), chosen)
            else:
                yield Rule(table, priority, match(**fields), cookie(cause), chosen)


def _slots(ports: Iterable[int], first: int) -> int:
    """Ports as 16 bits each of the metadata. Numbers that large are rare, and seldom 65,521 apart."""
    return sum((port and port % 65521 + 1) << 16 * stage for stage, port in enumerate(ports, first))


@dataclass(frozen=True, slots=True)
class Chain:
    """The ports left to a labelled frame in one stage. Many labels share it."""

    stage: int
    ports: tuple[int, ...]
    failover: bool

    def rules(self) -> Iterator[Rule]:
        choices = [
            # Turning back within a stage could go on for ever, but a rescue's first hop is arbitrary.
            Choice(port, (), stage == RESCUE)
            if stage == self.stage
            else Choice(port, (SetField("vlan_pcp", stage),))
            for stage, port in enumerate(self.ports, self.stage)
            if port
        ]
        value, mask = _slots(self.ports, self.stage), (1 << 64) - (1 << 16 * self.stage)
        metadata = (value, mask) if self.stage else value
        return choice_rules(
            Table.OUTPUT,
            1,
            Cause.LABEL,
            choices if self.failover else choices[:1],
            metadata=metadata,
            vlan_vid=TAGGED,
            vlan_pcp=self.stage,
        )


def label_rule(label: int, hops: Hops, depth: int) -> Rule:
    """Nearer switches go first, so that no mix of old and new primary hops loops."""
    tag = match(vlan_vid=(VLAN_PRESENT | label, VLAN_PRESENT | LABEL_MASK))
    slots = (_slots(hops, PRIMARY), (1 << 64) - 1)
    return Rule(Table.LABEL, 1, tag, cookie(Cause.LABEL), metadata=slots, goto=Table.OUTPUT, wave=depth)


def chains(hops: Hops, relays: bool, failover: bool) -> tuple[Chain, ...]:
    return tuple(
        Chain(stage, hops[stage:], failover) for stage in range(RESCUE + relays) if any(hops[stage:])
    )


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

    @property
    def metadata(self) -> tuple[int, int]:
        ends_here = sum(ENDS_HERE << at for at, leg in enumerate(self.legs) if leg.port and not leg.borrowed)
        return self.name | ends_here, WAY_MASK | ENDS_HERE * 7

    def rules(self) -> Iterator[Rule]:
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
        yield from choice_rules(
            Table.FORWARD, priority, Cause.FORWARD, usable, metadata=metadata, vlan_vid=TAGGED
        )

    def _guard(self, stage: int) -> Iterator[Rule]:
        """Matches marks up to our own count: each set bit of count + 1 gives one block of them."""
        leg = self.legs[stage]
        limit = (MOST_CROSSINGS if leg.borrowed and leg.label else min(leg.crossings, MOST_CROSSINGS)) + 1
        for bit in range(limit.bit_length() if limit > 1 else 0):
            if limit >> bit & 1:
                first = VLAN_PRESENT | stage << TAG_STAGE_SHIFT | (limit >> bit ^ 1) << bit
                marks = (first, 0x1FFF >> bit << bit) if bit else first
                yield set_back(1, match(metadata=(self.name, WAY_MASK | ARRIVED), vlan_vid=marks), stage)
