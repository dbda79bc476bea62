"""Work of low priority behaves as it would alone, also when it is cancelled at any moment."""

import asyncio
import time

import pytest

from disco_agents.messenger.scheduling import SLICE, low_priority


async def test_results_errors_and_time_outs_pass_through():
    async def work(future):
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.001):
                await asyncio.Event().wait()
        return await low_priority("inner", asyncio.wait_for, future, 30)

    loop = asyncio.get_running_loop()
    good, bad = loop.create_future(), loop.create_future()
    loop.call_later(0.01, good.set_result, 7)
    loop.call_later(0.01, bad.set_exception, error := KeyError())
    both = (low_priority("outer", work, future) for future in (good, bad))
    assert await asyncio.gather(*both, return_exceptions=True) == [7, error]


@pytest.mark.parametrize("turns", range(1, 8))
@pytest.mark.parametrize("cost", [0, SLICE])
async def test_a_cancelled_reader_cleans_up_and_blocks_no_other(turns, cost):
    unfinished = set()

    async def work(name):
        unfinished.add(name)
        try:
            for _ in range(8):
                time.sleep(cost if name == 0 else 0)
                await asyncio.sleep(0)
        finally:
            unfinished.remove(name)

    tasks = [asyncio.create_task(low_priority("queue", work, name)) for name in range(4)]
    for _ in range(turns):
        await asyncio.sleep(0)
    for task in tasks[:3]:
        task.cancel()
    await asyncio.wait(tasks, timeout=30)
    assert ([task.cancelled() for task in tasks], tasks[3].result()) == ([True] * 3 + [False], None)
    assert not unfinished
