"""The bytes that each node exchanges with its broker, idle and for one link change, flat and under a rooter.

Real nodes with every built-in agent share one RabbitMQ, and drive emulated switches. The areas form a ring,
so each has two neighbours however many there are, and a cut cable changes paths everywhere. An area is a
triangle of switches with a host each. Each node reaches the broker through a relay that counts the bytes of
AMQP, with all its framing. TCP/IP headers and OpenFlow are not counted.

Idle is everything in a window of whole periods, in which no record may change. A change is the messages
other than keep-alives, digests and periodic figures, from a cut until they end. The interior link is the
one between an area's two borders. After each cut, paths between all areas must work.

Thirty nodes can be more than a small machine carries. A network that does not come to rest is reported so,
as is a cut after which areas other than the link's own report changes.
`--simulated` runs the same network in the simulator, and counts envelopes without AMQP's framing.
"""

import argparse
import asyncio
import os
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext
from functools import partial
from itertools import permutations
from statistics import median
from unittest.mock import patch
from urllib.parse import urlsplit

from benchmarks.control_meter import Meter, NodeHalf, Tally
from benchmarks.load import Fabric, Node, Rig
from disco_agents.drivers.memory import MemoryDriver
from disco_agents.schemas.topology import AreaSpec, HostSpec, LinkSpec, SwitchSpec, Topology
from disco_agents.sim import clock
from disco_agents.sim.simulation import Simulation

GROWTH_ALLOWED = 1.05
"""Message numbers get longer, and a window may catch one message more."""
_PERIOD = 2.0
_SWITCHES = (1, 2, 3)
_NODE_NICENESS = 10
_JOIN_INTERVAL = 0.25


def dpid_of(area: int, number: int) -> int:
    """All have as many digits. Switches 1 and 2 of an area are its borders."""
    return 1000 + 10 * area + number


class Ring:
    """Names have the same length in every run, and differ so that no run hears another."""

    def __init__(self, count: int, rooted: bool) -> None:
        prefix = f"{'r' if rooted else 'f'}{count:02}"
        self.rooter = f"{prefix}top" if rooted else None
        self.areas = [f"{prefix}a{number:02}" for number in range(count)]
        self.inside = [[(dpid_of(a, n), dpid_of(a, n % 3 + 1)) for n in _SWITCHES] for a in range(count)]
        self.cables = [(dpid_of(area - 1, 2), dpid_of(area % count, 1)) for area in range(1, count + 1)]
        self.meter = Meter()

    def label(self, name: str) -> str:
        return "rooter" if name == self.rooter else name

    async def observe(
        self, cut: Callable[[int, int], object], settle: Callable[[], Awaitable[None]], window: float
    ) -> dict[str, Tally]:
        await settle()
        tallies = {"idle": await self.meter.rates(window)}
        for name, link in (("interior", self.inside[0][0]), ("cable", self.cables[0])):
            self.meter.changes.clear()
            cut(*link)
            await settle()
            tallies[name] = self.meter.changes.copy()
        return tallies


async def start_nodes(rig: Rig, ring: Ring, stack: AsyncExitStack) -> dict[str, Node]:
    assert rig.broker
    url, nodes = urlsplit(rig.broker.url), {}
    for name in filter(None, (ring.rooter, *ring.areas)):
        half = partial(NodeHalf, ring.meter, ring.label(name), (url.hostname or "", url.port or 0))
        relay = await asyncio.get_running_loop().create_server(half, url.hostname, 0)
        stack.callback(relay.close)
        through = {"url": rig.broker.url.replace(f":{url.port}", f":{relay.sockets[0].getsockname()[1]}")}
        is_area = name != ring.rooter
        node = nodes[name] = rig.add_node(
            name, ring.rooter if is_area else None, not is_area, messenger=through
        )
        stack.callback(node.kill)
        node.start()
        if is_area:  # Or they starve the processes that serve them all.
            os.setpriority(os.PRIO_PROCESS, node.pid, _NODE_NICENESS)
    for node in nodes.values():
        await node.show("status", timeout=120)
    return nodes


