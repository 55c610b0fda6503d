"""Code paths for large problems, tested on small ones by lowering the size thresholds."""

import itertools
import random
from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from splitcore import Demand, SolverError, load_problem, solve
from splitcore.model import deadlines, pathset
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.paths import initial_paths, pricing, scope, shortest
from splitcore.paths.candidates import get_endpoints, get_listed_paths_mask
from splitcore.paths.pricing import compute_pair_distances, compute_trees_with_separate_prices
from splitcore.search import generation
from splitcore.search.trees import route_on_shared_trees
from splitcore.solver import build_model
from tests.splitcore.cases import make_edge_case_problem, make_random_mesh
from tests.splitcore.oracles import is_no_worse, verify_plan


def unpack_paths(paths):
    ends = itertools.pairwise(paths.start)
    return [(o, tuple(paths.arcs[a:b])) for o, (a, b) in zip(paths.owner, ends, strict=True)]


@pytest.fixture
def fat_tree():
    shortest._result_cache.clear()
    return load_problem("fat-tree:k=6,capacity=10G", "gravity:100")


@pytest.mark.parametrize("batch_size", [3, 1_000])
@pytest.mark.parametrize("seed", range(5))
def test_path_set_operations_match_lists(seed, batch_size, monkeypatch):
    monkeypatch.setattr(pathset, "_PATH_BATCH_SIZE", batch_size)
    rng = random.Random(seed)
    pool = [(rng.randrange(12), tuple(rng.sample(range(99), rng.randint(1, 5)))) for _ in range(40)]
    own = sorted({(owner, tuple(sorted(arcs, reverse=True))) for owner, arcs in pool[:30]})
    new_paths = rng.choices(own + pool[30:], k=rng.choice([2, 25]))
    paths, chosen = PathSet.from_pairs(own), rng.choices(range(len(own)), k=9)
    assert unpack_paths(paths.select_paths(np.array(chosen))) == [own[index] for index in chosen]
    assert paths.reduce_per_path(np.add, np.arange(99)).tolist() == [sum(arcs) for _, arcs in own]
    combined, indices = paths.add_paths(PathSet.from_pairs(new_paths))
    assert unpack_paths(combined) == sorted(
        dict.fromkeys(own + new_paths), key=lambda path: path[0]
    )
    assert [unpack_paths(combined)[index] for index in indices] == own + new_paths


@pytest.mark.parametrize("seed", range(12))
def test_trees_with_separate_prices_match_dijkstra(seed):
    network = ArcNetwork.from_problem(make_edge_case_problem(seed, rated=True))
    nodes = np.arange(len(network.nodes))
    prices = np.random.default_rng(seed).uniform(1, 9, (len(nodes), len(network.tail)))
    forest = compute_trees_with_separate_prices(network, nodes, prices)
    for source, own in enumerate(prices):
        graph = nx.MultiDiGraph()
        graph.add_nodes_from(nodes)
        graph.add_weighted_edges_from(zip(network.tail, network.head, own, strict=True))
        distances = nx.single_source_dijkstra_path_length(graph, source)
        actual = forest.sum_from_root(own).reshape(len(nodes), -1)[source]
        assert actual == approx([distances.get(node, 0) for node in nodes])
        totals = compute_pair_distances(network, np.full(len(nodes), source), nodes, own)
        assert totals == approx([distances.get(node, np.inf) for node in nodes])


def test_shared_trees_lower_peak():
    model, _ = build_model(
        make_random_mesh(0, 40, 400, "equal", rated=1), 16, "balance", None, method="best"
    )

    def compute_peak(passes):
        paths = route_on_shared_trees(model, 0.0, passes, deadlines.Deadline())
        assert np.array_equal(
            model.network.tail[paths.arcs[paths.start[:-1]]], model.src[paths.owner]
        )
        assert np.array_equal(
            model.network.head[paths.arcs[paths.start[1:] - 1]], model.dst[paths.owner]
        )
        return (
            model.demand[paths.owner]
            @ paths.build_incidence_matrix(len(model.capacity))
            / model.capacity
        ).max()

    assert compute_peak(4) < 0.9 * compute_peak(0)


