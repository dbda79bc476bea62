"""Areas under a rooter, joined through ordinary bridges without spanning tree."""

from itertools import chain
from statistics import median

import pytest

from disco_agents.lab.waiting import wait_until
from tests.labkit import topology
from tests.real.support import assert_broadcasts_arrive_once, wait_rules_rest, wait_running

pytestmark = pytest.mark.real
SAMPLE_TIME = 0.25


def under_a_rooter(**areas):
    return {"root": {}} | {name: {"switches": text.split(), "parent": "root"} for name, text in areas.items()}


def wait_bridged(lab, counts):
    def seen():
        return {area: sum(link["kind"] == "bridged" for link in lab.show(area, "links")) for area in counts}

    wait_until(lambda: seen() == counts, what=f"bridged links {counts}")


def assert_one_network(lab):
    lab.wait_connected()
    wait_running(lab)
    wait_rules_rest(lab)
    for _ in range(3):
        assert [pair for pair, result in lab.ping_matrix().items() if not result] == []
    assert_broadcasts_arrive_once(lab)


def test_from_no_loop_to_four_links_between_domains(make_lab):
    """The four cases of the TWAREN and Internet2 experiment: each adds a link, and with it loops."""
    interior = ["tp hc", "hc tn", "chi sea", "sea la", "chi slc", "slc la", "v1 v2"]
    tree = ["tp x1", "x1 chi", "tn x2", "x2 v1"]
    lab = make_lab(
        topology(
            areas=under_a_rooter(twaren="tp hc tn", internet2="chi sea slc la", third="v1 v2"),
            bridges=["x1", "x2", "x3", "x4", "x5"],
            links=[pair.split() for pair in interior + tree],
            hosts={"h1": "tp", "h2": "chi", "h3": "hc", "h4": "la", "h5": "v2"},
        )
    )
    area_of = {switch.name: switch.area for switch in lab.topology.switches}
    counts = {"twaren": 2, "internet2": 1, "third": 1}
    wait_bridged(lab, counts)
    assert_one_network(lab)
    for bridge, *switches in (("x3", "hc", "la"), ("x4", "v2", "la"), ("x5", "hc", "la")):
        for switch in switches:
            lab.add_link(switch, bridge)
            counts[area_of[switch]] += 1
        wait_bridged(lab, counts)
        assert_one_network(lab)
    assert lab.show("root", "links") == []


def test_a_shared_bridge_with_hosts_on_it(make_lab):
    links = ["a1 a2", "a1 x", "a2 x", "b1 x", "c1 x", "b1 c1"]
    lab = make_lab(
        topology(
            areas=under_a_rooter(a="a1 a2", b="b1", c="c1"),
            bridges=["x"],
            links=[pair.split() for pair in links],
            hosts={"ha1": "a1", "ha2": "a2", "hb": "b1", "hc": "c1", "hx1": "x", "hx2": "x"},
        )
    )
    wait_bridged(lab, {"a": 5, "b": 3, "c": 3})
    assert_one_network(lab)
    lab.wait_connected(ipv6=True)


def test_parallel_peering_links_add_up(make_lab):
    lab = make_lab(
        topology(
            areas=under_a_rooter(a="a1", b="b1"),
            links=[{"between": ["a1", "b1"], "rate": "10M"}] * 2,
            hosts={"h1": "a1", "h2": "b1", "h3": "a1", "h4": "b1"},
        )
    )

    def throughput(links):
        wait_until(lambda: len(lab.show("a", "links")) == len(lab.show("b", "links")) == links)
        lab.wait_connected()
        wait_running(lab)
        with lab.capture("h2", "h4") as seen:
            for transfer in [lab.tcp("h1", "h2", seconds=3), lab.tcp("h3", "h4", seconds=3)]:
                transfer.wait()
        # Only while both run: a flow that starts early or ends late has the link to itself.
        flows = [[frame for frame in seen.received(host) if len(frame.data) > 1000] for host in ("h2", "h4")]
        start, end = max(flow[0].time for flow in flows), min(flow[-1].time for flow in flows)
        octets = [0] * int((end - start) / SAMPLE_TIME)
        for frame in chain.from_iterable(flows):
            if 0 <= (sample := (frame.time - start) / SAMPLE_TIME) < len(octets):
                octets[int(sample)] += len(frame.data)
        return 8 * median(octets) / SAMPLE_TIME  # The median passes over a stall of a busy machine.

    lab.network.ovs.prioritise()
    both = throughput(2)
    lab.cut("a1", "b1", index=1)
    one = throughput(1)
    print(f"two links: {both / 1e6:.2f} Mbit/s, one: {one / 1e6:.2f} Mbit/s, ratio {both / one:.3f}")
    assert one > 9e6 and both / one >= 1.9
