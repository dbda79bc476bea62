"""This area's claims on hosts: made from their frames, given up to newer claims, aged with probes."""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence

from disco_agents.network.events import ClaimsChanged, Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow import frames, probes
from disco_agents.openflow.damping import Damping
from disco_agents.openflow.frames import Frame
from disco_agents.openflow.quota import HostQuota, has_address_room
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import MAX_ADDRESSES, Binding, Host, address_key, successor

_ADDRESS_TENURE = 10.0
_PROBES_A_PORT = 100  # In one round. The answers must pass the port's meter.
_UNANSWERED_PROBES = 3
_ADDRESSES_ASKED = 2
_MOST_STRANDED = 4096
_HOST_PORTS = (PortKind.NEW, PortKind.EDGE, PortKind.SEGMENT)


def port_of(host: Host) -> PortId:
    return PortId(host.area, host.switch, host.port)


class Learning:
    def __init__(self, network: Network, send: Callable[[End, bytes], None], probe_after: float) -> None:
        self._network, self._send, self._probe_after = network, send, probe_after
        self._loop = asyncio.get_running_loop()
        self.damping, self.quota = Damping(network.counters), HostQuota(network.counters)
        self._hosts: dict[str, Host] = {}
        self._population: dict[End, dict[str, Host]] = {}
        self._addresses_at: Counter[End] = Counter()
        self._addresses = 0
        self._heard: dict[str, dict[str, tuple[float, int]]] = {}
        """For each host and each of its keys: when it last showed, and how many probes went out since."""
        self._doubted: dict[str, None] = {}
        self._stranded: deque[Host] = deque(maxlen=_MOST_STRANDED)
        """The last hosts that went with their switches."""
        self._timer = self._loop.call_soon(self._age)
        network.listen(self._note)

    def stop(self) -> None:
        self._timer.cancel()

    def hosts_at(self, end: End) -> Collection[str]:
        return self._population.get(end, ())

    def is_at(self, mac: str, end: End) -> bool:
        return mac in self._population.get(end, ())

    def has_room(self, end: End, mac: str) -> bool:
        return self.quota.admits(
            end, len(self._population.get(end, ())), len(self._hosts) - (mac in self._hosts)
        )

    def restore(self, host: Host) -> None:
        port = self._network.ports.get((host.switch, host.port))
        if port and port.kind in _HOST_PORTS and host.mac not in self._hosts:
            self._claim(host.model_copy(update={"segment": port.border}))

    def learn(self, port: Port, mac: str, frame: Frame | None = None) -> bool:
        """Claims a host for this port, with the addresses that it had before, or else the frame's if free."""
        hosts, end = self._network.hosts, port.id.end
        if self.is_at(mac, end):
            return True
        if not self.has_room(end, mac):
            return False
        if (holder := hosts.get(mac)) and not self.damping.allows(mac, holder, port.id):
            return False
        before = hosts.last_known(mac)
        addresses = (
            [bound for bound in before.addresses if hosts.get(bound.key) in (None, before)] if before else []
        )
        if frame and frame.sender_ip and not addresses and self._has_address_room(end):
            first = Binding(vlan=frame.vlan, ip=frame.sender_ip, router=frame.router)
            addresses = [] if hosts.get(first.key) else [first]
        self._claim(
            Host(
                mac=mac,
                area=port.id.area,
                switch=end[0],
                port=end[1],
                segment=port.border,
                mobility=successor(before.mobility) if before else 0,
                addresses=tuple(addresses),
            )
        )
        return True

    def refresh(self, end: End, frame: Frame) -> bool:
        """Notes that a host has spoken. Says whether the frame tells of an address that we would take."""
        if not self.is_at(frame.source, end):
            return False
        heard = self._heard[frame.source]
        heard[frame.source] = self._loop.time(), 0
        if frame.sender_ip is None:
            return False
        key = address_key(frame.vlan, frame.sender_ip)
        if key not in heard:
            if not (room := self._may_add_address(end, frame.source)):
                self._network.counters["addresses_refused"] += 1
            return room
        heard[key] = heard[frame.source]
        binding = None if frame.router is None else self._hosts[frame.source].binding(key)
        return binding is not None and binding.router != frame.router

    def _has_address_room(self, end: End) -> bool:
        return has_address_room(self._addresses_at[end], self._addresses)

    def _may_add_address(self, end: End, mac: str) -> bool:
        """A full host gives up only an address that it has stopped using: each change costs all its rules."""
        if len(self._hosts[mac].addresses) < MAX_ADDRESSES:
            return self._has_address_room(end)
        return self._loop.time() - min(self._heard[mac].values())[0] >= _ADDRESS_TENURE

    async def bind(self, end: End, frame: Frame) -> None:
        if not self.refresh(end, frame) or frame.sender_ip is None:
            return
        key = address_key(frame.vlan, frame.sender_ip)
        await self._network.find(key)
        if not self.refresh(end, frame):
            return
        host, holder = self._hosts[frame.source], self._network.hosts.get(key)
        held = holder and holder.binding(key)
        sequence = held.sequence if held else 0
        if holder and holder.mac != host.mac:
            if not frame.stated or not self.damping.allows(key, holder, PortId(host.area, *end)):
                return
            sequence = successor(sequence)
        kept = [bound for bound in host.addresses if bound.key != key]
        if len(kept) == MAX_ADDRESSES:
            kept.remove(min(kept, key=lambda bound: self._heard[host.mac][bound.key]))
        kept.append(Binding(vlan=frame.vlan, ip=frame.sender_ip, sequence=sequence, router=frame.router))
        self._claim(host.model_copy(update={"addresses": tuple(sorted(kept, key=lambda bound: bound.key))}))

    def _claim(self, host: Host) -> None:
        self._unlist(host.mac)
        self._hosts[host.mac] = host
        self._population.setdefault((host.switch, host.port), {})[host.mac] = host
        self._addresses_at[host.switch, host.port] += len(host.addresses)
        self._addresses += len(host.addresses)
        heard, fresh = self._heard.get(host.mac, {}), (self._loop.time(), 0)
        self._heard[host.mac] = {key: heard.get(key, fresh) for key in host.keys}
        self._network.hosts.set(self._network.own, host.mac, host)

    def _unlist(self, mac: str) -> None:
        if host := self._hosts.pop(mac, None):
            end = host.switch, host.port
            self._addresses_at[end] -= len(host.addresses)
            self._addresses -= len(host.addresses)
            del self._population[end][mac]
            if not self._population[end]:
                del self._population[end], self._addresses_at[end]

    def _withdraw(self, host: Host) -> None:
        self._unlist(host.mac)
        del self._heard[host.mac]
        if self._network.parent:  # Frames for it still come here, and should follow it.
            self._network.questions.ask(host.mac)
        self._network.hosts.set(self._network.own, host.mac, None)

    def _unbind(self, host: Host, key: str) -> None:
        kept = tuple(bound for bound in host.addresses if bound.key != key)
        self._claim(host.model_copy(update={"addresses": kept}))

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged):
            for end, hosts in list(self._population.items()):
                port, any_host = self._network.ports.get(end), next(iter(hosts.values()))
                if not port or port.kind not in _HOST_PORTS or port.border != any_host.segment:
                    if end[0] not in self._network.switches:
                        self._stranded += hosts.values()
                    for host in list(hosts.values()):
                        self._withdraw(host)
        elif isinstance(event, ClaimsChanged) and len(self._network.hosts.origins(event.key)) > 1:
            if not self._doubted:
                self._loop.call_soon(self._yield_to_newer)
            self._doubted[event.key] = None

    def _yield_to_newer(self) -> None:
        doubted, self._doubted = self._doubted, {}
        hosts, own = self._network.hosts, self._network.own
        for key in doubted:
            for mac in hosts.claimed_by(own, key):
                ours, winner = self._hosts[mac], hosts.get(key)
                if winner is None or winner == ours:
                    continue
                if key == mac:
                    self._withdraw(ours)
                    if winner.mobility != ours.mobility + 1:
                        # That claim knew nothing of ours, so ask the host.
                        self.enquire(port_of(ours), mac, ours.addresses)
                elif winner.mac != mac:
                    self._unbind(ours, key)

    def enquire(self, port: PortId, mac: str, addresses: Sequence[Binding]) -> None:
        """If the host is behind this port, it answers to the port's own address."""
        for binding in addresses[:_ADDRESSES_ASKED]:
            self._send(port.end, frames.enquiry(probes.port_address(port), mac, binding.vlan, binding.ip))

    def recall(self, switches: Collection[int]) -> None:
        """Asks for the hosts that these switches had when they were forgotten, as some never speak."""
        stranded, sent = self._stranded, Counter[End]()
        self._stranded = deque((host for host in stranded if host.switch not in switches), _MOST_STRANDED)
        for host in stranded:
            port = port_of(host)
            if (
                host.switch in switches
                and not self._network.hosts.get(host.mac)
                and sent[port.end] < _PROBES_A_PORT
            ):
                sent[port.end] += 1
                self.enquire(port, host.mac, host.addresses)

    def _age(self) -> None:
        """An address goes after some unanswered probes, and a quiet host with its last address."""
        self._timer = self._loop.call_later(min(5.0, self._probe_after / 4), self._age)
        due = self._loop.time() - self._probe_after
        sent: Counter[End] = Counter()
        for mac in [mac for mac, heard in self._heard.items() if min(heard.values())[0] <= due]:
            heard, port = self._heard[mac], port_of(self._hosts[mac])
            if not self._network.switches[port.switch].connected:
                continue
            for key, (when, probed) in heard.items():
                if when > due or not (binding := self._hosts[mac].binding(key)):
                    continue
                if probed >= _UNANSWERED_PROBES:
                    self._unbind(self._hosts[mac], key)
                elif sent[port.end] < _PROBES_A_PORT:
                    sent[port.end] += 1
                    self._heard[mac][key] = when, probed + 1
                    self.enquire(port, mac, (binding,))
            if heard[mac][0] <= due and not self._hosts[mac].addresses:
                self._network.counters["hosts_aged"] += 1
                self._withdraw(self._hosts[mac])
