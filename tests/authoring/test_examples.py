"""The shipped examples and the guide's code, on the shipped fixture."""

import asyncio
import re
from dataclasses import replace

import pytest

from disco_agents.sim.simulation import Simulation
from tests.authoring.conftest import QUARANTINE, ROOT
from tests.core.support import configured, copies, move, triangle
from tests.sim.support import simulated

HOSTS = "/v1/agents/quarantine/hosts"
H3 = "02:00:00:00:00:03"


@pytest.mark.parametrize(("rooter", "federation"), [(False, True), (True, False)], ids=["flat", "tiers"])
def test_a_quarantine_from_one_area_holds_in_all(start_network, examples, rooter, federation):
    from quarantine import Quarantine

    network = start_network(rooter=rooter, federation=federation)
    network.load("quarantine", Quarantine, areas="ab")
    assert network.ping("h3", "h4") and network.ping("h1", "h3")

    assert network.http("a", "PUT", f"{HOSTS}/10.0.0.3?reason=worm").json() == H3
    network.load("quarantine", Quarantine, areas="c")
    assert network.http("c", "GET", HOSTS).json() == [{"mac": H3, "by": "a", "reason": "worm"}]
    assert not any(network.ping(*pair) for pair in (("h3", "h4"), ("h1", "h3"), ("h6", "h3")))
    assert network.ping("h1", "h4")
    trace = network.http("c", "GET", "/v1/trace?src=10.0.0.5&dst=10.0.0.3").json()
    assert trace["lost"]["area"] == "c" and "an agent's drop rule" in trace["lost"]["reason"]

    refusal = network.http("b", "DELETE", f"{HOSTS}/{H3}")
    assert refusal.status_code == 409 and "Ask the area that did" in refusal.json()["error"]
    assert network.http("a", "DELETE", f"{HOSTS}/{H3}").is_success
    assert network.ping("h3", "h4") and network.ping("h6", "h3")


@simulated
async def test_a_quarantine_outlasts_moves_reloads_and_restarts(install, tmp_path):
    install("quarantine", QUARANTINE)
    topology = configured(triangle(), plugins={"quarantine": None}, state_dir=str(tmp_path))
    areas = tuple(replace(area, instances=2) if area.name == "b" else area for area in topology.areas)
    async with Simulation(replace(topology, areas=areas)) as sim:
        sick, asker = sim.hosts["hD"], sim.hosts["hE"]
        await sim.nodes["a"].agents.get("quarantine").add(sick.mac)
        await sim.converge()
        asker.neighbours.clear()
        assert await asker.resolve(sick.address()) is None, "the controller answered in its name"
        assert await sick.resolve(sim.hosts["hF"].address()) is None
        assert await sim.broadcast("hD") == {}
        move(sim, "hD", "F")
        leaks = []

        async def try_to_talk():
            while True:
                leaks.append(await copies(sim, "hD", "hE", wait=0.002))

        async def fetch():
            return type(sim.nodes["c"].agents.get("quarantine"))

        talking = asyncio.create_task(try_to_talk())
        for area in "ab":
            await sim.nodes[area].agents.load("quarantine", fetch, {}, reload=True)
        await sim.kill_node("a")
        await sim.start_node("a")
        await sim.converge()
        await sim.kill_node("b")
        await sim.converge(quiet=3)
        talking.cancel()
        assert leaks and not any(leaks)

        await sim.nodes["a"].agents.unload("quarantine")
        await sim.converge()
        assert await sim.ping("hD", "hE")


def test_path_watch_measures_and_tells_of_a_change(start_network, examples, caplog):
    from path_watch import PathWatch

    network = start_network()
    network.load("path-watch", PathWatch, {"pairs": [["10.0.0.2", "10.0.0.3"]]}, areas="a")
    network.load("path-watch", PathWatch, areas="c")
    hops = "a", "disco_agent_path_watch_hops"
    network.wait(6)
    assert network.metric(*hops, src="10.0.0.2", dst="10.0.0.3") == 2
    network.cut("a2", "b1")
    network.wait(6)
    assert network.metric(*hops, src="10.0.0.2", dst="10.0.0.3") == 6
    (path,) = network.http("a", "GET", "/v1/agents/path-watch/paths").json()
    assert path["switches"] == ["a/2", "a/1", "c/6", "c/5", "b/4", "b/3"]
    assert "Area a saw a path change" in caplog.text


def test_the_guides_code_runs(start_network):
    names = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/agents.md").read_text(), re.DOTALL):
        exec(block, names)
    tests = [test for name, test in names.items() if name.startswith("test_")]
    assert tests
    for test in tests:
        test(start_network)
