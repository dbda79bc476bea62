import pytest

from disco_agents.lab.graphs import load_topology
from disco_agents.schemas.text_file import ConfigError

GML = """\
# One "quote
Creator "graph [ area 5"
graph [
  node [ id 0 label "Z&#252;rich" area 0.10 Longitude 8.5 ]
  node [ id 1 label "Genève" area "0.10" ]
  node [ id 2 label 007 area 0.1 ]
  edge [ source 0 target 1 cost 2.0 ]
  edge [ source 1 target 0 ]
  edge [ source 1 target 1 ]
  edge [ source 1 target 2 cost "3" ]
]
"""
GRAPHML = """\
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="l" for="node" attr.name="label" attr.type="string"/>
  <key id="a" for="node" attr.name="area" attr.type="double"><default>0.10</default></key>
  <key id="c" for="edge" attr.name="cost" attr.type="double"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="l">Zürich</data></node>
    <node id="1"><data key="l">Genève</data></node>
    <node id="007"><data key="a">0.1</data></node>
    <edge id="e" source="0" target="1"><data key="c">2.0</data></edge>
    <edge id="e" source="1" target="0"/>
    <edge source="1" target="1"/>
    <edge source="1" target="007"><data key="c">3</data></edge>
  </graph>
</graphml>
"""
DOT = """\
graph net {
  node [label="\\N"]
  subgraph cluster_west { node [area=0.10]; z [label="Zürich"]; "Genève" }
  007 [area="0.1"]  // a comment
  z:east -- Genève [cost=2.0]
  Genève -- z
  edge [cost=3]
  Genève -- Genève -- {007}
}
"""
SAMPLES = {"net.gml": GML, "net.graphml": GRAPHML, "net.dot": DOT}


@pytest.fixture
def load(tmp_path):
    def load(name, text, encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_topology(tmp_path / name, **options)

    return load


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n")]
)
@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_gives_the_same_network(load, name, encoding, newline):
    topology = load(name, SAMPLES[name].replace("\n", newline), encoding)
    switches = [(switch.name, switch.area, switch.dpid) for switch in topology.switches]
    assert switches == [("Zürich", "0.10", 1), ("Genève", "0.10", 2), ("007", "0.1", 3)]
    links = [(link.a, link.b, link.cost) for link in topology.links]
    assert links == [("Zürich", "Genève", 2), ("Zürich", "Genève", 1), ("Genève", "007", 3)]
    assert {area.name: area.parent for area in topology.areas} == {"0": None, "0.10": "0", "0.1": "0"}


def test_a_code_page_where_the_format_or_the_file_names_it(load):
    expected = load("net.gml", GML)
    assert load("net.gml", GML, "latin-1") == expected
    for encoding in ("iso-8859-1", "gbk"):
        assert load("net.graphml", GRAPHML.replace("utf-8", encoding), encoding) == expected


def test_the_habits_of_the_topology_zoo(load):
    topology = load(
        "Zoo.GML",
        """graph [ hierarchic 1 label "Zoo" Note "Two

        lines [sic]" multigraph 0
        node [ id 0 label "None" Internal 1 ] node [ id 1 label "None" ] node [ id 2 label "None-2" ]
        node [ id 3 label "" Latitude -1.5E1 ]
        edge [ source 0 target 1 id "e0" LinkLabel "< 10 Gbps" key 0 ]
        edge [ source 0 target 1 id "e1" key 0 ] ]""",
        areas=1,
    )
    assert [switch.name for switch in topology.switches] == ["None", "None-3", "None-2", "3"]
    assert len(topology.links) == 2


def test_a_lab_file_keeps_its_own_areas(load):
    text = "areas: {no: [s1], b: [s2]}\nlinks: [[s1, s2]]"
    assert [switch.area for switch in load("lab.yml", text).switches] == ["no", "b"]
    with pytest.raises(ConfigError, match="sets its own areas"):
        load("lab.yml", text, areas=1)


def test_opposite_arrows_are_one_cable(load):
    topology = load("net.gv", "digraph { a -> b [cost=2]; b -> a [cost=2]; c -> b }")
    assert [(link.a, link.b, link.cost) for link in topology.links] == [("a", "b", 2), ("c", "b", 1)]


@pytest.mark.parametrize(
    ("name", "switches", "links"), [("topozoo/Abilene", 11, 14), ("sndlib/polska", 12, 18)]
)
def test_topohub_names(name, switches, links):
    topology = load_topology(name, areas=3)
    assert (len(topology.switches), len(topology.links), len(topology.areas)) == (switches, links, 3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gml", "", "not valid GML"),
        ("a.gml", "graph [\n node [ id 0 ]\n node [ id 1 ; ]\n]", "line 3: not valid GML"),
        ("a.gml", "graph [ node 1 ]", "not valid GML"),
        ("a.gml", "graph [ node [ id 0 ] edge [ source 0 target 9 ] ]", "undefined target 9"),
        ("a.gml", "graph [ ]", "no nodes"),
        ("a.graphml", "<graphml>", "not valid GraphML"),
        ("a.graphml", "<html/>", "not valid GraphML"),
        ("a.dot", "graph { a -- }", "not valid DOT"),
        ("a.dot", "graph { a -- b [cost=1.5] }", "edge a - b: the cost 1.5 is not a whole number"),
        ("a.dot", "graph { a -- b [cost=0] }", "from 1 to 65535"),
        ("a.dot", "graph { a -- b [cost=high] }", "the cost high"),
        ("a.dot", "digraph { a -> b [cost=2]; b -> a }", "directions differ"),
        ("a.dot", "graph { a [area=x]; b }", "node b has no area"),
        ("a.dot", 'graph { a [area=x]; b [area="x.y"] }', "`x` has both switches (a) and child areas"),
        ("a.dot", 'graph { a [area="x..y"] }', "empty level"),
        ("a.dot", 'graph { a [area="far east"] }', "not a valid name"),
        ("a.dot", 'graph { a [area="link.x"] }', "reserved"),
        ("a.csv", "a,b", "unknown format"),
    ],
)
def test_bad_files_are_explained(load, capsys, name, text, message):
    with pytest.raises(ConfigError) as caught:
        load(name, text)
    assert name in str(caught.value)
    assert message in str(caught.value)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("source", ["gone.gml", "gone.graphml", "gone.dot", "topozoo/Atlantis"])
def test_missing_sources(source):
    with pytest.raises(ConfigError, match=r"(?i)no such file"):
        load_topology(source)
