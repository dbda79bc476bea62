"""Beside an instance of the first release, which knows no versions and takes whatever its leader sends."""

import asyncio
import json
from hashlib import blake2s

from pydantic_core import to_json

from disco_agents.drivers.memory import MemoryDriver
from disco_agents.messenger.messenger import Messenger
from disco_agents.schemas.instances import Presence, StoreCopy
from disco_agents.sim.simulation import Simulation
from tests.core.support import configured
from tests.instances.support import shaped
from tests.sim.support import network, simulated

OLD, KEPT = ("note", "old"), ("note", "kept")


class FirstRelease:
    """Its part in the exchange of stores, as the rooter's instance `root-2`."""

    def __init__(self, sim, values, generation=None):
        config = sim.config("root").model_copy(update={"instance": "root-2"})
        self.messenger = Messenger(
            config, MemoryDriver(config, sim.bus), lambda _: None, sim.nodes["a"].counters
        )
        self.messenger.driver.stand_by(True)
        self.messenger.hear_instances(self._hear_presence, self._hear_copy)
        self.values, self.generation = dict(values), generation
        self._next_copy = 0

    async def run(self):
        await self.messenger.start()
        try:
            while True:
                self._present()
                await asyncio.sleep(0.09)
        finally:
            await self.messenger.stop(False)

    def write(self, place, text):
        self._apply([(*place, text)])
        self.messenger.tell_instances(StoreCopy(life=7, entries=[(*place, text)]))

    def _digest(self):
        hashes = (blake2s(to_json((*at, text)), digest_size=6).digest() for at, text in self.values.items())
        return sum(map(int.from_bytes, hashes)) % 2**48

    def _present(self):
        presence = Presence(instance="root-2", life=7, generation=self.generation, stored=self._digest())
        self.messenger.tell_instances(presence)

    def _hear_presence(self, other, _):
        now = asyncio.get_running_loop().time()
        if self.generation and other.stored != self._digest() and now >= self._next_copy:
            self._next_copy = now + 0.5
            entries = [(*at, text) for at, text in self.values.items()]
            self.messenger.tell_instances(StoreCopy(life=7, entries=entries, span=(None, None)))

    def _hear_copy(self, copy):
        if not self.generation:
            if copy.span:
                first, end = copy.span
                inside = [at for at in self.values if (not first or first <= at) and (not end or at < end)]
                self._apply((*at, None) for at in inside)
            self._apply(copy.entries)
            self._present()

    def _apply(self, entries):
        changed = self.values | {(kind, key): text for kind, key, text in entries}
        self.values = {at: text for at, text in changed.items() if text is not None}


async def rooter(state_dir):
    topology = configured(network({"a": "A"}, "", {"a": "root"}), state_dir=state_dir)
    sim = Simulation(shaped(topology, root={"instances": 2}))
    await sim.start_node("a")
    node = await sim.start_node("root-1")
    await asyncio.sleep(1)
    return sim, node


def values(node):
    return {(kind, key): text for kind, key, text in node.network.store.items()}


async def beside(other, seconds=2):
    task = asyncio.create_task(other.run())
    await asyncio.sleep(seconds)
    return task


@simulated
async def test_as_a_standby_it_catches_up_and_is_not_wiped(tmp_path):
    sim, node = await rooter(tmp_path)
    node.network.store.write({OLD: "1", KEPT: "2"})
    node.network.store.write({OLD: None})
    task = await beside(other := FirstRelease(sim, {OLD: "1", ("reservation leg", "stale"): json.dumps({})}))
    assert (other.values, node.report.status().problems) == ({KEPT: "2"}, [])

    other.values["note", "its own"] = "3"
    await asyncio.sleep(5)
    assert ("note", "its own") in other.values
    assert "upgrade root-2" in node.report.status().problems[0]
    task.cancel()
    await sim.stop()


@simulated
async def test_as_a_leader_it_is_followed_but_wipes_nothing_that_it_has_missed(tmp_path):
    sim, node = await rooter(tmp_path)
    node.network.store.write({OLD: "1", ("note", "other"): "1"})
    task = await beside(other := FirstRelease(sim, {}))
    task.cancel()
    node.network.store.write({KEPT: "2"})
    await node.network.store.mirrored()
    await sim.kill_node("root-1")

    task = await beside(other := FirstRelease(sim, other.values, generation=2**40), 0.1)
    other.write(OLD, None)
    node = await sim.start_node("root-1")
    await asyncio.sleep(3)
    other.write(("note", "new"), "3")
    await asyncio.sleep(1)
    assert values(node) == other.values | {KEPT: "2"}
    assert "differs from that of the leader" in node.report.status().problems[0]
    task.cancel()
    await sim.stop()


@simulated
async def test_a_deletion_of_its_own_is_followed_although_the_message_was_lost(tmp_path):
    sim, _ = await rooter(tmp_path)
    await sim.kill_node("root-1")
    task = await beside(other := FirstRelease(sim, {}, generation=2**40), 0.1)
    node = await sim.start_node("root-1")
    await asyncio.sleep(1)
    other.write(OLD, "1")
    await asyncio.sleep(1)
    assert values(node) == {OLD: "1"}
    other.values = {}
    await asyncio.sleep(2)
    assert (values(node), node.report.status().problems) == ({}, [])
    task.cancel()
    await sim.stop()
