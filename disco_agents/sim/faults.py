"""Random small networks under random schedules of faults. A seed decides all of it."""

import asyncio
import random
from collections.abc import Callable
from itertools import combinations

from disco_agents.schemas.lab import numbered_host
from disco_agents.schemas.topology import AreaSpec, LinkSpec, SwitchSpec, Topology
from disco_agents.sim import clock, fault_stores
from disco_agents.sim.fault_actions import ACTIONS, Fault, lift_drains
from disco_agents.sim.fault_checks import (
    AT_EVERY_STEP,
    AT_REST,
    Violation,
    WriteWatch,
    acknowledged_changes_stand,
)
from disco_agents.sim.fault_reservations import LINK_RATE, operate
from disco_agents.sim.identifiers import with_awkward_ids
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.walk import unicast

_PAUSES = (0, 0.001, 0.003, 0.05, 0.3, 0.6, 1.0, 1.5, 3.0)
_REQUEST_PAUSES = (0, 0.002, 0.006, 0.05)
_PATIENCE = 45.0
"""Longer than every timer that a repair may wait for."""
_QUIET = 0.6


def play(seed: int, tell: Callable[[str], None] = lambda _: None) -> None:
    """Raises a SimulationError for a broken invariant. `tell` gets the network and each fault."""
    clock.run(_play(seed, tell), seed)


def random_topology(rng: random.Random) -> Topology:
    """Two to four areas of up to three switches: flat, under one rooter, or in three tiers."""
    members = {area: [f"{area}{n + 1}" for n in range(rng.choice((1, 2, 2, 3)))] for area in "abcd"}
    members = dict(list(members.items())[: rng.choice((2, 2, 3, 3, 4))])
    parents: dict[str, str | None] = dict.fromkeys(members)
    if (tiers := rng.choice((1, 1, 2, 3))) == 2:
        parents = {**dict.fromkeys(members, "root"), "root": None}
    elif tiers == 3:
        parents = {area: ("west", "east")[number % 2] for number, area in enumerate(members)}
        parents |= {"west": "root", "east": "root", "root": None}
    placed = [(switch, area) for area, switches in members.items() for switch in switches]
    names = [switch for switch, _ in placed]
    pairs = []
    for switches in members.values():
        pairs += [(rng.choice(switches[:at]), switches[at]) for at in range(1, len(switches))]
        if earlier := names[: names.index(switches[0])]:
            pairs.append((rng.choice(earlier), rng.choice(switches)))
    pairs += rng.choices(list(combinations(names, 2)), k=rng.randint(1, 3))
    places = rng.sample(names, min(len(names), rng.randint(2, 4)))
    standbys, adoption = rng.random() < 0.4, rng.random() < 0.3

    def spec(area: str) -> AreaSpec:
        others = [other for other in members if other != area and area in members and adoption]
        adopters = tuple(other for other in others if rng.random() < 0.6)
        return AreaSpec(
            area, parents[area], instances=rng.choice((1, 2, 2, 3)) if standbys else 1, adopters=adopters
        )

    return Topology(
        areas=tuple(map(spec, parents)),
        switches=tuple(SwitchSpec(name, area, dpid) for dpid, (name, area) in enumerate(placed, 1)),
        links=tuple(LinkSpec(a, b, rng.choice((1, 1, 2, 3))) for a, b in pairs),
        hosts=tuple(numbered_host(f"h{number}", at, number) for number, at in enumerate(places, 1)),
    )


