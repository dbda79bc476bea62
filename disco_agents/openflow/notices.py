"""Problems that show by happening again and again: each is logged once, and listed while it goes on."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable

_MEMORY = 10.0  # Longer than a refused switch waits before it tries again.
_MOST_NOTICES = 256


class Notices:
    def __init__(
        self, log: logging.Logger, memory: float = _MEMORY, clock: Callable[[], float] | None = None
    ) -> None:
        self._log, self._memory = log, memory
        self._clock = clock or asyncio.get_running_loop().time
        self._noted_at: OrderedDict[str, float] = OrderedDict()

    def note(self, text: str) -> None:
        now, noted = self._clock(), self._noted_at
        while noted and now - next(iter(noted.values())) >= self._memory:
            noted.popitem(last=False)
        if noted.pop(text, None) is None:
            if len(noted) >= _MOST_NOTICES:
                return
            self._log.warning("%s", text)
        noted[text] = now

    def problems(self) -> list[str]:
        now = self._clock()
        return sorted(text for text, when in self._noted_at.items() if now - when < self._memory)
