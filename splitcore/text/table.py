"""Plain aligned tables for a terminal.

rich measures the width of non-ASCII cells. Its `Table` is not used, because it takes over 100 times
as long on 2,000 rows, and importing it adds about 15% to the startup time of `splitctl`.
"""

import re
from collections.abc import Iterable, Sequence

_NUMERIC = re.compile(r"[-+<>≤≥]? ?[0-9][0-9.,/e+= -]*( ?(%|points|s|ms|[kMGT]?b/s))?|-|")


def escape_control_characters(text: str) -> str:
    """Escape non-printable characters, which could move the cursor, reorder a line or be
    invisible."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return aligned lines, with no trailing newline. Numeric columns are right-aligned."""
    lines = [
        [escape_control_characters("" if cell is None else str(cell)) for cell in row]
        for row in rows
    ]
    lines = [[*line, *[""] * (len(header) - len(line))] for line in [list(header), *lines]]
    columns = []
    for cells in zip(*lines, strict=True):
        widths = [_get_display_width(cell) for cell in cells]
        max_width = max(widths)
        right_aligned = all(_NUMERIC.fullmatch(cell) for cell in cells[1:])
        columns.append(
            [
                " " * (max_width - width) + cell
                if right_aligned
                else cell + " " * (max_width - width)
                for cell, width in zip(cells, widths, strict=True)
            ]
        )
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _get_display_width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
