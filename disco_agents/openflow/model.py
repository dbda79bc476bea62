"""Flow tables that run rules on a frame's bytes as Open vSwitch does. No I/O and no clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from disco_agents.openflow.model_packet import (
    ARP,
    ICMPV6,
    IPV4,
    IPV6,
    RARP,
    TCP,
    UDP,
    WIDTHS,
    Packet,
    match_bits,
)
from disco_agents.openflow.rules import (
    CONTROLLER,
    IN_PORT,
    TABLE,
    VLAN_PRESENT,
    Action,
    Failover,
    Meter,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    RuleKey,
    SetField,
    reason_of,
)

TABLES = 254
NO_COOKIE = 2**64 - 1
"""Of a frame that a packet-out sends by its own action."""
_ETHERNET_HEADER = 14
_SETTABLE = ("vlan_vid", "vlan_pcp", "eth_src", "eth_dst")
_PREREQUISITES = {
    "ip_proto": ("eth_type", (IPV4, IPV6)),
    "icmpv6_type": ("ip_proto", (ICMPV6,)),
    "ipv6_src": ("eth_type", (IPV6,)),
    "tcp_src": ("ip_proto", (TCP,)),
    "tcp_dst": ("ip_proto", (TCP,)),
    "udp_src": ("ip_proto", (UDP,)),
    "udp_dst": ("ip_proto", (UDP,)),
    "arp_op": ("eth_type", (ARP, RARP)),
    "arp_spa": ("eth_type", (ARP, RARP)),
    "arp_tpa": ("eth_type", (ARP, RARP)),
}
_TO_TABLES = (Output(TABLE),)
_ACTION_SET_ORDER = (PopVlan, PushVlan, SetField, Output)

Liveness = Callable[[int], bool]
"""Whether a port that a group watches is live."""
Policer = Callable[[Meter], bool]
"""Whether a meter lets the frame pass."""
_Table = dict[tuple[int, int], dict[int, Rule]]
"""By priority and mask, highest first, and then by value."""


def _always(_: object) -> bool:
    return True


class Emission(NamedTuple):
    port: int
    """A physical port or CONTROLLER."""
    frame: bytes
    cookie: int
    """As a controller's listener gets it."""


@dataclass(slots=True)
class Outcome:
    outputs: list[Emission] = field(default_factory=list)
    hits: list[Rule] = field(default_factory=list)
    missed: int | None = None
    """The table in which no rule matched."""
    avoided: list[int] = field(default_factory=list)
    """The ports that a group passed over because they are not live."""


