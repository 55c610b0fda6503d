"""The topology files of network emulators: MiniEdit's and containerlab's."""

import re
from dataclasses import replace
from typing import Any

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, RawNetwork, parse_name, parse_text_name
from splitcore.io.readers.document import DocumentRecord, parse_list
from splitcore.io.readers.graph import (
    GraphArc,
    GraphVertex,
    build_network,
    parse_position,
    restrict_demands_to_hosts,
)
from splitcore.text import limits
from splitcore.text.attributes import compute_unshaped_capacities, is_host
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_count, log_note, parse_field, quote_value

_EXTERNAL_ENDPOINTS = ("host", "mgmt-net", "macvlan")
_HOST_KINDS = ("linux", "host", "ext-container", "k8s-kind", "keysight_ixia-c-one")
# A plain Linux container is a router if its image, role or settings indicate forwarding.
_DAEMONS = r"frr|bird|quagga|zebra|vtysh|vyos|bgp|ospf|isisd|holo|ovs|openvswitch|vpp"
_ROUTER_PATTERN = re.compile(
    rf"(?i){_DAEMONS}|sonic|cumulus|openwrt|rout(er|ing)|switch|spine|leaf"
)
_SETTINGS = "sysctls", "exec", "cmd", "entrypoint"
_FORWARDING_SETTING = re.compile(
    rf"(?i)(?<![a-z])(go)?({_DAEMONS})|(ip_forward|forwarding)\W*1|echo\W+1\W+proc\S+forward"
    r"|type bridge|brctl addbr"
)


def is_miniedit(document: DocumentRecord) -> bool:
    """Return whether a document is what MiniEdit saves."""
    switches = document.get_raw("switches")
    first = switches[0] if isinstance(switches, list) and switches else None
    return "application" in document or (isinstance(first, dict) and "opts" in first)


def is_containerlab(document: DocumentRecord) -> bool:
    """Return whether a document is a containerlab topology."""
    return isinstance(document.get_raw("topology"), dict) and "links" not in document


def read_miniedit(
    document: DocumentRecord, hints: ParseHints, default_capacity: float | None
) -> RawNetwork:
    """Read a .mn file. A link's `bw` is in Mb/s."""
    vertices = []
    for kind in "switches", "hosts":
        for node in document.iter_records(kind, limits.NODES):
            name = _get_child_record(node, "opts").get_required("hostname", parse_name)
            x, y = parse_position(node.get_raw("x"), node.get_raw("y")) or (None, None)
            # The canvas y axis points down.
            vertices.append(
                GraphVertex(node.location, name, "", parse_position(x, y and -y), kind == "hosts")
            )
    arcs = []
    for link in document.iter_records("links", limits.LINKS):
        ends = link.get_required("src", parse_name), link.get_required("dest", parse_name)
        arcs.append(GraphArc(link.location, *ends, _get_child_record(link, "opts").data, False))
    network = _build_lab_network(document.source, vertices, arcs, hints)
    links = [(edge.src, edge.dst, edge.capacity) for edge in network.edges]
    unshaped = (
        {}
        if default_capacity
        else compute_unshaped_capacities(links, network.hosts, document.source)
    )
    edges = [
        replace(e, capacity=unshaped.get(index, e.capacity))
        for index, e in enumerate(network.edges)
    ]
    return replace(network, edges=edges)


