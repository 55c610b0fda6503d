"""SNDlib's native text format and its equivalent XML format."""

import re
from dataclasses import dataclass, field, replace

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
from splitcore.io.readers.xml_parser import XmlElement
from splitcore.text import limits
from splitcore.text.hints import ParseHints
from splitcore.text.messages import (
    format_count,
    format_suggestion,
    log_note,
    parse_field,
    quote_value,
)
from splitcore.text.units import parse_rate

_SECTION_GRAMMARS = {
    "NODES": (r"(\w)(?:\((\w)(\w)\))?", "name ( longitude latitude )"),
    "LINKS": (
        r"(\w)\((\w)(\w)\)(\w)\w\w\w\((?:\w\w)*\)",
        "id ( source target ) capacity cost routing_cost setup_cost ( modules )",
    ),
    "DEMANDS": (r"(\w)\((\w)(\w)\)\w(\w)(\w)", "id ( source target ) unit value max_length"),
}
_TokenizedLine = tuple[str, list[str]]


@dataclass
class _SndlibInstance:
    """The unparsed fields of an instance, from either format."""

    source: str
    unit: str = ""
    nodes: list[GraphVertex] = field(default_factory=list)
    # id, source, target, installed capacity
    links: list[_TokenizedLine] = field(default_factory=list)
    # id, source, target, value, longest path
    demands: list[_TokenizedLine] = field(default_factory=list)
    # By demand id, the link ids of each path.
    paths: dict[str, list[_TokenizedLine]] = field(default_factory=dict)


def read_network(text: str, source: str, hints: ParseHints) -> RawNetwork:
    """Read SNDlib's native format."""
    if kind := re.match(r"\s*\?SNDlib[^\n]*type: *(model|solution)", text):
        raise InputError(f"{source}: this is an SNDlib {kind[1]}, not a network")
    # Counting brackets rejects an oversized demand section before parsing.
    demand_section = text.partition("\nDEMANDS")[2].partition("\n)")[0]
    if "ADMISSIBLE_PATHS" not in demand_section:
        limits.check_limit(limits.DEMANDS, demand_section.count("(") - 1, "demands", source)
    sections = _parse_sections(text, source)
    instance = _SndlibInstance(source)
    for _, words in sections.get("META", ()):
        key, _, value = "".join(words).partition("=")
        if key.lower() == "unit" and value:
            instance.unit = value
    instance.nodes = [
        GraphVertex(
            location, parse_field(location, "node", parse_text_name, name), "", parse_position(x, y)
        )
        for location, (name, x, y) in _extract_fields(sections, "NODES")
    ]
    instance.links = _extract_fields(sections, "LINKS")
    instance.demands = _extract_fields(sections, "DEMANDS")
    instance.paths = _parse_admissible_paths(sections.get("ADMISSIBLE_PATHS", []))
    return _build_network(instance, hints)


def read_xml(root: XmlElement, source: str, hints: ParseHints) -> RawNetwork:
    """Read SNDlib's XML format."""
    instance = _SndlibInstance(source, root.find_text("meta", "unit") or "")
    for node in root.find_all("networkStructure", "nodes", "node"):
        name = parse_field(node.location, "id", parse_text_name, node.get_required("id"))
        point = parse_position(
            node.find_text("coordinates", "x"), node.find_text("coordinates", "y")
        )
        instance.nodes.append(GraphVertex(node.location, name, "", point))
    for link in root.find_all("networkStructure", "links", "link"):
        installed = link.find_text("preInstalledModule", "capacity") or "0"
        instance.links.append(
            (link.location, [*map(link.get_required, ("id", "source", "target")), installed])
        )
    for demand in root.find_all("demands", "demand"):
        fields = [*map(demand.get_required, ("id", "source", "target", "demandValue"))]
        instance.demands.append(
            (demand.location, [*fields, demand.find_text("maxPathLength") or ""])
        )
        instance.paths[fields[0]] = [
            (path.location, [link.text for link in path.find_all("linkId")])
            for path in demand.find_all("admissiblePaths", "admissiblePath")
        ]
    return _build_network(instance, hints)


def _parse_sections(text: str, source: str) -> dict[str, list[_TokenizedLine]]:
    limits.check_limit(limits.ROWS, text.count("\n"), "lines", source)
    sections: dict[str, list[_TokenizedLine]] = {}
    title, depth = "", 0
    for number, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].replace("(", " ( ").replace(")", " ) ").split()
        if not words or words[0].startswith("?"):
            continue
        location = f"{source}, line {number}"
        if not depth:
            title = words[0].upper()
            if title not in ("META", "ADMISSIBLE_PATHS", *_SECTION_GRAMMARS) or words[1:2] != ["("]:
                raise InputError(
                    f"{location}: expected a section, such as 'LINKS (', "
                    f"not {quote_value(line.strip())}"
                )
            if title in sections:
                raise InputError(f"{location}: a second {title} section")
            sections[title], depth, words = [], 1, words[2:]
        if title == "META" and "=" in line:
            # Its free text may hold brackets that do not match.
            sections[title].append((location, words))
            continue
        depth_change = words.count("(") - words.count(")")
        if depth + depth_change < 0 or (depth_change > 0 and title in _SECTION_GRAMMARS):
            raise InputError(
                f"{location}: the brackets do not match in {quote_value(line.strip())}"
            )
        depth += depth_change
        if words := words if depth else words[:-1]:
            sections[title].append((location, words))
    if depth:
        raise InputError(f"{source}: the file ends inside the {title} section")
    return sections


