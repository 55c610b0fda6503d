import gzip

import pytest

from splitcore.errors import InputError
from splitcore.text.encodings import read_text
from tests.splitcore.io.sample import write_file


def test_fallback_code_page_logs_note_with_example(tmp_path, caplog):
    assert read_text(write_file(tmp_path, "f", "a\nGenève,b".encode("cp1252"))) == "a\nGenève,b"
    assert "line 2: not UTF-8, so read as Windows-1252, which gives 'Genève'" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("name", ["€5", "É", "Køln", "a"])
def test_short_table_is_decoded(tmp_path, name, encoding):
    text = f"src,dst,capacity\n{name},b,10\n"
    assert read_text(write_file(tmp_path, "f", text.encode(encoding))) == text


def test_encoding_option_applies_only_to_non_unicode_files(tmp_path, caplog):
    for encoding in "cp1250", "utf-8", "utf-16":
        assert read_text(write_file(tmp_path, "f", "Łódź".encode(encoding)), "cp1250") == "Łódź"
    assert not caplog.text


def test_xml_encoding_declaration_is_applied(tmp_path):
    text = '<?xml version="1.0" encoding="ISO-8859-2"?><a>Łódź</a>'
    assert read_text(write_file(tmp_path, "f", text.encode("iso-8859-2"))) == text


@pytest.mark.parametrize(
    ("content", "encoding", "expected_error"),
    [
        ("Genève\n".encode() + b"\xff", None, "line 2: byte 0xff is not UTF-8"),
        (b"\xe8", "klingon", "unknown encoding 'klingon'"),
        (b"\xe8", "hex", "unknown encoding 'hex'"),
        (b"PK\x03\x04", None, "save the sheet as CSV"),
        (gzip.compress(b"a"), None, "gzip"),
        (b"some\0text and more of it", None, "not a text file"),
    ],
)
def test_undecodable_input_raises(tmp_path, content, encoding, expected_error):
    with pytest.raises(InputError, match=expected_error):
        read_text(write_file(tmp_path, "f", content), encoding)
