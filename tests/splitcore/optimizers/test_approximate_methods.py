"""The methods used on large networks, compared with the exact ones."""

import random
from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from splitcore import Demand, Link, Problem, solve
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import compute_utility
from splitcore.optimizers import linear
from splitcore.paper import relaxation
from splitcore.search.baselines import compute_wcmp_weights
from splitcore.search.slots.cost import CostFunction
from splitcore.search.slots.state import SlotSearch
from splitcore.solver import build_model
from tests.splitcore.cases import make_edge_case_problem, make_random_mesh
from tests.splitcore.oracles import is_no_worse, verify_plan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def build_uneven_fabric(leaves, spines, mean):
    rng = random.Random(0)
    links = [
        Link(leaf, f"spine{spine}", rng.choice([10, 25, 40, 100]))
        for leaf in range(leaves)
        for spine in range(spines)
    ]
    demands = [Demand(a, b, rng.expovariate(1 / mean)) for a, b in permutations(range(leaves), 2)]
    return Problem(links, demands)


@pytest.mark.parametrize(
    ("objective", "leaves", "p", "gap"),
    [("balance", 64, 16, 0.001), ("throughput", 32, 16, 0.01), ("fair", 32, 4, 0.015)],
)
def test_large_uneven_fabric_gap_is_small(objective, leaves, p, gap):
    problem = build_uneven_fabric(leaves, 16, mean=20)
    plan = solve(problem, p=p, objective=objective)
    verify_plan(problem, plan)
    assert plan.gap < gap


@pytest.mark.parametrize("objective", ["throughput", "fair"])
@pytest.mark.parametrize("speeds", ["equal", "usual", "extreme"])
def test_gradient_method_brackets_optimum(objective, speeds):
    model, _ = build_model(make_random_mesh(1, 12, 80, speeds, rated=0.5), 4, objective, None)
    rate_limit = relaxation.compute_rate_limits(model, "convex")
    optimum = relaxation.solve_relaxation(model, rate_limit, Deadline()).bound
    approximate = relaxation.approximate_relaxation(model, rate_limit, Deadline())
    value = compute_utility(objective, model.reduce_per_user(np.add, approximate.flow))
    assert model.compute_utilization(approximate.flow).max() <= 1 + 1e-12
    assert (
        model.compute_gap(optimum, value) < 1e-8
        and model.compute_gap(approximate.bound, optimum) < 1e-8
    )
    assert model.compute_gap(value, approximate.bound) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_many_arcs_code_path_gives_valid_plans(seed, monkeypatch):
    problem, objective = make_edge_case_problem(seed, rated=False), ["throughput", "fair"][seed % 2]
    paper = solve(problem, objective=objective, method="paper")
    monkeypatch.setattr(relaxation, "_MAX_INTERIOR_POINT_ARCS", 0)
    for method in "nearest", "best":
        plan = solve(problem, objective=objective, method=method)
        verify_plan(problem, plan)
    assert is_no_worse(plan, plan.value, paper.value, 1e-4)


def test_simplex_iteration_limit_falls_back_to_interior_point(monkeypatch):
    problem, options = (
        build_uneven_fabric(6, 4, mean=50),
        {"objective": "throughput", "method": "ecmp"},
    )
    by_simplex = solve(problem, **options)
    monkeypatch.setattr(linear, "_EXTRA_PIVOTS", -48)
    assert solve(problem, **options).value == approx(by_simplex.value)


@pytest.mark.parametrize("most", [3, np.inf])
def test_descent_lowers_overload_within_user_limit(most):
    model, _ = build_model(build_uneven_fabric(12, 4, mean=5), 4, "balance", None)
    before, threshold = compute_wcmp_weights(model), np.full(len(model.capacity), 0.2)
    slots = SlotSearch(model, before, model.demand, Deadline())
    slots.run_descent(
        CostFunction(threshold, model.capacity, linear=0, square=1), 1e6, 1e-9, max_users=most
    )
    after = slots.weights

    def compute_overload(weights):
        utilization = model.compute_utilization(weights * model.demand[model.owner] / 4)
        return model.capacity @ np.maximum(0, utilization - threshold) ** 2

    assert compute_overload(after) < compute_overload(before)
    assert after.min() >= 0 and np.all(model.reduce_per_user(np.add, after) == 4)
    assert model.reduce_per_user(np.logical_or, after != before).sum() <= most + 1
