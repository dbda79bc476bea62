"""Writes and reads a switch's rules together with the groups and meters that they hold.

A switch deletes the rules of a deleted group or meter, so these are deleted only when known to be unused.
Their ids come from ranges that do not overlap, which lets one tally serve both.
"""

import asyncio
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from disco_agents.openflow import codec
from disco_agents.openflow.codec_parts import GROUP_IDS, pack_buckets
from disco_agents.openflow.datapath import InstalledRule, Refusal
from disco_agents.openflow.rules import METER_IDS, Failover, Meter, Rule, RuleKey

T = TypeVar("T")

CHANGES_PER_BARRIER = 256
READ_AT_ONCE = 2000
"""Open vSwitch does nothing else while it lists rules, so a longer list is asked for in slices."""


class Channel(Protocol):
    async def ask(self, question: bytes, optional: bool = False) -> list[bytes]: ...

    async def confirm(self, changes: Sequence[bytes]) -> dict[int, str]: ...


def _held_by(rule: Rule) -> list[Failover | Meter]:
    held: list[Failover | Meter] = []
    for action in rule.actions:
        if type(action) is Failover:
            held.append(action)
    return [*held, rule.meter] if rule.meter else held


def _impossible(
    holders: Sequence[tuple[Rule, list[Failover | Meter]]], lacking: dict[Failover | Meter, str]
) -> dict[RuleKey, Refusal]:
    return {
        rule.key: Refusal(rule, lacking[each]) for rule, held in holders for each in held if each in lacking
    }


