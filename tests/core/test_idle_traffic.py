"""Under a rooter, what an idle area sends and receives does not depend on how many areas there are."""

import asyncio
from collections import Counter
from string import ascii_uppercase

import pytest

from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated

WINDOW = 4


async def idle_traffic(count, parents, federation):
    """Of the busiest area in a ring: messages and bytes, out and in."""
    names = ascii_uppercase[:count]
    areas = {name.lower(): name for name in names}
    ring = " ".join(names[number - 1] + names[number] for number in range(count))
    async with Simulation(network(areas, ring, parents(list(areas))), federation=federation) as sim:
        await asyncio.sleep(2.1)
        before = Counter(sim.bus.message_counts), Counter(sim.bus.byte_counts)
        await asyncio.sleep(WINDOW)
        spent = sim.bus.message_counts - before[0], sim.bus.byte_counts - before[1]
    return [
        max(sum(n for key, n in counts.items() if key[side] == area) for area in areas)
        for counts in spent
        for side in (0, 1)
    ]


def two_tiers(areas):
    return dict.fromkeys(areas, "root")


def three_tiers(areas):
    middle = {area: f"mid{number // 3}" for number, area in enumerate(areas)}
    return middle | dict.fromkeys(middle.values(), "root")


@pytest.mark.parametrize(("parents", "federation"), [(two_tiers, False), (three_tiers, True)])
@simulated
async def test_an_areas_idle_traffic_does_not_grow_with_the_number_of_areas(parents, federation):
    few, many = [await idle_traffic(count, parents, federation) for count in (3, 9)]
    assert all(few)
    assert many == pytest.approx(few, rel=0.02)
