"""What readers of the API cost a node that knows many hosts, on real Open vSwitch and RabbitMQ.

Area a has two instances and the neighbour b. The hosts are put into a's model as those of a far area.
Clients ask a's leader in a loop, for /v1/hosts or, with --all-routes, each for one of all kinds of route,
and one more asks for /v1/health. A stall is how late a timer of 5 ms fires on the leader's loop. `lost`
counts the times that b took a for dead, and `takeovers` those that the standby did. The first row of each
size has no readers.
`CPU` is the most that the loop used between two such timers: other processes add nothing to it.
"""

import argparse
import json
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from disco_agents.cli.show import Report
from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import LabFile

NETWORK = {
    "areas": {"a": {"switches": ["a1"], "instances": 2}, "b": ["b1"]},
    "links": [["a1", "b1"]],
    "hosts": {"ha": "a1", "hb": "b1"},
}
ALL_ROUTES = [
    *(f"/v1/{report}" for report in Report),
    "/v1/hosts?filter=port=7&limit=10",
    "/v1/trace?src=10.0.0.1&dst=10.0.0.2",
    "/v1/doctor",
    "/v1/openapi.json",
    "/v1/stream",
    "/ui/feed",
    "/metrics",
]
HERE = Path(__file__).resolve().parent


def start(lab, hosts):
    for instance in lab.instances_of("a"):
        instance.arguments += ["--app", HERE / "stall_meter.py"]
        instance.environment |= {"HOSTS": str(hosts), "STALL_LOG": str(lab.sandbox.new_path("stalls"))}
    lab.start_controllers()
    wait_until(lambda: all(each.show("status")["hosts"] >= hosts for each in lab.instances_of("a")), 120)
    lab.wait_connected()
    wait_until(lambda: lab.show("a", "status")["standbys"] and lab.show("b", "status")["neighbours"], 30)


def harm(lab):
    counters = [each.show("status")["counters"] for each in lab.instances_of("a")]
    lost = lab.show("b", "status")["counters"].get("neighbours_lost", 0)
    return lost, sum(each.get("takeovers", 0) for each in counters)


def measure(lab, hosts, readers, seconds, paths):
    """Prints a row, and returns the takeovers."""
    leader, before, began = lab.leader("a"), harm(lab), time.monotonic()
    clients = [sys.executable, HERE / "api_clients.py", leader.config["api"]["listen"], readers, seconds]
    process = lab.sandbox.spawn([*clients, *paths])
    process.wait(300)
    seen, ended = json.loads(process.output), time.monotonic()
    lost, takeovers = (
        now - then for now, then in zip(wait_until(lambda: harm(lab), 60), before, strict=True)
    )
    lines = Path(leader.environment["STALL_LOG"]).read_text().split("\n")[:-1]
    ticks = [tick for line in lines if began <= (tick := list(map(float, line.split())))[0] <= ended]
    _, stall, cpu = map(max, zip(*ticks, strict=True))
    answers = [took for took in seen["answers"] if took]
    failed = [*seen["answers"], *seen["health"]].count(None)
    print(
        f"{hosts:7}{readers:9}{stall * 1000:11.0f}{cpu * 1000:9.0f}{lost:6}{takeovers:11}"
        f"{max(filter(None, seen['health']), default=0) * 1000:12.0f}"
        f"{len(answers) / (ended - began):11.1f}{max(answers, default=0):12.1f}{failed:8}"
    )
    return takeovers


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hosts", type=int, nargs="+", default=[9000, 40_000])
    parser.add_argument("--readers", type=int, nargs="+", default=[0, 10, 40])
    parser.add_argument("--seconds", type=float, default=8)
    parser.add_argument("--all-routes", action="store_true")
    options = parser.parse_args()
    paths = ALL_ROUTES if options.all_routes else ["/v1/hosts"]
    topology = LabFile.model_validate(NETWORK).topology()
    print("  hosts  readers  stall, ms  CPU, ms  lost  takeovers  health, ms  answers/s  slowest, s  failed")
    with Sandbox() as sandbox, ExitStack() as stack:
        for hosts in options.hosts:
            lab = None
            for readers in options.readers:
                if lab is None:
                    stack.close()
                    lab = stack.enter_context(Lab(topology, start_controllers=False, sandbox=sandbox))
                    start(lab, hosts)
                if measure(lab, hosts, readers, options.seconds, paths):
                    lab = None  # An instance that loses the lead forgets these hosts.


if __name__ == "__main__":
    main()
