"""REPETITA's .graph and .demands files: directed edges, kb/s, and nodes by their number."""

from collections.abc import Iterator

from splitcore.errors import InputError
from splitcore.io.raw_model import (
    RawDemand,
    RawLink,
    RawName,
    RawNetwork,
    RawTraffic,
    parse_text_name,
)
from splitcore.io.readers.graph import GraphVertex, name_vertices, parse_position
from splitcore.text import limits
from splitcore.text.hints import ParseHints
from splitcore.text.messages import parse_field, quote_value
from splitcore.text.units import KILOBITS, parse_number, parse_rate

_SECTIONS = {
    "NODES": ("label x y", limits.NODES),
    "EDGES": ("label src dest weight bw delay", limits.LINKS),
    "DEMANDS": ("label src dest bw", limits.DEMANDS),
}
_SectionRows = list[tuple[str, list[str]]]


def read_network(text: str, source: str, hints: ParseHints) -> RawNetwork:
    """Read a .graph file."""
    sections = _parse_sections(text, source)
    if "NODES" not in sections or "EDGES" not in sections:
        hint = "; give the .graph file, and this with --demands" if "DEMANDS" in sections else ""
        raise InputError(f"{source}: a network needs a NODES and an EDGES section{hint}")
    vertices = [
        GraphVertex(location, number, label, parse_position(x, y))
        for number, (location, (label, x, y)) in enumerate(sections["NODES"])
    ]
    names = name_vertices(vertices, source)

    def resolve_node(location: str, number: str) -> RawName:
        if number not in names:
            raise InputError(
                f"{location}: unknown node {quote_value(number)}; "
                f"they run from 0 to {len(names) - 1}"
            )
        return names[number]

    unit = hints.resolve_unit("capacity", source, default=KILOBITS)
    edges = [
        RawLink(
            location,
            resolve_node(location, src),
            resolve_node(location, dst),
            parse_field(location, "bw", parse_rate, bw, unit),
            cost=parse_field(location, "weight", parse_number, weight),
        )
        for location, (_, src, dst, weight, bw, _) in sections["EDGES"]
    ]
    return RawNetwork(
        source,
        edges,
        directed=True,
        nodes=list(names.values()),
        ordered=True,
        traffic=_parse_demand_rows(sections["DEMANDS"], source, hints)
        if "DEMANDS" in sections
        else None,
        aliases=names,
        positions={names[str(v.id)]: v.position for v in vertices if v.position},
    )


def read_traffic(text: str, source: str, hints: ParseHints) -> RawTraffic:
    """Read a .demands file."""
    sections = _parse_sections(text, source)
    if "DEMANDS" not in sections:
        raise InputError(f"{source}: there is no DEMANDS section")
    return _parse_demand_rows(sections["DEMANDS"], source, hints)


def _parse_demand_rows(rows: _SectionRows, source: str, hints: ParseHints) -> RawTraffic:
    unit = hints.resolve_unit("rate", source, default=KILOBITS)
    flows = [
        RawDemand(
            location,
            parse_field(location, "src", parse_text_name, src),
            parse_field(location, "dst", parse_text_name, dst),
            parse_field(location, "bw", parse_rate, bw, unit),
        )
        for location, (_, src, dst, bw) in rows
    ]
    return RawTraffic(source, {"": flows}, numbered=True)


def _parse_sections(text: str, source: str) -> dict[str, _SectionRows]:
    """Return each section's rows. Their count must equal the count in the section header."""
    sections: dict[str, _SectionRows] = {}
    lines = iter_tokenized_lines(text, source)
    for location, words in lines:
        title = words[0].upper()
        if title not in _SECTIONS or title in sections or len(words) != 2:
            raise InputError(
                f"{location}: expected a new section, such as 'EDGES 28', not "
                f"{quote_value(' '.join(words))}; does the last one have more rows than it says?"
            )
        fields, limit = _SECTIONS[title]
        size = int(parse_field(location, title, parse_number, words[1]))
        limits.check_limit(limit, size, title.lower(), location)
        rows = sections[title] = []
        location, words = next(lines, (location, []))
        if " ".join(words).lower() != fields:
            raise InputError(f"{location}: expected the line '{fields}'")
        for _, (location, words) in zip(range(size), lines, strict=False):
            if words[0].upper() in _SECTIONS and len(words) == 2:
                break
            if len(words) != fields.count(" ") + 1:
                raise InputError(
                    f"{location}: expected '{fields}', not {quote_value(' '.join(words))}"
                )
            rows.append((location, words))
        if len(rows) < size:
            raise InputError(f"{location}: {title} declares {size} rows, but there are {len(rows)}")
    return sections


def iter_tokenized_lines(text: str, source: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the location and the words of each line that is neither empty nor a comment."""
    limits.check_limit(limits.ROWS, text.count("\n"), "lines", source)
    for number, line in enumerate(text.split("\n"), 1):
        if (words := line.split()) and not words[0].startswith("#"):
            yield f"{source}, line {number}", words
