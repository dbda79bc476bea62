"""Whole nodes, each with a broker of its own, that pair by discovery alone."""

import pytest

from disco_agents.lab.waiting import wait_until
from tests.real.support import AREAS, flow_on, shared_lab, three_areas, wait_running

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def lab(lab_sandbox):
    with shared_lab(lab_sandbox, three_areas(), brokers="per-area") as lab:
        assert not any("peers" in node.config["messenger"]["federation"] for node in lab.controllers.values())
        yield lab


def wait_paired(lab, expected):
    def paired():
        for area, others in expected.items():
            views = [view for view in lab.show(area, "neighbours") if view["state"] == "up"]
            up = {view["area"]: view["broker"] for view in views if view["broker"]}
            assert up == {other: lab.broker(other).address for other in others}, area
        return True

    wait_until(paired, 60, "the brokers to pair")


def wait_equal_state(lab):
    """Every node has each host where it really is, and all name the same borders."""
    dpids = {switch.name: switch.dpid for switch in lab.topology.switches}

    def equal():
        hosts = [lab.show(area, "hosts") for area in AREAS]
        borders = [{view["area"]: view["borders"] for view in lab.show(area, "areas")} for area in AREAS]
        assert hosts[0] == hosts[1] == hosts[2]
        assert borders[0] == borders[1] == borders[2]
        places = {host["mac"]: host["switch"] for host in hosts[0]}
        return places == {host.mac: dpids[host.at] for host in lab.hosts.values()}

    wait_running(lab)
    wait_until(equal, 60, "equal state")


def test_a_triangle_pairs(lab):
    wait_paired(lab, {"a": "bc", "b": "ac", "c": "ab"})
    wait_equal_state(lab)


def test_news_crosses_the_middle_of_a_chain(lab):
    lab.cut("c2", "a1")
    try:
        wait_paired(lab, {"a": "b", "b": "ac", "c": "b"})
        lab.add_host("far", "c3")
        lab.wait_connected()
        wait_equal_state(lab)
    finally:
        lab.repair("c2", "a1")
    wait_paired(lab, {"a": "bc", "b": "ac", "c": "ab"})


def test_a_killed_broker_ends_in_equal_state(lab):
    lab.wait_connected()
    wait_running(lab)
    ping = lab.keep_pinging("ha3", "hb3")
    lab.broker("b").kill()
    wait_paired(lab, {"a": "c", "c": "a"})
    lab.move_host("hb2", "c2")
    lab.move_host("ha2", "b3")
    lab.broker("b").start()
    wait_paired(lab, {"a": "bc", "b": "ac", "c": "ab"})
    wait_equal_state(lab)
    lab.wait_connected()
    flow_on([ping])
    assert ping.stop()
