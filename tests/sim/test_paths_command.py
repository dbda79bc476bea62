import json

import pytest

from tests.cli.command import disco

GRAPH = """graph [
  node [ id 0 label "A" area "west.1" ]
  node [ id 1 label "B" area "west.2" ]
  node [ id 2 label "New York" area "east" ]
  node [ id 3 label "D" area "east" ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
  edge [ source 0 target 2 cost 5 ]
  edge [ source 2 target 3 ]
]"""


@pytest.fixture
def graph(tmp_path):
    (tmp_path / "net.gml").write_text(GRAPH)
    return tmp_path / "net.gml"


def paths(*arguments):
    result = disco("sim", "paths", *arguments)
    assert (result.returncode, result.stderr) == (0, "")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert {tuple(line) for line in lines} == {("src", "dst", "path")}
    return {(line["src"], line["dst"]): line["path"] for line in lines}


def test_each_ordered_pair_gets_a_line(graph):
    found = paths(graph)
    assert len(found) == 12
    assert found["A", "D"] == ["A", "B", "New York", "D"] == found["D", "A"][::-1]


def test_a_cut_loses_what_has_no_other_way_and_spares_the_rest(graph):
    found = paths(graph, "--cut", "D", "New York", "--seed", 3)
    assert {pair for pair, path in found.items() if path is None} == {pair for pair in found if "D" in pair}


def test_a_cut_shows_the_detour_that_the_switches_take_alone(graph):
    found = paths(graph, "--cut", "B", "New York")
    assert found["A", "D"] == ["A", "B", "A", "New York", "D"]
    assert all(found.values())


def test_a_named_topology_is_split_as_asked():
    found = paths("topozoo/Abilene", "--areas", 4, "--tiers", 3)
    assert len(found) == 110
    assert all(found.values())


@pytest.mark.parametrize(
    ("cut", "message"),
    [(("A", "D"), "no link joins A and D. A is linked to: B, New York"), (("A", "New Yrok"), "New York")],
)
def test_a_cut_must_name_a_link(graph, cut, message):
    result = disco("sim", "paths", graph, "--cut", *cut)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr
