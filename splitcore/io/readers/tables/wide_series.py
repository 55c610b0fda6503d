"""A series with a row for each time, under a heading such as "a->b" for each pair."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, RawNetwork, RawTraffic, normalize_name
from splitcore.io.readers.tables import flat_series
from splitcore.io.readers.tables.matrix import is_number
from splitcore.io.readers.tables.sheet import DASHES, ParsedTable, TableText, read_sheet
from splitcore.io.readers.tables.totals import find_total_labels, is_sum_keyword, is_total
from splitcore.text import limits
from splitcore.text.headings import DEMAND_FIELDS, parse_heading
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_count, format_suggestion, log_note, quote_value
from splitcore.text.units import find_decimal_marks

_PAIR_SEPARATOR = re.compile(r"\s*(->|=>|→|\bto\b|_to_|[-–_>:])\s*")
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
# Enough cells to distinguish a header from any other row.
_MAX_HEADER_CELLS = 200


def read_traffic(page: TableText, hints: ParseHints, network: RawNetwork) -> RawTraffic | None:
    """Read the series, or return None if no row has pairs of nodes for headings."""
    nodes = _index_nodes_by_name(network.nodes)

    def is_header(row: list[str]) -> bool:
        cells = row[:_MAX_HEADER_CELLS]
        if any(map(is_number, cells)) or not (
            pair_headings := {c for c in cells if _parse_pair_heading(c, nodes)}
        ):
            return False
        # A title may also contain a pair, among more words that are not pairs.
        others = [c for c in cells[1:] if c and not (c in pair_headings or is_total(c))]
        return len(pair_headings) >= sum(
            parse_heading(cell).get_role(DEMAND_FIELDS) != "time" for cell in others
        )

    sheet = read_sheet(page, is_header, flat_series.make_size_check(page.source))
    if sheet is None or not sheet.rows:
        return None
    line, header = sheet.header
    rows = [row for row in sheet.rows if row[1] != header]
    max_width = max((len(cells) for _, cells in rows), default=0)
    if max_width == len(header) + 1 and _parse_pair_heading(header[0], nodes):
        # R writes no heading over the times.
        header = ["", *header]
    pairs = {
        index: pair
        for index, cell in enumerate(header)
        if (pair := _parse_pair_heading(cell, nodes))
    }
    rows = [(number, cells + [""] * (len(header) - len(cells))) for number, cells in rows]
    first = rows[0][1] if rows else []
    if len(first) != len(header) or not any(find_decimal_marks(first[index]) for index in pairs):
        # It is a title that names a pair.
        return None
    sheet = replace(sheet, header=(line, header), rows=rows)
    time_columns = _find_time_columns(sheet, pairs, nodes, hints)
    times = [" ".join(cells[index] for index in time_columns).strip() for _, cells in rows]
    totals = find_total_labels(dict.fromkeys(times), sheet.source)
    steps = {}
    for time, (number, cells) in zip(times, rows, strict=True):
        location = sheet.format_location(number)
        if len(cells) > len(header):
            raise InputError(f"{location}: {len(cells)} cells under {len(header)} headings")
        if time_columns and (not time or time in steps):
            raise InputError(f"{location}: the time is {'repeated' if time else 'empty'}")
        if time not in totals:
            steps[time or str(number)] = number, [cells[index] for index in pairs]
    # The headings may state a unit, as titles do.
    titles = [
        *sheet.titles,
        (line, [cell for index, cell in enumerate(header) if index not in pairs]),
    ]
    sheet = replace(
        sheet, titles=titles, rows=_fill_empty_cells(sheet, list(steps.values()), list(pairs))
    )
    units = [_parse_heading_unit(header[index], nodes) for index in pairs]
    return flat_series.read_rows(
        sheet, list(pairs.values()), steps if time_columns else (), hints, units
    )


def _index_nodes_by_name(nodes: list[RawName]) -> dict[str, RawName]:
    """Map names to nodes, including upper-case and lower-case variants that match only one node."""
    name_counts = Counter(normalize_name(node).casefold() for node in nodes)
    unique_nodes = [node for node in nodes if name_counts[normalize_name(node).casefold()] == 1]
    case_variants = {
        case(normalize_name(node)): node for node in unique_nodes for case in (str.upper, str.lower)
    }
    return case_variants | {normalize_name(node): node for node in nodes}


def _fill_empty_cells(
    sheet: ParsedTable, rows: list[tuple[int, list[str]]], columns: list[int]
) -> list[tuple[int, list[str]]]:
    """Replace empty cells with 0. Log the first, since it may be a missing measurement."""
    blank = ("", *DASHES)
    empty = [
        (line, index) for line, cells in rows for index, cell in enumerate(cells) if cell in blank
    ]
    if empty:
        line, index = empty[0]
        log_note(
            f"{sheet.format_location(line)}: "
            f"the cell under {quote_value(sheet.header[1][columns[index]])} is empty; "
            f"read {format_count(len(empty), 'such cell')} as no demand"
        )
    return [(line, ["0" if cell in blank else cell for cell in cells]) for line, cells in rows]


def _find_time_columns(
    sheet: ParsedTable,
    pairs: dict[int, flat_series.NodePair],
    nodes: dict[str, RawName],
    hints: ParseHints,
) -> list[int]:
    """Return the indices of the time columns. Reject any other numeric non-pair column, except
    totals.
    """
    line, header = sheet.header
    others = [index for index in range(len(header)) if index not in pairs]
    time_columns = [
        index
        for index in hints.match_roles(header, DEMAND_FIELDS).get("time", ())
        if index in others
    ]
    unused = []
    for index in others:
        cell = header[index]
        unknown_names = [
            a if b in nodes else b for a, b in _iter_pair_splits(cell) if a in nodes or b in nodes
        ]
        if index in time_columns or not (cell or any(cells[index] for _, cells in sheet.rows)):
            continue
        if index < min(pairs) and not unknown_names and not is_sum_keyword(cell):
            time_columns = time_columns or [index]
        elif not is_total(cell) and any(is_number(cells[index]) for _, cells in sheet.rows):
            hint = format_suggestion(unknown_names[0], nodes.values()) if unknown_names else ""
            raise InputError(
                f"{sheet.format_location(line)}: the heading {quote_value(cell)} "
                f"is not two nodes, as in a->b{hint}"
            )
        if index not in time_columns:
            unused.append(cell)
    sheet.log_unused_columns(unused)
    return time_columns


def _iter_pair_splits(cell: str) -> Iterator[tuple[str, str]]:
    for mark in _PAIR_SEPARATOR.finditer(cell[: 2 * limits.NAME_LENGTH]):
        yield normalize_name(cell[: mark.start()]), normalize_name(cell[mark.end() :])


def _parse_pair_heading(cell: str, nodes: dict[str, RawName]) -> flat_series.NodePair | None:
    """Read a heading such as "a->b", "a_b" or "a to b (Gb/s)"."""
    for text in () if normalize_name(cell) in nodes else (cell, _UNIT.sub("", cell)):
        for src, dst in _iter_pair_splits(text):
            if src in nodes and dst in nodes:
                return nodes[src], nodes[dst]
    return None


def _parse_heading_unit(cell: str, nodes: dict[str, RawName]) -> str:
    """The brackets that end a heading hold a unit, unless they are part of a node's name."""
    named = any(src in nodes and dst in nodes for src, dst in _iter_pair_splits(cell))
    return "" if named else parse_heading(cell[-100:]).unit
