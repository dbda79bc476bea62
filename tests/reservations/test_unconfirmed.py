"""A reservation's answers name the switches that did not confirm."""

import asyncio

import pytest

from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.network import caveats
from disco_agents.sim.simulation import Simulation
from tests.core.switch_faults import delay_writes, lose_controller
from tests.reservations.support import M, add, desk, line
from tests.sim.support import simulated


@simulated
async def test_a_slow_switch_is_waited_for_and_a_stalled_one_is_named():
    async with Simulation(line()) as sim:
        delay_writes(sim.switches["C"], 0.6)
        assert (await add(sim, "hA", "hF", 5 * M)).enforced
        await sim.converge(quiet=3)
        delay_writes(sim.switches["C"], 60)
        with pytest.raises(ReservationError, match="switch b/3 is slow to confirm"):
            await add(sim, "hB", "hF", 5 * M)


@simulated
async def test_a_deletion_says_which_switch_may_still_enforce_it():
    async with Simulation(line()) as sim:
        first, second = [await add(sim, source, "hF", 5 * M) for source in ("hA", "hB")]
        with caveats.gathering() as said:
            await desk(sim).delete(first.id)
            assert not said
            lose_controller(sim, "C")
            await asyncio.sleep(0.01)
            await desk(sim).delete(second.id)
        assert list(said) == ["The old path may stay in force for now: switch b/3 is not connected."]
