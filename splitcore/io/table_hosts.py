"""Hosts in a table of links, which has no node list to declare them."""

import re
from collections import Counter
from dataclasses import replace

from splitcore.io.raw_model import RawNetwork
from splitcore.text.messages import format_truncated_list, log_note

_HOST_NAME = re.compile(r"(?i)(h|host|server|srv|client)[-_ ]?\d[\d_.-]*(s\d+)?")


def mark_table_hosts(network: RawNetwork) -> RawNetwork:
    """Return `network` with its hosts as the endpoints of generated demands.

    If the table types no node as a host, a host is a node with a name such as h1 or server-2, whose
    only neighbor has another kind of name.
    """
    hosts = network.hosts
    if not hosts:
        adjacent = {frozenset((edge.src, edge.dst)) for edge in network.edges}
        degrees = Counter(node for pair in adjacent for node in pair)
        endpoints = dict.fromkeys(end for edge in network.edges for end in (edge.src, edge.dst))
        named = {node for node in degrees if _HOST_NAME.fullmatch(str(node))}
        if any(pair <= named for pair in adjacent):
            return network
        hosts = [node for node in endpoints if node in named and degrees[node] == 1]
        if len(hosts) < 2:
            return network
        log_note(
            f"{network.source}: {format_truncated_list(hosts)} are taken as hosts; "
            "--hosts names others"
        )
    return replace(network, hosts=hosts, sources=hosts)
