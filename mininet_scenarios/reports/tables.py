"""A result as tables: text for the terminal and the report, and rows for CSV."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from statistics import fmean, stdev

from mininet_scenarios.reports import completion, completion_tables
from mininet_scenarios.reports.results import (
    CaseResult,
    CheckResult,
    ExperimentResult,
    LinkLoad,
    PathShare,
    ReportTable,
)
from splitcore.text.table import escape_control_characters, format_table

_MAX_SHARE_ROWS = 40  # Cases are omitted to keep the table within this limit.


@dataclass(frozen=True)
class CheckSummary:
    """All checks of one expectation. `details` has the failures, or the observed values if
    short."""

    expectation: str
    passed: bool
    count: int
    details: list[str]


def _format_mean_and_stdev(values: Sequence[float], digits: int) -> tuple[str, str]:
    return f"{fmean(values):.{digits}f}", f"± {stdev(values):.{digits}f}" if values[1:] else ""


def build_share_table(cases: Sequence[CaseResult]) -> ReportTable:
    """Tabulate each path's planned and measured share of its pair's flows."""
    rows: list[Sequence[object]] = []
    for case in cases:
        for index, share in enumerate(case.shares):
            heading = ("",) * 3 if index else (case.workload, case.method, case.p)
            pair = "" if index and share.pair == case.shares[index - 1].pair else share.pair
            cells = f"{share.planned:.3f}", f"{share.measured:.3f}", f"{share.flows:,}"
            rows.append([*heading, pair, share.path, share.weight, *cells])
    header = ["workload", "method", "p", "pair", "via", "α", "planned", "measured", "flows"]
    return ReportTable("Each path's share of flows", header, rows)


def build_delivery_table(result: ExperimentResult) -> ReportTable:
    """Tabulate each case's offered, planned and delivered traffic, and its loss."""
    rows = [
        [
            case.workload,
            case.method,
            case.p,
            f"{case.compute_mean('offered'):.2f}",
            f"{case.planned:.2f}",
            *_format_mean_and_stdev([trial.delivered for trial in case.trials], 2),
            "-" if case.metered else f"{case.compute_mean('loss'):.1%}",
        ]
        for case in result.cases
    ]
    header = ["workload", "method", "p", "offered", "planned", "delivered", "", "lost"]
    return ReportTable(
        "Traffic in Mb/s, with the standard deviation over repetitions", header, rows
    )


def build_recovery_table(result: ExperimentResult) -> ReportTable:
    """Tabulate the packets lost and the time to recover, for the cases that counted them."""
    rows = []
    for case in result.cases:
        if lost := [t.lost_packets for t in case.trials if t.lost_packets is not None]:
            times = [t.recovery * 1000 for t in case.trials if t.recovery is not None]
            timing = (
                [*_format_mean_and_stdev(times, 0), f"{max(times):.0f}"]
                if times
                else ["-", "", "-"]
            )
            rows.append(
                [case.workload, case.method, case.p, *_format_mean_and_stdev(lost, 0), *timing]
            )
    header = ["event", "method", "p", "packets lost", "", "ms to recover", "", "at worst"]
    return ReportTable("Recovery", header, rows)


def build_connection_table(result: ExperimentResult) -> ReportTable:
    """Tabulate the worst rate and the retransmissions of the cases with TCP connections."""
    rows = []
    for case in result.cases:
        if case.connections:
            rates = [trial.delivered for trial in case.trials]
            passing_trials = f"{sum(trial.loss <= 0.1 for trial in case.trials)} of {len(rates)}"
            retransmissions = _format_mean_and_stdev(
                [trial.retransmissions or 0 for trial in case.trials], 0
            )
            rows.append(
                [
                    case.connections,
                    case.method,
                    f"{min(rates):.2f}",
                    passing_trials,
                    *retransmissions,
                ]
            )
    header = ["connections", "method", "worst Mb/s", "trials above 90%", "retransmissions", ""]
    return ReportTable("TCP", header, rows)


