"""The lab's own data plane, with switches that simply learn. No controller is involved."""

import pytest

from disco_agents.lab.capture import BROADCAST, ethernet
from disco_agents.lab.errors import LabError
from disco_agents.lab.traffic import FULL
from disco_agents.lab.waiting import wait_until
from tests.labkit import topology

pytestmark = pytest.mark.real


@pytest.fixture
def chain(make_lab):
    """h1 - s1 - s2 - lan - h3, with h2 on s2."""

    def make(link=None, **options):
        network = topology(
            areas={"a": ["s1", "s2"]},
            bridges=["lan"],
            links=[{"between": ["s1", "s2"], **(link or {})}, ["s2", "lan"]],
            hosts={"h1": "s1", "h2": "s2", "h3": "lan"},
        )
        lab = make_lab(network, brokers=None, start_controllers=False, **options)
        for switch in ("s1", "s2"):
            lab.ofctl(switch, "add-flow", "actions=normal")
        return lab

    return make


def crosses(lab, frame):
    """Sends a frame over the cable from s1 to s2, and returns it as it arrives."""
    with lab.capture(lab.port("s2", "s1")) as seen:
        lab.send(lab.port("s1", "s2"), frame)
        return wait_until(lambda: seen.received(containing=frame[-20:]), 5)[0]


def test_hosts_talk_at_full_size_and_no_larger(chain):
    lab = chain()
    for ipv6 in (False, True):
        matrix = lab.ping_matrix(size=FULL, ipv6=ipv6)
        assert len(matrix) == 6 and all(matrix.values())
    assert lab.ping("h1", "h2", size=1473, timeout=0.1).lost == 1
    assert lab.broadcast("h1") == {"h1": 0, "h2": 1, "h3": 1}
    assert "1 received" in lab.run("h1", f"ping -c1 {lab.ip('h3')}").stdout


def test_a_larger_mtu(chain):
    assert chain(mtu=4000).ping("h1", "h3", size=3972)


@pytest.mark.parametrize("link", [{}, {"delay": "5ms", "rate": "10M"}])
def test_cables_pass_lldp_and_tagged_full_frames_unchanged(chain, link):
    lab = chain(link)
    lldp = ethernet("01:80:c2:00:00:0e", "02:00:00:00:01:01", bytes(range(60)), 0x88CC)
    tagged = ethernet(BROADCAST, "02:00:00:00:01:01", bytes(range(250)) * 6, vlan=7)
    assert crosses(lab, lldp).data == lldp
    arrived = crosses(lab, tagged)
    assert (arrived.data, arrived.vlans, len(arrived.payload)) == (tagged, [7], 1500)


def test_a_bridge_drops_lldp(chain):
    lab = chain()
    with lab.capture("h3") as seen:
        lldp = ethernet("01:80:c2:00:00:0e", "02:00:00:00:01:01", b"probe", 0x88CC)
        lab.send(lab.port("s2", "lan"), lldp, ethernet(BROADCAST, "02:00:00:00:01:01", b"probe", 0x8942))
        frames = wait_until(lambda: seen.received(containing=b"probe"))
    assert [frame.ethertype for frame in frames] == [0x8942]


def test_shaping_is_real(chain):
    lab = chain({"rate": "10M"})
    assert 5e6 < lab.tcp("h1", "h2", seconds=1).wait().rate < 10.5e6
    assert lab.udp("h2", "h1", rate=20_000_000, seconds=1).wait().loss > 0.3


def test_delay_is_real_and_can_be_changed(chain):
    lab = chain({"delay": "20ms"})
    lab.static_arp()
    for delay in (0.02, 0.005, 0, 0.01):
        lab.set_delay("s1", "s2", delay)
        result = lab.ping("h1", "h2", count=15)
        assert result
        assert 2 * delay <= min(result.round_trips) < 2 * delay + 0.005


@pytest.mark.parametrize("link", [{}, {"delay": "1ms"}])
def test_cuts_and_repair(chain, link):
    lab = chain(link)
    lab.static_arp()

    def link_down():
        return "LINK_DOWN" in lab.ofctl("s1", "dump-ports-desc").partition(" 2(")[0]

    for silently in (False, True):
        with lab.keep_pinging("h1", "h2") as ping:
            wait_until(lambda: ping.received)
            lab.cut("s1", "s2", silently=silently)
            assert not lab.ping("h1", "h2", timeout=0.2)
            wait_until(lambda: link_down() != silently)  # noqa: B023
            lab.repair("s1", "s2")
            wait_until(lambda: lab.ping("h1", "h2", timeout=0.2))
        assert 0 < ping.stop().lost < ping.stop().sent


def test_hosts_and_cables_move(chain):
    lab = chain()
    lab.add_host("h4", "s1")
    with lab.keep_pinging("h1", "h4") as ping:
        wait_until(lambda: ping.received > 5)
    assert ping.stop()
    new = lab.add_port("s2")
    with lab.capture(new) as seen:
        lab.move_host("h4", new)
    assert (lab.mac("h4"), 0x0806) in [(frame.src, frame.ethertype) for frame in seen.received()]
    lab.replug("s1", "s2", to="lan")
    lab.cut("s2", "lan")
    assert lab.ping("h4", "h2") and lab.ping("h1", "h3")
    assert not lab.ping("h1", "h4", timeout=0.2)


def test_ports_and_silent_hosts_send_nothing(chain):
    lab = chain(silent={"h1", "h2", "h3"})
    lab.move_host("h1", "s2", announce=False)
    for switch in ("s1", "s2"):
        counts = lab.ofctl(switch, "dump-ports").split()
        assert {word for word in counts if word.startswith("pkts=")} == {"pkts=0,"}
    assert lab.ping("h1", "h3")


def test_wrong_names_are_explained(chain):
    lab = chain()
    with pytest.raises(LabError, match=r"no host 'h9'\. Choose from: h1, h2, h3"):
        lab.ping("h1", "h9")
    with pytest.raises(LabError, match="Cannot run no-such-program"):
        lab.run("h1", "no-such-program")


def test_open_vswitch_alone(dummy_ovs):
    dummy_ovs.add_bridge("br0", 0x1A, ports={1: "one", 2: "two"})
    dummy_ovs.ofctl("br0", "add-flow", "in_port=1,actions=2")
    dummy_ovs.appctl("netdev-dummy/receive", "one", ethernet(BROADCAST, "02:00:00:00:00:01", b"").hex())
    wait_until(lambda: "tx pkts=1," in dummy_ovs.ofctl("br0", "dump-ports", 2))
    assert "dpid:000000000000001a" in dummy_ovs.ofctl("br0", "show")


def test_switches_retry_their_controller_every_second(chain):
    lab = chain()
    wait_until(lambda: lab.network.ovs.log.count("connection failed") > 2)
    assert "waiting 2 seconds" not in lab.network.ovs.log
