"""What happens when a rooter dies. Any parent gives exact routes, so nodes need not agree on the outcome."""

import asyncio
from collections.abc import Callable, Mapping

from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.routing.adoption import Heir, share_out
from disco_agents.schemas.paths import Summary

_FIRST_PATIENCE = 5.0
_PATIENCE = 1.0
_TRIAL_TIME = 2.0
_OVERLAP = 2.0
_COVER_PATIENCE = 3.0


def heirs_of(children: Mapping[str, Summary], rooters: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """For each child, which of the other `rooters`, given with their areas, should adopt it."""
    if not rooters:
        return {}
    touches = {name: {area for on in part.borders.values() for area in on} for name, part in children.items()}
    links = {
        name: {
            other: 1 for other, part in children.items() if other != name and touches[name] & set(part.areas)
        }
        for name in children
    }
    heirs = {
        rooter: Heir(len(areas), [name for name in children if touches[name] & set(areas)])
        for rooter, areas in rooters.items()
    }
    return share_out(links, heirs)


class Succession:
    """Chooses the parent: the configured one, else the first of its heirs that answers, else none."""

    def __init__(self, network: Network, alive: Callable[[str], bool]) -> None:
        self._network, self._alive = network, alive
        self._clock = asyncio.get_running_loop().time
        self._give_up_at = self._clock() + _FIRST_PATIENCE
        self._leaving: dict[str | None, float] = {}
        self._covered_since: dict[Origin, float] = {}

    def answers(self, parent: str | None) -> bool:
        return (
            parent is not None
            and self._alive(parent)
            and Origin(parent, False) in self._network.paths.summaries
        )

    def choose(self, heirs: tuple[str, ...], connected: bool) -> tuple[str | None, ...]:
        """The parent to use, then those that are being left. None stands for the peers at the top."""
        now, current, first = self._clock(), self._network.uplinks[0], self._network.parent
        chosen = current
        if first and self._alive(first):
            chosen, self._give_up_at = first, now + _PATIENCE
        elif not connected or self.answers(current):  # Without our broker, silence says nothing about others.
            self._give_up_at = max(self._give_up_at, now + _PATIENCE)
        elif current and now >= self._give_up_at:
            line = [first, *(heir for heir in heirs if heir not in (first, self._network.area)), None]
            chosen, self._give_up_at = (
                line[line.index(current) + 1 if current in line else -1],
                now + _TRIAL_TIME,
            )
        if chosen != current:
            self._leaving[current] = now
        # The old parent is kept until the new one has had time to give a whole view.
        waiting = chosen is not None and not self.answers(chosen)
        self._leaving = {
            parent: now if waiting else since
            for parent, since in self._leaving.items()
            if parent != chosen and now - since < _OVERLAP
        }
        return chosen, *self._leaving

    def superseded(self, summaries: Mapping[Origin, Summary]) -> set[Origin]:
        """The silent origins whose areas live ones now report. Other silent ones stay in use."""
        now = self._clock()
        reported = {
            area for origin, part in summaries.items() if self._alive(origin.area) for area in part.areas
        }
        silent = {
            origin: set(part.areas) for origin, part in summaries.items() if not self._alive(origin.area)
        }
        self._covered_since = {
            origin: self._covered_since.get(origin, now)
            for origin, areas in silent.items()
            if areas & reported
        }
        return {
            origin
            for origin, since in self._covered_since.items()
            if silent[origin] <= reported or now - since >= _COVER_PATIENCE
        }
