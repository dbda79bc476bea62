import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from disco_agents.routing.redundant import Arc, redundant_trees

EDGES = st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(1, 9)), max_size=22)


def path(tree, vertex):
    arcs = []
    while vertex in tree:
        arcs.append(tree[vertex])
        vertex = arcs[-1].head
        assert len(arcs) < 11, "a cycle"
    assert vertex == 0
    return arcs


@settings(max_examples=400, deadline=None, derandomize=True)
@given(EDGES)
def test_red_and_blue_share_only_what_no_path_can_avoid(edges):
    graph, arcs = nx.MultiGraph(), [[] for _ in range(10)]
    graph.add_nodes_from(range(10))
    for name, (a, b, weight) in enumerate(edges):
        graph.add_edge(a, b, key=name)
        arcs[a].append(Arc(name, b, weight))
        arcs[b].append(Arc(name, a, weight))

    red, blue, _ = redundant_trees(arcs, 0)

    assert set(red) == set(blue) == nx.node_connected_component(graph, 0) - {0}
    for start in red:
        reds, blues = path(red, start), path(blue, start)
        for vertex in {arc.head for arc in reds} & {arc.head for arc in blues} - {0}:
            assert not nx.has_path(nx.restricted_view(graph, [vertex], []), start, 0)
        for name in {arc.name for arc in reds} & {arc.name for arc in blues}:
            assert not nx.has_path(nx.restricted_view(graph, [], [(*edges[name][:2], name)]), start, 0)
