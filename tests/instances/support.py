import asyncio
from dataclasses import replace


def shaped(topology, **areas):
    """shaped(topology, b={"instances": 2})"""
    specs = (replace(area, **areas.get(area.name, {})) for area in topology.areas)
    return replace(topology, areas=tuple(specs))


async def until(condition, limit):
    """The virtual seconds that it took."""
    clock = asyncio.get_running_loop().time
    start = clock()
    while not condition():
        assert clock() - start < limit
        await asyncio.sleep(0.005)
    return clock() - start


def masters(sim, switches):
    """The instances that may write to these switches."""
    return {(master := sim.switches[name].master) and master.local_address[0] for name in switches}


def writes(sim):
    return sum(switch.writes for switch in sim.switches.values())


def status(sim, name):
    return sim.instances[name].node.report.status()


def standby_of(sim, area):
    return next(name for name, each in sim.instances.items() if each.config.area == area and not each.leads)
