"""A traffic matrix: a row for each source and a column for each destination."""

import functools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from splitcore.errors import InputError
from splitcore.io.raw_model import (
    RawDemand,
    RawName,
    RawNetwork,
    RawTraffic,
    normalize_name,
    parse_text_name,
)
from splitcore.io.readers.tables.sheet import DASHES, ParsedTable, TableText, read_sheet
from splitcore.io.readers.tables.totals import is_total
from splitcore.text import limits, unit_phrases
from splitcore.text.hints import ParseHints
from splitcore.text.messages import (
    format_count,
    format_truncated_list,
    log_note,
    parse_field,
    quote_value,
)
from splitcore.text.units import find_decimal_marks, parse_rate

_UNITLESS_NUMBER = re.compile(r"[-+−]?[\d.,'’_\s]+([eE][-+]?\d+)?")
_SOURCE = "from|src|source|origin|ingress|sender"
_ENDPOINT_WORD = rf"\b({_SOURCE}|to|dst|dest|destination|target|egress|sink|receiver)s?\b"
_ENDPOINT_LABEL = re.compile(rf"{_ENDPOINT_WORD}( (node|router|switch|site))?\W*(\(.*\))?")
_AXIS = r"\b(row|col)(?:umn)?s?\b"
_OPPOSITE_ENDPOINT = {"src": "dst", "dst": "src"}
_EMPTY_VALUES = ("", *DASHES, "x")
EMPTY_DIAGONAL_VALUES = (*_EMPTY_VALUES, "na", "n/a", "#n/a", "nan")


def read_traffic(
    page: TableText, hints: ParseHints, network: RawNetwork, role: str = "rate"
) -> RawTraffic | None:
    """Read a labeled or unlabeled matrix, or return None if the text is not a matrix.

    `role` is "rate" or "capacity", the meaning of its cells.
    """
    source = page.source
    node_names = {normalize_name(name).casefold() for name in (*network.nodes, *network.aliases)}

    def is_node(cell: str) -> bool:
        return normalize_name(cell).casefold() in node_names

    def count_nodes(cells: Iterable[str]) -> int:
        # A rate may look like a node's number, but rates repeat and names do not.
        return len(set(filter(is_node, cells)))

    def is_header(cells: list[str]) -> bool:
        filled = [cell for cell in cells[1:] if is_node(cell) or (cell and not is_total(cell))]
        if len(set(filled)) < len(filled) and all(map(is_number, filled[:200])):
            return False
        return bool(filled) and 2 * sum(map(is_node, filled)) >= len(filled)

    auto_labeled = _read_unlabeled_matrix(page, network)
    sheet = auto_labeled or read_sheet(page, is_header, functools.partial(_check_size, source))
    if sheet is None or not sheet.rows:
        return None
    line, header = sheet.header
    width = max(len(cells) for _, cells in sheet.rows)
    first, last = (count_nodes(cells[index] for _, cells in sheet.rows) for index in (0, -1))
    if is_node(header[0]) and width == len(header) + 1 and first >= last:
        # R, and a matrix set out with spaces, have no corner cell.
        header = ["", *header]
    width = max(width, len(header))
    limits.check_limit(limits.ROWS, len(sheet.rows) * width, "cells", source)
    padded = (
        cells + [""] * (width - len(cells)) for cells in (header, *(r for _, r in sheet.rows))
    )
    columns = [column for column in zip(*padded, strict=True) if any(column)]
    labels = max(columns, key=lambda c: -1 if is_node(c[0]) else count_nodes(c[1:]))
    if is_node(labels[0]) or not count_nodes(labels[1:]):
        return None
    columns = [c for c in columns if c is not labels and (is_node(c[0]) or not is_total(c[0]))]
    comment_columns = {
        c: c[0] for c in columns if not is_node(c[0]) and not any(map(find_decimal_marks, c[1:]))
    }
    sheet.log_unused_columns(comment_columns.values())
    columns = [column for column in columns if column not in comment_columns]
    _check_unique_labels([column[0] for column in columns], "column", source)
    rows = [
        (number, [label, *(column[index] for column in columns)])
        for index, ((number, _), label) in enumerate(zip(sheet.rows, labels[1:], strict=True), 1)
        if is_node(label) or not is_total(label)
    ]
    _check_unique_labels([cells[0] for _, cells in rows], "row", source)
    headings = line, [column[0] for column in columns]
    cleaned_sheet = replace(
        sheet, header=headings, rows=rows, titles=[*sheet.titles, (line, [labels[0]])]
    )
    flows = _parse_demands(cleaned_sheet, hints, role)
    # pandas prints the name of the rows under that of the columns, and a sheet has it beside them.
    if _is_transposed(
        cleaned_sheet, [labels[0], labels[1], *(c for r in comment_columns for c in r)]
    ):
        log_note(f"{source}: its rows are the destinations and its columns the sources, as it says")
        flows = [replace(flow, src=flow.dst, dst=flow.src) for flow in flows]
    return RawTraffic(source, {"": flows}, by_name=bool(auto_labeled))


