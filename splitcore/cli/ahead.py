"""`splitcore plan --ahead`: the replay, and its tables, data and chart."""

import argparse
from collections import UserString
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from splitcore.cli import outputs, print_unique_warnings
from splitcore.cli.progress import show_progress
from splitcore.cli.report import describe_problem
from splitcore.cli.results import count_changed_routes
from splitcore.cli.solver_arguments import get_protect_option, get_solver_options
from splitcore.cli.workers import open_executor
from splitcore.errors import InputError
from splitcore.io.arguments import parse_positive_int
from splitcore.io.load import ProblemSeries
from splitcore.jobs import run_job_groups
from splitcore.plan import FORMAT, Plan
from splitcore.plan_warnings import get_warning_code
from splitcore.replay import (
    AHEAD_STEPS_PER_RUN,
    PLANNER_METHOD,
    ReplayStep,
    build_ahead_jobs,
    build_hindsight_jobs,
    can_hedge,
)
from splitcore.text.messages import format_truncated_list, quote_value
from splitcore.text.plan_formatting import format_delay, format_percent
from splitcore.text.table import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STEPS_SHOWN = 50
_STATISTIC_NAMES = "mean", "p95", "worst"


@dataclass(frozen=True)
class _ReplayResult:
    """Each method's steps and, for a method that hedges, its peaks without hedging."""

    times: list[str]
    optima: list[float]
    steps: dict[str, list[ReplayStep]]
    unhedged: dict[str, list[float]]

    def iter_peaks(self) -> Iterator[tuple[str, list[float]]]:
        for method, steps in self.steps.items():
            yield method, [step.evaluated.value for step in steps]
            if method in self.unhedged:
                yield f"{method}, unhedged", self.unhedged[method]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --ahead, the part of the series that it scores, and --restart-every."""
    add = parser.add_argument_group("a series of demands").add_argument
    add("--ahead", action="store_true", help="plan each step of a series from earlier steps alone")
    add("--from", dest="first", metavar="TIME", help="start here; earlier steps are history")
    add("--until", dest="last", metavar="TIME", help="stop after this step")
    add(
        "--restart-every",
        metavar="STEPS",
        type=parse_positive_int,
        help="forget the plan before after this many steps, so that --jobs can share the series"
        f" (default: {AHEAD_STEPS_PER_RUN} with --ahead, else never)",
    )


def run_command(args: argparse.Namespace, series: ProblemSeries, previous: Plan | None) -> None:
    """Replay the series with every method, and report."""
    problems, times = list(series.steps.values()), list(series.steps)
    first, last = _get_step_range(args, times)
    problems, times = problems[: last + 1], times[first : last + 1]
    if args.objective not in (None, "balance"):
        raise InputError(f"--ahead compares peaks, so it needs balance, not {args.objective}")
    options: dict[str, Any] = get_solver_options(args) | {"p": args.p, "objective": "balance"}
    restart_every = args.restart_every
    # The hedged runs take longest, so workers begin with them.
    planned, unhedged = {}, {}
    if args.planner:
        # One run, so that a planner keeps its state through the whole series.
        planner_options = options | {"planner": args.planner, "previous": previous}
        planned[PLANNER_METHOD] = build_ahead_jobs(
            PLANNER_METHOD, problems, first, True, len(problems), planner_options
        )
    for method in args.method:
        method_options = options | {"method": method, "protect": get_protect_option(args, method)}
        method_options["previous"] = previous
        planned[method] = build_ahead_jobs(
            method, problems, first, can_hedge(method_options), restart_every, method_options
        )
        if can_hedge(method_options):
            name = f"{method}, unhedged"
            unhedged[name] = build_ahead_jobs(
                name, problems, first, False, restart_every, method_options
            )
    groups = planned | unhedged | {"hindsight": build_hindsight_jobs(problems[first:], options)}
    with open_executor(args) as executor, show_progress() as line:
        results = run_job_groups(groups, executor, line.begin_stage)
    peaks = {
        method: [step.evaluated.value for step in results[name]]
        for method in args.method
        if (name := f"{method}, unhedged") in results
    }
    replay = _ReplayResult(
        times, results["hindsight"], {method: results[method] for method in planned}, peaks
    )
    plans = (step.planned for steps in replay.steps.values() for step in steps)
    print_unique_warnings(
        text for plan in plans for text in plan.warnings if get_warning_code(text) != "zero_rate"
    )
    heading = f"{describe_problem(problems[-1], len(times))}; planned ahead at p = {args.p}"
    outputs.write_results(
        args,
        lambda: "\n\n".join([heading, *_format_tables(replay, args.all)]) + "\n",
        lambda: {
            "format": FORMAT,
            "summary": _build_summary(replay),
            "steps": [*_iter_plan_dicts(replay)],
        },
        lambda: outputs.to_csv_rows([*_iter_csv_rows(replay)]),
        lambda: _draw_figure(replay, args.p),
    )


def _get_step_range(args: argparse.Namespace, times: list[str]) -> tuple[int, int]:
    if len(times) < 2:
        raise InputError("--ahead needs a series: demands for two times or more")
    if args.at is not None and (args.first, args.last) != (None, None):
        raise InputError("give --at for one step, or --from and --until for several")
    requested = (args.first, args.last) if args.at is None else (args.at, args.at)
    for time in requested:
        if time is not None and time not in times:
            raise InputError(
                f"the demands are for the times {format_truncated_list(times)}; "
                f"none is {quote_value(time)}"
            )
    first = 1 if requested[0] is None else max(1, times.index(requested[0]))
    last = len(times) - 1 if requested[1] is None else times.index(requested[1])
    if not last:
        raise InputError(
            f"{quote_value(times[0])} is the first step, so nothing is known before it"
        )
    if first > last:
        raise InputError(f"--from {args.first} comes after --until {args.last}")
    return first, last


def _compute_ratio(peak: float, optimum: float) -> float:
    return peak / optimum if optimum else 1.0


def _compute_statistics(values: list[float], suffix: str = "") -> dict[str, float]:
    metrics = np.mean(values), np.percentile(values, 95), np.max(values)
    return {
        name + suffix: float(metric) for name, metric in zip(_STATISTIC_NAMES, metrics, strict=True)
    }


def _build_summary(replay: _ReplayResult) -> list[dict[str, Any]]:
    return [
        {
            "method": name,
            **_compute_statistics(peaks),
            **_compute_statistics(
                [*map(_compute_ratio, peaks, replay.optima, strict=False)], "_ratio"
            ),
        }
        for name, peaks in [*replay.iter_peaks(), ("hindsight", replay.optima)]
    ]


def _iter_step_metrics(replay: _ReplayResult) -> Iterator[tuple[ReplayStep, dict[str, Any]]]:
    for index, (time, optimum) in enumerate(zip(replay.times, replay.optima, strict=True)):
        for method, steps in replay.steps.items():
            planned_plan, peak = steps[index].planned, steps[index].evaluated.value
            metrics = {
                "time": time,
                "method": method,
                "value": peak,
                "optimum": optimum,
                "ratio": _compute_ratio(peak, optimum),
                "unhedged": replay.unhedged[method][index] if method in replay.unhedged else None,
                "entries": planned_plan.entries,
                "changed": count_changed_routes(steps[index - 1].planned, planned_plan)[0]
                if index
                else None,
            }
            yield steps[index], metrics


def _iter_plan_dicts(replay: _ReplayResult) -> Iterator[dict[str, Any]]:
    for step, metrics in _iter_step_metrics(replay):
        yield metrics | replace(step.evaluated, hedge=step.planned.hedge).to_dict()


def _iter_csv_rows(replay: _ReplayResult) -> Iterator[dict[str, Any]]:
    for step, metrics in _iter_step_metrics(replay):
        hedge = asdict(step.planned.hedge) if step.planned.hedge else {}
        # Bypass CSV formula escaping, so that a spreadsheet parses the time as a number or date.
        if metrics["time"][:1].isdigit():
            metrics["time"] = UserString(metrics["time"])
        metrics |= {f"hedge_{name}": hedge.get(name) for name in ("cost", "saving")}
        yield metrics | {"delay": step.evaluated.delay}


def _format_tables(replay: _ReplayResult, show_all: bool) -> Iterator[str]:
    if show_all or len(replay.times) <= _MAX_STEPS_SHOWN:
        columns = dict([*replay.iter_peaks(), ("hindsight", replay.optima)])
        rows = zip(
            replay.times, *(map(format_percent, peaks) for peaks in columns.values()), strict=True
        )
        yield "Peak utilisation at each time:\n" + format_table(("time", *columns), rows)
    changed = dict.fromkeys(replay.steps, 0)
    for _, metrics in _iter_step_metrics(replay):
        changed[metrics["method"]] += metrics["changed"] or 0
    lines = []
    for row in _build_summary(replay):
        line = [row["method"], *(format_percent(row[name]) for name in _STATISTIC_NAMES)]
        line += [f"{row[name + '_ratio']:.3f}" for name in _STATISTIC_NAMES]
        if steps := replay.steps.get(row["method"]):
            line.append(format_delay(float(np.mean([step.evaluated.delay or 0 for step in steps]))))
            line.append(f"{np.mean([step.planned.entries for step in steps]):,.0f}")
            line.append(f"{changed[row['method']] / max(1, len(steps) - 1):,.1f}")
        lines.append(line)
    header = "method", "mean", "95th", "worst", "mean ×", "95th ×", "worst ×"
    yield format_table((*header, "delay", "entries", "changed"), lines)
    yield (
        "Peak utilisation, and × its ratio to hindsight: each step's optimum for splits in any "
        "ratio.\nDelay, entries and changed routes are means for a step."
        + "\nUnhedged is planned from the last matrix alone."
        * bool(replay.unhedged)
    )


def _draw_figure(replay: _ReplayResult, p: int) -> Figure:
    from splitcore.plotting.robustness import draw_replay

    return draw_replay(
        replay.times, dict(replay.iter_peaks()), replay.optima, _build_summary(replay)[:-1], p
    )
