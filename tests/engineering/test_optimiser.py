import networkx as nx
import numpy as np
import pytest

from disco_agents.routing.traffic import Aggregates, Choices, Optimiser, Problem


def optimise(links, flows, fixed=0.0):
    """Links of capacity 1 are (from, to), flows (rate, switches). Gives the moved flows' switches."""
    adjacency = [[] for _ in range(1 + max(map(max, links)))]
    for number, (tail, head) in enumerate(links):
        adjacency[tail].append((number, head))
    paths = [tuple(links.index(link) for link in nx.utils.pairwise(path)) for _, path in flows]
    aggregates = Aggregates(paths, np.array([rate for rate, _ in flows]))
    before, ones = aggregates.load(len(links)) + fixed, np.ones(len(links))

    def choices(number):
        return Choices(flows[number][1][0], flows[number][1][-1], {})

    optimiser = Optimiser(Problem(adjacency, ones, ones, before, aggregates, choices, 0.8))
    list(optimiser.steps())
    moved = {n: [flows[n][1][0], *(links[link][1] for link in path)] for n, path in optimiser.moves.items()}
    return moved, before, optimiser.load


TRIANGLE = [(0, 1), (0, 2), (2, 1)]


def direct(*rates):
    return [(rate, [0, 1]) for rate in rates]


def test_one_heavy_aggregate_moves_instead_of_many_light_ones():
    assert optimise(TRIANGLE, direct(0.5, *[0.05] * 14))[0] == {0: [0, 2, 1]}


@pytest.mark.parametrize("rates", [(0.4, 0.39), (0.97,), (1.5,)])
def test_nothing_moves_below_the_threshold_or_for_no_gain(rates):
    assert optimise(TRIANGLE, direct(*rates))[0] == {}


def test_a_partial_cure_takes_what_fits():
    moved, _, load = optimise(TRIANGLE, direct(0.7, 0.6, 0.2), fixed=np.array([0, 0.6, 0]))
    assert list(moved) == [2]
    assert load == pytest.approx([1.3, 0.8, 0.2])


def test_a_link_full_of_tiny_aggregates_is_cured():
    assert optimise(TRIANGLE, direct(*[0.002] * 550))[2].max() < 1


@pytest.mark.parametrize("seed", range(20))
def test_no_congestion_is_created_and_moves_come_to_an_end(seed):
    random, graph = np.random.default_rng(seed), nx.connected_watts_strogatz_graph(12, 4, 0.3, seed=seed)
    links = list(graph.to_directed().edges)
    ends = (random.choice(12, 2, replace=False).tolist() for _ in range(70))
    flows = [(random.exponential(0.2), nx.shortest_path(graph, *pair)) for pair in ends]
    moved, before, after = optimise(links, flows)
    assert moved
    for _ in range(3):
        assert (after <= np.maximum(before, 1) + 1e-9).all()
        flows = [(rate, moved.get(number, path)) for number, (rate, path) in enumerate(flows)]
        moved, before, after = optimise(links, flows)
    assert moved == {}
