"""Fixed routes and background load, against exhaustive search."""

import random
from collections import Counter
from itertools import product

import pytest

from splitcore import Demand, InputError, Link, Path, Problem, Route, solve_with_fixed_traffic

# Every loop-free path from a to b: two parallel links and a detour.
PATHS = [(("a", "b"), (0,)), (("a", "b"), (1,)), (("a", "c", "b"), (2, 3))]
FIXED = Route("c", "b", 0, (Path(("c", "b"), (3,), 2), Path(("c", "a", "b"), (2, 1), 1)))


def build_problem(capacities, rate, fixed_rate):
    links = [Link(*ends, c) for ends, c in zip(["ab", "ab", "ac", "cb"], capacities, strict=True)]
    return Problem(tuple(links), (Demand("c", "b", fixed_rate), Demand("a", "b", rate)))


def compute_peak(problem, background, paths):
    loads = Counter(background)
    for demand, split in zip(problem.demands, (FIXED.paths, paths), strict=True):
        for path in split:
            for key in zip(path.links, path.nodes, strict=False):
                loads[key] += demand.rate * path.weight / sum(k.weight for k in split)
    return max(load / problem.links[link].capacity for (link, _), load in loads.items())


@pytest.mark.parametrize("seed", range(5))
def test_plan_is_optimal_and_bounds_are_valid(seed):
    rng = random.Random(seed)
    problem = build_problem(rng.choices([4, 7, 10], k=4), rng.uniform(4, 12), rng.uniform(1, 4))
    background = {(0, "a"): rng.uniform(0, 4), (1, "b"): rng.uniform(0, 2), (2, "a"): 1}
    optimum = min(
        compute_peak(problem, background, [Path(*k, w) for k, w in zip(PATHS, ws, strict=True)])
        for ws in product(range(5), repeat=3)
        if sum(ws) == 4
    )
    for method in "exact", "best", "paper", "wcmp":
        plan = solve_with_fixed_traffic(
            problem, routes=[FIXED], background=background, p=4, method=method
        )
        assert set(plan.routes[0].paths) == set(FIXED.paths)
        assert plan.value == pytest.approx(compute_peak(problem, background, plan.routes[1].paths))
        assert plan.all_paths_bound <= optimum + 1e-9
        assert not plan.warnings
        if method == "exact":
            assert (plan.value, plan.bound) == pytest.approx((optimum, optimum))
            assert plan.bound_scope == "all paths"


def test_background_reduces_throughput_in_its_direction_only():
    problem = Problem((Link("a", "b", 10),), (Demand("a", "b"), Demand("b", "a")))
    plan = solve_with_fixed_traffic(problem, background={(0, "b"): 4})
    assert [route.rate for route in plan.routes] == pytest.approx([10, 6])
    assert plan.bound == pytest.approx(16)


def test_background_occupies_no_bucket():
    problem = Problem((Link("a", "b", 10), Link("a", "b", 10), Link("a", "c", 1)), ())
    background = {(0, "a"): 1, (1, "a"): 1, (2, "a"): 0.9}
    plan = solve_with_fixed_traffic(problem, {("a", "b"): 7}, background=background, max_buckets=2)
    assert [path.weight for path in plan.routes[0].paths] == [8, 8]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": {(3, "a"): 1}}, "not a link id and a node"),
        ({"background": {(0, "a"): -1}}, "finite rate"),
        ({"routes": [Route("a", "b", 0, (Path(("a", "b"), (3,), 1),))]}, "not a path from a to b"),
    ],
)
def test_invalid_fixed_traffic_is_rejected(options, message):
    with pytest.raises(InputError, match=message):
        solve_with_fixed_traffic(build_problem([1] * 4, 1, 1), **options)
