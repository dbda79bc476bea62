"""As many switch ports on one bridge as may be, and one more."""

import asyncio

from disco_agents.openflow import port_watch
from disco_agents.sim.simulation import Simulation
from tests.core.support import counter, problems
from tests.sim.support import network, simulated


def bridged(ports):
    """Two areas of one switch each, with that many cables to the bridge between them."""
    cables = " ".join("AB"[number % 2] + "x" for number in range(ports))
    return Simulation(network({"a": "A", "b": "B"}, cables, bridges="x"))


@simulated
async def test_thirteen_ports_find_each_other_within_their_meters():
    sim = bridged(13)
    await sim.start()
    await asyncio.sleep(1.5)
    peers = [len(port.peers) for node in sim.nodes.values() for port in node.network.ports.values()]
    assert peers.count(12) == 13
    assert not any(switch.meter_drops for switch in sim.switches.values())
    await sim.stop()


@simulated
async def test_a_port_too_many_is_reported_and_no_broadcast_comes_twice(monkeypatch):
    monkeypatch.setattr(port_watch, "MOST_ECHOES", 2)
    sim = bridged(4)
    await sim.start()
    await asyncio.sleep(2)
    assert counter(sim, "probes_crowded")
    assert "so not all of them are used" in problems(sim, "a") + problems(sim, "b")
    assert (await sim.broadcast("hA")).total() <= 1
    await sim.stop()
