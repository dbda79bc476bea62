"""Networks for the simulator, and what a user expects of any of them."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace
from itertools import permutations

from disco_agents.schemas.topology import HostSpec
from disco_agents.sim.packets import EXPERIMENT, Packet
from tests.sim.support import network

TIERS = {
    "flat": {},
    "rooter": {"a": "root", "b": "root", "c": "root"},
    "three tiers": {"a": "west", "b": "west", "c": "east", "west": "root", "east": "root"},
}


def triangle(tiers="flat", **options):
    """Three areas, looped inside and between."""
    links = "AB BC CA DE EF FD GH HI IG BD EG HA"
    return network({"a": "ABC", "b": "DEF", "c": "GHI"}, links, TIERS[tiers], **options)


def configured(topology, *areas, **config):
    """With these settings in the named areas, by default in all."""
    chosen = areas or [area.name for area in topology.areas]
    specs = (replace(area, config=config) if area.name in chosen else area for area in topology.areas)
    return replace(topology, areas=tuple(specs))


def add_host(sim, at, ip=None, **options):
    number = len(sim.hosts) + 100
    addresses = (f"{ip}/8",) if ip else (f"10.0.0.{number}/8", f"fd00::{number}/64")
    sim.add_host(HostSpec(f"h{number}", at, f"02:00:00:00:00:{number:02x}", addresses), **options)
    return f"h{number}"


def move(sim, name, to, carrier_drops=True):
    """A virtual machine leaves its old port up."""
    host = sim.hosts[name]
    if not carrier_drops:
        host.nic.cable.cut(silent=True)
        host.nic.cable = None
    sim.move_host(name, to)
    host.announce()


def counter(sim, name):
    return sum(node.counters[name] for node in sim.nodes.values())


def problems(sim, area):
    return " ".join(sim.nodes[area].report.status().problems)


async def failing(sim, area="a"):
    return [finding.detail for finding in await sim.nodes[area].report.doctor() if not finding.ok]


def links(sim, area):
    """As words like `AB`."""
    names = {(switch.area, switch.dpid): name for name, switch in sim.switches.items()}
    return sorted(
        "".join(sorted(names[end.area, end.switch] for end in (link.local, link.remote)))
        for link in sim.nodes[area].report.links()
    )


def places(sim, host):
    """The switch at which each node that knows the host has it."""
    names = {(switch.area, switch.dpid): name for name, switch in sim.switches.items()}
    return {
        area: names[view.area, view.switch]
        for area, node in sim.nodes.items()
        for view in node.report.hosts()
        if view.mac == sim.hosts[host].mac
    }


def numbered(sim, src, dst, label):
    return sim.hosts[src].frame(sim.hosts[dst].mac_bytes, Packet(EXPERIMENT, label.encode().ljust(46)))


async def copies(sim, src, dst, wait=0.05):
    """Sends one unicast frame, and counts it at its destination."""
    frame = numbered(sim, src, dst, str(asyncio.get_running_loop().time()))
    sim.send(src, frame)
    await asyncio.sleep(wait)
    return sim.hosts[dst].received.count(frame)


async def assert_one_network(sim, hosts=None):
    """The first ping of each pair is answered, and each unicast and broadcast arrives exactly once."""
    hosts = list(hosts or sim.hosts)
    for src, dst in permutations(hosts, 2):
        assert await sim.ping(src, dst), (src, dst)
        assert await copies(sim, src, dst, wait=0.01) == 1, (src, dst)
    for src in hosts:
        assert await sim.broadcast(src, wait=0.15) == {dst: 1 for dst in hosts if dst != src}, src


@asynccontextmanager
async def losing_nothing(sim, hosts, interval=0.05):
    """These hosts talk to each other throughout, and each frame must arrive exactly once."""
    faults = []

    async def talk(src, dst):
        while True:
            if (count := await copies(sim, src, dst, interval)) != 1:
                faults.append((src, dst, round(asyncio.get_running_loop().time(), 2), count))

    for src, dst in permutations(hosts, 2):
        assert await sim.ping(src, dst), (src, dst)
    talks = [asyncio.create_task(talk(src, dst)) for src, dst in permutations(hosts, 2)]
    try:
        yield
    finally:
        for task in talks:
            task.cancel()
    assert faults == []
