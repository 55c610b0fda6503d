"""GML, as written by the Topology Zoo, networkx, igraph and yEd.

`networkx.read_gml` is not used: it rejects non-ASCII names, and Zoo files with parallel edges such
as Cogentco. Importing networkx also adds about a third to the startup time of `splitcore plan`.
"""

import html
import re
from dataclasses import dataclass, field

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, RawNetwork, parse_flag, parse_text_name
from splitcore.io.readers.graph import GraphArc, build_network, build_vertex
from splitcore.text import limits
from splitcore.text.attributes import parse_leading_comments
from splitcore.text.hints import ParseHints
from splitcore.text.messages import parse_field, quote_value

_TOKEN = re.compile(r'"[^"]*"|#.*|\n|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")


@dataclass
class _GmlBlock:
    key: str
    location: str
    values: dict[str, str] = field(default_factory=dict)
    blocks: list[_GmlBlock] = field(default_factory=list)

    def find_all(self, key: str) -> list[_GmlBlock]:
        return [block for block in self.blocks if block.key == key]

    def get_attributes(self) -> dict[str, object]:
        """Return the values, and the inner blocks too, since one of them may be the capacity."""
        return {**{block.key: block.values for block in self.blocks}, **self.values}

    def get_name(self, key: str) -> RawName:
        if key not in self.values:
            raise InputError(f"{self.location}: this {self.key} has no {key}")
        return parse_field(self.location, key, parse_text_name, self.values[key])


def read_network(text: str, source: str, hints: ParseHints) -> RawNetwork:
    """Read the one graph in a GML text."""
    graphs = _parse_gml(text, source).find_all("graph")
    if len(graphs) != 1:
        raise InputError(f"{source}: expected one 'graph [ ... ]', and found {len(graphs)}")
    graph = graphs[0]
    directed = parse_field(
        graph.location, "directed", parse_flag, graph.values.get("directed", "0")
    )
    vertices = []
    for node in graph.find_all("node"):
        graphics = next((block.values for block in node.find_all("graphics")), {})
        vertices.append(build_vertex(node.location, node.get_name("id"), graphics | node.values))
    arcs = [
        GraphArc(
            edge.location,
            edge.get_name("source"),
            edge.get_name("target"),
            edge.get_attributes(),
            directed,
        )
        for edge in graph.find_all("edge")
    ]
    return build_network(source, vertices, arcs, hints, parse_leading_comments(text) | graph.values)


def _parse_gml(text: str, source: str) -> _GmlBlock:
    stack, key, line = [_GmlBlock("", source)], None, 1
    limits.check_limit(limits.ELEMENTS, text.count("["), "blocks", source)
    limits.check_limit(limits.ROWS, text.count("\n"), "lines", source)
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n" or token[0] == "#":
            pass
        elif key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None:
            if not _KEY.fullmatch(token):
                raise InputError(f"{source}, line {line}: expected a key, not {quote_value(token)}")
            key = token.lower() if token.lower() in ("source", "target", "id") else token
        elif token == "[":
            block = _GmlBlock(key.lower(), f"{source}, line {line}")
            limits.check_limit(limits.DEPTH, len(stack), "levels of nesting", block.location)
            stack[-1].blocks.append(block)
            stack.append(block)
            key = None
        elif token in ("]", '"'):
            reason = "has no value" if token == "]" else "has a quotation mark left open"
            raise InputError(f"{source}, line {line}: {quote_value(key)} {reason}")
        else:
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            # A repeated key is GML's way to write a list, which no field of a link may be.
            values = stack[-1].values
            if stack[-1].key == "edge" and values.get(key, value) != value:
                value = f"{values[key][:100]} and {value}"
            values[key], key = value, None
        line += token.count("\n")
    if key is not None or len(stack) > 1:
        raise InputError(f"{stack[-1].location}: the file ends before this block's ']'")
    return stack[0]
