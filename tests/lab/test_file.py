"""Reading lab files."""

from pathlib import Path

import pytest

from disco_agents.schemas.lab import load_lab
from disco_agents.schemas.topology import AreaSpec, HostSpec, LinkSpec, SwitchSpec
from disco_agents.schemas.yaml_file import ConfigError

EXAMPLES = Path(__file__).parents[2] / "examples"
NETWORK = """\
areas: {a: [s1], b: [s2]}
links: [[s1, s2]]
hosts: {h1: s1, h2: s2}
"""
STAGES = NETWORK + "steps:\n  - scenario:\n      stages:\n"
FULL = """\
areas:
  core:
  no: {switches: [s1], parent: core, config: {hosts: {probe_after: 5s}}}
  0.10: [s2]
bridges: [lan]
links:
  - [s1, lan]
  - {between: [s1, s2], cost: 3, rate: 10 Mbit/s, delay: 5ms}
hosts:
  h1: lan
  h2: {at: s2, mac: 02-AA-00-00-00-07, addresses: [192.0.2.7/24]}
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "lab.yaml").write_bytes(text.encode(encoding))
    return load_lab(tmp_path / "lab.yaml")


@pytest.mark.parametrize(
    ("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
def test_a_file_becomes_a_topology(tmp_path, newline, encoding):
    topology = load(tmp_path, FULL.replace("\n", newline), encoding).topology()
    assert topology.areas == (
        AreaSpec("core"),
        AreaSpec("no", "core", {"hosts": {"probe_after": "5s"}}),
        AreaSpec("0.10"),
    )
    assert topology.switches == (SwitchSpec("s1", "no", 1), SwitchSpec("s2", "0.10", 2))
    assert topology.links == (LinkSpec("s1", "lan"), LinkSpec("s1", "s2", 3, 10_000_000, 0.005))
    assert topology.hosts == (
        HostSpec("h1", "lan", "02:00:00:00:00:01", ("10.0.0.1/8", "fd00::1/64")),
        HostSpec("h2", "s2", "02:aa:00:00:00:07", ("192.0.2.7/24",)),
    )


def test_a_switch_can_be_given_its_datapath_id(tmp_path):
    lab = load(tmp_path, "areas: {a: [s1, s2, s3]}\ndatapath_ids: {s2: 0xffffffffffffffff}")
    assert [switch.dpid for switch in lab.topology().switches] == [1, 2**64 - 1, 3]


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.yaml")))
def test_the_examples_load(name):
    assert load_lab(EXAMPLES / f"{name}.yaml").steps


@pytest.mark.parametrize(
    ("text", "line", "key", "remedy"),
    [
        ("", 1, "areas", "Add `areas:`"),
        ("areas:\n  a: [s1]\n  b: [s1]", 3, "areas.b", "declared twice"),
        ("areas:\n  a: {parent: b}\n  b: {parent: a}", 2, "areas.a.parent", "cycle"),
        ("areas:\n  a: {parent: cor}\n  core:", 2, "areas.a.parent", "Did you mean `core`"),
        ("areas:\n  a:\n    config:\n      hosts: {probe_after: soon}", 4, "probe_after", "not a duration"),
        ("areas:\n  a:\n    config:\n      agnets: []", 4, "config.agnets", "Did you mean `agents`"),
        ("areas:\n  a:\n    config:\n      area: b", 4, "config.area", "The lab sets"),
        ("areas: {a: [s1]}\nlinks:\n  - [s1, s22]", 3, "links[0]", "no switch or bridge `s22`"),
        ("areas: {a: [s1]}\nlinks:\n  - s1 s2", 3, "links[0]", "Write [first, second]"),
        ("areas: {a: [s1]}\nhosts:\n  s1: s1", 3, "hosts.s1", "Choose another"),
        ("areas: {a: [s1]}\nhosts:\n  h: {at: s1, addresses: [10.0.0.1]}", 3, "addresses[0]", "10.0.0.1/8"),
        ("areas: {a: [s1]}\nhosts:\n  h: {at: s1, mac: ff:ff:ff:ff:ff:ff}", 3, "hosts.h.mac", "unicast"),
        ("areas: {a: [s1]}\ndatapath_ids: {s11: 5}", 2, "datapath_ids.s11", "Did you mean `s1`"),
        ("areas: {a: [s1, s2]}\ndatapath_ids: {s1: 2}", 2, "datapath_ids.s1", "`s2` has this id too"),
        ("areas: {a: [s1]}\ndatapath_ids: {s1: 0}", 2, "datapath_ids.s1", "Choose another"),
        (NETWORK + "brokers: many", 4, "brokers", "per-area"),
        (NETWORK + "steps:\n  - pnig: all", 5, "steps[0].pnig", "Did you mean `ping`"),
        (NETWORK + "steps:\n  - ping", 5, "steps[0]", "key: value"),
        (NETWORK + "steps:\n  - ping:", 5, "steps[0]", "ping: all"),
        (NETWORK + "steps:\n  - ping: all\n    say: hello", 5, "steps[0]", "one thing"),
        (NETWORK + "steps:\n  - ping: [h1, h1]", 5, "steps[0].ping", "two hosts"),
        (NETWORK + "steps:\n  - tcp: {flows: [[h1, h3]]}", 5, "steps[0].tcp.flows", "no host `h3`"),
        (NETWORK + "steps:\n  - cut: [s1, h1]", 5, "steps[0].cut", "Name one from `links`"),
        (NETWORK + "steps:\n  - freeze: a-2", 5, "steps[0].freeze", "no area or instance `a-2`"),
        (STAGES + "      - {name: x, do: [{kill: z}]}", 7, "stages[0].do[0].kill", "no area or instance `z`"),
        (STAGES + "      - {name: x, do: [{cut: [s1, h1]}]}", 7, "do[0].cut", "Name one from `links`"),
        (STAGES + "      - {name: x, do: [{kill: a}], events: {join: z}}", 7, "events.join", "no area `z`"),
        (
            STAGES + "      - {name: x, do: [{kill: a}], max_lost: 0}",
            7,
            "max_lost",
            "Give the scenario a `ping`",
        ),
        (STAGES + "      - {name: x, do: [{kill: a}]}\n" * 2, 8, "stages[1].name", "Change one"),
        ("areas: {a: [s1]}\nbridges: [l]\nlinks:\n  - {between: [s1, l], bfd: 9ms}", 4, "bfd", "a switch"),
        (
            NETWORK + "steps:\n  - counter: {at: a, name: takeover, over: 1, rises: 0}",
            5,
            "name",
            "`takeovers`",
        ),
        (NETWORK + "steps:\n  - kill: {}", 5, "steps[0].kill", "{controller: AREA}"),
        (NETWORK + "steps:\n  - expect: {show: link}", 5, "expect.show", "Did you mean `links`"),
        (NETWORK + "steps:\n  - expect: {show: links, count: 3..2}", 5, "expect.count", "2..5"),
        (NETWORK + "steps:\n  - expect: {show: links, where: {local: {aera: a}}}", 5, "aera", "`area`"),
        (NETWORK + "steps:\n  - udp: {from: h1, to: h2, rate: 1M, duration: 1, max_loss: 1}", 5, "loss", "%"),
    ],
)
def test_an_error_names_line_key_and_remedy(tmp_path, text, line, key, remedy):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, text)
    assert caught.value.line == line
    assert key in str(caught.value) and remedy in str(caught.value)
