"""Lists without a header: a link or a demand on each line, as networkx and scripts write them."""

import ast
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from splitcore.errors import InputError
from splitcore.io.raw_model import RawNetwork, RawTraffic, normalize_name, parse_text_name
from splitcore.io.readers.graph import GraphArc, read_edges
from splitcore.io.readers.tables import csv_lists
from splitcore.io.readers.tables.columns import make_missing_column_error
from splitcore.io.readers.tables.matrix import get_valid_sizes, is_number
from splitcore.io.readers.tables.sheet import ParsedTable, TableText, read_headerless_sheet
from splitcore.io.readers.tables.totals import is_total
from splitcore.text import limits
from splitcore.text.attributes import parse_leading_comments
from splitcore.text.headings import DEMAND_FIELDS, LINK_FIELDS, FieldSynonyms
from splitcore.text.hints import ParseHints
from splitcore.text.link_filter import find_inactive_endpoints
from splitcore.text.messages import format_count, log_note, parse_field, quote_value

_NODE = r"(\([^()\n]{0,1000}\)|[^\s,;{(#][^\s,;{]{0,1000})"
_WITH_ATTRIBUTES = re.compile(rf"^[ \t]*{_NODE}[ \t,;]+{_NODE}[ \t,;]+(\{{.*\}})", re.MULTILINE)
_COUNT_LINE = re.compile(
    r"(?:\s|[#%].*\n)*+([0-9]{1,9}(?:[ \t,;]*\n[0-9]{1,9}|[ \t,;]+[0-9]{1,9})?[ \t,;]*)\n"
)
_NUMPY = re.compile(r"\bnp\.\w+\(([^()]*)\)")
_MAX_LINE_LENGTH = 10_000
_MAX_COLUMNS = 20
# Patterns that occur in markup, code and configuration but not in node names: brackets, an
# unbalanced parenthesis, a trailing colon, no letter or digit, or six or more words.
_INVALID_NODE_NAME = re.compile(r"[<>{}\[\]=;|\\]|^[^(]*\)|\([^)]*$|:$|^\W*$|(\S+\s+){5}\S")


def has_attributes(page: TableText) -> bool:
    """Return whether the lines are those of `networkx.write_edgelist`: a b {'capacity': 10}."""
    first = next(_iter_data_lines(replace(page, text=page.text[:_MAX_LINE_LENGTH])), None)
    return bool(first and _WITH_ATTRIBUTES.fullmatch(first[1]))


def read_attributes(page: TableText, hints: ParseHints) -> RawNetwork:
    """Read the edge list that networkx writes."""
    limits.check_limit(limits.LINKS, page.text.count("}\n"), "links", page.source)
    arcs = []
    for location, line in _iter_data_lines(page):
        match = _WITH_ATTRIBUTES.fullmatch(line) if len(line) <= _MAX_LINE_LENGTH else None
        if not match:
            raise InputError(
                f"{location}: expected two nodes and {{attributes}}, not {quote_value(line)}"
            )
        src, dst = (
            parse_field(location, "node", parse_text_name, name) for name in match.group(1, 2)
        )
        attributes = parse_field(location, "attributes", _parse_attributes, match[3])
        arcs.append(GraphArc(location, src, dst, attributes, False))
    network = read_edges(page.source, arcs, {}, hints, parse_leading_comments(page.text))
    nodes = find_inactive_endpoints((a.source, a.target, a.attributes.items()) for a in arcs)
    return replace(network, nodes=[node for node in nodes if node in network.excluded_nodes])


def read_network(page: TableText, hints: ParseHints) -> RawNetwork | None:
    """Read rows of two nodes and optional numbers, or return None if the text has another
    format."""
    sheet = _read_list(
        page, lambda head_rows: len(head_rows[0]) <= _MAX_COLUMNS, limits.LINKS, "links"
    )
    if sheet is None:
        return None
    column_numbers = _get_column_numbers(LINK_FIELDS, hints)
    if not column_numbers.keys() & {"src", "dst"}:
        if _has_unknown_header(sheet):
            raise make_missing_column_error(replace(sheet, header=sheet.rows[0]), ["src", "dst"])
        if not _has_endpoint_columns([cells for _, cells in sheet.rows if len(cells) > 1]):
            return None
    line, first = sheet.rows[0]
    if (
        len(first) > 2
        and not column_numbers.keys() - {"src", "dst"}
        and "" not in hints.fields.values()
    ):
        raise InputError(
            f"{sheet.format_location(line)}: no header row says what "
            f"column 3 ({quote_value(first[2])}) holds; " + _format_header_hint(sheet)
        )
    return csv_lists.parse_links(_add_header(sheet, column_numbers, hints), hints)


def read_traffic(
    page: TableText, hints: ParseHints, network: RawNetwork, nodes: set[str]
) -> RawTraffic | None:
    """Read rows of two nodes and a rate, or return None if the text has another format."""
    column_numbers = _get_column_numbers(DEMAND_FIELDS, hints)
    # Without a rate column number, the src and dst column numbers apply to the link file.
    column_numbers = column_numbers if "rate" in column_numbers else {}

    def is_demand_list(head_rows: list[list[str]]) -> bool:
        square = len(head_rows[0]) in get_valid_sizes(network) and all(
            map(is_number, head_rows[0][:3])
        )
        ends = [
            normalize_name(cell) in nodes for row in _drop_total_rows(head_rows) for cell in row[:2]
        ]
        named = all(ends[:2]) and 4 * sum(ends) > 3 * len(ends)
        return "rate" in column_numbers or (len(head_rows[0]) <= 3 and named and not square)

    sheet = _read_list(
        page, is_demand_list, limits.ROWS if "time" in column_numbers else limits.DEMANDS, "demands"
    )
    if sheet is None:
        return None
    if len(sheet.rows[0][1]) == 3:
        column_numbers.setdefault("rate", 3)
    return csv_lists.parse_demands(_add_header(sheet, column_numbers, hints), hints, nodes)


