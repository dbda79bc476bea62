"""What `disco doctor` makes of a switch's table, group and meter features, as they come on the wire."""

import struct

from disco_agents.openflow import requirements
from disco_agents.openflow.rules import Failover, Output, PopVlan, PushVlan, SetField
from disco_agents.sim.simulation import Simulation
from tests.limits.support import burst, spray
from tests.reservations.support import add, rated
from tests.sim.support import network, simulated
from tests.switches.scripted import MULTIPART, ScriptedSwitch, message

METER_MOD = 29
GROUP_FEATURES, METER_FEATURES, TABLE_FEATURES = 8, 11, 12
PUSH_VLAN, ETH_SRC = 17, 4


class Modest(ScriptedSwitch):
    def __init__(self, port, dpid, features):
        self.features, self.meter_ids = features, set()
        super().__init__(port, dpid)

    def _answer(self, kind, xid, body):
        if kind == METER_MOD:
            self.meter_ids.add(int.from_bytes(body[4:8]))
        super()._answer(kind, xid, body)

    def _report(self, xid, what):
        if what in self.features:
            self.send(message(MULTIPART + 1, xid, struct.pack("!HH4x", what, 0) + self.features[what]))
        else:
            super()._report(xid, what)


def table(number, without_action=None, unmasked=None, metadata=2**64 - 1):
    actions = b"".join(struct.pack("!HH", kind, 4) for kind in range(28) if kind != without_action)
    fields = b"".join(struct.pack("!HBB", 0x8000, n << 1 | (n != unmasked), 0) for n in range(40))
    body = b"".join(
        struct.pack("!HH", kind, 4 + len(ids)) + ids + bytes(-(4 + len(ids)) % 8)
        for kind, ids in ((6, actions), (8, fields))
    )
    return struct.pack("!HB37xQQ8x", 64 + len(body), number, metadata, metadata) + body


def meters(most, flags=0b1111):
    return struct.pack("!IIIBB2x", most, 0b10, flags, 1, 0)


SWITCHES = {
    1: ({METER_FEATURES: meters(16), TABLE_FEATURES: table(0) + table(2)}, True, "16 meters"),
    2: ({METER_FEATURES: meters(16, flags=0b1001)}, True, "no meters with rates in frames, bursts"),
    3: (
        {GROUP_FEATURES: struct.pack("!10I", 0b1111, 0, *[99] * 4, *[~(1 << PUSH_VLAN) % 2**32] * 4)},
        True,
        "no fast-failover groups with push_vlan",
    ),
    4: (
        {TABLE_FEATURES: b"".join(table(number, without_action=PUSH_VLAN) for number in range(20))},
        False,
        "lacks the action push_vlan in tables 2, 3, 4",
    ),
    5: ({TABLE_FEATURES: table(0, unmasked=ETH_SRC)}, False, "lacks a masked match on eth_src in table 0"),
    6: ({TABLE_FEATURES: table(6, metadata=0xFFFF)}, False, "lacks 49 bits of metadata in table 6"),
    7: ({TABLE_FEATURES: table(0)[:64].replace(b"\0", b"\1")}, True, "254 tables"),
}


def findings(node):
    return {finding["check"]: finding for finding in node.get("doctor")}


def test_what_a_switch_lacks_is_named_and_its_meter_ids_are_kept_to(start, request):
    node, switches = start().ready(), {}
    for dpid, (features, _, _) in SWITCHES.items():
        switches[dpid] = Modest(node.port, dpid, features)
        request.addfinalizer(switches[dpid].close)
    for dpid in SWITCHES:
        node.wait_synced(dpid)
    assert switches[1].meter_ids and switches[1].meter_ids <= set(range(1, 17))
    found = findings(node)
    for dpid, (_, ok, words) in SWITCHES.items():
        finding = found[f"switch {dpid}"]
        assert (finding["ok"], not finding["remedy"]) == (ok, ok) and words in finding["detail"], finding


ACTIONS = {Output: "output", PushVlan: "push_vlan", PopVlan: "pop_vlan", Failover: "group"}


def needs_of(rule):
    yield from (("mask" if isinstance(value, tuple) else "match", name) for name, value in rule.match)
    for action in rule.actions:
        yield ("set", action.name) if isinstance(action, SetField) else ("action", ACTIONS[type(action)])
    parts = {"meter": rule.meter, "write_metadata": rule.metadata, "apply_actions": rule.actions}
    yield from (("instruction", name) for name, part in parts.items() if part)
    yield from [("goto", str(rule.goto))] if rule.goto else ()


@simulated
async def test_the_requirements_cover_the_rules():
    topology = network({"a": "ABD", "b": "C"}, "AB BD DA BC DC Bx Cx", bridges="x", hosts="ABCx")
    async with Simulation(rated(topology)) as sim:
        await sim.warm_up()
        for protocol in ("tcp", "udp"):
            await add(sim, "hA", "hC", "1M", protocol=protocol, src_port=1, dst_port=2)
        burst(sim, "hA", spray, 400)
        await sim.ping("hB", "hC")
        rules = [rule for switch in sim.switches.values() for rule in switch.tables]
    lists = requirements.FORWARDING, requirements.GROUPS, requirements.METERS, requirements.RESERVATIONS
    listed = {(number, need) for each in lists for number, needs in each.items() for need in needs}
    assert {(rule.table, need) for rule in rules for need in needs_of(rule)} - listed == set()
