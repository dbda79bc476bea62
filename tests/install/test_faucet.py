"""The wheel inside the released Faucet, in an environment of their own. It has os-ken 3.1 and eventlet."""

import os
import re
import shutil
import socket
import threading
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from benchmarks.faucet_peer import faucet_environment
from disco_agents.lab.testbed import Lab
from disco_agents.lab.traffic import FULL
from disco_agents.lab.waiting import wait_until
from tests.install.support import ROOT, make_environment, run
from tests.labkit import print_logs, topology
from tests.real.support import assert_broadcasts_arrive_once, counter, wait_broadcasts_arrive_once

pytestmark = [pytest.mark.real, pytest.mark.timeout(900)]

EXAMPLES = ROOT / "examples"
ARRIVALS = EXAMPLES / "os-ken/arrivals.py"
ROLE_REQUEST = "OFPT_ROLE_REQUEST"


@pytest.fixture(scope="module")
def programs(tmp_path_factory, request):
    """The environment's bin directory. FAUCET_VENV names a ready one, to spare the installation."""
    if ready := os.environ.get("FAUCET_VENV"):
        yield Path(ready, "bin")
        return
    home, wheel = tmp_path_factory.mktemp("faucet"), request.getfixturevalue("wheel")
    # Without the bound, uv keeps the newest of a library that Faucet caps, and takes an older Faucet.
    make_environment(home, "faucet>=1.10.12", wheel)
    yield home / "venv/bin"
    shutil.rmtree(home / "venv")


class Extension:
    """Leads on to a Unix socket, and can be unplugged."""

    def __init__(self, path, target):
        self.path, self.target = path, target
        self._sockets = []

    def plug(self):
        listener = socket.create_server(str(self.path), family=socket.AF_UNIX)
        self._sockets.append(listener)
        threading.Thread(target=self._serve, args=[listener], daemon=True).start()

    def unplug(self):
        self.path.unlink(missing_ok=True)
        while self._sockets:
            with suppress(OSError), self._sockets.pop() as each:
                each.shutdown(socket.SHUT_RDWR)

    def _serve(self, listener):
        while listener.fileno() >= 0:
            with suppress(OSError), listener.accept()[0] as client, socket.socket(socket.AF_UNIX) as server:
                self._sockets.append(server)
                server.connect(str(self.target))
                while data := server.recv(65536):
                    client.sendall(data)


class Faucet:
    """Runs in the place of the controller of area f."""

    def __init__(self, lab, programs):
        self.lab, self.programs, self.controller = lab, programs, lab.controller("f")
        self.directory = self.controller.config_file.parent
        self.socket = self.directory / "faucet.sock"
        self.cable = Extension(self.directory / "events", self.socket)
        generated = self.controller.config
        self.port = generated["openflow"]["listen"].rpartition(":")[2]
        config = yaml.safe_load((EXAMPLES / "faucet/disco.yaml").read_text())
        config |= {key: generated[key] for key in ("secret", "messenger", "api")}
        self.controller.config_file.write_text(
            yaml.safe_dump(config | {"hosts": {"faucet_events": "events"}})
        )

    def start(self, *apps):
        environment = faucet_environment(self.programs, EXAMPLES / "faucet/faucet.yaml") | {
            "DISCO_CONFIG": str(self.controller.config_file),
            "FAUCET_LOG_LEVEL": "INFO",
            "FAUCET_EVENT_SOCK": str(self.socket),
        }
        argv = [
            self.programs / "faucet",
            "--ryu-ofp-listen-host=127.0.0.1",
            f"--ryu-ofp-tcp-listen-port={self.port}",
        ]
        argv += [f"--ryu-app-lists={app}" for app in apps]
        self.controller.process = self.lab.sandbox.spawn(argv, env=environment, log=self.controller.log_file)

    def rules(self):
        """All rules, groups and meters. Faucet draws each learned rule's time-outs at random."""
        found = {}
        for switch in ("f1", "f2"):
            text = self.lab.ofctl(switch, "dump-flows", "--no-stats")
            text += self.lab.ofctl(switch, "dump-groups") + self.lab.ofctl(switch, "dump-meters")
            found[switch] = sorted(re.sub(r"_timeout=\d+|\(xid=\w+\)", "", text).splitlines())
        return found

    def configured_rules(self):
        return {
            switch: [rule for rule in rules if not re.search(r" (hard|idle)\b", rule)]
            for switch, rules in self.rules().items()
        }


