"""Parsing of delimited text: separator detection, rows and the decimal mark."""

import csv
import io
import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from splitcore.errors import InputError
from splitcore.text import limits, unit_phrases
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_count, format_truncated_list, log_note, quote_value
from splitcore.text.units import RateUnit, find_decimal_marks

NumberedRow = tuple[int, list[str]]

# Placeholders for an empty cell.
DASHES = ("-", "–", "—")
_SEPARATORS = "\t;,| "
_ROWS_ABOVE_HEADER = 50
_TABLE_WIDE_COMMENT = re.compile(r"\b(in|units?)\b|^#\W*\S+$", re.IGNORECASE)
_THOUSANDS = re.compile(r"\.[0-9]{3}(?![0-9])")


@dataclass(frozen=True)
class TableText:
    """The text of one table. `name` is the sheet name; `file_titles` are the file's first
    titles."""

    source: str
    text: str
    name: str = ""
    file_titles: tuple[str, ...] = ()
    separators: str = _SEPARATORS

    @property
    def first_line(self) -> int:
        """The first line that is not empty."""
        return self.text.count("\n", 0, len(self.text) - len(self.text.lstrip())) + 1

    @property
    def position_label(self) -> str:
        """Where the table is in its file."""
        return f"sheet {self.name}" if self.name else f"line {self.first_line}"

    @property
    def location(self) -> str:
        """The source location, which distinguishes this table from the others in its file."""
        return (
            self.source
            if self.name and self.first_line == 1
            else f"{self.source}, line {self.first_line}"
        )


@dataclass(frozen=True)
class ParsedTable:
    """A header and the rows under it, each with its line number, and the titles above it."""

    page: TableText
    separator: str
    header: NumberedRow
    rows: list[NumberedRow]
    titles: list[NumberedRow]
    comments: list[NumberedRow] = field(default_factory=list)

    @property
    def source(self) -> str:
        """The file, and the sheet if it has one, as messages name them."""
        return self.page.source

    def format_location(self, line: int) -> str:
        """Return the source location of `line`, for messages."""
        return f"{self.source}, line {line}"

    def log_unused_columns(self, headings: Iterable[str]) -> None:
        """Log the `headings` of ignored columns, if there are any."""
        if names := [*map(quote_value, headings)]:
            log_note(f"{self.source}: columns not used: {format_truncated_list(names, 8)}")

    def detect_title_unit(self, role: str, hints: ParseHints) -> RateUnit:
        """Return the unit of a capacity or a rate, which a title may give: "Traffic (Gb/s)"."""
        delimiter = " " if self.separator == " " else "\t"
        lines = [delimiter.join(cells) for _, cells in self.titles]
        # A comment among the rows may be about one row.
        lines += filter(
            _TABLE_WIDE_COMMENT.search, (delimiter.join(cells) for _, cells in self.comments[:1000])
        )
        above = [
            line
            for line in self.page.file_titles
            if not unit_phrases.is_about_other_role(line, role)
        ]
        declared_unit = unit_phrases.find_declared_unit([self.page.name, *lines], role)
        declared_unit = declared_unit or unit_phrases.find_declared_unit(above, role)
        unit = hints.resolve_unit(role, f"{self.source}, the title", declared_unit)
        if declared_unit and role not in hints.units:
            log_note(f"{self.source}: numbers without a unit are read as {declared_unit}")
        return unit

    def detect_decimal_mark(
        self, cells: Iterable[tuple[int, str]], user_mark: str | None
    ) -> str | None:
        """Return the decimal mark of `cells`, or None if every cell is unambiguous.

        "2,5" and "1.234,5" determine the mark. "1.234" and "1,234" are ambiguous, and need another
        cell that determines it, or else `user_mark`.
        """
        detected_marks: set[str] = set()
        ambiguous_cell: tuple[int, str] | None = None
        for line, cell in cells:
            if "," not in cell and (
                "." not in cell
                or ("." in detected_marks and (ambiguous_cell or not _THOUSANDS.search(cell)))
            ):
                continue
            marks = find_decimal_marks(cell)
            if len(marks) == 1:
                detected_marks |= marks
            elif marks and (
                ambiguous_cell is None or ("," in cell and "," not in ambiguous_cell[1])
            ):
                ambiguous_cell = line, cell
        if ambiguous_cell is None:
            return None
        line, cell = ambiguous_cell
        if len(detected_marks) == 1:
            mark = detected_marks.pop()
            if mark not in cell:
                log_note(
                    f"{self.format_location(line)}: {quote_value(cell)} is "
                    f"read as thousands, since other numbers "
                    f"have {quote_value(mark)} as their decimal mark"
                )
            return mark
        if self.separator == "," and "," not in cell and not detected_marks:
            return "."
        if user_mark:
            return user_mark
        # Spreadsheets use semicolons as the CSV separator in locales where the point marks
        # thousands.
        if detected_marks or "," in cell or self.separator == ";":
            raise InputError(
                f"{self.format_location(line)}: {quote_value(cell)} is ambiguous: "
                f"its mark could stand for "
                "thousands or for decimals; give --decimal point or --decimal comma"
            )
        return "."


def read_sheet(
    page: TableText,
    is_header: Callable[[list[str]], bool],
    check_size: Callable[[list[str], Iterator[list[str]]], None] | None = None,
) -> ParsedTable | None:
    """Return the table under the first row for which `is_header` is true, or None.

    `check_size` receives the header and approximately split rows, to reject an oversized table
    before parsing.
    """
    for separator, head_rows in iter_head_rows(page):
        for index, (line, cells) in enumerate(head_rows):
            # Split at spaces, a title may look like a header, but no row under it is as long.
            is_match = separator != " " or any(
                len(row) >= len(cells) for _, row in head_rows[index + 1 :]
            )
            if (is_match or (len(head_rows) == 1 and cells[0][:1].isdigit())) and is_header(cells):
                if check_size:
                    check_size(cells, _split_rows_fast(page.text, separator, line))
                header, *rows = itertools.islice(
                    _parse_rows(page.text, page.source, separator), index, None
                )
                data, comments = _partition_rows(rows, page.source)
                return ParsedTable(page, separator, header, data, head_rows[:index], comments)
    return None


