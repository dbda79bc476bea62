import asyncio
import hashlib
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from disco_agents.openflow.rules import Cause, Rule, cookie
from disco_agents.sim.clock import run
from disco_agents.sim.simulation import ConvergenceError, Simulation
from tests.sim.support import network, simulated


def ring(**options):
    return network({"a": "AB", "b": "CD", "c": "E"}, "AB BC CD DE EA", **options)


def fingerprint(seed):
    """Of every frame at a host, every rule, and the bus traffic of an eventful run."""

    async def main():
        topology = network(
            {"a": "AB", "b": "CD", "c": "E"},
            "AB BC CD DE EA Ax Cx Ex",
            parents={"a": "r", "b": "r"},
            bridges="x",
            hosts="ABCDEx",
        )
        async with Simulation(topology, seed, jitter=0.003, loss=0.02, duplication=0.02) as sim:
            await sim.warm_up()
            sim.cut("B", "C")
            await sim.kill_node("b")
            sim.move_host("hA", "E")
            await sim.start()
            await sim.converge()
            await sim.ping("hA", "hD", 6)
            frames = [list(host.received) for host in sim.hosts.values()]
            rules = [(switch.writes, list(switch.tables)) for switch in sim.switches.values()]
            return frames, rules, sim.bus.byte_counts, asyncio.get_running_loop().time()

    return hashlib.sha256(repr(run(main(), seed)).encode()).hexdigest()


def test_a_seed_gives_the_same_run_in_any_process():
    program = f"from {__name__} import fingerprint; print(fingerprint(1))"
    elsewhere = {
        subprocess.check_output(
            [sys.executable, "-c", program],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            text=True,
            timeout=120,
        ).strip()
        for hash_seed in ("1", "2")
    }
    other = fingerprint(2)
    assert elsewhere == {fingerprint(1)} != {other}


@simulated
async def test_a_frozen_node_does_nothing_and_catches_up_when_thawed():
    async with Simulation(ring()) as sim:
        sim.freeze("c")
        await asyncio.sleep(0.1)

        def activity():
            return sim.switches["E"].writes, sum(
                n for key, n in sim.bus.message_counts.items() if key[0] == "c"
            )

        before = activity()
        sim.cut("D", "E")
        await asyncio.sleep(5)
        assert activity() == before
        assert {view.area: view.state for view in sim.nodes["a"].report.neighbours()} == {
            "b": "up",
            "c": "down",
        }
        sim.thaw("c")
        await sim.converge(quiet=3)
        assert sim.walk("hE", "hD") == [*"EABCD"]


@simulated
async def test_a_network_that_never_rests_is_an_error():
    async def meddle(switch):
        while True:
            switch.write([Rule(200, 0, (), cookie(Cause.DROP))], [])
            await asyncio.sleep(0.3)

    async with Simulation(ring()) as sim:
        meddler = asyncio.create_task(meddle(sim.switches["A"]))
        with pytest.raises(ConvergenceError, match="no rest after 3 virtual seconds"):
            await sim.converge(timeout=3)
        meddler.cancel()


@simulated
async def test_a_failed_switch_is_routed_around_and_programmed_again():
    async with Simulation(ring()) as sim:
        sim.fail_switch("B")
        await sim.converge(quiet=3)
        assert sim.walk("hA", "hC") == [*"AEDC"]
        sim.restore_switch("B")
        await sim.converge(quiet=3)
        assert sim.walk("hA", "hC") == [*"ABC"]


@simulated
async def test_an_areas_own_port_settings_keep_the_costs_of_its_links():
    topology = network({"a": "ABC"}, "AB9 BC AC")
    area = replace(topology.areas[0], config={"ports": [{"switch": 1, "port": 1, "capacity": "10M"}]})
    async with Simulation(replace(topology, areas=(area,))) as sim:
        assert sim.walk("hA", "hB") == [*"ACB"]
        assert sim.nodes["a"].network.ports[1, 1].capacity == 10_000_000


def test_the_example_in_the_manual_runs():
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    exec(manual.partition("```python")[2].partition("```")[0], {})
