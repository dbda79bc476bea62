"""Notices a host that asks again for an address: our answer may have named an owner that has lost it."""

import asyncio
from collections import OrderedDict
from enum import Enum, auto

_MOST_REMEMBERED = 16_384
_MEMORY = 300.0
_RETRY_TIME = 2.5  # Hosts repeat an unanswered request each second.
_BUNCH_TIME = 0.1  # Requests this close were held up together: the later ones know of no answer.


class Answerer(Enum):
    CONTROLLER = auto()
    OWNER = auto()
    ANYONE = auto()


class Askers:
    def __init__(self) -> None:
        self._passed_on: OrderedDict[tuple[str, str, str], tuple[float, Answerer]] = OrderedDict()

    def answerer(self, asker: str, key: str, owner: str) -> Answerer:
        """We answer once. Later requests go to the owner, and to everyone if it leaves one unanswered."""
        now, request = asyncio.get_running_loop().time(), (asker, key, owner)
        when, last = self._passed_on.pop(request, (now, Answerer.CONTROLLER))
        if now - when >= _BUNCH_TIME:
            unanswered = last is not Answerer.CONTROLLER and now - when < _RETRY_TIME
            when, last = now, Answerer.ANYONE if unanswered else Answerer.OWNER
        passed_on = self._passed_on
        passed_on[request] = when, last
        while len(passed_on) > _MOST_REMEMBERED or now - next(iter(passed_on.values()))[0] > _MEMORY:
            passed_on.popitem(last=False)
        return last
