"""Real nodes in charge of a simulated data plane."""

import asyncio
from itertools import permutations
from typing import Any, Self

from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.lab.overrides import with_overrides
from disco_agents.node import Node
from disco_agents.schemas.config import Config
from disco_agents.schemas.topology import Topology
from disco_agents.sim.clock import Process
from disco_agents.sim.fabric import Fabric
from disco_agents.sim.switch import Switch
from disco_agents.sim.walk import unicast
from disco_agents.sim.wire import SimulationError

_POLL_INTERVAL = 0.1
_REDIAL_INTERVAL = 1.0


class ConvergenceError(SimulationError):
    """The network did not come to rest."""


class Simulation(Fabric):
    """Make it inside `clock.run`. As a context manager it starts, converges and in the end stops.

    `bus_options` are those of `MemoryBus`: delay, jitter, loss and duplication.
    """

    def __init__(self, topology: Topology, seed: int = 0, federation: bool = False, **bus_options: float):
        super().__init__(topology)
        self.bus = MemoryBus(seed, **bus_options)
        self.nodes: dict[str, Node] = {}
        """The running ones, frozen or not, by area."""
        self._federation = federation
        self._areas = {area.name: area for area in topology.areas}
        self._hosting: dict[str, tuple[Process, MemoryDriver, asyncio.Task[None]]] = {}

    async def __aenter__(self) -> Self:
        await self.start()
        await self.converge()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        """Starts each node that is not running, and does not wait for it to find anything."""
        for area in self._areas:
            if area not in self.nodes:
                await self.start_node(area)

    async def stop(self) -> None:
        for area in list(self.nodes):
            await self.kill_node(area)

    async def start_node(self, area: str) -> Node:
        """A new node, which remembers nothing of an earlier one."""
        if area in self.nodes:
            raise ValueError(f"the node of area {area} is running; stop or kill it first")
        process, driver = Process(), MemoryDriver(self.config(area), self.bus)

        async def boot() -> Node:
            node = Node(driver.config, driver)
            await node.start()
            return node

        node = self.nodes[area] = await process.spawn(boot())
        self._hosting[area] = process, driver, asyncio.create_task(self._dial(area, node, process))
        return node

    async def stop_node(self, area: str, *, graceful: bool = True) -> None:
        node = self.nodes.pop(area)
        process, driver, dialler = self._hosting.pop(area)
        dialler.cancel()
        if not graceful:
            # Cut off first, so that nothing that it does while it winds down has any effect.
            self._hang_up(area)
            await driver.stop()
        process.thaw()
        await process.spawn(node.stop(graceful=graceful))
        self._hang_up(area)

    async def kill_node(self, area: str) -> None:
        await self.stop_node(area, graceful=False)

    def freeze(self, area: str) -> None:
        """As SIGSTOP: the node's connections stay open, and what comes for it waits."""
        self._hosting[area][0].freeze()

    def frozen(self, area: str) -> bool:
        return self._hosting[area][0].frozen

    def thaw(self, area: str) -> None:
        self._hosting[area][0].thaw()

    async def converge(self, quiet: float = 1.0, timeout: float = 60.0) -> None:
        """Waits for the network to rest, lets new and moved hosts announce themselves, and waits again.

        At rest, every node is idle and no rule has changed for `quiet` seconds. A fault that only a
        time-out reveals, such as a silent cut, needs a `quiet` longer than that time-out.
        """
        await self._rest(quiet, timeout)
        if newcomers := [host for host in self.hosts.values() if not (host.silent or host.announced)]:
            for host in newcomers:
                host.announce()
            await self._rest(quiet, timeout)

    async def warm_up(self) -> None:
        """Sends the frames that make nodes install the routes that they install only on demand."""
        for name in self.hosts:
            await self.broadcast(name, wait=0.01)
        await self.converge()
        cold = False
        for src, dst in permutations(self.hosts, 2):
            walk = self.follow(src, dst)
            if walk.arrivals is None and walk.to_controller:
                self.send(src, unicast(self.hosts[src], self.hosts[dst]))
                await asyncio.sleep(0.01)
                cold = True
        if cold:
            await self.converge()

    def config(self, area: str) -> Config:
        spec, switches = self._areas[area], self._switches_of(area)
        settings: dict[str, Any] = {
            "area": area,
            "instance": f"node{list(self._areas).index(area) + 1}",
            "parent": spec.parent,
            "secret": "simulated secret",
            "openflow": {} if switches else None,
            "messenger": {"driver": "memory"},
            "ports": [
                {"switch": switch.dpid, "port": port.number, "cost": port.cable.cost}
                for switch in switches
                for port in switch.ports.values()
                if port.cable and port.cable.cost != 1
            ],
        }
        if self._federation:
            relatives = [a.name for a in self._areas.values() if a.parent == area or a.name == spec.parent]
            settings["messenger"]["federation"] = {
                "management": "http://broker.invalid",
                "advertise": self._broker_of(area),
                "peers": {name: {"address": self._broker_of(name)} for name in relatives},
            }
        return Config.model_validate(with_overrides(settings, spec.config))

    def _broker_of(self, area: str) -> str:
        return f"b{list(self._areas).index(area) + 1}.invalid:5672"

    def _switches_of(self, area: str) -> list[Switch]:
        return [switch for switch in self.switches.values() if switch.area == area]

    async def _dial(self, area: str, node: Node, process: Process) -> None:
        while node.switches is not None:
            for switch in self._switches_of(area):
                if switch.connection is None and switch.redials and switch.powered:
                    switch.connect(node.switches, process)
            await asyncio.sleep(_REDIAL_INTERVAL)

    def _hang_up(self, area: str) -> None:
        for switch in self._switches_of(area):
            switch.disconnect()

    async def _rest(self, quiet: float, timeout: float) -> None:
        clock = self.scheduler.loop.time
        began = changed = clock()
        writes = {name: switch.writes for name, switch in self.switches.items()}
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            if written := [name for name, switch in self.switches.items() if switch.writes != writes[name]]:
                writes |= {name: self.switches[name].writes for name in written}
                changed, latest = clock(), written
            busy = [a for a, node in self.nodes.items() if not (node.idle or self._hosting[a][0].frozen)]
            if not busy and clock() - changed >= quiet:
                return
            if clock() - began > timeout + quiet:
                cause = f"busy nodes: {', '.join(busy)}" if busy else f"rules change on {', '.join(latest)}"
                raise ConvergenceError(f"no rest after {timeout:g} virtual seconds; {cause}")
