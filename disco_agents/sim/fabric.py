"""The data plane of a simulation: switches, bridges, hosts and cables, with no controller."""

import asyncio
from collections import Counter

from disco_agents.schemas.topology import HostSpec, Topology
from disco_agents.sim.bridge import Bridge
from disco_agents.sim.host import Host
from disco_agents.sim.identifiers import left_generation
from disco_agents.sim.packets import BROADCAST, EXPERIMENT, Packet
from disco_agents.sim.switch import Switch
from disco_agents.sim.walk import Walk, follow
from disco_agents.sim.wire import Cable, Device, Scheduler


class Fabric:
    """Everything is addressed by its name in the topology."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.scheduler = Scheduler()
        self.switches = {s.name: Switch(s.name, self.scheduler, s.dpid, s.area) for s in topology.switches}
        generations = {area.name: left_generation(number) for number, area in enumerate(topology.areas)}
        for switch in self.switches.values():
            switch.generation = generations.get(switch.area)
        self.bridges = {name: Bridge(name, self.scheduler) for name in topology.bridges}
        self.hosts: dict[str, Host] = {}
        self.cables: list[Cable] = []
        """Those between switches and bridges, in the order of the topology's links."""
        self._broadcasts = 0
        for link in topology.links:
            self.add_link(
                link.a, link.b, cost=link.cost, delay=link.delay, rate=link.rate, bfd=bool(link.bfd)
            )
        for host in topology.hosts:
            self.add_host(host)

    def device(self, name: str) -> Device:
        if device := self.switches.get(name) or self.bridges.get(name) or self.hosts.get(name):
            return device
        raise ValueError(f"there is no switch, bridge or host named {name}")

    def add_link(
        self, a: str, b: str, *, cost: int = 1, delay: float = 0.0, rate: int | None = None, bfd: bool = False
    ) -> Cable:
        """On new ports. A cost is configuration, so a running node sees it only after a restart."""
        cable = Cable(
            self.device(a).port(), self.device(b).port(), cost=cost, delay=delay, rate=rate, bfd=bfd
        )
        self.cables.append(cable)
        return cable

    def between(self, a: str, b: str) -> list[Cable]:
        near, far = self.device(a), self.device(b)
        cables = dict.fromkeys(port.cable for port in near.ports.values())
        if found := [c for c in cables if c and {c.a.device, c.b.device} == {near, far}]:
            return found
        raise ValueError(f"there is no link between {a} and {b}")

    def cut(self, a: str, b: str, *, silent: bool = False) -> None:
        """Every cable between the two. For one of several, use `between`."""
        for cable in self.between(a, b):
            cable.cut(silent=silent)

    def repair(self, a: str, b: str) -> None:
        for cable in self.between(a, b):
            cable.repair()

    def fail_switch(self, name: str) -> None:
        """A power cut: the switch loses its rules, its controller and the carrier on every cable."""
        self.switches[name].set_power(False)

    def restore_switch(self, name: str) -> None:
        self.switches[name].set_power(True)

    def add_host(self, spec: HostSpec, *, vlan: int | None = None, silent: bool = False) -> Host:
        host = self.hosts[spec.name] = Host(spec.name, self.scheduler, spec.mac, spec.addresses)
        host.vlan, host.silent = vlan, silent
        Cable(host.nic, self.device(spec.at).port())
        return host

    def move_host(self, name: str, to: str, port: int | None = None) -> None:
        """To a new port unless one is given. The host sends nothing of its own accord."""
        host = self.hosts[name]
        target = self.device(to).port(port)
        if host.nic.cable:
            host.nic.cable.unplug()
        Cable(host.nic, target)
        host.announced = False

    def send(self, host: str, frame: bytes) -> None:
        self.hosts[host].nic.send(frame)

    async def ping(self, src: str, dst: str, version: int = 4) -> bool:
        """One echo request, after address resolution if the cache lacks `dst`."""
        return await self.hosts[src].ping(self.hosts[dst].address(version))

    async def broadcast(self, src: str, wait: float = 0.5) -> Counter[str]:
        """How many unaltered copies of one broadcast reach each host's port."""
        self._broadcasts += 1
        frame = self.hosts[src].frame(BROADCAST, Packet(EXPERIMENT, self._broadcasts.to_bytes(46)))
        self.send(src, frame)
        await asyncio.sleep(wait)
        return +Counter({name: host.received.count(frame) for name, host in self.hosts.items()})

    def follow(self, src: str, dst: str) -> Walk:
        """`walk` with the ports and the cost."""
        return follow(self.hosts[src], self.hosts[dst])

    def walk(self, src: str, dst: str) -> list[str] | None:
        """The switches that a frame between two hosts would pass by the rules alone; None if it is lost."""
        return self.follow(src, dst).path
