"""Routes that need no solver: shortest paths, repairs after a failure, and broadcast trees."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from operator import attrgetter

import networkx as nx

from controller_app.compiler.weights import apportion_slots, redistribute_weights
from controller_app.model.topology import Arc, NetworkTopology, Path, Split
from splitcore.dataplane.apportionment import get_tie_offset
from splitcore.dataplane.fallback_routes import enumerate_shortest_paths, weight_paths
from splitcore.dataplane.rendezvous import choose_index, compute_hash

_COST_UNITS = 10**9  # Units per cost of 1. Integer sums are exact, so equal-cost paths stay equal.
AVOIDED_COST = 10**30  # above the length of any path, in those units
_FAULTY_PENALTY = 10**6  # in multiples of AVOIDED_COST; above the hop count of any path


def _get_penalty(topology: NetworkTopology, arc: Arc) -> int:
    return _FAULTY_PENALTY if arc in topology.faulty else int(arc in topology.avoided)


def normalize_weights(weighted_paths: Iterable[tuple[Path, float]], p: int) -> Split:
    """Apportion `p` among `weighted_paths` in proportion to their weights."""
    paths, sizes = zip(*weighted_paths, strict=True)
    return tuple((path, w) for path, w in zip(paths, apportion_slots(sizes, p), strict=True) if w)


def redistribute_failed_weight(split: Split, alive: Sequence[bool]) -> Split:
    """Move the weight of a split's broken paths to those that are `alive`. Empty if none is."""
    if all(alive):
        return split
    first_path = split[0][0]
    rotation = get_tie_offset(first_path[0].src, first_path[-1].dst)
    moved = redistribute_weights(tuple(weight for _, weight in split), tuple(alive), rotation)
    return tuple((path, weight) for (path, _), weight in zip(split, moved, strict=True) if weight)


def build_routing_graph(
    topology: NetworkTopology, cost_of: Callable[[Arc], float] | None = None
) -> nx.DiGraph:
    """Return a graph with one edge per adjacent switch pair, holding its minimum-cost parallel
    arcs.
    """
    graph = nx.DiGraph(weighted=bool(cost_of or topology.avoided))
    graph.add_nodes_from(topology.roles)
    for arc in sorted(topology.capacity):
        cost = max(1, round(cost_of(arc) * _COST_UNITS)) if cost_of else 1
        cost += AVOIDED_COST * _get_penalty(topology, arc)
        edge = graph.get_edge_data(arc.src, arc.dst)
        if edge is None or cost < edge["weight"]:
            graph.add_edge(arc.src, arc.dst, weight=cost, arcs=[arc])
        elif cost == edge["weight"]:
            edge["arcs"].append(arc)
    return graph


def _compute_tail_hashes(arcs: Iterable[Arc]) -> list[int]:
    """Hash `arcs` by their tail, so that one tree prefers the same few switches for all its
    targets. Parallel arcs must be adjacent.
    """
    return [
        compute_hash(tail, parallel_index)
        for tail, parallel_arcs in groupby(arcs, attrgetter("src"))
        for parallel_index, _ in enumerate(parallel_arcs)
    ]


class ShortestPathRouter:
    """The shortest paths from one switch. They minimize faulty, then avoided arcs."""

    def __init__(self, source: int, topology: NetworkTopology, graph: nx.DiGraph) -> None:
        self.source = source
        self._topology = topology
        self._graph = graph

    @cached_property
    def _search_result(self) -> tuple[dict[int, list[int]], dict[int, int]]:
        """Return the predecessors and the distance of each reachable switch."""
        if self._graph.graph["weighted"]:
            predecessors, distances = nx.dijkstra_predecessor_and_distance(self._graph, self.source)
        else:  # the same, and several times as fast
            predecessors, distances = nx.predecessor(self._graph, self.source, return_seen=True)
        return predecessors, distances

    @cached_property
    def _last_arcs(self) -> dict[int, list[Arc]]:
        """Return the arcs into each switch, which comes after the switches that lead to it."""
        predecessors, distances = self._search_result
        edge = self._graph.get_edge_data
        return {
            switch: [
                arc
                for predecessor in predecessors[switch]
                for arc in edge(predecessor, switch)["arcs"]
            ]
            for switch in distances
        }

    @cached_property
    def _paths(self) -> dict[int, list[tuple[Path, float]]]:
        """Return the paths to each switch, with their bottlenecks."""
        return enumerate_shortest_paths(
            self.source,
            self._last_arcs.items(),
            attrgetter("src"),
            self._topology.capacity.__getitem__,
        )

    def get_shortest_split(self, target: int, p: int | None, previous: Split = ()) -> Split:
        """Weight the shortest paths by their bottlenecks, or equally where p is None."""
        split = weight_paths(self._paths.get(target, ()), p, self.source + target, dict(previous))
        return tuple(split if p is None else sorted(split))

    def repair_split(self, target: int, split: Split) -> Split:
        """Move the weight of broken or needlessly avoided paths to the rest, if any are left."""
        preferred = self._topology.preferred_arc_set
        alive = [preferred.issuperset(path) for path, _ in split]
        # A working path with no avoided arc shows that none is needed, without a search.
        if self._topology.avoided and split and not any(alive):
            working = self._topology.capacity
            unavoidable = self._search_result[1].get(target, 0) // AVOIDED_COST
            alive = [
                all(map(working.__contains__, path))
                and sum(_get_penalty(self._topology, arc) for arc in path) <= unavoidable
                for path, _ in split
            ]
        return redistribute_failed_weight(split, alive)

    def build_broadcast_tree(self) -> Mapping[int, list[Arc]]:
        """Return the outgoing arcs of each switch on a tree to all host ports, leaves first."""
        children: dict[int, list[Arc]] = {switch: [] for switch in self._last_arcs}
        tree = {}
        for switch, arcs in reversed(self._last_arcs.items()):
            if children[switch] or self._topology.roles[switch].hosts or not arcs:
                tree[switch] = sorted(children[switch])
                if arcs:
                    max_capacity = max(map(self._topology.capacity.__getitem__, arcs))
                    widest_arcs = [
                        arc for arc in arcs if self._topology.capacity[arc] == max_capacity
                    ]
                    arc = widest_arcs[choose_index(_compute_tail_hashes(widest_arcs), self.source)]
                    children[arc.src].append(arc)
        return tree
