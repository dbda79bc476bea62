"""Which hosts this node and its children want to hear about. A standing question keeps a cache fresh."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Callable

from disco_agents.network.events import ClaimsChanged, Event
from disco_agents.network.origin import Origin

MOST_OWN_QUESTIONS = 50_000
MOST_FRUITLESS = 4096
"""Of those, for hosts that do not exist: a scan must not push out the questions that serve traffic."""
MOST_OF_A_CHILD = 200_000
_KEPT_UNANSWERED = 5.0


class Questions:
    def __init__(self, own: Origin, emit: Callable[[Event], None], counters: Counter[str]) -> None:
        self._own, self._emit, self._counters = own, emit, counters
        self._askers: dict[str, dict[Origin, None]] = {}
        self._asked = Counter[Origin]()
        self._put_off: dict[Origin, OrderedDict[str, None]] = {}
        """A child's questions beyond its share. It will not ask again, so they wait for room."""
        self._needed_at: OrderedDict[str, float] = OrderedDict()
        self._fruitless: OrderedDict[str, None] = OrderedDict()
        self._denied: set[str] = set()

    def keys(self) -> list[str]:
        return list(self._askers)

    def askers(self, key: str) -> list[Origin]:
        return list(self._askers.get(key, ()))

    def denied(self, key: str) -> bool:
        """The parent has proof that no such host is known anywhere."""
        return key in self._denied

    def problems(self) -> list[str]:
        return [
            f"{child.area} looks up more than {MOST_OF_A_CHILD:,} addresses, and {len(keys):,} of them get no"
            " answer. Give it fewer areas."
            for child, keys in self._put_off.items()
        ]

    def set_denied(self, key: str, denied: bool) -> None:
        (self._denied.add if denied else self._denied.discard)(key)
        self._review_fruitless(key)
        self._emit(ClaimsChanged(key))

    def set_asked(self, origin: Origin, key: str, asked: bool) -> None:
        if asked == (origin in self._askers.get(key, ()) or key in self._put_off.get(origin, ())):
            return
        if not asked:
            self._remove(origin, key)
        elif self._asked[origin] < MOST_OF_A_CHILD or origin == self._own:
            self._asked[origin] += 1
            self._askers.setdefault(key, {})[origin] = None
            self._emit(ClaimsChanged(key))
        else:
            self._put_off.setdefault(origin, OrderedDict())[key] = None
            self._counters["lookups_refused"] += 1

    def _remove(self, origin: Origin, key: str) -> None:
        if origin not in self._askers.get(key, ()):
            self._take_back(origin, key)
            return
        self._asked[origin] -= 1
        del self._askers[key][origin]
        if not self._askers[key]:
            del self._askers[key]
        self._emit(ClaimsChanged(key))
        if origin in self._put_off:
            self._take_back(origin, waiting := next(iter(self._put_off[origin])))
            self.set_asked(origin, waiting, True)

    def _take_back(self, origin: Origin, key: str) -> None:
        del self._put_off[origin][key]
        if not self._put_off[origin]:
            del self._put_off[origin]

    def ask(self, key: str) -> None:
        self._needed_at[key] = asyncio.get_running_loop().time()
        self._needed_at.move_to_end(key)
        self.set_asked(self._own, key, True)
        self._review_fruitless(key)
        if len(self._needed_at) > MOST_OWN_QUESTIONS:
            self._make_room(next(iter(self._needed_at)))

    def drop_denied(self) -> None:
        """Withdraws our questions that have led to nothing for a while."""
        oldest = asyncio.get_running_loop().time() - _KEPT_UNANSWERED
        for key in [key for key in self._fruitless if self._needed_at[key] < oldest]:
            self._withdraw(key)

    def _review_fruitless(self, key: str) -> None:
        self._fruitless.pop(key, None)
        if key in self._denied and key in self._needed_at:
            self._fruitless[key] = None
            if len(self._fruitless) > MOST_FRUITLESS:
                self._make_room(next(iter(self._fruitless)))

    def _make_room(self, key: str) -> None:
        self._counters["lookups_withdrawn"] += 1
        self._withdraw(key)

    def _withdraw(self, key: str) -> None:
        del self._needed_at[key]
        self._fruitless.pop(key, None)
        self.set_asked(self._own, key, False)
