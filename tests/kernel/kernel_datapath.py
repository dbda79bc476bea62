"""Open vSwitch's kernel datapath. `make test-kernel` names this file; pytest does not find it.

The tests share one network, and each leaves it as it found it.
"""

import json
import re
from contextlib import contextmanager
from itertools import combinations, permutations
from pathlib import Path

import pytest

from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.waiting import wait_until
from tests.kernel.network import CAPACITY, HOSTS, LINKS, KernelNetwork, ip, ip6, mac

FILES = Path(__file__).parents[2] / ".kernel_cache"
M = 10**6
FULL, FULL6 = 1472, 1452


def wait_healthy(net):
    def healthy():
        for area, links in (("a", 3), ("b", 2)):
            node = net.controllers[area]
            assert len(node.show("links")) == links and all(each["synced"] for each in node.show("switches"))
            assert [each for each in node.show("doctor") if not each["ok"]] == []
        return all(net.ping(host, ip("h3"), count=1) for host in ("h1", "h2", "h4"))

    wait_until(healthy, 90, "a healthy network", interval=0.5)


@pytest.fixture(scope="module")
def booted():
    assert (FILES / "vmlinuz").exists(), "The guest's kernel is missing. Run: make test-kernel"
    with Sandbox() as sandbox:
        network = KernelNetwork(sandbox, FILES)
        try:
            network.start()
            wait_healthy(network)
        except Exception:
            print(network.logs())
            raise
        yield network


@pytest.fixture
def net(booted, request):
    failed = request.session.testsfailed
    yield booted
    if request.session.testsfailed > failed:
        print(booted.logs())


def counts(net, host):
    """What its interface has received, and what its stack found damaged."""
    devices, _, protocols = net.run("/busybox cat /proc/net/dev /proc/net/snmp", host).partition("Ip:")
    words = devices.partition("eth0:")[2].split()
    table = [line.split() for line in f"Ip:{protocols}".splitlines()]
    damaged = sum(
        int(values[names.index("InCsumErrors")])
        for names, values in zip(table[::2], table[1::2], strict=True)
        if "InCsumErrors" in names
    )
    return int(words[0]), int(words[1]), damaged


def assert_offloaded_tcp(net, source, target, address):
    before = counts(net, target)
    received = net.transfer(source, target, "-n 8M", address)
    octets, packets, damaged = (now - then for now, then in zip(counts(net, target), before, strict=True))
    assert received["bytes"] > M and not damaged
    assert octets / packets > 3000, "the packets did not cross unsegmented"


@contextmanager
def reserved(net, source, target, rate):
    words = "reserve", "add", ip(source), ip(target), "--bandwidth", rate, "--json"
    view = json.loads(net.disco("a", *words).stdout)
    try:
        assert view["enforced"], view
        yield
    finally:
        net.disco("a", "reserve", "delete", view["id"])


@contextmanager
def larger_mtu(net, mtu, *hosts):
    """On the links between switches, and on those of the hosts."""

    def change(mtu):
        ports = [f"{a}-{b}" for link in LINKS for a, b in permutations(link)]
        ports += [f"{HOSTS[host]}-{host}" for host in hosts]
        net.ip(None, *(f"link set {port} mtu {mtu}" for port in ports))
        for host in hosts:
            net.ip(host, f"link set eth0 mtu {mtu}")

    change(mtu)
    try:
        yield
    finally:
        change(1500)


@contextmanager
def pinging(net, source, target):
    """Gives a function that waits for further replies, and returns the numbers of all so far."""
    pid = net.run(f"ping -n -i 0.05 {ip(target)} >/tmp/pings 2>&1 & echo $!", source)

    def replies():
        return [int(n) for n in re.findall(r"bytes from .* icmp_seq=(\d+) ", net.run("cat /tmp/pings"))]

    def go_on():
        goal = len(replies()) + 20
        wait_until(lambda: len(replies()) >= goal, 30, "replies", interval=0.5)
        return replies()

    try:
        go_on()
        yield go_on
    finally:
        net.run(f"kill {pid}")


def test_the_kernel_forwards(net):
    assert re.findall(r"^(\S+@\S+):", net.run("ovs-appctl dpif/show"), re.M) == ["system@ovs-system"]
    assert "openvswitch " in net.run("cat /proc/modules")
    net.ping("h1", ip("h3"), count=10)
    # ovs-dpctl asks the kernel itself, not the daemon.
    assert re.search(r"packets:[1-9].*push_vlan", net.run("ovs-dpctl dump-flows"))


def test_pings_at_full_size(net):
    for source, target in combinations(HOSTS, 2):
        net.ping(source, ip(target), FULL)
        net.ping(source, ip6(target), FULL6)


def test_a_broadcast_arrives_once(net):
    for host in HOSTS:
        net.run("/busybox sysctl -w net.ipv4.icmp_echo_ignore_broadcasts=0", host)
    for host in ("h1", "h3"):
        # ping ends at the first reply to its last request, so the earlier ones are judged.
        output = net.run("ping -n -b -c 3 -i 0.5 10.0.0.255", host)
        for number in (1, 2):
            assert sorted(re.findall(rf"from (\S+): icmp_seq={number} ", output)) == [*map(ip, HOSTS)], output


def test_tcp_with_offloads_on(net):
    features = net.run("ethtool -k eth0", "h1")
    assert "tx-checksumming: on" in features and "tcp-segmentation-offload: on" in features
    for target, address in (("h2", ip("h2")), ("h3", ip("h3")), ("h3", ip6("h3"))):
        assert_offloaded_tcp(net, "h1", target, address)