def _check_size(source: str, header: list[str], rows: Iterator[list[str]]) -> None:
    # Only a matrix this wide can exceed the limit. Labels and the diagonal are not demands.
    if len(header) ** 2 > limits.DEMANDS:
        filled = sum(len(row) - row.count("") - row.count("0") - 2 for row in rows)
        limits.check_limit(limits.DEMANDS, filled, "demands", source)


def _is_transposed(sheet: ParsedTable, row_labels: list[str]) -> bool:
    """Return whether the rows are destinations, from the corner ("To / From"), `row_labels` and
    titles.
    """
    corner, *sides = (
        unit_phrases.normalize_text(cell).lower().replace("_", " ") for cell in row_labels
    )
    row_roles = {_classify_endpoint(side) for side in sides if re.fullmatch(_ENDPOINT_WORD, side)}
    ends = [
        (_classify_endpoint(word), arrow)
        for word, arrow in re.findall(rf"{_ENDPOINT_WORD} ?([→↓>]|->)?", corner)
    ]
    if down := [end for end, arrow in ends if arrow == "↓"]:
        row_roles.add(down[0])
    elif ends and ends[0][1] and (len(ends) == 1 or "↓" in corner or ends[1][1]):
        row_roles.add(_OPPOSITE_ENDPOINT[ends[0][0]])
    elif not row_roles and (
        re.search(
            rf"{_ENDPOINT_WORD}.{{0,8}}[/\\|-]\W*{_ENDPOINT_WORD}|^{_ENDPOINT_WORD} "
            rf"{_ENDPOINT_WORD}$",
            corner,
        )
        or _ENDPOINT_LABEL.fullmatch(corner)
    ):
        row_roles.add(ends[0][0])
    for _, cells in sheet.titles:
        text = unit_phrases.normalize_text(" ".join(cells)).lower()
        if cells[0] == "" and re.fullmatch(rf"{_ENDPOINT_WORD}\W*", text):
            row_roles.add(_OPPOSITE_ENDPOINT[_classify_endpoint(text)])
        axis_matches = re.findall(
            rf"{_AXIS}\W+(?:(?:are|is|the|give|show|hold)\W+)*{_ENDPOINT_WORD}", text
        )
        reversed_matches = re.findall(
            rf"{_ENDPOINT_WORD}\W+(?:(?:are|in|on|by|the|as|down|along)\W+)*{_AXIS}", text
        )
        axis_first = re.search(rf"{_AXIS}|{_ENDPOINT_WORD}", text)
        declared = (
            axis_matches
            if axis_first and axis_first[1]
            else [pair[::-1] for pair in reversed_matches]
        )
        row_roles |= {
            _classify_endpoint(end)
            if axis == "row"
            else _OPPOSITE_ENDPOINT[_classify_endpoint(end)]
            for axis, end in declared or axis_matches
        }
    if len(row_roles) > 1:
        raise InputError(
            f"{sheet.source}: the matrix says both that its rows are the sources and that they are "
            "the destinations; put 'From / To' or 'To / From' in its corner, and nothing else"
        )
    return row_roles == {"dst"}


def _classify_endpoint(word: str) -> str:
    return "src" if re.match(_SOURCE, word) else "dst"


