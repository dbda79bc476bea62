"""The messenger beside bare aio-pika: a late joiner's host records, and latency between two agents.

Two processes, `near` and `far`, share one private RabbitMQ. Each runs a messenger with an agent, and a bare
aio-pika client on a connection of its own. That client has its quickest settings: transient messages, no
publisher confirms and no acknowledgements. The two take turns, so that noise hits both.

Late joiner: `far` owns the records. A time runs from before `near` connects until it holds them all as
validated `Host` objects. With aio-pika it asks once, and gets one message for each record, already encoded.
For scale, a whole node joins too, which also indexes each host by its addresses and tells its agents.

Latency: half of a round trip, with one message under way. The agents publish and handle a validated model.
The bare clients pass the same model's JSON as bytes, and never parse it.
"""

import argparse
import asyncio
import gc
import multiprocessing
import os
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from ipaddress import IPv4Address
from pathlib import Path
from typing import cast

import aio_pika
from aio_pika.abc import AbstractIncomingMessage

from disco_agents import Agent, on_message
from disco_agents.cli.run import COLLECTION_THRESHOLDS
from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.lab.broker import Broker
from disco_agents.messenger import wire
from disco_agents.messenger.host import AgentHost
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.records import Changes
from disco_agents.network.model import Network
from disco_agents.node import Node
from disco_agents.schemas.config import Config
from disco_agents.schemas.paths import Binding, Host

JOIN_TARGET, SOONER_TARGET, LATENCY_TARGET = 2.0, 10, 1.3
TIMEOUT = 60
JOINS = 2
"""By the messenger, before and again after the one by aio-pika."""
TURN = 20
"""Round trips of one kind before the other has its turn."""

Send = Callable[[str, bytes], Awaitable[object]]


def make_host(number: int) -> Host:
    mac = (0x02 << 40 | number).to_bytes(6).hex(":")
    address = Binding(vlan=0, ip=str(IPv4Address("10.0.0.1") + number))
    return Host(mac=mac, area="far", switch=1 + number % 120, port=1 + number % 47, addresses=(address,))


class Echo(Agent):
    @on_message("far.ping.*")
    def ping(self, host: Host) -> None:
        self.publish("near.pong.far", host)


class Joiner(Agent):
    async def start(self) -> None:
        self.hosts: Changes[Host] = {}
        self.grown = asyncio.Event()
        self.follow("host", "top", Host, self.take)

    def take(self, changes: Changes[Host]) -> None:
        self.hosts.update(changes)
        self.grown.set()


class Pinger(Agent):
    answered: asyncio.Future[None]

    @on_message("near.pong.*")
    def pong(self, _: Host) -> None:
        self.answered.set_result(None)

    async def round_trip(self, host: Host) -> None:
        self.answered = asyncio.get_running_loop().create_future()
        self.publish("far.ping.near", host)
        await self.answered


def make_config(url: str, area: str) -> Config:
    return Config.model_validate({"area": area, "secret": "a benchmark", "messenger": {"url": url}})


@asynccontextmanager
async def agents_of(url: str, area: str, *agents: type[Agent]) -> AsyncIterator[tuple[Messenger, AgentHost]]:
    config = make_config(url, area)
    messenger = Messenger(config, RabbitMQDriver(config), lambda _: None, Counter())
    host = AgentHost(config, messenger, Network(area, None))
    await messenger.start()
    await host.start(agents)
    try:
        yield messenger, host
    finally:
        await host.stop()
        await messenger.stop()


@asynccontextmanager
async def bare_client(
    url: str, name: str, handle: Callable[[AbstractIncomingMessage], Awaitable[None]]
) -> AsyncIterator[Send]:
    async with await aio_pika.connect(url) as connection:
        channel = await connection.channel(publisher_confirms=False)
        exchange = await channel.declare_exchange("bare", "topic")
        queue = await channel.declare_queue(exclusive=True)
        await queue.bind(exchange, f"{name}.*")
        await queue.consume(handle, no_ack=True)
        yield lambda topic, body: exchange.publish(aio_pika.Message(body), topic, mandatory=False)


async def serve(url: str, count: int, ready: Callable[[], None]) -> None:
    hosts = {host.mac: host for host in map(make_host, range(count))}
    encoded = [wire.dump(host) for host in hosts.values()]

    async def handle(message: AbstractIncomingMessage) -> None:
        if message.routing_key == "far.ping":
            await send("near.pong", message.body)
        else:
            for body in encoded:
                await send("joiner.host", body)

    async with agents_of(url, "far", Echo) as (messenger, _), bare_client(url, "far", handle) as send:
        messenger.records.own("host", "top").replace(hosts)
        messenger.records.release()
        while not (messenger.driver.connected and messenger.idle):
            await asyncio.sleep(0.05)
        ready()
        await asyncio.Event().wait()


