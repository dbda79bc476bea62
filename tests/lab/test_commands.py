"""`disco lab` as a user runs it."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from disco_agents.lab.waiting import wait_until

pytestmark = pytest.mark.real

DISCO = [sys.executable, "-m", "disco_agents"]
NETWORK = """\
areas: {a: [s1], b: [s2]}
links: [{between: [s1, s2], rate: 20M}]
hosts: {h1: s1, h2: s2, h3: s2}
"""
STEPS = """\
brokers: per-area
steps:
  - say: Hello
  - expect: {show: neighbours, where: {state: up}, count: 1, within: 30s}
  - ping: {size: full, within: 30s}
  - udp: {from: h1, to: h3, rate: 1M, duration: 1s, max_loss: 50%}
  - broadcast: h1
  - counter: {at: a, name: bus_bytes/b/keepalive, over: 1s, rises: 1.., within: 10s}
  - tcp: {flows: [[h1, h2], [h2, h1]], duration: 1s, min_rate: 1M}
  - run: {at: h1, command: echo h2, prints: 10.0.0.2}
  - migrate: {host: h2, to: s1, from: h1, rate: 1M, times: 2, pause: 0.4s}
  - cut: [s1, s2]
  - ping: {hosts: [h1, h3], within: 0}
  - say: Never reached
"""
SMALL_LAB = """
from disco_agents.lab.errors import LabError
from tests.labkit import Lab, topology
try:
    network = topology(areas={"a": ["s1", "s2"]}, hosts={"h1": "s1", "h2": "s2"},
                       links=[{"between": ["s1", "s2"], "rate": "10M", "delay": "1ms"}])
    with Lab(network, brokers=None, start_controllers=False) as lab:
        for switch in ("s1", "s2"):
            lab.ofctl(switch, "add-flow", "actions=normal")
        print(lab.ping("h1", "h2"))
except LabError as error:
    print(error)
"""
AS_ORDINARY_USER = ["unshare", "--map-user=1000", "--map-group=1000"]


def run(*argv):
    return subprocess.run(argv, capture_output=True, text=True, timeout=120, cwd=Path(__file__).parents[2])


@contextmanager
def lab_up(tmp_path):
    (tmp_path / "lab.yaml").write_text(NETWORK)
    log = tmp_path / "output"
    argv = ["env", "--default-signal", *DISCO, "lab", "up", tmp_path / "lab.yaml"]
    with (
        log.open("w") as output,
        subprocess.Popen(
            argv, stdin=subprocess.PIPE, stdout=output, stderr=output, text=True, bufsize=1
        ) as process,
    ):
        try:
            yield process, log.read_text
        finally:
            process.kill()
            print(log.read_text())


def processes():
    """The parent and command line of each live process."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, parent = (entry / "stat").read_text().rpartition(") ")[2].split()[:2]
            if state != "Z":
                found[int(entry.name)] = int(parent), (entry / "cmdline").read_text()
    return found


def descendants(pid):
    everything, family = processes(), [pid]
    for member in family:
        family += [child for child, (parent, _) in everything.items() if parent == member]
    return {member: everything[member][1] for member in family[1:]}


def machine_network():
    return sorted(os.listdir("/sys/class/net")), run("ip", "netns").stdout


def assert_gone(family):
    directory = Path(re.search(r"/tmp/disco-lab-\w+", " ".join(family.values()))[0])
    wait_until(lambda: not family.keys() & processes().keys() and not directory.exists())


def test_steps_are_played_until_an_expectation_breaks(tmp_path):
    (tmp_path / "lab.yaml").write_text(NETWORK + STEPS)
    result = run(*DISCO, "lab", "run", tmp_path / "lab.yaml", "--plot", tmp_path / "bus.svg")
    assert "Step 11 (ping) failed: ping, IPv4, 56 bytes: 0 of 2 pairs answer" in result.stderr
    assert result.returncode == 1
    for line in (
        "a has 1, b has 1",
        "6 of 6 pairs",
        "one copy at each of 2",
        "together",
        "median of 2 moves",
    ):
        assert line in result.stdout
    assert "Never reached" not in result.stdout
    assert "keepalive" in (tmp_path / "bus.svg").read_text()


def test_a_bad_file_is_refused_before_anything_starts(tmp_path):
    (tmp_path / "lab.yaml").write_text(NETWORK + "steps: [{ping: [h1, h9]}]")
    result = run(*DISCO, "lab", "run", tmp_path / "lab.yaml")
    assert (result.returncode, result.stdout) == (2, "")
    assert "no host `h9`" in result.stderr and "Traceback" not in result.stderr


def test_a_lab_takes_commands_and_ctrl_c_leaves_nothing(tmp_path):
    before = machine_network()
    with lab_up(tmp_path) as (process, output):
        process.stdin.write("h9 ping h1\nh1 ping -c1 -w20 h2\na show neighbours --json\nh1 sleep 600\n")
        wait_until(lambda: '"state": "up"' in output(), 120)
        assert "bytes from 10.0.0.2" in output() and "Start with a host" in output()
        execute = [*DISCO, "lab", "exec", "--lab", re.search(r"Lab (\S+) is up", output())[1]]
        assert "10.0.0.2/8" in run(*execute, "h2", "--", "ip", "-4", "address").stdout
        assert run(*execute, "b", "--", "sh", "-c", "echo $DISCO_API; exit 7").returncode == 7
        assert machine_network() == before
        family = descendants(process.pid)
        process.send_signal(signal.SIGINT)
        assert process.wait(15) == 130
    assert "Traceback" not in output()
    assert_gone(family)


def test_kill_9_leaves_nothing(tmp_path):
    before = machine_network()
    with lab_up(tmp_path) as (process, _):

        def started():
            family = descendants(process.pid)
            return all(name in " ".join(family.values()) for name in ("ovs-vswitchd", "beam")) and family

        family = wait_until(started, 60)
        process.kill()
    assert_gone(family)
    assert machine_network() == before


def test_an_ordinary_user_gets_a_lab_or_is_told_what_is_needed():
    if os.geteuid() or run(*AS_ORDINARY_USER, "unshare", "-rmpf", "--mount-proc", "true").returncode:
        said = run(sys.executable, "-c", SMALL_LAB).stdout
        assert "1 sent, 0 lost" in said or "allow user namespaces" in said
        return
    assert "1 sent, 0 lost" in run(*AS_ORDINARY_USER, sys.executable, "-c", SMALL_LAB).stdout
    # The limit is that of the test's own user namespace, and the ordinary user's uses it up.
    limited = ["unshare", "-r", "sh", "-c", 'echo 1 > /proc/sys/user/max_user_namespaces && exec "$@"', "-"]
    assert "Run it as root" in run(*limited, *AS_ORDINARY_USER, sys.executable, "-c", SMALL_LAB).stdout
