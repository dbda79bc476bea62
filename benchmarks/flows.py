"""The rate of flow set-ups on 16 switches, beside a minimal os-ken learning switch and Faucet.

Each controller is a fresh process, driven by the same emulated switches over TCP. The switches form a tree,
as the peers allow no loop, and each has four host ports with a known host on each.

In one set-up a host that no controller has seen sends a datagram to a known host on another switch, and gets
one back. It is complete when the switches' rules carry both directions without the controller. This is run
with the ARP exchange that starts a real host's conversation, and without it, which spares the peers a flood.

The peers work for each switch on the path, about four here; --same-switch shows their best case.

The rate is taken with 64 set-ups under way, and the times both then and with one at a time. The generator's
ceiling is the set-ups for each second of its own CPU time in that run. Between areas, two nodes share the
same tree and a RabbitMQ, and the known host is in the other area.

disco has its default settings, but for a packet-in rate so high that its meters drop nothing. The learning
switch runs on both os-ken versions, and the faster one counts.
Faucet has one VLAN and no stack, logs only warnings, has no limit on hosts, and ignores no packet-in.
"""

import argparse
import asyncio
import gc
import operator
import os
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import yaml

from benchmarks.faucet_peer import faucet_environment, faucet_programs
from benchmarks.load import Controller, Fabric, Host, Node, Rig
from benchmarks.load.conversations import Conversations
from disco_agents.lab.broker import free_port

SWITCHES = range(1, 17)
HOST_PORTS = 4
AT_ONCE = 64
SECOND_AREA = {2, 5, 6, 7, 14, 15, 16}
"""The subtree under switch 2."""
TARGETS = {"learning switch": 1.5, "Faucet": 5.0}
LEARNING_SWITCH = Path(__file__).with_name("learning_switch.py")
_NO_LIMIT = 1_000_000
_START_UP = 8.0  # By then a node has imported what it had put off.

Pairing = Callable[[int, int], bool]
"""Whether a new host on one switch may call a host on another."""


@dataclass
class Result:
    rate: float
    loaded: list[float]
    alone: list[float]
    cpu: float
    """The controllers' seconds for each set-up."""
    ceiling: float
    retries: int

    def __str__(self) -> str:
        times = "".join(
            f"{1000 * statistics.median(each):9.1f}{1000 * sorted(each)[len(each) * 99 // 100]:7.1f}"
            for each in (self.loaded, self.alone)
        )
        return f"{self.rate:7.0f}{times}{1000 * self.cpu:8.2f}{self.ceiling:9.0f}{self.retries:8}"


def parent_of(dpid: int) -> int:
    return (dpid + 1) // 3


def start_disco(rig: Rig, name: str, areas: int = 1) -> list[Controller]:
    nodes = [rig.add_node(f"{name}-{area}") for area in range(areas)]
    for node in nodes:
        node.start()
    return list(nodes)


def start_learning_switch(python: str | Path, rig: Rig, name: str) -> list[Controller]:
    controller = rig.add_controller(name)
    controller.run([python, "-I", LEARNING_SWITCH, str(controller.openflow[1])])
    return [controller]


def start_faucet(rig: Rig, name: str) -> list[Controller]:
    controller = rig.add_controller(name)
    switches = {}
    for dpid in SWITCHES:
        ports = HOST_PORTS + sum(dpid in (other, parent_of(other)) for other in SWITCHES[1:])
        switches[f"s{dpid}"] = {
            "dp_id": dpid,
            "hardware": "Open vSwitch",
            "ignore_learn_ins": 0,
            "interfaces": {port + 1: {"native_vlan": "all", "max_hosts": _NO_LIMIT} for port in range(ports)},
        }
    config = controller.directory / "faucet.yaml"
    config.write_text(
        yaml.safe_dump({"vlans": {"all": {"vid": 100, "max_hosts": _NO_LIMIT}}, "dps": switches})
    )
    host, port = controller.openflow
    controller.run(
        [faucet_programs() / "faucet", f"--ryu-ofp-listen-host={host}", f"--ryu-ofp-tcp-listen-port={port}"],
        faucet_environment(faucet_programs(), config) | {"FAUCET_PROMETHEUS_PORT": str(free_port())},
    )
    return [controller]


