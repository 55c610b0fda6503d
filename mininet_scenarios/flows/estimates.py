"""Statistics over repeated trials: means and paired ratios, with 95% confidence intervals.

Flows of one trial share queues, so they are not independent. Each repetition is one sample.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean, stdev

from mininet_scenarios.flows.outcomes import FLOW_METRICS, FlowMetric, FlowTrial

OVERALL = "overall"  # the workload name of a ratio over all workloads


@dataclass(frozen=True)
class IntervalEstimate:
    """A value and its confidence interval. `low` and `high` are None for a single repetition."""

    value: float
    low: float | None
    high: float | None
    repetitions: int


@dataclass(frozen=True)
class TrialSummary:
    """The trials of one workload under one method."""

    trials: list[FlowTrial]
    estimates: dict[FlowMetric, IntervalEstimate]

    def count_flows(self, size_class: str) -> tuple[int, int]:
        """Return the total and unfinished flow counts of `size_class` over all trials."""
        masks = [(t.outcomes.get_class_mask(size_class), t.outcomes.finished) for t in self.trials]
        total = sum(int(mask.sum()) for mask, _ in masks)
        return total, total - sum(int(finished[mask].sum()) for mask, finished in masks)


@dataclass(frozen=True)
class MethodComparison:
    """The ratios of the metrics of `method` to those of `against`, on the same flows."""

    workload: str
    method: str
    against: str
    ratios: dict[FlowMetric, IntervalEstimate]

    @property
    def label(self) -> str:
        """The workload and the method, by which a check names this comparison."""
        return f"{self.workload}, {self.method}"


def estimate_mean(values: Sequence[float]) -> IntervalEstimate:
    """Return the mean with Student's interval."""
    from scipy.special import stdtrit

    mean = fmean(values)
    count = len(values)
    if count < 2:
        return IntervalEstimate(mean, None, None, count)
    margin = float(stdtrit(count - 1, 0.975)) * stdev(values) / math.sqrt(count)
    return IntervalEstimate(mean, mean - margin, mean + margin, count)


def estimate_ratio(pairs: Sequence[tuple[float, float]]) -> IntervalEstimate:
    """Return the geometric mean of the pairs' ratios, with Student's interval on logarithms."""
    logs = estimate_mean([math.log(numerator / denominator) for numerator, denominator in pairs])
    low, high = (None if bound is None else math.exp(bound) for bound in (logs.low, logs.high))
    return IntervalEstimate(math.exp(logs.value), low, high, logs.repetitions)


def summarize_trials(trials: Sequence[FlowTrial]) -> list[TrialSummary]:
    """Group the trials by workload and method, each in the order of its first trial."""
    groups: dict[tuple[str, str], list[FlowTrial]] = {}
    for trial in trials:
        groups.setdefault((trial.workload, trial.method), []).append(trial)
    results = []
    for group in groups.values():
        metrics = [trial.outcomes.metrics for trial in group]
        values = {
            m: [trial_metrics[m] for trial_metrics in metrics if m in trial_metrics]
            for m in FLOW_METRICS
        }
        results.append(TrialSummary(group, {m: estimate_mean(v) for m, v in values.items() if v}))
    return results


def compare_methods(trials: Sequence[FlowTrial]) -> Iterator[MethodComparison]:
    """Compare each method with each earlier one, in each workload and then over all of them."""
    workloads = list(dict.fromkeys(trial.workload for trial in trials))
    methods = list(dict.fromkeys(trial.method for trial in trials))
    metrics = {(t.workload, t.seed, t.method): t.outcomes.metrics for t in trials}
    scopes = {workload: [workload] for workload in workloads}
    if len(workloads) > 1:
        scopes[OVERALL] = workloads
    for name, scope in scopes.items():
        for against, method in combinations(methods, 2):
            paired = [
                (method_metrics, metrics[workload, seed, against])
                for (workload, seed, trial_method), method_metrics in metrics.items()
                if trial_method == method
                and workload in scope
                and (workload, seed, against) in metrics
            ]
            pairs = {m: [(a[m], b[m]) for a, b in paired if m in a] for m in FLOW_METRICS}
            if ratios := {m: estimate_ratio(samples) for m, samples in pairs.items() if samples}:
                yield MethodComparison(name, method, against, ratios)
