import asyncio
import random

import pytest

from disco_agents.sim.clock import DeadlockError, Process, run


async def explode():
    raise KeyError("boom")


async def tick(ticks):
    while True:
        await asyncio.sleep(1)
        ticks.append(asyncio.get_running_loop().time())


def test_ten_hours_pass_at_once():
    async def main():
        await asyncio.sleep(36_000)
        return asyncio.get_running_loop().time()

    assert run(main()) == 36_000


def test_the_seed_decides_the_run_and_leaves_the_caller_alone():
    async def main():
        return random.random()

    state = random.getstate()
    assert run(main(), 1) == run(main(), 1) != run(main(), 2)
    assert random.getstate() == state


@pytest.mark.parametrize("where", ["callback", "dropped task", "kept task"])
def test_an_unhandled_exception_fails_the_run(where):
    kept = []

    async def main():
        if where == "callback":
            asyncio.get_running_loop().call_soon({}.__getitem__, "boom")
        else:
            kept.append(asyncio.create_task(explode()))
            if where == "dropped task":
                kept.clear()
        await asyncio.sleep(5)

    with pytest.raises(KeyError, match="boom"):
        run(main())


def test_an_exception_that_is_awaited_later_is_handled():
    async def main():
        task = asyncio.create_task(explode())
        await asyncio.sleep(5)
        return await asyncio.gather(task, return_exceptions=True)

    assert isinstance(run(main())[0], KeyError)


@pytest.mark.parametrize("timers", [False, True])
def test_waiting_for_ever_is_an_error(timers):
    async def main():
        while timers:
            await asyncio.sleep(600)
        await asyncio.Event().wait()

    with pytest.raises(DeadlockError):
        run(main())


def test_a_frozen_process_stands_still_while_others_run():
    ours, theirs = [], []

    async def parent():
        await asyncio.create_task(tick(ours))

    async def main():
        process = Process()
        process.spawn(parent())
        Process().spawn(tick(theirs))
        await asyncio.sleep(1.5)
        process.freeze()
        await asyncio.sleep(2)
        process.thaw()
        await asyncio.sleep(1.25)
        process.freeze()

    run(main())
    assert ours == [1, 3.5, 4.5]
    assert theirs == [1, 2, 3, 4]
