import asyncio
from dataclasses import replace

from disco_agents.schemas.instances import StoreCopy
from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated


@simulated
async def test_a_standby_gets_changes_alone_and_catches_up_with_a_store_beyond_one_message():
    topology = network({"a": "A"}, "")
    async with Simulation(replace(topology, areas=(replace(topology.areas[0], instances=2),))) as sim:
        (name,) = sim.instances.keys() - {sim.leader("a")}
        leader = sim.nodes["a"].network.store
        await sim.kill_node(name)
        leader.write({("bulk", str(number)): "1" * 100_000 for number in range(90)})
        standby = await sim.start_node(name)
        standby.network.store.write({("bulk", "50 stale"): "0", ("a", "stale"): "0", ("z", "stale"): "0"})
        await asyncio.sleep(2)
        assert sorted(standby.network.store.items()) == sorted(leader.items())

        told, tell = [], sim.nodes["a"].messenger.tell_instances
        sim.nodes["a"].messenger.tell_instances = lambda news: (told.append(news), tell(news))
        leader.write({("bulk", "1"): None, ("bulk", "new"): "2"})
        await leader.mirrored()
        assert sorted(standby.network.store.items()) == sorted(leader.items())
        await asyncio.sleep(1)
        assert sum(len(getattr(news, "entries", ())) for news in told) == 2

        sim.nodes["a"].messenger.tell_instances = lambda _: None
        leader.write({("bulk", "lost"): "3"})
        await asyncio.sleep(0.01)
        sim.nodes["a"].messenger.tell_instances = tell
        await asyncio.sleep(1)
        assert ("bulk", "lost", "3") in standby.network.store.items()


@simulated
async def test_a_standby_that_takes_no_copy_is_sent_the_store_ever_more_rarely(monkeypatch):
    topology = network({"a": "A"}, "")
    async with Simulation(replace(topology, areas=(replace(topology.areas[0], instances=2),))) as sim:
        (name,) = sim.instances.keys() - {sim.leader("a")}
        leader, standby = sim.nodes["a"], sim.instances[name].node.network.store
        told, tell = [], leader.messenger.tell_instances
        leader.messenger.tell_instances = lambda news: (told.append(news), tell(news))
        monkeypatch.setattr(standby, "take", lambda *_: None)
        leader.network.store.write({("bulk", "one"): "1"})
        await asyncio.sleep(20)
        wholes = [news for news in told if isinstance(news, StoreCopy) and news.since is None]
        assert 3 < len(wholes) < 12
        monkeypatch.undo()
        await asyncio.sleep(5)
        assert standby.items() == leader.network.store.items()
