"""`disco demo`: real nodes with their web pages, on model switches in real time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from disco_agents.api.server import ApiServer
from disco_agents.lab.overrides import with_overrides
from disco_agents.schemas.fields import Address
from disco_agents.schemas.topology import Topology
from disco_agents.sim import tour
from disco_agents.sim.simulation import Simulation


@asynccontextmanager
async def served(topology: Topology, port: int = 0) -> AsyncIterator[tuple[Simulation, dict[str, ApiServer]]]:
    """A running simulation, with each instance's API on loopback. It needs a paced clock."""
    local = {"api": {"listen": "127.0.0.1:0"}}
    areas = tuple(replace(area, config=with_overrides(area.config, local)) for area in topology.areas)
    sim, servers = Simulation(replace(topology, areas=areas)), dict[str, ApiServer]()
    async with AsyncExitStack() as cleanup:
        cleanup.push_async_callback(sim.stop)
        await sim.start()
        for index, (name, instance) in enumerate(sim.instances.items()):
            server = servers[name] = ApiServer(instance.node, simulated=True)
            instance.node_replaced = server.serve
            await _start(server, port and port + index)
            cleanup.push_async_callback(server.stop)
        yield sim, servers


async def _start(server: ApiServer, port: int) -> None:
    try:
        server.address = Address("127.0.0.1", port)
        await server.start()
    except (OSError, OverflowError):
        server.address = Address("127.0.0.1", 0)
        await server.start()


async def demonstrate(topology: Topology | None, port: int, stay: bool) -> None:
    """Without a topology, it plays the tour."""
    print("SIMULATED: real controllers on model switches. Times are simulated, and leave out CPU time.\n")
    async with served(topology or tour.NETWORK, port) as (sim, servers):
        _print_pages(sim, servers)
        if topology:
            await sim.converge()
        else:
            await tour.play(sim, servers)
        if stay:
            print("\nThe simulated network stays up until Ctrl-C.")
            _print_pages(sim, servers)
            print(f"Try: disco show links --api {servers[next(iter(sim.instances))].url}", flush=True)
            await (asyncio.Event().wait() if topology else tour.carry_traffic(sim))


def _print_pages(sim: Simulation, servers: dict[str, ApiServer]) -> None:
    for name, instance in sim.instances.items():
        kind = "Area" if instance.config.openflow else "Rooter"
        print(f"{kind} {instance.config.area}, instance {name}: {servers[name].url}/", flush=True)