async def measure(rig: Rig, count: int, rooted: bool, window: float) -> dict[str, Tally]:
    ring, launched = Ring(count, rooted), time.monotonic()
    async with AsyncExitStack() as stack:
        fabric, nodes = await stack.enter_async_context(Fabric()), await start_nodes(rig, ring, stack)

        def progress(stage: str) -> None:
            cpu = (
                f"nodes {sum(node.cpu() for node in nodes.values()):.1f} s, here {time.process_time():.1f} s"
            )
            print(f"  {stage} after {time.monotonic() - launched:.0f} s; CPU so far: {cpu}", file=sys.stderr)

        progress("started")
        stack.callback(progress, "ended")
        hosts = []
        for number, area in enumerate(ring.areas):  # One by one: all at once would swamp a small machine.
            for each in _SWITCHES:
                fabric.add_switch(dpid_of(number, each), nodes[area].openflow)
                hosts.append(fabric.add_host(dpid_of(number, each)))
            arrived = [cable for cable in ring.cables if max(cable) // 10 == dpid_of(number, 0) // 10]
            for cable in (*ring.inside[number], *arrived):
                fabric.add_cable(*cable)
            await asyncio.sleep(_JOIN_INTERVAL)
        progress("cabled")
        await ring.meter.quiet()
        await fabric.introduce(hosts, timeout=25, window=6)
        progress("hosts known")

        async def settle() -> None:
            await ring.meter.quiet()
            async with asyncio.timeout(25):
                for pair in permutations(hosts[2::3], 2):
                    while not fabric.walk(*pair):
                        await asyncio.sleep(0.1)
                    await asyncio.sleep(0)
            await ring.meter.quiet(0.5)

        return await ring.observe(fabric.cut, settle, window)


async def simulate(count: int, rooted: bool, window: float) -> dict[str, Tally]:
    ring, send, accept = Ring(count, rooted), MemoryDriver.send, MemoryDriver._accept
    placed = {dpid_of(number, each): area for number, area in enumerate(ring.areas) for each in _SWITCHES}
    topology = Topology(
        (*(AreaSpec(area, ring.rooter) for area in ring.areas), *map(AreaSpec, filter(None, [ring.rooter]))),
        tuple(SwitchSpec(str(dpid), area, dpid) for dpid, area in placed.items()),
        tuple(LinkSpec(str(a), str(b)) for links in (*ring.inside, ring.cables) for a, b in links),
        tuple(
            HostSpec(f"h{n}", str(n), (2 << 40 | n).to_bytes(6).hex(":"), (f"10.0.{n >> 8}.{n & 255}/8",))
            for n in placed
        ),
    )

    def sent(driver: MemoryDriver, topic: str, body: bytes) -> None:
        ring.meter.take((ring.label(driver.config.area), "sent"), body, len(body))
        send(driver, topic, body)

    def received(driver: MemoryDriver, delay: float, topic: str, body: bytes) -> None:
        ring.meter.take((ring.label(driver.config.area), "received"), body, len(body))
        accept(driver, delay, topic, body)

    with patch.multiple(MemoryDriver, send=sent, _accept=received):
        async with Simulation(topology) as sim:

            async def settle() -> None:
                await ring.meter.quiet()
                if not all(sim.walk(*pair) for pair in permutations(list(sim.hosts)[2::3], 2)):
                    raise SystemExit("A path between two areas does not work.")

            return await ring.observe(lambda a, b: sim.cut(str(a), str(b)), settle, window)


def report(count: int, rooted: bool, tallies: dict[str, Tally]) -> None:
    areas = sorted({node for node, _ in tallies["idle"]} - {"rooter"})
    columns = [(tally, way) for tally in tallies.values() for way in ("sent", "received")]
    rows: dict[str, list[float]] = {
        "median area": [median(tally[area, way] for area in areas) for tally, way in columns],
        "busiest area": [max(tally[area, way] for area in areas) for tally, way in columns],
    }
    if rooted:
        rows["rooter"] = [tally["rooter", way] for tally, way in columns]
    for label, cells in rows.items():
        tiers = "rooter" if rooted else "flat"
        print(f"{count:5} {tiers:7}{label:13}", *(f"{cell:9,.0f}" for cell in cells), flush=True)
    for name in ("interior", "cable"):
        if (senders := sum(tallies[name][area, "sent"] > 0 for area in areas)) > 2:
            print(f"{'':13}{name} DISTURBED: {senders} areas reported changes. Is the machine overloaded?")


def judge(rooted: bool, idle: dict[int, Tally]) -> None:
    for way in ("sent", "received") if len(idle) > 1 else ():
        first, *later = (
            median(size for (node, each), size in tally.items() if node != "rooter" and each == way)
            for tally in idle.values()
        )
        growth, fewest, most = max(later) / first, min(idle), max(idle)
        verdict = f", target no growth: {'holds' if growth <= GROWTH_ALLOWED else 'MISSED'}" if rooted else ""
        print(
            f"{'Under a rooter' if rooted else 'Flat'}, idle bytes {way} by the median area, from {fewest}"
            f" to {most} areas: {growth:.2f} times{verdict}"
        )


async def run(counts: list[int], layouts: list[bool], window: float, simulated: bool) -> None:
    title = "simulated" if simulated else ""
    print(f"{title:26}{'idle, bytes a second':>20}{'interior link, bytes':>21}{'cable, bytes':>19}")
    print(f"{'areas tiers':26}", *(f"{way:>9}" for way in ("sent", "received") * 3))
    async with nullcontext() if simulated else Rig() as rig:
        for rooted in layouts:
            idle = {}
            for count in counts:
                try:
                    tallies = await (
                        measure(rig, count, rooted, window) if rig else simulate(count, rooted, window)
                    )
                except TimeoutError:
                    print(
                        f"{count:5} {'rooter' if rooted else 'flat':7}NOT MEASURED: it did not come to rest"
                    )
                    continue
                report(count, rooted, tallies)
                idle[count] = tallies["idle"]
            judge(rooted, idle)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--areas", type=int, nargs="+", choices=range(3, 100), default=[3, 10, 30], metavar="N"
    )
    parser.add_argument("--only", choices=["flat", "rooter"])
    parser.add_argument("--periods", type=int, default=2, help="of 2 s, in the idle window")
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--quick", action="store_true", help="3 and 5 areas under a rooter")
    options = parser.parse_args()
    counts, only = ([3, 5], "rooter") if options.quick else (sorted(set(options.areas)), options.only)
    layouts = [only == "rooter"] if only else [True, False]
    work = run(counts, layouts, max(options.periods, 1) * _PERIOD, options.simulated)
    if options.simulated:
        clock.run(work)
    else:
        asyncio.run(work)


if __name__ == "__main__":
    main()
