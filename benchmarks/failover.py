"""The gap that a cut leaves in a 1 kHz ping on real Open vSwitch, beside hand-written fast-failover groups.

One Open vSwitch holds three areas under their controllers, and a triangle with static rules and no
controller. Each round cuts every link below in turn under a ping that crosses it, and takes the longest time
between two replies. BFD runs at 10 ms, and only for the silent cuts: on a busy machine it flaps.
For broadcast, the requests go to the Ethernet broadcast address.

Open vSwitch and the pings get real-time priority. A cut wakes every controller, and on a small machine the
software switch would otherwise wait behind them for a core, which no separate switch does.
"""

import argparse
import os
import statistics
import sys
import time
from typing import NamedTuple

from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import LabFile

AREAS = "abc"
NETWORK = {
    "areas": {
        "a": ["a1", "a2", "a3"],
        "b": ["b1", "b2"],
        "c": ["c1"],
        "static": ["s1", "s2", "s3"],
    },
    "bridges": ["lan"],
    "links": [
        *(pair.split("-") for pair in ("a1-a2", "a2-a3", "a2-b1", "b1-b2", "b1-lan", "lan-c1")),
        *(pair.split("-") for pair in ("a1-a3", "a3-b2", "s1-s2", "s1-s3", "s2-s3")),
        {"between": ["b2", "c1"], "cost": 5},
    ],
    "hosts": {f"h{at}": at for at in ("a1", "a2", "a3", "b1", "b2", "c1", "s1", "s2")} | {"hx": "a1"},
}


class Case(NamedTuple):
    name: str
    link: tuple[str, str]
    hosts: tuple[str, str]
    silently: bool = False
    limit: float | None = None
    """Milliseconds. Without one, 1.5 times the gap of the static groups."""


CASES = (
    Case("static groups", ("s1", "s2"), ("hs1", "hs2")),
    Case("interior link", ("a1", "a2"), ("ha1", "ha2")),
    Case("peering link", ("a2", "b1"), ("ha2", "hb1")),
    Case("static groups, silent, BFD", ("s1", "s2"), ("hs1", "hs2"), True),
    Case("interior link, silent, BFD", ("a1", "a3"), ("ha1", "ha3"), True, 50),
    Case("peering link, silent, BFD", ("a3", "b2"), ("ha3", "hb2"), True, 50),
    Case("broadcast", ("a1", "a2"), ("hx", "ha2"), limit=200),
    Case("a link that splits an area", ("b1", "b2"), ("hb1", "hb2"), limit=200),
    Case("a bridged link", ("b1", "lan"), ("hb1", "hc1"), limit=200),
)


def write_static_rules(lab, one, two, spare):
    for near, far in ((one, two), (two, one)):
        host, direct, around = (lab.port(near, towards).port for towards in (f"h{near}", far, spare))
        buckets = ",".join(f"bucket=watch_port:{port},output:{port}" for port in (direct, around))
        lab.ofctl(near, "add-group", f"group_id=1,type=ff,{buckets}")
        lab.ofctl(near, "add-flow", f"priority=2,in_port={host},actions=group:1")
        lab.ofctl(near, "add-flow", f"priority=1,actions=output:{host}")
        onward = lab.port(spare, far).port
        lab.ofctl(spare, "add-flow", f"in_port={lab.port(spare, near).port},actions=output:{onward}")


def is_ready(lab):
    """All links are in use, and the backups are written."""
    links = [link for area in AREAS for link in lab.show(area, "links")]
    switches = [switch for area in AREAS for switch in lab.show(area, "switches")]
    assert len(links) == 12, [lab.show(area, "status")["problems"] for area in AREAS]
    assert all(switch["synced"] and switch["protected"] for switch in switches), switches
    return True


def crosses(lab, case):
    with lab.capture(lab.port(*case.link)) as seen:
        answered = lab.ping(*case.hosts, size=777, timeout=0.5)
    assert answered, answered
    return any(len(frame.data) > 777 for frame in seen.sent())


def bfd_is_up(lab, case):
    """It starts slowly, and then agrees on the fast rate."""
    ends = (lab.port(*case.link), lab.port(*reversed(case.link)))
    states = [lab.network.ovs.appctl("bfd/show", lab.network.locate(end)[1]) for end in ends]
    signs = "Forwarding: true", "TX Interval: Approx 10ms", "RX Interval: Approx 10ms"
    return all(sign in state for sign in signs for state in states)


def gap(lab, case):
    if case.silently:
        lab.network.set_bfd(lab.cable(*case.link), 0.01)
        wait_until(lambda: bfd_is_up(lab, case), what="BFD")
    wait_until(lambda: is_ready(lab) and crosses(lab, case), what=f"a ping to cross {case.name}")
    ping = lab.keep_pinging(*case.hosts, interval=0.001)
    wait_until(lambda: ping.received > 10, interval=0.01)
    lab.cut(*case.link, silently=case.silently)
    goal = ping.received + 150
    wait_until(lambda: ping.received > goal, what=f"the repair of {case.name}")
    result = ping.stop(patience=0)
    lab.repair(*case.link)
    if case.silently:
        lab.network.set_bfd(lab.cable(*case.link), None)
    return result.longest_gap * 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    gaps = {case: [] for case in CASES}
    with Lab(LabFile.model_validate(NETWORK).topology(), start_controllers=False) as lab:
        lab.start_controllers(*AREAS)
        write_static_rules(lab, "s1", "s2", "s3")
        lab.wait_connected([host for host in lab.hosts if host[1] != "s"])
        lab.static_arp()
        lab.run("hx", f"ip neighbour replace {lab.ip('ha2')} lladdr ff:ff:ff:ff:ff:ff dev eth0")
        if lab.network.ovs.prioritise():
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        else:
            print("Without real-time priority, the gaps include waits for a core.", file=sys.stderr)
        for _ in range(rounds):
            for case in CASES:
                gaps[case].append(gap(lab, case))
                print(f"{case.name}: {gaps[case][-1]:.1f} ms", file=sys.stderr, flush=True)
                time.sleep(0.05)  # Lets the controllers hear of the repair before they are asked.
    static = statistics.median(gaps[CASES[0]])
    print(f"{'gap in ms':28}{'median':>8}{'target':>8}  each round (load average {os.getloadavg()[0]:.1f})")
    for case, found in gaps.items():
        target = "" if case.name.startswith("static") else f"{case.limit or 1.5 * static:.1f}"
        each = " ".join(f"{value:.1f}" for value in found)
        print(f"{case.name:28}{statistics.median(found):8.1f}{target:>8}  {each}")


if __name__ == "__main__":
    main()
