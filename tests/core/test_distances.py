import random

import networkx as nx
import numpy as np
import pytest

from disco_agents.routing.distances import DistanceTable


@pytest.mark.parametrize(("size", "sources"), [(12, 12), (60, 6)])
def test_incremental_distances_equal_networkx_after_every_change(size, sources):
    rng, table = random.Random(size), DistanceTable()
    graph = nx.cycle_graph(size)
    for _ in range(40):
        a, b = rng.sample(range(size), 2)
        if rng.random() < 0.4:
            graph.remove_edge(*rng.choice(list(graph.edges)))
        else:
            graph.add_edge(a, b, weight=rng.randint(1, 9))
        table.update(list(graph), nx.to_numpy_array(graph, nonedge=np.inf), sources)
        assert np.array_equal(table.rows, nx.floyd_warshall_numpy(graph)[:sources])
    assert table.searches < 40 * sources
