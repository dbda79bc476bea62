from collections import Counter

import networkx as nx
import pytest

from disco_agents.lab.graphs import topology_from_graph


def ancestry(topology, area):
    parent = next(spec.parent for spec in topology.areas if spec.name == area)
    return [area] if parent is None else [area, *ancestry(topology, parent)]


@pytest.mark.parametrize("tiers", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(8))
def test_automatic_areas_are_connected_at_every_tier(seed, tiers):
    graph = nx.connected_watts_strogatz_graph(30, 4, 0.3, seed=seed)
    topology = topology_from_graph(graph, areas=seed + 1, tiers=tiers)
    chains = {int(switch.name): ancestry(topology, switch.area) for switch in topology.switches}
    assert {len(chain) for chain in chains.values()} == {tiers}
    assert len({chain[0] for chain in chains.values()}) == seed + 1
    assert len({chain[-1] for chain in chains.values()}) == (seed + 1 if tiers == 1 else 1)
    for area in topology.areas:
        assert nx.is_connected(graph.subgraph(node for node in graph if area.name in chains[node]))


def test_the_default_is_the_square_root_in_areas_of_similar_size():
    sizes = Counter(switch.area for switch in topology_from_graph(nx.cycle_graph(16)).switches)
    assert len(sizes) == 4
    assert set(sizes.values()) <= {3, 4, 5}


def test_islands_get_areas_of_their_own():
    topology = topology_from_graph(nx.Graph([(0, 1), (2, 3), (4, 5)]))
    assert [switch.area for switch in topology.switches] == ["a1", "a1", "a2", "a2", "a3", "a3"]


def test_dotted_areas_imply_rooters_to_any_depth():
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, {0: "eu.ch.zh.1", 1: "root"}, "area")
    assert ancestry(topology_from_graph(graph), "eu.ch.zh.1") == ["eu.ch.zh.1", "eu.ch.zh", "eu.ch", "eu"]
    assert ancestry(topology_from_graph(graph, tiers=2), "root") == ["root", "root-2"]
    assert [area.name for area in topology_from_graph(graph, areas=1).areas] == ["a1"]


def test_each_switch_has_a_host_of_its_own():
    topology = topology_from_graph(nx.path_graph([f"h{n}" for n in range(300)]))
    assert [host.at for host in topology.hosts] == [switch.name for switch in topology.switches]
    assert len({item.name for item in topology.hosts + topology.switches}) == 600
    last = topology.hosts[-1]
    assert (last.mac, last.addresses) == ("02:00:00:00:01:2c", ("10.0.1.44/8", "fd00::12c/64"))


@pytest.mark.parametrize("options", [{"areas": 0}, {"areas": 4}, {"tiers": 0}])
def test_impossible_requests(options):
    with pytest.raises(ValueError, match="Ask for 1"):
        topology_from_graph(nx.path_graph(3), **options)
