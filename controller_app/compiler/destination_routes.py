"""Shortest paths by destination, which are the default routes of a large fabric.

A transit switch has one next hop for each destination, so the paths to a destination form a tree.
A pair has one path for each first hop, and is therefore still split only at its ingress switch.

Sets of destinations are bit masks, so one search finds the routes to all of them.
"""

import heapq
import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import networkx as nx

from controller_app.model.topology import Arc, NetworkTopology, Path, Split
from splitcore.dataplane.fallback_routes import SizedPath, weight_paths

# Up to this many edge switches, a group for every pair costs little.
MAX_SMALL_FABRIC_EDGE_COUNT = 32
MAX_HOP_COUNT = 16  # of a route by destination; it bounds the recursion and the number of labels


def is_large_fabric(edge_switch_count: int) -> bool:
    """Return whether idle pairs are forwarded by destination."""
    return edge_switch_count > MAX_SMALL_FABRIC_EDGE_COUNT


class _Distance(NamedTuple):
    cost: int
    hop_count: int


@dataclass(frozen=True, eq=False)
class NextHops:
    """The `arcs` that start a switch's shortest paths to the destinations in `target_mask`."""

    target_mask: int
    hop_count: int
    arcs: tuple[Arc, ...]
    capacities: tuple[float, ...]

    @cached_property
    def neighbors(self) -> tuple[int, ...]:
        """The switch at the far end of each arc."""
        return tuple(arc.dst for arc in self.arcs)

    @cached_property
    def _choices(self) -> list[tuple[Arc, ...]]:
        limits = list(accumulate(self.capacities))
        choices = []
        for position in range(len(limits)):
            index = bisect(limits, (position + 0.5) / len(limits) * limits[-1])
            primary, *others = self.arcs[index:] + self.arcs[:index]
            others.sort(key=lambda arc: arc.dst == primary.dst)
            choices.append((primary, *others[:1]))
        return choices

    def select_arcs(self, target: int) -> tuple[Arc, ...]:
        """Return the arc for transit traffic to `target`, and then its alternate, if there is one.

        Destinations are distributed over the arcs by capacity. The alternate leads to another
        switch if possible.
        """
        return self._choices[target % len(self.arcs)]


