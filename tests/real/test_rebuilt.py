"""One node outlives its network: six switches in a row go, and a triangle with the same ids comes."""

import json

import pytest

from disco_agents.lab.capture import gratuitous_arp
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from tests.labkit import print_logs, topology
from tests.real.support import wait_rules_rest

pytestmark = pytest.mark.real

OLD, NEW = [f"s{n}" for n in range(1, 7)], ["t1", "t2", "t3"]
HOSTS = [f"h{switch}" for switch in NEW]


def each(names, *command):
    return [word.format(name) for name in names for word in ("--", *command)]


def connect_new_switches(lab):
    ovs, target = lab.network.ovs, f"tcp:{lab.controller('a').config['openflow']['listen']}"
    commands = [word for dpid, name in enumerate(NEW, 1) for word in ovs.bridge_commands(name, dpid, target)]
    for end in lab.network.panel.jacks:
        if end.node in NEW:
            commands += ovs.port_commands(end.node, end.port, lab.network.locate(end)[1])
    ovs.apply(commands)


def delete_old_switches(lab):
    """As `mn -c` does: the bridges, then their cables."""
    lab.network.ovs.apply(each(OLD, "del-br", "{}"))
    ports = [lab.network.locate(end)[1] for end in lab.network.panel.jacks if end.node in OLD]
    lab.sandbox.batch("ip", [*(f"link set dev {name} group 2" for name in ports), "link del group 2"])


def works(lab):
    """Only the new hosts can be reached, and they answer for the old ones' IP addresses."""
    for sender in HOSTS:
        copies = lab.broadcast(sender, timeout=0.1)
        assert {host: copies[host] for host in HOSTS} == {host: int(host != sender) for host in HOSTS}
    return all(lab.ping_matrix(HOSTS, timeout=0.2).values())


def failing(lab):
    return [f"{found['detail']}. {found['remedy']}" for found in lab.show("a", "doctor") if not found["ok"]]


@pytest.fixture(scope="module")
def lab(lab_sandbox):
    links = [OLD[at : at + 2] for at in range(5)] + [[NEW[at - 1], NEW[at]] for at in range(3)]
    network = topology(areas={"a": OLD + NEW}, links=links, hosts={f"h{name}": name for name in OLD})
    with Lab(network, brokers=None, start_controllers=False, sandbox=lab_sandbox) as lab:
        try:
            for old, new in zip(OLD, NEW, strict=False):
                lab.add_host(f"h{new}", new, addresses=lab.hosts[f"h{old}"].addresses, silent=True)
            lab.network.ovs.apply(each(NEW, "del-br", "{}"))
            lab.start_controllers()
            lab.wait_connected([f"h{name}" for name in OLD])
            delete_old_switches(lab)
            connect_new_switches(lab)
            yield lab
        finally:
            print_logs(lab)


def test_the_new_network_works_and_the_old_one_leaves_the_reports(lab):
    wait_until(lambda: works(lab), 20, "the new network")
    wait_until(
        lambda: (
            [(s["dpid"], s["synced"]) for s in lab.show("a", "switches")] == [(n, True) for n in (1, 2, 3)]
        )
    )
    assert {host["mac"] for host in lab.show("a", "hosts")} == set(map(lab.mac, HOSTS))


def test_a_frame_that_circles_by_in_band_rules_fails_the_doctor_and_a_busy_network_does_not(lab):
    ovs = lab.network.ovs
    wait_until(lambda: works(lab), 20, "the new network")
    ovs.apply(each(NEW, "remove", "bridge", "{}", "other-config", "disable-in-band"))
    ovs.apply(each(NEW, "set", "controller", "{}", "connection-mode=in-band"))
    wait_until(lambda: "arp_spa=127.0.0.1" in ovs.appctl("bridge/dump-flows", NEW[-1]), what="hidden rules")
    wait_until(lambda: failing(lab) == [], what="a healthy network")
    # One of those rules floods every ARP request from the controller's IP address.
    lab.send(HOSTS[0], gratuitous_arp(lab.mac(HOSTS[0]), "127.0.0.1"))
    found = wait_until(lambda: [text for text in failing(lab) if "circle" in text], 30, "the report")
    assert "other-config:disable-in-band=true" in found[0]
    assert found[0] in lab.show("a", "status")["problems"]
    ovs.apply(each(NEW, "set", "bridge", "{}", "other-config:disable-in-band=true"))
    wait_until(lambda: failing(lab) == [], 30, "the report to end")

    reports = lab.controller("a").log.count("circle")
    lab.disco("a", "drain", "link", 1, lab.port("t1", "t2").port)
    lab.udp("ht1", "ht2", 40_000_000, seconds=6).wait()  # By t3, at some 4,000 frames a second.
    lab.disco("a", "undrain", "link", 1, lab.port("t1", "t2").port)
    assert lab.controller("a").log.count("circle") == reports


def test_doctor_fails_while_a_switch_is_cut_off_or_silent(lab):
    ovs, ports = lab.network.ovs, {name: lab.port(name, "t3").port for name in ("t1", "t2")}

    def wait_for(*beginnings):
        def reported():
            found = failing(lab)
            return len(found) == len(beginnings) and all(map(str.startswith, found, beginnings))

        wait_until(reported, what=f"doctor to say {beginnings}")

    for name in ports:
        lab.cut(name, "t3")
    wait_for("Switch 1 has no path to switch 3", "Switch 2 has no path to switch 3")
    assert lab.disco("a", "doctor", check=False).returncode == 1
    for name in ports:
        lab.repair(name, "t3")
    wait_until(lambda: len(lab.show("a", "links")) == 3, what="the links")
    wait_for()

    target = ovs.vsctl("get-controller", "t3").strip()
    ovs.vsctl("del-controller", "t3")
    wait_for("Switch 3 is silent", "Switch 3 is silent")
    assert "is forgotten" in lab.disco("a", "forget", "link", 1, ports["t1"]).stdout
    assert "has lost no link" in lab.disco("a", "forget", "link", 1, ports["t1"], check=False).stderr
    wait_for(f"Switch 3 is silent, though its cable to switch 2 port {ports['t2']} is up")
    ovs.vsctl("set-controller", "t3", target)
    wait_until(lambda: len(lab.show("a", "links")) == 3, what="the links")
    wait_for()


def test_a_drain_fails_while_a_switch_is_away_until_that_is_forgotten(lab):
    wait_rules_rest(lab)
    link = "link", 1, lab.port("t1", "t2").port
    # It must keep its rules, which `del-controller` would flush: a silent switch is forgotten by itself.
    lab.network.ovs.vsctl("set-controller", "t3", "tcp:127.0.0.1:1")
    wait_until(lambda: lab.show("a", "switches")[2]["problem"] == "is not connected", what="the loss")
    for verb in ("drain", "undrain"):
        result = lab.disco("a", verb, *link, check=False)
        assert (result.returncode, result.stdout) == (1, "") and "switch 3 is not connected" in result.stderr
    assert lab.disco("a", "forget", "switch", 2, check=False).returncode == 1
    assert [view["dpid"] for view in json.loads(lab.disco("a", "forget", "switch", 3, "--json").stdout)] == [
        1,
        2,
    ]
    assert "is drained" in lab.disco("a", "drain", *link).stdout
