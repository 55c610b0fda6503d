"""Try every single link or switch failure on a plan, and list the worst.

Straight after a failure, the weight of each broken path has moved to its pair's other paths, as
the controller moves it. A pair with no other path takes the shortest that are left.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from splitcore.cli import outputs, print_unique_warnings
from splitcore.cli.progress import ProgressLine, show_progress
from splitcore.cli.report import describe_problem
from splitcore.cli.solver_arguments import (
    add_protect_argument,
    add_solver_arguments,
    get_protect_option,
    get_solver_options,
    parse_slot_count,
)
from splitcore.cli.workers import add_worker_arguments, open_executor
from splitcore.errors import InputError
from splitcore.io.arguments import add_problem_arguments, load_problem_from_args, parse_positive_int
from splitcore.io.plans import load_plan
from splitcore.jobs import NamedJob, run_jobs
from splitcore.loads import link_loads
from splitcore.plan import FAILURES, FORMAT, Plan
from splitcore.problem import Problem
from splitcore.resilience import Failure, failures, get_effective_plan
from splitcore.solver import solve
from splitcore.text.messages import format_count, format_truncated_list
from splitcore.text.plan_formatting import format_percent
from splitcore.text.table import format_table
from splitcore.text.units import format_rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOUNS = {"links": "link", "nodes": "switch"}
_HEADER = (
    *("method", "failure", "links", "peak", "lost_mbps", "busiest_link", "busiest_src"),
    *("busiest_dst", "replanned_peak", "replanned_lost_mbps", "unattended_peak"),
    *("unattended_lost_mbps", "cut_off_pairs", "cut_off_mbps"),
)


@dataclass(frozen=True)
class _FailureAnalysis:
    """A plan, its peak with no failure, and its failures with the worst first."""

    plan: Plan
    peak: float
    failures: tuple[Failure, ...]

    @property
    def title(self) -> str:
        return self.plan.method + ", protected" * bool(self.plan.protection)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("--plan", metavar="PLAN", help="a saved plan to try, in place of --method")
    add("--of", choices=FAILURES, help="what fails (default: as --protect, or else links)")
    add(
        "--top",
        metavar="N",
        type=parse_positive_int,
        default=10,
        help="list this many (default 10)",
    )
    add("--all", action="store_true", help="list every failure")
    add("--no-replan", dest="replan", action="store_false", help="do not plan again after those")
    add("-p", metavar="N", type=parse_slot_count, help="hash slots for a split (default 16)")
    add_solver_arguments(parser)
    parser.set_defaults(method=None)
    add_protect_argument(parser)
    add_worker_arguments(parser)
    add_problem_arguments(parser)
    outputs.add_output_arguments(parser, outputs.DATA_SUFFIXES + outputs.IMAGE_SUFFIXES)


def run_command(args: argparse.Namespace) -> None:
    """Make or read each plan, try its failures, and report."""
    outputs.validate_output_paths(args, args.plan)
    for flag in "--method", "-p", "--objective", "--protect":
        if args.plan is not None and getattr(args, flag.lstrip("-")) is not None:
            raise InputError(f"{flag} says how to make a plan, and --plan gives one; leave one out")
    problem, of = load_problem_from_args(args), args.of or args.protect or "links"
    max_shown = 2 * len(problem.links) if args.all else args.top
    options = {
        name: value for name, value in get_solver_options(args).items() if name != "objective"
    }
    analyses = []
    with open_executor(args) as executor, show_progress() as line:
        options |= {
            "replan": max_shown * args.replan,
            "progress": line.report_progress,
            "executor": executor,
        }
        for plan in _load_or_solve_plans(problem, args, executor, line):
            line.begin_stage(plan.method)
            results = failures(problem, plan, of=of, **options)
            peak = max((load.utilisation for load in link_loads(problem, plan)), default=0.0)
            analyses.append(_FailureAnalysis(plan, peak, results))
    print_unique_warnings(text for analysis in analyses for text in analysis.plan.warnings)
    plan = analyses[0].plan
    heading = f"{describe_problem(problem)}; {plan.objective} at p = {plan.p}"
    outputs.write_results(
        args,
        lambda: "\n\n".join([heading, *_format_report(analyses, of, max_shown)]) + "\n",
        lambda: _build_json(analyses, of),
        lambda: [_HEADER, *_iter_csv_rows(analyses)],
        lambda: _draw_figure(analyses, of, max_shown),
    )


def _load_or_solve_plans(
    problem: Problem, args: argparse.Namespace, executor: Executor | None, line: ProgressLine
) -> list[Plan]:
    if args.plan is not None:
        line.begin_stage(args.plan)
        saved = load_plan(args.plan)
        planned = {(str(route.src), str(route.dst)) for route in saved.routes}
        if problem.demands and not any(
            (str(d.src), str(d.dst)) in planned for d in problem.demands
        ):
            raise InputError(f"{args.plan} has no route for any of these demands")
        return [get_effective_plan(problem, saved)]
    args.method = args.method or ["best"]
    plan = partial(solve, problem, p=args.p or 16, **get_solver_options(args))
    jobs = [
        NamedJob(method, partial(plan, method=method, protect=get_protect_option(args, method)))
        for method in args.method
    ]
    return run_jobs(jobs, executor, line.begin_stage)


def _format_report(analyses: list[_FailureAnalysis], of: str, max_shown: int) -> Iterator[str]:
    for analysis in analyses:
        worst = analysis.failures[:max_shown]
        failure_count = format_count(len(analysis.failures), f"{_NOUNS[of]} failure")
        title = f"{analysis.title}: peak {format_percent(analysis.peak)} with no failure. "
        title += (
            f"The {len(worst):,} worst of {failure_count}"
            if worst != analysis.failures
            else failure_count
        )
        header = ["failure", "peak", "on", "lost"]
        if replanned := any(failure.replanned_peak is not None for failure in worst):
            header += ["re-planned", "lost"]
        rows = [[failure.name, *_format_cells(failure, replanned)] for failure in worst]
        yield f"{title}:\n" + format_table([*header, "controller down", "lost"], rows)
    yield (
        "Each peak is followed by the traffic lost. The first holds once the weight of broken\n"
        "paths has moved. With the controller down, the switches take their backups."
    )
    # The disconnected pairs depend only on the network, so one plan is enough.
    cuts = sorted((f for f in analyses[-1].failures if f.cut_off), key=lambda f: -f.cut_off_rate)
    if cuts:
        rows = [
            [
                f.name,
                format_rate(f.cut_off_rate),
                format_truncated_list([f"{a} to {b}" for a, b in f.cut_off]),
            ]
            for f in cuts[:max_shown]
        ]
        title = (
            f"Pairs are cut off by {format_count(len(cuts), 'failure')}, "
            f"and count in no figure above"
        )
        yield f"{title}:\n" + format_table(("failure", "traffic", "pairs"), rows)


def _format_cells(failure: Failure, replanned: bool) -> list[str]:
    busiest = f"{failure.busiest.src} > {failure.busiest.dst}" if failure.busiest else "-"
    cells = [format_percent(failure.peak), busiest, _format_lost_rate(failure.lost)]
    if replanned:
        cells += [
            format_percent(failure.replanned_peak or 0),
            _format_lost_rate(failure.replanned_lost),
        ]
    return [
        *cells,
        format_percent(failure.unattended_peak),
        _format_lost_rate(failure.unattended_lost),
    ]


def _format_lost_rate(rate: float | None) -> str:
    return format_rate(rate) if rate else "-"


def _build_json(analyses: list[_FailureAnalysis], of: str) -> dict[str, Any]:
    documents = [
        {
            "format": FORMAT,
            "of": of,
            "method": analysis.plan.method,
            "protected": analysis.plan.protection and analysis.plan.protection.against,
            "objective": analysis.plan.objective,
            "p": analysis.plan.p,
            "value": analysis.plan.value,
            "peak": analysis.peak,
            "failures": [failure.to_dict() for failure in analysis.failures],
        }
        for analysis in analyses
    ]
    return documents[0] if len(documents) == 1 else {"format": FORMAT, "plans": documents}


def _iter_csv_rows(analyses: list[_FailureAnalysis]) -> Iterator[tuple[object, ...]]:
    for analysis in analyses:
        for f in analysis.failures:
            busiest = (f.busiest.link, f.busiest.src, f.busiest.dst) if f.busiest else (None,) * 3
            yield (
                *(
                    analysis.plan.method,
                    f.name,
                    " ".join(map(str, f.links)),
                    f.peak,
                    f.lost,
                    *busiest,
                ),
                *(f.replanned_peak, f.replanned_lost, f.unattended_peak, f.unattended_lost),
                *("; ".join(f"{src} to {dst}" for src, dst in f.cut_off), f.cut_off_rate),
            )


def _draw_figure(analyses: list[_FailureAnalysis], of: str, max_shown: int) -> Figure:
    from splitcore.plotting.robustness import FailureProfile, draw_failures

    risks = [FailureProfile(t.title, t.peak, t.failures) for t in analyses]
    return draw_failures(risks, _NOUNS[of], max_shown, analyses[0].plan.objective != "balance")
