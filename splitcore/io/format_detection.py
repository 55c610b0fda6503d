"""File format detection, by content first and by file extension as a fallback."""

import os
import re
from dataclasses import dataclass, field

from splitcore.errors import InputError
from splitcore.io.readers.tables import table_splitter
from splitcore.io.readers.tables.sheet import TableText
from splitcore.text import limits
from splitcore.text.encodings import decode_text, read_bytes
from splitcore.text.hints import ParseHints

_COMMENTS = r"(?:\s|//.*\n|#.*\n|/\*[^*]*\*+(?:[^/*][^*]*\*+)*/)*"
_FORMAT_PATTERNS = {
    "xml": r"\A\s*<[?!a-zA-Z]",
    "document": r"\A\s*(\{|//.*\n\s*\{)",
    "dot": rf"""\A{_COMMENTS}(strict\s+)?(di)?graph(\s+[\w.-]+|\s*"[^"\n]*")?{_COMMENTS}\{{""",
    "sndlib": r"^ {0,8}(\?SNDlib|(NODES|LINKS|DEMANDS) *\( *\)? *$)",
    "repetita": r"^[ \t]{0,8}(NODES|DEMANDS)[ \t]+[0-9]+\s+label\b",
    "hpcc": r"\A(#.*\n\s*)*(\d{1,9}[ \t]+){2}\d{1,9}[ \t]*\n\s*\d{1,9}([ \t]+\d{1,9})*[ \t]*\n\s*"
    r"\d+[ \t]+\d+[ \t]+[\d.]+[a-z/]+[ \t]+[\d.]+[mun]?s\b",
    "gml": r"^[ \t]{0,8}graph\s*\[",
}
_YAML = (
    r"""^[^\S\n]{0,8}["']?(links|demands|nodes|directed|topology)["']?[^\S\n]*:[^\S\n]*"""
    r"($|[\[{#&]|true|false)"
)
_SUFFIXES = dict.fromkeys((".json", ".yaml", ".yml", ".mn"), "document") | {
    ".gml": "gml",
    ".dot": "dot",
    ".gv": "dot",
}

_LINK_TABLE_HINT = "list its links in a table with the columns src, dst and capacity"
_CONTROLLER_EXPORT_HINT = (
    f"{_LINK_TABLE_HINT}, or run the network under splitctl and save GET /api/v1/problem"
)
_NUMPY_HINT = "save the matrices with numpy.save, or as CSV"
_UNSUPPORTED_TEXT_FORMATS = {
    r"^[ \t]*(from|import)[ \t]+mininet\b|^[^#\n]{0,200}\.add(Switch|Link)\(": (
        "a Mininet script, which is never run; in Python, pass its Topo to splitcore.solve, or "
        + _CONTROLLER_EXPORT_HINT
    ),
    r"""^["']?dps["']?[ \t]*:|^[ \t]+dp_id[ \t]*:""": (
        f"a Faucet configuration, which has no capacities; {_CONTROLLER_EXPORT_HINT}"
    ),
    r'"org\.onosproject\.|"(of|device|netconf):[^"\n]{1,80}"\s*:\s*\{|"device"\s*:\s*"of:': (
        f"an ONOS configuration or export; {_CONTROLLER_EXPORT_HINT}"
    ),
    r'"(network-topology:)?network-topology"\s*:|<network-topology\b': (
        f"an OpenDaylight topology; {_CONTROLLER_EXPORT_HINT}"
    ),
    r'"(src|dst)"\s*:\s*\{[^{}]{0,200}"dpid"': f"a dump of Ryu's topology; "
    f"{_CONTROLLER_EXPORT_HINT}",
    r'"(compute_id|project_id)"\s*:\s*"[\w-]+",?\s*\n': f"a GNS3 project; {_LINK_TABLE_HINT}",
    r"\A[^\n]{0,200}\s*<(mxfile|mxGraphModel)\b": f"a draw.io diagram; {_LINK_TABLE_HINT}",
    r"\A[^\n]{0,200}\s*<gexf\b": "GEXF; save it as GraphML, as networkx.write_graphml does",
    r"^[ \t]*\{\{-? *(if|range)\b": "a template; fill it in first",
    r"^\*[vV]ertices[ \t]+[0-9]": "a Pajek network; save it as GraphML or GML",
    r"^-?[0-9]+ @\S+[^\n]{0,50}\([0-9]+\)[^\n]{0,20}->": (
        f"a Rocketfuel router map (.cch); give its weights file instead, or {_LINK_TABLE_HINT}"
    ),
    r"\A(\d+ ){5}\w+ *\n[\d ]+\n\d+ \d+ [\d.]+Gbps ": f"a SimAI topology; {_LINK_TABLE_HINT}",
    r"\A%%MatrixMarket": f"a Matrix Market file; {_LINK_TABLE_HINT}",
    r"^p[ \t]+(edge|sp|max|min)[ \t]+[0-9]+[ \t]+[0-9]": f"a DIMACS graph; {_LINK_TABLE_HINT}",
    r"\A([0-9]+ [^\d\s][^\n]*\n)+#\n[0-9]": "Trivial Graph Format; save it as GraphML or GML",
}
_UNSUPPORTED_BINARY_FORMATS = {
    rb"\x80[\x02-\x05].*\.\Z": f"a Python pickle, which could run code; {_NUMPY_HINT}",
    rb"MATLAB \d": f"a MATLAB file; {_NUMPY_HINT}",
    rb"\x89HDF": f"HDF5; {_NUMPY_HINT}",
    rb"PAR1.*PAR1\Z": "a Parquet table; save it as CSV",
    rb"PK.{28}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as .xlsx or CSV",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)": (
        "a packet capture; sum its traffic into a table with the columns src, dst and rate"
    ),
}


