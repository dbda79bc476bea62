"""The path between every two switches, as the rules of a converged network give it."""

from dataclasses import replace
from ipaddress import IPv4Address
from itertools import permutations

from disco_agents.schemas.topology import HostSpec, Topology
from disco_agents.schemas.yaml_file import did_you_mean
from disco_agents.sim.simulation import Simulation


def check_link(topology: Topology, a: str, b: str) -> None:
    """Raises ValueError unless a cable joins the two."""
    names = [*(switch.name for switch in topology.switches), *topology.bridges]
    for name in (a, b):
        if name not in names:
            raise ValueError(f"there is no switch `{name}`. {did_you_mean(name, names)}")
    linked = [link.b if link.a == a else link.a for link in topology.links if a in (link.a, link.b)]
    if b not in linked:
        raise ValueError(f"no link joins {a} and {b}. {a} is linked to: {', '.join(linked) or 'nothing'}")


async def switch_paths(
    topology: Topology, cut: tuple[str, str] | None = None, seed: int = 0
) -> dict[tuple[str, str], list[str] | None]:
    """The topology's own hosts make way for one on each switch."""
    hosts = {
        switch.name: HostSpec(
            f"host at {switch.name}",
            switch.name,
            (0x02 << 40 | number).to_bytes(6).hex(":"),
            (f"{IPv4Address('10.0.0.0') + number}/8",),
        )
        for number, switch in enumerate(topology.switches, 1)
    }
    async with Simulation(replace(topology, hosts=tuple(hosts.values())), seed) as sim:
        await sim.warm_up()
        if cut:
            for area in sim.nodes:
                sim.freeze(area)
            sim.between(*cut)[0].cut()
        return {(a, b): sim.walk(hosts[a].name, hosts[b].name) for a, b in permutations(hosts, 2)}