def _extract_fields(sections: dict[str, list[_TokenizedLine]], title: str) -> list[_TokenizedLine]:
    """Match each line with its section's pattern, in which a letter stands for a word."""
    pattern, shape = _SECTION_GRAMMARS[title]
    rows = []
    for location, words in sections.get(title, ()):
        match = re.fullmatch(pattern, "".join(w if w in ("(", ")") else "w" for w in words))
        if not match:
            raise InputError(f"{location}: expected '{shape}', not {quote_value(' '.join(words))}")
        starts = (match.start(group + 1) for group in range(len(match.groups())))
        rows.append((location, [words[index] if index >= 0 else "" for index in starts]))
    return rows


def _parse_admissible_paths(lines: list[_TokenizedLine]) -> dict[str, list[_TokenizedLine]]:
    """Read `demand ( path ( link ... ) ... )`, which may spread over lines."""
    paths: dict[str, list[_TokenizedLine]] = {}
    current: list[_TokenizedLine] = []
    depth, last = 0, ""
    for location, words in lines:
        for word in words:
            depth += (word == "(") - (word == ")")
            if depth > 2 or depth < 0:
                raise InputError(f"{location}: expected 'demand ( path ( link ... ) ... )'")
            if word == "(" and depth == 1:
                current = paths.setdefault(last, [])
            elif word == "(":
                current.append((location, []))
            elif depth == 2:
                current[-1][1].append(word)
            last = word
    return paths


def _build_network(instance: _SndlibInstance, hints: ParseHints) -> RawNetwork:
    source = instance.source
    capacities, rates = (
        hints.resolve_unit(role, source, instance.unit.lower()) for role in ("capacity", "rate")
    )
    names = name_vertices(instance.nodes, source)
    edges = {}
    for location, (name, src, dst, installed) in instance.links:
        if name in edges:
            raise InputError(f"{location}: a second link has the id {quote_value(name)}")
        ends = [parse_field(location, "node", parse_text_name, end) for end in (src, dst)]
        # With nothing installed, a link has only modules that could be bought.
        capacity = parse_field(location, "capacity", parse_rate, installed, capacities) or None
        edges[name] = RawLink(
            location, ends[0], ends[1], capacity, parse_field(location, "id", parse_text_name, name)
        )
    flows = []
    for location, (name, src, dst, value, _) in instance.demands:
        ends = [parse_field(location, "node", parse_text_name, end) for end in (src, dst)]
        flow = RawDemand(
            location, ends[0], ends[1], parse_field(location, "value", parse_rate, value, rates)
        )
        paths = (
            _convert_links_to_nodes(flow.src, path, edges) for path in instance.paths.get(name, ())
        )
        flows.append(replace(flow, paths=tuple(dict.fromkeys(paths))))
    if length_limited_count := sum(
        words[4].upper() not in ("", "UNLIMITED") for _, words in instance.demands
    ):
        log_note(
            f"{source}: the longest path allowed to "
            f"{format_count(length_limited_count, 'demand')} is not applied"
        )
    pairs = {(flow.src, flow.dst) for flow in flows}
    if len(pairs) > 1 and not any((dst, src) in pairs for src, dst in pairs):
        log_note(
            f"{source}: each pair's demand is listed in one direction, and is planned only in it"
        )
    return RawNetwork(
        source,
        list(edges.values()),
        nodes=list(names.values()),
        ordered=bool(names),
        traffic=RawTraffic(source, {"": flows}) if flows else None,
        positions={node.id: node.position for node in instance.nodes if node.position},
    )


def _convert_links_to_nodes(
    start: RawName, path: _TokenizedLine, edges: dict[str, RawLink]
) -> tuple[RawName, ...]:
    location, links = path
    nodes = [start]
    for name in links:
        if name not in edges:
            raise InputError(
                f"{location}: unknown link {quote_value(name)}{format_suggestion(name, edges)}"
            )
        edge = edges[name]
        if nodes[-1] not in (edge.src, edge.dst):
            raise InputError(
                f"{location}: the link {quote_value(name)} does not touch {quote_value(nodes[-1])}"
            )
        nodes.append(edge.dst if nodes[-1] == edge.src else edge.src)
    return tuple(nodes)
