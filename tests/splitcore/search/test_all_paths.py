"""Plans and bounds over every path, against brute force and a linear program over all of them."""

import json
import random
from dataclasses import replace
from itertools import combinations

import networkx as nx
import pytest
from pytest import approx

from splitcore import Demand, Link, Problem, evaluate, load_plan, solve, sweep
from splitcore.paths import initial_paths, scope
from splitcore.plan import OBJECTIVES
from splitcore.search import generation, incumbent
from tests.splitcore.cases import (
    make_edge_case_problem,
    make_parallel_links,
    make_permutation_problem,
    make_random_mesh,
    perturb_demands,
)
from tests.splitcore.oracles import (
    brute_force_optimum,
    compute_fractional_optimum,
    compute_path_usages,
    is_no_worse,
    verify_plan,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def generated(monkeypatch):
    """Start from shortest paths and never list them all, as on a network of real size."""
    monkeypatch.setattr(scope, "SMALL_PROBLEM_DEMANDS", 0)
    monkeypatch.setattr(incumbent, "_MAX_ENUMERATED_PATHS", 0)


def build_full_mesh(nodes, rate):
    links = [Link(a, b, 100) for a, b in combinations(range(nodes), 2)]
    return Problem(links, [Demand(a, (a + 1) % nodes, rate) for a in range(nodes)])


def build_detour_problem(rate):
    """A direct link, and a detour that is three times as long."""
    return Problem([Link(a, b, 10) for a, b in ("ab", "ax", "xy", "yb")], [Demand("a", "b", rate)])


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(4))
def test_all_paths_bound_holds_against_brute_force(objective, seed, generated):
    rng = random.Random(seed)
    ends = ["ab", "bc", "cd", "da", rng.choice(["ac", "bd", "ab"])]
    links = [Link(a, b, rng.choice([3, 5, 8, 10]), cost=rng.randint(1, 3)) for a, b in ends]
    rates = [rng.randint(1, 12), rng.choice([rng.randint(1, 12), rng.uniform(1, 12)])]
    problem = Problem(links, [Demand(*rng.sample("abcd", 2), rate) for rate in rates])
    options = {"p": 1 + seed % (3 if objective == "balance" else 2), "objective": objective}
    expected_optimum = brute_force_optimum(problem, **options)
    plan = solve(problem, **options)
    verify_plan(problem, plan)
    assert plan.bound_scope == "all paths" and is_no_worse(plan, plan.bound, expected_optimum)
    for restriction in {"paths": 1}, {"method": "paper"}, {"max_stretch": 1.5}:
        plan = solve(problem, **options, **restriction)
        assert plan.bound_scope == "candidate paths"
        assert is_no_worse(plan, plan.all_paths_bound, expected_optimum)
    assert plan.worst_stretch <= 1.5
    assert is_no_worse(plan, plan.bound, brute_force_optimum(problem, **options, stretch=1.5))


@pytest.mark.parametrize("objective", ["balance", "throughput"])
@pytest.mark.parametrize("stretch", [None, 1, 1.4, 2])
@pytest.mark.parametrize("seed", range(2))
def test_generation_reaches_optimum_over_allowed_paths(objective, stretch, seed, generated):
    problem, rng = make_random_mesh(seed), random.Random(seed)
    problem = replace(problem, links=[replace(k, cost=rng.randint(1, 4)) for k in problem.links])
    swept = sweep(problem, [1024], objective=objective, max_stretch=stretch)
    assert swept.ideal == approx(
        compute_fractional_optimum(problem, compute_path_usages(problem, stretch), objective)
    )
    verify_plan(problem, swept.plans[0])
    assert swept.loss(swept.plans[0]) < 0.01
    assert swept.plans[0].worst_stretch <= (stretch or 100)


@pytest.mark.parametrize("seed", range(6))
def test_very_large_code_path_gives_valid_plans(seed, generated, monkeypatch):
    monkeypatch.setattr(initial_paths, "_VERY_LARGE_TOTAL_HOPS", 0)
    monkeypatch.setattr(initial_paths, "_VERY_LARGE_MEAN_HOPS", 0)
    monkeypatch.setattr(generation, "_LARGE_USER_COUNT", 0)
    problem, stretch = make_edge_case_problem(seed, rated=True), [None, 1.5][seed % 2]
    plan, fixed = (solve(problem, max_stretch=stretch, paths=paths) for paths in (None, 4))
    verify_plan(problem, plan)
    assert is_no_worse(plan, plan.bound, fixed.value) and is_no_worse(
        plan, plan.value, fixed.value, 0.02
    )


