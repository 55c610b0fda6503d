"""`protect`, and the tie-break of a plan without it."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest

from splitcore import Demand, InputError, Link, Problem, failures, solve
from splitcore.robust import protection
from tests.splitcore.cases import make_edge_case_problem, make_parallel_links, perturb_demands
from tests.splitcore.robust.failure_oracle import (
    ControllerOracle,
    build_random_fabric,
    build_tiny_problem,
)


def get_worst_peak(problem, plan, of="links"):
    return max((failure.peak for failure in failures(problem, plan, of=of)), default=0)


def count_max_entries(plan):
    return max(Counter(route.src for route in plan.routes for _ in route.paths).values())


@pytest.mark.parametrize("of", ["links", "nodes"])
def test_tiny_problem_matches_brute_force(of):
    gains = 0
    for seed in 0, 1, 14, 18, 33, 39, 52:
        problem, p = build_tiny_problem(seed, pairs=2 + seed % 2), 3 - seed % 2
        plan, controller = solve(problem, p=p, protect=of), ControllerOracle(problem, of, p)
        best = controller.find_optimal_peaks()
        assert controller.compute_peaks(controller.get_splits(plan)) == best
        assert (plan.protection.worst, plan.value) == pytest.approx(best)
        assert plan.protection.optimal
        gains += plan.protection.worst < plan.protection.unprotected * 0.99
    assert gains


def test_protection_beats_wcmp_and_nominal_plan():
    problem = build_random_fabric(3)
    plan, wcmp = solve(problem, protect="links"), solve(problem, method="wcmp")
    controller = ControllerOracle(problem, "links", 16)
    assert plan.protection.worst == pytest.approx(
        controller.compute_peaks(controller.get_splits(plan))[0]
    )
    assert plan.protection.worst < 0.97 * min(
        get_worst_peak(problem, wcmp), plan.protection.unprotected
    )
    assert plan.bound <= plan.value - plan.protection.cost <= plan.value < wcmp.value


def test_overloaded_bridge_does_not_mask_other_failures():
    problem = build_random_fabric(3, 4, 3)
    stub = Problem((*problem.links, Link(0, 50, 1)), (*problem.demands, Demand(0, 50, 9)))
    plan = solve(stub, protect="links")
    assert plan.protection.worst == plan.value == 9
    assert get_worst_peak(problem, plan) < 1.03 * solve(problem, protect="links").protection.worst
    assert get_worst_peak(problem, plan) < 0.95 * get_worst_peak(problem, solve(stub))


def test_search_skipped_when_lower_bound_is_met():
    problem = build_random_fabric(3, 4, 3)
    links = [replace(link, capacity=3 * link.capacity) for link in problem.links]
    links += [Link(0, 50, 100), Link(1, 50, 100)]
    problem = Problem(links, (*problem.demands, Demand(50, 2, 150)))
    stages = []
    plan = solve(problem, protect="links", progress=stages.append)
    assert plan.protection.worst == pytest.approx(1.5)
    assert plan.routes == solve(problem).routes
    assert "trying every failure" in stages
    assert not any(stage.startswith("protecting") for stage in stages)


def test_worst_peak_rounding_error_counts_as_tie():
    nominal = SimpleNamespace(peaks=(1.5 + 1e-13, 0.68))
    wcmp = SimpleNamespace(peaks=(1.5, 1.24))
    safer = SimpleNamespace(peaks=(1.4, 1.3))
    assert protection._select_best_state([wcmp, nominal]) is nominal
    assert protection._select_best_state([nominal, safer, wcmp]) is safer


def test_protected_plan_is_stable_under_small_drift():
    problem = build_random_fabric(1, 3, 3)
    plan = solve(problem, protect="links")
    again = solve(perturb_demands(problem, 0, 1e-5), protect="links", previous=plan)
    assert again.protection.previous == pytest.approx(plan.protection.worst, rel=1e-4)
    assert [r.paths for r in again.routes] == [r.paths for r in plan.routes]


def test_protection_respects_path_and_bucket_limits():
    problem = build_random_fabric(2, 4, 4)
    assert solve(problem, protect="links", max_stretch=1.5).worst_stretch == 1
    assert solve(problem, protect="links", detour_above=50).worst_stretch == 1
    minimal_plan = solve(problem, max_buckets=1, detours=False)
    assert count_max_entries(minimal_plan) < count_max_entries(
        solve(problem, protect="links", detours=False)
    )
    limited_plan = solve(problem, protect="links", max_buckets=1, detours=False)
    assert count_max_entries(limited_plan) <= count_max_entries(minimal_plan)


def test_random_problems_give_valid_protected_plans():
    for seed in range(10):
        problem, of = (
            make_edge_case_problem(seed, rated=True, max_nodes=6, max_pairs=5),
            ("links", "nodes")[seed % 2],
        )
        plan, wcmp = solve(problem, p=3, protect=of), solve(problem, p=3, method="wcmp")
        assert all(sum(k.weight for k in route.paths) == 3 for route in plan.routes if route.paths)
        assert plan.protection.worst == pytest.approx(
            get_worst_peak(problem, plan, of), rel=1e-6, abs=0
        )
        assert plan.protection.worst <= get_worst_peak(problem, wcmp, of) * (1 + 1e-6)


def test_expired_time_limit_returns_unprotected_plan():
    plan = solve(build_random_fabric(0), protect="links", time_limit=1e-6)
    assert plan.protection is None
    assert any("unprotected" in text for text in plan.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "fair"}, "protect .* balance, not fair"),
        ({"objective": "throughput"}, "protect .* balance, not throughput"),
        ({"method": "wcmp"}, "protect needs the method best or exact, not wcmp"),
        ({"protect": True}, "links, nodes"),
        ({"max_buckets": 0}, "max_buckets"),
    ],
)
def test_invalid_protect_options_raise_input_error(options, message):
    with pytest.raises(InputError, match=message):
        solve(make_parallel_links([10, 10], 5), **{"protect": "links"} | options)


@pytest.mark.parametrize(("leaves", "spines", "seed_count"), [(8, 4, 6), (24, 8, 1)])
def test_default_plan_has_lower_mean_worst_cut_than_wcmp(leaves, spines, seed_count):
    problems = [build_random_fabric(seed, leaves, spines) for seed in range(4, 4 + seed_count)]
    plans = [solve(problem) for problem in problems]
    baselines = [solve(problem, method="wcmp") for problem in problems]
    assert all(plan.gap < 1e-3 for plan in plans)
    assert sum(map(get_worst_peak, problems, plans, strict=True)) < sum(
        map(get_worst_peak, problems, baselines, strict=True)
    )


@pytest.mark.parametrize("p", [1, 3, 16, 1000])
def test_kernel_repair_matches_controller(p):
    problem = build_random_fabric(p, 3, 5)
    plan = solve(problem, p=p, protect="links", gap=0.01)
    controller = ControllerOracle(problem, "links", p)
    expected_peaks = controller.compute_peaks(controller.get_splits(plan))
    assert (plan.protection.worst, plan.value) == pytest.approx(expected_peaks)


def test_failure_tie_break_keeps_previous_routes():
    problem = build_random_fabric(3)
    plan = solve(problem)
    assert solve(problem, previous=plan).routes == plan.routes
