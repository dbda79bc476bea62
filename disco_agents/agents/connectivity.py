"""Shares how areas connect: a summary goes up or to the peers, and a view of the rest down to each child."""

from functools import partial

from disco_agents.agents import scopes
from disco_agents.messenger.agent import Agent, on_event
from disco_agents.messenger.records import Changes
from disco_agents.network.events import EventsLost, NeighbourDown, NeighbourUp, PathsChanged
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Summary

_KIND = _KEY = "summary"


class Connectivity(Agent):
    async def start(self) -> None:
        self._children: set[str] = set()
        self.follow(_KIND, scopes.from_children(self.area), Summary, partial(self._hear, True))
        self.follow(_KIND, scopes.from_outside(self.config), Summary, partial(self._hear, False))
        self.share(PathsChanged())

    def _hear(self, inside: bool, changes: Changes[Summary]) -> None:
        for (owner, key), summary in changes.items():
            if key == _KEY:
                self.network.paths.set_summary(Origin(owner, inside), summary)

    @on_event
    def share(self, _: PathsChanged | NeighbourUp | NeighbourDown | EventsLost) -> None:
        paths, parent = self.network.paths, self.config.parent
        if parent:
            answered = Origin(parent, inside=False) in paths.summaries
            self.network.parent_answers = answered and self.messenger.alive(parent)
        areas = tuple(paths.inside_areas())
        upward = paths.overlay(None).summary.model_copy(update={"areas": areas})
        self.own(_KIND, scopes.upward(self.config)).put(_KEY, upward)
        children = {child.area for child in paths.children()}
        for child in sorted(self._children | children):
            view = {_KEY: paths.overlay(Origin(child, inside=True)).summary} if child in children else {}
            self.own(_KIND, scopes.to_child(child)).replace(view)
        self._children = children
