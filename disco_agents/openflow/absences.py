"""Switches that have lost their connection. Each may still forward, so it stays until it is shown dead."""

import asyncio
from collections.abc import Callable, Container

from disco_agents.network.events import Event, PathsChanged, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.routing.interior import Link

AWAY_LIMIT = 120.0
_CUT_MEMORY = 30.0  # A dead switch's links go at once, but its connection only by a time-out.


class Absences:
    def __init__(self, network: Network, arriving: Container[int], forget: Callable[..., None]) -> None:
        """`forget` takes any number of datapath ids. The `arriving` switches are on their way back."""
        self._network, self._arriving, self._forget = network, arriving, forget
        self._loop = asyncio.get_running_loop()
        self._deadlines: dict[int, asyncio.Handle] = {}
        self._links: list[Link] = []
        self._cut_at: dict[tuple[int, int], float] = {}
        """When each pair of switches last lost a link."""
        self._reviewing: asyncio.Handle | None = None
        network.listen(self._note)

    def __contains__(self, dpid: int) -> bool:
        return dpid in self._deadlines

    def add(self, dpid: int, memory: float) -> None:
        self._deadlines[dpid] = self._loop.call_later(memory, self._forget, dpid)

    def discard(self, dpid: int) -> None:
        if deadline := self._deadlines.pop(dpid, None):
            deadline.cancel()

    def stop(self) -> None:
        for dpid in list(self._deadlines):
            self.discard(dpid)

    def problems(self) -> list[str]:
        return [
            f"Switch {dpid} is not connected. Check it and its control channel, "
            f"or run `disco forget switch {dpid}` if it is gone for good."
            for dpid in self._deadlines
        ]

    def review(self) -> None:
        if self._deadlines and self._cut_at and not self._reviewing:
            self._reviewing = self._loop.call_soon(self._forget_the_dead)

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged | PathsChanged):
            now, links = self._loop.time(), self._network.paths.interior.links
            self._cut_at = {pair: when for pair, when in self._cut_at.items() if now - when < _CUT_MEMORY}
            if links is not self._links:
                self._cut_at |= {(link.a[0], link.b[0]): now for link in set(self._links).difference(links)}
                self._links = links
            self.review()

    def _forget_the_dead(self) -> None:
        self._reviewing = None
        interior, dead, seen = self._network.paths.interior, set[int](), set[int]()
        for dpid in self._deadlines:
            if dpid not in seen:
                group = interior.joined_to(dpid)
                seen |= group
                if self._is_dead(group):
                    dead |= group
        if dead:
            self._forget(*sorted(dead))

    def _is_dead(self, group: set[int]) -> bool:
        """For switches that links join: all are disconnected, and they have lost their links to the rest."""
        if any(dpid not in self._deadlines or dpid in self._arriving for dpid in group):
            return False
        if not any((one in group) != (other in group) for one, other in self._cut_at):
            return False
        # One cut cable can part several living switches from the area, and another area may still reach them.
        borders = (port for (dpid, _), port in self._network.ports.items() if dpid in group)
        return len(group) == 1 or not any(map(self._network.paths.agreed, borders))
