"""The faults that the other tests rely on do happen."""

import asyncio

from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.messenger.driver import Peer
from tests.bus.rig import make_config, virtual

NUMBERS = list(range(200))


async def connect(bus, area, federated=False):
    driver, heard = MemoryDriver(make_config(area, federated), bus), []
    driver.subscribe("#")
    await driver.start(lambda topic, body: heard.append(body[0]), lambda: None)
    return driver, heard


async def through(bus):
    (sender, _), (_, heard) = await connect(bus, "a"), await connect(bus, "b")
    for number in NUMBERS:
        sender.send("t", bytes([number]))
    await asyncio.sleep(1)
    assert bus.message_counts["a", "b", "t"] == bus.byte_counts["a", "b", "t"] == len(heard)
    return heard


@virtual
async def test_each_fault_shows_and_repeats_with_its_seed():
    assert await through(MemoryBus()) == NUMBERS
    assert 60 < len(await through(MemoryBus(loss=0.5))) < 140
    assert await through(MemoryBus(duplication=1)) == sorted(NUMBERS * 2)
    shuffled = await through(MemoryBus(jitter=0.1))
    assert shuffled != NUMBERS == sorted(shuffled)
    assert shuffled == await through(MemoryBus(jitter=0.1)) != await through(MemoryBus(seed=1, jitter=0.1))
    split = MemoryBus()
    split.partition([["a"]])
    assert await through(split) == []


@virtual
async def test_only_the_link_topic_of_a_paired_area_crosses():
    bus = MemoryBus()
    (a, _), (b, heard) = await connect(bus, "a", True), await connect(bus, "b", True)
    a.send("link.b.a", b"\1")
    b.pair(Peer("a"))
    a.send("general.news.today", b"\2")
    a.send("link.c.a", b"\3")
    a.send("link.b.a", b"\4")
    b.unpair("a")
    a.send("link.b.a", b"\5")
    await asyncio.sleep(1)
    assert heard == [4]
