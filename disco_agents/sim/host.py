"""A host with just enough of a network stack to resolve addresses and to ping."""

import asyncio
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv6Address, ip_interface

from disco_agents.sim import packets
from disco_agents.sim.packets import BROADCAST, Address, Arp, Ethernet, Icmp, Packet
from disco_agents.sim.wire import Device, Port, Scheduler, Trail

_RETRY_INTERVAL = 1.0


class Host(Device):
    def __init__(self, name: str, scheduler: Scheduler, mac: str, addresses: Iterable[str]) -> None:
        super().__init__(name, scheduler)
        self.mac = mac
        self.mac_bytes = bytes.fromhex(mac.replace(":", ""))
        self.addresses: list[Address] = [ip_interface(text).ip for text in addresses]
        self.nic = self.port()
        self.vlan: int | None = None
        """It sends with this tag, and hears only frames that have it."""
        self.silent = False
        """A silent host answers, but does not announce itself."""
        self.announced = False
        self.neighbours: dict[Address, bytes] = {}
        """The ARP and neighbour cache. Entries never expire."""
        self.received: deque[bytes] = deque(maxlen=4096)
        """The latest frames that reached its port, whoever they were for."""
        self._pings = 0
        self._waiting: dict[Address | bytes, asyncio.Event] = {}

    def address(self, version: int = 4) -> Address:
        for address in self.addresses:
            if address.version == version:
                return address
        raise ValueError(f"host {self.name} has no IPv{version} address")

    def frame(self, dst: bytes, packet: Packet) -> bytes:
        return bytes(Ethernet(dst, self.mac_bytes, self.vlan, packet))

    def announce(self) -> None:
        """A gratuitous ARP or an unsolicited advertisement for each address."""
        self.announced = True
        for address in self.addresses:
            if address.version == 4:
                self._ask_for(address)
            else:
                news = packets.advertisement(self.mac_bytes, address, packets.ALL_NODES)
                self._send(packets.multicast_mac(news.dst), news)

    async def resolve(self, target: Address, attempts: int = 3) -> bytes | None:
        for _ in range(attempts):
            if target not in self.neighbours:
                self._ask_for(target)
                await self._wait(target, _RETRY_INTERVAL)
        return self.neighbours.get(target)

    async def ping(self, target: Address, timeout: float = 1.0) -> bool:
        """Resolves the address if need be, and sends exactly one echo request."""
        if (mac := await self.resolve(target)) is None:
            return False
        self._pings += 1
        token = self._pings.to_bytes(4)
        self._send(
            mac, Icmp(self.address(target.version), target, packets.ECHO_REQUEST[target.version], token)
        )
        return await self._wait(token, timeout)

    def receive(self, port: Port, frame: bytes, trail: Trail) -> None:
        self.received.append(frame)
        dst, src, vlan, packet = Ethernet.parse(frame)
        if len(frame) < 14 or vlan != self.vlan or not (dst == self.mac_bytes or dst[0] & 1):
            return
        if arp := Arp.parse(packet):
            self._on_arp(arp)
        elif icmp := Icmp.parse(packet):
            self._on_icmp(icmp, src)

    def _on_arp(self, arp: Arp) -> None:
        for_us = arp.target in self.addresses
        if for_us or arp.sender in self.neighbours:
            self._learn(arp.sender, arp.sender_mac)
        if for_us and arp.operation == packets.ARP_REQUEST:
            reply = Arp(packets.ARP_REPLY, self.mac_bytes, arp.target, arp.sender_mac, arp.sender)
            self._send(arp.sender_mac, reply)

    def _on_icmp(self, icmp: Icmp, src: bytes) -> None:
        version = icmp.src.version
        if icmp.type in (packets.SOLICITATION, packets.ADVERTISEMENT) and len(icmp.data) >= 20:
            target, mac = IPv6Address(icmp.data[4:20]), icmp.data[22:28] or src
            if icmp.type == packets.ADVERTISEMENT:
                if target in self.neighbours or target in self._waiting:
                    self._learn(target, mac)
            elif target in self.addresses:
                self._learn(icmp.src, mac)
                asker = packets.ALL_NODES if icmp.src.is_unspecified else icmp.src
                dst = packets.multicast_mac(asker) if asker.is_multicast else mac
                self._send(dst, packets.advertisement(self.mac_bytes, target, asker))
        elif icmp.dst in self.addresses:
            if icmp.type == packets.ECHO_REQUEST[version]:
                self._send(src, Icmp(icmp.dst, icmp.src, packets.ECHO_REPLY[version], icmp.data))
            elif icmp.type == packets.ECHO_REPLY[version]:
                self._wake(icmp.data)

    def _ask_for(self, target: Address) -> None:
        source = target if target in self.addresses else self.address(target.version)
        if target.version == 4:
            self._send(BROADCAST, Arp(packets.ARP_REQUEST, self.mac_bytes, source, bytes(6), target))
        else:
            question = packets.solicitation(self.mac_bytes, source, target)
            self._send(packets.multicast_mac(question.dst), question)

    def _send(self, dst: bytes, message: Arp | Icmp) -> None:
        self.nic.send(self.frame(dst, message.pack()))

    def _learn(self, address: Address, mac: bytes) -> None:
        if not address.is_unspecified:
            self.neighbours[address] = mac
            self._wake(address)

    async def _wait(self, key: Address | bytes, timeout: float) -> bool:
        event = self._waiting.setdefault(key, asyncio.Event())
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await event.wait()
        return event.is_set()

    def _wake(self, key: Address | bytes) -> None:
        if event := self._waiting.pop(key, None):
            event.set()
