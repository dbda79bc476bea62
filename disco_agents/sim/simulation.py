"""Real nodes in charge of a simulated data plane."""

import asyncio
from functools import partial
from itertools import permutations
from typing import Any, Self

from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.instance.instance import Instance
from disco_agents.lab.overrides import with_overrides
from disco_agents.network.store import Store
from disco_agents.node import Node
from disco_agents.schemas.config import Config
from disco_agents.schemas.topology import Topology
from disco_agents.sim.clock import Process
from disco_agents.sim.disk import MemoryDisk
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
        self.instances: dict[str, Instance] = {}
        """The running ones, frozen or not."""
        self.disks: dict[str, MemoryDisk] = {}
        """An instance that has one here keeps its store on it, whatever its `state_dir`."""
        self.clock_errors: dict[str, float] = {}
        self._federation = federation
        self._areas = {area.name: area for area in topology.areas}
        self._area_of = {name: area.name for area in topology.areas for name in area.instance_names}
        self._hosting: dict[str, tuple[Process, asyncio.Task[None]]] = {}

    async def __aenter__(self) -> Self:
        await self.start()
        await self.converge()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    @property
    def nodes(self) -> dict[str, Node]:
        """By area: the node of the leader, frozen or not, or else of a standby."""
        running = dict.fromkeys(self._area_of[name] for name in self.instances)
        return {area: self.instances[self._running(area)].node for area in running}

    def area_of(self, instance: str) -> str:
        return self._area_of[instance]

    def leader(self, area: str) -> str | None:
        """Of two that believe so, the one that is not frozen."""
        leaders = [name for name in self._instances_of(area) if self.instances[name].leads]
        return min(leaders, key=lambda name: self._hosting[name][0].frozen, default=None)

    async def start(self) -> None:
        """Starts each instance that is not running, and does not wait for it to find anything."""
        for name in self._area_of:
            if name not in self.instances:
                await self.start_node(name)

    async def stop(self) -> None:
        for name in list(self.instances):
            await self.kill_node(name)

    async def start_node(self, name: str) -> Node:
        """Starts an instance, or an area's first stopped one. Only its store outlasts a run."""
        names = self._areas[name].instance_names if name in self._areas else [name]
        if not (stopped := [each for each in names if each not in self.instances]):
            raise ValueError(f"{name} is running; stop or kill it first")
        name, process = stopped[0], Process()
        config = self.config(self._area_of[name]).model_copy(update={"instance": name})
        process.clock_error = self.clock_errors.get(name, 0.0)

        async def boot() -> Instance:
            store = Store(self.disks[name]) if name in self.disks else None
            instance = Instance(config, partial(MemoryDriver, bus=self.bus), self._knock, store)
            await instance.start()
            return instance

        instance = self.instances[name] = await process.spawn(boot())
        self._hosting[name] = process, asyncio.create_task(self._dial(name, instance, process))
        return instance.node

    async def stop_node(self, name: str, *, graceful: bool = True) -> None:
        """Here and below, an area's name stands for its leader."""
        name = self._running(name)
        instance = self.instances.pop(name)
        process, dialler = self._hosting.pop(name)
        dialler.cancel()
        if not graceful:
            # Cut off first, so that nothing that it does while it winds down has any effect.
            self._hang_up(process)
            await instance.node.messenger.driver.stop()
        process.thaw()
        await process.spawn(instance.stop(graceful=graceful))
        self._hang_up(process)

    async def kill_node(self, name: str) -> None:
        await self.stop_node(name, graceful=False)

    def give_disks(self) -> None:
        """To each instance, from its next start on."""
        self.disks = {name: MemoryDisk(name) for name in self._area_of}

    def set_clock(self, name: str, error: float) -> None:
        """Puts an instance's time of day ahead by so many seconds, also if it is not running."""
        self.clock_errors[name] = error
        if name in self._hosting:
            self._hosting[name][0].clock_error = error

    def freeze(self, name: str) -> None:
        """As SIGSTOP: the instance's connections stay open, and what comes for it waits."""
        self._hosting[self._running(name)][0].freeze()

    def frozen(self, name: str) -> bool:
        return self._hosting[self._running(name)][0].frozen

    def thaw(self, name: str) -> None:
        """An instance, or all of an area's."""
        for each in self._instances_of(name) or [name]:
            self._hosting[each][0].thaw()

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
            "instance": spec.instance_names[0],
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
        if switches and any(area in other.adopters for other in self._areas.values()):
            settings["openflow"] = {"adopt": "127.0.0.1:6654"}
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

    def _instances_of(self, area: str) -> list[str]:
        return [name for name in self.instances if self._area_of[name] == area]

    def _running(self, name: str) -> str:
        return self.leader(name) or next(iter(self._instances_of(name)), name)

    async def _knock(self, address: tuple[str, int]) -> bool:
        return address[0] in self.instances

    async def _dial(self, name: str, instance: Instance, process: Process) -> None:
        area = self._area_of[name]
        wards = [spec.name for spec in self._areas.values() if area in spec.adopters]
        while instance.config.openflow:
            for switch in (switch for each in (area, *wards) for switch in self._switches_of(each)):
                connected = any(connection.process is process for connection in switch.connections)
                if not connected and switch.redials and switch.powered:
                    switch.connect(instance if switch.area == area else instance.foreign, process, (name, 0))
            await asyncio.sleep(_REDIAL_INTERVAL)

    def _hang_up(self, process: Process) -> None:
        for switch in self.switches.values():
            switch.disconnect(process)

    async def _rest(self, quiet: float, timeout: float) -> None:
        clock = self.scheduler.loop.time
        began = changed = clock()
        writes = {name: switch.writes for name, switch in self.switches.items()}
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            if written := [name for name, switch in self.switches.items() if switch.writes != writes[name]]:
                writes |= {name: self.switches[name].writes for name in written}
                changed, latest = clock(), written
            busy = [n for n, each in self.instances.items() if not (each.idle or self._hosting[n][0].frozen)]
            if not busy and clock() - changed >= quiet:
                return
            if clock() - began > timeout + quiet:
                cause = f"busy nodes: {', '.join(busy)}" if busy else f"rules change on {', '.join(latest)}"
                raise ConvergenceError(f"no rest after {timeout:g} virtual seconds; {cause}")