def build_metric_tables(result: ExperimentResult) -> list[ReportTable]:
    """Return every table but that of the shares. Those that do not apply have no rows."""
    steady = [
        build_delivery_table(result),
        build_recovery_table(result),
        build_connection_table(result),
    ]
    return steady + completion_tables.build_tables(result.flow_trials)


def summarize_checks(result: ExperimentResult) -> list[CheckSummary]:
    """Return one summary for each expectation."""
    groups: dict[str, list[CheckResult]] = defaultdict(list)
    for check in result.checks:
        groups[check.expectation].append(check)
    check_summaries = []
    for expectation, checks in groups.items():
        failures = [f"{check.case}: {check.observed}" for check in checks if not check.passed]
        observed = ", ".join(check.observed for check in checks if check.observed)
        details = failures or ([observed] if 0 < len(observed) <= 50 else [])
        check_summaries.append(CheckSummary(expectation, not failures, len(checks), details))
    return check_summaries


def format_result(result: ExperimentResult) -> str:
    """Return the output of ``splitlab run``. If there are many cases, only the last ones' shares
    are shown.
    """
    traced = [case for case in result.cases if case.shares]
    shown = list(traced)
    while len(shown) > 1 and sum(len(case.shares) for case in shown) > _MAX_SHARE_ROWS:
        shown.remove(next((case for case in shown if case.method == "ecmp"), shown[0]))
    environment = result.environment
    parts = [
        escape_control_characters(f"{result.scenario}: {result.summary}")
        + f"\n{environment['framework']}, Open vSwitch {environment['Open vSwitch']} "
        f"({environment['datapath']} datapath), seed {result.parameters['seed']}"
    ]
    for table in build_share_table(shown), *build_metric_tables(result):
        if table.rows:
            parts.append(f"{table.title}\n{format_table(table.header, table.rows)}")
    if len(shown) < len(traced):
        parts[1] += f"\n({len(traced) - len(shown)} more cases are in --json and --output)"
    lines = [f"note: {note}" for note in result.notes]
    for summary in summarize_checks(result):
        if summary.passed:
            observed = summary.details[0] if summary.details else f"{summary.count} checked"
            lines.append(f"ok      {summary.expectation} ({observed})")
        else:
            lines.append(f"FAILED  {summary.expectation}")
            lines += [f"          {detail}" for detail in summary.details[:5]]
    return "\n\n".join([*parts, "\n".join(map(escape_control_characters, lines))])


def build_csv_rows(result: ExperimentResult) -> dict[str, list[Sequence[object]]]:
    """Return the rows of each CSV file, by its name. Those of flows.csv are not among them."""
    if result.flow_trials:
        return {
            f"{name}.csv": [list(records[0]), *(list(record.values()) for record in records)]
            for name, records in completion.build_records(result.flow_trials).items()
            if records
        }
    keys = ["workload", "method", "p"]
    plan = ["objective", "value", "bound", "guarantee", "planned"]
    measured = [
        "seed",
        "offered",
        "delivered",
        "loss",
        "lost_packets",
        "recovery",
        "retransmissions",
    ]
    trials: list[Sequence[object]] = [[*keys, *plan, *measured]]
    paths: list[Sequence[object]] = [[*keys, *(field.name for field in fields(PathShare))]]
    links: list[Sequence[object]] = [[*keys, "seed", *(field.name for field in fields(LinkLoad))]]
    for case in result.cases:
        key = [getattr(case, name) for name in keys]
        paths += [[*key, *astuple(share)] for share in case.shares]
        for trial in case.trials:
            planned = [getattr(case, name) for name in plan]
            trials.append([*key, *planned, *(getattr(trial, name) for name in measured)])
            links += [[*key, trial.seed, *astuple(load)] for load in trial.loads]
    return {"trials.csv": trials, "shares.csv": paths, "links.csv": links}
