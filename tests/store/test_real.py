"""Two instances on real switches and a real broker, each with a small disk that really fills up."""

import sys

import pytest

from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.waiting import wait_until
from tests.labkit import topology

pytestmark = pytest.mark.real


@pytest.fixture
def lab(make_lab):
    network = topology(
        areas={"a": {"switches": ["s1", "s2"], "instances": 2}},
        links=[{"between": ["s1", "s2"], "rate": "20M"}],
        hosts={"h1": "s1", "h2": "s2"},
    )
    lab = make_lab(network, start_controllers=False)
    for instance in lab.instances_of("a"):
        disk = instance.config["state_dir"] = str(lab.sandbox.new_path("disk"))
        lab.sandbox.run(["mount", "--mkdir", "-n", "-t", "tmpfs", "-o", "size=1M", "tmpfs", disk])
    lab.start_controllers()
    lab.wait_connected()
    return lab


def fill(lab, instance):
    filling = lab.sandbox.run(["cp", "/dev/zero", f"{instance.config['state_dir']}/filler"], check=False)
    assert filling.returncode


def make_room(lab, instance):
    lab.sandbox.run(["rm", f"{instance.config['state_dir']}/filler"])


def leads(status):
    return (status["standby"], status["state"]) == (False, "running")


def reservations(instance):
    return [(view["priority"], view["enforced"]) for view in instance.show("reservations")]


def test_full_disks_lose_no_acknowledged_change_and_pre_empt_nothing(lab):
    old = lab.leader("a")
    [new] = [each for each in lab.instances_of("a") if each is not old]
    wait_until(lambda: old.show("status")["standbys"], 30, "a standby")
    wish = "reserve", "add", *(str(host.addresses[0]).partition("/")[0] for host in lab.topology.hosts)
    wish += "--bandwidth", "15M"

    fill(lab, new)
    assert "disk is full" in lab.disco("a", *wish).stderr
    assert any("disk is full" in text for text in old.show("status")["problems"])

    fill(lab, old)
    refusal = lab.disco("a", *wish, "--priority", 7, check=False)
    assert refusal.returncode == 1 and "disk is full" in refusal.stderr
    assert reservations(old) == [(0, True)] and "rate=15000" in lab.ofctl("s1", "dump-meters")

    for instance in (new, old):
        instance.kill()
        make_room(lab, instance)
    new.start()
    wait_until(lambda: leads(new.show("status")), 30, "the standby to lead")
    assert reservations(new) == []
    old.start()
    wait_until(lambda: reservations(new) == [(0, True)], 30, "the stores to merge")
    wait_until(lambda: not any(each.show("status")["problems"] for each in (old, new)), 30, "all to be well")


RESTARTS = """
import subprocess, sys
from pathlib import Path
from disco_agents.network.store import Store
store = Store(path := Path(sys.argv[1]) / "a.sqlite")
store.write({("note", "one"): "1"})
store.close()
subprocess.run(["cp", "/dev/zero", path.with_name("filler")])
for _ in range(3):
    store = Store(path)
    store.mend()
    assert store.items() and store.problems()
    store.close()
"""


def test_a_store_on_a_full_disk_opens_again_and_again():
    with Sandbox(network=False) as sandbox:
        disk = sandbox.new_path("disk")
        sandbox.run(["mount", "--mkdir", "-n", "-t", "tmpfs", "-o", "size=1M", "tmpfs", disk])
        sandbox.run([sys.executable, "-c", RESTARTS, disk])