@dataclass(frozen=True)
class InputFile:
    """A file's kind, and its content: `tables` for a "table", `data` for "npy", else `text`."""

    source: str
    kind: str
    text: str = ""
    data: bytes = b""
    tables: list[TableText] = field(default_factory=list)

    def reject_unsupported_format(self) -> None:
        """Raise an InputError that names the format, if `text` matches a known unsupported
        format."""
        for pattern, description in _UNSUPPORTED_TEXT_FORMATS.items():
            if re.search(pattern, self.text[:100_000], re.MULTILINE):
                raise InputError(f"{self.source}: this is {description}") from None


def open_file(source: str, encoding: str | None, hints: ParseHints) -> InputFile:
    """Read a file, or one part of it, as in "book.xlsx:Links"."""
    path, part = source, None
    if not os.path.exists(source) and os.path.isfile(source.rpartition(":")[0]):
        path, _, part = source.rpartition(":")
    data = read_bytes(path)
    for pattern, description in _UNSUPPORTED_BINARY_FORMATS.items():
        if re.match(pattern, data, re.DOTALL):
            raise InputError(f"{path}: this is {description}")
    if data.startswith(b"PK\x03\x04"):
        from splitcore.io.readers.archives import unpack_archive

        content = unpack_archive(data, path, part)
        if isinstance(content, bytes):
            return InputFile(path, "npy", data=content)
        return InputFile(
            path,
            "table",
            tables=[t for page in content for t in table_splitter.split_tables(page, hints)],
        )
    if part is not None:
        raise InputError(f"{source}: only a workbook or an .npz file has parts to choose from")
    if data.startswith(b"\x93NUMPY"):
        return InputFile(source, "npy", data=data)
    text = decode_text(data, source, encoding)
    if not text.strip():
        raise InputError(f"{source}: the file is empty")
    kind = _detect_format(text.lstrip()[:100_000], os.path.splitext(source)[1].lower())
    if kind != "table":
        return InputFile(source, kind, text)
    # Check first: any text with two words per line would parse as an edge list.
    InputFile(source, kind, text).reject_unsupported_format()
    limits.check_limit(limits.ROWS, text.count("\n") - 1, "rows", source)
    return InputFile(
        source, kind, tables=table_splitter.split_tables(TableText(source, text), hints)
    )


def _detect_format(head: str, suffix: str) -> str:
    for kind, pattern in _FORMAT_PATTERNS.items():
        if re.search(pattern, head, re.MULTILINE | re.IGNORECASE):
            return kind
    is_yaml = suffix != ".csv" and re.search(_YAML, head, re.MULTILINE | re.IGNORECASE)
    return _SUFFIXES.get(suffix, "document" if is_yaml else "table")
