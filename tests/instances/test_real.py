"""Two instances of area b, and a neighbour that may adopt it."""

import json

import pytest

from disco_agents.lab.waiting import wait_until
from tests.labkit import topology
from tests.real.support import flow_on, shared_lab, wait_broadcasts_arrive_once

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def lab(lab_sandbox):
    network = topology(
        areas={"a": ["a1"], "b": {"switches": ["b1", "b2"], "instances": 2, "adopters": ["a"]}},
        links=[["a1", "b1"], ["b1", "b2"], ["b2", "a1"]],
        hosts={"ha": "a1", "hb1": "b1", "hb2": "b2"},
    )
    with shared_lab(lab_sandbox, network) as lab:
        yield lab


def in_charge(instance, switches):
    def check():
        status = instance.show("status")
        assert (status["standby"], status["state"]) == (False, "running")
        assert [switch["synced"] for switch in instance.show("switches")] == [True] * switches
        return status

    return wait_until(check, 30, f"{instance.config['instance']} to be in charge")


def standing_by(instance, leader):
    def check():
        status = instance.show("status")
        assert (status["leader"], status["switches"], status["problems"]) == (
            leader.config["instance"],
            2,
            [],
        )
        return leader.show("status")["standbys"] == [instance.config["instance"]]

    wait_until(check, 30, f"{instance.config['instance']} to stand by")


def test_takeovers_lose_no_packet(lab):
    first = lab.leader("b")
    [second] = [each for each in lab.instances_of("b") if each is not first]
    in_charge(first, 2)
    standing_by(second, first)
    pings = [lab.keep_pinging("ha", "hb2"), lab.keep_pinging("hb1", "hb2")]

    first.freeze()
    in_charge(second, 2)
    first.thaw()
    standing_by(first, second)

    refusal = lab.disco(first.config["instance"], "drain", "switch", 2, check=False)
    assert f"Ask the leader, {second.config['instance']}" in refusal.stderr
    answer = lab.disco(second.config["instance"], "drain", "instance", "--json")
    assert json.loads(answer.stdout)["leader"] == first.config["instance"]
    in_charge(first, 2)
    assert "in use again" in lab.disco(second.config["instance"], "undrain", "instance").stdout
    standing_by(second, first)

    first.kill()
    assert in_charge(second, 2)["counters"]["takeovers"] == 2
    flow_on(pings)
    results = [ping.stop() for ping in pings]
    assert all(results), results


def test_an_orphaned_area_is_adopted_and_handed_back(lab):
    wait_until(lambda: lab.show("b", "status")["adopters"] == ["a"], 30, "the offer to adopt")
    lab.add_host("new", "b2", silent=True)
    flow_on([lab.keep_pinging("ha", "hb2")], 70)  # Meanwhile the pulses say so.
    for instance in lab.instances_of("b"):
        instance.kill()
    assert in_charge(lab.controller("a"), 3)["adopted"] == [2, 3]
    lab.wait_connected()

    lab.controller("b").start()
    in_charge(lab.controller("b"), 2)
    assert in_charge(lab.controller("a"), 1)["adopted"] == []
    lab.wait_connected()
    wait_broadcasts_arrive_once(lab)
