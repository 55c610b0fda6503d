"""Solution quality and bound validity of `best` and `exact`."""

import random
from dataclasses import replace

import pytest
from pytest import approx

from splitcore import Demand, Link, Problem, evaluate, load_problem, solve
from splitcore.search import methods, utility
from tests.splitcore.cases import (
    make_paper_fabric,
    make_parallel_links,
    make_random_mesh,
    perturb_demands,
)
from tests.splitcore.oracles import brute_force_optimum, is_no_worse, verify_plan


def count_changed_routes(old, new):
    return sum(a.paths != b.paths for a, b in zip(old.routes, new.routes, strict=True))


def build_tiny_problem(seed, objective):
    """Few enough splits to try every combination."""
    rng = random.Random(seed)
    ends = rng.choice([["ab", "bc", "ca", "ab"], ["ab", "bc", "cd", "da"], ["ab", "ab", "ab"]])
    links = [Link(a, b, rng.choice([3, 5, 8, 10])) for a, b in ends]
    nodes = sorted(set("".join(ends)))
    rates = [rng.randint(1, 9), rng.uniform(1, 9), rng.uniform(1, 20)]
    if objective == "throughput":
        rates = [None, rng.choice([None, *rates])]
    return Problem(links, [Demand(*rng.sample(nodes, 2), rate) for rate in rates])


@pytest.mark.parametrize(
    ("k", "p", "value", "scale"),
    [(10, 3, 27, 1), (10, 15, 30, 1e-3), (15, 3, 27, 400_000), (15, 20, 45, 1)],
)
def test_best_proves_table_1_optima(k, p, value, scale):
    problem = make_paper_fabric(3, k, scale)
    plan = solve(problem, p=p)
    verify_plan(problem, plan)
    assert plan.value == approx(value * scale)
    assert plan.optimal and plan.gap == 0


@pytest.mark.parametrize("seed", range(4))
def test_best_gap_within_2_percent_on_fabrics(seed):
    rng = random.Random(seed)
    m, k = (rng.randint(6, 16), rng.randint(2, 16)) if seed else (16, 16)
    problem = make_paper_fabric(m, k, rng.choice([1e-3, 1, 7.3, 400_000]))
    plan = solve(problem, p=rng.choice([2, 3, 4, 8, 15, 16]))
    verify_plan(problem, plan)
    assert plan.gap <= 0.02


@pytest.mark.parametrize("objective", ["throughput", "balance"])
@pytest.mark.parametrize("seed", range(6))
def test_exact_matches_brute_force_and_bounds_hold(objective, seed):
    problem, p = build_tiny_problem(seed, objective), 1 + seed % 3
    expected_optimum = brute_force_optimum(problem, p, objective)
    plan = solve(problem, p=p, objective=objective, method="exact")
    verify_plan(problem, plan)
    assert plan.optimal and plan.value == approx(expected_optimum)
    for method in "best", "paper", "nearest", "wcmp":
        other = solve(problem, p=p, objective=objective, method=method)
        assert is_no_worse(other, other.bound, expected_optimum)
        assert not other.optimal or other.value == approx(expected_optimum)


def test_exact_timeout_is_not_marked_optimal():
    plan = solve(
        make_random_mesh(3, nodes=12, pairs=12, rated=0), p=5, method="exact", time_limit=1e-6
    )
    assert not plan.optimal and plan.gap > 0
    assert any("time limit" in warning for warning in plan.warnings)


def test_bound_uses_per_path_bottlenecks():
    problem = make_parallel_links([10, 3], None)
    assert solve(problem, p=2, objective="fair", method="paper").gap == approx(3 / 13)
    assert solve(problem, p=2, objective="fair").optimal


@pytest.mark.parametrize(("p", "gap"), [(4, 0.005), (16, 0.002)])
def test_balance_gap_is_small_on_backbone(p, gap):
    problem = load_problem("topohub:sndlib/germany50", default_capacity=100)
    plan = solve(problem, p=p)
    verify_plan(problem, plan)
    assert plan.gap <= gap


