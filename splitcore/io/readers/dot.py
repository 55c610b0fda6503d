"""Graphviz DOT, as written by hand, by networkx and by YATES.

pydot's parser takes milliseconds per edge and twice as long for each level of nesting, so it cannot
meet the input limits. The tests compare this parser with it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise, product

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, RawNetwork, parse_text_name
from splitcore.io.readers.graph import (
    GraphArc,
    add_label_aliases,
    build_network,
    build_vertex,
    restrict_demands_to_hosts,
)
from splitcore.text import limits
from splitcore.text.attributes import parse_leading_comments
from splitcore.text.hints import ParseHints
from splitcore.text.messages import log_note, parse_field, quote_value

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//.*|\#.*|/\*(?s:.*?)\*/)
    |(?P<text>"[^"\\]*(?:\\(?s:.)[^"\\]*)*"|<[^<>]*(?:<[^<>]*>[^<>]*)*>)
    |(?P<mark>--|->|[][{}=;,:+])
    |(?P<word>-?[\w.]+)
    |(?P<other>.)""",
    re.VERBOSE,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
# Legend subgraphs are not part of the network.
_LEGEND = re.compile(r"(?i)(cluster)?[ _]?(legend|key)")

_Endpoint = tuple[RawName, str]
_Attributes = dict[str, str]


@dataclass(frozen=True, slots=True)
class _DotToken:
    """`kind` is "name", a keyword or a punctuation mark, or "" at the end of the input."""

    kind: str
    text: str
    line: int


def read_network(text: str, source: str, hints: ParseHints) -> RawNetwork:
    """Read the one graph in a DOT text."""
    limits.check_limit(limits.LINKS, max(text.count("->"), text.count("--")), "links", source)
    graph = _DotParser(text, source)
    labeled_vertices = [
        build_vertex(location, name, _parse_pos_attribute(data))
        for name, (location, data) in graph.nodes.items()
    ]
    vertices = [replace(node, label="") for node in labeled_vertices]
    arcs = list(map(_apply_arrow_direction, graph.arcs.values()))
    graph_attributes = parse_leading_comments(text) | graph.graph_attributes | {"multigraph": True}
    network = build_network(source, vertices, arcs, hints, graph_attributes)
    weighted_count = sum("weight" in arc.attributes for arc in arcs)
    if 0 < weighted_count < len(arcs) and "cost" not in hints.fields:
        log_note(f"{source}: an edge's weight is its cost, and is 1 where it has none, as in DOT")
        edges = [replace(e, cost=1.0) if e.cost is None else e for e in network.edges]
        network = replace(network, edges=edges)
    return add_label_aliases(restrict_demands_to_hosts(network, network.hosts), labeled_vertices)


def _apply_arrow_direction(arc: GraphArc) -> GraphArc:
    """Orient an edge by its single arrowhead. With two arrowheads or none, it is bidirectional."""
    attributes = dict(arc.attributes)
    direction = attributes.get("dir", "forward" if arc.directed else "none").lower()
    at_head = direction not in ("back", "none") and attributes.get("arrowhead") != "none"
    at_tail = direction in ("back", "both") and attributes.get("arrowtail") != "none"
    if at_head == at_tail and (arc.directed or "dir" in attributes):
        attributes["direction"] = "both"
    elif at_head != at_tail and not arc.directed:
        attributes["direction"] = "one-way"
    if at_tail and not at_head:
        swapped = {"tailport": "headport", "headport": "tailport"}
        attributes = {swapped.get(key, key): value for key, value in attributes.items()}
        return GraphArc(arc.location, arc.target, arc.source, attributes, arc.directed)
    return replace(arc, attributes=attributes)


def _parse_pos_attribute(attributes: _Attributes) -> dict[str, object]:
    return attributes | {"pos": attributes.get("pos", "").rstrip("!").split(",")}


def _tokenize_dot(text: str, source: str) -> Iterator[_DotToken]:
    line = 1
    for match in _TOKEN.finditer(text):
        kind, word = match.lastgroup, match[0]
        if kind == "other":
            cause = "is left open" if word in '"</' else "needs quotation marks around its word"
            raise InputError(f"{source}, line {line}: {quote_value(word)} {cause}")
        if kind == "text":
            yield _DotToken("name", word[1:-1].replace("\\\n", "").replace('\\"', '"'), line)
        elif kind == "word":
            yield _DotToken(word.lower() if word.lower() in _KEYWORDS else "name", word, line)
        elif kind == "mark":
            yield _DotToken(word, word, line)
        line += word.count("\n")
    while True:
        yield _DotToken("", "", line)


