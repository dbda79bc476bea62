"""Hosts are shared out over equal exits, and stay where they are when another controller takes over."""

import asyncio
from collections import Counter

import pytest

from disco_agents.sim.simulation import Simulation
from tests.core.support import add_host
from tests.instances.support import shaped, writes
from tests.sim.support import network, simulated

PARALLEL, TWO_BORDERS = "AB AB AB AC9", "AC AD CB DB"
ROOTER = {"a": "root", "b": "root"}


def exits(sim, hosts):
    return {name: sim.follow("hA", name).arrivals for name in hosts}


@pytest.mark.parametrize(
    ("instances", "links", "parents"),
    [(1, PARALLEL, ROOTER), (1, TWO_BORDERS, {}), (2, PARALLEL, {}), (2, TWO_BORDERS, ROOTER)],
    ids=["restart under a rooter", "restart", "takeover", "takeover under a rooter"],
)
@simulated
async def test_no_host_changes_its_exit_and_no_rule_is_rewritten(instances, links, parents):
    topology = network({"a": "ACD", "b": "B"}, links, parents, hosts="A")
    async with Simulation(shaped(topology, a={"instances": instances})) as sim:
        hosts = [add_host(sim, "B", silent=True) for _ in range(7)]
        for name in (hosts[at] for at in (3, 0, 6, 4, 1, 2, 5)):
            assert await sim.ping(name, "hA")
        sim.cut(hosts.pop(0), "B")
        await sim.converge()
        for node in sim.nodes.values():
            if node.switches:
                node.switches.forwarding.drop_spares()
        for _ in range(2):
            await sim.converge(quiet=3)
            before, written, leader = exits(sim, hosts), writes(sim), sim.leader("a")
            assert len(Counter(tuple(ports[:-1]) for ports in before.values())) > 1
            await sim.kill_node(leader)
            await asyncio.sleep(1)
            await sim.start_node(leader)
            await sim.converge(quiet=3)
            assert exits(sim, hosts) == before
            assert writes(sim) == written
