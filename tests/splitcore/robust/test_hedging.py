"""`history`, and the replay that plans each step from earlier ones."""

import json
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, permutations
from statistics import mean

import networkx as nx
import pytest

from splitcore import Demand, InputError, Link, Problem, evaluate, link_loads, load_plan, solve
from splitcore.replay import compute_hindsight_optimum, plan_ahead
from tests.splitcore.cases import (
    make_edge_case_problem,
    make_parallel_links,
    make_random_mesh,
    perturb_demands,
)

LINKS = [Link(a, b, 100) for a, b in combinations(range(4), 2)]
PAIRS = list(permutations(range(4), 2))


def generate_bursty_series(steps, seed=0):
    """A full mesh in which another pair bursts at each step."""
    rng = random.Random(seed)
    bursts = [rng.choice(PAIRS) for _ in range(steps)]
    return [
        Problem(LINKS, [Demand(*k, 90 if k == bursting_pair else 5) for k in PAIRS])
        for bursting_pair in bursts
    ]


def get_splits(plan):
    return [route.paths for route in plan.routes]


def test_bursty_traffic_saving_matches_estimate():
    *history, latest = generate_bursty_series(60)
    nominal, hedged = solve(latest), solve(latest, history=history)
    future_problems = generate_bursty_series(60, seed=1)
    peaks = [
        mean(evaluate(later, plan).value for later in future_problems) for plan in (nominal, hedged)
    ]
    assert peaks[1] < 0.7 * peaks[0]
    assert hedged.hedge.saving == pytest.approx(peaks[0] - peaks[1], rel=0.3)
    assert hedged.hedge.expected == pytest.approx(peaks[1], rel=0.15)
    # The plan's value and bound still refer to the latest matrix.
    assert hedged.value == pytest.approx(max(k.utilisation for k in link_loads(latest, hedged)))
    assert (hedged.bound, hedged.hedge.cost) == pytest.approx(
        (nominal.bound, hedged.value - nominal.value)
    )
    assert all(sum(path.weight for path in paths) == 16 for paths in get_splits(hedged))


@pytest.mark.parametrize("drift", [0, 0.01])
def test_smooth_traffic_is_not_hedged(drift):
    *history, latest = (
        perturb_demands(make_random_mesh(3, 5, 8), seed, drift) for seed in range(30)
    )
    plan = solve(latest, history=history)
    assert (plan.hedge.cost, plan.hedge.saving, plan.hedge.matrices) == (0, 0, 29)
    assert get_splits(plan) == get_splits(solve(latest))


def test_level_shift_is_followed_immediately():
    before, after = generate_bursty_series(1, seed=0)[0], generate_bursty_series(1, seed=1)[0]
    assert before != after
    series = [perturb_demands(after if index >= 40 else before, index, 0.03) for index in range(45)]
    for step in plan_ahead(series, 41, True):
        assert evaluate(after, step.planned).value < 1.1 * solve(after, method="nearest").value


def test_hedge_is_stable_while_bursts_continue():
    steps = [*plan_ahead(generate_bursty_series(110), 100, True)]
    assert all(
        step.planned.hedge.previous < 1.05 * step.planned.hedge.expected for step in steps[1:]
    )


def test_replay_has_no_lookahead():
    series = generate_bursty_series(12)
    other = [
        *series[:9],
        *(perturb_demands(problem, 0, 0.9) for problem in generate_bursty_series(3, seed=5)),
    ]
    original_steps, modified_steps = ([*plan_ahead(each, 8, True)] for each in (series, other))
    assert [step.planned for step in original_steps[:2]] == [
        step.planned for step in modified_steps[:2]
    ]
    assert original_steps[1].evaluated.value != modified_steps[1].evaluated.value
    assert original_steps[2].planned != modified_steps[2].planned
    assert all(
        step.evaluated.value >= compute_hindsight_optimum(series[8 + index], {})
        for index, step in enumerate(original_steps)
    )


def test_idle_pair_is_routed_for_bursts():
    history = [make_parallel_links([10, 10], 0 if index % 2 else 12) for index in range(11)]
    links = (Link("a", "b", 10), Link("a", "b", 10, cost=2))
    plan = solve(Problem(links, [Demand("a", "b", 0)]), history=history)
    assert [path.weight for path in plan.routes[0].paths] == [8, 8]


def test_hedge_respects_path_and_bucket_limits():
    *history, latest = generate_bursty_series(30)
    assert solve(latest, history=history, max_stretch=1.5).entries == len(PAIRS)
    assert solve(latest, history=history, detour_above=2).entries == len(PAIRS)
    plan = solve(latest, history=history, max_buckets=7)
    assert plan.hedge.saving > 0
    assert max(Counter(r.src for r in plan.routes for _ in r.paths).values()) <= 7


def test_history_accepts_dicts_and_hedge_round_trips(tmp_path):
    *history, latest = generate_bursty_series(20)
    graph = nx.Graph((link.src, link.dst, {"capacity": 100}) for link in LINKS)
    as_dict = [{(d.src, d.dst): d.rate for d in reversed(k.demands)} for k in history]
    plan = solve(graph, latest.demands, history=as_dict)
    assert plan == solve(latest, history=history)
    (tmp_path / "plan.json").write_text(json.dumps(plan.to_dict()))
    assert load_plan(tmp_path / "plan.json").hedge == plan.hedge


def test_random_problems_give_valid_hedged_plans():
    for seed in range(18):
        latest = make_edge_case_problem(seed, rated=True, max_pairs=6)
        history = [perturb_demands(latest, index, 1) for index in range(1 + seed % 9)]
        history[0] = replace(history[0], demands=history[0].demands[::2])
        p = (1, 3, 16)[seed % 3]
        plan = solve(latest, p=p, history=history, time_limit=None if seed % 7 else 1e-6)
        assert all(sum(path.weight for path in paths) == p for paths in get_splits(plan) if paths)
        assert plan.value == pytest.approx(evaluate(latest, plan).value, rel=1e-9, abs=0)
        assert plan.bound <= plan.value
        assert plan.hedge.saving >= 0
        json.dumps(plan.to_dict(), allow_nan=False)


def test_protect_overrides_history_with_warning():
    plan = solve(
        make_parallel_links([10, 10], 5),
        history=[make_parallel_links([10, 10], 9)],
        protect="links",
    )
    assert plan.protection and not plan.hedge
    assert "history is not used" in plan.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "fair"}, "history .* balance, not fair"),
        ({"method": "paper"}, "history needs the method best or exact, not paper"),
        ({"history": make_parallel_links([10], 1)}, "list of Problems"),
        ({"history": [make_parallel_links([10], 1), None]}, r"history\[1\]: expected a Problem"),
        ({"history": [make_parallel_links([10], None)]}, r"history\[0\]: .* a to b has no rate"),
        ({"history": [{("a", "x"): 1}]}, r"history\[0\]: .* no node 'x'"),
        ({"history": [make_random_mesh(0)]}, "another network"),
    ],
)
def test_invalid_history_raises_input_error(options, message):
    with pytest.raises(InputError, match=message):
        solve(
            make_parallel_links([10, 10], 5),
            **{"history": [make_parallel_links([10, 10], 6)]} | options,
        )
