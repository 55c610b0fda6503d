"""networkx's node-link JSON, and the networks that the topohub package ships in that form."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources

from splitcore.errors import InputError
from splitcore.io.raw_model import (
    RawDemand,
    RawName,
    RawNetwork,
    RawTraffic,
    normalize_name,
    parse_flag,
    parse_name,
)
from splitcore.io.readers.document import DocumentRecord, parse_document, parse_list
from splitcore.io.readers.graph import GraphArc, add_label_aliases, build_network, build_vertex
from splitcore.io.readers.native import read_demand
from splitcore.text import limits
from splitcore.text.attributes import find_graph_unit
from splitcore.text.headings import DEMAND_FIELDS, ENDPOINT_FIELDS, FieldSynonyms, parse_heading
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_suggestion, parse_field, quote_value
from splitcore.text.units import parse_rate


def is_node_link(document: DocumentRecord) -> bool:
    """Return whether `document` is node-link data. The native format also has "nodes" and
    "links"."""
    edges, nodes = document.get_raw("edges") or document.get_raw("links"), document.get_raw("nodes")
    first = edges[0] if isinstance(edges, list) and edges else None
    has_foreign_keys = isinstance(first, dict) and not {"src", "dst"} & set(map(str.lower, first))
    has_node_records = isinstance(nodes, list) and any(isinstance(n, dict) for n in nodes[:1])
    return "nodes" in document and (
        has_foreign_keys or has_node_records or "edges" in document or "multigraph" in document
    )


def read_network(
    document: DocumentRecord, hints: ParseHints, use_labels: bool = False
) -> RawNetwork:
    """Read node-link data. A node is named by its id, or by its label if `use_labels` is set."""
    directed = bool(document.get_optional("directed", parse_flag))
    if "edges" in document and "links" in document:
        raise InputError(f"{document.source}: it has both 'edges' and 'links'; keep one")
    find_keys = functools.cache(lambda keys: _find_role_keys(keys, ENDPOINT_FIELDS, hints))
    arcs = []
    for edge in document.iter_records("edges" if "edges" in document else "links", limits.LINKS):
        keys = {"src": "source", "dst": "target"} | find_keys(tuple(edge.data))
        src, dst = (edge.get_required(key.strip().lower(), _parse_node_id) for key in keys.values())
        arcs.append(GraphArc(edge.location, src, dst, edge.data, directed))
    # Where nodes have no ids, links give a node's name or, as in D3, its index in the list.
    by_index = all(str(end).isdecimal() for arc in arcs for end in (arc.source, arc.target))
    items = document.get_optional("nodes", parse_list) or []
    items[:] = [item if isinstance(item, dict) else {"id": item} for item in items]
    labeled_vertices, vertices = [], []
    for index, node in enumerate(document.iter_records("nodes", limits.NODES)):
        vertex = build_vertex(node.location, index, node.data)
        if "id" in node:
            vertex = replace(vertex, id=node.get_required("id", _parse_node_id))
        elif vertex.label and not by_index:
            vertex = replace(vertex, id=vertex.label)
        labeled_vertices.append(vertex)
        vertices.append(vertex if use_labels or "id" not in node else replace(vertex, label=""))
    graph = document.get_raw("graph")
    graph_attributes = document.data | (graph if isinstance(graph, dict) else {})
    network = build_network(document.source, vertices, arcs, hints, graph_attributes)
    declared_unit = find_graph_unit(graph_attributes, "rate", DEMAND_FIELDS["rate"])
    network = replace(
        network, traffic=_read_embedded_traffic(document, network.aliases, hints, declared_unit)
    )
    return network if vertices == labeled_vertices else add_label_aliases(network, labeled_vertices)


def read_topohub(key: str, hints: ParseHints) -> RawNetwork:
    """Read a network such as "sndlib/abilene" from the topohub package."""
    directory = resources.files("topohub") / "data"
    files = {}
    pending = [("", directory)]
    while pending:
        prefix, current_directory = pending.pop()
        for entry in current_directory.iterdir():
            if entry.name.endswith(".json"):
                files[prefix + entry.name.removesuffix(".json")] = entry
            elif entry.is_dir() and not re.match(r"[_.]", entry.name):
                pending.append((f"{prefix}{entry.name}/", entry))
    match = next((name for name in files if name.lower() == key.lower()), None)
    if match is None:
        hint = (
            format_suggestion(key, files) or "; names look like sndlib/abilene or topozoo/Geant2012"
        )
        raise InputError(f"topohub has no network {quote_value(key)}{hint}")
    source = f"topohub:{match}"
    data = parse_document(files[match].read_text(encoding="utf-8"), source)
    return read_network(DocumentRecord(data, source), hints, use_labels=True)


def _find_role_keys(
    keys: Sequence[str], fields: FieldSynonyms, hints: ParseHints
) -> dict[str, str]:
    """Return the key for each role that exactly one of `keys` matches, as for a table's header."""
    indices_by_role = hints.match_roles(keys, fields)
    if {"source", "target"} <= set(keys):
        indices_by_role |= {"src": [keys.index("source")], "dst": [keys.index("target")]}
        indices_by_role |= hints.find_explicit_fields(keys, fields)
    return {
        role: keys[indices[0]] for role, indices in indices_by_role.items() if len(indices) == 1
    }


def _parse_node_id(value: object) -> RawName:
    # networkx writes a node that is a tuple, as in a grid, as a list.
    if isinstance(value, list):
        return parse_name(f"({', '.join(str(_format_tuple_item(part)) for part in value)})")
    return parse_name(value)


def _format_tuple_item(value: object) -> object:
    return quote_value(value) if isinstance(value, list | dict) else value


def _read_embedded_traffic(
    document: DocumentRecord, names: dict[str, RawName], hints: ParseHints, declared_unit: str
) -> RawTraffic | None:
    """Demands are a list as in our format, or topohub's {src: {dst: rate}}, in `graph` or not."""
    container = document
    if "demands" not in document and isinstance(document.get_raw("graph"), dict):
        container = DocumentRecord(document.get_raw("graph"), document.source, "graph")
    demands = container.get_raw("demands")
    if not demands:
        return None
    unit = hints.resolve_unit("rate", document.source, declared_unit)
    if not isinstance(demands, dict):
        flows = []
        for record in container.iter_records("demands", limits.DEMANDS):
            keys = _find_role_keys(tuple(record.data), DEMAND_FIELDS, hints)
            # A key with a unit keeps its name, so that it is rejected instead of misread.
            roles = {key: role for role, key in keys.items() if not parse_heading(key).unit}
            data = {roles.get(key, key): value for key, value in record.data.items()}
            flows.append(read_demand(DocumentRecord(data, record.location), unit))
        return RawTraffic(document.source, {"": flows})
    size = sum(len(row) for row in demands.values() if isinstance(row, dict))
    limits.check_limit(limits.DEMANDS, size, "demands", document.source)
    flows = []
    for src, row in demands.items():
        location = f"{document.source}, demands from {quote_value(src)}"
        if not isinstance(row, dict):
            raise InputError(
                f"{location}: expected a rate for each destination, not {quote_value(row)}"
            )
        for dst, rate in row.items():
            start, end = (names.get(normalize_name(node), str(node)) for node in (src, dst))
            flows.append(
                RawDemand(location, start, end, parse_field(location, dst, parse_rate, rate, unit))
            )
    # The keys are ids, which have become names above.
    return RawTraffic(document.source, {"": flows}, by_name=True)
