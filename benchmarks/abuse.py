"""What a host that scans a /16, or sprays source addresses, does to the others, on real Open vSwitch.

Area a has a leader, a standby and the switches a1 and a2; area b is cabled to both. The offender is on a1.
Twice a second while it floods, a host with new addresses and an empty ARP cache pings a host in b, in turn
from a1 and a2. The same is done first with no flood. Memory is the leader's resident size, and its growth is
taken over the last tenth of a flood. A spray announces consecutive addresses by ARP, and macof sends IP
packets from and to random ones.
"""

import argparse
import os
import re
import statistics
import sys
import time
from collections import Counter
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from benchmarks import flooder
from disco_agents.lab.controllers import Controller
from disco_agents.lab.network import HOST_INTERFACE
from disco_agents.lab.pings import PingResult
from disco_agents.lab.sandbox import Process, Sandbox
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import LabFile, numbered_host

_PHASES = {"quiet": 4, "scan": 10, "spray": 55, "macof": 25}
_COUNTERS = "frames_metered", "frames_shed", "frames_not_held", "sources_doubted", "hosts_refused"
_PING_PERIOD = 0.5
_newcomers = count(1000)


@dataclass
class Phase:
    first_pings: list[float | None]
    sent_a_second: float
    counters: Counter[str]
    """How far they rose, in all instances."""
    megabytes: list[float]
    cpu: float
    conversation: PingResult
    """One that has its rules, and so shows what the switch itself suffers."""


def make_lab(packet_in_rate: int | None = None, sandbox: Sandbox | None = None) -> Lab:
    config = {} if packet_in_rate is None else {"openflow": {"packet_in_rate": packet_in_rate}}
    network = {
        "areas": {"a": {"switches": ["a1", "a2"], "instances": 2, "config": config}, "b": ["b1"]},
        "links": [["a1", "a2"], ["a2", "b1"], ["b1", "a1"]],
        "hosts": {"offender": "a1", "near": "a1", "far": "b1", "new1": "a1", "new2": "a2"},
    }
    return Lab(LabFile.model_validate(network).topology(), silent=("new1", "new2"), sandbox=sandbox)


def first_ping(lab: Lab, name: str, timeout: float = 2) -> float | None:
    """Seconds, or None if it is lost. The host takes addresses that nobody has seen, and pings."""
    host = numbered_host(name, "", next(_newcomers))
    renewal = [
        f"address flush dev {HOST_INTERFACE}",
        f"link set {HOST_INTERFACE} address {host.mac}",
        f"address add {host.addresses[0]} dev {HOST_INTERFACE}",
    ]
    lab.sandbox.batch("ip", renewal, lab.network.namespace(name))
    return next(iter(lab.ping(name, "far", timeout=timeout).round_trips), None)


def wait_ready(lab: Lab) -> None:
    lab.wait_connected(["offender", "near", "far"])
    wait_until(lambda: lab.show("a", "status")["standbys"], 30, "the standby")
    wait_until(lambda: lab.show("b", "status")["neighbours"], 30, "the neighbour")


def flood(lab: Lab, kind: str, rate: int) -> Process:
    program = [sys.executable, Path(flooder.__file__), kind, HOST_INTERFACE, lab.ip("offender"), rate]
    return lab.spawn("offender", program)


def counters(lab: Lab) -> Counter[str]:
    return sum((Counter(each.show("status")["counters"]) for each in lab.instances.values()), Counter())


def usage(lab: Lab, instance: Controller) -> tuple[float, float]:
    """Resident megabytes, and seconds of CPU so far."""
    assert instance.process
    text = lab.sandbox.call(Path.read_text, Path(f"/proc/{instance.process.pid}/stat"))
    fields = [int(field) for field in re.findall(r"-?\d+", text.rpartition(")")[2])]
    return fields[20] * os.sysconf("SC_PAGE_SIZE") / 1e6, sum(fields[10:12]) / os.sysconf("SC_CLK_TCK")


def measure(lab: Lab, kind: str, rate: int, seconds: float) -> Phase:
    leader, before = lab.leader("a"), counters(lab)
    samples = [usage(lab, leader)]
    pings: list[float | None] = []
    conversation = lab.keep_pinging("near", "far", interval=0.02)
    offender = flood(lab, kind, rate) if kind in flooder.KINDS else None
    began = time.monotonic()
    while time.monotonic() < began + seconds:
        time.sleep(_PING_PERIOD)
        pings.append(first_ping(lab, f"new{1 + len(pings) % 2}"))
        samples.append(usage(lab, leader))
    took, sent = time.monotonic() - began, 0
    if offender:
        offender.stop()
        sent = int(offender.output)
        time.sleep(2)  # The meters are read once a second.
    megabytes, cpu = [sample[0] for sample in samples], (samples[-1][1] - samples[0][1]) / took
    return Phase(pings, sent / took, counters(lab) - before, megabytes, cpu, conversation.stop())


def figures(phase: Phase) -> list[tuple[str, float, str]]:
    times = [1000 * seconds for seconds in phase.first_pings if seconds is not None] or [float("nan")]
    late = phase.megabytes[-1] - phase.megabytes[9 * len(phase.megabytes) // 10 - 1]
    return [
        ("frames sent a second", phase.sent_a_second, ""),
        ("first pings", len(phase.first_pings), ""),
        ("first ping, median ms", statistics.median(times), "100"),
        ("first ping, worst ms", max(times), "100"),
        ("first pings over 100 ms", sum(each > 100 for each in times), "0"),
        ("first pings lost", phase.first_pings.count(None), "0"),
        ("running ping, median ms", 1000 * statistics.median(phase.conversation.round_trips), ""),
        ("running ping, worst ms", 1000 * max(phase.conversation.round_trips), ""),
        ("running pings lost", phase.conversation.lost, "0"),
        ("takeovers", phase.counters["takeovers"], "0"),
        ("neighbours lost", phase.counters["neighbours_lost"], "0"),
        ("leader's memory, MB", phase.megabytes[-1], ""),
        ("  growth in the last tenth", late, "flat"),
        ("leader's CPU, % of a core", 100 * phase.cpu, ""),
        *((name, phase.counters[name], "") for name in _COUNTERS),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="floods of 4 s")
    parser.add_argument("--rate", type=int, default=10_000, help="frames that the offender sends a second")
    parser.add_argument("--packet-in-rate", type=int, help="area a's setting; 0 for no meters")
    options = parser.parse_args()
    with make_lab(options.packet_in_rate) as lab:
        wait_ready(lab)
        phases = [
            figures(measure(lab, kind, options.rate, 4 if options.quick else seconds))
            for kind, seconds in _PHASES.items()
        ]
    heads = "".join(f"{kind:>10}" for kind in _PHASES)
    print(f"{'':28}{heads}  target (load average {os.getloadavg()[0]:.1f})")
    for row in zip(*phases, strict=True):
        values = "".join(f"{value:10.{1 if isinstance(value, float) else 0}f}" for _, value, _ in row)
        print(f"{row[0][0]:28}{values}  {row[0][2]}")


if __name__ == "__main__":
    main()
