"""A flood on real Open vSwitch, at a rate that a busy machine carries too."""

import re

import pytest

from benchmarks.abuse import counters, first_ping, flood, make_lab, wait_ready
from disco_agents.lab.waiting import wait_until
from tests.labkit import print_logs

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def lab(lab_sandbox):
    with make_lab(packet_in_rate=20, sandbox=lab_sandbox) as lab:
        try:
            wait_ready(lab)
            yield lab
        finally:
            print_logs(lab)


@pytest.mark.parametrize("kind", ["scan", "spray"])
def test_a_flood_is_metered_and_others_are_served(lab, kind):
    leader, before = lab.leader("a"), counters(lab)
    offender = flood(lab, kind, rate=300)
    wait_until(lambda: (counters(lab) - before)["frames_metered"] > 300, 30, "the meter's drops")
    assert first_ping(lab, "new1", timeout=10)
    report = f"Switch 1 port {lab.port('a1', 'offender').port} has over 20 frames a second"
    assert report in " ".join(leader.show("status")["problems"])
    offender.stop()
    assert lab.leader("a") is leader
    assert not {"takeovers", "neighbours_lost", "frames_shed", "rules_refused", "rules_drifted"} & set(
        counters(lab) - before
    )


def test_made_up_addresses_do_not_fill_the_switchs_cache(lab):
    def wait_for(name, count):
        before = counters(lab)
        wait_until(lambda: (counters(lab) - before)[name] > count, 30, name)

    def offenders():
        return [host for host in lab.show("a", "hosts") if (host["switch"], host["port"]) == place]

    # Each host that the port keeps adds branches to its sieve, and an earlier flood may have left hundreds.
    place = 1, lab.port("a1", "offender").port
    lab.cut("offender")
    wait_until(lambda: not offenders(), what="the port's hosts to be forgotten")
    lab.repair("offender")
    lab.wait_connected(["offender", "near"])
    offender = flood(lab, "macof", rate=300)
    wait_for("sources_doubted", 20)
    wait_until(lambda: "priority=91" in lab.network.ovs.ofctl(lab.network.device("a1"), "dump-flows"))
    lab.network.ovs.appctl("revalidator/purge")
    wait_for("frames_metered", 600)
    cached = [flow for flow in lab.network.ovs.appctl("dpctl/dump-flows").splitlines() if "(0x0800)" in flow]
    for_one_source = [flow for flow in cached if re.search(r"eth\(src=[0-9a-f:]+[,)]", flow)]
    print(f"{len(cached)} cached flows, {len(for_one_source)} of them for one source")
    assert len(cached) < 300
    assert len(for_one_source) < len(cached) / 2  # Without the sieve, every frame has one.
    assert first_ping(lab, "new1", timeout=10)
    offender.stop()
    assert not {"rules_refused", "rules_drifted"} & set(counters(lab))
