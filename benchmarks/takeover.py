"""How fast controllers stand in for each other on real Open vSwitch, seen in the OpenFlow traffic.

Area a has two instances, b lies between a and c, and c can adopt d. A takeover lasts from the signal until
the last switch has confirmed the standby as its master, while 200 pings a second cross the area. An area is
routed around when its neighbours' first burst of rule changes ends. An orphan serves a new host when that
host's ping is answered; the host is plugged in beforehand, and first speaks after the kill.

--busy keeps every core spinning for that long instead, and counts the times that a switch gets a new master.
"""

import argparse
import os
import statistics
import sys
import time
from contextlib import closing, redirect_stdout

from disco_agents.lab.channel import Act, ChannelWatch
from disco_agents.lab.player import Player
from disco_agents.lab.scenario import half_width
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import LabFile
from disco_agents.schemas.lab_steps import Scenario

NETWORK = {
    "areas": {
        "a": {"switches": ["a1", "a2", "a3"], "instances": 2},
        "b": ["b1"],
        "c": ["c1"],
        "d": {"switches": ["d1", "d2"], "adopters": ["c"]},
    },
    "links": [
        *(pair.split("-") for pair in ("a1-a2", "a2-a3", "a3-a1", "a2-b1", "b1-c1", "c1-d1", "d1-d2")),
        {"between": ["a3", "c1"], "cost": 5},
    ],
    "hosts": {"ha": "a1", "hc": "c1"},
}
STAGES = [
    {"name": "kill", "do": [{"kill": "a"}], "events": {"takeover": "a"}},
    {"name": "restart", "do": [{"start": "a"}], "events": {"join": "a"}},
    {"name": "freeze", "do": [{"freeze": "a"}], "events": {"takeover": "a"}},
    {"name": "thaw", "do": [{"thaw": "a"}]},
    {"name": "area", "do": [{"kill": "b"}], "events": {"reroute": ["a", "c"]}},
    {"name": "return", "do": [{"start": "b"}], "events": {"takeover": "b", "reroute": ["a", "c"]}},
]


def wait_ready(lab):
    lab.wait_connected(["ha", "hc"])
    wait_until(lambda: lab.show("a", "status")["standbys"] and lab.show("d", "status")["adopters"], 30)


def time_adoption(lab, host):
    wait_ready(lab)
    lab.add_host(host, "d2", silent=True)
    lab.run(host, f"ip neighbour replace {lab.ip('hc')} lladdr {lab.mac('hc')} dev eth0")
    began = time.monotonic()
    lab.controller("d").kill()
    with lab.keep_pinging(host, "hc", interval=0.02) as ping:
        wait_until(lambda: ping.received, what="the new host's first answer", interval=0.005)
        took = time.monotonic() - began
        ping.stop(patience=0)
    lab.controller("d").start(wait=False)
    return took * 1000


def measure(lab, rounds):
    with redirect_stdout(sys.stderr):
        samples = Player(lab).measure(Scenario(stages=STAGES, repeat=rounds, ping=("ha", "hc"))).samples
    adoptions = [time_adoption(lab, f"new{number}") for number in range(rounds)]
    print(f"{'':36}{'mean':>8}{'95%':>8}{'worst':>8}  target (load average {os.getloadavg()[0]:.1f})")
    for name, values, target in (
        (
            "takeover after a kill, ms",
            samples["kill", "takeover", "recovery (ms)"],
            "150; Helix 1106, tuned 340",
        ),
        ("  pings lost", samples["kill", "pings", "lost"], "0"),
        ("  rules changed", samples["kill", "rules", "changed"], ""),
        ("takeover after a freeze, ms", samples["freeze", "takeover", "recovery (ms)"], "450"),
        ("  pings lost", samples["freeze", "pings", "lost"], "0"),
        ("a failed area routed around, ms", samples["area", "reroute", "recovery (ms)"], "1000; Helix 3426"),
        ("  pings lost", samples["area", "pings", "lost"], ""),
        ("an orphan serves a new host, ms", adoptions, "2000"),
    ):
        interval = f"±{half_width(values):.1f}" if rounds > 1 else ""
        print(f"{name:36}{statistics.mean(values):8.1f}{interval:>8}{max(values):8.1f}  {target}")


def stay_busy(lab, seconds):
    cores = len(os.sched_getaffinity(0))
    with closing(ChannelWatch(lab)) as watch:
        for _ in range(cores):
            lab.spawn("ha", [sys.executable, "-c", "while True: pass"])
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(1)
            false = sum(seen.act is Act.LEADS for seen in watch.sightings())
    print(f"{false} changes of master in {seconds} s with {cores} cores busy; target 0")
    print(f"load average {os.getloadavg()[0]:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--busy", type=int, metavar="SECONDS")
    options = parser.parse_args()
    with Lab(LabFile.model_validate(NETWORK).topology()) as lab:
        wait_ready(lab)
        if options.busy:
            stay_busy(lab, options.busy)
        else:
            measure(lab, options.rounds)


if __name__ == "__main__":
    main()