def far(url: str, count: int, ready: Callable[[], None]) -> None:
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    asyncio.run(serve(url, count, ready))


async def join_by_messenger(url: str, count: int) -> float:
    began = time.perf_counter()
    async with agents_of(url, "joiner", Joiner) as (_, agents):
        joiner = cast(Joiner, agents.get("joiner"))
        while len(joiner.hosts) < count:
            await joiner.grown.wait()
            joiner.grown.clear()
        if not all(joiner.hosts.values()):
            raise SystemExit("Some records were not valid.")
        return time.perf_counter() - began


async def join_as_whole_node(url: str, count: int) -> float:
    began = time.perf_counter()
    whole = Node(make_config(url, "whole"))
    await whole.start()
    try:
        while len(whole.network.hosts) < count:
            await asyncio.sleep(0.01)
        return time.perf_counter() - began
    finally:
        await whole.stop()


async def join_by_aio_pika(url: str, count: int) -> float:
    hosts: dict[str, Host] = {}
    whole = asyncio.Event()

    async def take(message: AbstractIncomingMessage) -> None:
        host = Host.model_validate_json(message.body)
        hosts[host.mac] = host
        if len(hosts) == count:
            whole.set()

    began = time.perf_counter()
    async with bare_client(url, "joiner", take) as send:
        await send("far.join", b"")
        await whole.wait()
        return time.perf_counter() - began


async def report_joining(url: str, count: int) -> None:
    async def timed(join: Callable[[str, int], Awaitable[float]]) -> float:
        gc.collect()
        return await asyncio.wait_for(join(url, count), TIMEOUT)

    print(f"A late joiner has {count:,} host records:", flush=True)
    times = [await timed(join_by_messenger) for _ in range(JOINS)]
    bare = await timed(join_by_aio_pika)
    times += [await timed(join_by_messenger) for _ in range(JOINS)]
    ours, span = statistics.median(times), f"{min(times):.2f} to {max(times):.2f}"
    print(f"  messenger                     {ours:6.2f} s (median of {span}; target under {JOIN_TARGET:g} s)")
    print(f"  aio-pika, a message a record  {bare:6.2f} s")
    print(f"  {bare / ours:.1f} times sooner (target at least {SOONER_TARGET})", flush=True)
    print(f"  in a whole node's model       {await timed(join_as_whole_node):6.2f} s", flush=True)


async def report_latency(url: str, trips: int) -> None:
    host, loop = make_host(0), asyncio.get_running_loop()
    body, answered = wire.dump(host), loop.create_future()

    async def pong(_: AbstractIncomingMessage) -> None:
        answered.set_result(None)

    async def bare_round_trip(_: Host) -> None:
        nonlocal answered
        answered = loop.create_future()
        await send("far.ping", body)
        await answered

    times: tuple[list[float], list[float]] = [], []
    async with agents_of(url, "near", Pinger) as (messenger, agents), bare_client(url, "near", pong) as send:
        pinger = cast(Pinger, agents.get("pinger"))
        async with asyncio.timeout(TIMEOUT):
            while not messenger.driver.connected:
                await asyncio.sleep(0.05)
            for _ in range(1 + trips // TURN):
                for round_trip, taken in zip((pinger.round_trip, bare_round_trip), times, strict=True):
                    for _ in range(TURN):
                        began = time.perf_counter()
                        await round_trip(host)
                        taken.append((time.perf_counter() - began) / 2 * 1000)
    ours, bare = (statistics.quantiles(each[TURN:], n=100) for each in times)  # The first turn warms up.
    print(f"One way between two processes, {trips:,} round trips each:")
    print(f"  agent to agent  median {ours[49]:.3f} ms, 99th percentile {ours[98]:.3f} ms")
    print(f"  bare aio-pika   median {bare[49]:.3f} ms, 99th percentile {bare[98]:.3f} ms")
    print(
        f"  {ours[49] / bare[49]:.2f} times aio-pika's median (target at most {LATENCY_TARGET})", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the records and trips")
    count, trips = (5_000, 200) if parser.parse_args().quick else (50_000, 2_000)
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as directory, Broker(Path(directory), "benchmark") as broker:
        ready = context.Event()
        process = context.Process(target=far, args=(broker.url, count, ready.set))
        process.start()
        try:
            if not ready.wait(TIMEOUT):
                raise SystemExit("The far process did not start. See its error above.")
            asyncio.run(report_latency(broker.url, trips))
            asyncio.run(report_joining(broker.url, count))
        finally:
            process.kill()
            process.join()
    print(f"Load average {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