class Programmer:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._lock = asyncio.Lock()
        self._writes = 0
        self._size = 0
        """The most rules of ours that the switch is thought to have."""
        self._groups: dict[int, Failover | None] = {}
        self._group_ids: dict[Failover, int] = {}
        self._meters: dict[int, Meter | None] = {}
        """Other applications' too."""
        self._our_meters: set[int] = set()
        """Those that we made, or saw in our rules. Outside METER_IDS, no other is ever deleted."""
        self._uses: dict[RuleKey, list[int]] = {}
        self._users: Counter[int] = Counter()
        self._uses_known = False
        self._doubtful: set[int] = set()
        """Holds every id that may be unused."""

    async def read(self) -> list[InstalledRule]:
        """Changes nothing on the switch. Raises one of codec.MALFORMED for a reply that makes no sense."""
        async with self._lock:
            ask = self._channel.ask
            groups = dict(codec.read_groups(b"".join(await ask(codec.GROUPS_REQUEST, optional=True))))
            meters = dict(codec.read_meters(b"".join(await ask(codec.METERS_REQUEST, optional=True))))
            self._meters, writes, self._doubtful = meters.copy(), self._writes, {*groups, *meters}
            if groups != self._groups:  # Otherwise ours stay, which other switches and the ledger share.
                self._groups = groups.copy()
                self._group_ids = {group: number for number, group in groups.items() if group is not None}
        rules, uses = {}, {}
        for request in codec.SLICED_RULES_REQUESTS if self._size > READ_AT_ONCE else (codec.RULES_REQUEST,):
            for part in await ask(request):
                for entry, used in codec.read_rules(part, groups, meters):
                    rules[entry.rule.key] = entry
                    if used:
                        uses[entry.rule.key] = used
                await asyncio.sleep(0)
        self._size = len(rules)
        self._our_meters.update(number for used in uses.values() for number in used if number in meters)
        if writes == self._writes:  # Otherwise our own tally is the newer one.
            self._uses, self._uses_known = self._uses if uses == self._uses else uses, True
            self._users = Counter(number for used in uses.values() for number in used)
            self._doubtful = {*self._groups, *self._meters} - self._users.keys()
        return list(rules.values())

    async def write(self, add: Sequence[Rule], delete: Sequence[Rule]) -> list[Refusal]:
        async with self._lock:
            self._writes += 1
            self._size += len(add)
            holders = [
                (rule, held) for rule in add if (rule.actions or rule.meter) and (held := _held_by(rule))
            ]
            needed = dict.fromkeys(each for _, held in holders for each in held)
            missing = [each for each in needed if not self._exists(each)]
            if 0 < len(missing) <= CHANGES_PER_BARRIER and all(map(self._is_new_meter, missing)):
                # One round trip: a barrier keeps the order, and a rule without its meter is refused.
                lacking, (added, refused) = await asyncio.gather(
                    self._provide(missing), self._send(add, self._encode)
                )
                impossible = _impossible(holders, lacking)
            else:
                impossible = _impossible(holders, await self._provide(missing)) if missing else {}
                possible = [rule for rule in add if rule.key not in impossible] if impossible else add
                added, refused = await self._send(possible, self._encode)
            for rule in added if holders or self._uses else ():
                if rule.actions or rule.meter or rule.key in self._uses:
                    self._note_uses(rule.key, [self._id_of(held) for held in _held_by(rule)])
            if delete:
                deleted, kept = await self._send(delete, codec.delete_rule)
                refused += kept
                for rule in deleted:
                    self._note_uses(rule.key, [])
            if self._doubtful and self._uses_known:
                await self._remove_unused()
        others = (Refusal(rule, reason) for rule, reason in refused if rule.key not in impossible)
        return [*impossible.values(), *others]

    def _encode(self, rule: Rule) -> bytes:
        if not rule.actions:
            return codec.add_rule(rule)
        return codec.add_rule(
            rule, tuple([self._group_ids[each] for each in rule.actions if type(each) is Failover])
        )

    async def _send(
        self, items: Sequence[T], encode: Callable[[T], bytes]
    ) -> tuple[list[T], list[tuple[T, str]]]:
        """Returns what the switch confirmed, and what it refused, with the reason."""
        confirmed: list[T] = []
        refused = []
        for start in range(0, len(items), CHANGES_PER_BARRIER):
            sent, changes = [], []
            for item in items[start : start + CHANGES_PER_BARRIER]:
                try:
                    changes.append(encode(item))
                    sent.append(item)
                except codec.MALFORMED as error:
                    refused.append((item, f"it cannot be encoded ({error})"))
            reasons = await self._channel.confirm(changes)
            confirmed += [item for at, item in enumerate(sent) if at not in reasons] if reasons else sent
            refused += [(sent[position], reason) for position, reason in reasons.items()]
        return confirmed, refused

    async def _provide(self, missing: Sequence[Failover | Meter]) -> dict[Failover | Meter, str]:
        """Makes or changes them. Returns the reasons for what could not be had."""
        made, refused = await self._send(missing, self._make)
        for held in made:
            self._doubtful.add(self._id_of(held))
            if isinstance(held, Meter):
                self._meters[held.id] = held
                self._our_meters.add(held.id)
        for held, _ in refused:
            if isinstance(held, Failover) and held in self._group_ids:
                del self._groups[self._group_ids.pop(held)]
        return {
            held: f"{'a meter' if isinstance(held, Meter) else 'a fast-failover group'} is refused: {reason}"
            for held, reason in refused
        }

    def _is_new_meter(self, held: Failover | Meter) -> bool:
        return isinstance(held, Meter) and held.id not in self._meters

    def _exists(self, held: Failover | Meter) -> bool:
        if isinstance(held, Failover):
            return held in self._group_ids
        return self._meters.get(held.id) == held

    def _make(self, held: Failover | Meter) -> bytes:
        """A group takes its id at once, so that the next one in the same batch cannot."""
        if isinstance(held, Meter):
            return codec.set_meter(held, exists=held.id in self._meters)
        if len(self._groups) >= len(GROUP_IDS):
            raise ValueError("all group ids are in use")
        position = zlib.crc32(pack_buckets(held))
        while (number := GROUP_IDS[position % len(GROUP_IDS)]) in self._groups:
            position += 1
        self._groups[number], self._group_ids[held] = held, number
        return codec.add_group(number, held)

    def _id_of(self, held: Failover | Meter) -> int:
        return held.id if isinstance(held, Meter) else self._group_ids[held]

    def _note_uses(self, key: RuleKey, used: list[int]) -> None:
        for number in self._uses.pop(key, ()):
            self._users[number] -= 1
            if not self._users[number]:
                del self._users[number]
                self._doubtful.add(number)
        if used:
            self._uses[key] = used
            for number in used:
                self._users[number] += 1

    async def _remove_unused(self) -> None:
        """One that the switch keeps is found again by the next reading."""
        doubtful, self._doubtful, changes = self._doubtful, set(), []
        for number in sorted(
            (number for number in doubtful if number not in self._users), reverse=True
        ):  # Groups first.
            if number in self._groups:
                group = self._groups.pop(number)
                if group is not None and self._group_ids.get(group) == number:
                    del self._group_ids[group]
                changes.append(codec.delete_group(number))
            elif number in self._meters and (number in METER_IDS or number in self._our_meters):
                self._our_meters.discard(number)
                del self._meters[number]
                changes.append(codec.delete_meter(number))
        await self._send(changes, bytes)
