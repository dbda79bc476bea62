"""What a fault schedule can do. To add something, write an action and list it in ACTIONS."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from disco_agents.network import drains
from disco_agents.network.store import StoreError
from disco_agents.schemas.api import Drain
from disco_agents.sim.simulation import Simulation


@dataclass(frozen=True)
class Fault:
    what: str
    undo: Callable[[], object] | None = None
    """May be a coroutine function."""
    may_last: bool = False
    """The network must come right even if this is never undone."""

    async def end(self) -> str:
        if self.undo and inspect.isawaitable(undoing := self.undo()):
            await undoing
        return f"undo: {self.what}"


Action = Callable[[Simulation, Random], Awaitable[Fault | None]]
"""Returns None if it is not possible just now."""


async def cut(sim: Simulation, rng: Random) -> Fault | None:
    cable, silent = rng.choice(sim.cables), rng.random() < 0.4
    if not cable.intact:
        return None
    cable.cut(silent=silent)
    return Fault(f"cut {cable}{' silently' * silent}", cable.repair, may_last=True)


async def flap(sim: Simulation, rng: Random) -> Fault | None:
    cable, times, period = rng.choice(sim.cables), rng.choice((1, 2, 3, 4)), rng.choice((0.001, 0.02, 0.2))
    if not cable.intact:
        return None
    for _ in range(times):
        cable.cut()
        await asyncio.sleep(period)
        cable.repair()
        await asyncio.sleep(period)
    return Fault(f"{cable} has flapped {times} times, down for {period:g} s each")


async def power_off(sim: Simulation, rng: Random) -> Fault | None:
    name = rng.choice(list(sim.switches))
    if not sim.switches[name].powered:
        return None
    sim.fail_switch(name)
    return Fault(f"switch {name} fails", lambda: sim.restore_switch(name), may_last=True)


async def move(sim: Simulation, rng: Random) -> Fault | None:
    host, to = rng.choice(list(sim.hosts)), rng.choice(list(sim.switches))
    sim.move_host(host, to)
    sim.hosts[host].announce()
    return Fault(f"{host} moves to {to}")


async def drain(sim: Simulation, rng: Random) -> Fault | None:
    switch = rng.choice(list(sim.switches.values()))
    wanted = Drain(switch=switch.dpid, port=rng.choice([None, *switch.ports]))
    if sim.leader(switch.area) and not sim.frozen(switch.area):
        with suppress(ValueError, StoreError):
            sim.nodes[switch.area].drains.set(wanted, True)
            return Fault(f"drain {switch.name}{f':{wanted.port}' if wanted.port else ''}")
    return None


async def lift_drains(sim: Simulation) -> None:
    for node in [instance.node for instance in sim.instances.values() if instance.leads]:
        for drained in drains.listed(node.network):
            node.drains.set(drained, False)


def _victim(sim: Simulation, rng: Random) -> str | None:
    """An instance that runs: mostly a leader."""
    area = rng.choice(sim.topology.areas)
    name = rng.choice(area.instance_names)
    if rng.random() < 0.6:
        name = sim.leader(area.name) or name
    return name if name in sim.instances and not sim.frozen(name) else None


async def end_controller(sim: Simulation, rng: Random) -> Fault | None:
    name, graceful = _victim(sim, rng), rng.random() < 0.3
    if name is None:
        return None
    await sim.stop_node(name, graceful=graceful)
    return Fault(f"{'stop' if graceful else 'kill'} {name}", lambda: sim.start_node(name), may_last=True)


async def end_area(sim: Simulation, rng: Random) -> Fault | None:
    area = rng.choice(sim.topology.areas)
    names = [name for name in area.instance_names if name in sim.instances and not sim.frozen(name)]
    if not names:
        return None
    for name in names:
        await sim.kill_node(name)
    await asyncio.sleep(rng.choice((0, 0.9, 2)))

    async def start() -> None:
        for name in names:
            await sim.start_node(name)

    return Fault(f"{' and '.join(names)} killed", start, may_last=True)


async def freeze(sim: Simulation, rng: Random) -> Fault | None:
    if (name := _victim(sim, rng)) is None:
        return None
    sim.freeze(name)
    return Fault(f"freeze {name}", lambda: sim.thaw(name))


async def spoil_bus(sim: Simulation, rng: Random) -> Fault | None:
    bus = sim.bus

    def mend() -> None:
        bus.loss = bus.duplication = bus.jitter = 0

    bus.loss, bus.duplication, bus.jitter = rng.choice((0.1, 0.5)), 0.1, rng.choice((0, 0.05))
    return Fault(f"the bus loses {bus.loss:.0%} and doubles 10%, with {bus.jitter:g} s of jitter", mend)


async def partition(sim: Simulation, rng: Random) -> Fault | None:
    areas = [area.name for area in sim.topology.areas]
    side = rng.sample(areas, rng.randint(1, len(areas) // 2))
    sim.bus.partition([side])
    return Fault(f"the bus cuts off {', '.join(side)}", sim.bus.heal)


async def stop_broker(sim: Simulation, rng: Random) -> Fault | None:
    area = rng.choice(sim.topology.areas).name
    owner = area if sim.config(area).messenger.federation else None
    sim.bus.broker_down(owner)
    return Fault(f"the broker of {owner or 'all'} is down", lambda: sim.bus.broker_up(owner))


ACTIONS: list[Action] = [
    *[cut, end_controller] * 3,
    *[power_off, move, freeze] * 2,
    *[end_area, flap, drain, spoil_bus, partition, stop_broker],
]
"""Each as often as it should be drawn."""
