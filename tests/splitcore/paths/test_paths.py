"""Candidate paths, against networkx."""

from dataclasses import replace
from itertools import compress, pairwise

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from splitcore import Demand, Link, Problem, bounds, solve
from splitcore.model.network import ArcNetwork
from splitcore.paths import deviation
from splitcore.paths.blocks import label_blocks
from splitcore.solver import build_model
from tests.splitcore.cases import make_edge_case_problem, make_paper_fabric, make_parallel_links
from tests.splitcore.oracles import build_graph


def get_candidate_paths(problem, count=None, detours=True):
    """The paths of each demand that has any, as tuples of link ids."""
    model, routed = build_model(problem, 16, "throughput", count, detours)
    paths_by_demand = {index: [] for index in routed.tolist()}
    for user, (start, end) in zip(model.owner, pairwise(model.paths.start), strict=True):
        paths_by_demand[routed[user]].append(
            tuple(model.network.links[a] for a in model.paths.arcs[start:end])
        )
    return paths_by_demand


@pytest.mark.parametrize("spare_rounds", [40, -4 * 5 - 3], ids=["deviations", "yen"])
@pytest.mark.parametrize("count", [5, None])
@pytest.mark.parametrize("seed", range(20))
def test_k_shortest_path_costs_match_networkx(seed, count, spare_rounds, monkeypatch):
    monkeypatch.setattr(deviation, "_EXTRA_ROUNDS", spare_rounds)
    monkeypatch.setattr("splitcore.paths.shortest._result_cache", {})
    problem = make_edge_case_problem(seed, rated=False, max_nodes=7)
    graph, paths_by_demand = build_graph(problem), get_candidate_paths(problem, count)

    def compute_cost(path):
        return sum(problem.links[link].cost for link in path)

    for index, demand in enumerate(problem.demands):
        if not demand.paths and demand.src != demand.dst:
            all_paths = nx.all_simple_edge_paths(graph, demand.src, demand.dst)
            all_paths, actual = (
                {tuple(link for _, _, link in path) for path in all_paths},
                paths_by_demand.get(index, []),
            )
            assert len(all_paths & set(actual)) == len(actual)
            costs = sorted(map(compute_cost, all_paths))
            shortest = sum(each == approx(costs[0]) for each in costs)
            assert list(map(compute_cost, actual)) == approx(
                costs[: count or max(4, min(shortest, 32))]
            )


@pytest.mark.parametrize("seed", range(20))
def test_detours_disabled_gives_only_shortest_paths(seed):
    problem = make_edge_case_problem(seed, rated=False, max_nodes=7)
    problem = replace(problem, links=[replace(k, cost=round(k.cost) or 1) for k in problem.links])
    graph, paths_by_demand = build_graph(problem), get_candidate_paths(problem, detours=False)
    for index, demand in enumerate(problem.demands):
        if not demand.paths and demand.src != demand.dst:
            all_paths = nx.all_simple_edge_paths(graph, demand.src, demand.dst)
            all_paths = [tuple(link for *_, link in path) for path in all_paths]
            costs = {path: sum(problem.links[link].cost for link in path) for path in all_paths}
            shortest = [path for path in all_paths if costs[path] == min(costs.values())]
            assert sorted(paths_by_demand.get(index, [])) == sorted(shortest)


def test_equal_cost_sample_spreads_evenly():
    links = [Link(index, index + 1, 1) for index in range(80) for _ in range(2)]
    paths_by_demand = get_candidate_paths(Problem(links, [Demand(0, 80)]), detours=False)[0]
    assert len(set(paths_by_demand)) == 256 and {len(path) for path in paths_by_demand} == {80}
    assert np.bincount(np.ravel(paths_by_demand)).max() < 0.7 * 256


@pytest.mark.parametrize("links", [3, 256, 257])
def test_truncated_equal_cost_paths_warn(links):
    problem = make_parallel_links([1] * links, None)
    assert len(get_candidate_paths(problem)[0]) == min(links, 256)
    for result in solve(problem, method="ecmp"), bounds(problem):
        assert ["equal shortest" in text for text in result.warnings] == [True] * (links > 256)


def test_single_shortest_path_is_padded_to_four():
    problem = Problem([Link("a", "b", 1, cost=1 + index) for index in range(6)], [Demand("a", "b")])
    assert get_candidate_paths(problem)[0] == [(0,), (1,), (2,), (3,)]
    assert get_candidate_paths(problem, detours=False)[0] == [(0,)]


def test_tied_detours_minimize_overlap():
    # Three detours that end on the shortest path's last link tie with three separate ones.
    node_sequences = ["ahz", "abhz", "achz", "adhz", "aefz", "agiz", "ajkz"]
    links = {hop for sequence in node_sequences for hop in pairwise(sequence)}
    problem = Problem(tuple(Link(*hop, 10) for hop in sorted(links)), (Demand("a", "z", 20),))
    plan = solve(problem, p=4)
    assert {"".join(path.nodes) for path in plan.routes[0].paths} == {"ahz", *node_sequences[-3:]}
    assert plan.value == approx(0.5)


def test_tie_breaking_spreads_pairs_over_spines():
    model, _ = build_model(make_paper_fabric(16, 8), 16, None, 2)
    spines = np.bincount(model.network.head[model.paths.arcs[::2]])
    assert np.count_nonzero(spines) == 8
    assert spines.max() < 1.5 * 2 * 256 / 8


def test_listed_path_expands_parallel_links_only():
    links = [Link("a", "b", 1), Link("a", "b", 1), Link("b", "c", 5), Link("a", "c", 9)]
    problem = Problem(links, [Demand("a", "c", paths=[["a", "b", "c"]])])
    assert get_candidate_paths(problem)[0] == [(0, 2), (1, 2)]
    assert solve(problem).value == approx(2)


def test_path_cache_misses_after_cost_change():
    for costs, shortest in ((1, 2), 0), ((2, 1), 1):
        problem = Problem([Link("a", "b", 1, cost=cost) for cost in costs], [Demand("a", "b")])
        assert get_candidate_paths(problem, 1)[0] == [(shortest,)]


@pytest.mark.parametrize(("paths", "warned"), [(2, True), (3, False), (4, False)])
def test_paths_option_warns_on_truncated_equal_cost_paths(paths, warned):
    links = [Link("a", "b", 10) for _ in range(3)] + [Link("b", "c", 10)]
    problem = Problem(links, [Demand("c", "b", 1), Demand("a", "b", 1)])
    expected = [f"paths = {paths} leaves out equal shortest paths of some demands: a to b"] * warned
    assert list(bounds(problem, paths=paths).warnings) == expected
    for method in "paper", "ecmp":
        assert list(solve(problem, method=method, paths=paths).warnings) == expected


def test_blocks_match_networkx():
    for seed in range(60):
        graph = nx.gnm_random_graph(12, 8 + seed // 3, seed, directed=True)
        problem = Problem([Link(a, b, 1) for a, b in graph.edges], (), directed=True)
        labels = label_blocks(ArcNetwork.from_problem(problem))
        edges = [frozenset(edge) for edge in graph.edges]
        blocks = {frozenset(compress(edges, labels == label)) for label in set(labels)}
        expected = nx.biconnected_component_edges(nx.Graph(graph))
        assert blocks == {frozenset(map(frozenset, block)) for block in expected}