class _DotParser:
    """Parses a graph into `nodes`, `arcs` and `graph_attributes`."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        self.nodes: dict[RawName, tuple[str, _Attributes]] = {}
        self.arcs: dict[object, GraphArc] = {}
        self.graph_attributes: _Attributes = {}
        self.attribute_count = 0
        self.tokens = _tokenize_dot(text, source)
        self.lookahead = next(self.tokens)
        self.strict = self.accept_token("strict")
        self.directed = self.accept_token("digraph")
        if not self.directed:
            self.expect_token("graph")
        self.accept_token("name")
        self.parse_block({"node": {}, "edge": {}, "graph": self.graph_attributes}, 1)
        self.accept_token(";")
        self.expect_token("")

    @property
    def location(self) -> str:
        return f"{self.source}, line {self.lookahead.line}"

    def accept_token(self, kind: str) -> bool:
        matched = self.lookahead.kind == kind
        if matched:
            self.lookahead = next(self.tokens)
        return matched

    def expect_token(self, kind: str) -> str:
        text = self.lookahead.text
        if not self.accept_token(kind):
            expected = {"name": "a name", "": "the end of the file"}.get(kind, quote_value(kind))
            actual = quote_value(text) if self.lookahead.kind else "the end of the file"
            raise InputError(f"{self.location}: not valid DOT: expected {expected}, not {actual}")
        return text

    def parse_identifier(self) -> str:
        parts = [self.expect_token("name")]
        while self.accept_token("+"):
            parts.append(self.expect_token("name"))
        return "".join(parts)

    def parse_block(self, defaults: dict[str, _Attributes], depth: int) -> list[_Endpoint]:
        """Read statements in braces, and return the nodes that they name."""
        limits.check_limit(limits.DEPTH, depth, "levels of nesting", self.location)
        self.expect_token("{")
        endpoints: dict[_Endpoint, None] = {}
        while not self.accept_token("}"):
            if (kind := self.lookahead.kind) in defaults:
                self.accept_token(kind)
                defaults[kind].update(self.parse_attributes())
            elif not self.accept_token(";"):
                endpoints.update(dict.fromkeys(self.parse_statement(defaults, depth)))
        return list(endpoints)

    def parse_statement(self, defaults: dict[str, _Attributes], depth: int) -> list[_Endpoint]:
        location = self.location
        first = self.parse_identifier() if self.lookahead.kind == "name" else None
        if first is not None and self.accept_token("="):
            defaults["graph"][first] = self.parse_identifier()
            return []
        groups = [self.parse_endpoints(first, defaults, depth)]
        while self.lookahead.kind in ("--", "->"):
            self.expect_token("->" if self.directed else "--")
            groups.append(self.parse_endpoints(None, defaults, depth))
        attributes = self.parse_attributes()
        for name, _ in groups[0] if len(groups) == 1 else ():
            self.nodes[name][1].update(self.count_attributes(attributes))
        for tails, heads in pairwise(groups):
            limits.check_limit(
                limits.LINKS, len(self.arcs) + len(tails) * len(heads), "links", location
            )
            for tail, head in product(tails, heads):
                self.add_edge(location, tail, head, defaults["edge"], attributes)
        return [(name, "") for group in groups for name, _ in group]

    def parse_endpoints(
        self, first: str | None, defaults: dict[str, _Attributes], depth: int
    ) -> list[_Endpoint]:
        """Read one side of an edge: a subgraph, or nodes with commas between them."""
        if first is None and self.lookahead.kind in ("subgraph", "{"):
            return self.parse_subgraph(defaults, depth)
        endpoints: list[_Endpoint] = []
        while not endpoints or self.accept_token(","):
            location = self.location
            text = self.parse_identifier() if endpoints or first is None else first
            name, port = parse_field(location, "node", parse_text_name, text), ""
            while self.accept_token(":"):
                part = self.parse_identifier()
                port = port or part
            if name not in self.nodes:
                limits.check_limit(limits.NODES, len(self.nodes) + 1, "nodes", location)
                self.nodes[name] = location, dict(self.count_attributes(defaults["node"]))
            endpoints.append((name, port))
        return endpoints

    def parse_subgraph(self, defaults: dict[str, _Attributes], depth: int) -> list[_Endpoint]:
        """Parse a subgraph. Its name or label may mark it as a legend or a management network."""
        name = (
            self.expect_token("name")
            if self.accept_token("subgraph") and self.lookahead.kind == "name"
            else ""
        )
        inner = {kind: dict(self.count_attributes(values)) for kind, values in defaults.items()}
        inner["graph"].pop("label", None)
        arcs_before = len(self.arcs)
        endpoints = self.parse_block(inner, depth + 1)
        label = inner["graph"].get("label", "")
        inherited = {"subgraph": f"{name} {label}"} if name or label else {}
        if _LEGEND.fullmatch(name) or _LEGEND.fullmatch(label.strip(" :")):
            inherited = {"visible": "false"}
            for key in list(islice(reversed(self.arcs), len(self.arcs) - arcs_before)):
                arc = self.arcs[key]
                self.arcs[key] = replace(arc, attributes={**arc.attributes, **inherited})
        for node, _ in endpoints:
            # Attributes set on the node or by an inner subgraph take precedence.
            for attribute, value in self.count_attributes(inherited).items():
                self.nodes[node][1].setdefault(attribute, value)
        return endpoints

    def parse_attributes(self) -> _Attributes:
        attributes = {}
        while self.accept_token("["):
            while not self.accept_token("]"):
                key = self.parse_identifier()
                attributes[key] = self.parse_identifier() if self.accept_token("=") else "true"
                self.accept_token(",") or self.accept_token(";")
        return attributes

    def count_attributes(self, attributes: _Attributes) -> _Attributes:
        """Count `attributes` against the limit and return them. Each copy on a node or edge
        counts."""
        self.attribute_count += len(attributes)
        limits.check_limit(limits.JSON_CONTAINERS, self.attribute_count, "attributes", self.source)
        return attributes

    def add_edge(
        self,
        location: str,
        tail: _Endpoint,
        head: _Endpoint,
        defaults: _Attributes,
        explicit: _Attributes,
    ) -> None:
        ends = tail[0], head[0]
        # A strict graph has one edge between two nodes, and a later statement adds to it.
        key = (ends if self.directed else frozenset(ends)) if self.strict else len(self.arcs)
        earlier = self.arcs.get(key)
        ports = {key: port for key, port in (("tailport", tail[1]), ("headport", head[1])) if port}
        attributes = self.count_attributes(
            dict(earlier.attributes if earlier else defaults) | ports | explicit
        )
        self.arcs[key] = GraphArc(location, *ends, attributes, self.directed)
