"""Cold start, a link cut and a host move on nine real switches, beside stacked Faucet.

Both get the cabling of examples/three-areas.yaml: three triangles in a ring, with a host on each switch. We
run three controllers and a broker that is already up, and are told nothing. Faucet runs as one controller
that is told every cable, with a1 as the root of its stack and the quick settings of `FAUCET_SETTINGS`.

Cold start: from the start of the controllers' processes until all pairs ping.
Link cut: the longest gap in a 1 kHz ping from a3 to b3 when a link on its path loses its carrier.
Host move: a host that pings at 1 kHz moves and sends a gratuitous ARP. From its first frame at the new port
until the first reply there. One host goes from c3 to b3 and one the other way, because Faucet keeps a host's
old place until it times out, and believes whichever place it finds first.

Open vSwitch gets real-time priority, as a separate switch would not wait for a core.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from benchmarks.faucet_peer import faucet_environment, faucet_programs
from disco_agents.lab.cables import Cable
from disco_agents.lab.errors import Unmet
from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import load_lab
from disco_agents.schemas.topology import AreaSpec, Topology

EXAMPLE = Path(__file__).parent.parent / "examples" / "three-areas.yaml"
SOURCE, TARGET = "h3", "h6"
PATIENCE = 40
MOVE_PATIENCE = 10
FAUCET_SETTINGS = {
    "hardware": "Open vSwitch",
    "ignore_learn_ins": 0,
    "cache_update_guard_time": 1,
    "learn_ban_timeout": 1,
    "lldp_beacon": {"send_interval": 5, "max_per_interval": 100},
}
"""Faucet sends LLDP every 5 to 7 s whatever the interval, so a shorter one makes its stack links flap."""
SETTLING = 8.0
"""Seconds for every stack link to come up, after the start and after a repair."""
REST = 2.0
"""Seconds before each move: longer than Faucet's guard time."""


def under_one_controller(topology: Topology) -> Topology:
    switches = tuple(replace(switch, area="faucet") for switch in topology.switches)
    return replace(topology, areas=(AreaSpec("faucet", None),), switches=switches)


def faucet_config(lab: Lab) -> dict[str, Any]:
    """The settings are copied: Faucet writes each switch's name into them."""
    switches: dict[str, dict[str, Any]] = {
        switch.name: {**deepcopy(FAUCET_SETTINGS), "dp_id": switch.dpid, "interfaces": {}}
        for switch in lab.topology.switches
    }
    for cable in lab.network.links:
        for near, far in ((cable.a, cable.b), (cable.b, cable.a)):
            switches[near.node]["interfaces"][near.port] = {"stack": {"dp": far.node, "port": far.port}}
    for switch in switches.values():
        switch["interface_ranges"] = {f"{len(switch['interfaces']) + 1}-16": {"native_vlan": "hosts"}}
    switches["a1"]["stack"] = {"priority": 1}
    return {"vlans": {"hosts": {"vid": 100}}, "dps": switches}


def start_faucet(lab: Lab) -> None:
    controller = lab.controller("faucet")
    config = controller.config_file.with_name("faucet.yaml")
    config.write_text(yaml.safe_dump(faucet_config(lab)))
    port = controller.config["openflow"]["listen"].rpartition(":")[2]
    argv = [faucet_programs() / "faucet", "--ryu-ofp-listen-host=127.0.0.1"]
    argv += [f"--ryu-ofp-tcp-listen-port={port}"]
    controller.process = lab.sandbox.spawn(
        argv, env=faucet_environment(faucet_programs(), config), log=controller.log_file
    )


def start_disco(lab: Lab) -> None:
    for controller in lab.controllers.values():
        controller.start(wait=False)


def cold_start(lab: Lab, start: Callable[[Lab], None]) -> float:
    began = time.monotonic()
    start(lab)
    wait_until(lambda: all(lab.ping_matrix(timeout=0.2).values()), PATIENCE, "all pairs to ping")
    return time.monotonic() - began


def links_in_use(lab: Lab) -> list[Cable]:
    with lab.capture(*(cable.a for cable in lab.network.links)) as seen:
        wait_until(lambda: lab.ping(SOURCE, TARGET, size=777, timeout=0.2), PATIENCE, "a ping")
    crossed = {frame.at for frame in seen.frames() if len(frame.data) > 777}
    return [cable for cable in lab.network.links if cable.a in crossed]


def cut_gap(lab: Lab, choice: int) -> float:
    """Infinite if the ping does not come back within `PATIENCE`."""
    used = links_in_use(lab)
    cable = used[choice % len(used)]
    with lab.keep_pinging(SOURCE, TARGET, interval=0.001) as ping:
        wait_until(lambda: ping.received > 10, interval=0.01)
        lab.cut(cable.a.node, cable.b.node)
        goal = ping.received + 500
        try:
            wait_until(lambda: ping.received > goal, PATIENCE)
            return ping.stop(patience=0).longest_gap
        except Unmet:
            return float("inf")
        finally:
            lab.repair(cable.a.node, cable.b.node)


def move_time(lab: Lab, host: str, to: str) -> float:
    """Infinite if no reply comes within `MOVE_PATIENCE`."""
    mac, port = lab.mac(host), lab.add_port(to)
    time.sleep(REST)
    with lab.keep_pinging(host, SOURCE, interval=0.001), lab.capture(port) as seen:
        lab.move_host(host, port)
        first = wait_until(seen.received, what="the host's first frame")[0]
        try:
            replies = wait_until(lambda: [frame for frame in seen.sent() if frame.dst == mac], MOVE_PATIENCE)
        except Unmet:
            return float("inf")
    return replies[0].time - first.time


def measure(lab: Lab, start: Callable[[Lab], None], choice: int) -> dict[str, list[float]]:
    lab.network.ovs.prioritise()
    started = cold_start(lab, start)
    lab.static_arp()
    time.sleep(SETTLING)
    lab.wait_connected(timeout=PATIENCE)
    gap = cut_gap(lab, choice)
    time.sleep(SETTLING)
    lab.wait_connected(timeout=PATIENCE)
    moves = {"move to b3": [move_time(lab, "h9", "b3")], "move to c3": [move_time(lab, "h6", "c3")]}
    return {"cold start": [started], "link cut": [gap], **moves}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3, help="each cuts the next link of the path")
    rounds = parser.parse_args().rounds
    topology = load_lab(EXAMPLE).topology()
    contenders = {
        "disco-agents": (topology, start_disco),
        "Faucet": (under_one_controller(topology), start_faucet),
    }
    faucet_programs()
    found: dict[tuple[str, str], list[float]] = {}
    with Sandbox() as sandbox:
        for number in range(rounds):
            for name, (network, start) in contenders.items():
                with Lab(network, sandbox=sandbox, start_controllers=False) as lab:
                    for what, times in measure(lab, start, number).items():
                        found.setdefault((what, name), []).extend(times)
    print(f"Faucet's settings: {FAUCET_SETTINGS}")
    print(f"{'ms':26}{'median':>8}  each (load average {os.getloadavg()[0]:.1f})")
    for (what, name), times in sorted(found.items(), key=lambda item: item[0][0]):
        each = " ".join(f"{seconds * 1000:.1f}" for seconds in times)
        print(f"{what:12}{name:14}{statistics.median(times) * 1000:8.1f}  {each}")


if __name__ == "__main__":
    main()
