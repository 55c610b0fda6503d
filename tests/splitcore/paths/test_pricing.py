"""The cheapest path within a limit on cost, against trying every path."""

import random
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from splitcore import Link, Problem
from splitcore.model.network import ArcNetwork
from splitcore.paths import pricing


@pytest.mark.parametrize("seed", range(30))
def test_constrained_cheapest_path_matches_brute_force(seed, monkeypatch):
    monkeypatch.setattr(pricing, "_CELLS_PER_BATCH", 15)
    rng = random.Random(seed)
    links = [Link(*rng.sample(range(6), 2), 1, cost=rng.randint(1, 4)) for _ in range(11)]
    network = ArcNetwork.from_problem(Problem(links, [], directed=seed % 3 == 0))
    prices = np.array([rng.choice([0, 1, rng.random()]) for _ in network.cost], dtype=float)
    graph = nx.MultiDiGraph()
    graph.add_edges_from(zip(network.tail, network.head, range(len(prices)), strict=True))
    src, dst = np.array([*permutations(range(len(network.nodes)), 2)]).T
    max_cost = np.array([rng.choice([0, 2, 4, 6, 9, np.inf]) for _ in src])

    cheapest = pricing.CheapestPaths(network, src, dst, prices, max_cost)
    for a, b, limit, price in zip(src, dst, max_cost, cheapest.price, strict=True):
        paths = [[arc for *_, arc in path] for path in nx.all_simple_edge_paths(graph, a, b)]
        allowed = [prices[path].sum() for path in paths if network.cost[path].sum() <= limit]
        assert price == approx(min(allowed, default=np.inf))
    actual = cheapest.extract_paths(np.flatnonzero(np.isfinite(cheapest.price)))
    for pair, (start, end) in zip(actual.owner, pairwise(actual.start), strict=True):
        arcs = actual.arcs[start:end]
        assert [*network.tail[arcs], dst[pair]] == [src[pair], *network.head[arcs]]
        assert prices[arcs].sum() == approx(cheapest.price[pair])
        assert network.cost[arcs].sum() <= max_cost[pair]
