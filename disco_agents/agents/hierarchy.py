"""Records that travel up and down the tiers, to and from whoever is this node's parent at the moment."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Generic, TypeVar

from pydantic import BaseModel

from disco_agents.agents import scopes
from disco_agents.agents.authority import admits
from disco_agents.messenger.agent import Agent
from disco_agents.messenger.records import Changes, Owned
from disco_agents.network.origin import Origin

M = TypeVar("M", bound=BaseModel)


class Inbound(Generic[M]):
    """One kind of record from children, parents and peers, but for those that have been superseded."""

    def __init__(
        self, agent: Agent, kind: str, model: type[M], apply: Callable[[Origin, str, M | None], None]
    ) -> None:
        self._network, self._apply = agent.network, apply
        self._agent, self._kind, self._model = agent, kind, model
        self.held: dict[Origin, dict[str, M]] = {}
        self._hidden: set[Origin] = set()
        self._leave_peers: Callable[[], None] | None = None
        self._follow(scopes.from_children(agent.area), True, False)
        if agent.config.parent:
            self._follow(scopes.to_child(agent.area), False, False)
        self.refresh()

    def _follow(self, scope: str, inside: bool, peer: bool) -> Callable[[], None]:
        return self._agent.follow(self._kind, scope, self._model, partial(self._hear, inside, peer))

    def _hear(self, inside: bool, peer: bool, changes: Changes[M]) -> None:
        for (owner, key), value in changes.items():
            origin, trust = Origin(owner, inside, peer), self._agent.messenger.trust
            admitted = value is not None and admits(trust, self._network, origin, self._kind, key, value)
            self._take(origin, key, value if admitted else None)

    def _take(self, origin: Origin, key: str, value: M | None) -> None:
        records = self.held.setdefault(origin, {})
        if value is None:
            records.pop(key, None)
        else:
            records[key] = value
        if not records:
            del self.held[origin]
        if origin not in self._hidden:
            self._apply(origin, key, value)

    def refresh(self) -> None:
        """To be called on HierarchyChanged."""
        if None in self._network.uplinks:
            self._leave_peers = self._leave_peers or self._follow(scopes.TOP, False, True)
        elif self._leave_peers:
            self._leave_peers()
            self._leave_peers = None
            for origin in [origin for origin in self.held if origin.peer]:
                for key in list(self.held[origin]):
                    self._take(origin, key, None)
        for origin in sorted(self._hidden ^ self._network.superseded):
            for key, value in self.held.get(origin, {}).items():
                self._apply(origin, key, value if origin in self._hidden else None)
        self._hidden = set(self._network.superseded)


class Outbound:
    """One kind of record for the parent or the peers. While the parent changes, it goes to both."""

    def __init__(self, agent: Agent, kind: str) -> None:
        self._agent, self._kind = agent, kind
        self._values: dict[str, BaseModel | bytes] = {}
        self._copies: dict[str | None, Owned] = {}
        self.refresh()

    def keys(self) -> Iterable[str]:
        return list(self._values)

    def put(self, key: str, value: BaseModel | bytes) -> None:
        self._values[key] = value
        for copy in self._copies.values():
            copy.put(key, value)

    def delete(self, key: str) -> None:
        if self._values.pop(key, None) is not None:
            for copy in self._copies.values():
                copy.delete(key)

    def replace(self, values: Mapping[str, BaseModel]) -> None:
        for copy in self._copies.values():
            _amend(copy, self._values, values)
        self._values = dict(values)

    def refresh(self) -> None:
        """To be called on HierarchyChanged."""
        uplinks = self._agent.network.uplinks
        for parent in [parent for parent in self._copies if parent not in uplinks]:
            self._copies.pop(parent).replace({})
        for parent in uplinks:
            if parent not in self._copies:
                self._copies[parent] = self._agent.own(self._kind, scopes.upward(parent))
                self._copies[parent].replace(self._values)


class Downward:
    """One kind of record for each child."""

    def __init__(self, agent: Agent, kind: str) -> None:
        self._agent, self._kind = agent, kind
        self._values: dict[str, Mapping[str, BaseModel]] = {}

    def replace(self, by_child: Mapping[str, Mapping[str, BaseModel]]) -> None:
        """A child that is left out loses its records."""
        for child in sorted(self._values.keys() | by_child.keys()):
            owned, values = self._agent.own(self._kind, scopes.to_child(child)), by_child.get(child, {})
            if child in self._values:
                _amend(owned, self._values[child], values)
            else:
                owned.replace(values)
        self._values = dict(by_child)


def _amend(owned: Owned, old: Mapping[str, object], new: Mapping[str, BaseModel]) -> None:
    """Encodes only what differs."""
    for key in old:
        if key not in new:
            owned.delete(key)
    for key, value in new.items():
        if value is not old.get(key):
            owned.put(key, value)
