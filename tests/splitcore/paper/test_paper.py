"""Section IV as the paper states it: the relaxations, the vertex, and the guarantee Δ."""

import math
import random
from itertools import product

import numpy as np
import pytest
from pytest import approx

from splitcore import Demand, Link, Problem, bounds, solve
from splitcore.model.deadlines import Deadline
from splitcore.paper import guarantees, losses
from splitcore.paper.relaxation import compute_rate_limits, solve_relaxation
from splitcore.solver import build_model
from tests.splitcore.cases import (
    make_paper_fabric,
    make_parallel_links,
    make_random_mesh,
    scale_problem,
)
from tests.splitcore.oracles import compute_fractional_optimum, compute_path_usages, verify_plan


@pytest.mark.parametrize(
    ("k", "p", "multipath", "convex", "scale"),
    [(10, 3, 30, 27, 1), (10, 15, 30, 30, 1), (15, 3, 45, 27, 1e-3), (15, 20, 45, 45, 400_000)],
)
def test_relaxation_optima_match_table_1(k, p, multipath, convex, scale):
    problem = make_paper_fabric(3, k, scale)
    for relaxation, optimum in ("multipath", multipath), ("convex", convex):
        plan = solve(problem, p=p, method="paper", relaxation=relaxation)
        verify_plan(problem, plan)
        assert plan.bound == approx(optimum * scale)


@pytest.mark.parametrize("objective", ["throughput", "balance"])
@pytest.mark.parametrize("seed", range(5))
def test_column_generation_matches_full_program(objective, seed):
    problem = make_random_mesh(seed, nodes=6, rated=1 if objective == "balance" else 0.6)
    plan = solve(problem, objective=objective, method="paper", relaxation="multipath", paths=1024)
    assert plan.bound == approx(
        compute_fractional_optimum(problem, compute_path_usages(problem), objective)
    )


@pytest.mark.parametrize("objective", ["throughput", "fair", "balance"])
@pytest.mark.parametrize("relaxation", ["multipath", "convex"])
@pytest.mark.parametrize("seed", range(3))
def test_vertex_is_optimal_with_at_most_n_plus_l_paths(objective, relaxation, seed):
    # An optimum in the interior would use every path of a fabric: 6 · 36, against 36 + 72.
    problem = (
        make_random_mesh(seed, nodes=10, pairs=60, speeds="equal")
        if seed
        else make_paper_fabric(6, 6)
    )
    if objective == "balance":
        demands = [Demand(d.src, d.dst, d.rate or 1) for d in problem.demands]
        problem = Problem(problem.links, demands, problem.directed)
    model, _ = build_model(problem, 4, objective, 6)
    assert len(model.owner) > model.user_count + len(model.capacity)

    relaxed = solve_relaxation(model, compute_rate_limits(model, relaxation), Deadline())
    assert np.count_nonzero(relaxed.flow) <= model.user_count + len(model.capacity)
    rates, peak = (
        model.reduce_per_user(np.add, relaxed.flow),
        model.compute_utilization(relaxed.flow).max(),
    )
    if objective == "balance":
        assert peak == approx(relaxed.bound)
        assert rates == approx(model.demand)
    else:
        assert peak <= 1 + 1e-9
        utility = (np.log(rates) if objective == "fair" else rates).sum()
        assert utility == approx(relaxed.bound, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_loss_never_exceeds_delta(seed):
    rng = random.Random(seed)
    problem = make_random_mesh(
        seed, pairs=rng.randint(1, 12), speeds=rng.choice(["equal", "usual"]), rated=0.3
    )
    problem, p = scale_problem(problem, rng.choice([1e-3, 1, 1e4])), rng.randint(1, 9)
    limits = bounds(problem, p=p)
    for objective, relaxation, delta in [
        ("throughput", "multipath", limits.delta_multipath),
        ("throughput", "convex", limits.delta_convex_strict),
        ("fair", "multipath", limits.delta_logarithmic),
        ("fair", "convex", limits.delta_logarithmic),
    ]:
        plan = solve(problem, p=p, objective=objective, method="paper", relaxation=relaxation)
        verify_plan(problem, plan)
        assert plan.guarantee == approx(delta)
        assert plan.bound - plan.value <= delta + 1e-6 * abs(plan.bound)


@pytest.mark.parametrize("seed", range(10))
def test_guarantee_holds_for_balance(seed):
    plan = solve(make_random_mesh(seed, pairs=6), p=1 + seed % 5, method="paper")
    assert plan.value - plan.bound <= plan.guarantee * (1 + 1e-9)


def test_delta_attained_by_figure_4_rates():
    links = [Link("a", "b", 30), Link("a", "b", 20)]
    plan = solve(Problem(links, [Demand("a", "b")], directed=True), p=4, method="paper")
    assert (plan.value, plan.bound, plan.guarantee) == approx((40, 50, 10))


@pytest.mark.parametrize("seed", range(12))
def test_delta_equals_optimum_of_equation_7(seed):
    rng = random.Random(seed)
    path_counts = [rng.randint(1, 6) for _ in range(rng.randint(1, 4))]
    links, p = rng.randint(1, 8), rng.randint(1, 9)
    for delta, loss in [
        (guarantees.compute_delta_multipath, losses.compute_max_loss),
        (guarantees.compute_delta_convex, losses.compute_max_convex_loss),
        (
            guarantees.compute_delta_logarithmic,
            lambda k, p: -math.log(1 - losses.compute_max_relative_loss(k, p)),
        ),
    ]:
        min_paths = int(delta is guarantees.compute_delta_logarithmic)
        worst = max(
            sum(loss(k, p) for k in used)
            for used in product(*(range(min_paths, k + 1) for k in path_counts))
            if sum(used) <= len(path_counts) + links
        )
        assert delta(np.array(path_counts), links, p) == approx(float(worst))


def test_delta_scales_with_capacity_for_linear_utility_only():
    small, large = (bounds(make_paper_fabric(4, 7, capacity), p=5) for capacity in (1, 1000))
    assert (small.users, small.links) == (16, 56)
    assert 0 < small.delta_convex <= small.delta_convex_strict <= small.delta_multipath
    assert large.delta_multipath == approx(1000 * small.delta_multipath)
    assert large.delta_convex == approx(1000 * small.delta_convex)
    assert large.delta_logarithmic == small.delta_logarithmic > 0


def test_fair_shares_link_equally_up_to_demand():
    plan = solve(make_parallel_links([12], None, None, 2), objective="fair", method="paper")
    assert [route.rate for route in plan.routes] == approx([5, 5, 2])