def _read_list(
    page: TableText, is_match: Callable[[list[list[str]]], bool], limit: int, item_name: str
) -> ParsedTable | None:
    """Read a list without a header, after any line with the counts of its nodes and rows."""
    sheet = read_headerless_sheet(page, is_match, limit, item_name)
    if not (match := _COUNT_LINE.match(page.text)):
        return sheet
    text = page.text[: match.start(1)] + "\n" * match[1].count("\n") + page.text[match.end(1) :]
    if not (rest := read_headerless_sheet(replace(page, text=text), is_match, limit, item_name)):
        return sheet
    counts, row_count = re.findall("[0-9]+", match[1]), len(rest.rows)
    names = {name for _, cells in rest.rows for name in cells[:2]}
    # Two counts above rows of two cells could also be a link.
    if sheet and (counts != [str(len(names)), str(row_count)] or len(names & {*counts}) == 2):
        return sheet
    location = rest.format_location(page.text.count("\n", 0, match.start(1)) + 1)
    # A single count may be that of the nodes.
    if str(row_count) not in counts and (len(counts) == 2 or int(counts[0]) != len(names)):
        raise InputError(
            f"{location}: this line has the counts {' and '.join(counts)}, but "
            f"{format_count(row_count, 'row')} with {len(names)} nodes follow; correct or remove it"
        )
    log_note(f"{location}: read as counts of nodes or {item_name}, and skipped")
    return rest


def _drop_total_rows(rows: list[list[str]]) -> list[list[str]]:
    return [row for row in rows if not any(map(is_total, row[:2]))] or rows


def _has_endpoint_columns(rows: list[list[str]]) -> bool:
    """Return whether the first two columns could be link endpoints. Most text splits into two
    columns.
    """
    pairs = [row[:2] for row in _drop_total_rows(rows)]
    names = {name for pair in pairs for name in pair}
    if any(map(_INVALID_NODE_NAME.search, names)):
        return False
    if len(pairs) > 2 and len(names) == 2 * len(pairs):
        # No two links would share a node.
        return False
    if len(rows[0]) > 2 or len(pairs) < 2:
        return True
    # Otherwise these are names with their values.
    return not all(is_number(dst) and not is_number(src) for src, dst in pairs)


def _format_header_hint(sheet: ParsedTable) -> str:
    """Return a hint. Suggest --field only if the rows must be links, since --field bypasses
    detection.
    """
    rows = [cells for _, cells in sheet.rows]
    header = "add a row such as src,dst,capacity"
    if len(rows) == len(rows[0]) and all(is_number(cell) for row in rows for cell in row):
        return f"if each row is a link, {header}; if it is a matrix, name its rows and columns"
    if not all(len(row) > 2 and row[2][:1].isdigit() for row in rows):
        return f"if each row is a link, {header}"
    return (
        f"if the row is a link from {quote_value(rows[0][0])} to {quote_value(rows[0][1])}, give "
        f"--field capacity=3 or --field cost=3, or {header}"
    )


def _get_column_numbers(fields: FieldSynonyms, hints: ParseHints) -> dict[str, int]:
    named = hints.fields.items()
    return {role: int(name[:9]) for role, name in named if role in fields and name.isdecimal()}


def _add_header(
    sheet: ParsedTable, column_numbers: dict[str, int], hints: ParseHints
) -> ParsedTable:
    """Add a header to `sheet`. src and dst default to the first two unassigned columns."""
    line, first = sheet.rows[0]
    header = [""] * len(first)
    for role, column_number in column_numbers.items():
        if not 1 <= column_number <= len(header) or header[column_number - 1]:
            raise InputError(
                f"{sheet.format_location(line)}: --field {role}={column_number} "
                f"needs a column of its own, and "
                f"the row has {format_count(len(first), 'column')}"
            )
        header[column_number - 1] = role
    for end in "src", "dst":
        if end not in column_numbers and "" in header:
            header[header.index("")] = end
    hints.matched_roles.update(column_numbers)
    header = [name or f"column {index}" for index, name in enumerate(header, 1)]
    log_note(
        f"{sheet.source}: there is no header row, so the columns are read as {', '.join(header)}"
    )
    return replace(sheet, header=(line, header))


def _has_unknown_header(sheet: ParsedTable) -> bool:
    """Return whether the first row is a header with unrecognized headings."""
    first, *rest = (cells for _, cells in sheet.rows)
    if not rest or any(cell[:1].isdigit() for cell in first):
        return False
    names = {cell for cells in rest for cell in cells[:2]}
    return any(map(is_number, rest[0])) or not names.intersection(first[:2])


def _iter_data_lines(page: TableText) -> Iterator[tuple[str, str]]:
    limits.check_limit(limits.ROWS, page.text.count("\n"), "lines", page.source)
    for number, line in enumerate(map(str.strip, page.text.split("\n")), 1):
        if line and line[0] != "#":
            yield f"{page.source}, line {number}", line


@functools.lru_cache(maxsize=1024)
def _parse_attributes(text: str) -> dict[Any, Any]:
    """Parse a Python dict literal without executing code."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            value = ast.literal_eval(_NUMPY.sub(r"\1", text))
    except ValueError, SyntaxError, TypeError, MemoryError, RecursionError:
        value = None
    if not isinstance(value, dict):
        raise InputError(
            f"expected plain values, as in {{'capacity': 10}}, not {quote_value(text)}"
        )
    return value
