"""Excel workbooks. Each sheet is converted to table text, as it is displayed."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from splitcore.errors import InputError
from splitcore.io.readers.tables.columns import is_header
from splitcore.io.readers.tables.number_formats import render_cell
from splitcore.io.readers.tables.sheet import TableText
from splitcore.text import limits, unit_phrases
from splitcore.text.headings import parse_heading
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_truncated_list, log_note, quote_value

# A formula without a cached result.
_NO_RESULT = re.compile(rb'<c r="(\w{1,12})"(?![^>]{0,200}t="str")[^>]{0,200}><f\b[^<]*(?:</f>)?'
                        rb"(?:<v ?/>|<v></v>)?</c>")  # fmt: skip
_LAYOUT_TAG = re.compile(rb"<(?:\w+:)?(row|col|mergeCell)\b([^<>]*)>")
_HIDDEN = re.compile(rb"""\bhidden=["'](1|true)""")
# Number of rows searched for titles and headings, and Excel's column limit.
_TOP_ROWS = 50
_MAX_COLUMNS = 16_384


@dataclass
class _SheetLayout:
    """A sheet's hidden rows and columns, indexed from 0, and its merged cells.

    A merged range is (left, top, right, bottom), with right and bottom exclusive.
    """

    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)


def read_pages(
    archive: zipfile.ZipFile, data: bytes, source: str, name: str | None
) -> list[TableText]:
    """Return the visible sheets that are not empty, or only the one called `name`."""
    # openpyxl is slow to load, and an .npz file does not need it.
    import openpyxl

    try:
        _check_archive_members(archive, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            pages = [
                TableText(f"{source}, sheet {sheet.title}", text, sheet.title, separators="\t")
                for sheet in _select_sheets(book.worksheets, name, source)
                if (text := _render_sheet(sheet, archive, source)).strip()
            ]
    except InputError:
        raise
    except Exception as error:
        # A corrupt workbook can raise any exception from zipfile, the XML parser or openpyxl.
        reason = quote_value(str(error) or type(error).__name__)
        raise InputError(f"{source}: the workbook is damaged ({reason}); save it again") from None
    if not pages:
        raise InputError(f"{source}: the {'workbook' if name is None else 'sheet'} is empty")
    return pages


def _check_archive_members(archive: zipfile.ZipFile, source: str) -> None:
    """Check size limits and uncached formulas on the raw bytes, since parsing is slow."""
    cells = elements = 0
    for member in archive.namelist():
        content = archive.read(member)
        if not member.startswith("xl/worksheets/"):
            elements += content.count(b"<") - content.count(b"</") if "xml" in member else 0
            continue
        cells += content.count(b"<c ")
        limits.check_limit(limits.ROWS, cells, "cells", source)
        limits.check_limit(limits.DEMANDS + 50, content.count(b"<row "), "rows in a sheet", source)
        if b"<f" in content and (uncached_formula := _NO_RESULT.search(content)):
            raise InputError(
                f"{source}: the formula in cell {uncached_formula[1].decode()} "
                f"has no saved result; open the "
                "workbook in a spreadsheet program and save it"
            )
    limits.check_limit(limits.ELEMENTS, elements, "elements", source)


def _select_sheets(sheets: list[Any], name: str | None, source: str) -> list[Any]:
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if not (named := [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]):
        titles = format_truncated_list([quote_value(sheet.title) for sheet in sheets], 8)
        raise InputError(f"{source}: no sheet is called {quote_value(name)}; it has {titles}")
    return named


def _render_sheet(sheet: Any, archive: zipfile.ZipFile, source: str) -> str:
    """Return the displayed text of `sheet`, one line per row, so that line numbers match row
    numbers.
    """
    location = f"{source}, sheet {sheet.title}"
    # In read-only mode, openpyxl does not expose the layout.
    layout = _parse_layout(archive.read(sheet._worksheet_path))
    rows = list(_render_rows(sheet, location))
    _expand_merged_cells(rows, layout.merged, location)
    if hidden := [
        index for index, row in enumerate(rows) if index in layout.hidden_rows and any(row)
    ]:
        log_note(
            f"{location}: left out hidden rows: "
            f"{format_truncated_list([index + 1 for index in hidden])}"
        )
    for index in hidden:
        rows[index] = []
    if columns := layout.hidden_columns:
        hidden_headings = {
            index: c
            for row in reversed(rows)
            for index, c in enumerate(row)
            if c and index in columns
        }
        if hidden_headings:
            log_note(
                f"{location}: left out hidden columns: "
                f"{format_truncated_list([*map(quote_value, hidden_headings.values())], 8)}"
            )
        rows = [[cell for index, cell in enumerate(row) if index not in columns] for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _parse_layout(xml: bytes) -> _SheetLayout:
    from openpyxl.utils import range_boundaries

    layout, row = _SheetLayout(), 0
    if b"mergeCell" not in xml and not _HIDDEN.search(xml):
        return layout
    spans: set[range] = set()
    for tag, text in _LAYOUT_TAG.findall(xml):
        values = dict(re.findall(r"""(\w+)=["']([^"']*)""", text.decode()))
        if tag == b"mergeCell":
            left, top, right, bottom = range_boundaries(values["ref"])
            layout.merged.append((left - 1, top - 1, right, bottom))
        elif tag == b"row":
            row = int(values.get("r", row + 1))
            if _HIDDEN.search(text):
                layout.hidden_rows.add(row - 1)
        elif _HIDDEN.search(text) and len(spans) < _MAX_COLUMNS:
            spans.add(range(max(int(values["min"]) - 1, 0), min(int(values["max"]), _MAX_COLUMNS)))
    layout.hidden_columns.update(*spans)
    return layout


def _render_rows(sheet: Any, location: str) -> Iterator[list[str]]:
    """Yield the text of each row. If the first cell is struck through, the entire row is
    cleared."""
    # The dimensions that a sheet declares may be far too large, or too small.
    sheet.reset_dimensions()
    cells = characters = 0
    has_unit = bool(unit_phrases.find_declared_unit([sheet.title], "rate"))
    struck = []
    for number, row in enumerate(sheet.iter_rows()):
        texts = [
            "" if c.value is None else render_cell(c.value, c.number_format, has_unit) for c in row
        ]
        cells, characters = cells + (len(row) or 1), characters + sum(map(len, texts))
        limits.check_limit(limits.ROWS, cells, "cells", location)
        limits.check_limit(limits.FILE_BYTES, characters, "characters", location)
        if number < _TOP_ROWS and not has_unit:
            words = [text for text in texts if text[:1].isalpha()]
            has_unit = any(
                parse_heading(w).unit or unit_phrases.find_declared_unit([w], "rate") for w in words
            )
        filled = [index for index, text in enumerate(texts) if text]
        if struck_indices := [index for index in filled if row[index].font.strike]:
            struck.append(row[struck_indices[0]].coordinate)
            for index in filled if struck_indices[0] == filled[0] else struck_indices:
                texts[index] = ""
        yield texts
    if struck:
        log_note(f"{location}: left out what is struck through, at {format_truncated_list(struck)}")


def _expand_merged_cells(
    rows: list[list[str]], merged: list[tuple[int, int, int, int]], location: str
) -> None:
    """Copy the text of each merged cell to the rows and columns that it spans."""
    ranges = [r for r in sorted(merged, key=lambda r: r[1]) if _get_cell(rows, r[1], r[0])]
    size = sum((r[2] - r[0]) * (min(r[3], len(rows)) - r[1]) for r in ranges)
    limits.check_limit(limits.ROWS, size, "cells", location)
    # A row that lies wholly under merged cells only makes the row above it taller.
    has_content = [any(row) for row in rows]
    first_filled = {
        index: n for n in reversed(range(len(rows))) for index, c in enumerate(rows[n]) if c
    }
    headers = {top for top in {r[1] for r in ranges} if is_header(rows[top], ParseHints())}
    for left, top, right, bottom in ranges:
        text = rows[top][left]
        if top in headers:
            continue
        # A number applies to each column that has a heading. A title stays in one cell.
        spanned_columns = range(left + 1, right) if text[0].isdigit() else ()
        columns = [
            left,
            *(index for index in spanned_columns if first_filled.get(index, top) < top),
        ]
        for number in filter(has_content.__getitem__, range(top, min(bottom, len(rows)))):
            for index in columns:
                _set_cell(rows[number], index, text)
    for top in headers:
        _join_header(rows, top, [r for r in ranges if r[1] == top])


def _join_header(rows: list[list[str]], top: int, ranges: list[tuple[int, int, int, int]]) -> None:
    """Make one row of a header that has two, as where "Source" spans "Device" and "Port"."""
    header, below = rows[top], rows[top + 1] if top + 1 < len(rows) else []
    spans_rows = any(bottom > top + 1 for *_, bottom in ranges)
    has_subheadings = any(_get_cell(rows, top + 1, left + 1) for left, *_ in ranges)
    if not (spans_rows or (has_subheadings and not re.search("[0-9]", "".join(below)))):
        return
    for left, _, right, _ in ranges:
        for index in range(left + 1, right):
            _set_cell(header, index, header[left] if _get_cell(rows, top + 1, index) else "")
    for index, text in enumerate(below):
        _set_cell(header, index, f"{_get_cell(rows, top, index)} {text}".strip())
    below.clear()


def _get_cell(rows: list[list[str]], number: int, column: int) -> str:
    return rows[number][column] if number < len(rows) and column < len(rows[number]) else ""


def _set_cell(row: list[str], column: int, text: str) -> None:
    row.extend([""] * (column + 1 - len(row)))
    row[column] = text