def test_a_first_frame_with_an_offloaded_checksum_passes_the_controller_whole(net):
    """The sender is new and asks for no address, so its SYN is what the controller learns it from."""
    new = "02:00:00:00:00:44"
    net.run("/busybox sysctl -w net.ipv6.conf.eth0.disable_ipv6=1", "h4")
    net.ip("h3", f"neighbour replace {ip('h4')} lladdr {new} dev eth0")
    net.ip("h4", f"link set eth0 address {new}", f"neighbour replace {ip('h3')} lladdr {mac('h3')} dev eth0")
    try:
        assert new not in {host["mac"] for host in net.controllers["a"].show("hosts")}
        assert_offloaded_tcp(net, "h4", "h3", ip("h3"))
        names, values = (line.split() for line in net.run("cat /proc/net/netstat", "h4").splitlines()[:2])
        assert values[names.index("TCPSynRetrans")] == "0"
    finally:
        net.run("/busybox sysctl -w net.ipv6.conf.eth0.disable_ipv6=0", "h4")
        net.ip("h4", f"link set eth0 address {mac('h4')}", f"address add {ip6('h4')}/64 dev eth0 nodad")
        net.ip("h3", f"neighbour del {ip('h4')} dev eth0")


def test_tagged_hosts(net):
    hosts = "h1", "h2", "h3"
    for host in hosts:
        vlan = "link add link eth0 name vlan100 up type vlan id 100 egress-qos-map 0:5"
        net.ip(host, vlan, f"address add {ip(host, 100)}/24 dev vlan100")
    try:
        for source, target in combinations(hosts, 2):
            net.ping(source, ip(target, 100), FULL - 4)
        with larger_mtu(net, 1504):  # As the manual asks, for two tags.
            for source, target in combinations(hosts, 2):
                net.ping(source, ip(target, 100), FULL)
            assert_offloaded_tcp(net, "h1", "h3", ip("h3", 100))
    finally:
        for host in hosts:
            net.ip(host, "link del vlan100")


@pytest.mark.parametrize("megabits", [1, 4, 20])
def test_a_reservation_gives_cubic_its_rate_and_a_flood_no_more(net, megabits):
    rate = megabits * M
    with reserved(net, "h1", "h3", rate):
        tcp = net.transfer("h1", "h3", "-C cubic -t 6")["bits_per_second"] / rate
        assert re.search(r"packets:[1-9].*meter\(", net.run("ovs-dpctl dump-flows"))
        # The emulated processor may send as few as 700 datagrams a second, so they are large.
        with larger_mtu(net, 9000, "h1", "h3"):
            flood = net.transfer("h1", "h3", f"-u -l 8900 -w 200K -b {3 * rate // 2} -t 4")
    udp = flood["bits_per_second"] / rate
    print(f"Of {megabits} Mbit/s, CUBIC gets {tcp:.1%} and a UDP flood {udp:.1%}.")
    assert 0.9 <= tcp <= 1.1 and udp <= 1.1
    assert flood["lost_percent"] > 10, "the guest was too slow to send a flood"


def test_other_tcp_gets_what_a_reservation_leaves(net):
    with reserved(net, "h1", "h3", 12 * M):
        share = net.transfer("h4", "h3", "-C cubic -t 6")["bits_per_second"] / (0.96 * CAPACITY - 12 * M)
    print(f"Beside 12 of {CAPACITY // M} Mbit/s, CUBIC gets {share:.1%} of what is left.")
    assert 0.9 <= share <= 1.1


def test_the_switches_alone_repair_a_cut(net):
    with pinging(net, "h1", "h3") as go_on:
        for node in net.controllers.values():
            node.freeze()
        try:
            net.ip(None, "link set a1-b1 down")
            go_on()
        finally:
            for node in net.controllers.values():
                node.thaw()
        wait_until(lambda: len(net.controllers["b"].show("links")) == 1, 60, "the link to go")
        go_on()
        assert_offloaded_tcp(net, "h1", "h3", ip("h3"))
        net.ip(None, "link set a1-b1 up")
        wait_healthy(net)
        replies = go_on()
    assert len(replies) == len(set(replies))


def test_a_controller_restarts_without_a_lost_ping(net):
    with reserved(net, "h1", "h3", 4 * M), pinging(net, "h1", "h3") as go_on:
        net.controllers["a"].kill()
        go_on()
        net.controllers["a"].start()
        wait_healthy(net)
        replies = go_on()
        assert replies == list(range(1, len(replies) + 1))
        assert "rate=4000 " in net.run("ovs-ofctl -O OpenFlow13 dump-meters a1")


def test_open_vswitch_restarts_and_gets_its_rules_and_meters_back(net):
    with reserved(net, "h1", "h3", 4 * M):
        net.run("kill -9 $(cat /run/openvswitch/ovs-vswitchd.pid)")
        wait_until(lambda: not any(each["synced"] for each in net.controllers["a"].show("switches")))
        net.start_switches()
        wait_healthy(net)
        node = net.controllers["a"]
        wait_until(lambda: node.show("reservations")[0]["enforced"], 60, "the reservation")
        assert 0.9 <= net.transfer("h1", "h3", "-C cubic -t 6")["bits_per_second"] / (4 * M) <= 1.1
