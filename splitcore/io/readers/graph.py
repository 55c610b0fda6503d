"""Graphs whose nodes and edges carry attributes: what GML, GraphML and node-link JSON share."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from splitcore.errors import InputError
from splitcore.io.raw_model import (
    NodePosition,
    RawLink,
    RawName,
    RawNetwork,
    normalize_name,
    parse_flag,
    parse_name,
    parse_text_name,
)
from splitcore.text import limits
from splitcore.text.attributes import EdgeReader, is_host
from splitcore.text.hints import ParseHints
from splitcore.text.link_filter import filter_data_links
from splitcore.text.messages import (
    format_suggestion,
    format_truncated_list,
    log_note,
    parse_field,
    quote_value,
)

_AXES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))


@dataclass(frozen=True, slots=True)
class GraphVertex:
    """A node as listed in the input. Edges refer to its `id`; `label` is its display name."""

    location: str
    id: RawName
    label: str = ""
    position: NodePosition | None = None
    host: bool = False
    attributes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class GraphArc:
    """An edge as listed in the input, with its endpoints given by id."""

    location: str
    source: RawName
    target: RawName
    attributes: Mapping[str, Any]
    directed: bool


def parse_position(x: Any, y: Any) -> NodePosition | None:
    """Return (`x`, `y`), or None if invalid. Coordinates are only used for plots, so this never
    raises.
    """
    try:
        point = float(x), float(y)
    except TypeError, ValueError, OverflowError:
        return None
    return point if all(math.isfinite(axis) and abs(axis) < 1e15 for axis in point) else None


def build_vertex(location: str, name: RawName, attributes: Mapping[str, Any]) -> GraphVertex:
    """Pick a node's label and position from its attributes."""
    lower = {key.lower(): value for key, value in attributes.items()}
    label = lower.get("label", lower.get("name"))
    points = [parse_position(lower.get(x), lower.get(y)) for x, y in _AXES]
    if isinstance(lower.get("pos"), list | tuple) and len(lower["pos"]) == 2:
        points.append(parse_position(*lower["pos"]))
    text = str(label).strip() if isinstance(label, str | int) else ""
    point = next(filter(None, points), None)
    return GraphVertex(location, name, text, point, is_host(attributes), attributes)


def name_vertices(vertices: list[GraphVertex], source: str) -> dict[str, RawName]:
    """Map each id to a unique name: the label, or "label#id" for duplicate labels."""
    limits.check_limit(limits.NODES, len(vertices), "nodes", source)
    label_counts = Counter(normalize_name(v.label or v.id) for v in vertices)
    names: dict[str, RawName] = {}
    for v in vertices:
        if normalize_name(v.id) in names:
            raise InputError(f"{v.location}: a second node has the id {quote_value(v.id)}")
        label = f"{v.label}#{v.id}" if label_counts[normalize_name(v.label)] > 1 else v.label
        names[normalize_name(v.id)] = (
            parse_field(v.location, "label", parse_text_name, label) if label else v.id
        )
    if repeated := [
        quote_value(label)
        for label, occurrence_count in label_counts.items()
        if occurrence_count > 1
    ]:
        log_note(
            f"{source}: nodes share the label {format_truncated_list(repeated)}, "
            f"so each is called label#id"
        )
    for name, occurrence_count in Counter(map(normalize_name, names.values())).items():
        if occurrence_count > 1:
            raise InputError(f"{source}: two nodes would both be called {quote_value(name)}")
    return names


def build_network(
    source: str,
    vertices: list[GraphVertex],
    arcs: list[GraphArc],
    hints: ParseHints,
    graph_attributes: Mapping[str, Any],
) -> RawNetwork:
    """Name the nodes and parse each edge. `graph_attributes` are the graph-level attributes."""
    limits.check_limit(limits.LINKS, len(arcs), "links", source)
    names = name_vertices(vertices, source)
    named = {names[normalize_name(v.id)]: v for v in vertices}
    network = read_edges(
        source, [_resolve_endpoints(arc, names) for arc in arcs], named, hints, graph_attributes
    )
    nodes = set(network.nodes)
    hosts = [node for node in network.nodes if named[node].host]
    multigraph = next(
        (v for key, v in graph_attributes.items() if key.lower() == "multigraph"), None
    )
    return replace(
        network,
        ordered=True,
        multigraph=parse_field(source, "multigraph", parse_flag, multigraph or False),
        aliases={alias: node for alias, node in names.items() if node in nodes},
        # Where every node is a host, they must forward for each other.
        hosts=hosts if len(hosts) < len(nodes) else [],
        positions={node: point for node in network.nodes if (point := named[node].position)},
    )


