"""Completion times as data: the records of result.json, which are also the rows of CSV files."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from mininet_scenarios.flows.estimates import compare_methods, summarize_trials
from mininet_scenarios.flows.outcomes import FLOW_METRICS, FlowTrial

Record = dict[str, Any]

FLOW_COLUMNS = (
    *("workload", "load", "method", "seed", "src", "dst", "port", "start", "size", "class"),
    *("finished", "received", "time", "ideal", "slowdown", "retransmissions"),
)


def build_records(trials: Sequence[FlowTrial]) -> dict[str, list[Record]]:
    """Return the metrics of each trial, their means, and the ratios between methods."""
    means = []
    for summary in summarize_trials(trials):
        first = summary.trials[0]
        case = {"workload": first.workload, "load": first.load, "method": first.method}
        for metric, estimate in summary.estimates.items():
            count, unfinished = summary.count_flows(metric.flows)
            counts = {"count": count, "unfinished": unfinished}
            means.append(case | asdict(metric) | asdict(estimate) | counts)
    ratios = [
        {
            "workload": comparison.workload,
            "method": comparison.method,
            "against": comparison.against,
        }
        | asdict(metric)
        | asdict(ratio)
        for comparison in compare_methods(trials)
        for metric, ratio in comparison.ratios.items()
    ]
    return {"trials": list(map(_build_trial_record, trials)), "completion": means, "ratios": ratios}


def _build_trial_record(trial: FlowTrial) -> Record:
    record = {f.name: getattr(trial, f.name) for f in fields(trial) if f.name != "outcomes"}
    outcomes = trial.outcomes
    record["shrink"] = outcomes.shrink
    record["job_bound"] = outcomes.job_bound
    record["flows"] = len(outcomes.size)
    record["unfinished"] = trial.unfinished
    record["retransmissions"] = int(outcomes.retransmissions.sum())
    return record | {str(metric): outcomes.metrics.get(metric) for metric in FLOW_METRICS}


def iter_flow_rows(trial: FlowTrial) -> Iterator[Sequence[object]]:
    """Yield a row of FLOW_COLUMNS for each flow."""
    flows = trial.outcomes
    classes = [
        "small" if small else "large" if large else "medium"
        for small, large in zip(
            flows.get_class_mask("small"), flows.get_class_mask("large"), strict=True
        )
    ]
    leading_columns = flows.src, flows.dst, flows.port, flows.start.round(6), flows.size
    trailing_columns = (
        flows.finished.astype(int),
        flows.received,
        flows.time.round(6),
        flows.ideal.round(6),
        flows.slowdown.round(3),
        flows.retransmissions,
    )
    columns = [
        *(column.tolist() for column in leading_columns),
        classes,
        *(column.tolist() for column in trailing_columns),
    ]
    for row in zip(*columns, strict=True):
        yield trial.workload, trial.load, trial.method, trial.seed, *row