def test_fair_gap_is_small_on_code_path_for_many_paths(monkeypatch):
    monkeypatch.setattr(utility, "_MAX_LAYERED_PATHS", 0)
    problem = make_random_mesh(0, nodes=30, pairs=800, rated=0.5)
    plan = solve(problem, objective="fair")
    verify_plan(problem, plan)
    assert plan.gap < 0.002


@pytest.mark.parametrize("objective", ["balance", "throughput", "fair"])
def test_demand_drift_changes_few_routes(objective):
    problem = make_random_mesh(1, nodes=20, pairs=300)
    old = solve(problem, objective=objective)
    assert count_changed_routes(old, solve(problem, objective=objective, previous=old)) == 0
    problem = perturb_demands(problem, 0)
    new = solve(problem, objective=objective, previous=old)
    verify_plan(problem, new)
    assert count_changed_routes(old, new) < 30
    assert is_no_worse(new, new.value, solve(problem, objective=objective).value, 1e-3)


def test_previous_weights_kept_unless_change_gains():
    links = [Link("a", "b", 10), Link("a", "b", 10), Link("c", "d", 1)]
    old = solve(Problem(links, [Demand("a", "b", 4), Demand("c", "d", 0.9)]), p=4)
    single_path_route = replace(old.routes[0], paths=(replace(old.routes[0].paths[0], weight=4),))
    old = replace(old, routes=(single_path_route, old.routes[1]))
    for rate, weights in (4, [4]), (18, [2, 2]):
        new = solve(
            Problem(links, [Demand("a", "b", rate), Demand("c", "d", 0.9)]), p=4, previous=old
        )
        assert [path.weight for path in new.routes[0].paths] == weights


def test_route_change_moves_minimum_slots():
    problem, before = make_parallel_links([10] * 10, 20), [1, 1, 1, 3, 3, 2, 2, 1, 1, 1]
    old = solve(problem)
    paths = [replace(k, weight=w) for k, w in zip(old.routes[0].paths, before, strict=True)]
    new = solve(problem, previous=replace(old, routes=(replace(old.routes[0], paths=paths),)))
    assert sum(abs(k.weight - w) for k, w in zip(new.routes[0].paths, before, strict=True)) == 4


@pytest.mark.parametrize("seed", range(3))
def test_poor_previous_plan_does_not_limit_search(seed):
    problem = make_paper_fabric(3, 10)
    problem = replace(problem, demands=random.Random(seed).sample(problem.demands, 9))
    old = solve(problem, p=15, method="paper")
    assert solve(problem, p=15, previous=old).value == approx(30)


def test_exact_warns_above_path_limit(monkeypatch):
    monkeypatch.setattr(methods, "_MAX_TIMED_EXACT_PATHS", 100)
    plan = solve(make_random_mesh(0, nodes=20, pairs=300), method="exact", paths=4, time_limit=200)
    assert not plan.optimal
    assert "at most 100 paths" in plan.warnings[0]


def test_previous_plan_with_other_p_and_missing_links():
    problem = make_random_mesh(2)
    old = solve(problem, p=7)
    problem = replace(problem, links=problem.links[1:])
    new = solve(problem, p=4, previous=old)
    verify_plan(problem, new)
    assert new.value == approx(solve(problem, p=4).value, rel=0.01)


def test_tie_break_prefers_shorter_paths():
    links = [Link("a", "b", 10), Link("a", "c", 10), Link("c", "b", 10), Link("x", "y", 1)]
    problem = Problem(links, [Demand("a", "b", 2), Demand("x", "y", 1)])
    for objective in "balance", "throughput", "fair":
        assert [path.links for path in solve(problem, objective=objective).routes[0].paths] == [
            (0,)
        ]


def test_evaluate_redistributes_lost_path_share():
    problem = make_parallel_links([10, 10, 20], 20)
    plan = solve(problem, p=4)
    assert evaluate(problem, plan).value == approx(0.5)
    after = evaluate(replace(problem, links=problem.links[:2]), plan)
    assert after.value == approx(1)
    assert "lost a path" in after.warnings[0]
