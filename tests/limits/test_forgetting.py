"""A table that is only bounded would go on filling for hours, and look like a leak."""

import asyncio
import gc

from disco_agents.sim.packets import ARP_REQUEST, BROADCAST, Arp, Ethernet
from disco_agents.sim.simulation import Simulation
from tests.core.support import configured, counter
from tests.sim.support import network, simulated

_MEMORIES = (
    "openflow.askers._MEMORY",
    "openflow.on_demand._MEMORY",
    "network.directory._DEPARTURE_MEMORY",
)


def tables_naming(prefix):
    """The dicts and sets that the product's objects hold, directly or inside other containers."""
    gc.collect()
    kinds = {
        kind for kind in set(map(type, gc.get_objects())) if repr(kind).startswith("<class 'disco_agents.")
    }
    found, level = [], [each for each in gc.get_objects() if type(each) in kinds]
    for _ in range(3):
        level = [each for each in gc.get_referents(*level) if issubclass(type(each), dict | set)]
        found += [
            list(table)
            for table in level
            if any(prefix in str(key) for key in table if type(key) in (str, tuple))
        ]
    return found


@simulated
async def test_no_table_keeps_a_host_that_left_long_ago(monkeypatch):
    for memory in _MEMORIES:
        monkeypatch.setattr(f"disco_agents.{memory}", 20)

    async def visit(mac):
        known = sim.hosts["hC"].address()
        request = Arp(ARP_REQUEST, mac, known + 1000 + mac[-1], bytes(6), known)
        for place in ("hA", "hB", "hC", "hA"):
            sim.send(place, bytes(Ethernet(BROADCAST, mac, None, request.pack())))
            await asyncio.sleep(0.5)

    topology = network({"a": "AB", "b": "C"}, "AB BC", {"a": "root", "b": "root"})
    async with Simulation(configured(topology, "a", "b", hosts={"probe_after": 4})) as sim:
        await visit(bytes.fromhex("06f0e7000001"))
        assert tables_naming("06:f0:e7")
        await asyncio.sleep(35)
        await visit(bytes.fromhex("06f0e8000002"))
        await asyncio.sleep(20)
        assert counter(sim, "hosts_aged") == 2
        assert tables_naming("06:f0:e7") == []