async def prepare(fabric: Fabric, controllers: list[Controller]) -> list[Host]:
    """Returns the known hosts, once they can all talk and the controllers have nothing left to do."""
    for dpid in SWITCHES:
        fabric.add_switch(dpid, controllers[-(dpid in SECOND_AREA)].openflow)
    for dpid in SWITCHES[1:]:
        fabric.add_cable(parent_of(dpid), dpid)
    known = [fabric.add_host(dpid) for _ in range(HOST_PORTS) for dpid in SWITCHES]
    switches = fabric.switches.values()
    await fabric.until(
        lambda: all(each.pid for each in controllers) and all(switch.rules for switch in switches),
        30,
        "rules",
    )
    await fabric.quiet(0.5)
    for half in (0, 1):  # A caller is not called at the same time.
        pairs = zip(known[half::2], known[1 - half :: 2], strict=True)
        await Conversations(fabric, arp=True).run(pairs, AT_ONCE)
    for node in controllers:
        if isinstance(node, Node):
            await asyncio.sleep(_START_UP - (await node.show("status"))["uptime"])
    await fabric.quiet(0.2)
    return known


def in_other_areas(one: int, other: int) -> bool:
    return (one in SECOND_AREA) != (other in SECOND_AREA)


def new_hosts(
    fabric: Fabric, known: list[Host], pairing: Pairing, seconds: float
) -> Iterator[tuple[Host, Host]]:
    choose, end = random.Random(1).choice, time.monotonic() + seconds
    while time.monotonic() < end:
        beside, callee = choose(known), choose(known)
        if beside is not callee and pairing(beside.port.switch.dpid, callee.port.switch.dpid):
            yield fabric.add_host(beside.port), callee


async def measure(controllers: list[Controller], pairing: Pairing, arp: bool, seconds: float) -> Result:
    """Ends the controllers."""
    try:
        async with Fabric() as fabric:
            pairs = partial(new_hosts, fabric, await prepare(fabric, controllers), pairing)
            alone, loaded = Conversations(fabric, arp), Conversations(fabric, arp)
            gc.disable()  # The generator's pauses must not count as a controller's.
            await alone.run(pairs(seconds / 3), 1)
            theirs, ours = sum(each.cpu() for each in controllers), time.process_time()
            elapsed, count = await loaded.run(pairs(seconds), AT_ONCE), len(loaded.times)
            theirs, ours = sum(each.cpu() for each in controllers) - theirs, time.process_time() - ours
            if fabric.looped or fabric.disconnections:
                raise RuntimeError(
                    f"{fabric.looped} frames looped; {fabric.disconnections} switches were lost."
                )
            retries = alone.retries + loaded.retries
            return Result(count / elapsed, loaded.times, alone.times, theirs / count, count / ours, retries)
    finally:
        gc.enable()
        for controller in controllers:
            controller.kill()


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=2.5, help="of full load on each controller")
    parser.add_argument("--quick", action="store_true", help="disco in one area, and no peers")
    parser.add_argument("--same-switch", action="store_true", help="both hosts on one switch, in one area")
    options = parser.parse_args()
    starters: dict[str, Callable[[Rig, str], list[Controller]]] = {"disco": start_disco}
    if not options.quick:
        starters["learning switch"] = partial(start_learning_switch, sys.executable)
        starters["learning switch, os-ken 3"] = partial(start_learning_switch, faucet_programs() / "python")
        starters["Faucet"] = start_faucet
    pairing = operator.eq if options.same_switch else operator.ne
    async with Rig(broker=False) as rig:
        # All start at once, while the broker boots. They are idle until switches connect.
        waiting = {
            (name, arp): start(rig, f"run{number}{arp:d}")
            for number, (name, start) in enumerate(starters.items())
            for arp in (True, False)
        }
        async with Rig(broker=not (options.quick or options.same_switch)) as areas:
            for arp in (True, False):
                print(f"{'With' if arp else 'Without'} ARP".ljust(28), end="")
                print(f"set-ups  {AT_ONCE} at once, ms       alone, ms  CPU ms  generator retries")
                print(" " * 27 + "a second   median    p99   median    p99    each    ceiling")
                rates = {}
                for name in starters:
                    result = await measure(waiting[name, arp], pairing, arp, options.seconds)
                    rates[name] = result.rate
                    print(f"  {name:26}{result}", flush=True)
                if areas.broker:
                    nodes = start_disco(areas, f"pair{arp:d}", areas=2)
                    result = await measure(nodes, in_other_areas, arp, options.seconds)
                    print(f"  {'disco, between areas':26}{result}")
                for peer, target in TARGETS.items():
                    if best := max(
                        (rate for name, rate in rates.items() if name.startswith(peer)), default=0
                    ):
                        print(f"  disco / {peer}: {rates['disco'] / best:.1f} (target: at least {target:g})")
    print(f"load average {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    asyncio.run(main())
