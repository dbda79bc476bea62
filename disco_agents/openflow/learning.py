"""This area's claims on hosts: made from their frames, given up to newer claims, aged with probes."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence

from disco_agents.network.events import ClaimsChanged, Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow import frames, probes
from disco_agents.openflow.damping import Damping
from disco_agents.openflow.frames import Frame
from disco_agents.openflow.quota import HostQuota
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import MAX_ADDRESSES, Binding, Host, address_key, successor

_UNANSWERED_PROBES = 3
_ADDRESSES_ASKED = 2
_HOST_PORTS = (PortKind.NEW, PortKind.EDGE, PortKind.SEGMENT)


def port_of(host: Host) -> PortId:
    return PortId(host.area, host.switch, host.port)


class Learning:
    def __init__(self, network: Network, send: Callable[[End, bytes], None], probe_after: float) -> None:
        self._network, self._send, self._probe_after = network, send, probe_after
        self._loop = asyncio.get_running_loop()
        self.damping, self.quota = Damping(network.counters), HostQuota(network.counters)
        self._hosts: dict[str, Host] = {}
        self._population: Counter[End] = Counter()
        self._heard: dict[str, dict[str, tuple[float, int]]] = {}
        """For each host and each of its keys: when it last showed, and how many probes went out since."""
        self._doubted: dict[str, None] = {}
        self._timer = self._loop.call_soon(self._age)
        network.listen(self._note)

    def stop(self) -> None:
        self._timer.cancel()

    def has_hosts(self, end: End) -> bool:
        return end in self._population

    def is_at(self, mac: str, end: End) -> bool:
        return mac in self._hosts and (self._hosts[mac].switch, self._hosts[mac].port) == end

    def restore(self, host: Host) -> None:
        port = self._network.ports.get((host.switch, host.port))
        if port and port.kind in _HOST_PORTS and host.mac not in self._hosts:
            self._claim(host.model_copy(update={"segment": port.border}))

    def learn(self, port: Port, mac: str) -> bool:
        """Claims a host for this port, with the addresses that it had before."""
        hosts, end = self._network.hosts, port.id.end
        if self.is_at(mac, end):
            return True
        if not self.quota.admits(end, self._population[end], len(self._hosts) - (mac in self._hosts)):
            return False
        if (holder := hosts.get(mac)) and not self.damping.allows(mac, holder, port.id):
            return False
        before = hosts.last_known(mac)
        addresses = before.addresses if before else ()
        self._claim(
            Host(
                mac=mac,
                **port.id._asdict(),
                segment=port.border,
                mobility=successor(before.mobility) if before else 0,
                addresses=tuple(bound for bound in addresses if hosts.get(bound.key) in (None, before)),
            )
        )
        return True

    def refresh(self, end: End, frame: Frame) -> bool:
        """Notes that a host has spoken. Says whether the frame tells something new about its addresses."""
        if not self.is_at(frame.source, end):
            return False
        heard = self._heard[frame.source]
        heard[frame.source] = self._loop.time(), 0
        if frame.sender_ip is None:
            return False
        key = address_key(frame.vlan, frame.sender_ip)
        binding = self._hosts[frame.source].binding(key)
        if binding:
            heard[key] = heard[frame.source]
        return binding is None or frame.router not in (None, binding.router)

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
        self._population[host.switch, host.port] += 1
        heard = self._heard.get(host.mac, {})
        self._heard[host.mac] = {key: heard.get(key, (self._loop.time(), 0)) for key in host.keys}
        self._network.hosts.set(self._network.own, host.mac, host)

    def _unlist(self, mac: str) -> None:
        if host := self._hosts.pop(mac, None):
            self._population[host.switch, host.port] -= 1
            if not self._population[host.switch, host.port]:
                del self._population[host.switch, host.port]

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
            for host in list(self._hosts.values()):
                port = self._network.ports.get((host.switch, host.port))
                if not port or port.kind not in _HOST_PORTS or port.border != host.segment:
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

    def _age(self) -> None:
        """An address goes after some unanswered probes, and a quiet host with its last address."""
        self._timer = self._loop.call_later(min(5.0, self._probe_after / 4), self._age)
        due = self._loop.time() - self._probe_after
        for mac, heard in list(self._heard.items()):
            if not self._network.switches[self._hosts[mac].switch].connected:
                continue
            for key, (when, probed) in heard.items():
                if when > due or not (binding := self._hosts[mac].binding(key)):
                    continue
                if probed < _UNANSWERED_PROBES:
                    self._heard[mac][key] = when, probed + 1
                    self.enquire(port_of(self._hosts[mac]), mac, (binding,))
                else:
                    self._unbind(self._hosts[mac], key)
            if heard[mac][0] <= due and not self._hosts[mac].addresses:
                self._network.counters["hosts_aged"] += 1
                self._withdraw(self._hosts[mac])
