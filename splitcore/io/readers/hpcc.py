"""Topology files of the HPCC ns-3 simulator and its forks.

The first line has the node, switch and link counts, and the second lists the switches. Each
following line is "src dst rate delay error_rate". Every other node is a host.
"""

from splitcore.errors import InputError
from splitcore.io.raw_model import RawNetwork
from splitcore.io.readers.graph import (
    GraphArc,
    GraphVertex,
    build_network,
    restrict_demands_to_hosts,
)
from splitcore.io.readers.repetita import iter_tokenized_lines
from splitcore.text import limits
from splitcore.text.hints import ParseHints
from splitcore.text.messages import log_note, quote_value


def read_network(text: str, source: str, hints: ParseHints) -> RawNetwork:
    """Read a file whose first two lines matched the pattern in `format_detection`."""
    (location, counts), (_, switch_ids), *rows = iter_tokenized_lines(text, source)
    node_count, switch_count, link_count = map(int, counts)
    limits.check_limit(limits.NODES, node_count, "nodes", location)
    switches = set(map(int, switch_ids))
    if len(switches) != switch_count:
        raise InputError(
            f"{location}: it declares {switch_count} switches, but lists {len(switches)}"
        )
    if len(rows) < link_count:
        raise InputError(f"{location}: it declares {link_count} links, but there are {len(rows)}")
    if len(rows) > link_count:
        log_note(f"{rows[link_count][0]}: lines after the {link_count} declared links are ignored")
    vertices = [
        GraphVertex(location, node, host=node not in switches) for node in range(node_count)
    ]
    arcs = []
    for location, words in rows[:link_count]:
        if len(words) < 3:
            line = quote_value(" ".join(words))
            raise InputError(f"{location}: expected 'src dst rate delay error_rate', not {line}")
        arcs.append(GraphArc(location, words[0], words[1], {"capacity": words[2]}, False))
    network = build_network(source, vertices, arcs, hints, {"multigraph": True})
    return restrict_demands_to_hosts(network, network.nodes)
