"""Each parser takes damaged input: it reads it or refuses it in its own way, and never fails otherwise."""

import struct
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from disco_agents.lab.graphs import load_topology
from disco_agents.messenger import mlldp
from disco_agents.openflow import codec, host_rules, pipeline, punts
from disco_agents.openflow.recovery import Inheritance
from disco_agents.openflow.rules import Bucket, Cause, Failover, Meter, Output, Rule, cookie, match
from disco_agents.schemas import text_file, yaml_file
from disco_agents.schemas.config import load_config
from disco_agents.schemas.text_file import ConfigError
from disco_agents.sim.simulation import Simulation
from tests.graphs.test_files import SAMPLES
from tests.sim.support import network, simulated

repeatably = settings(derandomize=True, database=None, deadline=None, max_examples=40)

CONFIG = "area: a\nsecret: long-enough-for-any-check\nmessenger: {driver: memory}\n"
FILES = {
    **SAMPLES,
    "lab.yaml": "areas: {a: [s1], b: {switches: [s2], parent: a}}\nlinks: [[s1, s2]]\nhosts: {h: s1}\n",
    "node.conf": CONFIG + 'openflow: {listen: "[::1]:1"}\nports: [{switch: 0x1, port: 3, capacity: 2M}]\n',
}
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'.format


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 3))):
        at, source = (draw(st.integers(0, len(data))) for _ in range(2))
        patch = draw(st.binary(max_size=2) | st.just(data[source : source + 8]))
        data = data[:at] + patch + data[at + draw(st.sampled_from([0, len(patch), 1, 9, len(data)])) :]
    return data


