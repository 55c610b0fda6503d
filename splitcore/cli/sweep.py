"""Plan at several values of p, to show what each extra hash slot buys.

A plan's loss is how far it falls short of splitting in any ratio on the paths that it may use.
"""

import argparse
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from splitcore.cli import outputs, print_unique_warnings
from splitcore.cli.progress import show_progress
from splitcore.cli.report import describe_problem, get_common_scope
from splitcore.cli.results import LAST_COLUMNS
from splitcore.cli.solver_arguments import (
    add_slot_list_argument,
    add_solver_arguments,
    get_solver_options,
    parse_percentage,
)
from splitcore.cli.workers import add_worker_arguments, open_executor
from splitcore.io.arguments import add_problem_arguments, load_problem_from_args
from splitcore.plan import ALL_PATHS, FORMAT
from splitcore.text.plan_formatting import (
    VALUE_NAMES,
    format_delay,
    format_guarantee,
    format_objective_value,
    format_percent,
)
from splitcore.text.table import format_table
from splitcore.tradeoff import Sweep, sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_P_VALUES = "1-4,6,8,12,16,32,64"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_slot_list_argument(parser, _DEFAULT_P_VALUES)
    parser.add_argument(
        "--loss",
        metavar="PERCENT",
        type=parse_percentage,
        default="1%",
        help="name the smallest p that loses no more than this (default %(default)s)",
    )
    add_solver_arguments(parser)
    add_worker_arguments(parser)
    add_problem_arguments(parser)
    outputs.add_output_arguments(parser, outputs.DATA_SUFFIXES + outputs.IMAGE_SUFFIXES)


def run_command(args: argparse.Namespace) -> None:
    """Plan with every method at every p, and report."""
    outputs.validate_output_paths(args)
    problem, sweeps = load_problem_from_args(args), {}
    with open_executor(args) as executor, show_progress() as line:
        for method in args.method:
            line.begin_stage(method)
            sweeps[method] = sweep(
                problem,
                args.p,
                method=method,
                progress=line.report_progress,
                executor=executor,
                **get_solver_options(args),
            )
    print_unique_warnings(
        text for result in sweeps.values() for plan in result.plans for text in plan.warnings
    )
    data = _build_json(sweeps, args.loss)
    outputs.write_results(
        args,
        lambda: (
            f"{describe_problem(problem)}; {data['objective']}\n\n{_format_report(data, sweeps)}\n"
        ),
        lambda: data,
        lambda: outputs.to_csv_rows(data["rows"]),
        lambda: _draw_figure(sweeps, args.loss),
    )


def _build_json(sweeps: Mapping[str, Sweep], max_loss: float) -> dict[str, Any]:
    first = next(iter(sweeps.values()))
    rows = [
        {
            "p": plan.p,
            "method": method,
            "value": plan.value,
            "loss": result.loss(plan),
            "bound": plan.bound,
            "gap": plan.gap,
            "guarantee": plan.guarantee,
            "entries": plan.entries,
            **{name: getattr(plan, name) for name in LAST_COLUMNS},
        }
        for method, result in sweeps.items()
        for plan in result.plans
    ]
    return {
        "format": FORMAT,
        "objective": first.plans[0].objective,
        "ideal": first.ideal,
        "allowed_loss": max_loss,
        "smallest_p": {method: result.smallest_p(max_loss) for method, result in sweeps.items()},
        "rows": rows,
    }


def _format_report(data: dict[str, Any], sweeps: Mapping[str, Sweep]) -> str:
    objective, name = data["objective"], VALUE_NAMES[data["objective"]]
    delay = ["delay"] if objective == "balance" else []
    header = ("method", "p", name, *delay, "loss", "bound", "gap", "guarantee", "entries")
    rows = [
        (
            row["method"],
            row["p"],
            format_objective_value(objective, row["value"]),
            *(format_delay(row[column]) for column in delay),
            format_percent(row["loss"]),
            format_objective_value(objective, row["bound"]),
            format_percent(row["gap"]),
            format_guarantee(objective, row["guarantee"]),
            f"{row['entries']:,}",
        )
        for row in data["rows"]
    ]
    lines = [format_table(header, rows), "", *_describe_scopes(sweeps)]
    within = f"within a loss of {100 * data['allowed_loss']:g}%"
    for method, p in data["smallest_p"].items():
        if p is None:
            method_rows = (row for row in data["rows"] if row["method"] == method)
            closest = min(method_rows, key=lambda row: row["loss"])
            min_loss_text = f"the least is {format_percent(closest['loss'])}, at p = {closest['p']}"
            lines.append(f"With {method}, no p tried is {within}; {min_loss_text}.")
        else:
            lines.append(f"With {method}, the smallest p tried that is {within} is {p}.")
    return "\n".join(lines)


def _describe_scopes(sweeps: Mapping[str, Sweep]) -> Iterator[str]:
    """Describe each method's bound scope, and its all-paths bound where that differs."""
    for method, result in sweeps.items():
        last, scope = result.plans[-1], get_common_scope(result.plans)
        ideal = (
            f"{VALUE_NAMES[last.objective]} {format_objective_value(last.objective, result.ideal)}"
        )
        yield f"With {method}, bounds are over {scope}."
        yield f"Loss is measured against the best split in any ratio, which has {ideal}."
        if scope != ALL_PATHS and last.all_paths_bound is not None:
            bound = format_objective_value(last.objective, last.all_paths_bound)
            yield f"Over all paths, its bound at p = {last.p} is {bound}."


def _draw_figure(sweeps: Mapping[str, Sweep], max_loss: float) -> Figure:
    from splitcore.plotting.charts import draw_sweep

    return draw_sweep(list(sweeps.values()), max_loss)
