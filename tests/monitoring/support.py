import asyncio
from dataclasses import replace

from disco_agents.sim.packets import EXPERIMENT, Packet
from tests.sim.support import network


def configured(areas, links, rate=None, parents=None, bridges="", **configs):
    """A simulator topology with a rate for every link and, by keyword, settings for an area."""
    topology = network(areas, links, parents, bridges, hosts="".join(areas.values()))
    return replace(
        topology,
        areas=tuple(replace(area, config=configs.get(area.name, {})) for area in topology.areas),
        links=tuple(replace(link, rate=rate) for link in topology.links),
    )


async def until(condition, seconds):
    """Waits on the virtual clock, and gives the first true result."""
    for _ in range(round(seconds * 4)):
        if result := condition():
            return result
        await asyncio.sleep(0.25)
    raise AssertionError(f"still false after {seconds} s")


def stream(sim, src, dst, rate):
    """Sends `rate` bit/s until the task is cancelled."""
    frame = sim.hosts[src].frame(sim.hosts[dst].mac_bytes, Packet(EXPERIMENT, bytes(1236)))

    async def send():
        while True:
            sim.send(src, frame)
            await asyncio.sleep(len(frame) * 8 / rate)

    return asyncio.create_task(send())


def link(sim, area, a, b):
    ends = {sim.switches[a].dpid, sim.switches[b].dpid}
    return next(v for v in sim.nodes[area].report.links() if {v.local.switch, v.remote.switch} == ends)


def events(sim, area):
    return [(event.name, event.state) for event in sim.nodes[area].report.events()]


def weak_neighbours(sim, area):
    return [view.area for view in sim.nodes[area].report.neighbours() if view.weak]


def ages(sim, area):
    return {view.area: view.age for view in sim.nodes[area].report.transit()}
