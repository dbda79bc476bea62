"""Shares how areas connect: a summary goes up or to the peers, and a view of the rest down to each child."""

from disco_agents.agents.hierarchy import Downward, Inbound, Outbound
from disco_agents.agents.succession import Succession, heirs_of
from disco_agents.messenger.agent import Agent, every, on_event
from disco_agents.network.events import (
    EventsLost,
    NeighbourDown,
    NeighbourUp,
    OutlineChanged,
    PathsChanged,
)
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Outline, Summary, Will

_SUMMARY, _OUTLINE, _WILL = "summary", "outline", "will"
_MOST_HEIRS = 8


class Connectivity(Agent):
    async def start(self) -> None:
        self._problems: dict[str, str] = {}
        self._succession = Succession(self.network, self.messenger.alive)
        self._summaries = Inbound(self, _SUMMARY, Summary, self._take_summary)
        self._outlines = Inbound(self, _OUTLINE, Outline, self.network.paths.set_outline)
        self._wills = Inbound(self, _WILL, Will, lambda *_: self.network.emit(OutlineChanged()))
        self._summary, self._outline = Outbound(self, _SUMMARY), Outbound(self, _OUTLINE)
        self._down = {kind: Downward(self, kind) for kind in (_SUMMARY, _OUTLINE, _WILL)}
        self.share(PathsChanged())

    def _take_summary(self, origin: Origin, key: str, summary: Summary | None) -> None:
        if key == _SUMMARY:
            self.network.paths.set_summary(origin, summary)

    def _will_of(self, parent: str | None) -> Will:
        return self._wills.held.get(Origin(parent or "", inside=False), {}).get(_WILL, Will())

    @every(0.5)
    def find_place(self) -> None:
        before = self.network.uplinks[0]
        self.network.heirs = self._will_of(self.config.parent).heirs
        held = {origin: kept[_SUMMARY] for origin, kept in self._summaries.held.items() if _SUMMARY in kept}
        driver = self.messenger.driver
        can_ask = driver.connected and not driver.standby
        uplinks = self._succession.choose(self.network.heirs, can_ask)
        self.network.parent_answers = self._succession.answers(uplinks[0])
        if self.network.set_place(uplinks, self._succession.superseded(held)):
            for records in (self._summaries, self._outlines, self._wills, self._summary, self._outline):
                records.refresh()
        if uplinks[0] != before:
            self.log.warning("Now %s", f"under the rooter {uplinks[0]}" if uplinks[0] else "without a rooter")

    @on_event
    def share(self, _: PathsChanged | OutlineChanged | NeighbourUp | NeighbourDown | EventsLost) -> None:
        self.find_place()
        paths = self.network.paths
        self._summary.put(_SUMMARY, paths.overlay(None).summary)
        self._outline.replace(paths.outlines(lambda origin: origin.inside))
        children = paths.children()
        wills = self._write_wills({child.area: paths.summaries[child] for child in children})
        self._down[_SUMMARY].replace(
            {each.area: {_SUMMARY: paths.overlay(each).summary} for each in children}
        )
        self._down[_OUTLINE].replace({each.area: paths.outlines(each.__ne__) for each in children})
        self._down[_WILL].replace({child: {_WILL: will} for child, will in wills.items()})

    @every(1)
    def watch_limits(self) -> None:
        before, self._problems = self._problems, self.network.paths.problems()
        for counter, problem in self._problems.items():
            if counter not in before:
                self.network.counters[counter] += 1
                self.log.warning("%s", problem)

    def _write_wills(self, children: dict[str, Summary]) -> dict[str, Will]:
        parent = self.network.uplinks[0]
        ours = self._will_of(parent)
        peers = {origin.area: part for origin, part in self.network.paths.summaries.items() if origin.peer}
        adopters = heirs_of(children, ours.rooters if parent else _rooters(peers))
        rooters, wills = _rooters(children), {}
        for child in children:
            heirs = dict.fromkeys(filter(None, (adopters.get(child), parent, *ours.heirs)))
            beside = {name: areas for name, areas in rooters.items() if name != child and child in rooters}
            wills[child] = Will(heirs=tuple(heirs)[:_MOST_HEIRS], rooters=beside)
        return wills


def _rooters(summaries: dict[str, Summary]) -> dict[str, tuple[str, ...]]:
    return {name: part.areas for name, part in sorted(summaries.items()) if name not in part.areas}
