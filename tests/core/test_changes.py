"""After any run of cuts, moves and restarts, the hosts are on one network again."""

import asyncio
import random

import pytest

from disco_agents.network.model import Network
from disco_agents.schemas.paths import Host
from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, assert_one_network, move
from tests.sim.support import network, simulated

AREAS = {"a": "AB", "b": "CD", "c": "EF"}
BACKBONE = ["AB", "CD", "EF", "AC9", "CE9", "Cx9", "Fy9"]
EXTRAS = ["BC", "DE", "FA", "AD", "Ax", "Bx", "Ex", "By", "Dy"]


async def change_something(sim):
    kind, heads = random.choice(["cable", "cable", "move", "restart"]), random.random() < 0.5
    if kind == "cable":
        cable = random.choice(sim.cables[len(BACKBONE) :])
        if cable.intact:
            cable.cut(silent=heads)
        else:
            cable.repair()
    elif kind == "move":
        move(sim, random.choice(list(sim.hosts)), random.choice("ABCDEFxy"), carrier_drops=heads)
    else:
        area = random.choice(list(sim.nodes))
        await sim.stop_node(area, graceful=heads)
        await asyncio.sleep(1)
        await sim.start_node(area)


@pytest.mark.parametrize("seed", range(3))
@simulated
async def test_random_changes(seed):
    links = " ".join(BACKBONE + random.sample(EXTRAS, 6))
    async with Simulation(network(AREAS, links, list(TIERS.values())[seed % 3], "xy", "ADFxy"), seed) as sim:
        await assert_one_network(sim)
        for _ in range(4):
            await change_something(sim)
            await sim.converge(quiet=3)
            await assert_one_network(sim)


@simulated
async def test_departed_hosts_do_not_pile_up():
    network = Network("a")
    macs = [f"02:00:00:00:00:0{number}" for number in range(3)]
    for mac in macs:
        network.hosts.set(network.own, mac, Host(mac=mac, area="a", switch=1, port=1))
        network.hosts.set(network.own, mac, None)
        await asyncio.sleep(200)
    assert [bool(network.hosts.last_known(mac)) for mac in macs] == [False, True, True]
