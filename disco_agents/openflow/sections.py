"""Rules that several owners on one switch share, and that stay for as long as one of them needs them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol

from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Rule


class Shared(Hashable, Protocol):
    """A hashable value. Its rules match on a name derived from it, so they never change."""

    def rules(self) -> Iterable[Rule]: ...


class Sections:
    def __init__(self, reconciler: Reconciler, dpid: int) -> None:
        self._reconciler, self._dpid = reconciler, dpid
        self.needs: dict[Hashable, tuple[Shared, ...]] = {}
        self._users: Counter[Shared] = Counter()

    def set(self, owner: Hashable, rules: Sequence[Rule], needs: tuple[Shared, ...] = ()) -> None:
        before = self.needs.pop(owner, None)
        if before is None and not rules:
            return
        if rules:
            self.needs[owner] = needs
        self._reconciler.update(self._dpid, owner, rules)
        for shared in needs:
            self._users[shared] += 1
            if self._users[shared] == 1:
                self._reconciler.update(self._dpid, shared, list(shared.rules()))
        for shared in before or ():
            self._users[shared] -= 1
            if not self._users[shared]:
                del self._users[shared]
                self._reconciler.update(self._dpid, shared, ())