def test_full_mesh_uses_all_two_hop_paths():
    problem = build_full_mesh(12, 400)
    plan, four = solve(problem), solve(problem, paths=4)
    verify_plan(problem, plan)
    assert (plan.value, plan.optimal, plan.bound_scope) == (approx(0.75), True, "all paths")
    assert four.value > 1.5 and four.all_paths_bound == approx(0.75)


@pytest.mark.parametrize("method", ["best", "paper", "wcmp"])
def test_all_64_spines_are_used(method):
    links = [Link(leaf, spine, 100) for leaf in "ab" for spine in range(64)]
    plan = solve(Problem(links, [Demand("a", "b", 5_000)]), p=64, method=method)
    assert plan.entries == 64 and plan.value == approx(5_000 / 6_400)


@pytest.mark.parametrize("pivots", [None, 50], ids=["simplex", "gradient"])
def test_torus_permutation_reaches_optimum(pivots, monkeypatch):
    if pivots:
        monkeypatch.setattr(generation, "get_pivot_budget", lambda _: pivots)
    problem = make_permutation_problem(nx.grid_2d_graph(6, 6, periodic=True), 0)
    plan = solve(problem)
    verify_plan(problem, plan)
    assert plan.optimal and plan.value < 0.9 * solve(problem, paths=4, method="paper").bound


def test_bound_accounts_for_slot_granularity_on_cut(generated):
    links = [Link("a", "x", 100), Link("y", "b", 100), *[Link("x", "y", 1)] * 3]
    plan = solve(Problem(links, [Demand("a", "b", 3.14)]))
    assert plan.optimal and plan.value == approx(3.14 * 6 / 16)


def test_stretch_is_reported_and_limited():
    plan = solve(build_detour_problem(8))
    assert (plan.value, plan.mean_stretch, plan.worst_stretch) == approx((0.4, 2, 3))
    assert solve(build_detour_problem(8), max_stretch=3).value == approx(0.4)
    short = solve(build_detour_problem(8), max_stretch=2.9, previous=plan)
    assert (short.value, short.worst_stretch, short.all_paths_bound) == approx((0.8, 1, 0.4))
    assert short.optimal and evaluate(build_detour_problem(8), plan).worst_stretch == approx(3)


def test_listed_paths_restrict_only_their_demand():
    long = Demand("a", "b", 1, paths=[list("axyb")])
    problem = replace(build_detour_problem(8), demands=[long, Demand("b", "a", 8)])
    plan = solve(problem)
    verify_plan(problem, plan)
    assert (plan.value, plan.bound_scope) == (approx(0.4), "candidate paths")
    assert "listed paths all exceed" in solve(problem, max_stretch=2).warnings[0]


@pytest.mark.parametrize(("rate", "weights"), [(3, [16]), (8, [10, 6]), (16, [8, 8])])
def test_detour_above_limits_detour_weight(rate, weights):
    for previous in None, solve(build_detour_problem(16)):
        plan = solve(build_detour_problem(rate), detour_above=0.5, previous=previous)
        assert [path.weight for path in plan.routes[0].paths] == weights
        assert plan.all_paths_bound == approx(rate / 20)


def test_light_load_splits_over_equal_cost_paths():
    plan = solve(make_parallel_links([30, 10], 1), p=4, detour_above=0.5)
    assert [path.weight for path in plan.routes[0].paths] == [3, 1]
    assert plan.optimal and plan.bound_scope == "all paths"


def test_loaded_plan_paths_seed_next_solve(tmp_path, generated):
    problem = make_random_mesh(1, nodes=20, pairs=300)
    old = solve(problem)
    assert old.worst_stretch > 1
    (tmp_path / "plan.json").write_text(json.dumps(old.to_dict()))
    saved, later = load_plan(tmp_path / "plan.json"), perturb_demands(problem, 0)
    assert solve(problem, previous=saved).routes == old.routes
    assert solve(later, previous=saved) == solve(later, previous=old)


def test_previous_path_with_loop_is_ignored():
    problem = replace(build_detour_problem(0), demands=[Demand("a", "b", 0)])
    old = solve(problem)
    loop = replace(old.routes[0].paths[0], nodes=tuple("axab"), links=(1, 1, 0))
    old = replace(old, routes=(replace(old.routes[0], paths=(loop,)),))
    verify_plan(problem, solve(problem, previous=old))


@pytest.mark.parametrize("seed", [2011, 2077])
def test_non_binding_limits_have_no_effect(seed):
    problem = make_edge_case_problem(seed, rated=True)
    plan = solve(problem, objective="throughput", max_stretch=float("inf"))
    later = solve(problem, objective="throughput", detour_above=2, previous=plan)
    verify_plan(problem, later)
    assert is_no_worse(plan, later.value, plan.value)