async def _play(seed: int, tell: Callable[[str], None]) -> None:
    # Not the nodes' own source of randomness, so that a change to them leaves the schedule as it is.
    rng = random.Random(f"faults {seed}")
    topology, federation, bfd = random_topology(rng), rng.random() < 0.3, rng.random() < 0.3
    sim = Simulation(with_awkward_ids(topology), seed, federation)
    operator = random.Random(f"operator {seed}") if seed % 3 == 1 else None
    # A stream of its own, too, which leaves the other faults of a seed as they are.
    keeper, promises = random.Random(f"stores {seed}"), fault_stores.Promises() if seed % 2 else None
    store_faults: list[Fault] = []
    if promises:
        sim.give_disks()
    for cable in sim.cables:
        cable.bfd, cable.rate = bfd, LINK_RATE if operator else None
    for switch in sim.switches.values():
        switch.control_delay = rng.choice((0.0005, 0.0005, 0.002, 0.01))
    tell(_describe(sim, federation, bfd))
    watch = WriteWatch(sim)

    def happened(what: str) -> None:
        tell(f"{sim.scheduler.loop.time():8.3f} s  {what}")
        watch.check_loops()
        for check in AT_EVERY_STEP:
            check(sim)

    async def reserve(most: int) -> None:
        for _ in range(operator.randint(0, most) if operator else 0):
            if operator and (request := operate(sim, operator, promises)):
                happened(request)
                await asyncio.sleep(operator.choice(_REQUEST_PAUSES))

    async def trouble_stores(promises: fault_stores.Promises) -> None:
        if store_faults and keeper.random() < 0.25:
            happened(await store_faults.pop(keeper.randrange(len(store_faults))).end())
        elif keeper.random() < 0.7 and (fault := await keeper.choice(fault_stores.ACTIONS)(sim, keeper)):
            store_faults.append(fault)
            happened(fault.what)
        for _ in range(keeper.randint(0, 3)):
            if change := promises.change_threshold(sim, keeper):
                happened(change)

    await sim.start()
    try:
        await sim.converge(_QUIET)
        if any(area.adopters for area in topology.areas):
            await asyncio.sleep(rng.choice((0, 2)))  # The adopters may have their copies by then.
        await reserve(6)
        faults: list[Fault] = []
        for _ in range(rng.choice((2, 3, 4, 6, 8, 12))):
            if promises:
                await trouble_stores(promises)
            if faults and rng.random() < 0.3:
                happened(await faults.pop(rng.randrange(len(faults))).end())
            else:
                while not (fault := await rng.choice(ACTIONS)(sim, rng)):
                    pass
                faults += [fault] if fault.undo else []
                happened(fault.what)
            _talk(sim, rng)
            await asyncio.sleep(rng.choice(_PAUSES))
            await reserve(2)
        for fault in faults:
            if not fault.may_last or rng.random() < 0.5:
                happened(await fault.end())
                await asyncio.sleep(rng.choice(_PAUSES[:5]))
        if promises:
            for fault in store_faults:
                happened(await fault.end())
            await sim.start()
            happened("all instances run")
            await _meet(sim, promises)
        for area in dict.fromkeys(switch.area for switch in topology.switches):
            if area not in sim.nodes:
                await sim.start_node(area)
                happened(f"start {area}")
        await _recover(sim)
        happened("all is well")
    finally:
        await sim.stop()


def _talk(sim: Simulation, rng: random.Random) -> None:
    """Real frames meet the fault too, and wake the controllers' slow paths."""
    src, dst = rng.sample(list(sim.hosts.values()), 2)
    src.announce()
    sim.send(dst.name, unicast(dst, src))


async def _meet(sim: Simulation, promises: fault_stores.Promises) -> None:
    deadline = sim.scheduler.loop.time() + _PATIENCE
    while True:
        await asyncio.sleep(_QUIET)
        try:
            return acknowledged_changes_stand(sim, promises)
        except Violation as violation:
            if sim.scheduler.loop.time() > deadline:
                raise Violation(f"{_PATIENCE:g} s after all instances have met, {violation}") from None


async def _recover(sim: Simulation) -> None:
    deadline = sim.scheduler.loop.time() + _PATIENCE
    while True:
        await lift_drains(sim)
        await sim.converge(_QUIET)
        try:
            for check in AT_REST:
                await check(sim)
            return
        except Violation as violation:
            if sim.scheduler.loop.time() > deadline:
                raise Violation(f"{_PATIENCE:g} s after the last fault, {violation}") from None
        for host in sim.hosts.values():  # A host is forgotten with its switch, until it speaks again.
            host.announce()


def _describe(sim: Simulation, federation: bool, bfd: bool) -> str:
    topology = sim.topology
    areas = (
        area.name
        + f" x{area.instances}" * (area.instances > 1)
        + f" under {area.parent}" * bool(area.parent)
        + f" (adopters {' '.join(area.adopters)})" * bool(area.adopters)
        for area in topology.areas
    )
    return (
        f"areas: {', '.join(areas)}; {'federated brokers' if federation else 'one broker'}\n"
        f"links{' with BFD' * bfd}: {', '.join(f'{cable} (cost {cable.cost})' for cable in sim.cables)}\n"
        f"hosts: {', '.join(f'{host.name} at {host.at}' for host in topology.hosts)}"
    )
