"""Three looped areas through starts, restarts, a dead broker and changes of cabling."""

import pytest

from disco_agents.lab.cables import Cable
from disco_agents.lab.capture import BROADCAST, ethernet
from disco_agents.lab.testbed import Lab
from disco_agents.lab.traffic import FULL
from disco_agents.lab.waiting import wait_until
from tests.labkit import print_logs
from tests.real.support import (
    AREAS,
    assert_broadcasts_arrive_once,
    flow_on,
    three_areas,
    wait_links_are_cables,
    wait_running,
)

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def cold_lab(lab_sandbox):
    with Lab(three_areas(), sandbox=lab_sandbox, start_controllers=False) as lab:
        yield lab
        print_logs(lab)


@pytest.fixture
def lab(cold_lab):
    cold_lab.broker().start()
    cold_lab.start_controllers()
    wait_running(cold_lab)
    cold_lab.wait_connected()
    return cold_lab


def conversations(lab):
    pairs = [("ha3", "hb3", False), ("hb3", "hc3", True), ("hc3", "ha3", False), ("hb1", "hb2", False)]
    assert all(lab.ping(a, b, ipv6=ipv6) for a, b, ipv6 in pairs)
    return [lab.keep_pinging(a, b, ipv6=ipv6) for a, b, ipv6 in pairs]


def assert_nothing_lost(pings):
    flow_on(pings)
    results = [ping.stop() for ping in pings]
    assert all(results), results


def assert_a_new_host_works(lab, at):
    name = f"new{len(lab.hosts)}"
    lab.add_host(name, at)
    lab.wait_connected([name, "ha3", "hb3", "hc3"])


def test_controllers_that_start_one_by_one_make_one_network(cold_lab):
    lab = cold_lab
    for area in "cab":
        lab.start_controllers(area)
        lab.wait_connected([f"h{area}1", f"h{area}3", "hc2"])
    wait_links_are_cables(lab)
    for ipv6 in (False, True):
        lab.wait_connected(size=FULL, ipv6=ipv6)
    assert_broadcasts_arrive_once(lab, ["ha1", "hb2", "hc3"])


def test_restarts_lose_no_packet(lab):
    pings = conversations(lab)
    assert lab.controller("b").stop() == 0
    flow_on(pings)
    lab.start_controllers("b")
    wait_running(lab)
    flow_on(pings)
    for area in AREAS:
        lab.controller(area).kill()
    flow_on(pings)
    lab.start_controllers()
    wait_running(lab)
    assert_a_new_host_works(lab, "b2")
    assert_nothing_lost(pings)


def test_a_killed_broker_loses_no_packet(lab):
    pings = conversations(lab)
    lab.broker().kill()
    wait_until(lambda: all(view["state"] == "down" for a in AREAS for view in lab.show(a, "neighbours")))
    flow_on(pings)
    lab.broker().start()
    wait_running(lab)
    assert_a_new_host_works(lab, "c3")
    assert_nothing_lost(pings)


@pytest.mark.parametrize(
    ("a", "b", "silently"), [("a2", "b1", False), ("a2", "a3", False), ("b2", "c1", True)]
)
def test_a_cut_is_routed_around(lab, a, b, silently):
    lab.cut(a, b, silently=silently)
    try:
        wait_links_are_cables(lab, without=[lab.cable(a, b)])
        lab.wait_connected()
        assert_broadcasts_arrive_once(lab, [f"h{a}", f"h{b}"])
    finally:
        lab.repair(a, b)
    wait_links_are_cables(lab)


def wait_protected(lab):
    wait_links_are_cables(lab)
    wait_until(lambda: all(link["protected"] for area in AREAS for link in lab.show(area, "links")))
    wait_running(lab)


def test_the_switches_alone_get_around_cuts(lab):
    wait_protected(lab)
    try:
        for area in AREAS:
            lab.controller(area).freeze()
        for link in (("b1", "b2"), ("c2", "a1")):
            lab.cut(*link)
            try:
                lab.wait_connected(size=FULL, timeout=5)
            finally:
                lab.repair(*link)
    finally:
        for area in AREAS:
            lab.controller(area).thaw()


def test_a_drain_loses_no_ping(lab):
    wait_protected(lab)
    port = lab.port("a2", "b1")

    def crosses():
        with lab.capture(port) as seen:
            assert lab.ping("ha2", "hb1", size=777)
        return any(len(frame.data) > 777 for frame in seen.frames())

    wait_until(crosses, what="the traffic to use the link")
    pings = [*conversations(lab), lab.keep_pinging("ha2", "hb1", interval=0.002)]
    lab.disco("a", "drain", "link", 2, port.port)
    wait_until(lambda: not crosses(), what="the traffic to leave the link")
    wait_protected(lab)
    lab.disco("a", "undrain", "link", 2, port.port)
    wait_until(crosses, what="the traffic to return")
    assert_nothing_lost(pings)


def test_a_moved_cable_leaves_no_ghost(lab):
    lab.replug("a2", "b1", "c3")
    wait_links_are_cables(lab)
    lab.wait_connected()
    assert_broadcasts_arrive_once(lab, ["ha2", "hb1"])
    assert [view["area"] for view in lab.show("a", "neighbours") if view["links"]] == ["c"]
    wait_until(lambda: all(len(lab.show(area, "hosts")) == len(lab.hosts) for area in AREAS))


def test_a_long_cable_that_begins_to_carry_unannounced_doubles_no_broadcast(lab):
    cable = Cable(lab.add_port("a3"), lab.add_port("a1"), delay=0.01, passing=False)
    lab.network.panel.plug(cable)
    frame = ethernet(BROADCAST, lab.mac("ha2"), b"only an edge port floods")
    with lab.capture(cable.a, cable.b) as seen:

        def both_flood():
            lab.send("ha2", frame)
            return all(seen.sent(end, containing=frame) for end in (cable.a, cable.b))

        wait_until(both_flood, what="both ends to count as hosts' ports")
    lab.network.panel.change(cable, passing=True, delay=cable.delay)
    assert max(lab.broadcast("ha2").values()) == 1
    wait_links_are_cables(lab)
    assert_broadcasts_arrive_once(lab, ["ha2", "hb1"])
