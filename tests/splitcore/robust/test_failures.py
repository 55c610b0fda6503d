"""`failures`, against the controller's own repair code and against cases worked by hand."""

import json
from collections import Counter
from dataclasses import replace
from statistics import mean

import pytest

from splitcore import Demand, InputError, Link, Path, Plan, Problem, Route, failures, solve
from tests.splitcore.cases import make_edge_case_problem, make_parallel_links
from tests.splitcore.robust.failure_oracle import (
    ControllerOracle,
    build_random_fabric,
    build_tiny_problem,
)


def build_square_problem(rate):
    """From a to d by b, at 30, or by c, at 10."""
    links = [Link("a", "b", 30), Link("b", "d", 30), Link("a", "c", 10), Link("c", "d", 10)]
    return Problem(links, [Demand("a", "d", rate)])


def index_by_name(results):
    return {failure.name: failure for failure in results}


@pytest.mark.parametrize("of", ["links", "nodes"])
def test_failures_match_controller_repair(of):
    problems = [
        *(build_tiny_problem(seed, 7, 12) for seed in range(8)),
        build_random_fabric(0, 4, 5),
        build_random_fabric(1, 3, 36),
    ]
    for index, problem in enumerate(problems):
        p = (16, 1, 3, 5)[index % 4]
        plan, controller = solve(problem, p=p, method="nearest"), ControllerOracle(problem, of, p)
        results, splits = failures(problem, plan, of=of), controller.get_splits(plan)
        assert len(results) == len(controller.routes)
        for failure in results:
            peak, cut_off = controller.simulate_failure(
                failure.links[0] if failure.links else failure.node, splits
            )
            assert (failure.peak, set(failure.cut_off)) == (pytest.approx(peak), cut_off)
        assert results[0].peak == pytest.approx(max(failure.peak for failure in results))


def compute_proportional_peak(problem, plan, cut):
    load = Counter()
    for route in plan.routes:
        surviving_paths = [path for path in route.paths if cut not in path.links]
        for path in surviving_paths:
            for arc in zip(path.nodes, path.links, strict=False):
                load[arc] += route.rate * path.weight / sum(k.weight for k in surviving_paths)
    return max(rate / problem.links[link].capacity for (_, link), rate in load.items())


def test_slot_repair_approximates_proportional_split():
    ratios = []
    for problem in map(build_random_fabric, range(20)):
        plan = solve(problem, method="wcmp")
        ideal = max(compute_proportional_peak(problem, plan, link.id) for link in problem.links)
        ratios.append(failures(problem, plan)[0].peak / ideal)
    assert mean(ratios) < 1.03


def test_backup_reroutes_without_controller():
    far = index_by_name(failures(build_square_problem(8), solve(build_square_problem(8), p=4)))[
        "b - d"
    ]
    assert (far.unattended_peak, far.unattended_lost) == (0.8, 0)
    near = index_by_name(failures(build_square_problem(12), solve(build_square_problem(12), p=1)))[
        "a - b"
    ]
    assert (near.unattended_peak, near.unattended_lost) == pytest.approx((1.2, 2))


def test_failed_bucket_slots_go_to_next_live_bucket():
    paths = tuple(Path(("a", "b"), (link,), weight) for link, weight in enumerate((4, 4, 8)))
    plan = Plan(16, "balance", "best", 0.8, 0.6, (Route("a", "b", 16, paths),))
    results = index_by_name(failures(make_parallel_links([10, 10, 10], 16), plan))
    assert results["a - b [2]"].unattended_peak == pytest.approx(1.2)  # 12:4, and not 8:8


def test_without_backups_only_first_hop_fails_over():
    results = index_by_name(
        failures(build_square_problem(8), solve(build_square_problem(8), p=4), backups=False)
    )
    near, far = results["a - b"], results["b - d"]
    assert (near.peak, near.unattended_peak, near.unattended_lost) == (0.8, 0.8, 0)
    assert (far.peak, far.unattended_peak, far.unattended_lost) == (0.8, 0.2, 6)
    assert (far.busiest.src, far.busiest.dst, far.busiest.load) == ("a", "c", 8)


def test_replan_covers_worst_failure_with_new_paths():
    problem = make_parallel_links([10, 10, 10], 12)
    paths = tuple(Path(("a", "b"), (link,), 2) for link in (0, 1))
    plan = Plan(4, "balance", "best", 0.6, 0.4, (Route("a", "b", 12, paths),))
    first, second, third = failures(problem, plan, replan=1)
    assert (first.name, first.peak, first.lost) == ("a - b [0]", 1.2, pytest.approx(2))
    assert (first.replanned_peak, first.replanned_lost) == (pytest.approx(0.6), 0)
    assert (second.peak, second.replanned_peak, third.peak) == (1.2, None, 0.6)


def test_disconnected_pair_is_reported_and_excluded():
    base = build_square_problem(8)
    problem = Problem((*base.links, Link("d", "e", 50)), (*base.demands, Demand("a", "e", 24)))
    stub = index_by_name(failures(problem, solve(problem), replan=5))["d - e"]
    assert (stub.cut_off, stub.cut_off_rate) == ((("a", "e"),), 24)
    assert (stub.lost, stub.unattended_lost, stub.replanned_lost) == (0, 0, 0)
    assert stub.replanned_peak == pytest.approx(0.2)


def test_throughput_failures_sorted_by_loss():
    worst, *_, mildest = failures(
        build_square_problem(None), solve(build_square_problem(None)), replan=4
    )
    assert (worst.lost, worst.replanned_lost) == pytest.approx((30, 30))
    assert (mildest.lost, mildest.replanned_lost) == pytest.approx((10, 10))


def test_opposite_directed_links_fail_together():
    ends = [("a", "b"), ("a", "b"), ("b", "a"), ("b", "a"), ("a", "b")]
    problem = Problem([Link(*pair, 10) for pair in ends], [Demand("b", "a", 4)], directed=True)
    assert {f.links for f in failures(problem, solve(problem))} == {(0, 2), (1, 3), (4,)}


def test_ecmp_repair_splits_equally():
    problem = make_parallel_links([10] * 4, 12)
    assert [f.peak for f in failures(problem, solve(problem, method="ecmp"))] == [0.4] * 4


def test_repair_respects_listed_paths():
    problem = replace(build_square_problem(8), demands=[Demand("a", "d", 8, (("a", "b", "d"),))])
    assert index_by_name(failures(problem, solve(problem)))["a - b"].cut_off == (("a", "d"),)


def test_plan_for_other_demands_keeps_weights():
    assert failures(build_square_problem(4), solve(build_square_problem(8)))[0].peak == 0.4


def test_failure_results_are_json_serializable():
    for seed in range(15):
        problem = make_edge_case_problem(seed, rated=seed % 3 > 0)
        plan = solve(problem, p=4, method=("wcmp", "ecmp")[seed % 5 == 0])
        for failure in failures(problem, plan, of=("links", "nodes")[seed % 2], replan=1):
            json.dumps(failure.to_dict(), allow_nan=False)
            assert min(failure.lost, failure.unattended_lost) >= 0
            assert (failure.lost > 0) == (failure.peak > 1 + 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"of": "ports"}, "links or nodes"), ({"replan": -1}, "number"), ({"plan": "x"}, "a Plan")],
)
def test_invalid_options_raise_input_error(options, message):
    with pytest.raises(InputError, match=message):
        failures(build_square_problem(8), **{"plan": solve(build_square_problem(8))} | options)