def read_containerlab(document: DocumentRecord, hints: ParseHints) -> RawNetwork:
    """Read a .clab.yml file. A link's speed, if it has one, is among its `vars` or `labels`."""
    topology = _get_child_record(document, "topology")
    nodes = _get_child_record(topology, "nodes")
    limits.check_limit(limits.NODES, len(nodes.data), "nodes", document.source)
    vertices = []
    for name, settings in nodes.data.items():
        location = nodes.get_key_location(name.strip().lower())
        record = DocumentRecord(settings or {}, document.source, f"nodes.{name}")
        vertices.append(
            _build_container_vertex(
                location, parse_field(location, "node", parse_text_name, name), record, topology
            )
        )
    arcs, external_link_count = [], 0
    for link in topology.iter_records("links", limits.LINKS):
        ends = [
            _parse_endpoint(end, link) for end in link.get_optional("endpoints", parse_list) or ()
        ]
        if "endpoint" in link or any(
            n in _EXTERNAL_ENDPOINTS and n not in nodes.data for n, _ in ends
        ):
            external_link_count += 1
        elif len(ends) != 2:
            raise InputError(f"{link.location}: a link has two endpoints, not {len(ends)}")
        else:
            (src, src_port), (dst, dst_port) = ends
            scalar_attributes = {
                key: v for key, v in link.data.items() if not isinstance(v, dict | list)
            }
            attributes = (
                scalar_attributes
                | _get_child_record(link, "labels").data
                | _get_child_record(link, "vars").data
            )
            attributes |= {"src_port": src_port, "dst_port": dst_port}
            arcs.append(GraphArc(link.location, src, dst, attributes, False))
    if external_link_count:
        log_note(
            f"{document.source}: left out {format_count(external_link_count, 'link')} "
            f"leading out of the lab"
        )
    return _build_lab_network(document.source, vertices, arcs, hints)


def _build_lab_network(
    source: str, vertices: list[GraphVertex], arcs: list[GraphArc], hints: ParseHints
) -> RawNetwork:
    network = build_network(source, vertices, arcs, hints, {"multigraph": True})
    return restrict_demands_to_hosts(network, network.nodes)


def _get_child_record(record: DocumentRecord, key: str) -> DocumentRecord:
    """Return the mapping under a key, which may be absent."""
    return DocumentRecord(
        record.get_raw(key) or {}, record.source, f"{record.path}.{key}".lstrip(".")
    )


def _parse_endpoint(end: Any, link: DocumentRecord) -> tuple[RawName, str]:
    if isinstance(end, dict):
        record = DocumentRecord(end, link.source, link.path)
        return record.get_required("node", parse_name), str(
            record.get_optional("interface", parse_name) or ""
        )
    if not isinstance(end, str) or ":" not in end:
        raise InputError(
            f"{link.location}: expected an endpoint such as 'r1:eth1', not {quote_value(end)}"
        )
    node, _, port = end.partition(":")
    return parse_field(link.location, "endpoint", parse_text_name, node), port


def _build_container_vertex(
    location: str, name: RawName, node: DocumentRecord, topology: DocumentRecord
) -> GraphVertex:
    """Build a container's vertex. Settings take precedence in the order node, group, kind,
    defaults.
    """
    defaults = _get_child_record(topology, "defaults")
    group = str(node.get_raw("group") or defaults.get_raw("group") or "").lower()
    layers = [node, _get_child_record(_get_child_record(topology, "groups"), group), defaults]
    kind = str(next(filter(None, (layer.get_raw("kind") for layer in layers)), "")).lower()
    layers.insert(2, _get_child_record(_get_child_record(topology, "kinds"), kind))
    labels = {
        k: v
        for layer in reversed(layers)
        for k, v in _get_child_record(layer, "labels").data.items()
    }
    roles = [group, *(v for key, v in labels.items() if re.search("role|icon|type", key))]
    image = next(filter(None, (layer.get_raw("image") for layer in layers)), "")
    settings = [layer.get_raw(key) for layer in layers for key in _SETTINGS]
    # Use only the container path of a bind: the host path may include a directory named after the
    # lab.
    binds = [bind for layer in layers for bind in layer.get_optional("binds", parse_list) or ()]
    settings += [str(bind).partition(":")[2] for bind in binds]
    forwards = _FORWARDING_SETTING.search(str(settings)) or _ROUTER_PATTERN.search(
        str([image, *roles])
    )
    has_host_role = any(is_host({"role": str(role).removesuffix("s")}) for role in roles)
    host = has_host_role or (kind in _HOST_KINDS and not forwards)
    return GraphVertex(location, name, host=host, attributes={"group": group} | labels)
