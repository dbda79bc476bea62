"""What real TCP and UDP get through the meters. `benchmarks.bandwidth` has more rates and longer runs."""

import pytest

from tests.labkit import topology
from tests.reservations.support import M

pytestmark = pytest.mark.real

SECONDS = 4


def test_cubic_gets_its_rate_inside_and_beside_a_reservation_and_a_flood_no_more(make_lab):
    hosts = {f"{name}{switch}": f"s{switch}" for name in ("tcp", "udp", "other") for switch in (1, 2)}
    network = topology(
        areas={"a": ["s1", "s2"]}, links=[{"between": ["s1", "s2"], "rate": "20M"}], hosts=hosts
    )
    lab = make_lab(network, brokers=None)
    lab.wait_connected()
    rates = {"tcp": 4 * M, "udp": 4 * M}
    for name, rate in rates.items():
        lab.disco("a", "reserve", "add", lab.ip(f"{name}1"), lab.ip(f"{name}2"), "--bandwidth", rate)
    rates["other"] = 0.96 * 20 * M - sum(rates.values())
    transfers = {
        name: lab.tcp(f"{name}1", f"{name}2", SECONDS, congestion="cubic") for name in ("tcp", "other")
    }
    transfers["udp"] = lab.udp("udp1", "udp2", 2 * rates["udp"], SECONDS)
    shares = {name: transfer.wait().rate / rates[name] for name, transfer in transfers.items()}
    assert all(0.9 <= share <= 1.1 for share in shares.values()), shares
