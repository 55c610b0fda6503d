"""Command-line arguments that specify a problem, shared by every command."""

import argparse
from typing import Any

from splitcore.errors import InputError
from splitcore.io.load import ProblemSeries, load_series
from splitcore.problem import Problem
from splitcore.text.units import parse_number, parse_rate

_OPTIONS = (
    *("default_capacity", "scale", "seed", "directed", "encoding", "decimal", "tunnels"),
    *("capacity_unit", "rate_unit", "cables", "nodes_by", "hosts", "order"),
)


def add_problem_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """Add FILE, as `args.file`, and the options that control how it is parsed."""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if optional else None,
        help="the network: JSON, YAML, CSV, Excel, an edge list, GraphML, GML, DOT, MiniEdit, "
        "containerlab, SNDlib or REPETITA; or topohub:sndlib/abilene, "
        "leaf-spine:leaves=8,spines=4 or fat-tree:k=4",
    )
    add = parser.add_argument
    add(
        "--demands",
        metavar="FILE",
        help="demands to use: a file; or uniform[:RATE], gravity[:MEAN_RATE] or elastic",
    )
    add(
        "--default-capacity",
        metavar="RATE",
        type=parse_rate_argument,
        help="for links with none, as in 10G",
    )
    add = parser.add_argument_group("reading the problem").add_argument
    add("--tunnels", metavar="FILE", help="the only paths that each pair may use")
    add(
        "--scale", metavar="X", type=parse_positive_float, default=1.0, help="multiply every demand"
    )
    add("--seed", metavar="N", type=int, default=0, help="seed of gravity demands (default 0)")
    add("--at", metavar="TIME", help="take one step of demands that have a time column")
    add("--directed", action="store_true", help="each listed link carries traffic one way only")
    add("--cables", action="store_true", help="each listed link is a cable of its own, both ways")
    add(
        "--field",
        metavar="ROLE=NAME",
        type=_parse_field_option,
        action="append",
        help="the column or attribute that holds src, dst, capacity, cost, id, rate or time, as in "
        "capacity=max_rate, or capacity=3 without a header; may be repeated",
    )
    add("--capacity-unit", metavar="UNIT", help="of capacities that state none (default Mb/s)")
    add("--rate-unit", metavar="UNIT", help="of demands that state none, as in b/s or byte/s")
    add("--nodes-by", choices=("id", "label"), help="how demands name nodes, where it is unclear")
    add("--hosts", metavar="NODES", help="nodes that no path crosses: a file, h1,h2, 'h*' or none")
    add("--order", metavar="NODES", help="the rows of a matrix without names: a file, or a,b,c")
    add("--encoding", metavar="NAME", help="code page of files not in Unicode, as in cp1250")
    add("--decimal", choices=("point", "comma"), help="a table's decimal mark, where it is unclear")


def get_given_input_options(args: argparse.Namespace) -> list[str]:
    """Return the flags of `add_problem_arguments` that were given."""
    parser = argparse.ArgumentParser()
    add_problem_arguments(parser, optional=True)
    return [
        "--" + name.replace("_", "-")
        for name, default in vars(parser.parse_args([])).items()
        if name != "file" and getattr(args, name) != default
    ]


def load_series_from_args(
    args: argparse.Namespace, default_demands: str | None = None
) -> ProblemSeries:
    """Load all time steps of the problem that `args` specify."""
    options: dict[str, Any] = {name: getattr(args, name) for name in _OPTIONS}
    options["default_demands"] = default_demands
    return load_series(args.file, args.demands, fields=dict(args.field or ()), **options)


def load_problem_from_args(args: argparse.Namespace) -> Problem:
    """Load the single problem that `args` specify."""
    return load_series_from_args(args).get_step(args.at)


def _parse_field_option(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, as in capacity=bw, not {text!r}")
    return role.strip().lower(), name


def parse_positive_int(text: str) -> int:
    """An argparse type: an integer >= 1."""
    if not (text.strip().isdecimal() and len(text) < 19 and int(text)):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, not {text!r}")
    return int(text)


def parse_positive_float(text: str) -> float:
    """An argparse type: a finite number above 0."""
    try:
        number = parse_number(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not number:
        raise argparse.ArgumentTypeError(f"expected a number above 0, not {text!r}")
    return number


def parse_rate_argument(text: str) -> float:
    """An argparse type: Mb/s, from a number with or without a unit."""
    try:
        return parse_rate(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