class DestinationRoutes:
    """The routes to `targets` in `graph`, which is from `build_routing_graph`."""

    def __init__(
        self, topology: NetworkTopology, graph: nx.DiGraph, targets: Sequence[int]
    ) -> None:
        self._capacity = topology.capacity
        self._graph = graph
        self._bits = {target: 1 << index for index, target in enumerate(targets)}
        self._target_masks = _find_distances(graph, self._bits)
        self._next_hops: dict[int, list[NextHops]] = {}
        self._paths: dict[tuple[int, int], SizedPath[Arc]] = {}
        self._bottlenecks: dict[tuple[tuple[int, ...], int], tuple[float, ...]] = {}

    def get_next_hops(self, switch: int, target: int) -> NextHops | None:
        """Return the next hops from `switch`, or None if `target` is unreachable or too far."""
        if switch not in self._next_hops:
            self._next_hops[switch] = self._compute_next_hops(switch)
        bit = self._bits.get(target, 0)
        for next_hops in self._next_hops[switch]:
            if next_hops.target_mask & bit:
                return next_hops
        return None

    def get_switches_at(self, hop_count: int, target: int) -> list[int]:
        """Return the switches whose route to `target` has `hop_count` hops."""
        bit = self._bits[target]
        return [switch for switch, mask in self._masks_by_hop_count[hop_count] if mask & bit]

    @cached_property
    def _masks_by_hop_count(self) -> dict[int, list[tuple[int, int]]]:
        masks = defaultdict(list)
        for switch, target_masks in self._target_masks.items():
            for distance, mask in target_masks.items():
                masks[distance.hop_count].append((switch, mask))
        return masks

    def get_transit_path(self, switch: int, target: int) -> SizedPath[Arc]:
        """Return the path of transit traffic from `switch` to `target`, and its bottleneck."""
        if switch == target:
            return (), math.inf
        if (switch, target) not in self._paths:
            next_hops = self.get_next_hops(switch, target)
            assert next_hops
            arc = next_hops.select_arcs(target)[0]
            self._paths[switch, target] = self._prepend_arc(arc, target)
        return self._paths[switch, target]

    def get_bottlenecks(self, switches: tuple[int, ...], target: int) -> tuple[float, ...]:
        """Return the bottleneck of each switch's transit path to `target`."""
        if (switches, target) not in self._bottlenecks:
            paths = (self.get_transit_path(switch, target) for switch in switches)
            self._bottlenecks[switches, target] = tuple([bottleneck for _, bottleneck in paths])
        return self._bottlenecks[switches, target]

    def _prepend_arc(self, arc: Arc, target: int) -> tuple[Path, float]:
        suffix, bottleneck = self.get_transit_path(arc.dst, target)
        return (arc, *suffix), min(bottleneck, self._capacity[arc])

    def get_split(self, source: int, target: int, p: int | None, previous: Split = ()) -> Split:
        """Return a path for each first hop, weighted as by `weight_paths`.

        The split is empty with fewer than two first hops, because it would then have one path.
        """
        next_hops = self.get_next_hops(source, target)
        if next_hops is None or len(next_hops.arcs) < 2:
            return ()
        paths = [self._prepend_arc(arc, target) for arc in next_hops.arcs]
        return tuple(sorted(weight_paths(paths, p, source + target, dict(previous))))

    def _compute_next_hops(self, switch: int) -> list[NextHops]:
        """Partition the destinations by the arcs that start their shortest paths from `switch`."""
        result: list[NextHops] = []
        edges = sorted(self._graph.succ[switch].items()) if switch in self._graph else []
        for (cost, hop_count), target_mask in self._target_masks.get(switch, {}).items():
            if not 0 < hop_count <= MAX_HOP_COUNT:
                continue
            classes: list[tuple[int, tuple[Arc, ...]]] = [(target_mask, ())]
            for neighbor, edge in edges:
                remainder = _Distance(cost - edge["weight"], hop_count - 1)
                if served := self._target_masks[neighbor].get(remainder, 0) & target_mask:
                    classes = [
                        *(
                            (m & served, (*arcs, *edge["arcs"]))
                            for m, arcs in classes
                            if m & served
                        ),
                        *((m & ~served, arcs) for m, arcs in classes if m & ~served),
                    ]
            result += (
                NextHops(mask, hop_count, arcs, tuple(map(self._capacity.__getitem__, arcs)))
                for mask, arcs in classes
            )
        return sorted(result, key=lambda next_hops: -next_hops.target_mask.bit_count())


def _find_distances(graph: nx.DiGraph, bits: dict[int, int]) -> dict[int, dict[_Distance, int]]:
    """Return each switch's destinations by distance. This is Dijkstra's algorithm on bit masks."""
    target_masks: dict[int, dict[_Distance, int]] = {switch: {} for switch in graph}
    reached = dict.fromkeys(graph, 0)
    predecessors = {
        switch: [(tail, edge["weight"]) for tail, edge in edges.items()]
        for switch, edges in graph.pred.items()
    }
    pending = {(0, 0): dict(bits)}
    heap = [(0, 0)]
    while heap:
        cost, hop_count = distance = heapq.heappop(heap)
        for switch, candidates in pending.pop(distance).items():
            if not (mask := candidates & ~reached[switch]):
                continue
            reached[switch] |= mask
            target_masks[switch][_Distance(cost, hop_count)] = mask
            for tail, weight in predecessors[switch]:
                if mask & ~reached[tail]:
                    key = cost + weight, hop_count + 1
                    if key not in pending:
                        pending[key] = defaultdict(int)
                        heapq.heappush(heap, key)
                    pending[key][tail] |= mask
    return target_masks
