"""M-LLDP as other LLDP agents see it (IEEE 802.1AB), and as nodes of the first release do."""

import asyncio
from dataclasses import replace

import pytest
from os_ken.lib.packet import lldp

from disco_agents.messenger import mlldp
from disco_agents.sim.simulation import Simulation
from tests.core.support import links, losing_nothing, problems
from tests.instances.support import shaped
from tests.sim.support import network, simulated

SOURCE = bytes.fromhex("0ed15c000001")
PROBE = mlldp.Probe("campus", 2**63 + 5, 7, b"12345678", (b"abcdefgh",), ("192.0.2.1", 5672), 3)
BODY = (
    "0402073706020078fe4e0026e117020663616d707573030880000000000000050401070504c0000201060216280808"
    "63616d7075732d310901030a1c31323334353637386162636465666768"
)
MADE_BY_THE_RELEASE = (
    f"0180c200000e0ed15c00000188cc02110738303030303030303030303030303035{BODY}a427b1ddb691daf54be41ecb0000"
)
READ_BY_THE_RELEASE = (
    f"0180c200000e0ed15c00000188cc020d07303263626566653238656462{BODY}315db299a6e8b7573e660a030000"
)


def test_nodes_of_both_releases_read_each_other():
    assert mlldp.decode(bytes.fromhex(MADE_BY_THE_RELEASE), b"secret") == PROBE
    assert mlldp.encode(PROBE, SOURCE, "campus-1", b"secret").hex() == READ_BY_THE_RELEASE


def heard(sim, host):
    """The TLVs of each LLDP frame that has reached a host."""
    frames = (frame for frame in sim.hosts[host].received if frame.startswith(mlldp.LLDP_ADDRESS))
    return [lldp.lldp.parser(frame[14:])[0].tlvs for frame in frames]


@pytest.mark.parametrize("dpid", [1, 2**64 - 1])
@simulated
async def test_equal_datapath_ids_in_two_areas_have_two_chassis_ids(dpid):
    topology = network({"a": "A", "b": "B"}, "AB", hosts="AB")
    twins = tuple(replace(switch, dpid=dpid) for switch in topology.switches)
    async with Simulation(replace(topology, switches=twins)) as sim:
        [one], [other] = ({tlvs[0].chassis_id for tlvs in heard(sim, host)} for host in ("hA", "hB"))
        assert one != other
        assert await sim.ping("hA", "hB")


@simulated
async def test_the_last_instance_to_stop_sends_a_ttl_of_0_and_cuts_nothing():
    async with Simulation(shaped(network({"a": "A", "b": "BC"}, "AB BC"), b={"instances": 2})) as sim:
        async with losing_nothing(sim, ("hA", "hC")):
            await sim.stop_node("b")
            await sim.converge()
            assert all(tlvs[2].ttl for tlvs in heard(sim, "hC"))
            assert problems(sim, "a") == ""

            await sim.stop_node("b")
            await asyncio.sleep(3)
        *_, before, last = heard(sim, "hC")
        assert [type(tlv) for tlv in last] == [lldp.ChassisID, lldp.PortID, lldp.TTL, lldp.End]
        assert (last[0].chassis_id, last[1].port_id, last[2].ttl) == (b"b/3", before[1].port_id, 0)
        assert (before[0].chassis_id, links(sim, "a")) == (b"b/3", ["AB"])
