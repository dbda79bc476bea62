"""Shares how areas connect: a summary goes up or to the peers, and a view of the rest down to each child."""

from functools import partial

from disco_agents.agents import scopes
from disco_agents.messenger.agent import Agent, on_event
from disco_agents.messenger.records import Changes
from disco_agents.network.events import EventsLost, NeighbourDown, NeighbourUp, OutlineChanged, PathsChanged
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Outline, Summary

_KIND = _KEY = "summary"
_OUTLINE = "outline"


class Connectivity(Agent):
    async def start(self) -> None:
        self._children: set[str] = set()
        for scope, inside in (
            (scopes.from_children(self.area), True),
            (scopes.from_outside(self.config), False),
        ):
            self.follow(_KIND, scope, Summary, partial(self._hear, inside))
            self.follow(_OUTLINE, scope, Outline, partial(self._hear_outlines, inside))
        self.share(PathsChanged())

    def _hear(self, inside: bool, changes: Changes[Summary]) -> None:
        for (owner, key), summary in changes.items():
            if key == _KEY:
                self.network.paths.set_summary(Origin(owner, inside), summary)

    def _hear_outlines(self, inside: bool, changes: Changes[Outline]) -> None:
        for (owner, area), outline in changes.items():
            self.network.paths.set_outline(Origin(owner, inside), area, outline)

    @on_event
    def share(self, _: PathsChanged | OutlineChanged | NeighbourUp | NeighbourDown | EventsLost) -> None:
        paths, parent = self.network.paths, self.config.parent
        if parent:
            answered = Origin(parent, inside=False) in paths.summaries
            self.network.parent_answers = answered and self.messenger.alive(parent)
        areas = tuple(paths.inside_areas())
        upward = paths.overlay(None).summary.model_copy(update={"areas": areas})
        self.own(_KIND, scopes.upward(self.config)).put(_KEY, upward)
        self.own(_OUTLINE, scopes.upward(self.config)).replace(paths.outlines(lambda origin: origin.inside))
        children = {child.area for child in paths.children()}
        for child in sorted(self._children | children):
            reader, known = Origin(child, inside=True), child in children
            self.own(_KIND, scopes.to_child(child)).replace(
                {_KEY: paths.overlay(reader).summary} if known else {}
            )
            self.own(_OUTLINE, scopes.to_child(child)).replace(paths.outlines(reader.__ne__) if known else {})
        self._children = children
