"""Which hosts this node and its children want to hear about. A standing question keeps a cache fresh."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from disco_agents.network.events import ClaimsChanged, Event
from disco_agents.network.origin import Origin

MOST_OWN_QUESTIONS = 50_000
_KEPT_UNANSWERED = 5.0


class Questions:
    def __init__(self, own: Origin, emit: Callable[[Event], None]) -> None:
        self._own, self._emit = own, emit
        self._askers: dict[str, dict[Origin, None]] = {}
        self._needed_at: OrderedDict[str, float] = OrderedDict()
        self._denied: set[str] = set()

    def keys(self) -> list[str]:
        return list(self._askers)

    def askers(self, key: str) -> list[Origin]:
        return list(self._askers.get(key, ()))

    def denied(self, key: str) -> bool:
        """The parent has proof that no such host is known anywhere."""
        return key in self._denied

    def set_denied(self, key: str, denied: bool) -> None:
        (self._denied.add if denied else self._denied.discard)(key)
        self._emit(ClaimsChanged(key))

    def set_asked(self, origin: Origin, key: str, asked: bool) -> None:
        if asked == (origin in self._askers.get(key, ())):
            return
        if asked:
            self._askers.setdefault(key, {})[origin] = None
        elif len(self._askers[key]) > 1:
            del self._askers[key][origin]
        else:
            del self._askers[key]
        self._emit(ClaimsChanged(key))

    def ask(self, key: str) -> None:
        self._needed_at[key] = asyncio.get_running_loop().time()
        self._needed_at.move_to_end(key)
        self.set_asked(self._own, key, True)
        if len(self._needed_at) > MOST_OWN_QUESTIONS:
            self.set_asked(self._own, self._needed_at.popitem(last=False)[0], False)

    def drop_denied(self) -> None:
        """Withdraws our questions that have led to nothing for a while."""
        oldest = asyncio.get_running_loop().time() - _KEPT_UNANSWERED
        for key in sorted(self._denied):
            if self._needed_at.get(key, oldest) < oldest:
                del self._needed_at[key]
                self.set_asked(self._own, key, False)
