"""Resolves the operator's pins against the working links."""

from collections.abc import Mapping
from functools import cache, cached_property

import networkx as nx

from controller_app.compiler.local_routes import ShortestPathRouter
from controller_app.model.pins import Pin, PinHop
from controller_app.model.topology import Arc, NetworkTopology, Pair, Split


class PinResolver:
    """Resolves each pair lazily, so that no event loop iteration takes long."""

    def __init__(
        self, pins: Mapping[Pair, Pin], topology: NetworkTopology, graph: nx.DiGraph
    ) -> None:
        self._pins = pins
        self._topology = topology
        self._get_router = cache(lambda source: ShortestPathRouter(source, topology, graph))
        self._splits: dict[Pair, Split] = {}

    @cached_property
    def _arcs(self) -> dict[PinHop, Arc]:
        arcs: dict[PinHop, Arc] = {}
        for arc in sorted(self._topology.capacity):
            arcs[PinHop(arc.src, arc.src_port, arc.dst)] = arc
            arcs.setdefault(PinHop(arc.src, None, arc.dst), arc)
        return arcs

    def get_split(self, pair: Pair) -> Split:
        """Return a pair's pin, repaired as any route is. It is empty if none of its paths works."""
        if pair not in self._pins or pair[0] not in self._topology.roles:
            return ()
        if pair not in self._splits:
            paths = [
                (tuple(map(self._resolve_hop, hops)), weight) for hops, weight in self._pins[pair]
            ]
            self._splits[pair] = self._get_router(pair[0]).repair_split(
                pair[1], tuple(sorted(paths))
            )
        return self._splits[pair]

    def _resolve_hop(self, hop: PinHop) -> Arc:
        """Return the arc for `hop`. Port 0, which no switch has, denotes a link that is down."""
        return self._arcs.get(hop) or Arc(hop.src, 0, hop.dst, 0)
