"""Distinguishing demand shifts from noise, and changing only pairs with sufficient gain."""

import math
import random
from collections import Counter
from itertools import permutations, product

import pytest

from controller_app.model.jobs import SolveJob
from controller_app.model.rules import GroupEntry, GroupType
from controller_app.model.settings import ControllerSettings, LinkName
from controller_app.model.topology import Arc
from controller_app.planning import change_points, demand_variance, history, solving
from controller_app.planning.delays import DelayModel
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

PAIR = 1, 2


def estimate_from_rates(rates, interval=1, **settings):
    demand_history = history.DemandHistory()
    for second, rate in enumerate(rates):
        demand_history.record_sample({PAIR: rate}, second * interval)
    return demand_history.estimate_demands(ControllerSettings(**settings))


def build_job(rates, **settings):
    estimate = estimate_from_rates(rates, **settings)
    return SolveJob(
        {}, estimate.mean, {}, ControllerSettings(**settings), demand_samples=estimate.samples
    )


def generate_noisy_rates(mean, count, seed=0):
    """Return samples with a standard deviation of `mean` / 2, typical of a few TCP flows."""
    rng = random.Random(seed)
    return [rng.gammavariate(4, mean / 4) for _ in range(count)]


def test_noise_is_averaged_over_long_window():
    estimates = [estimate_from_rates(generate_noisy_rates(10, 130, seed)) for seed in range(20)]
    assert sum(len(estimate.samples) > 100 for estimate in estimates) >= 16
    assert sum(estimate.mean[PAIR] == pytest.approx(10, rel=0.12) for estimate in estimates) >= 16


@pytest.mark.parametrize(("since", "mean"), [(1, 10), (2, 14), (3, 14), (30, 14)])
def test_shift_in_steady_traffic_is_detected_at_second_sample(since, mean):
    assert estimate_from_rates([10] * 20 + [14] * since).mean[PAIR] == pytest.approx(mean)


@pytest.mark.parametrize("first", [11, 12, 13])
def test_sample_that_spans_shift_is_excluded(first):
    assert estimate_from_rates([10] * 20 + [first, 14, 14]).mean[PAIR] == pytest.approx(14)


@pytest.mark.parametrize("stall", [[0], [0, 0], [0, 20, 10], [0, 0, 30, 10]])
def test_stalled_counters_are_not_a_shift(stall):
    assert estimate_from_rates([10] * 20 + stall).mean[PAIR] == pytest.approx(10)


@pytest.mark.parametrize("length", [1, 2, 3, 5, 8, 9, 10, 20])
def test_single_surge_is_excluded_once_it_has_ended(length):
    rng = random.Random(length)
    before = [4] * 30 + [rng.uniform(4, 12)] + [12] * (length - 1) + [rng.uniform(4, 12)]
    demand_history = history.DemandHistory()
    for second, rate in enumerate(before + [4] * 20):
        demand_history.record_sample({PAIR: rate * rng.gauss(1, 0.02)}, second)
        if second >= len(before) + 2:
            estimate = demand_history.estimate_demands(ControllerSettings())
            assert estimate.mean[PAIR] == pytest.approx(4, rel=0.05)
            assert max(sample[PAIR] for sample in estimate.samples) < 6


def test_infrequent_bursts_are_hedged_until_they_end():
    bursts = ([1] * 20 + [9] * 4) * 4
    assert build_job(bursts).demands[PAIR] < 4
    assert demand_variance.select_hedge_matrices(build_job(bursts))
    assert build_job(bursts + [1] * 30).demands[PAIR] == 1


def test_correlated_noise_rarely_moves_estimate():
    rng, level, means = random.Random(1), 0.0, []
    demand_history = history.DemandHistory()
    for second in range(300):
        level = 0.5 * level + rng.gauss(0, 0.3)
        demand_history.record_sample({PAIR: 10 * math.exp(level)}, second)
        means.append(demand_history.estimate_demands(ControllerSettings()).mean[PAIR])
    assert sum(not 8.5 < mean < 12.5 for mean in means[30:]) < 27


