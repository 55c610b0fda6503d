"""Rank link upgrades by the peak utilisation that the network can reach after them.

All traffic is rerouted after each upgrade, in any ratio. For a series, the peak is the highest over
the steps.

examples:
  splitcore upgrades links.csv --demands traffic.csv
      which link to double, and the best two or three together
  splitcore upgrades links.csv --demands week.csv --to 100G --max-links 5
"""

import argparse
from typing import Any

from splitcore.cli import outputs, print_unique_warnings
from splitcore.cli.progress import show_progress
from splitcore.cli.report import describe_problem
from splitcore.cli.solver_arguments import add_path_arguments, add_stretch_argument
from splitcore.io.arguments import (
    add_problem_arguments,
    load_series_from_args,
    parse_positive_float,
    parse_positive_int,
)
from splitcore.plan import FORMAT
from splitcore.text.messages import parse_field
from splitcore.text.plan_formatting import format_percent
from splitcore.text.table import escape_control_characters, format_table
from splitcore.text.units import format_rate, parse_rate
from splitcore.upgrades import Upgrade, rank_upgrades

_LISTS = "single_links", "combinations"
_LINK_KEYS = "id", "src", "dst", "capacity", "new_capacity"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_problem_arguments(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    summary = "an upgrade multiplies a link's capacity by this (default 2)"
    add("--factor", type=parse_positive_float, default=2.0, help=summary)
    add("--to", metavar="RATE", help="an upgrade raises a link to this capacity, as in 100G")
    add = parser.add_argument
    summary = "list at most N single links (default 10)"
    add("--top", metavar="N", type=parse_positive_int, default=10, help=summary)
    summary = "combine at most N links, or more if no smaller upgrade helps (default 3)"
    add("--max-links", metavar="N", type=parse_positive_int, default=3, help=summary)
    group = parser.add_argument_group("which paths to use")
    add_path_arguments(group)
    add_stretch_argument(group)
    outputs.add_output_arguments(parser, outputs.DATA_SUFFIXES)


def run_command(args: argparse.Namespace) -> None:
    """Rank the upgrades, and report."""
    outputs.validate_output_paths(args)
    capacity = None if args.to is None else parse_field("--to", "rate", parse_rate, args.to)
    series = load_series_from_args(args)
    steps = series.steps if args.at is None else {"": series.get_step(args.at)}
    names = "factor", "top", "max_links", "paths", "detours", "max_stretch"
    options = {name: getattr(args, name) for name in names}
    with show_progress() as line:
        ranking = rank_upgrades(steps, capacity=capacity, progress=line.begin_stage, **options)
    print_unique_warnings(ranking.warnings)
    time, problem = [*steps.items()][ranking.worst_step]
    data: dict[str, Any] = {"format": FORMAT, "peak": ranking.peak, "time": time or None}
    data |= {name: [*map(_build_json, getattr(ranking, name))] for name in _LISTS}
    data["warnings"] = list(ranking.warnings)
    outputs.write_results(
        args,
        lambda: f"{describe_problem(problem)}\n{_format_report(data, problem.directed)}\n",
        lambda: data,
        lambda: _build_csv_rows(data),
    )


def _build_json(upgrade: Upgrade) -> dict[str, Any]:
    links = [
        dict(zip(_LINK_KEYS, (link.id, link.src, link.dst, link.capacity, capacity), strict=True))
        for link, capacity in zip(upgrade.links, upgrade.capacities, strict=True)
    ]
    return {"peak": upgrade.peak, "links": links}


def _build_csv_rows(data: dict[str, Any]) -> list[list[object]]:
    upgrades = enumerate((upgrade for name in _LISTS for upgrade in data[name]), 1)
    rows = [[number, u["peak"], *link.values()] for number, u in upgrades for link in u["links"]]
    return [["upgrade", "peak", *_LINK_KEYS], *rows]


def _format_report(data: dict[str, Any], directed: bool) -> str:
    def format_upgrades(upgrades: list[dict[str, Any]]) -> str:
        rows = [
            (
                format_percent(upgrade["peak"]) if index == 0 else "",
                f"{link['src']} {'->' if directed else '-'} {link['dst']}",
                link["id"],
                format_rate(link["capacity"]),
                format_rate(link["new_capacity"]),
            )
            for upgrade in upgrades
            for index, link in enumerate(upgrade["links"])
        ]
        return format_table(("peak", "link", "id", "capacity", "upgraded to"), rows)

    when = f", at {escape_control_characters(data['time'])}" if data["time"] else ""
    parts = [
        f"Without an upgrade, the best routing has a peak of {format_percent(data['peak'])}{when}."
    ]
    if data["single_links"]:
        parts.append(f"Upgrading one link:\n{format_upgrades(data['single_links'])}")
    else:
        parts.append("No upgrade of a single link reduces it.")
    for upgrade in data["combinations"]:
        count = len(upgrade["links"])
        parts.append(f"Upgrading {count:,} links together:\n{format_upgrades([upgrade])}")
    return "\n\n".join(parts)
