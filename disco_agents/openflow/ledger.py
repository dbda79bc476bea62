"""What one switch should hold, what it does hold, and the difference. No I/O and no clock."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

from disco_agents.openflow import recount
from disco_agents.openflow.datapath import Refusal
from disco_agents.openflow.rules import Cause, Rule, RuleKey, cause_of


def _is_gate(rule: Rule) -> bool:
    return cause_of(rule.cookie) is Cause.GATE


@dataclass(slots=True)
class Plan:
    """One switch's share of a pass, in the order of its steps."""

    keys: list[RuleKey] = field(default_factory=list)
    close: list[Rule] = field(default_factory=list)
    waves: dict[int, list[Rule]] = field(default_factory=dict)
    open: list[Rule] = field(default_factory=list)
    delete: list[Rule] = field(default_factory=list)


class Ledger:
    """Invariant: a key whose desired and installed rules differ is dirty, refused or in a plan."""

    def __init__(self) -> None:
        self.installed: dict[RuleKey, Rule] = {}
        self.gates: dict[RuleKey, Rule] = {}
        """Gates that may be open: unlike `installed`, this includes unconfirmed additions."""
        self.dirty: dict[RuleKey, None] = {}
        """Not a set, so that rules are written in a reproducible order."""
        self.refused: dict[RuleKey, str] = {}
        self._sections: dict[Hashable, tuple[Rule, ...]] = {}
        self._desired: dict[RuleKey, Rule] = {}
        self._owners: dict[RuleKey, Hashable] = {}
        # While a key moves, two sections hold it. The later one counts; the earlier one is kept here.
        self._displaced: dict[RuleKey, dict[Hashable, Rule]] = {}

    def update(self, section: Hashable, rules: Sequence[Rule]) -> None:
        old, new = self._sections.get(section, ()), tuple(rules)
        if old == new and all(before.wave == after.wave for before, after in zip(old, new, strict=True)):
            return
        if new:
            self._sections[section] = new
        else:
            del self._sections[section]
        wanted = {rule.key: rule for rule in new}
        for key in dict.fromkeys(rule.key for rule in old):
            if key not in wanted:
                self._withdraw(section, key)
        for key, rule in wanted.items():
            self._claim(section, key, rule)

    def _claim(self, section: Hashable, key: RuleKey, rule: Rule) -> None:
        previous = self._desired.get(key)
        if previous is not None and self._owners[key] != section:
            others = self._displaced.setdefault(key, {})
            others.pop(section, None)
            others[self._owners[key]] = previous
        self._desired[key], self._owners[key] = rule, section
        if previous != rule:
            self.dirty[key] = None

    def _withdraw(self, section: Hashable, key: RuleKey) -> None:
        others = self._displaced.pop(key, {})
        if section in others:
            del others[section]
        else:
            self.dirty[key] = None
            if others:
                self._owners[key], self._desired[key] = others.popitem()
            else:
                del self._owners[key], self._desired[key]
        if others:
            self._displaced[key] = others

    def fulfilled(self, key: RuleKey) -> bool:
        return self._desired.get(key) == self.installed.get(key)

    def mark(self, keys: Iterable[RuleKey]) -> None:
        self.dirty.update(dict.fromkeys(keys))

    def unwanted_gates(self) -> list[Rule]:
        return [gate for key, gate in self.gates.items() if self._desired.get(key) != gate]

    def plan(self) -> Plan:
        """Takes the dirty keys. A gate that changes is closed first and opened again with the others."""
        plan = Plan()
        dirty, self.dirty = self.dirty, {}
        for key in dirty:
            wanted, present = self._desired.get(key), self.installed.get(key)
            if wanted == present:
                self.refused.pop(key, None)
                continue
            plan.keys.append(key)
            if present is not None and _is_gate(present):
                plan.close.append(present)
            elif present is not None and wanted is None:
                plan.delete.append(present)
            if wanted is not None and _is_gate(wanted):
                plan.open.append(wanted)
            elif wanted is not None:
                for rule in recount.steps(present, wanted):
                    plan.waves.setdefault(rule.wave, []).append(rule)
        return plan

    def sending(self, add: Sequence[Rule]) -> None:
        self.gates.update((rule.key, rule) for rule in add if _is_gate(rule))

    def confirm(self, add: Sequence[Rule], delete: Sequence[Rule], refusals: Sequence[Refusal]) -> None:
        reasons = {refusal.rule.key: refusal.reason for refusal in refusals}
        for rules, adding in ((add, True), (delete, False)):
            for rule in rules:
                key = rule.key
                if key in reasons:
                    self.refused[key] = reasons[key]
                    self._record(key, self.installed.get(key))
                else:
                    self.refused.pop(key, None)
                    self._record(key, rule if adding else None)

    def observe(self, rules: Iterable[Rule], ignore: set[RuleKey]) -> int:
        """Takes a complete reading of the switch, but for `ignore`. Returns how many rules were news."""
        found = {rule.key: rule for rule in rules}
        news = [
            key
            for key in self.installed | found
            if key not in ignore and self.installed.get(key) != found.get(key)
        ]
        for key in news:
            self._record(key, found.get(key))
        self.mark(news)
        return len(news)

    def restart(self, rules: Iterable[Rule]) -> None:
        """Takes the first reading of a connection, which settles what the last one left unconfirmed."""
        self.installed, self.gates = {}, {}
        self.refused.clear()
        self.mark(self._desired)
        self.observe(rules, set())

    def _record(self, key: RuleKey, rule: Rule | None) -> None:
        self.gates.pop(key, None)
        if rule is None:
            self.installed.pop(key, None)
            return
        self.installed[key] = rule
        if _is_gate(rule):
            self.gates[key] = rule