@pytest.fixture(scope="module")
def faucet(programs):
    """Faucet's two switches are each cabled to the native area, which closes a loop."""
    network = topology(
        areas={"a": ["a1", "a2"], "f": ["f1", "f2"]},
        links=[["a1", "f1"], ["a2", "f2"], ["f1", "f2"], ["a1", "a2"]],
        hosts={"ha1": "a1", "ha2": "a2", "hf1": "f1", "hf2": "f2"},
    )
    with Lab(network, start_controllers=False) as lab:
        try:
            faucet = Faucet(lab, programs)
            faucet.start()
            lab.wait_connected(["hf1", "hf2"], timeout=90)
            faucet.alone = faucet.configured_rules()
            faucet.controller.kill()
            for switch in ("f1", "f2"):
                lab.ofctl(switch, "del-flows")
            lab.network.ovs.appctl("vlog/set", "vconn:console:dbg")
            lab.network.ovs.appctl("vlog/disable-rate-limit", "vconn")
            faucet.cable.plug()
            faucet.start("disco_agents.app", ARRIVALS)
            wait_until(lambda: lab.show("f", "status")["switches"] == 2, 90, "Faucet's switches")
            faucet.opening = lab.network.ovs.log
            lab.network.ovs.appctl("vlog/set", "vconn:console:info")
            lab.controller("a").arguments += ["--app", str(ARRIVALS)]
            lab.start_controllers("a")
            wait_until(lambda: len(lab.show("a", "links")) == len(lab.show("f", "links")) == 3, what="links")
            lab.wait_connected()
            yield faucet
            faucet.cable.unplug()
        finally:
            print_logs(lab)


def places(lab, area):
    hosts = lab.show(area, "hosts")
    return {key: (at["area"], at["switch"], at["port"]) for at in hosts for key in (at["mac"], *at["ips"])}


def wait_known(lab, address_of):
    switches = {switch.name: switch for switch in lab.topology.switches}

    def known():
        for host in lab.hosts:
            switch = switches[lab.hosts[host].at]
            place = switch.area, switch.dpid, lab.port(switch.name, host).port
            assert [places(lab, area).get(address_of(host)) for area in "af"] == [place, place], host
        return True

    wait_until(known, what="both areas to know where the hosts are")


def wait_logged(lab, area, line):
    def logged():
        logs = lab.logs()
        assert line in logs[area], {name: log[-1500:] for name, log in logs.items()}
        return True

    wait_until(logged, what=f"`{line}` in the log of {area}")


def problems(lab, area):
    return " ".join(lab.show(area, "status")["problems"])


def test_the_main_scenario_passes_on_the_os_ken_that_faucet_pins(programs, tmp_path):
    version = "from importlib.metadata import version; print(version('os-ken'))"
    assert run(programs / "python", "-c", version, cwd=tmp_path).startswith("3.1.")
    run(programs / "python", "-m", "disco_agents", "lab", "run", EXAMPLES / "three-areas.yaml", cwd=tmp_path)


def test_the_areas_are_neighbours_that_know_each_others_hosts_and_pass_traffic(faucet):
    lab = faucet.lab
    for area, other in ("af", "fa"):
        views = wait_until(lambda area=area: [v for v in lab.show(area, "neighbours") if v["state"] == "up"])
        assert [(view["area"], view["links"]) for view in views] == [(other, 2)]
    wait_known(lab, lab.ip)
    assert all(host["vlans"] == [] for host in lab.show("a", "hosts"))
    lab.wait_connected(size=FULL)
    lab.wait_connected(ipv6=True)
    assert_broadcasts_arrive_once(lab)
    lab.disco("f", "doctor")


