"""Every feature takes datapath ids from 0 to 2^64-1. The fault schedules use such ids too."""

import asyncio
from dataclasses import replace

import pytest

from disco_agents.sim.identifiers import with_awkward_ids
from disco_agents.sim.simulation import Simulation
from tests.api.support import running
from tests.core.support import assert_one_network, configured, counter
from tests.engineering import test_agent as engineering
from tests.instances.support import masters, status, until
from tests.instances.test_adoption import prepared, ring
from tests.monitoring.support import events
from tests.reservations.support import rated
from tests.sim.support import network, simulated

IDS = dict(zip("ABCDEF", (0, 2**32, 10**15, 2**53, 2**63, 2**64 - 1), strict=True))
RING = with_awkward_ids(rated(network({"a": "ABCDEF"}, "AB BC CD DE EF FA")))


def turned(topology, step):
    """Each id moves on by so many switches."""
    ids = [switch.dpid for switch in topology.switches]
    switches = (replace(each, dpid=ids[at - step]) for at, each in enumerate(topology.switches))
    return replace(topology, switches=tuple(switches))


@pytest.fixture(scope="module")
def world():
    with running(RING) as world:
        yield world


@pytest.mark.parametrize("name", IDS)
def test_the_api_takes_each_id_as_it_prints_it(world, name):
    dpid, at = IDS[name], list(IDS).index(name)
    src, dst = f"10.0.0.{at + 1}", f"10.0.0.{(at + 1) % 6 + 1}"
    with world.client("a") as api:

        def call(method, path, **options):
            answer = api.request(method, path, **options)
            assert answer.is_success, answer.text
            return answer.json()

        def hops(**more):
            trace = call("GET", "/v1/trace", params={"src": src, "dst": dst, **more})
            assert trace["delivered"], trace
            return trace["hops"]

        assert [each["dpid"] for each in call("GET", "/v1/switches")] == list(IDS.values())
        assert f'disco_switch_rules{{switch="{dpid}"}}' in api.get("/metrics").text
        assert world.do(world.sim.ping, f"h{name}", f"h{'BCDEFA'[at]}")
        first, _ = hops()
        port = first["out_port"]
        assert (first["switch"], len(hops(without=f"a/{dpid}:{port}"))) == (dpid, 6)
        call("GET", f"/ui/history/{dpid}/{port}")

        reservation = call("POST", "/v1/reservations", json={"src": src, "dst": dst, "bandwidth": "1M"})
        assert reservation["enforced"]
        call("DELETE", f"/v1/reservations/{reservation['id']}")
        call("PUT", "/v1/thresholds/busy", json={"metric": "load", "above": "80%", "switch": dpid})
        assert [each["switch"] for each in call("GET", "/v1/thresholds")] == [dpid]
        call("DELETE", "/v1/thresholds/busy")
        for place in (f"{dpid}/{port}", f"{dpid}"):
            assert [each["switch"] for each in call("PUT", f"/v1/drains/{place}")] == [dpid]
            assert call("DELETE", f"/v1/drains/{place}") == []
        world.do(world.sim.converge, 0.1)


@simulated
async def test_a_threshold_on_switch_0_covers_no_other():
    slow = {"name": "slow", "metric": "latency", "above": "20ms", "switch": 0}
    async with Simulation(configured(RING, thresholds=[slow])) as sim:
        for pair, expected in (("CD", []), ("AB", [("slow", "raised")])):
            sim.between(*pair)[0].delay = 0.025
            await asyncio.sleep(12)
            assert events(sim, "a") == expected


@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize("topology", [engineering.TRIANGLE, engineering.DIAMOND], ids=["area", "rooter"])
@simulated
async def test_traffic_is_moved(topology, step):
    async with Simulation(turned(with_awkward_ids(topology), step)) as sim:
        await engineering.congest(sim)
        before = engineering.walks(sim)
        await until(lambda: counter(sim, "traffic_moves") and engineering.walks(sim) != before, 20)
        engineering.assert_no_errors(sim)


@simulated
async def test_an_area_is_adopted():
    async with Simulation(turned(with_awkward_ids(ring()), 5)) as sim:
        await prepared(sim)
        await sim.kill_node("b")
        await until(lambda: masters(sim, "DEFG") == {"a-1", "c-1"}, 2)
        await sim.converge()
        adopted = {*status(sim, "a-1").adopted, *status(sim, "c-1").adopted}
        assert {0, 2**63 + 1, 2**64 - 1} < adopted
        await assert_one_network(sim)
