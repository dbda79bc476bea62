"""One triangle, written the way each tool writes it."""

import networkx as nx
import pytest

from disco_agents.lab.graphs import load_topology
from disco_agents.schemas.text_file import ConfigError
from disco_agents.sim.te_data import generate

NAMES = ["Bern", "St Gallen", "Zürich"]
LINKS = {("Bern", "St Gallen"): 1000, ("Bern", "Zürich"): 1, ("St Gallen", "Zürich"): 2}


def graphml(body, more=""):
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns" {more}>{body}</graphml>'


def yed(kind):
    def node(name, label, shape="ShapeNode"):
        labels = f'<y:NodeLabel hasText="false"/><y:NodeLabel>{label}<y:LabelModel/></y:NodeLabel>'
        return f'<node id="{name}"><data key="d6"><y:{shape}>{labels}</y:{shape}></data></node>'

    return graphml(
        f"""<key for="node" id="d6" yfiles.type="nodegraphics"/>
        <key for="edge" id="d9" yfiles.type="edgegraphics"/>
        <key attr.name="cost" attr.type="int" for="edge" id="d7">
        <default xml:space="preserve">1</default></key>
        <graph edgedefault="directed" id="G">{node("n0", "Bern", "UMLClassNode")}
          <node id="n1" yfiles.foldertype="{kind}">
            <data key="d6"><y:ProxyAutoBoundsNode><y:Realizers active="0">
              <y:GroupNode><y:NodeLabel>East</y:NodeLabel></y:GroupNode>
            </y:Realizers></y:ProxyAutoBoundsNode></data>
            <graph edgedefault="directed" id="n1:">
              {node("n1::n0", "St Gallen")}{node("n1::n1", "Zürich", "SVGNode")}
              <edge id="n1::e0" source="n1::n0" target="n1::n1"><data key="d7">2</data></edge>
            </graph>
          </node>
          <edge id="e0" source="n0" target="n1::n0"><data key="d7">1000</data></edge>
          <edge id="e1" source="n1::n1" target="n0"><data key="d9"><y:PolyLineEdge/></data></edge>
        </graph>""",
        'xmlns:y="http://www.yworks.com/xml/graphml"',
    )