def test_faucets_rules_are_the_same_with_and_without_the_plug_in(faucet):
    assert len(faucet.alone["f1"]) > 20
    assert faucet.configured_rules() == faucet.alone
    for rules in faucet.rules().values():
        assert {cookie for rule in rules for cookie in re.findall(r"cookie=(\w+)", rule)} == {"0x5adc15c0"}
    assert "OFPT_PACKET_OUT" in faucet.opening and ROLE_REQUEST not in faucet.opening


def test_os_ken_applications_get_events_and_talk_across_areas(faucet):
    """One runs on Faucet's green threads, the other on real ones."""
    lab = faucet.lab
    for area, other, switch in (("a", "f", "f2"), ("f", "a", "a2")):
        host = lab.add_host(f"new{other}", switch)
        lab.wait_connected([host.name, "ha1", "hf1"])
        wait_logged(lab, area, f"Area {other} is our neighbour")
        wait_logged(lab, area, f"Area {other} welcomes {host.mac}")


def test_a_host_that_comes_while_faucet_stalls_is_announced_from_its_true_port(faucet):
    lab = faucet.lab
    host = lab.add_host("early", "f2", silent=True)
    number = lab.port("f2", host.name).port
    admitted, flooded = rf"table=0,.*in_port={number}\b", rf"output:{number}\b"

    def is_in_use():
        rules = lab.ofctl("f2", "dump-flows", "--no-names")
        return re.search(admitted, rules) and re.search(flooded, rules)

    def is_claimed_next_door():
        lab.announce(host.name)
        return places(lab, "a").get(host.mac, "?")[0] == "a"

    wait_until(is_in_use, what="Faucet's rules for the port")
    faucet.controller.freeze()
    try:
        wait_until(is_claimed_next_door, what="the neighbour to stand in", interval=0.2)
    finally:
        faucet.controller.thaw()
    wait_logged(lab, "a", f"Area f welcomes {host.mac}")
    wait_known(lab, lab.mac)


def test_the_other_link_takes_over(faucet):
    lab = faucet.lab
    lab.cut("a1", "f1")
    lab.wait_connected()
    lab.repair("a1", "f1")
    wait_until(lambda: len(lab.show("a", "links")) == 3, what="the link")
    lab.wait_connected()
    wait_broadcasts_arrive_once(lab, ["ha1", "hf2"])


def test_an_event_socket_that_drops_or_is_taken_is_retried_and_the_gap_is_noticed(faucet):
    lab = faucet.lab
    assert counter(lab, "f", "faucet_events") > 0 and problems(lab, "f") == ""
    gaps = counter(lab, "f", "faucet_event_gaps")
    faucet.cable.unplug()
    wait_until(lambda: "cannot be opened" in problems(lab, "f"), what="the report")
    # Faucet sees that a client has gone only when it has an event for it.
    lab.wait_connected([lab.add_host("first", "f1").name, "hf1"])
    wait_until(lambda: "event client disconnected" in lab.logs()["f"], what="Faucet to miss us")
    with socket.socket(socket.AF_UNIX) as rival:
        rival.settimeout(30)
        rival.connect(str(faucet.socket))
        faucet.cable.plug()
        wait_until(lambda: "serves one client" in problems(lab, "f"), what="the report")
        unheard = lab.add_host("unheard", "f1")
        lab.wait_connected(["unheard", "ha1"])
        with rival.makefile() as events:
            assert any(unheard.mac in line for line in events)
    lab.wait_connected([lab.add_host("second", "f2").name, "hf1"])
    wait_until(lambda: problems(lab, "f") == "", what="the socket to be ours again")
    lab.wait_connected([lab.add_host("third", "f2").name, "hf1"])
    wait_until(lambda: counter(lab, "f", "faucet_event_gaps") > gaps, what="the gap to be noticed")
    wait_known(lab, lab.mac)  # Faucet tells only of a host's first frame, which may hold no address.
