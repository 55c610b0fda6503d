"""Mininet `Topo` objects. Mininet is not imported; a `Topo` is recognized by duck typing."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from splitcore.io.raw_model import RawNetwork
from splitcore.io.readers.graph import (
    GraphArc,
    GraphVertex,
    build_network,
    restrict_demands_to_hosts,
)
from splitcore.text.attributes import compute_unshaped_capacities
from splitcore.text.hints import ParseHints


def is_topo(source: object) -> bool:
    """Return whether `source` is an instance of Mininet's `Topo`."""
    return hasattr(source, "iterLinks") and not isinstance(source, type)


def read_topo(topo: Any, hints: ParseHints, default_capacity: float | None) -> RawNetwork:
    """Read the nodes, and each link's `bw` in Mb/s. A switch's datapath id becomes its alias."""
    source = type(topo).__name__
    # Mininet's routers are hosts of a dedicated class, not switches.
    hosts = {
        name
        for name in topo.hosts()
        if "router" not in getattr(topo.nodeInfo(name).get("cls"), "__name__", "").lower()
    }
    vertices = [GraphVertex(source, name, host=name in hosts) for name in topo.nodes()]
    arcs = []
    for src, dst, options in topo.iterLinks(withInfo=True):
        if default_capacity and not options.get("bw") and hosts.isdisjoint((src, dst)):
            options = options | {"bw": default_capacity}
        arcs.append(GraphArc(f"{source}, link {src} - {dst}", src, dst, options, False))
    network = build_network(source, vertices, arcs, hints, {"multigraph": True})
    links = [(edge.src, edge.dst, edge.capacity) for edge in network.edges]
    unshaped = compute_unshaped_capacities(links, network.hosts, source)
    edges = [replace(e, capacity=unshaped.get(n, e.capacity)) for n, e in enumerate(network.edges)]
    aliases = {str(dpid): name for name, dpid in read_datapath_ids(topo).items()} | network.aliases
    network = replace(network, edges=edges, aliases=aliases)
    return restrict_demands_to_hosts(network, network.nodes)


def read_datapath_ids(topo: Any) -> dict[Any, int]:
    """Apply Mininet's rule: the hexadecimal `dpid` option, or the first number in the name.

    Switches whose id is missing, zero or shared with another switch are omitted.
    """
    switches_by_id: dict[int, list[str]] = {}
    for name in topo.switches():
        with suppress(ValueError, IndexError):
            option = str(topo.nodeInfo(name).get("dpid") or "").replace(":", "")
            dpid = int(option, 16) if option else int(re.findall(r"\d+", name)[0])
            switches_by_id.setdefault(dpid, []).append(name)
    return {names[0]: n for n, names in switches_by_id.items() if 0 < n < 2**64 and not names[1:]}
