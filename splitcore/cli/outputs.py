"""Command output: tables or JSON on standard output, and the files named with -o."""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from splitcore.errors import InputError
from splitcore.io.plans import format_json
from splitcore.text.file_output import format_csv, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DATA_SUFFIXES, IMAGE_SUFFIXES = (".json", ".csv"), (".svg", ".png")


def add_output_arguments(parser: argparse.ArgumentParser, suffixes: Sequence[str]) -> None:
    """Add --json and -o, which takes the kinds of file in `suffixes`."""
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON in place of the tables")
    add(
        "-o",
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help=f"also write a {_format_alternatives(suffixes)} file; may be repeated",
    )
    parser.set_defaults(suffixes=suffixes)


def validate_output_paths(args: argparse.Namespace, *other_inputs: str | None) -> None:
    """Reject, before solving, an output path that is invalid or would overwrite an input."""
    input_paths = args.file, args.demands, args.tunnels, args.hosts, args.order, *other_inputs
    inputs = [source for source in input_paths if source and os.path.exists(source)]
    for path in args.output:
        if _get_suffix(path) not in args.suffixes:
            raise InputError(
                f"{path}: an output's name must end in {_format_alternatives(args.suffixes)}"
            )
        directory = os.path.dirname(path) or "."
        if not os.path.isdir(directory):
            raise InputError(f"{path}: there is no folder {directory}")
        if os.path.isdir(path):
            raise InputError(f"{path}: this is a folder")
        if os.path.exists(path) and any(os.path.samefile(source, path) for source in inputs):
            raise InputError(f"{path}: this is an input; choose another name for the output")


def has_image_output(args: argparse.Namespace) -> bool:
    """Return whether any output file is an image."""
    return any(_get_suffix(path) in IMAGE_SUFFIXES for path in args.output)


def write_results(
    args: argparse.Namespace,
    text: Callable[[], str],
    data: Callable[[], dict[str, Any]],
    rows: Callable[[], Iterable[Iterable[object]]],
    figure: Callable[[], Figure] | None = None,
) -> None:
    """Write each output file and print the results. Only the requested formats are built."""
    # Write files first, so that a broken pipe on stdout does not prevent it.
    for path in args.output:
        if figure and _get_suffix(path) in IMAGE_SUFFIXES:
            # matplotlib is slow to load.
            from splitcore.plotting.drawing import save_figure

            save_figure(figure(), path)
        elif _get_suffix(path) == ".csv":
            table = format_csv(rows())
            # Without a byte order mark, Excel decodes UTF-8 with the local code page.
            write_atomically(path, table if table.isascii() else "\ufeff" + table)
        else:
            write_atomically(path, format_json(data()))
    print(format_json(data()) if args.json else text(), end="")


def to_csv_rows(records: Sequence[dict[str, Any]]) -> list[list[object]]:
    """Return records that have the same keys as rows for CSV."""
    return [[*records[0]], *([*record.values()] for record in records)]


def _get_suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _format_alternatives(suffixes: Sequence[str]) -> str:
    return f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
