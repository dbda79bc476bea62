"""Flow tables that run rules on a frame's bytes as Open vSwitch does. No I/O and no clock."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from disco_agents.openflow.model_packet import ARP, ICMPV6, IPV4, IPV6, RARP, WIDTHS, Packet, match_bits
from disco_agents.openflow.rules import (
    CONTROLLER,
    IN_PORT,
    TABLE,
    VLAN_PRESENT,
    Action,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    RuleKey,
    SetField,
)

TABLES = 254
_ETHERNET_HEADER = 14
_SETTABLE = ("vlan_vid", "vlan_pcp", "eth_src", "eth_dst")
_PREREQUISITES = {
    "ip_proto": ("eth_type", (IPV4, IPV6)),
    "icmpv6_type": ("ip_proto", (ICMPV6,)),
    "ipv6_src": ("eth_type", (IPV6,)),
    "arp_op": ("eth_type", (ARP, RARP)),
    "arp_spa": ("eth_type", (ARP, RARP)),
    "arp_tpa": ("eth_type", (ARP, RARP)),
}


class Emission(NamedTuple):
    port: int
    """A physical port or CONTROLLER."""
    frame: bytes
    rule: Rule | None
    """The rule that sent it, whose cookie a controller gets. None for a packet-out's own action."""


@dataclass(slots=True)
class Outcome:
    outputs: list[Emission] = field(default_factory=list)
    hits: list[Rule] = field(default_factory=list)
    missed: int | None = None
    """The table in which no rule matched."""


class FlowTables:
    """The rules of one switch. A look-up costs one hash for each priority and mask in a table."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._rules: dict[RuleKey, Rule] = {}
        self._tables: dict[int, dict[tuple[int, int], dict[int, Rule]]] = {}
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
        if bucket := table.get((rule.priority, mask)):
            bucket[value] = rule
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

    def run(self, frame: bytes, in_port: int) -> Outcome:
        """What becomes of a frame that arrives on a port."""
        outcome = Outcome()
        if len(frame) >= _ETHERNET_HEADER:
            self._pass(Packet(frame, in_port), in_port, outcome)
        return outcome

    def packet_out(self, frame: bytes, actions: Sequence[Action], in_port: int) -> Outcome:
        outcome = Outcome()
        if len(frame) >= _ETHERNET_HEADER:
            self._apply(actions, None, Packet(frame, in_port), in_port, outcome)
        return outcome

    def _pass(self, packet: Packet, in_port: int, outcome: Outcome) -> None:
        number: int | None = 0
        while number is not None:
            key = packet.key
            for (_, mask), bucket in self._tables.get(number, {}).items():
                if (rule := bucket.get(key & mask)) is not None:
                    break
            else:
                outcome.missed = number
                return
            outcome.hits.append(rule)
            if rule.actions:
                self._apply(rule.actions, rule, packet, in_port, outcome)
            if rule.metadata:
                packet.set("metadata", rule.metadata)
            number = rule.goto

    def _apply(
        self, actions: Sequence[Action], rule: Rule | None, packet: Packet, in_port: int, outcome: Outcome
    ) -> None:
        for action in actions:
            if isinstance(action, Output):
                if action.port == TABLE:
                    self._pass(packet, in_port, outcome)
                elif action.port != in_port or action.port == CONTROLLER:
                    port = in_port if action.port == IN_PORT else action.port
                    outcome.outputs.append(Emission(port, bytes(packet), rule))
            elif isinstance(action, SetField):
                packet.set(action.name, action.value)
            elif isinstance(action, PushVlan):
                packet.push()
            else:
                packet.pop()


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
        if isinstance(action, SetField):
            if action.name not in _SETTABLE or action.value >> WIDTHS[action.name]:
                return f"{action.name} cannot be set to {action.value:#x}"
            if action.name.startswith("vlan") and not tags:
                return f"it sets {action.name} without matching or pushing a tag"
            if action.name == "vlan_vid" and not action.value & VLAN_PRESENT:
                return "a new vlan_vid needs the bit that marks a tag as present"
    return None
