"""Records that are well formed and make no sense stop no node, and leave no trace once withdrawn."""

import asyncio
import random

import pytest

from disco_agents.agents import scopes
from disco_agents.schemas.paths import Anchor, Binding, Host, Outline, Summary
from disco_agents.sim.simulation import Simulation
from tests.core.support import assert_one_network, configured, move, places, triangle
from tests.sim.support import simulated

LAST = 2**32 - 1


def some(choices, most=4):
    return random.choices(choices, k=random.randint(0, most))


def nonsense(sim, borders):
    """By kind and key, from the names that the network really uses and a few that it does not."""
    areas, distances = ["a", "b", "c", "z", ""], [0, 1, 1023, 1 << 30, (1 << 53) - 1]
    named = {border: tuple(some(areas)) for border in some(borders, 6)}
    pairs = len(named) * (len(named) - 1) // 2
    summary = Summary(
        areas=tuple(some(areas)), borders=named, distances=tuple(random.choices(distances, k=pairs))
    )
    hosts = [
        Host(
            mac=mac,
            area=random.choice(areas),
            switch=random.randint(-1, 9),
            port=random.choice([-1, 0, 3, 1 << 70]),
            segment=random.choice([None, None, "a/1", *borders]),
            mobility=random.choice([0, 5, LAST]),
            addresses=tuple(Binding(vlan=0, ip=ip, sequence=LAST) for ip in some(["10.0.0.1", "::"])),
        )
        for mac in some([*(host.mac for host in sim.hosts.values()), "02:00:00:00:00:77"])
    ]
    parts = ({switch: tuple(some(borders)) for switch in some(range(9))} for _ in range(12))
    return {
        "summary": {"summary": summary},
        "outline": {area: Outline(parts=(next(parts), next(parts))) for area in ["z", *some("abc")]},
        "host": {host.mac: host for host in hosts},
        "anchor": {
            host.anchor: Anchor(
                distances={border: random.choice(distances) for border in some(borders)},
                part=f"{random.choice(areas)}/{random.randrange(9)}",
            )
            for host in hosts
        },
    }


@pytest.mark.parametrize("seed", [2, 13])
@simulated
async def test_inconsistent_records_stop_nothing(seed):
    random.seed(seed)
    async with Simulation(configured(triangle(hosts="ACF"), hosts={"probe_after": "2s"}), seed) as sim:
        summaries = sim.nodes["a"].network.paths.summaries.values()
        borders = sorted({"nowhere", *(name for summary in summaries for name in summary.borders)})
        liar = sim.nodes["c"].agents.get("connectivity")
        kinds = {kind: liar.own(kind, scopes.TOP) for kind in nonsense(sim, borders)}
        for _ in range(6):
            for kind, records in nonsense(sim, borders).items():
                kinds[kind].replace(records)
            await asyncio.sleep(0.7)
        assert "z" in sim.nodes["a"].network.paths.outlines()
        assert not [
            each.last_error for area in "ab" for each in sim.nodes[area].report.agents() if each.errors
        ]
        await sim.kill_node("c")
        await sim.start_node("c")
        for _ in range(2):  # A host that is learned again has the false claim's addresses until they age.
            await asyncio.sleep(5)
            for host in sim.hosts.values():
                host.announce()
        await sim.converge()
        await assert_one_network(sim)


@simulated
async def test_a_host_can_be_learned_after_a_claim_with_the_highest_number():
    async with Simulation(triangle(hosts="AF")) as sim:
        mac = sim.hosts["hA"].mac
        claims = sim.nodes["c"].agents.get("reachability").own("host", scopes.TOP)
        claims.put(mac, Host(mac=mac, area="c", switch=7, port=9, mobility=LAST))
        await sim.converge()
        claims.delete(mac)
        await sim.converge()
        move(sim, "hA", "B")
        await sim.converge()
        assert set(places(sim, "hA").values()) == {"B"}
