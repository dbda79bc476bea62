"""What is booked on each link, and who must give way to a higher priority."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from disco_agents.routing.interior import End
from disco_agents.schemas.reservations import PRIORITIES

FlowId = tuple[str, bool]


class Share(NamedTuple):
    bandwidth: int
    priority: int


_NO_SHARE = Share(0, 0)


@dataclass(slots=True)
class _Account:
    legs: dict[FlowId, dict[str, Share]] = field(default_factory=dict)
    shares: dict[FlowId, Share] = field(default_factory=dict)
    """A flow that is moving has two legs and sends on one, so the larger counts."""
    by_priority: list[int] = field(default_factory=lambda: [0] * PRIORITIES)


class Ledger:
    """By the port that frames leave by. Only the choice of victims costs more as more is booked."""

    def __init__(self) -> None:
        self._accounts: dict[End, _Account] = {}

    def ends(self) -> list[End]:
        return list(self._accounts)

    def enter(self, end: End, flow: FlowId, leg: str, share: Share | None) -> None:
        """None takes the leg out."""
        account = self._accounts.setdefault(end, _Account())
        legs, before = account.legs.setdefault(flow, {}), account.shares.pop(flow, _NO_SHARE)
        account.by_priority[before.priority] -= before.bandwidth
        if share:
            legs[leg] = share
        else:
            legs.pop(leg, None)
        if legs:
            after = account.shares[flow] = Share(*map(max, zip(*legs.values(), strict=True)))
            account.by_priority[after.priority] += after.bandwidth
        else:
            del account.legs[flow]
        if not account.legs:
            del self._accounts[end]

    def booked(self, end: End, priority: int = 0, besides: FlowId | None = None) -> int:
        """At this priority or above."""
        if not (account := self._accounts.get(end)):
            return 0
        own = account.shares.get(besides, _NO_SHARE) if besides else _NO_SHARE
        return sum(account.by_priority[priority:]) - own.bandwidth * (own.priority >= priority)

    def legs(self, end: End, flow: FlowId) -> list[str]:
        return list(self._accounts[end].legs.get(flow, ())) if end in self._accounts else []

    def victims(
        self, end: End, needed: int, below: int, besides: FlowId | None = None
    ) -> dict[FlowId, Share]:
        """Frees `needed` with the least of each priority, from the highest down, that the rest allows."""
        levels: list[dict[FlowId, int]] = [{} for _ in range(below)]
        for flow, share in self._accounts[end].shares.items() if needed > 0 else ():
            if share.priority < below and flow != besides:
                levels[share.priority][flow] = share.bandwidth
        chosen = {}
        for priority in reversed(range(below)):
            lower = sum(sum(level.values()) for level in levels[:priority])
            for flow in _fewest(levels[priority], needed - lower):
                chosen[flow] = Share(levels[priority][flow], priority)
                needed -= chosen[flow].bandwidth
        return chosen


def _fewest(sizes: dict[FlowId, int], needed: int) -> Iterable[FlowId]:
    """The largest until one more is enough, and then the smallest that is."""
    left = sorted(sizes, key=sizes.__getitem__) if needed > 0 else []
    while left and sizes[left[-1]] < needed:
        needed -= sizes[left[-1]]
        yield left.pop()
    yield from [flow for flow in left if sizes[flow] >= needed][:1]


def harm(victims: Collection[Share], limit: int) -> float:
    """Priority counts before number, and number before bandwidth."""
    return sum(1000.0**share.priority * (1 + share.bandwidth / limit) for share in victims)
