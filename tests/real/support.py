"""The paper's network, and what several scenarios ask of it."""

import time
from contextlib import contextmanager
from functools import partial

import pytest

from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.openflow.protection import CALM_TIME
from tests.labkit import print_logs, topology

AREAS = "abc"


def three_areas(between=("a2 b1", "b2 c1", "c2 a1")):
    """Each area is a ring of three switches. The host at a1 is ha1."""
    areas = {area: [f"{area}{number}" for number in (1, 2, 3)] for area in AREAS}
    rings = [[ring[at - 1], ring[at]] for ring in areas.values() for at in range(3)]
    return topology(
        areas=areas,
        links=[*rings, *(pair.split() for pair in between)],
        hosts={f"h{switch}": switch for ring in areas.values() for switch in ring},
    )


@contextmanager
def shared_lab(sandbox, network, **options):
    with Lab(network, sandbox=sandbox, **options) as lab:
        try:
            lab.wait_connected()
            yield lab
        finally:
            print_logs(lab)


def wait_running(lab):
    def running():
        for area in lab.controllers:
            status = lab.show(area, "status")
            assert (status["state"], status["broker_connected"]) == ("running", True), area
            assert all(switch["synced"] for switch in lab.show(area, "switches")), area
            assert not any(view["stale"] for view in lab.show(area, "areas")), area
        return True

    wait_until(running, 60, "all controllers to be in charge")


def wait_rules_rest(lab):
    """Until no controller has written a rule for longer than backups wait before they are renewed."""
    last = {"written": None, "since": 0.0}

    def resting():
        written = [counter(lab, area, "rules_written") for area in lab.controllers]
        if written != last["written"]:
            last.update(written=written, since=time.monotonic())
        return time.monotonic() - last["since"] > 2 * CALM_TIME

    wait_until(resting, 60, "the rules to come to rest")


def links_of(lab, area):
    """Each as the set of its two (switch, port) ends."""
    return {
        frozenset((link[side]["switch"], link[side]["port"]) for side in ("local", "remote"))
        for link in lab.show(area, "links")
    }


def wait_links_are_cables(lab, without=()):
    """Every area shows each cable that touches it, and nothing else. For labs without bridges."""
    switches = {switch.name: switch for switch in lab.topology.switches}

    def agree():
        for area in {switch.area for switch in switches.values()}:
            cables = {
                frozenset((switches[end.node].dpid, end.port) for end in ends)
                for ends in ((c.a, c.b) for c in lab.network.panel.cables if c not in without)
                if all(end.node in switches for end in ends)
                if any(switches[end.node].area == area for end in ends)
            }
            assert links_of(lab, area) == cables, area
        return True

    wait_until(agree, 30, "the links to match the cables")


def assert_broadcasts_arrive_once(lab, senders=None):
    for sender in senders or lab.hosts:
        assert lab.broadcast(sender) == {host: int(host != sender) for host in lab.hosts}, sender


def wait_broadcasts_arrive_once(lab, senders=None):
    """Right after a change of cabling or of controllers a copy may be missing. None may ever be extra."""

    def arrives(sender):
        copies, expected = lab.broadcast(sender), {host: int(host != sender) for host in lab.hosts}
        if any(copies[host] > expected[host] for host in copies):
            pytest.fail(f"A broadcast from {sender} was duplicated: {copies}")  # Ends the wait.
        assert copies == expected
        return True

    for sender in senders or lab.hosts:
        wait_until(partial(arrives, sender), 10, f"a broadcast from {sender} to reach each host")


def counter(lab, area, name):
    return lab.show(area, "status")["counters"].get(name, 0)


def flow_on(pings, replies=30):
    """Returns when each running ping has got some more replies."""
    goals = [ping.received + replies for ping in pings]
    wait_until(lambda: all(p.received >= goal for p, goal in zip(pings, goals, strict=True)), what="replies")
