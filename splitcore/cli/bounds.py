"""Print the paper's limits on what splitting in multiples of 1/p can cost, without planning.

Give a network for the limits on all its demands together, -K for those on one demand with K
paths, or --rates for the rounding of one demand's path rates.
"""

import argparse
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from splitcore.cli import outputs, print_unique_warnings
from splitcore.cli.progress import show_progress
from splitcore.cli.report import describe_problem
from splitcore.cli.solver_arguments import add_path_arguments, add_slot_list_argument
from splitcore.errors import InputError
from splitcore.io.arguments import (
    add_problem_arguments,
    get_given_input_options,
    load_problem_from_args,
    parse_rate_argument,
)
from splitcore.paper.losses import compute_throughput_loss
from splitcore.paper.rounding import round_optimally
from splitcore.plan import FORMAT
from splitcore.text.messages import format_count
from splitcore.text.table import format_table
from splitcore.text.units import format_rate
from splitcore.tradeoff import UserBounds, bounds, user_bounds

_ResultRow = dict[str, Any]

# For each field of `UserBounds` and `Bounds`, the paper's symbol and its meaning.
_PER_DEMAND_FIELDS = {
    "max_loss": ("ρ_K", "the most rate that one demand loses in rounding"),
    "max_relative_loss": ("ρ_K^R", "the largest share of its rate that it loses"),
    "max_throughput": ("C_K", "the most that it can send"),
    "max_convex_loss": ("ρ_K^C", "the most that it loses when it sends at most C_K"),
}
_TOTAL_FIELDS = {
    "delta_multipath": ("Δ_M", "the most throughput lost in rounding the multipath relaxation"),
    "delta_convex": ("Δ_C", "the same for the convex relaxation, as the paper computes it"),
    "delta_convex_strict": ("Δ_C strict", "allows for C_K sent on fewer paths; plans state this"),
    "delta_logarithmic": ("Δ fair", "the most that the sum of ln(rate) loses, either way"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_slot_list_argument(parser, "16")
    add_path_arguments(parser)
    parser.add_argument(
        "--rates",
        metavar="X1,X2,...",
        type=lambda text: [parse_rate_argument(part) for part in text.split(",")],
        help="one demand's rate on each path, to round in place of a network",
    )
    add_problem_arguments(parser, optional=True)
    outputs.add_output_arguments(parser, outputs.DATA_SUFFIXES)


def run_command(args: argparse.Namespace) -> None:
    """Report on a network, on K alone, or on one vector of rates."""
    outputs.validate_output_paths(args)
    if args.rates and (args.file or args.paths):
        raise InputError("--rates stands for one demand, so it takes no network and no -K")
    if args.file:
        text, data = _report_network_bounds(args)
    elif given := get_given_input_options(args):
        raise InputError(f"{given[0]} needs a network; give its file")
    elif args.rates:
        text, data = _report_rounding(args.rates, args.p)
    elif args.paths:
        rows = [_build_per_demand_row(user_bounds(args.paths, p)) for p in args.p]
        text, data = (
            _format_per_demand(rows, "the largest capacity"),
            {"per_demand": _convert_to_floats(rows)},
        )
    else:
        raise InputError("give a network, or a number of paths, as in: splitcore bounds -K 4 -p 16")
    outputs.write_results(
        args, lambda: f"{text}\n", lambda: {"format": FORMAT} | data, lambda: _build_csv_rows(data)
    )


def _report_network_bounds(args: argparse.Namespace) -> tuple[str, _ResultRow]:
    problem, results = load_problem_from_args(args), []
    with show_progress() as line:
        for p in args.p:
            line.begin_stage(f"p = {p}")
            results.append(bounds(problem, p=p, paths=args.paths, detours=args.detours))
    first = results[0]
    print_unique_warnings(first.warnings)
    if not first.users:
        raise InputError(f"{args.file}: no demand has both traffic and a path")
    rows = [
        _build_per_demand_row(kind, demands=users)
        for result in results
        for kind, users in result.kinds
    ]
    totals = [{key: getattr(result, key) for key in ("p", *_TOTAL_FIELDS)} for result in results]
    parts = (
        f"{describe_problem(problem)}; N = {first.users:,}, L = {first.links:,}",
        _format_per_demand(rows, f"the largest capacity, {format_rate(first.largest_capacity)}"),
        _format_totals(totals),
    )
    data = {key: getattr(first, key) for key in ("users", "links", "largest_capacity")}
    return "\n\n".join(parts), data | {"per_demand": _convert_to_floats(rows), "total": totals}


def _build_per_demand_row(kind: UserBounds, **extra_columns: int) -> _ResultRow:
    return {"p": kind.p, "k": kind.k, **extra_columns} | {
        key: getattr(kind, key) for key in _PER_DEMAND_FIELDS
    }


def _convert_to_floats(rows: Iterable[_ResultRow]) -> list[_ResultRow]:
    return [row | {key: float(row[key]) for key in _PER_DEMAND_FIELDS} for row in rows]


def _format_per_demand(rows: Sequence[_ResultRow], unit: str) -> str:
    symbols = {"k": "K"} | {key: symbol for key, (symbol, _) in _PER_DEMAND_FIELDS.items()}
    header = [symbols.get(key, key) for key in rows[0]]
    table = format_table(header, [[*map(_format_fraction, row.values())] for row in rows])
    return (
        f"One demand with K paths, "
        f"in units of {unit}:\n{table}\n\n{_format_legend(_PER_DEMAND_FIELDS)}"
    )


def _format_totals(totals: Sequence[_ResultRow]) -> str:
    rows = [
        (p, *map(format_rate, rates), f"{logarithmic:.3f}")
        for p, *rates, logarithmic in (row.values() for row in totals)
    ]
    table = format_table(["p", *(symbol for symbol, _ in _TOTAL_FIELDS.values())], rows)
    return f"All demands together, at worst:\n{table}\n\n{_format_legend(_TOTAL_FIELDS)}"


def _report_rounding(rates: list[float], values: list[int]) -> tuple[str, _ResultRow]:
    rows, cells = [], []
    for p in values:
        weights, (rounded_rate,) = round_optimally(np.array(rates), np.array([0, len(rates)]), p)
        phi = compute_throughput_loss(rates, p)
        # Treat floating-point error in an exact split as zero loss.
        phi = phi if phi > 1e-12 * rounded_rate else 0.0
        rows.append(
            {
                "p": p,
                "weights": weights.tolist(),
                "rate": float(rounded_rate),
                "throughput_loss": phi,
            }
        )
        cells.append((p, ":".join(map(str, weights)), format_rate(rounded_rate), format_rate(phi)))
    table = format_table(("p", "α", "rate kept", "φ_K (rate lost)"), cells)
    title = (
        f"The optimal rounding of {format_rate(sum(rates))} on {format_count(len(rates), 'path')}"
    )
    return f"{title}:\n{table}", {"rates": rates, "rounding": rows}


def _build_csv_rows(data: _ResultRow) -> list[list[object]]:
    """Return one table for CSV, in which each row repeats the totals of its p."""
    totals = {row["p"]: row for row in data.get("total", ())}
    rows = [row | totals.get(row["p"], {}) for row in data.get("rounding") or data["per_demand"]]
    return outputs.to_csv_rows(rows)


def _format_fraction(number: Fraction | int) -> str:
    return str(number) if number.denominator == 1 else f"{number} = {float(number):.4g}"


def _format_legend(fields: dict[str, tuple[str, str]]) -> str:
    width = max(len(symbol) for symbol, _ in fields.values())
    return "\n".join(f"  {symbol:{width}}  {meaning}" for symbol, meaning in fields.values())
