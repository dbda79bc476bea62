"""A stub's claims on hosts, made from what the application that owns its tables has learned."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from disco_agents.network.events import AddressSeen, ClaimsChanged, Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import PortId, PortKind, stub_border
from disco_agents.openflow import probes
from disco_agents.openflow.damping import Damping
from disco_agents.openflow.datapath import Source
from disco_agents.openflow.frames import Frame
from disco_agents.openflow.learning import port_of
from disco_agents.openflow.quota import HostQuota
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import MAX_ADDRESSES, Binding, Host, address_key, successor

_LINK_CHECK_TIME = 0.02
_RULE_DELAY = 1.0  # From a host's first frame until its rule is surely in the switch.
_PROBER = probes.PORT_PREFIX.hex(":")


class _Address(NamedTuple):
    vlan: int
    ip: str
    inner: bool
    """The VLAN is as the switch has it, and may be untagged on the links to other areas."""


@dataclass
class _Track:
    """Every switch learns a host, on the port that leads towards it."""

    ports: dict[int, tuple[int, float]] = field(default_factory=dict)
    """By switch: the port, and when it last showed."""
    addresses: dict[_Address, tuple[bool, bool | None]] = field(default_factory=dict)
    """Whether the host has stated it, and its router flag."""
    arrived: bool = False
    """A frame, not just a rule, has shown it at a new port: that beats another area's claim."""

    @property
    def ends(self) -> list[End]:
        return [(dpid, port) for dpid, (port, _) in self.ports.items()]