def read_headerless_sheet(
    page: TableText, is_match: Callable[[list[list[str]]], bool], limit: int, item_name: str
) -> ParsedTable | None:
    """Return a table without a header, if its first rows are equally wide and satisfy
    `is_match`."""
    splits: list[tuple[str, list[list[str]]]] = []
    for separator, head_rows in iter_head_rows(page):
        rows = [cells for _, cells in head_rows if cells[0][:1] not in ("#", "%")]
        if len({*map(len, rows)}) == 1 and len(rows[0]) > 1:
            splits.append((separator, rows))
    separator, first = max(splits, key=lambda split: _score_split(split[1]), default=("", []))
    if not separator or not is_match(first):
        return None
    size = sum(1 for _ in itertools.islice(_split_rows_fast(page.text, separator, 0), limit + 1))
    limits.check_limit(limit, size, item_name, page.source)
    listed = [row for row in _parse_rows(page.text, page.source, separator) if row[1][0][:1] != "%"]
    titles = list(itertools.takewhile(lambda row: row[1][0][:1] == "#", listed))
    data, comments = _partition_rows(listed[len(titles) :], page.source)
    return ParsedTable(page, separator, (0, []), data, titles, comments) if data else None


def _score_split(rows: list[list[str]]) -> tuple[bool, int, int]:
    """Score one candidate split of a list, whose names may contain commas or spaces.

    With the correct separator, some node is the source in one row and the destination in another.
    """
    chained = not {row[0] for row in rows}.isdisjoint(row[1] for row in rows)
    return chained, len(rows[0]), sum(cell[:1].isdigit() for cell in rows[0][2:])


def split_row(line: str) -> list[str]:
    """Return the cells of a line whose separator is not known."""
    line = line[:10_000]
    separator = next((mark for mark in _SEPARATORS if mark in line), " ")
    return next((cells for _, cells in _parse_rows(line, "", separator, strict=False)), [])


def get_first_lines(text: str) -> list[str]:
    """Return the lines that may contain a header, starting at the first non-empty line."""
    start = len(text) - len(text.lstrip())
    # A flattened matrix has long lines, and a few of them are sufficient.
    end = text.find("\n", start + 2**20) + 1 or len(text)
    lines = text[text.rfind("\n", 0, start) + 1 : end].split("\n", 10 * _ROWS_ABOVE_HEADER)
    return lines[: 10 * _ROWS_ABOVE_HEADER]


def is_complete_table(head_rows: list[NumberedRow]) -> bool:
    """Return whether `head_rows`, from `iter_head_rows`, are all the rows of the table."""
    return len(head_rows) < _ROWS_ABOVE_HEADER


def iter_head_rows(page: TableText) -> Iterator[tuple[str, list[NumberedRow]]]:
    """Yield each candidate separator, with the first rows of `page` split by it."""
    declared = re.match(r'"?sep=(.)', page.text)
    head = "\n" * (page.first_line - 1) + "\n".join(get_first_lines(page.text))
    for separator in sorted(page.separators, key=lambda s: not (declared and s == declared[1])):
        rows = _parse_rows(head, page.source, separator, strict=False)
        yield separator, [*itertools.islice(rows, _ROWS_ABOVE_HEADER)]


def _split_rows_fast(text: str, separator: str, skip_lines: int) -> Iterator[list[str]]:
    """Yield the rows with at least two cells after `skip_lines` lines, ignoring quoting for
    speed."""
    lines = itertools.islice(io.StringIO(text), skip_lines, None)
    split = operator.methodcaller("split", None if separator == " " else separator)
    rows = map(split, filter(re.compile(r"[^#\w]*\w").match, lines))
    return (row for row in rows if len(row) > 1)


def _partition_rows(
    rows: list[NumberedRow], source: str
) -> tuple[list[NumberedRow], list[NumberedRow]]:
    """Return the data rows and the comment rows, dropping horizontal rules."""
    # Log the rows in which the text after '#' could be a node name.
    if commented_lines := [
        line for line, cells in rows if len(cells) > 2 and re.match(r"#\w", cells[0])
    ]:
        log_note(
            f"{source}, line {commented_lines[0]}: "
            f"left out {format_count(len(commented_lines), 'row')} starting with '#'"
        )
    data = [
        (index, row) for index, row in rows if row[0][:1] != "#" and "".join(row).strip("-–=:+`")
    ]
    return data, [(index, row) for index, row in rows if row[0][:1] == "#"]


def _parse_rows(
    text: str, source: str, separator: str, strict: bool = True
) -> Iterator[NumberedRow]:
    """Yield the rows that are not empty, trimmed and without empty cells at their end."""
    if separator == " ":
        text = text.replace("\t", " ")
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (re.sub("^# +", "#", line.strip()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if strict and reader.line_num > line and separator != " ":
                _check_unclosed_quote(cells, separator, f"{source}, line {line}")
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise InputError(
                f"{source}, line {line}: a cell is too long; is a quotation mark left open?"
            ) from None


def _check_unclosed_quote(cells: list[str], separator: str, location: str) -> None:
    """Reject an unclosed quotation mark, which would merge the following rows into one cell."""
    for cell in cells:
        if any(part.count(separator) > 1 for part in cell.split("\n")[1:]):
            raise InputError(f"{location}: a quotation mark is left open at {quote_value(cell)}")
