from dataclasses import replace

from disco_agents.sim.fault_reservations import unkept
from disco_agents.sim.simulation import Simulation
from tests.reservations.support import add, line
from tests.sim.support import simulated


@simulated
async def test_a_reservation_crosses_switches_with_ids_of_64_bits():
    topology, ids = line(), (2**63, 2**64 - 1, 2**63 + 1, 2**63 - 1, 2**64 - 2, 2**63 + 2)
    switches = tuple(replace(each, dpid=dpid) for each, dpid in zip(topology.switches, ids, strict=True))
    async with Simulation(replace(topology, switches=switches)) as sim:
        view = await add(sim, "hA", "hF", "10M", two_way=True, avoid_links=[f"c/{2**64 - 2}:9"])
        assert (view.enforced, view.path, unkept(sim)) == (True, [*"abc"], [])
