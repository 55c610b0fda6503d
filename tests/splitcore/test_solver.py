"""`solve` on valid and invalid input, on solver failure, and on timeout."""

import doctest
import math
import random

import highspy
import networkx as nx
import numpy as np
import pytest
from pytest import approx

from splitcore import (
    Demand,
    InputError,
    Link,
    Problem,
    SolverError,
    link_loads,
    solve,
    solver,
    sweep,
    tradeoff,
)
from splitcore.optimizers import logarithmic
from splitcore.plan import METHODS, OBJECTIVES
from tests.splitcore.cases import (
    make_edge_case_problem,
    make_parallel_links,
    make_random_mesh,
    scale_problem,
)
from tests.splitcore.oracles import is_no_worse, verify_plan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("seed", [*range(10), 579, 731, 1053, 1423])
def test_all_methods_are_valid_and_best_dominates(seed):
    rng = random.Random(seed)
    objective, p = rng.choice(OBJECTIVES), rng.choice([1, 2, 3, 4, 5, 8, 16, 16, 64, 255, 65_535])
    options = {"objective": objective, "p": p, "paths": rng.choice([None, None, 1, 2, 3, 8])}
    problem = make_edge_case_problem(seed, rated=objective == "balance" or rng.random() < 0.3)
    best = solve(problem, **options)
    verify_plan(problem, best)
    replanned = solve(problem, previous=best, **options)
    unchanged = [route.paths for route in replanned.routes] == [
        route.paths for route in best.routes
    ]
    assert unchanged or not is_no_worse(best, best.value, replanned.value, 1e-8)
    verify_plan(problem, solve(problem, method="ecmp", **options))
    for method in "paper", "wcmp", "nearest":
        for relaxation in "convex", "multipath":
            plan = solve(problem, method=method, relaxation=relaxation, **options)
            verify_plan(problem, plan)
            assert is_no_worse(best, best.value, plan.value)
            assert is_no_worse(best, plan.all_paths_bound, best.value)
            assert best.bound_scope != plan.bound_scope or is_no_worse(best, plan.bound, best.value)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(2))
def test_extreme_capacity_range_is_solved(objective, seed):
    problem = make_random_mesh(seed, 12, 60, "extreme", rated=1 if objective == "balance" else 0.5)
    plan = solve(problem, objective=objective)
    verify_plan(problem, plan)
    assert plan.gap < 0.02 and not plan.warnings


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_solve_is_deterministic(objective):
    assert solve(make_random_mesh(4), p=3, objective=objective) == solve(
        make_random_mesh(4), p=3, objective=objective
    )


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_bound_is_scale_invariant(factor):
    problem, options = make_random_mesh(5), {"method": "paper", "relaxation": "multipath"}
    for objective, expected in [
        ("balance", lambda bound: bound),
        ("throughput", lambda bound: bound * factor),
        ("fair", lambda bound: bound + 20 * math.log(factor)),
    ]:
        bound = solve(problem, objective=objective, **options).bound
        other = solve(scale_problem(problem, factor), objective=objective, **options).bound
        assert other == approx(expected(bound), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("method", "weights", "peak"),
    [("ecmp", [1, 1], 1.0), ("wcmp", [3, 1], 0.5), ("nearest", [2, 1, 1], 0.5)],
)
def test_baseline_weights_and_peaks(method, weights, peak):
    links = [Link("a", "b", 30), Link("a", "b", 10), Link("a", "b", 20, cost=2)]
    plan = solve(Problem(links, [Demand("a", "b", 20)]), p=4, method=method)
    assert [path.weight for path in plan.routes[0].paths] == weights
    assert (plan.value, plan.guarantee) == (approx(peak), None)


def test_multigraph_keeps_parallel_links():
    graph = nx.MultiGraph([("a", "b", {"capacity": 30}), ("a", "b", {"capacity": 10, "id": "x"})])
    plan = solve(graph, [("b", "a")], p=4)
    assert plan.value == approx(40)
    assert {path.links: path.weight for path in plan.routes[0].paths} == {(0,): 3, ("x",): 1}


