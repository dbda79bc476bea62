"""A real network stack answers the probes that keep a quiet host known."""

import pytest

from disco_agents.lab.waiting import wait_until
from disco_agents.openflow.probes import PORT_PREFIX
from tests.labkit import topology
from tests.real.support import counter

pytestmark = pytest.mark.real


def test_a_quiet_host_stays_and_a_vanished_one_goes(make_lab):
    area = {"switches": ["s1"], "config": {"hosts": {"probe_after": "2s"}}}
    lab = make_lab(topology(areas={"a": area}, hosts={"quiet": "s1", "gone": "s1"}), brokers=None)
    for ipv6 in (False, True):
        lab.wait_connected(ipv6=ipv6)

    def answers():
        return {frame.ethertype for frame in seen.sent("quiet") if frame.data.startswith(PORT_PREFIX)}

    with lab.capture("quiet") as seen:
        lab.cut("gone", silently=True)
        wait_until(lambda: counter(lab, "a", "hosts_aged"))
        wait_until(lambda: answers() == {0x0806, 0x86DD})
    (host,) = lab.show("a", "hosts")
    assert {lab.ip("quiet"), lab.ip("quiet", ipv6=True)} <= set(host["ips"])
    assert counter(lab, "a", "hosts_aged") == 1
