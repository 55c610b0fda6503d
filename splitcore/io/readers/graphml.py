"""GraphML, as the Topology Zoo, networkx, igraph and yEd write it.

`networkx.read_graphml` is not used: it reorders the edges, which changes their default ids, and it
keeps no line numbers. Importing networkx also adds about a third to the startup time of a command.
"""

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, RawNetwork, parse_flag, parse_text_name
from splitcore.io.readers.graph import GraphArc, build_network, build_vertex
from splitcore.io.readers.xml_parser import XmlElement
from splitcore.text.attributes import is_host
from splitcore.text.headings import LINK_FIELDS, parse_heading
from splitcore.text.hints import ParseHints
from splitcore.text.messages import parse_field, quote_value


def read_network(root: XmlElement, source: str, hints: ParseHints) -> RawNetwork:
    """Read the one graph in a GraphML document. Nested graphs are part of it."""
    graphs = root.find_all("graph")
    if len(graphs) != 1:
        raise InputError(f"{source}: expected one <graph>, and found {len(graphs)}")
    graph = graphs[0]
    for hyperedge in graph.iter_descendants("hyperedge"):
        raise InputError(f"{hyperedge.location}: a <hyperedge> is not a link; use <edge>")
    direction = graph.attributes.get("edgedefault", "undirected").strip().lower()
    if direction not in ("directed", "undirected"):
        raise InputError(
            f"{graph.location}: edgedefault is {quote_value(direction)}, "
            f"not 'directed' or 'undirected'"
        )
    keys = {
        key.get_required("id"): key.attributes.get("attr.name", key.get_required("id"))
        for key in root.find_all("key")
    }
    defaults, node_defaults = (_read_defaults(root, keys, kind, hints) for kind in ("edge", "node"))
    vertices = []
    for node in graph.iter_descendants("node"):
        # yEd keeps the label in its drawing.
        yed_labels = [
            label.text
            for data in node.find_all("data")
            for label in data.iter_descendants("NodeLabel")
        ]
        attributes = ({"label": yed_labels[0]} if yed_labels else {}) | _read_data_values(
            node, keys
        )
        attributes = node_defaults | attributes
        vertices.append(build_vertex(node.location, _parse_name_attribute(node, "id"), attributes))
    arcs = []
    for edge in graph.iter_descendants("edge"):
        flag = edge.attributes.get("directed", direction == "directed")
        directed = parse_field(edge.location, "directed", parse_flag, flag)
        attributes = defaults | edge.attributes | _read_data_values(edge, keys)
        arcs.append(
            GraphArc(
                edge.location,
                _parse_name_attribute(edge, "source"),
                _parse_name_attribute(edge, "target"),
                attributes,
                directed,
            )
        )
    descriptions = [desc.text for desc in (*root.find_all("desc"), *graph.find_all("desc"))]
    for key in root.find_all("key"):
        if parse_heading(keys[key.get_required("id")]).get_role(LINK_FIELDS) == "capacity":
            descriptions += [f"capacity ({desc.text})" for desc in key.find_all("desc")]
    graph_attributes = (
        {"desc": "\n".join(descriptions)}
        | _read_data_values(root, keys)
        | _read_data_values(graph, keys)
    )
    return build_network(source, vertices, arcs, hints, graph_attributes)


def _parse_name_attribute(element: XmlElement, attribute: str) -> RawName:
    return parse_field(
        element.location, attribute, parse_text_name, element.get_required(attribute)
    )


def _read_defaults(
    root: XmlElement, keys: dict[str, str], kind: str, hints: ParseHints
) -> dict[str, str]:
    """Return at most 16 defaults, recognized attributes first, since each is copied to every
    element.
    """
    defaults = {
        keys[key.get_required("id")]: value
        for key in root.find_all("key")
        if (value := key.find_text("default")) and key.attributes.get("for", "all") in (kind, "all")
    }
    if kind == "node":
        return next(({key: v} for key, v in defaults.items() if is_host({key: v})), {})

    def is_recognized(name: str) -> bool:
        named = parse_heading(name).get_role(LINK_FIELDS) or hints.find_explicit_fields(
            [name], LINK_FIELDS
        )
        return bool(named) or name.lower().startswith("linkspeed") or "unit" in name.lower()

    return {name: defaults[name] for name in sorted(defaults, key=is_recognized, reverse=True)[:16]}


def _read_data_values(element: XmlElement, keys: dict[str, str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for data in element.find_all("data"):
        name = keys.get(data.get_required("key"), data.get_required("key"))
        if data.text and values.setdefault(name, data.text) != data.text:
            raise InputError(f"{data.location}: {quote_value(name)} is given twice")
    return values
