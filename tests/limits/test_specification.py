"""What OpenFlow 1.3 leaves undefined, or bounds, and Open vSwitch would let pass."""

import struct
from collections import defaultdict
from itertools import combinations

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow import codec, punts
from disco_agents.openflow.model_packet import match_bits
from disco_agents.openflow.port_table import PortTable
from disco_agents.sim.simulation import Simulation
from tests.sim.support import network, simulated


@simulated
async def test_no_frame_matches_two_rules_of_one_priority():
    cables = "AB BC CA DE BD CE EF FA Ax Dx Fx"
    topology = network({"a": "ABC", "b": "DE", "c": "F"}, cables, bridges="x", hosts="ACEFx")
    async with Simulation(topology) as sim:
        for switch in sim.switches.values():
            rivals = defaultdict(list)
            for rule in switch.tables:
                rivals[rule.table, rule.priority].append((*match_bits(rule.match), rule))
            assert len(rivals) > 20
            for rules in rivals.values():
                for (value, mask, one), (other_value, other_mask, other) in combinations(rules, 2):
                    assert (value ^ other_value) & mask & other_mask, (one, other)


@pytest.mark.parametrize(
    ("number", "config", "state", "usable"),
    [
        (1, 0, 0, True),
        (1, ofp.OFPPC_NO_RECV, 0, False),
        (1, ofp.OFPPC_NO_FWD, 0, False),
        (1, 0, ofp.OFPPS_BLOCKED, False),
        (0, 0, 0, False),
        (ofp.OFPP_LOCAL, 0, 0, False),
    ],
)
def test_barred_and_reserved_ports_are_not_used(number, config, state, usable):
    table = PortTable()
    table.apply(*codec.read_ports(struct.pack("!I28xII24x", number, config, state)))
    assert any(port.up for port in table.ports.values()) == usable


def test_ports_with_any_numbers_have_meters_of_their_own():
    numbers = (1, 2, 2049, 4097, 65279, ofp.OFPP_MAX)
    rules = punts.punt_rules([Port(PortId("a", 1, number), PortKind.EDGE) for number in numbers], 100)
    uses = {(rule.meter.id, dict(rule.match)["in_port"]) for rule in rules if rule.meter}
    assert len(dict(uses)) == len(uses) == 2 * len(numbers)
