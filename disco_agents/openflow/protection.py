"""Keeps the backup paths, which change only once the network has been calm for a while.

During a change they are what carries the frames that disagreeing primary rules turn away.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from disco_agents.network.events import Event, OutlineChanged, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow.pace import Pace
from disco_agents.openflow.reconciler import SLOW, Reconciler
from disco_agents.routing.backups import Skeleton, Spares, spares_towards
from disco_agents.routing.interior import End, Link
from disco_agents.schemas.paths import Outline

CALM_TIME = 0.5
_CONFIRM_TIMEOUT = 5.0
_LONGEST_START = 30.0
_TREES_A_TURN = 8


@dataclass(frozen=True)
class _Shape:
    """All that the backups depend on."""

    links: list[Link] = field(default_factory=list)
    away: frozenset[int] = frozenset()
    exits: dict[str, End] = field(default_factory=dict)
    outlines: dict[str, Outline] = field(default_factory=dict)

    def same_area(self, other: "_Shape") -> bool:
        return (self.links, self.away, self.exits) == (other.links, other.away, other.exits)


class Protection:
    def __init__(self, network: Network, reconciler: Reconciler, changed: Callable[[], None]) -> None:
        self._network, self._reconciler, self._changed = network, reconciler, changed
        self._shape = self._latest = _Shape()
        self.spares: dict[int, dict[int, Spares]] = {}
        """By destination, then by switch. Replaced, never changed."""
        self.skeleton = Skeleton(network.area, {})
        self._unavoidable: set[int] = set()
        self._whole = True
        """`spares` are those of `_shape`, and none has been taken away since."""
        self._unused = True
        """There has been no backup yet."""
        self.starting = False
        """A large area has had its first links, and the network has not been calm since."""
        self._deadline: asyncio.Handle | None = None
        self._task: asyncio.Task[None] | None = None
        self._noted: asyncio.Handle | None = None
        network.listen(self._note)

    @property
    def idle(self) -> bool:
        return self._noted is None and (self._task is None or self._task.done())

    def stop(self) -> None:
        self._abandon()
        if self._deadline:
            self._deadline.cancel()

    def _abandon(self) -> None:
        for pending in (self._task, self._noted):
            if pending:
                pending.cancel()

    @property
    def rescuers(self) -> set[int]:
        """Where the backups send rescued frames. One that has lost its border must not pass them on."""
        return {dpid for dpid, _ in self._shape.exits.values()}

    def exit_on(self, border: str) -> End:
        return self._shape.exits.get(border, (0, 0))

    def covers_link(self, port: Port) -> bool:
        """Whether the switches alone would get around a cut of this link."""
        if not self.idle or not self._network.switches[port.id.switch].failover:
            return False
        if port.kind is PortKind.INTERIOR:
            spares = self.spares.get(port.peers[0].switch, {}).get(port.id.switch)
            return spares is not None and spares.red != spares.blue
        return self.skeleton.knows(port.border or "") and port.border not in self.skeleton.unavoidable()

    def covers_switch(self, dpid: int) -> bool:
        """Whether the rest of the area holds together without it."""
        return self.idle and dpid not in self._unavoidable

    async def catch_up(self) -> None:
        """Without waiting for calm: for when nothing has been written yet."""
        self._abandon()
        self._noted, self._latest = None, self._current()
        self._task = asyncio.create_task(self._renew(self._latest, 0))
        await asyncio.wait([self._task])

    def prime(self) -> None:
        """A large area's first links come all at once. With their backups, its labels are written once."""
        if self._unused and self._network.paths.interior.links and Pace.of(len(self._network.ports)).large:
            self._abandon()
            self._noted, self._latest = None, self._current()
            spares: dict[int, dict[int, Spares]] = {}
            unavoidable: set[int] = set()
            for _ in self._find(self._latest, spares, unavoidable):
                pass
            self._adopt(self._latest, spares, unavoidable)
            self._unused, self.starting = False, True
            self._task = asyncio.create_task(self._renew(self._latest, CALM_TIME))
            self._deadline = asyncio.get_running_loop().call_later(_LONGEST_START, self._end_start)

    def _end_start(self) -> None:
        if self.starting:
            self.starting = False
            self._changed()

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged | OutlineChanged) and self._noted is None:
            self._noted = asyncio.get_running_loop().call_soon(self._review)

    def _current(self) -> _Shape:
        network = self._network
        return _Shape(
            network.paths.interior.links,
            frozenset(dpid for dpid, switch in network.switches.items() if not switch.connected),
            {port.border: end for end, port in network.ports.items() if port.border},
            network.paths.outlines(),
        )

    def _review(self) -> None:
        self._noted, shape = None, self._current()
        if shape != self._latest:
            if self._task:
                self._task.cancel()
            self._latest = shape
            self._task = asyncio.create_task(self._renew(shape, CALM_TIME))

    async def _renew(self, shape: _Shape, delay: float) -> None:
        await asyncio.sleep(delay)
        spares: dict[int, dict[int, Spares]] = {}
        unavoidable: set[int] = set()
        if shape.same_area(self._shape) and self._whole:
            spares, unavoidable = self.spares, self._unavoidable
        else:
            for _ in self._find(shape, spares, unavoidable):
                await asyncio.sleep(0)
            # Parts of an old tree and of a new one can form a cycle; a part of either alone cannot.
            self._whole = False
            self.spares = {
                dpid: {here: hops for here, hops in old.items() if spares.get(dpid, {}).get(here) == hops}
                for dpid, old in self.spares.items()
            }
            self._changed()
        while SLOW in (await self._reconciler.unconfirmed(_CONFIRM_TIMEOUT, self._network.switches)).values():
            await asyncio.sleep(CALM_TIME)
        self._adopt(shape, spares, unavoidable)
        self.starting = False
        self._changed()

    def _find(
        self, shape: _Shape, spares: dict[int, dict[int, Spares]], unavoidable: set[int]
    ) -> Iterator[None]:
        """Fills in the last two, and pauses now and then."""
        interior = self._network.paths.interior
        switches, index = interior.switches, interior.index
        away = {index[dpid] for dpid in shape.away if dpid in index}
        # A switch that is away keeps its old backups, so no new one may lead through it.
        arcs = [
            [] if here in away else [a for a in out if a.head not in away]
            for here, out in enumerate(interior.arcs)
        ]
        borders = {index[dpid] for dpid, _ in shape.exits.values() if dpid in index}
        for goal, dpid in enumerate(switches):
            found, cut_vertices = spares_towards(arcs, goal, borders if goal in borders else None)
            spares[dpid] = {switches[vertex]: hops for vertex, hops in found.items()}
            unavoidable.update(switches[vertex] for vertex in cut_vertices)
            if goal % _TREES_A_TURN == 0:
                yield

    def _adopt(self, shape: _Shape, spares: dict[int, dict[int, Spares]], unavoidable: set[int]) -> None:
        if (shape.outlines, shape.exits) != (self._shape.outlines, self._shape.exits):
            self.skeleton = Skeleton(self._network.area, shape.outlines)
        self.spares, self._unavoidable, self._shape = spares, unavoidable, shape
        self._whole = True
        self._unused &= not any(spares.values())
