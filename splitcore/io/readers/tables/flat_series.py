"""Series with one flattened matrix on each line, as FIGRET, DOTE, YATES and TEAVAR keep them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, permutations, product

from splitcore.errors import InputError
from splitcore.io.raw_model import RawDemand, RawName, RawNetwork, RawTraffic
from splitcore.io.readers.tables.matrix import get_node_order, get_valid_sizes, is_number
from splitcore.io.readers.tables.sheet import ParsedTable, TableText, read_sheet
from splitcore.io.readers.tables.totals import drop_footer, find_total_labels
from splitcore.text import limits
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_count, log_note, parse_field, quote_value
from splitcore.text.units import parse_rate

NodePair = tuple[RawName, RawName]

# A shorter row of numbers is more likely a demand in a list without a header.
_MIN_ROW_WIDTH = 6


def read_traffic(page: TableText, hints: ParseHints, network: RawNetwork) -> RawTraffic | None:
    """Read the series, or return None if the text does not start with a long row of numbers."""
    source = page.source
    min_width = 4 if 2 in get_valid_sizes(network) else _MIN_ROW_WIDTH

    def is_matrix(row: list[str]) -> bool:
        # A row with a few invalid cells is not a title. Accept it, so that the error names the
        # cell.
        numbers = [is_number(cell) or cell.lower() == "nan" for cell in row[1:200]]
        return len(row) >= min_width and 2 * sum(numbers) > len(numbers)

    sheet = read_sheet(page, is_matrix, make_size_check(source))
    if sheet is None:
        return None
    rows, headings = [sheet.header, *sheet.rows], sheet.titles[-1][1] if sheet.titles else []
    width = len(sheet.header[1])
    if sheet.rows and sheet.header[1][-width + 1 :] in (
        _make_index_labels(width)[1:],
        _make_index_labels(width - 1),
    ):
        # pandas numbers the columns.
        rows, headings = sheet.rows, []
    totals = find_total_labels(dict.fromkeys(cells[0] for _, cells in rows), source)
    rows = [(line, cells) for line, cells in rows if cells[0] not in totals]
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{sheet.format_location(line)}: {format_count(len(cells), 'value')}, "
                f"but the first row has {width}"
            )
    times = [cells[0] for _, cells in rows]
    has_time_column = width - 1 in _get_size_by_width(network) and _are_times(times)
    if has_time_column:
        rows, width = [(line, cells[1:]) for line, cells in rows], width - 1
    if width <= len(headings) <= width + 1:
        raise InputError(
            f"{sheet.format_location(sheet.titles[-1][0])}: "
            f"the heading {quote_value(headings[-1])} is not two "
            "nodes; head each column with its pair, as in a->b"
        )
    pairs = get_flattened_pairs(width, network, source)
    return read_rows(replace(sheet, rows=rows), pairs, times if has_time_column else (), hints)


def make_size_check(source: str) -> Callable[[list[str], Iterator[list[str]]], None]:
    """Return a `read_sheet` callback that rejects an oversized series."""

    def check_size(first: list[str], rows: Iterator[list[str]]) -> None:
        limits.check_limit(
            limits.DEMANDS, len(first) - math.isqrt(len(first)) - 1, "demands", source
        )
        limits.check_limit(limits.ROWS, sum(map(len, rows)), "cells", source)

    return check_size


def read_rows(
    sheet: ParsedTable,
    pairs: list[NodePair],
    times: Iterable[str],
    hints: ParseHints,
    declared_units: Sequence[str] = (),
) -> RawTraffic:
    """Read rows that have a rate for each pair. `declared_units` override the title's unit per
    pair.
    """
    default_unit = sheet.detect_title_unit("rate", hints)
    units = [
        hints.resolve_unit("rate", sheet.source, unit) if unit else default_unit
        for unit in declared_units
    ]
    numbers = ((line, cell) for line, cells in sheet.rows for cell in cells)
    decimal = sheet.detect_decimal_mark(numbers, hints.decimal)
    columns = list(zip(pairs, units or [default_unit] * len(pairs), strict=True))
    matrices = [
        [
            RawDemand(location, src, dst, rate)
            for ((src, dst), unit), cell in zip(columns, cells, strict=True)
            if (src != dst or cell.lower() != "nan")
            and (rate := parse_field(location, f"rate to {dst}", parse_rate, cell, unit, decimal))
        ]
        for location, cells in ((sheet.format_location(line), cells) for line, cells in sheet.rows)
    ]
    traffic = build_series(sheet.source, matrices, times)
    return replace(traffic, steps=drop_footer(traffic.steps, sheet.source))


def build_series(
    source: str, matrices: Sequence[list[RawDemand]], times: Iterable[str] = ()
) -> RawTraffic:
    """Return matrices as steps, which are numbered from 1 unless they have `times`."""
    names = list(times) or (
        [""] if len(matrices) == 1 else _make_index_labels(len(matrices) + 1)[1:]
    )
    return RawTraffic(source, dict(zip(names, matrices, strict=True)), by_name=True)


def get_flattened_pairs(width: int, network: RawNetwork, source: str) -> list[NodePair]:
    """Return the pair for each value of a matrix that is written row by row."""
    size = _get_size_by_width(network).get(width)
    if size is None:
        expected_widths = [
            f"{n * n:,} for {description}" for n, description in get_valid_sizes(network).items()
        ]
        raise InputError(
            f"{source}: a row has {format_count(width, 'value')}, "
            f"which fits neither a square matrix of "
            f"{network.source} nor a flattened one ({', '.join(expected_widths)}); "
            f"if it covers only "
            "some nodes, list them in order with --order"
        )
    limits.check_limit(limits.DEMANDS, size * (size - 1), "demands", source)
    order = get_node_order(size, network, source)
    if width == size * size:
        return list(product(order, order))
    log_note(
        f"{source}: a row has {format_count(width, 'value')}, so the diagonal is taken as absent"
    )
    return list(permutations(order, 2))


def _get_size_by_width(network: RawNetwork) -> dict[int, int]:
    return {n * (n - 1): n for n in get_valid_sizes(network)} | {
        n * n: n for n in get_valid_sizes(network)
    }


def _make_index_labels(size: int) -> list[str]:
    return [str(number) for number in range(size)]


def _are_times(cells: list[str]) -> bool:
    try:
        return len(cells) > 1 and all(a < b for a, b in pairwise(map(float, cells)))
    except ValueError:
        return len(set(cells)) == len(cells) and all(cells)
