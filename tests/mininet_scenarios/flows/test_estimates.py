import numpy as np
import pytest
from scipy import stats

from mininet_scenarios.flows.estimates import (
    OVERALL,
    compare_methods,
    estimate_ratio,
    summarize_trials,
)
from mininet_scenarios.flows.outcomes import FlowMetric
from tests.mininet_scenarios.flows.trials import make_trial

MEAN = FlowMetric("all", "mean", "time")


def test_size_classes_use_unscaled_size_and_include_unfinished_flows():
    actual = make_trial([0.05, 1, 2, 9], [10_000, 10_001, 100_001, 500_000], unfinished=[3])
    metrics = actual.outcomes.metrics
    assert metrics[MEAN] == pytest.approx(12.05 / 4)
    assert metrics[FlowMetric("small", "mean", "time")] == 0.05
    assert metrics[FlowMetric("small", "mean", "slowdown")] == 1
    assert metrics[FlowMetric("large", "mean", "slowdown")] == pytest.approx(55)
    assert metrics[FlowMetric("large", "p99", "time")] == pytest.approx(8.93)
    (summary,) = summarize_trials([actual])
    assert (summary.count_flows("large"), summary.count_flows("small")) == ((2, 1), (1, 0))
    assert summary.estimates[MEAN].low is None


def test_interval_is_student_t_over_repetitions():
    trials = [make_trial([1] * 50, seed=0), make_trial([2], seed=1), make_trial([3, 5], seed=2)]
    (summary,) = summarize_trials(trials)
    mean = summary.estimates[MEAN]
    expected = stats.ttest_1samp([1, 2, 4], 0).confidence_interval()
    assert (mean.low, mean.high, mean.repetitions) == pytest.approx((*expected, 3))
    assert FlowMetric("large", "mean", "time") not in summary.estimates


def test_ratio_interval_has_95_percent_coverage():
    rng = np.random.default_rng(0)
    covered_count = 0
    for _ in range(1000):
        baseline = rng.lognormal(0, 1, 4)
        ratio = estimate_ratio(
            list(zip(0.8 * baseline * rng.lognormal(0, 0.1, 4), baseline, strict=True))
        )
        covered_count += ratio.low <= 0.8 <= ratio.high
    assert covered_count == pytest.approx(950, abs=25)


def test_ratios_pair_by_workload_and_seed_and_skip_unpaired_trials():
    trials = [
        make_trial([factor * load * (1 + 9 * seed)], method=method, seed=seed, load=load)
        for seed in (0, 1)
        for load in (0.4, 0.7)
        for method, factor in (("wcmp", 1), ("best", 0.5))
    ]
    actual = list(compare_methods([*trials, make_trial([99], seed=2, load=0.4)]))
    assert [(c.workload, c.method, c.against, c.ratios[MEAN].repetitions) for c in actual] == [
        ("load 0.4", "best", "wcmp", 2),
        ("load 0.7", "best", "wcmp", 2),
        (OVERALL, "best", "wcmp", 4),
    ]
    for comparison in actual:
        assert (comparison.ratios[MEAN].low, comparison.ratios[MEAN].high) == pytest.approx(
            (0.5, 0.5)
        )
