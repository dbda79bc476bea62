"""What one switch should hold, what it does hold, and the difference. No I/O and no clock."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

from disco_agents.openflow import recount
from disco_agents.openflow.datapath import Refusal
from disco_agents.openflow.rules import DETAIL_BITS, Cause, Rule, RuleKey, cookie

_GATE = cookie(Cause.GATE) >> DETAIL_BITS


@dataclass(slots=True)
class Plan:
    """One switch's share of a pass, in the order of its steps."""

    keys: dict[RuleKey, None] = field(default_factory=dict)
    close: list[Rule] = field(default_factory=list)
    waves: dict[int, list[Rule]] = field(default_factory=dict)
    open: list[Rule] = field(default_factory=list)
    delete: list[Rule] = field(default_factory=list)


def _position(rules: list[Rule], wanted: Rule) -> int:
    return next(at for at, rule in enumerate(rules) if rule is wanted)


def _compete(rivals: list[Rule], before: Rule | None, rule: Rule) -> Rule:
    """Returns the rule that counts. A section that only repeats its claim keeps its place."""
    if before and before == rule:
        rivals[_position(rivals, before)] = rule
    else:
        if before:
            del rivals[_position(rivals, before)]
        rivals.append(rule)
    return rivals[-1]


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
        self._rivals: dict[RuleKey, list[Rule]] = {}
        """While a key moves, several sections hold it. Here are their rules, of which the last counts."""

    def update(self, section: Hashable, rules: Sequence[Rule]) -> None:
        outdated = self._sections.pop(section, None)
        old = {rule.key: rule for rule in outdated} if outdated else {}
        if rules:
            self._sections[section] = tuple(rules)
        desired = self._desired
        for key, rule in {rule.key: rule for rule in rules}.items():
            before = old.pop(key, None) if old else None
            if before is rule:
                continue
            previous = desired.get(key)
            if previous and (before is None or key in self._rivals):
                rule = _compete(self._rivals.setdefault(key, [previous]), before, rule)
            desired[key] = rule
            if previous is None or previous != rule:
                self.dirty[key] = None
        for key, before in old.items():
            self.dirty[key] = None
            if rivals := self._rivals.pop(key, None):
                del rivals[_position(rivals, before)]
                desired[key] = rivals[-1]
                if len(rivals) > 1:
                    self._rivals[key] = rivals
            else:
                del desired[key]

    def fulfilled(self, key: RuleKey) -> bool:
        return self._desired.get(key) == self.installed.get(key)

    def unwanted(self, key: RuleKey) -> bool:
        return key in self.installed and key not in self._desired

    def mark(self, keys: Iterable[RuleKey]) -> None:
        self.dirty.update(dict.fromkeys(keys))

    def unwanted_gates(self) -> list[Rule]:
        return [gate for key, gate in self.gates.items() if self._desired.get(key) != gate]

    def plan(self) -> Plan:
        """Takes the dirty keys. A gate that changes is closed first and opened again with the others."""
        plan = Plan()
        dirty, self.dirty = self.dirty, {}
        desired, installed, waves = self._desired, self.installed, plan.waves
        for key in dirty:
            wanted, present = desired.get(key), installed.get(key)
            if wanted is present or (wanted and present and wanted == present):
                self.refused.pop(key, None)
                continue
            plan.keys[key] = None
            if present and present.cookie >> DETAIL_BITS == _GATE:
                plan.close.append(present)
            elif present and not wanted:
                plan.delete.append(present)
            if wanted and wanted.cookie >> DETAIL_BITS == _GATE:
                plan.open.append(wanted)
            elif wanted:
                for rule in recount.steps(present, wanted) if present else (wanted,):
                    waves.setdefault(rule.wave, []).append(rule)
        return plan

    def sending(self, add: Sequence[Rule]) -> None:
        for rule in add:
            if rule.cookie >> DETAIL_BITS == _GATE:
                self.gates[rule.key] = rule

    def confirm(self, add: Sequence[Rule], delete: Sequence[Rule], refusals: Sequence[Refusal]) -> None:
        reasons = {refusal.rule.key: refusal.reason for refusal in refusals}
        for rules, adding in ((add, True), (delete, False)):
            for rule in rules:
                key = rule.key
                if reasons and key in reasons:
                    self.refused[key] = reasons[key]
                    self._record(key, self.installed.get(key))
                    continue
                if self.refused:
                    self.refused.pop(key, None)
                self._record(key, rule if adding else None)

    def observe(self, rules: Iterable[Rule], ignore: set[RuleKey]) -> int:
        """Takes a complete reading of the switch, but for `ignore`. Returns how many rules have drifted.

        Those that we are about to rewrite do not count: a meter's new rate shows in all of its rules at once.
        """
        found = {rule.key: rule for rule in rules}
        news = [
            key
            for key in self.installed | found
            if key not in ignore and self.installed.get(key) != found.get(key)
        ]
        drifted = sum(map(self.fulfilled, news))
        for key in news:
            self._record(key, found.get(key))
        self.mark(news)
        return drifted

    def restart(self, rules: Iterable[Rule]) -> None:
        """Takes the first reading of a connection, which settles what the last one left unconfirmed."""
        self.installed, self.gates = {}, {}
        self.refused.clear()
        self.mark(self._desired)
        self.observe(rules, set())

    def _record(self, key: RuleKey, rule: Rule | None) -> None:
        if rule is None:
            self.installed.pop(key, None)
        else:
            self.installed[key] = rule
        if rule and rule.cookie >> DETAIL_BITS == _GATE:
            self.gates[key] = rule
        else:
            self.gates.pop(key, None)