class Sightings:
    def __init__(self, network: Network, check: Callable[[End], None], lifetime: float) -> None:
        """`check` probes a port at once."""
        self._network, self._check, self._lifetime = network, check, lifetime
        self._loop = asyncio.get_running_loop()
        self._segment = stub_border(network.area)
        self.damping, self.quota = Damping(network.counters), HostQuota(network.counters)
        self.tasks: dict[str, asyncio.Task[None]] = {}
        self._due: set[str] = set()
        self._tracks: dict[str, _Track] = {}
        self._population: Counter[End] = Counter()
        self._probed_in: dict[End, int] = {}
        """Probes come untagged, so the VLAN that a switch puts them in is its port's untagged one."""
        self._timer = self._loop.call_soon(self._age)
        self._stopped = False
        network.listen(self._note)

    def stop(self) -> None:
        self._stopped = True
        self._timer.cancel()

    def heard(self, end: End, frame: Frame, live: bool = True) -> None:
        """A report that is not `live` may have waited in a queue, and proves no move from another area."""
        track = self._place(end, frame.source, frame.vlan)
        if track and self._network.ports[end].kind in (PortKind.NEW, PortKind.EDGE):
            if frame.sender_ip:
                self._add(track, _Address(frame.vlan, frame.sender_ip, True), frame.stated, frame.router)
            track.arrived |= live
            self._review(frame.source)

    def expired(self, end: End, mac: str) -> None:
        if mac in self._tracks and end in self._tracks[mac].ends:
            self._remove(mac, end[0])

    def read(self, dpid: int, sources: Iterable[Source], began: float, complete: bool) -> None:
        """Takes a switch's rules, asked for at `began`. If `complete`, a host without a rule is gone."""
        for source in sources:
            track = self._tracks.get(source.mac)
            port, seen = track.ports.get(dpid, (None, 0.0)) if track else (None, 0.0)
            moved_since = port is not None and seen > began - _RULE_DELAY
            if port == source.port or (source.expires and not moved_since):
                self._place((dpid, source.port), source.mac, source.vlan)
        if complete:
            self._drop_older(began - _RULE_DELAY, {dpid})

    def _place(self, end: End, mac: str, vlan: int) -> _Track | None:
        if end not in self._network.ports or int(mac[:2], 16) & 1:
            return None
        if mac.startswith(_PROBER):
            before, self._probed_in[end] = self._probed_in.get(end), vlan
            # Only borders matter. Elsewhere a host could use this to have all claims made again and again.
            if before != vlan and self._network.ports[end].is_border:
                self._review(*self._tracks)
            return None
        if mac not in self._tracks or end not in self._tracks[mac].ends:
            if not self.quota.admits(end, self._population[end], len(self._tracks) - (mac in self._tracks)):
                return None
            if end[0] in self._tracks.setdefault(mac, _Track()).ports:
                self._remove(mac, end[0])
            doubtful = not self._population[end] or self._network.hosts.get(mac)
            if doubtful and not self._network.ports[end].peers:
                self._check(end)
            self._population[end] += 1
            self._review(mac)
        self._tracks[mac].ports[end[0]] = end[1], self._loop.time()
        return self._tracks[mac]

    def _remove(self, mac: str, dpid: int) -> None:
        self._population[dpid, self._tracks[mac].ports.pop(dpid)[0]] -= 1
        self._review(mac)

    def _add(self, track: _Track, address: _Address, stated: bool, router: bool | None) -> None:
        was_stated, was_router = track.addresses.pop(address, (False, None))
        track.addresses[address] = stated or was_stated, was_router if router is None else router
        if len(track.addresses) > MAX_ADDRESSES:
            del track.addresses[next(iter(track.addresses))]

    def _drop_older(self, limit: float, switches: set[int]) -> None:
        for mac, track in self._tracks.items():
            for dpid, (_, seen) in list(track.ports.items()):
                if seen < limit and dpid in switches:
                    self._remove(mac, dpid)

    def _age(self) -> None:
        self._timer = self._loop.call_later(min(5.0, self._lifetime / 4), self._age)
        connected = {dpid for dpid, switch in self._network.switches.items() if switch.connected}
        self._drop_older(self._loop.time() - self._lifetime, connected)

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged):
            ports = self._network.ports
            self._probed_in = {end: vlan for end, vlan in self._probed_in.items() if end in ports}
            for mac, track in self._tracks.items():
                # Other switches know it by way of the lost port, unless it has moved to one of them.
                if any(end not in ports for end in track.ends):
                    for end in track.ends:
                        if end not in ports or not track.arrived:
                            self._remove(mac, end[0])
            self._review(*self._tracks)
        elif isinstance(event, AddressSeen) and event.mac in self._tracks:
            self._add(self._tracks[event.mac], _Address(event.vlan, event.ip, False), True, event.router)
            self._review(event.mac)
        elif isinstance(event, ClaimsChanged):
            self._review(*self._network.hosts.claimed_by(self._network.own, event.key))
            self._review(*{event.key} & self._tracks.keys())

    def _review(self, *macs: str) -> None:
        for mac in () if self._stopped else macs:
            self._due.add(mac)
            if mac not in self.tasks:
                self.tasks[mac] = asyncio.create_task(self._settle(mac))

    async def _settle(self, mac: str) -> None:
        """Gives a port time to turn out a link, and a parent time to name earlier claims."""
        try:
            while mac in self._due and (track := self._tracks.get(mac)):
                await asyncio.sleep(_LINK_CHECK_TIME)
                if self._host_ports(track):
                    await asyncio.gather(*map(self._network.find, [mac, *map(self._key, track.addresses)]))
                self._due.discard(mac)
                self._network.hosts.set(self._network.own, mac, self._claim(mac, track))
                if not track.ports:
                    del self._tracks[mac]
        finally:
            self._due.discard(mac)
            del self.tasks[mac]

    def _host_ports(self, track: _Track) -> list[End]:
        ports = self._network.ports
        return [end for end in track.ends if end in ports and ports[end].kind is PortKind.EDGE]

    def _claim(self, mac: str, track: _Track) -> Host | None:
        hosts, ports, ends = self._network.hosts, self._network.ports, self._host_ports(track)
        ours, holder, before = hosts.claim(self._network.own, mac), hosts.get(mac), hosts.last_known(mac)
        if not ends:
            return None
        # A trunk that hears no probe looks like a host's port, but a busier one.
        end = port_of(ours).end if ours else None
        if end is None or end not in ends:
            end = min(ends, key=self._population.__getitem__)
        place, arrived, track.arrived = PortId(self._network.area, *end), track.arrived, False
        beyond_border = any(ports[at].is_border for at in track.ends if at in ports)
        if holder and holder.segment != self._segment and (beyond_border or not arrived):
            for dpid, _ in ends:  # Or they would bring it back here when that claim ends.
                self._remove(mac, dpid)
            return None
        if ours and ours == holder and port_of(ours) == place:
            mobility = ours.mobility
        elif holder and not self.damping.allows(mac, holder, place):
            return ours
        else:
            mobility = successor(before.mobility) if before else 0
            for bound in before.addresses if before and before != ours else ():
                self._add(track, _Address(bound.vlan, bound.ip, False), False, bound.router)
        addresses = self._bindings(mac, track, ours, place)
        return Host(mac=mac, **place._asdict(), segment=self._segment, mobility=mobility, addresses=addresses)

    def _bindings(self, mac: str, track: _Track, ours: Host | None, place: PortId) -> tuple[Binding, ...]:
        bindings: dict[str, Binding] = {}
        for address, (stated, router) in list(track.addresses.items()):
            key = self._key(address)
            holder = self._network.hosts.get(key)
            held = holder and holder.binding(key)
            sequence = held.sequence if held else 0
            if holder and holder.mac != mac:
                lost = ours and ours.binding(key)
                if lost or not stated or not self.damping.allows(key, holder, place):
                    del track.addresses[address]
                    continue
                sequence = successor(sequence)
            if router is not None or key not in bindings:
                bindings[key] = Binding(
                    vlan=self._vlan(address), ip=address.ip, sequence=sequence, router=router
                )
        return tuple(bindings[key] for key in sorted(bindings))

    def _vlan(self, address: _Address) -> int:
        """As other areas see it."""
        ports = self._network.ports
        untagged = (vlan for end, vlan in self._probed_in.items() if end in ports and ports[end].is_border)
        return 0 if address.inner and address.vlan in untagged else address.vlan

    def _key(self, address: _Address) -> str:
        return address_key(self._vlan(address), address.ip)
