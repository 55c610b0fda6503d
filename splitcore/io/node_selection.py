"""Node selection with --hosts and --order."""

import os
from collections.abc import Iterable
from dataclasses import replace
from fnmatch import fnmatchcase

from splitcore.errors import InputError
from splitcore.io.node_resolver import NodeResolver
from splitcore.io.raw_model import RawDemand, RawName, RawNetwork, RawTraffic, parse_name
from splitcore.text import limits
from splitcore.text.encodings import read_text
from splitcore.text.messages import log_note, parse_field

NodeList = str | os.PathLike[str] | Iterable[RawName]


def apply_node_options(
    network: RawNetwork,
    hosts: NodeList | None,
    order: NodeList | None,
    encoding: str | None,
    nodes_by: str | None,
) -> RawNetwork:
    """Return the normalized `network` with `hosts` and the matrix row `order` applied."""

    def resolve_nodes(option: str, node_list: NodeList) -> list[RawName]:
        names = [
            parse_field(option, "node", parse_name, name)
            for name in _read_node_list(node_list, encoding)
        ]
        limits.check_limit(limits.NODES, len(names), "nodes", option)
        traffic = RawTraffic(option, {"": [RawDemand(option, name, name, None) for name in names]})
        resolver = NodeResolver(network, traffic, nodes_by)
        resolved = [
            n
            for name in names
            for n in _match_glob(name, network) or [resolver.resolve_node(name, option)]
        ]
        if len(set(resolved)) < len(resolved) and option == "--order":
            raise InputError("--order: a node is listed twice")
        return list(dict.fromkeys(resolved))

    if isinstance(hosts, str) and hosts.lower() == "none":
        hosts = ()
    if hosts is not None:
        host_nodes = resolve_nodes("--hosts", hosts)
        network = replace(
            network, hosts=host_nodes, excluded_nodes=network.excluded_nodes - set(host_nodes)
        )
        if not network.elastic:
            network = replace(network, sources=host_nodes)
    if order is None and network.hosts and (order := _find_yates_hosts_file(network.source)):
        log_note(f"{network.source}: a matrix without names follows the order of {order}")
    return network if order is None else replace(network, order=resolve_nodes("--order", order))


def _read_node_list(node_list: NodeList, encoding: str | None) -> Iterable[object]:
    """Return the names in `node_list`: a file with one per line, comma-separated text, or an
    iterable.
    """
    if isinstance(node_list, os.PathLike) or (
        isinstance(node_list, str) and os.path.isfile(node_list)
    ):
        lines = map(str.strip, read_text(node_list, encoding).split("\n"))
        return [line for line in lines if line and line[0] != "#"]
    if isinstance(node_list, str):
        return node_list.split(",")
    if not isinstance(node_list, Iterable):
        raise InputError(f"expected a file or a list of nodes, not {node_list!r}")
    return node_list


def _match_glob(pattern: RawName, network: RawNetwork) -> list[RawName]:
    if not isinstance(pattern, str) or "*" not in pattern:
        return []
    return [node for node in network.nodes if fnmatchcase(str(node), pattern)]


def _find_yates_hosts_file(source: str) -> str | None:
    """YATES lists the rows of its matrices in a file named after the topology."""
    directory, name = os.path.split(source)
    stem, suffix = os.path.splitext(name)
    candidate_paths = (
        os.path.join(directory, *path_parts, f"{stem}.hosts")
        for path_parts in ((), ("..", "hosts"))
    )
    return next(filter(os.path.isfile, candidate_paths), None) if suffix == ".dot" else None