def read_edges(
    source: str,
    arcs: list[GraphArc],
    nodes: dict[RawName, GraphVertex],
    hints: ParseHints,
    graph_attributes: Mapping[str, Any],
) -> RawNetwork:
    """Parse the `arcs` that are data links. Their endpoints are node names, not ids."""
    connections = [(arc.source, arc.target, arc.attributes.items()) for arc in arcs]
    kept, excluded_nodes = filter_data_links(
        connections, {name: v.attributes for name, v in nodes.items()}, source
    )
    links = [arcs[index] for index in kept]
    reader = EdgeReader(hints, graph_attributes, source)
    edges = _ensure_unique_ids([_parse_edge(arc, reader) for arc in links])
    reader.log_ignored_attributes(source)
    directed = any(arc.directed for arc in links)
    if directed and not all(arc.directed for arc in links):
        edges = [replace(edge, one_way=None) for edge in edges]
        edges += [
            edge.make_reverse(index)
            for index, (edge, arc) in enumerate(zip(edges, links, strict=True))
            if not arc.directed
        ]
    return RawNetwork(
        source,
        edges,
        directed,
        nodes=[node for node in nodes if node not in excluded_nodes],
        unused=list(reader.unused),
        excluded_nodes=frozenset(_get_endpoints(arcs) - _get_endpoints(links)),
    )


def _get_endpoints(arcs: list[GraphArc]) -> set[RawName]:
    return {end for arc in arcs for end in (arc.source, arc.target)}


def restrict_demands_to_hosts(
    network: RawNetwork, nodes_requiring_links: Iterable[RawName]
) -> RawNetwork:
    """Generate demands between hosts, and exclude any of `nodes_requiring_links` that has
    no link."""
    linked = {end for edge in network.edges for end in (edge.src, edge.dst)}
    return replace(
        network,
        sources=network.hosts,
        excluded_nodes=network.excluded_nodes | set(nodes_requiring_links) - linked,
    )


def add_label_aliases(network: RawNetwork, vertices: list[GraphVertex]) -> RawNetwork:
    """Add each unique label as an alias of its node, for networks whose nodes are named by id."""
    label_counts = Counter(normalize_name(v.label) for v in vertices)
    labels = {
        normalize_name(v.label): network.aliases[normalize_name(v.id)]
        for v in vertices
        if v.label
        and label_counts[normalize_name(v.label)] == 1
        and normalize_name(v.id) in network.aliases
    }
    return replace(network, aliases=labels, alias_kind="label")


def _parse_edge(arc: GraphArc, reader: EdgeReader) -> RawLink:
    attributes = reader.read_edge(arc.attributes, arc.location)
    name = (
        None
        if attributes.id is None
        else parse_field(arc.location, "id", parse_name, attributes.id)
    )
    ends = arc.location, arc.source, arc.target
    return RawLink(
        *ends,
        attributes.capacity,
        name,
        attributes.cost,
        attributes.key,
        attributes.ports,
        attributes.one_way,
        attributes.name,
    )


def _ensure_unique_ids(edges: list[RawLink]) -> list[RawLink]:
    """Keep the edge ids if every edge has a unique one. Otherwise use them only as parallel-edge
    keys.
    """
    if len({str(edge.id) for edge in edges if edge.id is not None}) == len(edges):
        return edges
    return [e if e.id is None else replace(e, id=None, key=e.key or str(e.id)) for e in edges]


def _resolve_endpoints(arc: GraphArc, names: dict[str, RawName]) -> GraphArc:
    for end in arc.source, arc.target:
        if normalize_name(end) not in names:
            raise InputError(
                f"{arc.location}: unknown node {quote_value(end)}{format_suggestion(end, names)}"
            )
    src, dst = names[normalize_name(arc.source)], names[normalize_name(arc.target)]
    return GraphArc(arc.location, src, dst, arc.attributes, arc.directed)