class FlowTables:
    """The rules of one switch. A look-up costs one hash for each priority and mask in a table."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._rules: dict[RuleKey, Rule] = {}
        self._tables: dict[int, _Table] = {}
        for rule in rules:
            self.add(rule)

    def __len__(self) -> int:
        return len(self._rules)

    def __iter__(self) -> Iterator[Rule]:
        return iter(self._rules.values())

    def __contains__(self, key: RuleKey) -> bool:
        return key in self._rules

    def add(self, rule: Rule) -> None:
        """Replaces a rule with the same key."""
        value, mask = match_bits(rule.match)
        self._rules[rule.key] = rule
        table = self._tables.setdefault(rule.table, {})
        if rules := table.get((rule.priority, mask)):
            rules[value] = rule
        else:
            table[rule.priority, mask] = {value: rule}
            self._tables[rule.table] = dict(sorted(table.items(), reverse=True))

    def remove(self, key: RuleKey) -> None:
        if (rule := self._rules.pop(key, None)) is None:
            return
        value, mask = match_bits(rule.match)
        table = self._tables[rule.table]
        del table[rule.priority, mask][value]
        if not table[rule.priority, mask]:
            del table[rule.priority, mask]

    def run(self, frame: bytes, in_port: int, live: Liveness = _always, admit: Policer = _always) -> Outcome:
        """What becomes of a frame that arrives on a port."""
        return self.packet_out(frame, _TO_TABLES, in_port, live, admit)

    def packet_out(
        self,
        frame: bytes,
        actions: Sequence[Action],
        in_port: int,
        live: Liveness = _always,
        admit: Policer = _always,
    ) -> Outcome:
        outcome = Outcome()
        if len(frame) >= _ETHERNET_HEADER:
            _Pass(self._tables, Packet(frame, in_port), in_port, live, admit, outcome).apply(
                actions, NO_COOKIE
            )
        return outcome


@dataclass(slots=True)
class _Pass:
    tables: dict[int, _Table]
    packet: Packet
    in_port: int
    live: Liveness
    admit: Policer
    outcome: Outcome

    def apply(self, actions: Sequence[Action], cookie: int) -> None:
        packet = self.packet
        for action in actions:
            if isinstance(action, Output):
                if action.port == TABLE:
                    self._look_up()
                elif action.port != self.in_port or action.port == CONTROLLER:
                    port = self.in_port if action.port == IN_PORT else action.port
                    reason = reason_of(cookie, packet.get("metadata")) if port == CONTROLLER else cookie
                    self.outcome.outputs.append(Emission(port, packet.emit(), reason))
            elif isinstance(action, SetField):
                packet.set(action.name, action.value)
            elif isinstance(action, PushVlan):
                packet.push()
            elif isinstance(action, PopVlan):
                packet.pop()
            else:
                self._fail_over(action, cookie)

    def _look_up(self) -> None:
        number: int | None = 0
        while number is not None:
            key = self.packet.key
            for (_, mask), rules in self.tables.get(number, {}).items():
                if (rule := rules.get(key & mask)) is not None:
                    break
            else:
                self.outcome.missed = number
                return
            self.outcome.hits.append(rule)
            if rule.meter and not self.admit(rule.meter):
                return
            if rule.actions:
                self.apply(rule.actions, rule.cookie)
            if rule.metadata:
                self.packet.set("metadata", rule.metadata)
            number = rule.goto

    def _fail_over(self, group: Failover, cookie: int) -> None:
        for bucket in group.buckets:
            if self.live(bucket.watch):
                before = self.packet.key, self.packet.tags
                self.apply(bucket.actions, cookie)
                self.packet.key, self.packet.tags = before
                return
            self.outcome.avoided.append(bucket.watch)


def objection(rule: Rule) -> str | None:
    """Why an OpenFlow 1.3 switch would refuse this rule, or the model cannot run it."""
    fields = dict(rule.match)
    for name, wanted in rule.match:
        value, mask = wanted if isinstance(wanted, tuple) else (wanted, wanted)
        if name not in WIDTHS:
            return f"the field {name} is not supported"
        if mask >> WIDTHS[name] or value & ~mask:
            return f"the value of {name} does not fit its mask or its field"
        needed, allowed = _PREREQUISITES.get(name, (name, (wanted,)))
        if fields.get(needed) not in allowed:
            return f"a match on {name} needs the right {needed}"
    if rule.table >= TABLES or (rule.goto is not None and not rule.table < rule.goto < TABLES):
        return "a rule can only go on to a later table"
    vlan = fields.get("vlan_vid", 0)
    tags = int(bool((vlan[0] if isinstance(vlan, tuple) else vlan) & VLAN_PRESENT))
    if "vlan_pcp" in fields and not tags:
        return "a match on vlan_pcp needs a tag"
    return _objection_to_actions(rule.actions, tags)


def _objection_to_actions(actions: Sequence[Action], tags: int) -> str | None:
    for action in actions:
        tags += isinstance(action, PushVlan) - isinstance(action, PopVlan)
        if not 0 <= tags <= 2:
            return "it pops a tag that it does not match, or pushes a third"
        if action == Output(TABLE):
            return "only a packet-out can send a frame to the tables"
        if isinstance(action, Failover) and not all(_is_action_set(b.actions) for b in action.buckets):
            return "a bucket must pop, push, set and output in this order, and only set more than once"
        if isinstance(action, SetField):
            if action.name not in _SETTABLE or action.value >> WIDTHS[action.name]:
                return f"{action.name} cannot be set to {action.value:#x}"
            if action.name.startswith("vlan") and not tags:
                return f"it sets {action.name} without matching or pushing a tag"
            if action.name == "vlan_vid" and not action.value & VLAN_PRESENT:
                return "a new vlan_vid needs the bit that marks a tag as present"
    return None


def _is_action_set(actions: Sequence[Action]) -> bool:
    """A switch would silently reorder or leave out anything else."""
    kinds = [type(action) for action in actions]
    return kinds == [
        kind
        for kind in _ACTION_SET_ORDER
        if kind in kinds
        for _ in range(kinds.count(kind) if kind is SetField else 1)
    ]