GROUPED = {
    "yed-open.graphml": yed("group"),
    "yed-closed.graphml": yed("folder"),
    "yed-live.graphml": graphml(
        """<key id="d4" for="node" attr.name="NodeLabels"/><key id="c" for="all" attr.name="cost"/>
        <graph edgedefault="directed">
          <node id="n0"><data key="d4"><y:Label Text="Bern"/></data><port name="p0"/></node>
          <node id="n1"><data key="d4"><y:Label Text="East"/></data><graph edgedefault="directed">
            <node id="n1::n0"><data key="d4">
            <y:Label> <y:Label.Text>St Gallen</y:Label.Text></y:Label></data></node>
            <node id="n1::n1"><data key="d4"><y:Label Text="Zürich"/></data></node>
          </graph></node>
          <edge source="n0" target="n1::n0" sourceport="p0"><data key="c">1000</data></edge>
          <edge source="n0" target="n1::n1"/><edge source="n1::n0" target="n1::n1"><data key="c">2</data>
          </edge>
        </graph>""",
        'xmlns:y="http://www.yworks.com/xml/yfiles-common/3.0"',
    ),
    "yed.gml": """Creator "yFiles" graph [ hierarchic 1 directed 1
        node [ id 0 label "Bern" graphics [ x -1.5 type "rectangle" ] ] node [ id 1 label "East" isGroup\t1 ]
        node [ id 2 label "St Gallen" gid 1 ] node [ id 3 label "Zürich" gid 1 ]
        edge [ source 0 target 2 cost 1000 ] edge [ source 3 target 0 ]
        edge [ source 2 target 3 cost 2 ] ]""",
    "clusters.dot": """graph { b [label=<<b>Bern</b>>]
        subgraph cluster_east { "St Gallen" -- Zürich [cost=2] }
        b -- "St Gallen" [cost=1e3]; b -- Zürich }""",
}
PLAIN = {
    "igraph.graphml": graphml(
        """<key id="v_name" for="node" attr.name="name" attr.type="string"/>
        <key id="e_cost" for="edge" attr.name="cost" attr.type="double"/>
        <graph id="G" edgedefault="undirected">
          <node id="n0"><data key="v_name">Bern</data></node>
          <node id="n1"><data key="v_name">St Gallen</data></node>
          <node id="n2"><data key="v_name">Zürich</data></node>
          <edge source="n0" target="n1"><data key="e_cost">1000</data></edge><edge source="n0" target="n2"/>
          <edge source="n1" target="n2"><data key="e_cost">2</data></edge>
        </graph>"""
    ),
    "igraph.gml": """Creator "igraph" Version 1 graph\n[ directed 0
        node\n[ id 0 name "Bern" ] node [ id 1 name "St Gallen" ] node [ id 2 name "Zürich" size Inf ]
        edge [ source 1 target 0 cost 1e+03 ] edge [ source 2 target 0 ]
        edge [ source 2 target 1 cost 2 ] ]""",
    "igraph.dot": """/* igraph's */ graph { 0 [ name=Bern ]; 1 [ name="St Gallen" ]; 2 [ name="Zürich" ];
        1 -- 0 [ cost=1000 ]; 2 -- 0 [ cost=NaN ]; 2 -- 1 [ cost=2 ]; }""",
    "gephi.graphml": graphml(
        """<key attr.name="label" attr.type="string" for="node" id="label"/>
        <key attr.name="weight" attr.type="double" for="edge" id="weight"/>
        <key attr.name="Cost" attr.type="integer" for="edge" id="cost"/>
        <graph edgedefault="directed">
          <node id="0"><data key="label">Bern</data></node><node id="1"><data key="label">St Gallen</data>
          </node>
          <node id="2"><data key="label">Zürich</data></node>
          <edge source="0" target="1" directed="false"><data key="cost">1000</data></edge>
          <edge source="0" target="2"><data key="weight">1.0</data></edge>
          <edge source="1" target="2"><data key="cost">2</data></edge>
        </graph>"""
    ),
    "gephi.gml": """graph [ Creator Gephi directed 0
        node [ id 0 label "Bern" capital true ] node [ id 1 Label "St Gallen" ] Node [ id 2 label "Zürich" ]
        edge [ id 0 source 0 target 1 value 1.0 Cost 1000 ] Edge [ source 0 target 2 ]
        edge [ source 1 target 2 COST "2" ] ]""",
    "cytoscape.graphml": graphml(
        """<key attr.name="name" attr.type="string" for="node" id="name"/>
        <key attr.name="name" attr.type="string" for="edge" id="name"/>
        <key attr.name="cost" attr.type="double" for="edge" id="cost"/>
        <key attr.name="name" attr.type="string" for="graph" id="name"/>
        <graph edgedefault="directed" id="Swiss"><data key="name">Swiss</data>
          <node id="72"><data key="name">Bern</data></node><node id="74"><data key="name">St Gallen</data>
          </node>
          <node id="76"><data key="name">Zürich</data></node>
          <edge source="72" target="74"><data key="cost">1000.0</data></edge>
          <edge source="72" target="76"><data key="name">Bern (interacts with) Zürich</data></edge>
          <edge source="74" target="76"><data key="cost">2.0</data></edge>
        </graph>"""
    ),
}
SNDLIB = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="pixel"><node id="Bern"/><node id="Chur"/><node id="Zürich"/></nodes>
  <links>
   <link id="L1"><source>Bern</source><target>Chur</target><setupCost>156.0</setupCost></link>
   <link id="L2"><source>Chur</source><target>Bern</target></link>
   <link id="L3"><source>Chur</source><target>Zürich</target>
    <preInstalledModule><capacity>40.0</capacity><cost>0.0</cost></preInstalledModule></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Bern</source><target>Zürich</target><demandValue> 7.0 </demandValue></demand>
 </demands>