def test_shift_in_noisy_traffic_is_detected():
    for seed in range(10):
        estimate = estimate_from_rates(
            generate_noisy_rates(10, 100, seed) + generate_noisy_rates(40, 12, seed)
        )
        assert estimate.mean[PAIR] > 20


def test_periodic_bursts_are_hedged_and_not_shifts():
    bursts = [1, 1, 1, 1, 9, 9, 9, 9] * 5
    job = build_job(bursts)
    assert job.demands[PAIR] == pytest.approx(5)
    assert Counter(matrix[PAIR] for matrix in demand_variance.select_hedge_matrices(job)) == {
        1: 20,
        9: 20,
    }
    for settings in {"hedge": False}, {"enforce_rates": True}:
        job = build_job(bursts, **settings)
        assert job.demands[PAIR] == 9
        assert not demand_variance.select_hedge_matrices(job)
    assert not demand_variance.select_hedge_matrices(build_job([9, 11] * 20))


def test_history_is_bounded_and_keeps_minimum_samples():
    assert len(estimate_from_rates([5] * 500).samples) <= history.HISTORY_DURATION + 1
    assert (
        len(estimate_from_rates([5] * 500, interval=60).samples)
        == change_points.CHANGE_POINT_THRESHOLD
    )


def test_missing_sample_is_not_treated_as_zero():
    demand_history = history.DemandHistory()
    demand_history.record_sample({(3, 4): 1.0}, 0)
    demand_history.record_sample({(3, 4): 1.0, PAIR: 8.0}, 1)
    assert demand_history.estimate_demands(ControllerSettings()).mean[PAIR] == 8


def test_target_gap_follows_sample_precision():
    assert demand_variance.compute_target_gap(build_job([10] * 20)) == demand_variance.MIN_GAP
    assert (
        0.02 < demand_variance.compute_target_gap(build_job(generate_noisy_rates(10, 100))) < 0.08
    )
    assert (
        demand_variance.compute_target_gap(
            build_job(generate_noisy_rates(10, 100), demands={PAIR: 10.0})
        )
        is None
    )


def build_path(source, spine, target):
    return Arc(source, spine, spine, source), Arc(spine, target, target, spine)


def build_capacities(leaves, sizes):
    capacity = {}
    for leaf, (spine, size) in product(leaves, enumerate(sizes, 101)):
        arc = Arc(leaf, spine, spine, leaf)
        capacity[arc] = capacity[arc.reverse] = size
    return capacity


def build_split(pair, *weights):
    return tuple((build_path(pair[0], 101 + n, pair[1]), w) for n, w in enumerate(weights) if w)


def compute_reference_delay(job, splits):
    loads = Counter()
    for pair, rate in job.demands.items():
        for path, weight in splits[pair]:
            loads.update(dict.fromkeys(path, rate * weight / 4))
    return sum(load / (job.capacity[arc] - load) for arc, load in loads.items())


def test_near_optimal_bound_agrees_with_brute_force():
    skipped = 0
    for seed in range(150):
        rng = random.Random(seed)
        capacity = build_capacities([1, 2, 3], [10, rng.choice([10, 10, 10.5, 20])])
        demands = {k: rng.uniform(0.2, 4) for k in rng.sample([*permutations([1, 2, 3], 2)], 3)}
        job = SolveJob(capacity, demands, {}, ControllerSettings(p=4))
        current = {k: build_split(k, n, 4 - n) for k in demands for n in [rng.choice([2, 2, 2, 1])]}
        if DelayModel(job).is_near_optimal(current):
            skipped += 1
            min_delay = min(
                compute_reference_delay(
                    job, {k: build_split(k, n, 4 - n) for k, n in zip(demands, ns, strict=True)}
                )
                for ns in product(range(5), repeat=3)
            )
            assert min_delay >= 0.95 * compute_reference_delay(job, current)
    assert 30 < skipped < 140


