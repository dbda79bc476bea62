"""A real `disco run` under the load generator, which shares no code with it."""

from benchmarks.load import Fabric, Rig
from benchmarks.load.conversations import Conversations


async def test_many_new_hosts_lose_no_first_frame_within_and_beyond_the_rule_budget():
    async with Rig(broker=False) as rig, Fabric() as fabric:
        node = rig.add_node("a", openflow={"rule_budget": 20})
        for dpid in (1, 2, 3):
            fabric.add_switch(dpid, node.openflow)
        fabric.add_cable(1, 2)
        fabric.add_cable(2, 3)
        near, far = fabric.add_host(1), fabric.add_host(3)
        node.start()
        await fabric.introduce([near, far])
        await fabric.until(lambda: fabric.walk(near, far) and fabric.walk(far, near), 60, "a path")
        for arp in (True, False):
            conversations = Conversations(fabric, arp)
            callers = [fabric.add_host(near.port) for _ in range(40)]
            await conversations.run(((caller, far) for caller in callers), at_once=20)
            assert conversations.retries == 0
            assert all(fabric.walk(far, caller) == [3, 2, 1] for caller in callers)
        status = await node.show("status")
        assert status["hosts"] == 82
        assert "frames_flooded" not in status["counters"]
