"""Atomic file writes, and CSV output that is escaped for spreadsheets."""

import contextlib
import csv
import io
import os
import re
import secrets
import stat
from collections.abc import Iterable

from splitcore.errors import SplitcoreError

_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)"
# Values that a spreadsheet would evaluate as a formula, or convert to a date, a boolean or another
# number.
_NEEDS_ESCAPE = re.compile(
    r"\s*[=+\-@'＝＋－＠]|[\t\r\n]|(?![1-9][0-9]{0,10}$|0$)[0-9][0-9.,:/eE+ %-]*$|(?i:true|false)$"
    rf"|{_MONTH}[ /-]?[0-9]{{1,4}}$|[0-9]{{1,2}}[ /-]?{_MONTH}$"
)
# Terminal control characters and bidirectional overrides.
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Atomically replace the file at `path` with `data`. Text is encoded as UTF-8."""
    content = data.encode() if isinstance(data, str) else data
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A pipe or a device, such as /dev/stdout, must be written to and not replaced.
            with open(path, "wb") as stream:
                stream.write(content)
        else:
            _replace_file(os.path.realpath(path), content)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SplitcoreError(f"{os.fspath(path)}: cannot write it: {error.strerror}") from None


def _replace_file(target: str, content: bytes) -> None:
    directory = os.path.dirname(target)
    temp_path = os.path.join(directory, f".splitcore-{secrets.token_hex(8)}.tmp")
    try:
        with open(temp_path, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                os.chmod(temp_path, stat.S_IMODE(os.stat(target).st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temp_path, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temp_path)
    # This makes the rename durable. Some systems cannot open or fsync a directory.
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def format_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return `rows` as CSV. Text that a spreadsheet would evaluate or convert gets a leading
    apostrophe.

    Control characters are escaped.
    """
    text = io.StringIO()
    csv.writer(text).writerows([_escape_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def _escape_cell(cell: object) -> object:
    # A spreadsheet keeps 15 digits, and a datapath id has up to 20.
    if isinstance(cell, int) and abs(cell) >= 10**15:
        cell = str(cell)
    if not isinstance(cell, str):
        return cell
    text = _CONTROL_CHARACTERS.sub(lambda control: ascii(control[0])[1:-1], cell)
    return f"'{text}" if _NEEDS_ESCAPE.match(text) else text
