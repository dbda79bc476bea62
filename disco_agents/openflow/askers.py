"""Notices a host that asks again for an address: our answer may have named an owner that has lost it."""

import asyncio
from collections import OrderedDict
from enum import Enum, auto
from math import inf

_MOST_REMEMBERED = 16_384
_RETRY_TIME = 2.5  # Hosts repeat an unanswered request each second.


class Answerer(Enum):
    CONTROLLER = auto()
    OWNER = auto()
    ANYONE = auto()


class Askers:
    def __init__(self) -> None:
        self._passed_on: OrderedDict[tuple[str, str, str], float] = OrderedDict()

    def answerer(self, asker: str, key: str, owner: str) -> Answerer:
        """We answer once. Later requests go to the owner, and to everyone if it leaves one unanswered."""
        now, request = asyncio.get_running_loop().time(), (asker, key, owner)
        before = self._passed_on.pop(request, None)
        self._passed_on[request] = -inf if before is None else now
        if len(self._passed_on) > _MOST_REMEMBERED:
            self._passed_on.popitem(last=False)
        if before is None:
            return Answerer.CONTROLLER
        return Answerer.ANYONE if now - before < _RETRY_TIME else Answerer.OWNER
