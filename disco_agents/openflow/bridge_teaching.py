"""Shows the bridges on a segment which port now leads to each host.

A bridge learns from frames alone. After a change of route it would send a host's frames to the port
that used to stand for it, and the host's next broadcast may never come: we answer its ARP ourselves.
Nor would a flood find a host that the bridge has in the wrong place, so the segment's own hosts are
asked to speak when the port that claimed them gives them up.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterable

from disco_agents.messenger.mlldp import PROBE_TYPE
from disco_agents.network.events import AnchorChanged, Event, HostEvent, PathsChanged, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow import frames, probes
from disco_agents.openflow.learning import Learning, port_of
from disco_agents.openflow.recovery import PATIENCE
from disco_agents.routing.interior import End

_REPEAT_AFTER = 1.0  # By then an area with an older view has stopped teaching otherwise.
_BURST, _PAUSE = 50, 0.01


def lesson(mac: str) -> bytes:
    """Bridges flood it, and our switches drop it."""
    return (probes.LESSON_ADDRESS + frames.mac_bytes(mac) + PROBE_TYPE.to_bytes(2)).ljust(60, b"\0")


class BridgeTeaching:
    def __init__(
        self,
        network: Network,
        learning: Learning,
        send: Callable[[End, bytes], None],
        writable: Callable[[int], bool],
        spawn: Callable[[End, Coroutine[None, None, None]], None],
    ) -> None:
        self._network, self._learning = network, learning
        self._send, self._writable, self._spawn = send, writable, spawn
        self._members: dict[End, set[PortId]] = {}
        """For each port that has been on a segment since it came up: all the ports seen there."""
        self._due: dict[End, dict[str | None, None]] = {}
        """For each port that is being taught: the MAC addresses that wait, or None for all."""
        network.listen(self._note)

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged):
            self._members = {
                end: {port.id, *port.peers, *self._members.get(end, ())}
                for end, port in self._network.ports.items()
                if port.kind is PortKind.SEGMENT or end in self._members
            }
        elif not isinstance(event, PathsChanged | AnchorChanged | HostEvent):
            return
        for end in self._members:
            if end not in self._due:
                self._due[end] = {}
                self._spawn(end, self._run(end))
            self._due[end][event.mac if isinstance(event, HostEvent) else None] = None

    async def _run(self, end: End) -> None:
        taught: dict[str | None, None] = {}
        try:
            # A node that is still recovering has a partial view, and would teach wrongly.
            await self._network.until(lambda: self._writable(end[0]), 2 * PATIENCE)
            while self._due[end] or taught:
                if await self._network.until(lambda: self._due[end], _REPEAT_AFTER):
                    batch, self._due[end] = self._due[end], {}
                    taught |= batch
                else:
                    batch, taught = taught, {}
                everyone = [host.mac for host in self._network.hosts] if None in batch else []
                await self._teach(end, dict.fromkeys([*everyone, *filter(None, batch)]))
        finally:
            del self._due[end]

    async def _teach(self, end: End, macs: Iterable[str]) -> None:
        for count, mac in enumerate(macs, 1):
            if end not in self._members or not self._writable(end[0]):
                return
            port, host = self._network.ports[end], self._network.hosts.last_known(mac)
            # Judged by port: while a segment's ports disagree on its name, its hosts seem to lie elsewhere.
            if host and port_of(host) in self._members[end]:
                if not self._network.hosts.get(mac):
                    self._learning.enquire(port.id, mac, host.addresses)
            elif self._leads_to(port, mac):
                self._send(end, lesson(mac))
            if not count % _BURST:
                await asyncio.sleep(_PAUSE)

    def _leads_to(self, port: Port, mac: str) -> bool:
        found = self._network.hosts.resolve(mac)
        if not (route := found and self._network.paths.route(found[1])):
            return False
        if port.kind is PortKind.EDGE:
            return port.id.switch in route.steps
        stands_for_it = port.kind is PortKind.SEGMENT and port.id.end in route.representatives
        return stands_for_it and self._network.paths.agreed(port)
