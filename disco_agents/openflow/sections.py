"""Rules that several owners on one switch share, and that stay for as long as one of them needs them."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from disco_agents.openflow.meter_ids import MeterIds
from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import IN_PORT, Cause, Failover, Meter, Output, Rule, cause_of

FLOODING = 0
"""Stands for the port of a rule that floods."""
MOST_SPARES = 4
_LIMITS = object()
"""Owns the ids of the ports' limits, as a section owns those of its own meters."""


class Shared(Hashable, Protocol):
    """A hashable value. Its rules match on a name derived from it, so they never change."""

    def rules(self) -> Sequence[Rule]: ...


class Sections:
    def __init__(self, reconciler: Reconciler, dpid: int) -> None:
        self._reconciler, self._dpid = reconciler, dpid
        self.needs: dict[str, tuple[Shared, ...]] = {}
        self._users: Counter[Shared] = Counter()
        self._spares: list[Shared] = []
        self._limits: dict[int, Meter] = {}
        self._limited: dict[Hashable, Sequence[Rule]] = {}
        self._preferred: dict[Hashable, list[int | None]] = {}
        """Each limited rule's port, worked out once there are limits."""
        self._ids: MeterIds | None = None
        """None while the switch takes meters with the ids that they are compiled with."""
        self._wanted_limits: dict[int, Meter] = {}
        self._metered: dict[Hashable, tuple[Sequence[Rule], bool]] = {}
        """The sections with meters of their own, as they were put."""

    @property
    def out_of_meters(self) -> bool:
        return bool(self._ids and self._ids.waiting)

    def use_meter_ids(self, usable: tuple[int, ...] | None) -> None:
        if usable != (self._ids.usable if self._ids else None):
            self._ids = None if usable is None else MeterIds(usable, self._installed)
            for owner in (*self._metered, _LIMITS):
                self._fit(owner)

    def set(self, owner: str, rules: Sequence[Rule], needs: tuple[Shared, ...]) -> None:
        before = self.needs.pop(owner, None)
        if before is None and not rules:
            return
        if rules:
            self.needs[owner] = needs
        self._reconciler.update(self._dpid, owner, rules)
        if not rules or needs != before:
            self._count(needs if rules else (), before or ())

    def keep_spare(self, shared: Shared) -> None:
        """Leaves the last few in place when their owners go. A switch is slow to remove and make groups."""
        if shared not in self._spares:
            self._spares.append(shared)
            self._count([shared], [self._spares.pop(0)] if len(self._spares) > MOST_SPARES else ())

    def drop_spares(self) -> None:
        spares, self._spares = self._spares, []
        self._count((), spares)

    def _count(self, taken: Iterable[Shared], given_up: Iterable[Shared]) -> None:
        for shared in taken:
            self._users[shared] += 1
            if self._users[shared] == 1:
                self.put(shared, shared.rules(), limited=True)
        for shared in given_up:
            self._users[shared] -= 1
            if not self._users[shared]:
                del self._users[shared]
                self.put(shared, (), limited=True)

    def put(self, section: Hashable, rules: Sequence[Rule], limited: bool) -> None:
        """The rules of a `limited` section pass the meter of the port that they prefer, if it has one."""
        if any(rule.meter for rule in rules):
            self._metered[section] = rules, limited
            self._fit(section)
        else:
            if self._metered.pop(section, None) and self._ids:
                self._ids.assign(section, {})
            self._put(section, rules, limited)
        self._serve_waiting()

    def limit(self, limits: dict[int, Meter]) -> None:
        if limits != self._wanted_limits:
            self._wanted_limits = limits
            self._fit(_LIMITS)
            self._serve_waiting()

    def _installed(self) -> Collection[Rule]:
        return self._reconciler.installed(self._dpid)

    def _serve_waiting(self) -> None:
        while self._ids and self._ids.waiting and not self._ids.full:
            self._fit(next(iter(self._ids.waiting)))

    def _fit(self, owner: Hashable) -> None:
        """Passes the owner's meters on with the switch's ids. What gets none goes unmetered."""
        if owner is _LIMITS:
            self._limit(self._fitted_limits(self._ids) if self._ids else self._wanted_limits)
        else:
            rules, limited = self._metered[owner]
            self._put(owner, self._fitted_rules(self._ids, owner, rules) if self._ids else rules, limited)

    def _fitted_rules(self, ids: MeterIds, section: Hashable, rules: Sequence[Rule]) -> list[Rule]:
        found = {rule.key: rule.meter.id for rule in self._installed() if rule.meter}
        given = ids.assign(section, {rule.meter.id: found.get(rule.key) for rule in rules if rule.meter})
        return [replace(rule, meter=_with_id(rule.meter, given)) if rule.meter else rule for rule in rules]

    def _fitted_limits(self, ids: MeterIds) -> dict[int, Meter]:
        found = {_preferred_port(rule): rule.meter.id for rule in self._installed() if rule.meter}
        wanted = self._wanted_limits
        given = ids.assign(_LIMITS, {meter.id: found.get(port) for port, meter in wanted.items()})
        return {port: fitted for port, meter in wanted.items() if (fitted := _with_id(meter, given))}

    def _put(self, section: Hashable, rules: Sequence[Rule], limited: bool) -> None:
        self._preferred.pop(section, None)
        if limited and rules:
            self._limited[section] = rules
            self._render(section)
        else:
            self._limited.pop(section, None)
            self._reconciler.update(self._dpid, section, rules)

    def _limit(self, limits: dict[int, Meter]) -> None:
        changed = {port for port, _ in limits.items() ^ self._limits.items()}
        self._limits = limits
        for section in self._limited if changed else ():
            if not changed.isdisjoint(self._ports_of(section)):
                self._render(section)

    def _ports_of(self, section: Hashable) -> list[int | None]:
        if section not in self._preferred:
            self._preferred[section] = [_preferred_port(rule) for rule in self._limited[section]]
        return self._preferred[section]

    def _render(self, section: Hashable) -> None:
        rules = self._limited[section]
        if self._limits:
            rules = [
                rule
                if port is None or rule.meter == (meter := self._limits.get(port))
                else replace(rule, meter=meter)
                for rule, port in zip(rules, self._ports_of(section), strict=True)
            ]
        self._reconciler.update(self._dpid, section, rules)


def _with_id(meter: Meter, ids: dict[int, int]) -> Meter | None:
    return replace(meter, id=ids[meter.id]) if meter.id in ids else None


def _preferred_port(rule: Rule) -> int | None:
    if rule.table == Table.FLOOD:
        return FLOODING
    cause, last = cause_of(rule.cookie), rule.actions[-1] if rule.actions else None
    if cause not in (Cause.FORWARD, Cause.LABEL, Cause.LANE) and (cause is not Cause.SELECT or rule.meter):
        return None
    if isinstance(last, Failover):
        return last.buckets[0].watch
    if not isinstance(last, Output):
        return None
    port = dict(rule.match).get("in_port") if last.port == IN_PORT else last.port
    return port if isinstance(port, int) else None
