"""Simulated networks with their real APIs, on a thread of their own, for tests that block."""

import asyncio
import inspect
import threading
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace

import httpx

from disco_agents.sim.clock import run
from disco_agents.sim.demo import served
from tests.sim.support import network

TOKEN, READ_TOKEN = "the-token-that-may-write", "the-token-that-may-read"
TOKENS = {"api": {"token": TOKEN, "read_token": READ_TOKEN}}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def two_areas(**configs):
    """The triangle A B C is area a, and both B and C lead to D, which is area b. All links have 100M."""
    topology = network({"a": "ABC", "b": "D"}, "AB BC CA BD CD3")
    return replace(
        topology,
        areas=tuple(replace(area, config=configs.get(area.name, {})) for area in topology.areas),
        links=tuple(replace(link, rate=10**8) for link in topology.links),
    )


class Running:
    def __init__(self, sim, servers):
        self.sim, self.servers, self.loop = sim, servers, asyncio.get_running_loop()
        self.ended = asyncio.Event()

    def url(self, area):
        return self.servers[f"{area}-1"].url

    def client(self, area, token=None):
        return httpx.Client(base_url=self.url(area), headers=bearer(token) if token else {}, trust_env=False)

    def do(self, action, *arguments):
        async def act():
            result = action(*arguments)
            return await result if inspect.isawaitable(result) else result

        return asyncio.run_coroutine_threadsafe(act(), self.loop).result(60)


@contextmanager
def running(topology):
    started, finished = Future(), Future()

    async def serve():
        async with served(topology) as (sim, servers):
            await sim.converge(quiet=0.3)
            started.set_result(world := Running(sim, servers))
            await world.ended.wait()

    def main():
        try:
            finished.set_result(run(serve(), paced=True))
        except BaseException as error:
            (finished if started.done() else started).set_exception(error)

    threading.Thread(target=main, daemon=True).start()
    world = started.result(120)
    try:
        yield world
    finally:
        if not finished.done():
            world.loop.call_soon_threadsafe(world.ended.set)
        finished.result(30)
