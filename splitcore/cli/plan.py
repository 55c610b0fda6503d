"""Compute each demand's split in multiples of 1/p, with a proof of how close it is to the best.

examples:
  splitcore plan leaf-spine:leaves=4,spines=3,capacity=40G,40G,100G --demands gravity:8G
      a generated fabric and traffic, to try the command without any file
  splitcore plan links.csv --demands traffic.csv -p 8 -o plan.json -o loads.svg
      your own network, with the plan saved and the load on each link drawn
  splitcore plan links.csv --demands traffic.csv --method ecmp,wcmp,best
      what a plan gains over equal splits (ECMP) and over splits by capacity (WCMP)

Most plans need only FILE and the first group of options.
"""

import argparse
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from splitcore.cli import ahead, outputs, print_diagnostic, print_unique_warnings, report
from splitcore.cli.progress import show_progress
from splitcore.cli.results import StepResult, build_csv_rows, build_json, count_changed_routes
from splitcore.cli.solver_arguments import (
    add_protect_argument,
    add_solver_arguments,
    get_protect_option,
    get_solver_options,
    parse_planner,
    parse_slot_count,
)
from splitcore.cli.workers import add_worker_arguments, open_executor
from splitcore.errors import InputError
from splitcore.io.arguments import add_problem_arguments, load_series_from_args
from splitcore.io.plans import load_plan
from splitcore.io.raw_model import NodePosition, RawName
from splitcore.jobs import run_job_groups
from splitcore.plan import Plan
from splitcore.problem import Problem
from splitcore.replay import build_series_jobs, plan_with_planner
from splitcore.text.plan_formatting import VALUE_NAMES, format_objective_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEQUENTIAL_SERIES_NOTE = (
    "each step starts from the plan before, so a method keeps only one process busy; "
    "--restart-every STEPS lets more share the series"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_problem_arguments(parser)
    add = parser.add_argument
    summary = "the number of hash slots, so that every share is a multiple of 1/N (default 16)"
    add("-p", metavar="N", type=parse_slot_count, default=16, help=summary)
    add_solver_arguments(parser)
    outputs.add_output_arguments(parser, outputs.DATA_SUFFIXES + outputs.IMAGE_SUFFIXES)
    add("--all", action="store_true", help="print every route and link, however many")
    group = parser.add_argument_group("changes and failures")
    group.add_argument(
        "--previous", metavar="PLAN", help="a saved plan, kept wherever a change gains nothing"
    )
    add_protect_argument(group)
    parser.add_argument_group("your own algorithm").add_argument(
        "--planner",
        metavar="FILE.py:FUNCTION",
        type=parse_planner,
        help="compare its splits with those of --method; on a series, this implies --ahead",
    )
    ahead.add_arguments(parser)
    add_worker_arguments(parser)


def run_command(args: argparse.Namespace) -> None:
    """Plan every time step with every method, and report."""
    outputs.validate_output_paths(args)
    series = load_series_from_args(args)
    previous = None if args.previous is None else load_plan(args.previous)
    if args.ahead or (args.planner and len(series.steps) > 1 and args.at is None):
        ahead.run_command(args, series, previous)
        return
    if (args.first, args.last) != (None, None):
        raise InputError("--from and --until go with --ahead; --at takes one step")
    steps = series.steps if args.at is None else {"": series.get_step(args.at)}
    if "" in steps and outputs.has_image_output(args):
        from splitcore.plotting.drawing import require_drawable

        require_drawable(steps[""])
    # Values over time can be compared only if every step has the same objective.
    if any(demand.rate is None for problem in steps.values() for demand in problem.demands):
        args.objective = args.objective or "throughput"
    results = [_run_planner(steps, previous, args)] if args.planner else []
    results += _plan_steps(steps, previous, args)
    warnings = [text for result in results for text in result.plan.warnings]
    if previous and previous.routes and results[0].plan.routes and not results[0].compared:
        warnings.append(f"{args.previous} has no route for any of these demands")
    print_unique_warnings(warnings)
    outputs.write_results(
        args,
        lambda: report.format_report(results, args.all),
        lambda: build_json(results),
        lambda: build_csv_rows(results),
        lambda: _draw_figure(results, series.positions),
    )


def _run_planner(
    steps: dict[str, Problem], previous: Plan | None, args: argparse.Namespace
) -> StepResult:
    [(step_time, problem)] = steps.items()
    started = time.perf_counter()
    options = get_solver_options(args) | {"p": args.p, "previous": previous}
    plan = plan_with_planner(problem, args.planner, **options)
    changes = (None, 0) if previous is None else count_changed_routes(previous, plan)
    return StepResult(step_time, problem, plan, time.perf_counter() - started, *changes)


def _plan_steps(
    steps: dict[str, Problem], previous: Plan | None, args: argparse.Namespace
) -> list[StepResult]:
    problems, groups = list(steps.values()), {}
    for method in args.method:
        options = get_solver_options(args) | {"p": args.p, "method": method, "previous": previous}
        options["protect"] = get_protect_option(args, method)
        groups[method] = build_series_jobs(method, problems, args.restart_every, options)
    if len(steps) > 1 and args.restart_every is None and (args.jobs or 1) > len(groups):
        print_diagnostic("note", _SEQUENTIAL_SERIES_NOTE)
    with open_executor(args) as executor, show_progress() as line:
        timed = run_job_groups(groups, executor, line.begin_stage)
    results = []
    for index, (step_time, problem) in enumerate(steps.items()):
        for plans in timed.values():
            plan, seconds = plans[index]
            before = plans[index - 1][0] if index else previous
            changes = (None, 0) if before is None else count_changed_routes(before, plan)
            results.append(StepResult(step_time, problem, plan, seconds, *changes))
    return results


def _draw_figure(results: Sequence[StepResult], positions: dict[RawName, NodePosition]) -> Figure:
    from splitcore.plotting import charts, drawing

    if results[0].time:
        return charts.draw_timeline([(r.time, r.plan, r.changed) for r in results])
    objective, p = results[0].plan.objective, results[0].plan.p
    name = VALUE_NAMES[objective]
    plans_by_title = {
        f"{r.plan.method}, p = {p}: "
        f"{name} {format_objective_value(objective, r.plan.value)}": r.plan
        for r in results
    }
    return drawing.draw_loads(results[0].problem, plans_by_title, positions)
