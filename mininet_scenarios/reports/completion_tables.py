"""Completion times as tables, for the terminal and the report."""

import math
from collections.abc import Sequence
from statistics import fmean

from mininet_scenarios.flows.estimates import (
    IntervalEstimate,
    TrialSummary,
    compare_methods,
    summarize_trials,
)
from mininet_scenarios.flows.outcomes import (
    JOB_SLOWDOWN,
    JOB_TIME,
    SIZE_CLASSES,
    STATISTICS,
    FlowMetric,
    FlowTrial,
)
from mininet_scenarios.reports.results import ReportTable

_COLUMNS = [(size_class, statistic) for size_class in SIZE_CLASSES for statistic in STATISTICS]
_HEADINGS = [f"{size_class}: {statistic}" for size_class, statistic in _COLUMNS]


def build_tables(trials: Sequence[FlowTrial]) -> list[ReportTable]:
    """Return the tables, which have no rows if `trials` is empty."""
    trial_summaries = summarize_trials(trials)
    interval = "with the 95% interval over repetitions"
    return [
        _build_job_table(trial_summaries, f"Job completion time in seconds, {interval}"),
        _build_metric_table(trial_summaries, "time", f"Completion time in seconds, {interval}"),
        _build_metric_table(
            trial_summaries, "slowdown", f"Slowdown against an idle network, {interval}"
        ),
        _build_ratio_table(trials),
        _build_conditions_table(trial_summaries),
    ]


def _format_with_margin(estimate: IntervalEstimate | None, is_lower_bound: bool) -> str:
    if estimate is None:
        return "-"
    digits = max(0, 2 - math.floor(math.log10(estimate.value)))  # three significant digits
    text = f"{'≥' * is_lower_bound}{estimate.value:.{digits}f}"
    if estimate.high is None:
        return text
    return f"{text} ± {estimate.high - estimate.value:.{digits}f}"


def _build_job_table(trial_summaries: Sequence[TrialSummary], title: str) -> ReportTable:
    rows = []
    for summary in trial_summaries:
        if JOB_TIME in summary.estimates:
            is_lower_bound = summary.count_flows("all")[1] > 0
            time, slowdown = (
                _format_with_margin(summary.estimates[metric], is_lower_bound)
                for metric in (JOB_TIME, JOB_SLOWDOWN)
            )
            bound = fmean(trial.outcomes.job_bound or 0 for trial in summary.trials)
            first = summary.trials[0]
            rows.append([first.workload, first.method, time, f"{bound:.3g}", slowdown])
    return ReportTable(title, ["workload", "method", "time", "lower bound", "time / bound"], rows)


def _build_metric_table(
    trial_summaries: Sequence[TrialSummary], quantity: str, title: str
) -> ReportTable:
    rows = []
    for summary in trial_summaries:
        cells = [
            _format_with_margin(
                summary.estimates.get(FlowMetric(size_class, statistic, quantity)),
                is_lower_bound=summary.count_flows(size_class)[1] > 0,
            )
            for size_class, statistic in _COLUMNS
        ]
        rows.append([summary.trials[0].workload, summary.trials[0].method, *cells])
    return ReportTable(title, ["workload", "method", *_HEADINGS], rows)


def _format_with_interval(ratio: IntervalEstimate | None) -> str:
    if ratio is None:
        return "-"
    interval = "" if ratio.high is None else f" ({ratio.low:.2f}–{ratio.high:.2f})"
    return f"{ratio.value:.2f}{interval}"


def _build_ratio_table(trials: Sequence[FlowTrial]) -> ReportTable:
    columns = {
        "all: mean": FlowMetric("all", "mean", "time"),
        "all: p99": FlowMetric("all", "p99", "time"),
        "small: mean": FlowMetric("small", "mean", "time"),
        "large: mean": FlowMetric("large", "mean", "time"),
    }
    if any(trial.outcomes.job_bound for trial in trials):
        columns = {"job": JOB_TIME} | columns
    rows = [
        [comparison.workload, comparison.method, comparison.against]
        + [_format_with_interval(comparison.ratios.get(metric)) for metric in columns.values()]
        for comparison in compare_methods(trials)
    ]
    title = "Ratio of times on the same flows, with its 95% interval; below 1 is sooner"
    return ReportTable(title, ["workload", "method", "against", *columns], rows)


def _build_conditions_table(trial_summaries: Sequence[TrialSummary]) -> ReportTable:
    rows = []
    for summary in trial_summaries:
        trials = summary.trials
        count, unfinished = summary.count_flows("all")
        rows.append(
            [
                trials[0].workload,
                trials[0].method,
                len(trials),
                f"{count:,}",
                f"{unfinished:,}",
                f"{fmean(trial.changes for trial in trials):.1f}",
                f"{fmean(trial.stretch for trial in trials):.2f}",
                f"{fmean(trial.peak for trial in trials):.0%}",
                f"{max(trial.switch_cpu for trial in trials):.0%}",
            ]
        )
    header = ["workload", "method", "trials", "flows", "unfinished"]
    header += ["changes a trial", "stretch", "peak", "switch CPU"]
    return ReportTable("Flows and weights", header, rows)