def load(path: Path, data: bytes):
    path.write_bytes(data)
    return load_config(path, warn=False) if path.suffix == ".conf" else load_topology(path)


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_read_or_explained(tmp_path, name):
    assert load(tmp_path / name, FILES[name].encode())

    @repeatably
    @given(damaged(FILES[name].encode()))
    def check(data):
        try:
            load(tmp_path / name, data)
        except ConfigError as error:
            assert str(error).startswith(str(tmp_path / name))

    check()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gml", "graph [ node [ id " + "1" * 5000 + " ] ]", "not valid GML"),
        ("a.gml", 'graph [\n node [ id 0 note " ]\n\n]', "line 2: not valid GML (a quote is not closed)"),
        ("a.gml", 'graph [ node [ id 0 label "&#55296;" ] ]', "node `0` has no usable name"),
        ("a.gml", 'graph [ node [ id 0 label "a" label "b" ] ]', "node `0` has no usable name"),
        ("a.gml", "graph [ \x1b[2J ]", r"cannot tokenize \x1b[2J"),
        ("a.graphml", GRAPHML("<graph><node/></graph>"), "a node has no id"),
        ("a.graphml", GRAPHML('<graph><node id="a"/><edge source="a" target="b"/></graph>'), "ends at b"),
        ("a.graphml", GRAPHML('<graph><node id="a"><graph><node id="b"/></graph></node></graph>'), "nested"),
        ("a.graphml", GRAPHML('<graph><node id="a" yfiles.foldertype="group"/></graph>'), "not valid"),
        ("a.graphml", GRAPHML("<a>" * 3000 + "</a>" * 3000), "not valid GraphML"),
        ("a.graphml", '<?xml version="1.0" encoding="undefined"?>\xff', "Save the file as UTF-8"),
        ("a.dot", "graph { a -- b }\n c -- d }", "line 2: this follows the end of the graph"),
        ("a.dot", "graph " + "{" * 30 + "a" + "}" * 30, "braces nest over 6 deep"),
        ("a.dot", 'graph { "" -- b }', "no usable name"),
        ("a.conf", CONFIG + r'instance: "\U99999999"', "line 4: an escape"),
        ("a.conf", CONFIG + r'state_dir: "C:\0ld"', "line 4: state_dir: a backslash makes a control"),
        ("a.conf", CONFIG + "hosts: {probe_after: " + "9" * 400 + "}", "not a duration"),
        ("a.conf", CONFIG + "x: " + "[" * 600, "nest too deeply"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_what_once_crashed_or_was_misread(tmp_path, name, text, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path / name, text.encode("latin-1"))
    assert message in str(caught.value)


def test_braces_in_dot_text_and_comments_do_not_count(tmp_path):
    text = 'graph { /* } */ a [note="}\\"}"]; b [note=<<b>}</b>>] // }\n a -- b }\n# the end\n'
    assert len(load(tmp_path / "a.dot", text.encode()).links) == 1


def test_a_file_cannot_be_or_expand_to_any_size(tmp_path, monkeypatch):
    monkeypatch.setattr(yaml_file, "_MAX_VALUES", 1000)
    monkeypatch.setattr(text_file, "_MOST_MEBIBYTES", 1)
    doubling = "".join(f"a{n + 1}: &a{n + 1} {{<<: *a{n}, <<: *a{n}}}\n" for n in range(40))
    with pytest.raises(ConfigError, match="too many values"):
        load(tmp_path / "a.conf", f"a0: &a0 {{}}\n{doubling}".encode())
    with pytest.raises(ConfigError, match="larger than 1 MiB"):
        load_config("/dev/zero")


@pytest.mark.parametrize(
    "fields",
    [{"switch": 2**64}, {"port": 2**32}, {"area": "a" * 64}, {"broker": ("mq", 2**16)}, {"nonce": bytes(9)}],
)
def test_a_signed_probe_is_still_checked(fields):
    probe = mlldp.Probe(**{"area": "a", "switch": 1, "port": 1, "nonce": bytes(8)} | fields)
    with pytest.raises(mlldp.BadProbe, match="malformed"):
        mlldp.decode(mlldp.encode(probe, bytes(6), "a-1", b"secret"), b"secret")


@pytest.mark.parametrize("host", ["a" * 300, "me@elsewhere/", "bücher.example"], ids=["long", "URL", "IDN"])
def test_a_broker_without_a_usable_name_costs_no_link(host):
    probe = mlldp.Probe("a", 1, 1, bytes(8), broker=(host, 5672))
    assert mlldp.decode(mlldp.encode(probe, bytes(6), "a-1", b"secret"), b"secret").broker is None


def reported(rule):
    """As an entry of a switch's flow statistics."""
    rest = codec.add_rule(rule)[48:]
    return struct.pack("!HBx8xH10xQ16x", 48 + len(rest), rule.table, rule.priority, rule.cookie) + rest


def take_over(part):
    rules = [entry.rule for entry, _ in codec.read_rules(part, {}, {})]
    return (
        rules,
        host_rules.read_hosts("a", 1, rules),
        host_rules.read_unicast(rules),
        Inheritance.read(rules),
    )


ARRIVAL = reported(Rule(0, 0, match(in_port=1, metadata=5), cookie(Cause.PUNT)))[48:]
TABLES = b"".join(map(reported, [*pipeline.switch_rules(1, [], [], False)[::4], *punts.punt_rules([], 0)]))
BUCKETS = codec.pack_buckets(Failover((Bucket(1, (Output(1),)),)))
MESSAGES = {
    "rules": (take_over, TABLES),
    "sources": (codec.read_sources, TABLES),
    "groups": (codec.read_groups, struct.pack("!HBxI", 8 + len(BUCKETS), 3, codec.GROUP_IDS[0]) + BUCKETS),
    "meters": (codec.read_meters, b"\0\x18" + codec.set_meter(Meter(1, 1000), exists=False)[10:]),
    "meter drops": (codec.read_meter_drops, struct.pack("!IH34xQ8x", 1, 56, 7)),
    "packet-in": (codec.read_packet_in, bytes(16) + ARRIVAL + bytes(20)),
    "removal": (
        lambda body: [codec.read_removed(body)],
        cookie(Cause.PORT).to_bytes(8) + bytes(32) + ARRIVAL,
    ),
    "port": (codec.read_port_status, bytes(72)),
    "counters": (codec.read_counters, bytes(112)),
    "error": (codec.read_error, b"\0\5\0\1"),
}


@pytest.mark.parametrize("kind", MESSAGES)
def test_a_damaged_message_of_a_switch_is_read_or_called_malformed(kind):
    read, whole = MESSAGES[kind]
    list(read(whole))

    @repeatably
    @given(damaged(whole))
    def check(data):
        with suppress(*codec.MALFORMED):
            list(read(data))

    check()


@simulated
async def test_a_trace_passes_over_rules_that_it_cannot_run():
    async with Simulation(network({"a": "AB"}, "AB")) as sim:
        node, strays = (
            sim.nodes["a"],
            [
                Rule(0, 99, match(tunnel_id=1), cookie(Cause.PORT)),
                Rule(0, 98, (), cookie(Cause.PORT), (codec.UNREADABLE,)),
            ],
        )
        installed = node.network.installed_rules
        node.network.installed_rules = lambda dpid: [*installed(dpid), *strays]
        trace = await node.report.trace(sim.hosts["hA"].mac, sim.hosts["hB"].mac)
        assert [hop.switch for hop in trace.hops] == [1, 2]
