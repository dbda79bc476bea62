"""Writes what probes have shown into the network model. A large area's news goes in by batches."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf

from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortKind, Switch
from disco_agents.openflow import stubs
from disco_agents.openflow.flaps import Flaps
from disco_agents.openflow.pace import Pace
from disco_agents.openflow.port_watch import PortWatch
from disco_agents.routing.interior import End
from disco_agents.schemas.config import PortConfig

_UNATTENDED = "unattended"
# Both are for each unit of patience above 1, and so nothing in a small area.
_PUBLISHING_GAP = 0.05
_QUIET_TIME = 0.08
_MOST_QUIET_TIMES = 15
_UNCLAIMED_TIME = 10.0  # Open vSwitch waits up to 8 s between attempts to connect.


class Survey:
    """A new link changes most switches' rules, so in a large area it stays blocked while more are found."""

    def __init__(
        self, network: Network, watches: Mapping[End, PortWatch], peers_yet: Callable[[End], bool]
    ) -> None:
        """`peers_yet` says whether a switch's rules still take a port for a peering one."""
        self._network, self._watches, self._peers_yet = network, watches, peers_yet
        self._converting: dict[End, None] = {}
        """Ends of interior links that are blocked until those rules have gone."""
        self._loop = asyncio.get_running_loop()
        self.switches: dict[int, Switch] = {}
        self.settings: dict[End, PortConfig] = {}
        self.flaps = Flaps()
        self._dirty: set[End] = set()
        self._publishing: asyncio.Handle | None = None
        self._published_at = -inf
        self._held: set[End] = set()
        self._admitting: asyncio.Handle | None = None
        self._growing = False
        self._blocked_at: dict[End, float] = {}

    @property
    def idle(self) -> bool:
        return not (self._publishing or self._admitting or any(map(self.is_news, self._watches.values())))

    def stop(self) -> None:
        for timer in (self._publishing, self._admitting):
            if timer:
                timer.cancel()

    def expect_links(self) -> None:
        self._growing = True

    def rules_confirmed(self) -> None:
        for end in [end for end in self._converting if not self._peers_yet(end)]:
            del self._converting[end]
            self.changed(end)

    def unclaimed(self) -> list[End]:
        """The ports that have long been blocked for want of a controller at the far end."""
        due = self._loop.time() - _UNCLAIMED_TIME
        watches = (self._watches.get(end) for end, since in self._blocked_at.items() if since <= due)
        return sorted(
            watch.end
            for watch in watches
            if watch and self.switches[watch.id.switch].connected and not watch.unheard_by_stub
            if not any(peer.end in self._watches for peer in watch.peers if peer.area == watch.id.area)
            if not self.flaps.holds(watch.end)
        )

    def is_news(self, watch: PortWatch) -> bool:
        end = watch.end
        known, kind = self._network.ports.get(end), self._kind(watch)
        if end in self._held and kind in (PortKind.INTERIOR, PortKind.PEERING):
            kind = PortKind.BLOCKED
        avoided = end in self._network.avoided.get(_UNATTENDED, ())
        return known is None or known.kind is not kind or avoided != watch.unattended

    def changed(self, *ends: End) -> None:
        """News after a calm goes in on the loop's next turn."""
        self._dirty.update(ends)
        if self._publishing is None:
            wait = self._published_at + self._scaled(_PUBLISHING_GAP) - self._loop.time()
            self._publishing = (
                self._loop.call_later(wait, self.publish) if wait > 0 else self._loop.call_soon(self.publish)
            )

    def publish(self, admit: bool = False) -> None:
        """Brings the model up to date now."""
        if self._publishing:
            self._publishing.cancel()
        self._publishing, self._published_at, network = None, self._loop.time(), self._network
        hold = not admit and Pace.of(len(self._watches)).large
        ports, unattended = dict(network.ports), set(network.avoided.get(_UNATTENDED, ()))
        relinked = False
        for end in self._take_dirty():
            before, watch = ports.pop(end, None), self._watches.get(end)
            self._held.discard(end)
            (unattended.add if watch and watch.unattended else unattended.discard)(end)
            if watch:
                port = self._describe(watch)
                if hold and _is_new_link(before, port):
                    port = self._hold(port)
                ports[end] = before if before and before == port else port
            if (after := ports.get(end)) and after.kind is PortKind.BLOCKED:
                self._blocked_at.setdefault(end, self._published_at)
            else:
                self._blocked_at.pop(end, None)
            if after is not before:
                relinked |= any(each and each.kind is PortKind.INTERIOR for each in (before, after))
        for dpid, switch in self.switches.items() if relinked else ():
            self.switches[dpid] = replace(switch, outdated=not switch.connected)
        brokers = {
            peer.area: probe.broker for watch in self._watches.values() for peer, probe in watch.peers.items()
        }
        if (self.switches, ports, brokers) != (network.switches, network.ports, network.brokers):
            network.brokers = brokers
            network.set_topology(dict(self.switches), {end: ports[end] for end in sorted(ports)})
        network.avoid(_UNATTENDED, unattended)

    def _scaled(self, seconds: float) -> float:
        return seconds * (Pace.of(len(self._watches)).patience - 1)

    def _take_dirty(self) -> set[End]:
        """With the far ends of their links, old and new: an interior link is one only if both agree."""
        dirty, self._dirty = self._dirty, set()
        for end in list(dirty):
            for side in (self._network.ports.get(end), self._watches.get(end)):
                peers = side.peers if side else ()
                dirty.update(peer.end for peer in peers if peer.area == self._network.area)
        return dirty

    def _hold(self, port: Port) -> Port:
        self._held.add(port.id.end)
        self._growing = True
        self._admitting = self._admitting or self._loop.call_soon(self._admit, _MOST_QUIET_TIMES)
        return replace(port, kind=PortKind.BLOCKED, peers=())

    def _admit(self, waits_left: int) -> None:
        growing, self._growing = self._growing or self._publishing, False
        if waits_left and (growing or self._awaits_answers()):
            self._admitting = self._loop.call_later(self._scaled(_QUIET_TIME), self._admit, waits_left - 1)
        else:
            self._admitting = None
            self._dirty |= self._held
            self.publish(admit=True)

    def _awaits_answers(self) -> bool:
        now = self._loop.time()
        return any(watch.awaits_answer(now) for watch in self._watches.values())

    def _kind(self, watch: PortWatch) -> PortKind:
        kind = watch.kind(self._loop.time())
        if watch.peers and self.flaps.holds(watch.end):
            return PortKind.BLOCKED
        if kind is PortKind.INTERIOR:
            other = self._watches.get(next(iter(watch.peers)).end)
            if not (other and other.direct and watch.id in other.peers) or self.flaps.holds(other.end):
                return PortKind.BLOCKED
            known = self._network.ports.get(watch.end)
            in_use = known and known.kind is PortKind.INTERIOR and known.peers == (other.id,)
            if not in_use and (stale := list(filter(self._peers_yet, (watch.end, other.end)))):
                self._converting |= dict.fromkeys(stale)
                return PortKind.BLOCKED
        return kind

    def _describe(self, watch: PortWatch) -> Port:
        kind, settings = self._kind(watch), self.settings.get(watch.end)
        costs = [settings and settings.cost, *(probe.cost for probe in watch.peers.values() if watch.direct)]
        port = Port(
            watch.id,
            kind,
            () if kind is PortKind.BLOCKED else tuple(sorted(watch.peers)),
            cost=max((cost for cost in costs if cost), default=1),
            capacity=(settings and settings.capacity) or watch.speed,
        )
        return stubs.mark(port, watch)


def _is_new_link(before: Port | None, port: Port) -> bool:
    if port.kind is PortKind.INTERIOR:
        return not before or (before.kind, before.peers) != (port.kind, port.peers)
    return port.kind is PortKind.PEERING and bool(port.peers) and (not before or before.kind is not port.kind)
