"""Delay, the secondary objective of `balance`, and the gap tolerance of the primary one."""

import random
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx

from splitcore import Demand, InputError, Link, Problem, evaluate, link_loads, load_plan, solve
from splitcore.io.plans import format_json
from splitcore.model.delay import compute_link_delay
from tests.splitcore.cases import (
    make_parallel_links,
    make_random_mesh,
    perturb_demands,
    scale_problem,
)
from tests.splitcore.oracles import compute_path_usages, enumerate_splits, verify_plan
from tests.splitcore.robust.failure_oracle import build_random_fabric


def test_link_delay_is_convex_and_increasing_under_overload():
    slopes = np.diff(compute_link_delay(np.linspace(0, 3, 601)))
    assert (slopes > 0).all()
    assert (np.diff(slopes) > -1e-9).all()


def test_plan_delay_is_computed_and_saved(tmp_path):
    problem = make_parallel_links([30, 10], 20)
    plan = solve(problem, p=4)
    assert plan.delay == approx(2)
    assert evaluate(make_parallel_links([30, 10], 30), plan).delay == approx(6)
    (tmp_path / "plan.json").write_text(format_json(plan.to_dict()))
    assert load_plan(tmp_path / "plan.json").delay == plan.delay
    assert solve(problem, objective="throughput").delay is None


@pytest.mark.parametrize("method", ["best", "paper", "ecmp"])
def test_delay_sums_both_link_directions(method):
    problem = make_random_mesh(1)
    plan = solve(problem, method=method)
    loads = np.array([load.utilisation for load in link_loads(problem, plan)])
    assert plan.delay == approx(compute_link_delay(loads).sum())


@pytest.mark.parametrize("objective", ["balance", "throughput", "fair"])
def test_solve_stops_within_gap(objective):
    problem = scale_problem(make_random_mesh(2), 3)
    plan = solve(problem, objective=objective, gap=0.05)
    verify_plan(problem, plan)
    assert plan.gap <= 0.05


@pytest.mark.parametrize("gap", [-0.1, 1, 5, float("nan"), "2%", True])
def test_invalid_gap_is_rejected(gap):
    with pytest.raises(InputError, match="the gap must be a fraction"):
        solve(make_parallel_links([10], 1), gap=gap)


def scale_to_peak(problem, peak):
    """Scale the demands so that the minimum peak is about `peak`."""
    factor = peak / solve(problem, gap=0.01).bound
    return replace(problem, demands=[replace(d, rate=d.rate * factor) for d in problem.demands])


def test_delay_matches_brute_force_at_minimum_peak():
    excess, choices = [], 0
    for seed in range(30):
        rng, p = random.Random(seed), 1 + seed % 3
        ends = ["ab", "bc", "cd", "da", rng.choice(["ac", "bd", "ab"]), "xy"]
        links = [Link(a, b, rng.choice([10, 15, 25])) for a, b in ends[:-1]] + [Link("x", "y", 10)]
        demands = [Demand(*rng.sample("abcd", 2), rng.uniform(1, 6)) for _ in range(3)]
        problem = Problem(links, [*demands, Demand("x", "y", rng.choice([1, 6, 9]))])
        loads = [
            [alpha @ usage * demand.rate / p for alpha in enumerate_splits(len(usage), p)]
            for usage, demand in zip(compute_path_usages(problem), problem.demands, strict=True)
        ]
        all_loads = np.array([sum(choice) for choice in product(*loads)])
        plan = solve(problem, p=p)
        tied = all_loads[all_loads.max(axis=1) <= plan.value * (1 + 1e-9)]
        delays = (tied / (1 - tied)).sum(axis=1)
        choices += delays.max() > 1.05 * delays.min()
        excess.append(plan.delay / delays.min() - 1)
    assert choices > 15
    assert max(excess) < 0.02
    assert sum(value < 1e-3 for value in excess) >= 27


def test_fabric_delay_is_below_peak_only_plan():
    problem = scale_to_peak(build_random_fabric(1), 0.8)
    plan, vertex = solve(problem), solve(problem, method="nearest", p=1024)
    assert plan.value < 1.001 * vertex.bound
    assert plan.delay < 0.8 * vertex.delay


def test_overload_is_minimized_above_capacity():
    links = [Link("a", "b", 100), Link("a", "b", 10), Link("x", "y", 1)]
    plan = solve(Problem(links, [Demand("a", "b", 108), Demand("x", "y", 9)]), p=12)
    assert [path.weight for path in plan.routes[0].paths] == [11, 1]


def test_delay_breaks_ties_within_gap():
    problem = make_parallel_links([100, 10], 22)
    tight, loose = solve(problem, p=11), solve(problem, p=11, gap=0.15)
    assert (tight.value, loose.value) == approx((0.2, 0.22))
    assert loose.delay < 0.6 * tight.delay


def test_previous_plan_changes_only_for_large_delay_gain():
    problem = scale_to_peak(build_random_fabric(2), 0.8)
    good, vertex = solve(problem, gap=0.02), solve(problem, method="nearest")
    assert solve(problem, previous=vertex, gap=0.05).delay < 0.85 * vertex.delay
    later = solve(perturb_demands(problem, 0, 0.003), previous=good, gap=0.03)
    assert [route.paths for route in later.routes] == [route.paths for route in good.routes]
