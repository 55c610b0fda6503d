"""Command-line arguments for the solver."""

import argparse
import re
from typing import Any

from splitcore.errors import InputError
from splitcore.io.arguments import parse_positive_float, parse_positive_int
from splitcore.plan import FAILURES, METHODS, OBJECTIVES, RELAXATIONS
from splitcore.planner_spec import PlannerSpec, parse_planner_spec
from splitcore.search.methods import SEARCH_METHODS
from splitcore.solver import MAX_P
from splitcore.text.messages import format_suggestion, quote_value
from splitcore.text.units import parse_number

_MAX_P_VALUES = 1_024


def add_slot_list_argument(parser: argparse.ArgumentParser, default: str) -> None:
    """Add -p as a list of values."""
    summary = "the numbers of hash slots to compare, as in 1-4,8 (default %(default)s)"
    parser.add_argument("-p", metavar="LIST", type=_parse_slot_list, default=default, help=summary)


def add_path_arguments(parser: argparse._ActionsContainer) -> None:
    """Add --paths and --no-detours (as `args.detours`)."""
    parser.add_argument(
        "-K",
        "--paths",
        metavar="K",
        type=parse_positive_int,
        help="use each pair's K shortest paths (default: any path for best and exact; else every"
        " shortest, topped up to 4)",
    )
    parser.add_argument(
        "--no-detours", dest="detours", action="store_false", help="keep to shortest paths"
    )


def add_stretch_argument(parser: argparse._ActionsContainer) -> None:
    """Add --max-stretch."""
    parser.add_argument(
        "--max-stretch",
        metavar="FACTOR",
        type=_parse_stretch,
        help="use no path that costs more than this times its pair's shortest, as in 1.5",
    )


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --method and the arguments of `get_solver_options`, the rarer ones in their own
    groups."""
    add = parser.add_argument
    add(
        "--objective",
        type=str.lower,
        choices=OBJECTIVES,
        help="lower the busiest link's load, carry the most, or share fairly (default: balance if"
        " every demand has a rate, else throughput)",
    )
    add(
        "--method",
        metavar="M",
        type=_parse_methods,
        default=["best"],
        help=f"one of {', '.join(METHODS)}; name several, as in ecmp,best, to compare them"
        " (default best)",
    )
    group = parser.add_argument_group("which paths to use")
    add_path_arguments(group)
    add_stretch_argument(group)
    add = group.add_argument
    add(
        "--detour-above",
        metavar="PERCENT",
        type=parse_percentage,
        default=0.0,
        help="take no detour to bring a link below this utilisation, as in 30%%",
    )
    add = parser.add_argument_group("how to search").add_argument
    add(
        "--gap",
        metavar="PERCENT",
        type=_parse_gap,
        help="stop once a plan is proven to be this close to the best possible, as in 1%%",
    )
    add(
        "--time-limit",
        metavar="SECONDS",
        type=parse_positive_float,
        help="search this long for each plan, in place of the usual fixed effort",
    )
    add(
        "--relaxation",
        type=str.lower,
        choices=RELAXATIONS,
        default="convex",
        help="the one that the paper's method rounds (default convex)",
    )


def add_protect_argument(parser: argparse._ActionsContainer) -> None:
    """Add --protect, which `get_protect_option` reads."""
    parser.add_argument(
        "--protect",
        nargs="?",
        const="links",
        type=str.lower,
        choices=FAILURES,
        help="first minimise the worst peak straight after one link or one switch fails",
    )


def get_protect_option(args: argparse.Namespace, method: str) -> str | None:
    """Return `protect` for `method`: None for a baseline compared with a method that
    supports it."""
    return (
        args.protect if method in SEARCH_METHODS or not {*SEARCH_METHODS} & {*args.method} else None
    )


def get_solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `solve` that hold for every plan of a run."""
    names: tuple[str, ...] = ("objective", "relaxation", "paths", "detours", "time_limit")
    names += ("max_stretch", "detour_above", "gap")
    return {name: getattr(args, name) for name in names}


def parse_slot_count(text: str) -> int:
    """An argparse type: one value of p."""
    if not (text.strip().isdecimal() and len(text) < 10 and 1 <= int(text) <= MAX_P):
        raise argparse.ArgumentTypeError(
            f"p must be a whole number from 1 to {MAX_P:,}, not {quote_value(text)}"
        )
    return int(text)


def parse_percentage(text: str) -> float:
    """An argparse type: a fraction, which must be written with its percent sign."""
    try:
        number = parse_number(text.removesuffix("%"))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if number and not text.endswith("%"):
        raise argparse.ArgumentTypeError(
            f"{quote_value(text)} could be a percentage or a fraction; write it as {number:g}%"
            + (f" or {100 * number:g}%" if number < 1 else "")
        )
    return number / 100


def parse_planner(text: str) -> PlannerSpec:
    """An argparse type: a user's planner, which is not imported yet."""
    try:
        return parse_planner_spec(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parse_gap(text: str) -> float:
    if (fraction := parse_percentage(text)) >= 1:
        raise argparse.ArgumentTypeError(f"the gap must be below 100%, not {text}")
    return fraction


def _parse_stretch(text: str) -> float:
    if (factor := parse_positive_float(text)) < 1:
        raise argparse.ArgumentTypeError(
            f"a shortest path has a stretch of 1, so {text} allows none"
        )
    return factor


def _parse_slot_list(text: str) -> list[int]:
    """An argparse type: values of p such as "1-8,16,32", in rising order."""
    values: set[int] = set()
    for part in text.split(","):
        span = re.fullmatch(r"([0-9 ]+)(?:-|–|:|\.\.)([0-9 ]+)", part)
        first, last = map(parse_slot_count, span.groups() if span else (part, part))
        if first > last:
            raise argparse.ArgumentTypeError(
                f"{quote_value(part)} runs backwards; write {last}-{first}"
            )
        values.update(range(first, last + 1))
        if len(values) > _MAX_P_VALUES:
            raise argparse.ArgumentTypeError(
                f"too many values of p; the limit is {_MAX_P_VALUES:,}"
            )
    return sorted(values)


def _parse_methods(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    for name in names:
        if name not in METHODS:
            hint = format_suggestion(name, METHODS) or f"; the methods are {', '.join(METHODS)}"
            raise argparse.ArgumentTypeError(f"unknown method {quote_value(name)}{hint}")
    return list(dict.fromkeys(names))
