import csv
import io
import os

import pytest

from splitcore.errors import SplitcoreError
from splitcore.text.file_output import format_csv, write_atomically


def test_failed_write_keeps_old_file_and_removes_temp_file(tmp_path, monkeypatch):
    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "plan", "old")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(SplitcoreError, match="plan: cannot write it: No space"):
        write_atomically(tmp_path / "plan", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("plan", "old")]


def test_replace_preserves_mode_and_symlink(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write_atomically(link, "è")
    assert link.is_symlink()
    assert (real.read_bytes(), real.stat().st_mode & 0o777) == ("è".encode(), 0o600)


def test_fifo_is_written_in_place(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(tmp_path / "pipe", b"plan")
    assert os.read(reader, 10) == b"plan"
    os.close(reader)


@pytest.mark.parametrize(
    "name", ["=1+1", "+a", "-a", "@a", " =a", "007", "1-2", "1e5", 2**64, "MAR1", "1-dec"]
)
def test_csv_escapes_values_that_spreadsheets_convert(name):
    assert format_csv([[name]]) == f"'{name}\r\n"


def test_csv_leaves_safe_cells_unchanged():
    row = ["leaf1", "mar", "marseille1", 'a,"b"\nc', "7", 7, -1.5]
    assert next(csv.reader(io.StringIO(format_csv([row])))) == list(map(str, row))


def test_control_characters_are_escaped():
    text = format_csv([["a\x1b[2Jb", "\x9b\u202e\0", "New\xa0York"]])
    assert text == "a\\x1b[2Jb,\\x9b\\u202e\\x00,New\xa0York\r\n"
