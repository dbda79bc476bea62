"""Which life of its area a node is, and whether another node claims the same area."""

import asyncio
import random
import time
from collections.abc import Callable
from dataclasses import dataclass

from disco_agents.schemas.config import Config

SILENCE = 25.0
"""An epoch that nobody heard for this long is dead: a live one speaks every 10 s over the weakest link."""
_TWIN_TIMEOUT = 2.0
_TWIN_PROOF = 1.0
_FREE_JUMPS = 2
_MAX_RIVALS = 64
_LAST_COUNT = 2**64 - 1


def nonce_of(epoch: str) -> str:
    return epoch[16:]


@dataclass(slots=True)
class _Rival:
    """Another life of our area: a predecessor, or a twin that runs now."""

    instance: str | None = None
    first_heard: float = 0.0
    last_heard: float = float("-inf")
    jumps: int = 0
    last_won: float = float("-inf")


class Identity:
    """The epoch starts from our wall clock, and jumps above any higher one of our area.

    A dead predecessor cannot answer a jump. A rival that does is alive, so we stop: no endless war.
    """

    def __init__(self, config: Config, jumped: Callable[[], None]) -> None:
        self._config = config
        self._jumped = jumped
        self._rivals: dict[str, _Rival] = {}
        self.nonce = f"{random.getrandbits(32):08x}"
        self.epoch = f"{time.time_ns():016x}{self.nonce}"

    def heard(self, epoch: str, instance: str) -> None:
        """A keep-alive from another node in our own area's name."""
        rival, now = self._rival(epoch), asyncio.get_running_loop().time()
        if now - rival.last_heard > _TWIN_TIMEOUT:
            rival.first_heard = now
        rival.instance, rival.last_heard = instance, now

    def left(self, epoch: str) -> None:
        self._rivals.pop(nonce_of(epoch), None)

    def outranked(self, epoch: str, silent: float) -> None:
        """Someone holds `epoch` for our area, and last heard it `silent` seconds ago."""
        if epoch <= self.epoch:
            return
        rival, now = self._rival(epoch), asyncio.get_running_loop().time()
        if now - rival.last_heard <= _TWIN_TIMEOUT:
            return
        if rival.jumps >= _FREE_JUMPS and silent < SILENCE:
            rival.last_won = now
        elif (count := int(epoch[:16], 16)) < _LAST_COUNT:
            rival.jumps += 1
            rival.last_won = float("-inf")
            self.epoch = f"{count + 1:016x}{self.nonce}"
            self._jumped()

    def succeed(self, epoch: str) -> None:
        """We lead the area, so whoever had `epoch` is a predecessor and no twin."""
        self._rivals.clear()
        if epoch > self.epoch and (count := int(epoch[:16], 16)) < _LAST_COUNT:
            self.epoch = f"{count + 1:016x}{self.nonce}"
            self._jumped()

    def renew(self) -> None:
        """A standby may be older than any leader that it has not heard."""
        self.epoch = max(self.epoch, f"{time.time_ns():016x}{self.nonce}")

    def problems(self) -> list[str]:
        now = asyncio.get_running_loop().time()
        return [
            f"another running node claims area {self._config.area}{self._instance_of(rival)}. "
            "Stop one of the two, or give it an area of its own"
            for rival in self._rivals.values()
            if now - rival.last_won < SILENCE
            # One sighting may be the last word of a predecessor.
            or (
                now - rival.last_heard <= _TWIN_TIMEOUT
                and rival.last_heard - rival.first_heard >= _TWIN_PROOF
            )
        ]

    def _instance_of(self, rival: _Rival) -> str:
        if rival.instance == self._config.instance:
            return f" and the same instance name {rival.instance!r}"
        return "" if rival.instance is None else f" as instance {rival.instance!r}"

    def _rival(self, epoch: str) -> _Rival:
        nonce = nonce_of(epoch)
        if nonce not in self._rivals and len(self._rivals) >= _MAX_RIVALS:
            del self._rivals[next(iter(self._rivals))]
        return self._rivals.setdefault(nonce, _Rival())