def _parse_demands(sheet: ParsedTable, hints: ParseHints, role: str) -> list[RawDemand]:
    line, headings = sheet.header
    sinks = [
        parse_field(sheet.format_location(line), "a column of rates", parse_text_name, cell)
        for cell in headings
    ]
    unit = sheet.detect_title_unit(role, hints)
    numbers = ((index, cell) for index, row in sheet.rows for cell in row[1:])
    decimal = sheet.detect_decimal_mark(numbers, hints.decimal)
    flows = []
    for line, (label, *cells) in sheet.rows:
        location = sheet.format_location(line)
        src = parse_field(location, "a row of rates", parse_text_name, label)
        for dst, cell in zip(sinks, cells, strict=True):
            if cell.lower() not in (EMPTY_DIAGONAL_VALUES if src == dst else _EMPTY_VALUES):
                rate = parse_field(location, f"{role} to {dst}", parse_rate, cell, unit, decimal)
                if rate or (src != dst and len(sinks) ** 2 <= limits.DEMANDS):
                    flows.append(RawDemand(location, src, dst, rate))
    return flows


def get_valid_sizes(network: RawNetwork) -> dict[int, str]:
    """Map each valid size of an unlabeled matrix to a description, such as "4 nodes"."""
    if network.order:
        return {len(network.order): f"the {len(network.order):,} of --order"}
    hosts = (
        {len(network.hosts): format_count(len(network.hosts), "host")} if network.hosts[1:] else {}
    )
    return {len(network.nodes): format_count(len(network.nodes), "node")} | hosts


def get_node_order(size: int, network: RawNetwork, source: str) -> list[RawName]:
    """Return the nodes that correspond to the rows of an unlabeled matrix."""
    order, hint = network.nodes, ""
    if network.order:
        order = network.order
    elif size == len(network.hosts) != len(order):
        order, hint = network.hosts, "; --order gives another order"
    elif all(isinstance(node, int) for node in order):
        order = sorted(order)
    elif not network.ordered:
        raise InputError(
            f"{source}: the matrix has no names, and {network.source} gives its nodes no order; "
            "add a first row and a first column of names, or list them with --order"
        )
    log_note(
        f"{source}: the matrix's rows have no names, "
        f"so they are taken as {format_truncated_list(order)}{hint}"
    )
    return order


def is_number(cell: str) -> bool:
    """Return whether a cell is a number without a unit."""
    return bool(_UNITLESS_NUMBER.fullmatch(cell) and find_decimal_marks(cell))


def has_zero_diagonal(rows: list[list[str]]) -> bool:
    """Return whether rows of numbers have 0 all along the diagonal, however it is written."""
    return not any(cells[index].strip("0.,eE+") for index, cells in enumerate(rows))


def _read_unlabeled_matrix(page: TableText, network: RawNetwork) -> ParsedTable | None:
    """Label a square matrix of unitless numbers with the node names, if the node order is known."""
    valid_sizes, source = get_valid_sizes(network), page.source
    sheet = read_sheet(
        page,
        lambda row: len(row) in valid_sizes and all(map(is_number, row)),
        functools.partial(_check_size, source),
    )
    if sheet is None:
        return None
    size = len(sheet.header[1])
    if len(sheet.rows) == size and {*sheet.header[1]} == {*map(str, network.nodes)}:
        # The first row of numbers is the nodes' names.
        titles = [*sheet.titles, sheet.header]
        sheet = replace(sheet, header=sheet.rows[0], rows=sheet.rows[1:], titles=titles)
    rows = [sheet.header, *sheet.rows]
    if len(rows) != size or any(len(row) != size or not is_number(row[0]) for _, row in rows):
        return None
    # Three rows of "src,dst,rate" are square too.
    if size <= 3 and not has_zero_diagonal([cells for _, cells in rows]):
        return None
    names = sheet.titles[-1][1] if sheet.titles else []
    # Where only the columns are named, the rows follow them.
    if len(names) != size or not any(normalize_name(node) in names for node in network.nodes):
        names = list(map(str, get_node_order(size, network, source)))
    named = [(line, [name, *cells]) for name, (line, cells) in zip(names, rows, strict=True)]
    return replace(sheet, header=(sheet.header[0], ["", *names]), rows=named)


def _check_unique_labels(names: list[str], axis_name: str, source: str) -> None:
    seen = set()
    for name in filter(None, names):
        if name in seen:
            raise InputError(
                f"{source}: the matrix has a second {axis_name} for {quote_value(name)}"
            )
        seen.add(name)