def test_balanced_fabric_skips_solver(monkeypatch):
    monkeypatch.setattr(solving, "run_solver", None)
    demands = {(1, 2): 9.0, (1, 3): 4.0, (3, 2): 2.0}
    current = {pair: build_split(pair, 8, 8) for pair in demands}
    job = SolveJob(
        build_capacities([1, 2, 3], [10, 10]),
        demands,
        current,
        ControllerSettings(),
        False,
        5 * (demands,),
    )
    outcome = solving.solve_job(job)
    assert outcome.kept
    assert outcome.value == outcome.bound == pytest.approx(0.65)


def test_only_overloaded_pair_is_changed():
    demands = {(leaf, leaf + 1): 10.0 for leaf in range(1, 100, 2)}
    current = {pair: build_split(pair, 9, 7) for pair in demands} | {PAIR: build_split(PAIR, 13, 3)}
    capacity = build_capacities(range(1, 101), [10, 10])
    outcome = solving.solve_job(
        SolveJob(capacity, demands, current, ControllerSettings(), False, 5 * (demands,))
    )
    assert outcome.changes == {PAIR: build_split(PAIR, 8, 8)}


@pytest.mark.parametrize("forced", [True, False])
def test_background_load_moves_traffic_off_its_links(forced):
    demands, current = {PAIR: 4.0}, {PAIR: build_split(PAIR, 8, 8)}
    job = SolveJob(
        build_capacities([1, 2], [5, 5]),
        demands,
        current,
        ControllerSettings(),
        forced,
        5 * (demands,),
        background=dict.fromkeys(build_path(1, 101, 2), 4.0),
    )
    outcome = solving.solve_job(job)
    assert outcome.changes == {PAIR: build_split(PAIR, 0, 16)}
    assert outcome.value == outcome.bound == pytest.approx(0.8)


def run_with_noise(net, means, seconds):
    """Offer noisy traffic for `seconds`, and return the number of SELECT group changes."""
    net.changes.clear()
    for _ in range(seconds):
        net.offered = {k: net.rng.gammavariate(4, mean / 4) for k, mean in means.items()}
        net.run_for(1)
    groups = [change.rule for _, change in net.changes if isinstance(change.rule, GroupEntry)]
    return sum(group.type is GroupType.SELECT for group in groups)


@pytest.mark.parametrize("phase", [0.3, 0.8])
def test_shift_and_return_are_followed_promptly(phase):
    links = [*build_leaf_spine(2, 2), (3, 101)]
    net = SimulatedNetwork(links, [1, 2, 3], detours=False).start_network()
    net.offered = steady = {PAIR: 8.0}
    net.run_for(14 + phase)
    net.offered = steady | {(3, 2): 8.0}
    latencies = [net.run_until(lambda: net.get_weights(1, 2).get(101, 0) <= 1)]
    net.run_for(9 - latencies[0])
    net.offered = steady
    latencies.append(net.run_until(lambda: net.get_weights(1, 2).get(101, 0) >= 7))
    assert latencies[0] < 3.2
    assert latencies[1] < 4.2  # Two readings of zero could be stalled counters.


def test_noise_on_balanced_fabric_changes_no_weights():
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3]).start_network()
    assert not run_with_noise(net, dict.fromkeys(permutations([1, 2, 3], 2), 7.0), 40)


def test_persistent_imbalance_is_corrected_despite_noise():
    links = {LinkName(3, 102): 1.0}
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], links=links).start_network()
    assert 1 <= run_with_noise(net, {(1, 2): 7.0, (3, 2): 6.5}, 60) <= 6
    assert net.get_weights(1, 2).get(101, 0) <= 4


@pytest.mark.parametrize(("rate", "hops"), [(4.0, [1]), (9.0, [1, 5])])
def test_detour_for_measured_traffic_requires_delay_gain(rate, hops):
    net = SimulatedNetwork([(n, n % 6 + 1) for n in range(1, 7)], [1, 2]).start_network()
    net.offered = {PAIR: rate}
    net.run_for(12)
    assert sorted(len(path) for path, _ in net.controller.compiler.get_splits()[PAIR]) == hops
