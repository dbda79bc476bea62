"""Which other instances of our area hold what we do. One that has been heard once is expected back."""

import asyncio
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from pydantic import TypeAdapter, ValidationError

from disco_agents.network.store import Store
from disco_agents.network.store_versions import AFTER_INHERITED
from disco_agents.schemas.instances import Presence, Replica, Version

_REMEMBERED = TypeAdapter(dict[str, Replica])
_MOST = 16
_PATIENCE = 1.0
"""For this long a difference is taken for a change that is under way, and silence for a delay."""


@dataclass
class _State:
    equal_until: Version | None = None
    ahead: bool = False
    since: float = -math.inf
    """When it came to differ."""
    heard: float = -math.inf
    presence: Presence | None = None


class Replicas:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._now = asyncio.get_running_loop().time
        self._states: dict[str, _State] = {}
        with suppress(ValidationError):
            for name, kept in _REMEMBERED.validate_json(store.contents.replicas).items():
                self._states[name] = _State(kept.equal_until, kept.ahead)

    @property
    def lacking(self) -> bool:
        return any(state.ahead and self._overdue(state) for state in self._states.values())

    def heard(self, presence: Presence) -> None:
        """`equal` or `differs` must follow."""
        state = self._states.pop(presence.instance, None) or _State(AFTER_INHERITED, since=self._now())
        self._states.pop(presence.formerly or "", None)
        self._store.left_behind.pop(presence.instance, None)
        self._states[presence.instance] = state
        state.presence, state.heard = presence, -math.inf if presence.resigns else self._now()
        if len(self._states) > _MOST:
            del self._states[next(iter(self._states))]

    def equal(self, name: str) -> None:
        if (state := self._states.get(name)) and not (state.presence and state.presence.store_failure):
            state.equal_until, state.ahead = None, False

    def follows(self, name: str, latest: Version, superseded: float) -> None:
        """It holds what we held until the time `superseded`."""
        state = self._states[name]
        if not (state.presence and state.presence.store_failure):
            state.equal_until, state.since, state.ahead = latest, superseded, False

    def differs(self, name: str, latest: Version, ahead: bool = False) -> None:
        state = self._states[name]
        state.ahead |= ahead
        if state.equal_until is None:
            state.equal_until, state.since = latest, self._now()

    def changed(self, before: Version) -> None:
        """Our store has a new change."""
        for name in self._states:
            self.differs(name, before)

    def equal_until(self, name: str) -> Version | None:
        return self._states[name].equal_until if name in self._states else AFTER_INHERITED

    def present(self) -> dict[str, Presence]:
        states = self._states.items()
        return {name: state.presence for name, state in states if state.presence and self._is_present(state)}

    def forget(self, name: str) -> None:
        """Raises ValueError."""
        if name not in self._states:
            known = ", ".join(sorted(self._states)) or "none"
            raise ValueError(f"No other instance has the name {name}. This one knows of: {known}.")
        if name in self.present():
            raise ValueError(f"Instance {name} is running. Stop it first.")
        del self._states[name]
        self.save()

    def save(self, closing: bool = False) -> None:
        """Leaves out the differences that are about to pass, which would double the writes."""
        kept = {
            name: Replica(equal_until=state.equal_until, ahead=state.ahead)
            if closing or self._overdue(state)
            else Replica()
            for name, state in sorted(self._states.items())
        }
        self._store.remember_replicas(_REMEMBERED.dump_json(kept).decode())

    def missed(self, holders: Collection[str]) -> list[str]:
        """A change is being acknowledged that only `holders` have. Says who lacks it, and why."""
        texts = []
        for name, state in sorted(self._states.items()):
            failing = state.presence and state.presence.store_failure
            if state.equal_until and (failing or name not in holders):
                state.since = -math.inf
                texts.append(f"Instance {name} has not stored this change, as it {self._cause(state)}.")
        if texts:
            self.save()
        return texts

    def problems(self, leader: str | None = None) -> list[str]:
        """A leader's, or those that a standby has with its `leader`."""
        problems = []
        for name, state in sorted(self._states.items()):
            present, presence = self._is_present(state), state.presence
            differs = state.equal_until is not None and self._overdue(state)
            if leader:
                if name == leader and present and differs and presence and not presence.store_failure:
                    problems.append(
                        f"This store differs from that of the leader, {name}. {_remedy(presence)}"
                    )
            elif present and presence and (differs or presence.store_failure):
                lack = "lacks acknowledged changes" if differs else "would lose changes"
                problems.append(f"Instance {name} {lack}, as it {self._cause(state)}. {_remedy(presence)}")
            elif differs:
                lack = (
                    "has acknowledged changes that this one lacks"
                    if state.ahead
                    else "lacks acknowledged changes"
                )
                problems.append(
                    f"Instance {name} is not heard, and {lack}. Start it or mend its way to the broker, "
                    f"and the stores merge. If it is gone for good, run `disco store forget {name}`."
                )
        return problems

    def _is_present(self, state: _State) -> bool:
        return self._now() - state.heard < _PATIENCE

    def _overdue(self, state: _State) -> bool:
        return self._now() - state.since >= _PATIENCE

    def _cause(self, state: _State) -> str:
        if not (state.presence and self._is_present(state)):
            return "is not heard"
        if failure := state.presence.store_failure:
            return f"reports: {failure.partition('. ')[0]}"
        return "has not confirmed in time"


def _remedy(other: Presence) -> str:
    if other.store_failure:
        return "Check `state_dir` there, its rights and space."
    if other.history is None:
        return f"If this lasts, upgrade {other.instance}, whose release cannot merge stores."
    return "If this lasts, check the load of both machines and of the broker."