def test_link_loads_are_per_direction():
    problem = make_parallel_links([30, 10], 20)
    loads = link_loads(problem, solve(problem, p=4))
    assert [(k.src, k.load) for k in loads] == [("a", 15), ("b", 0), ("a", 5), ("b", 0)]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_unreachable_demand_is_skipped_with_warning(objective):
    problem = Problem([Link("a", "b", 2)], [Demand("b", "a", 1), Demand("a", "b", 2)], True)
    plan = solve(problem, objective=objective)
    assert (plan.routes[0].rate, plan.routes[0].paths) == (0, ())
    assert plan.value == approx({"balance": 1, "throughput": 2, "fair": math.log(2)}[objective])
    assert plan.warnings == ("demands with no path are left out: b to a",)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("method", [method for method in METHODS if method != "exact"])
def test_expired_time_limit_returns_valid_plan(objective, method):
    problem = make_random_mesh(6)
    plan = solve(problem, objective=objective, method=method, time_limit=1e-9)
    verify_plan(problem, plan)
    assert "time limit" in plan.warnings[0]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_highs_failure_falls_back_for_best_and_raises_for_paper(objective, monkeypatch):
    failed = highspy.HighsModelStatus.kSolveError
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: failed)
    problem = make_random_mesh(6, pairs=50)
    plan = solve(problem, objective=objective)
    verify_plan(problem, plan)
    assert "HiGHS could not solve" in plan.warnings[0]
    with pytest.raises(SolverError, match="HiGHS could not solve"):
        solve(problem, objective=objective, method="paper")


def test_clarabel_fallback_matches_interior_point(monkeypatch):
    problem, options = make_random_mesh(7, rated=0.5), {"objective": "fair", "method": "paper"}
    interior_point_plan = solve(problem, **options)
    monkeypatch.setattr(logarithmic, "_MAX_STEPS", 1)
    clarabel_plan = solve(problem, **options)
    verify_plan(problem, clarabel_plan)
    assert clarabel_plan.bound == approx(interior_point_plan.bound, abs=1e-4)


def test_sweep_finds_smallest_p_within_loss():
    result = sweep(make_parallel_links([30, 20], None), [5, 1, 2, 3, 4])
    assert result.ideal == approx(50)
    assert [plan.value for plan in result.plans] == approx([30, 40, 45, 40, 50])
    assert [result.smallest_p(loss) for loss in (0.4, 0.2, 0.1, 0)] == [1, 2, 3, 5]
    assert sweep(make_parallel_links([30, 20], None), [1]).smallest_p(0.1) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0}, "p must be a whole number"),
        ({"p": 2.0}, "p must be a whole number"),
        ({"paths": -1}, "number of paths"),
        ({"objective": "speed"}, "one of balance, throughput, fair"),
        ({"objective": "balance"}, "a to b has none"),
        ({"objective": "fair", "method": "exact"}, "for fair, use best"),
        ({"method": "magic"}, "method must be one of"),
        ({"relaxation": None}, "relaxation must be one of"),
        ({"time_limit": math.nan}, "positive number of seconds"),
        ({"max_stretch": 0.9}, "max_stretch must be >= 1"),
        ({"max_stretch": math.nan}, "max_stretch must be >= 1"),
        ({"detour_above": -1}, "utilisation of 0 or more"),
        ({"previous": {}}, "previous must be a Plan"),
        ({"demands": {("a", "bb"): 1}}, "no node 'bb'; did you mean 'b'"),
        ({"demands": [("a", "b", -1)]}, "not negative"),
        ({"demands": [("a", "b", "1")]}, "must be a number"),
        ({"demands": ["ab"]}, "a demand must be"),
        ({"demands": [Demand("a", "b", paths=[["b", "a"]])]}, "must start at a"),
    ],
)
def test_invalid_input_error_names_cause(options, message):
    with pytest.raises(InputError, match=message):
        solve(make_parallel_links([1], None), **options)


def test_numpy_scalars_become_python_numbers():
    plan = solve(make_parallel_links(np.array([3, 1]), np.float32(2)), p=np.int64(4))
    assert (type(plan.p), type(plan.value), type(plan.bound)) == (int, float, float)


@pytest.mark.parametrize("module", [solver, tradeoff])
def test_doctests_pass(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
