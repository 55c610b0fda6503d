"""Splitting of a text into tables, and classification of each table as links or demands."""

import re
from dataclasses import replace
from itertools import islice

from splitcore.io.readers.tables.columns import is_header
from splitcore.io.readers.tables.sheet import TableText, get_first_lines, split_row
from splitcore.io.readers.tables.totals import is_sum_keyword
from splitcore.text import unit_phrases
from splitcore.text.headings import DEMAND_FIELDS, LINK_FIELDS, parse_heading
from splitcore.text.hints import ParseHints

# A line with words in which no cell is a number, so that it may be a header.
_HEADER_CANDIDATE = re.compile(
    r"""^(?![^\n]*?[,;\t|] *"?[-+.]?\d)(?!(?=[^\n,;\t|]*$)[^\n]*? [-+.]?\d)(?=[^\n]*?\w)[^\n]*""",
    re.MULTILINE,
)
_VALUE_HEADINGS = LINK_FIELDS["capacity"] | DEMAND_FIELDS["rate"]
_MAX_TITLES = 20
_MAX_TABLES = 100
# Only a list without numbers has more candidate lines. A later header is rejected as an invalid
# row.
_MAX_HEADER_CANDIDATES = 20_000


def split_tables(page: TableText, hints: ParseHints) -> list[TableText]:
    """Return the tables in a text, each with the titles above it."""
    text, starts, header = page.text, [0], None
    first_titles: list[str] | None = None
    for match in islice(_HEADER_CANDIDATE.finditer(text), _MAX_HEADER_CANDIDATES):
        line = match[0]
        begin, titles, has_blank_line = _find_titles_above(text, match.start(), starts[-1])
        if not (begin < match.start() or header is None) and _VALUE_HEADINGS.isdisjoint(
            _extract_words(line)
        ):
            continue
        next_row = text[match.end() : match.end() + 10_000].strip("\n").partition("\n")[0]
        cells = _split_cells(line, next_row)
        if len(cells) < 2 or (line.lstrip()[0] == "#" and header is not None):
            continue
        is_known_header = is_header(cells, hints)
        if is_known_header and first_titles is None:
            above = text[: match.start()].split("\n")
            first_titles = [re.sub(r"[,;|](?! )", "\t", t[:1000]) for t in above[-_MAX_TITLES:]]
            if (
                len(above) <= _MAX_TITLES
                and _is_ambiguous_header(cells)
                and not _classify_titles(titles)
            ):
                # The rows above may be file metadata. The reader rejects them if they are links.
                starts, header = [0], None
        if header is None or begin == starts[-1]:
            header = (
                cells
                if is_known_header or _is_unknown_header(cells, split_row(next_row))
                else header
            )
        elif (
            _is_new_table(cells, is_known_header, header, titles, has_blank_line)
            and len(starts) < _MAX_TABLES
        ):
            starts.append(begin)
            header = cells
    if len(starts) == 1:
        return [page]
    # Units declared at the top of the file may apply to every table.
    return [
        replace(
            page,
            text="\n" * text.count("\n", 0, start) + text[start:end],
            file_titles=tuple(first_titles or ()) if start else (),
        )
        for start, end in zip(starts, [*starts[1:], len(text)], strict=True)
    ]


def classify_table(page: TableText, hints: ParseHints) -> str | None:
    """Return "links" or "demands" if a table's header, or else its title, shows which it holds."""
    titles = [page.name]
    lines = [
        line for line in get_first_lines(page.text)[: 2 * _MAX_TITLES] if re.search(r"\w", line)
    ]
    for cells in map(_split_cells, lines, [*lines[1:], ""], strict=False):
        if is_header(cells, hints):
            words = {parse_heading(cell).word for cell in cells}
            words |= {"capacity", "rate"} & hints.find_explicit_fields(
                cells, LINK_FIELDS | DEMAND_FIELDS
            ).keys()
            links = bool(
                words & (LINK_FIELDS["capacity"] | LINK_FIELDS["cost"]) - DEMAND_FIELDS["rate"]
            )
            demands = bool(words & (DEMAND_FIELDS["rate"] - LINK_FIELDS["capacity"]))
            if links or demands:
                return "links" if links else "demands"
            return _classify_titles(titles) or ("demands" if "rate" in words else None)
        if not _is_title(" ".join(cells), cells):
            break
        titles.append(" ".join(cells))
    return _classify_titles(titles)


def _is_ambiguous_header(header: list[str]) -> bool:
    return {parse_heading(cell).word for cell in header} & _VALUE_HEADINGS == {"rate"}


def _classify_titles(titles: list[str]) -> str | None:
    for title in reversed(titles):
        for kind, other in ("links", "rate"), ("demands", "capacity"):
            if unit_phrases.is_about_other_role(title, other):
                return kind
    return None


def _split_cells(line: str, next_row: str) -> list[str]:
    """Split `line` into cells. Spaces are separators only if they also are in `next_row`."""
    cells = split_row(line)
    spaced = not re.search(r"[,;\t|]", next_row) and len(next_row.split()) >= len(cells)
    return cells if spaced or re.search(r"[,;\t|]", line) else [line]


def _extract_words(line: str) -> list[str]:
    return re.findall("[a-z]+", line[:1000].lower())


def _is_title(line: str, cells: list[str]) -> bool:
    return line.lstrip().startswith("#") or len([*filter(None, cells)]) == 1


def _find_titles_above(text: str, start: int, min_offset: int) -> tuple[int, list[str], bool]:
    """Return the start offset of the titles above `start`, the titles, and whether any line is
    blank.
    """
    titles: list[str] = []
    has_blank_line = False
    for _ in range(_MAX_TITLES):
        if start <= min_offset:
            break
        begin = text.rfind("\n", 0, start - 1) + 1
        line = text[begin : start - 1]
        cells = re.split(r"[,;\t|]", line[:1000].strip(',;\t| "'))
        if not re.search(r"\w", line):
            has_blank_line = True
        elif _is_title(line, cells) and not is_sum_keyword(cells[0]) and not _is_spaced_row(line):
            titles.insert(0, line)
        else:
            break
        start = begin
    return start, titles, has_blank_line


def _is_spaced_row(line: str) -> bool:
    words = line.split()
    return len(words) > 1 and words[-1][0].isdigit() and line.lstrip()[0] != "#"


def _is_unknown_header(cells: list[str], next_row: list[str]) -> bool:
    """Return whether `cells` is followed by an equally wide `next_row` that contains a number."""
    numbers = any(cell[:1].isdigit() for cell in next_row)
    return len(cells) == len(next_row) > 2 and numbers and not _is_title(cells[0], cells)


def _is_new_table(
    cells: list[str],
    is_known_header: bool,
    header: list[str],
    titles: list[str],
    has_blank_line: bool,
) -> bool:
    uncommented_titles = [title for title in titles if title.lstrip()[0] != "#"]
    if cells == header:
        # Concatenated files repeat their header, possibly under a comment.
        return bool(
            uncommented_titles
            or _classify_titles(titles)
            or unit_phrases.find_declared_unit(titles, "rate")
        )
    if is_known_header:
        return len(cells) > 2 or bool(has_blank_line and titles)
    return bool(has_blank_line and titles) and (
        len(cells) > 2 or _classify_titles(titles) is not None
    )