def test_path_budget_favors_large_demands(fat_tree, monkeypatch):
    full = solve(fat_tree, gap=0.005)
    monkeypatch.setattr(scope, "SMALL_PROBLEM_DEMANDS", 0)
    monkeypatch.setattr(initial_paths, "_TOTAL_PATH_BUDGET", 600)
    paths = initial_paths.find_initial_paths(
        fat_tree,
        ArcNetwork.from_problem(fat_tree),
        get_listed_paths_mask(fat_tree),
        None,
        use_budget=True,
        deadline=deadlines.Deadline(),
    )
    counts = np.bincount(paths.owner)[np.argsort([demand.rate for demand in fat_tree.demands])]
    assert counts[0] == 2 and counts[-5:].max() == 9
    assert len(paths.owner) <= 600 + 2 * len(counts)
    plan = solve(fat_tree, gap=0.005)
    verify_plan(fat_tree, plan)
    assert plan.value <= full.value * 1.01


def test_equal_cost_prepass_matches_search(fat_tree, monkeypatch):
    network = ArcNetwork.from_problem(fat_tree)
    arguments = network, *get_endpoints(fat_tree, network), 4, 33
    searched = shortest.find_shortest_paths(*arguments)
    shortest._result_cache.clear()
    monkeypatch.setattr(shortest, "_EQUAL_COST_PREPASS_PAIRS", 0)
    assert sorted(unpack_paths(shortest.find_shortest_paths(*arguments))) == sorted(
        unpack_paths(searched)
    )


@pytest.mark.parametrize(
    ("options", "expected_warning"),
    [
        ({}, "start from fewer paths"),
        ({"objective": "fair"}, "start from fewer paths"),
        ({"method": "ecmp"}, "too short to list the candidate paths"),
        ({"method": "paper", "paths": 2}, "too short to list the candidate paths"),
        ({"paths": 8, "max_stretch": 1.5}, "too short to list the candidate paths"),
    ],
)
def test_time_limit_interrupts_path_listing(fat_tree, options, expected_warning, monkeypatch):
    pinned = Demand("edge1", "edge2", 5, (("edge1", "agg1", "edge2"),))
    problem = replace(fat_tree, demands=(pinned, *fat_tree.demands))
    untimed_plan = solve(problem, **options, gap=0.05)
    shortest._result_cache.clear()
    # Each clock read advances the time by a minute.
    minutes = itertools.count(step=60)
    monkeypatch.setattr(deadlines, "time", SimpleNamespace(monotonic=minutes.__next__))
    plan = solve(problem, time_limit=1, **options)
    verify_plan(problem, plan)
    assert any(expected_warning in text for text in plan.warnings)
    assert is_no_worse(plan, plan.bound, untimed_plan.value)
    assert all(0 < len(route.paths) <= options.get("paths", 9) for route in plan.routes)
    assert [path.nodes for path in plan.routes[0].paths] == list(pinned.paths)


@pytest.mark.parametrize("objective", ["balance", "throughput"])
def test_plan_is_valid_for_any_timeout_point(objective, monkeypatch):
    monkeypatch.setattr(scope, "SMALL_PROBLEM_DEMANDS", 0)
    monkeypatch.setattr(generation, "_LARGE_USER_COUNT", 0)
    monkeypatch.setattr(pricing, "_CELLS_PER_BATCH", 1)
    problem = make_random_mesh(0, 14, 60, "usual", rated=1)
    options = {"objective": objective, "max_stretch": 1.5, "gap": 0.01}
    untimed_plan = solve(problem, **options)
    for clock_reads in [*range(1, 20, 4), *range(21, 120, 16)]:
        seconds = itertools.chain([0] * clock_reads, itertools.repeat(1e6))
        monkeypatch.setattr(deadlines, "time", SimpleNamespace(monotonic=seconds.__next__))
        plan = solve(problem, time_limit=100, **options)
        verify_plan(problem, plan)
        assert plan.worst_stretch <= 1.5 + 1e-9
        assert is_no_worse(plan, plan.bound, untimed_plan.value)


def test_short_time_limit_takes_one_path_or_fails(monkeypatch):
    problem = load_problem("leaf-spine:leaves=20,spines=4", "gravity:1")
    monkeypatch.setattr(scope, "SMALL_PROBLEM_DEMANDS", 0)

    def solve_with_sample_time(seconds):
        clock = SimpleNamespace(thread_time=itertools.count(step=seconds).__next__)
        monkeypatch.setattr(initial_paths, "time", clock)
        return solve(problem, time_limit=1000)

    # The sample has 10 of the 20 destinations.
    plan = solve_with_sample_time(200)
    verify_plan(problem, plan)
    assert any("start from fewer paths" in text for text in plan.warnings)
    with pytest.raises(SolverError, match="380 demands takes about 1,200 s"):
        solve_with_sample_time(600)
