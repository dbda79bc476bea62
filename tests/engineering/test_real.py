from pathlib import Path

import pytest

from disco_agents.lab.graphs import load_topology
from disco_agents.lab.waiting import wait_until

pytestmark = pytest.mark.real


def test_a_rooter_cures_congestion_on_real_links(make_lab):
    lab = make_lab(load_topology(Path(__file__).parents[2] / "examples" / "rooter-cure.yaml"))
    lab.network.ovs.prioritise()
    lab.wait_connected()
    for pair in (("h1", "h3"), ("h2", "h4")):
        lab.udp(*pair, 6_000_000, seconds=40).wait_started()
    (moved,) = wait_until(lambda: lab.show("core", "moves"), 20, "a move")
    assert (moved["area"], moved["exit"], moved["ordered"]) == ("a", "a/1:2=c/3:1", True)
    trace = f"trace?src={lab.ip('h1')}&dst={lab.ip('h3')}"
    # The rooter shows a move when it has ordered it. A trace shows the rules that the switches have.
    wait_until(lambda: "c" in {hop["area"] for hop in lab.show("a", trace)["hops"]}, what="the new rules")
    probes = [lab.udp(*pair, 1_000_000, seconds=3) for pair in (("h1", "h3"), ("h2", "h4"))]
    assert max(probe.wait().loss for probe in probes) < 0.01
    assert lab.show("a", "status")["counters"]["traffic_moves"] == 1
