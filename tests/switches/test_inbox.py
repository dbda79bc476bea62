import asyncio
from collections import Counter
from functools import partial

from disco_agents.openflow.inbox import BATCH, FRAME_LIMIT, Inbox


async def deliver(inbox):
    counters, done = Counter(), asyncio.Event()
    inbox.post(done.set)
    inbox.open(counters)
    await asyncio.wait_for(done.wait(), 10)
    return counters


async def test_noisy_ports_lose_their_own_frames_only_and_order_is_kept():
    inbox, seen = Inbox(), []
    for number in range(3000):
        for port in range(10):
            inbox.post(partial(seen.append, ("noise", number)), source=port)
    for number in range(3):
        inbox.post(partial(seen.append, ("probe", number)), source="quiet port")
        inbox.post(partial(seen.append, ("reply", number)))
    counters = await deliver(inbox)
    assert seen[-6:] == [(kind, number) for number in range(3) for kind in ("probe", "reply")]
    assert len(seen) < 3000
    assert counters["frames_shed"] == 30_006 - len(seen)


async def test_frames_are_bounded_however_many_sources_there_are():
    inbox, seen = Inbox(), []
    for source in range(3 * FRAME_LIMIT):
        inbox.post(partial(seen.append, source), source=source)
    assert not inbox.full
    await deliver(inbox)
    assert len(seen) == FRAME_LIMIT


async def test_a_failing_event_harms_no_other_and_a_backlog_leaves_the_loop_room():
    inbox, seen = Inbox(), []
    inbox.post(lambda: 1 / 0)
    inbox.post(lambda: asyncio.get_running_loop().call_soon(seen.append, "other work"))
    for number in range(10 * BATCH):
        inbox.post(partial(seen.append, number))
    counters = await deliver(inbox)
    assert seen.index("other work") <= 2 * BATCH and len(seen) == 10 * BATCH + 1
    assert counters["switch_event_errors"] == 1