</network>
"""


@pytest.fixture
def load(tmp_path):
    def load(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return load_topology(tmp_path / name)

    return load


def assert_triangle(topology):
    assert [switch.name for switch in topology.switches] == NAMES
    assert sorted((*sorted((link.a, link.b)), link.cost) for link in topology.links) == [
        (*ends, cost) for ends, cost in LINKS.items()
    ]


@pytest.mark.parametrize("name", PLAIN)
def test_each_tool_s_file_gives_the_triangle_without_a_warning(load, caplog, name):
    assert_triangle(load(name, PLAIN[name]))
    assert not caplog.text


@pytest.mark.parametrize("name", GROUPED)
def test_a_group_is_no_switch(load, caplog, name):
    assert_triangle(load(name, GROUPED[name]))
    (warning,) = caplog.messages
    assert f"{name}: warning: groups are left out" in warning


@pytest.mark.parametrize(
    ("suffix", "write"),
    [("gml", nx.write_gml), ("graphml", nx.write_graphml), ("dot", nx.nx_pydot.write_dot)],
)
@pytest.mark.parametrize("key", ["cost", "Cost"])
def test_what_networkx_writes(tmp_path, caplog, suffix, write, key):
    graph = nx.MultiGraph([(*ends, {key: cost}) for ends, cost in LINKS.items()])
    nx.set_node_attributes(graph, "x", "Area")
    write(graph, tmp_path / f"net.{suffix}")
    assert_triangle(topology := load_topology(tmp_path / f"net.{suffix}"))
    assert [area.name for area in topology.areas] == ["x"] and not caplog.text


def test_sndlib_s_xml_with_its_demands(load, tmp_path, caplog):
    topology = load("swiss.xml", SNDLIB, "latin-1")
    assert [(link.a, link.b) for link in topology.links] == [("Bern", "Chur"), ("Chur", "Zürich")]
    assert "`capacity` is left out" in caplog.text
    assert generate(str(tmp_path / "swiss.xml"), 1, 1, 0).matrices.tolist() == [[0, 7, 0, 0, 7, 0]]


@pytest.mark.parametrize(
    ("statements", "warning"),
    [
        ("a -- b [weight=5]", "`weight` is left out, and every link costs 1"),
        ("a -- b [label=5]", "`label` is left out, and every link costs 1"),
        ("a -- b [cots=5]", "`cots` is left out. Did you mean `cost`?"),
        ("a [aera=x]", "`aera` is left out. Did you mean `area`?"),
        ("a -- b [cost=2, Cost=3]", "`Cost` is left out where `cost` is given too"),
        ("a [cost=2]", "`cost` on a node"),
        ("a -- b [area=x]", "`area` on an edge"),
        ("a [name=Bern]", "Call it `label`"),
        ("a -- b [bandwidth=10M]", "`bandwidth` is left out"),
        ("a [type=host]", "become switches"),
        ("{ area=x; a }", "give each node an `area`"),
        ("a -- a", "as at a, are left out"),
    ],
)
def test_what_is_left_out_is_named(load, caplog, statements, warning):
    load("net.dot", f"graph {{ {statements} }}")
    (message,) = caplog.messages
    assert warning in message


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.graphml", yed("group").replace('target="n1::n0"', 'target="n1"'), "ends at the group East"),
        ("a.gml", GROUPED["yed.gml"].replace("target 2", "target 1"), "ends at the group East"),
        ("a.graphml", graphml('<graph><node id="a"/><node id="a"/></graph>'), "two nodes have the id a"),
        ("a.graphml", graphml('<graph><node id="a"/><Edge/></graph>'), "<Edge> is neither"),
        ("a.graphml", graphml('<graph><node id="a"/></graph><graph/>'), "2 graphs"),
        ("a.graphml", graphml('<graph><node id="a"/></graph><edge/>'), "outside the graph"),
        ("a.xml", "<gexf/>", "it starts with <gexf>"),
        ("a.gml", "graph [ node [ id 0 ] ] node [ id 1 ]", "outside the graph's brackets"),
        ("a.gml", "graph [ node [ id 0 ] egde [ source 0 target 0 ] ]", "`egde` is neither"),
        ("a.dot", "graph { a -- b [cost=1,5] }", "`5` stands alone"),
        ("a.xml", SNDLIB.replace("links>", "other>"), "SNDlib XML (it has no links"),
        ("a.xml", SNDLIB.replace(" 7.0", "-7"), "demand D1"),
        ("a.txt", "?SNDlib native format; type: network", "Give its XML file"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_whole_is_refused(load, name, text, message):
    with pytest.raises(ConfigError) as caught:
        load(name, text)
    assert message in str(caught.value)
