"""Decoding of input files.

charset-normalizer detects the encoding of everything but UTF-8, because it reads some short UTF-8
tables, such as one whose only non-ASCII character is "€", as Windows-1252.
"""

import os
import re

from splitcore.errors import InputError
from splitcore.text import limits
from splitcore.text.messages import log_note, quote_value

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_BINARY_SIGNATURES = (
    (b"PK\x03\x04", "a zip archive or a workbook, not text; unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save it as .xlsx or as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\xfd7zXZ", "compressed with xz; unpack it first"),
)
_ENCODING_HINT = (
    "save the file as UTF-8 (for networks and demands, --encoding names another code page)"
)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding\s*=\s*["'](?!(?i:utf))([\w.-]+)""")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return a file's text, with Unix line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as `encoding`, else as its XML
    declaration says, else as Windows-1252 with a note.
    """
    name = os.fspath(path)
    return decode_text(read_bytes(name), name, encoding)


def read_bytes(name: str) -> bytes:
    """Return a file's content. Raise InputError if it exceeds `limits.FILE_BYTES`."""
    try:
        with open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read(limits.FILE_BYTES + 1) if size <= limits.FILE_BYTES else b""
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{quote_value(name)} is not a file name") from None
    if max(size, len(data)) > limits.FILE_BYTES:
        raise InputError(f"{name}: too large; the limit is {limits.FILE_BYTES >> 20} MiB")
    return data


def decode_text(data: bytes, name: str, encoding: str | None) -> str:
    """Return the text in a file's content, as `read_text` does."""
    for magic, description in _BINARY_SIGNATURES:
        if data.startswith(magic):
            raise InputError(f"{name}: this is {description}")
    # Concatenated files repeat the BOM, and DOS tools end a file with Ctrl-Z.
    text = _detect_and_decode(data, name, encoding).replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file (it holds zero bytes)")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detect_and_decode(data: bytes, name: str, encoding: str | None) -> str:
    text = data.decode("utf-8", "replace")
    invalid_count = text.count("\ufffd") - data.count("\ufffd".encode())
    if "\0" not in text and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
        declared = _XML_ENCODING.match(data)
        if invalid_count and (encoding := encoding or (declared[1].decode() if declared else None)):
            return _decode_as(encoding, data, name)
        # A code page would corrupt the valid names of a file that is mostly UTF-8.
        if len(text) - len(text.encode("ascii", "ignore")) >= 2 * invalid_count:
            return _decode_as("UTF-8", data, name)

    from charset_normalizer import from_bytes

    match = from_bytes(data, cp_isolation=[*_WIDE_ENCODINGS, "cp1252"], threshold=1).best()
    text = str(match) if match else _decode_as("UTF-8", data, name)
    if match and match.encoding == "cp1252" and "\0" not in text:
        word = next(word for word in re.split('[ \t\r\n,;"]', text) if not word.isascii())
        line = text.count("\n", 0, text.index(word)) + 1
        log_note(
            f"{name}, line {line}: not UTF-8, so read as Windows-1252, "
            f"which gives {quote_value(word)}; if that is wrong, {_ENCODING_HINT}"
        )
    return text


def _decode_as(encoding: str, data: bytes, name: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is "
            f"not {encoding} text; {_ENCODING_HINT}"
        ) from None
    except LookupError, ValueError:
        raise InputError(f"{name}: unknown encoding {quote_value(encoding)}") from None
