"""How soon three areas of three real switches work, from the start of their controllers' processes.

The broker runs and the switches have no rules. The clock stops when every pair of hosts has pinged with full
frames over IPv4 and over IPv6; a TCP transfer must then work too. Each round starts the controllers in
another order, one straight after the other.
"""

import argparse
import os
import statistics
import time
from itertools import cycle, islice, permutations
from pathlib import Path

from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.testbed import Lab
from disco_agents.lab.traffic import FULL
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import load_lab

EXAMPLE = Path(__file__).parent.parent / "examples" / "three-areas.yaml"


def time_to_ping(lab, order):
    began = time.monotonic()
    for area in order:
        lab.controller(area).start(wait=False)
    for ipv6 in (False, True):
        wait_until(
            lambda v6=ipv6: all(lab.ping_matrix(size=FULL, ipv6=v6, timeout=0.2).values()), 30, "pings"
        )
    elapsed = time.monotonic() - began
    first, *_, last = lab.hosts
    assert lab.tcp(first, last, seconds=1).wait().bytes
    return elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=6)
    topology, times = load_lab(EXAMPLE).topology(), []
    orders = cycle(permutations(area.name for area in topology.areas))
    with Sandbox() as sandbox:
        for order in islice(orders, parser.parse_args().rounds):
            with Lab(topology, sandbox=sandbox, start_controllers=False) as lab:
                times.append(time_to_ping(lab, order))
            print(f"{' '.join(order)}: {times[-1]:.2f} s", flush=True)
    median, load = statistics.median(times), os.getloadavg()[0]
    print(f"median {median:.2f} s, longest {max(times):.2f} s (target 5 s); load average {load:.1f}")


if __name__ == "__main__":
    main()
