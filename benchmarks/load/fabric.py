"""Emulated switches with their cables and hosts, all on the running asyncio loop."""

import asyncio
import struct
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from os_ken.ofproto import ofproto_v1_3 as ofp

from benchmarks.load.switch import Channel, Port, Switch
from benchmarks.load.tables import Output

Address = tuple[str, int]

_REDIAL = 0.25
_MOST_HOPS = 255
_FLOODS = (ofp.OFPP_FLOOD, ofp.OFPP_ALL)
_ARP = bytes.fromhex("0806000108000604")


@dataclass(frozen=True, slots=True)
class Host:
    port: Port
    mac: bytes
    ip: bytes

    def datagram(self, to: "Host") -> bytes:
        """UDP, without checksums."""
        header = struct.pack("!HBxH4xBB2x4s4s3H", 0x0800, 0x45, 46, 64, 17, self.ip, to.ip, 9, 9, 26)
        return (to.mac + self.mac + header).ljust(60, b"\0")

    def request(self, ip: bytes) -> bytes:
        return (b"\xff" * 6 + self.mac + _ARP + b"\0\1" + self.mac + self.ip + bytes(6) + ip).ljust(60, b"\0")


class Fabric:
    def __init__(self) -> None:
        self.switches: dict[int, Switch] = {}
        self.delivered: Callable[[Port, bytes], None] = lambda port, frame: None
        """Told of each frame that leaves by a port without a cable."""
        self.written: Callable[[Switch], None] = lambda switch: None
        self.last_write = 0.0
        """When any switch last took a change, by `time.monotonic`."""
        self.disconnections = 0
        self.looped = 0
        """Frames dropped after too many hops."""
        self._loop = asyncio.get_running_loop()
        self._hosts: dict[bytes, Host] = {}
        self._dialers: list[asyncio.Task[None]] = []
        self._unflushed: list[Channel] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for dialer in self._dialers:
            dialer.cancel()
        await asyncio.gather(*self._dialers, return_exceptions=True)

    @property
    def connected(self) -> bool:
        return all(switch.channels for switch in self.switches.values())

    def add_switch(self, dpid: int, *controllers: Address) -> Switch:
        """It dials each controller from the next `await` on, and again after a failure."""
        switch = self.switches[dpid] = Switch(self, dpid)
        self.dial(switch, *controllers)
        return switch

    def dial(self, switch: Switch, *controllers: Address) -> None:
        self._dialers += [asyncio.create_task(self._dial(switch, address)) for address in controllers]

    def add_cable(self, one: int, other: int) -> tuple[Port, Port]:
        near, far = self.switches[one].add_port(), self.switches[other].add_port()
        near.peer, far.peer = far, near
        return near, far

    def add_host(self, at: int | Port) -> Host:
        """On a new port of a switch, or beside others on a port. It answers ARP and is otherwise silent."""
        port = at if isinstance(at, Port) else self.switches[at].add_port()
        number = (len(self._hosts) + 1).to_bytes(3)
        host = self._hosts[b"\x0a" + number] = Host(port, b"\x02\0\0" + number, b"\x0a" + number)
        return host

    def cut(self, one: int, other: int, silently: bool = False) -> None:
        """The cables between two switches. After a silent cut the ports keep their carrier."""
        self._set_cables(one, other, up=silently, carries=False)

    def repair(self, one: int, other: int) -> None:
        self._set_cables(one, other, up=True, carries=True)

    def _set_cables(self, one: int, other: int, up: bool, carries: bool) -> None:
        near = [
            port for port in self.switches[one].ports.values() if port.peer and port.peer.switch.dpid == other
        ]
        if not near:
            raise ValueError(f"no cable joins switches {one} and {other}")
        for port in (*near, *(port.peer for port in near if port.peer)):
            changed, port.up, port.carries = port.up != up, up, carries
            if changed:
                port.switch.report(port)

    def inject(self, port: Port, frame: bytes) -> None:
        """A host's frame. It becomes a packet-in if the rules say so."""
        self.carry(port.switch, port.number, self._receive(port, frame))

    async def introduce(self, hosts: Iterable[Host], timeout: float = 60, window: int = 64) -> None:
        """Each host sends datagrams to itself, which flood nothing, until its switch stops punting them."""
        waiting, speaking = list(hosts)[::-1], dict[Host, float]()
        async with asyncio.timeout(timeout):
            while waiting or speaking:
                speaking = {host: last for host, last in speaking.items() if not self.knows(host)}
                while waiting and len(speaking) < window:
                    speaking[waiting.pop()] = 0
                for host, last in speaking.items():
                    if time.monotonic() - last > 0.5:
                        speaking[host] = time.monotonic()
                        self.inject(host.port, host.datagram(host))
                await asyncio.sleep(0.01)

    def knows(self, host: Host) -> bool:
        outputs: list[Output] = []
        host.port.switch.tables.run(host.datagram(host), host.port.number, outputs, real=False)
        stranger = Host(host.port, b"\x06" + host.mac[1:], host.ip)
        control: list[Output] = []  # A switch without rules punts nothing either.
        host.port.switch.tables.run(stranger.datagram(host), host.port.number, control, real=False)
        return not outputs and bool(control)

    def walk(self, source: Host, destination: Host) -> list[int] | None:
        """The switches that a datagram would pass now. None if it is lost, flooded or punted."""
        path, obstacle = self.follow(source.port, source.datagram(destination), destination.port)
        return None if obstacle else path

    def follow(self, port: Port, frame: bytes, goal: Port) -> tuple[list[int], Switch | None]:
        """The switches so far, and the one whose rules do not yet send the frame on by one port."""
        path = []
        while True:
            switch, outputs = port.switch, list[Output]()
            path.append(switch.dpid)
            switch.tables.run(frame, port.number, outputs, real=False)
            out = switch.ports.get(outputs[0][0]) if len(outputs) == 1 else None
            if out is goal:
                return path, None
            if out is None or out.peer is None or not out.carries or len(path) > _MOST_HOPS:
                return path, switch
            port, frame = out.peer, outputs[0][1]

    async def until(self, condition: Callable[[], object], timeout: float, what: str) -> None:
        deadline = time.monotonic() + timeout
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"Waited {timeout:g} s for {what}.")
            await asyncio.sleep(0.02)

    async def quiet(self, seconds: float = 1.0, timeout: float = 60) -> float:
        """Waits until no switch has been written to for so long. Returns when the last one was."""
        began = time.monotonic()
        await self.until(
            lambda: time.monotonic() - max(began, self.last_write) > seconds, timeout, "writes to end"
        )
        return self.last_write

    def carry(self, switch: Switch, in_port: int, outputs: list[Output]) -> None:
        """Takes what left a switch's tables to wherever it ends."""
        stack = [(switch, in_port, outputs, 0)]
        while stack:
            switch, in_port, outputs, hops = stack.pop()
            for number, frame, origin in outputs:
                if number == ofp.OFPP_CONTROLLER:
                    switch.punt(in_port, frame, origin)
                elif number in _FLOODS:
                    copies = [(other, frame, origin) for other in switch.ports if other != in_port]
                    stack.append((switch, in_port, copies, hops))
                elif (port := switch.ports.get(number)) and port.carries:
                    port.tx_packets += 1
                    port.tx_bytes += len(frame)
                    if (peer := port.peer) is None:
                        self._reach_hosts(port, frame)
                    elif hops < _MOST_HOPS:
                        stack.append((peer.switch, peer.number, self._receive(peer, frame), hops + 1))
                    else:
                        self.looped += 1
                        return

    def _receive(self, port: Port, frame: bytes) -> list[Output]:
        port.rx_packets += 1
        port.rx_bytes += len(frame)
        outputs: list[Output] = []
        port.switch.tables.run(frame, port.number, outputs)
        return outputs

    def _reach_hosts(self, port: Port, frame: bytes) -> None:
        if frame[12:22] == _ARP + b"\0\1" and (host := self._hosts.get(frame[38:42])) and host.port is port:
            reply = frame[6:12] + host.mac + _ARP + b"\0\2" + host.mac + host.ip + frame[22:32]
            self._loop.call_soon(self.inject, port, reply.ljust(60, b"\0"))
        self.delivered(port, frame)

    def flush_soon(self, channel: Channel) -> None:
        if not self._unflushed:
            self._loop.call_soon(self._flush)
        self._unflushed.append(channel)

    def _flush(self) -> None:
        channels, self._unflushed = self._unflushed, []
        for channel in channels:
            channel.flush()

    async def _dial(self, switch: Switch, address: Address) -> None:
        while True:
            with suppress(OSError):
                transport, channel = await self._loop.create_connection(lambda: Channel(switch), *address)
                try:
                    await channel.lost.wait()
                finally:
                    transport.abort()
            await asyncio.sleep(_REDIAL)
