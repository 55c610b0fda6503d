"""Single failures, and the rule by which the controller moves weight before it plans again.

The weight of a pair's broken paths goes to its other paths by `apportionment.after_failure`, which
the controller calls too. A pair with no other path takes the shortest that are left, weighted by
capacity, by `fallback_routes`, which the controller also calls.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, count

import numpy as np

from splitcore.dataplane.apportionment import get_tie_offset
from splitcore.dataplane.fallback_routes import enumerate_shortest_paths, weight_paths
from splitcore.dataplane.hash_table import build_hash_table
from splitcore.model.arrays import Ints
from splitcore.model.network import ArcNetwork
from splitcore.paths.candidates import find_candidate_paths, get_endpoints
from splitcore.problem import LinkId, Node, Problem

_TREE_CACHE_SIZE = 4_096
_COST_TOLERANCE = 1e-12

Arcs = tuple[int, ...]
Split = list[tuple[Arcs, float]]  # each path with its share
_OutArcs = defaultdict[int, list[tuple[int, int, float]]]  # (arc, head, cost) by tail


@dataclass(frozen=True)
class SingleFailure:
    """A failed physical link, with its directed links, or a failed switch."""

    name: str
    links: tuple[LinkId, ...]
    node: Node | None
    arcs: Arcs


def list_single_failures(
    problem: Problem, network: ArcNetwork, failure_kind: str
) -> list[SingleFailure]:
    """Return every single failure of `links` or `nodes`.

    A cut takes both directions, so the n-th arc from a to b fails with the n-th from b to a.
    """
    ends = [
        (network.nodes[tail], network.nodes[head])
        for tail, head in zip(network.tail.tolist(), network.head.tolist(), strict=True)
    ]
    if failure_kind == "nodes":
        incident_arcs: dict[Node, list[int]] = defaultdict(list)
        for arc, pair in enumerate(ends):
            for node in pair:
                incident_arcs[node].append(arc)
        return [
            SingleFailure(str(node), (), node, tuple(arcs)) for node, arcs in incident_arcs.items()
        ]
    physical_links: list[list[int]] = []
    unpaired: dict[tuple[Node, Node], list[list[int]]] = defaultdict(list)
    for arc, (src, dst) in enumerate(ends):
        if unpaired[dst, src]:
            unpaired[dst, src].pop(0).append(arc)
        else:
            physical_links.append([arc])
            unpaired[src, dst].append(physical_links[-1])
    found, parallel_counts = [], Counter(frozenset(ends[arcs[0]]) for arcs in physical_links)
    for arcs in physical_links:
        src, dst = ends[arcs[0]]
        name = f"{src} {'>' if problem.directed and len(arcs) == 1 else '-'} {dst}"
        links = tuple(dict.fromkeys(network.links[arc] for arc in arcs))
        if parallel_counts[frozenset((src, dst))] > 1:
            name += f" [{', '.join(map(str, links))}]"
        found.append(SingleFailure(name, links, None, tuple(arcs)))
    return found


class FallbackRouter:
    """Routes a user that has lost every path. A `p` of None shares equally, as ECMP does.

    User i is demand `routed[i]`. A user that lists its paths is restricted to them.
    """

    def __init__(self, problem: Problem, network: ArcNetwork, routed: Ints, p: int | None) -> None:
        self._p, self._network = p, network
        self._src, self._dst = (ends[routed].tolist() for ends in get_endpoints(problem, network))
        self._tail, self._capacity = network.tail.tolist(), network.capacity.tolist()
        self._arcs = list(zip(count(), network.head.tolist(), network.cost.tolist()))
        self._out_arcs: _OutArcs = defaultdict(list)
        for tail, arc in zip(self._tail, self._arcs, strict=True):
            self._out_arcs[tail].append(arc)
        # The controller breaks ties by the sum of the two datapath ids.
        self.ids = [n if isinstance(n, int) else index for index, n in enumerate(network.nodes)]
        ends = zip(self._src, self._dst, strict=True)
        self.tie_break_keys = np.array(
            [get_tie_offset(self.ids[a], self.ids[b]) for a, b in ends], np.int64
        )
        users = {
            index: user
            for user, index in enumerate(routed.tolist())
            if problem.demands[index].paths
        }
        self._listed: dict[int, list[Arcs]] = {user: [] for user in users.values()}
        if users:
            paths = find_candidate_paths(problem, network, np.array([*users]), None, False)
            split_arcs = np.split(paths.arcs, paths.start[1:-1])
            for index, arcs in zip(paths.owner, split_arcs, strict=False):
                self._listed[users[index]].append(tuple(arcs.tolist()))
        self._get_cached_tree = lru_cache(_TREE_CACHE_SIZE)(self._compute_predecessor_arcs)

    def compute_splits(self, outage: SingleFailure, users: Iterable[int]) -> dict[int, Split]:
        """Return the split of each of `users`. It is empty for one that is cut off."""
        splits, by_source = {}, defaultdict(list)
        for user in users:
            if user in self._listed:
                splits[user] = self._weight_paths(
                    user, self._find_shortest_listed_paths(user, outage)
                )
            else:
                by_source[self._src[user]].append(user)
        for source, source_users in by_source.items():
            paths = self._find_shortest_paths(
                source, [self._dst[user] for user in source_users], outage
            )
            splits |= {
                user: self._weight_paths(user, paths.get(self._dst[user], []))
                for user in source_users
            }
        return splits

    def _weight_paths(self, user: int, paths: Sequence[tuple[Arcs, float]]) -> Split:
        rotation = self.ids[self._src[user]] + self.ids[self._dst[user]]
        total = self._p or len(paths)
        return [(arcs, weight / total) for arcs, weight in weight_paths(paths, self._p, rotation)]

    def _find_shortest_listed_paths(
        self, user: int, outage: SingleFailure
    ) -> list[tuple[Arcs, float]]:
        failed_arcs = set(outage.arcs)
        costs = {
            k: self._network.cost[[*k]].sum() for k in self._listed[user] if not failed_arcs & {*k}
        }
        min_cost = min(costs.values(), default=0) * (1 + _COST_TOLERANCE)
        return [(k, min(self._capacity[arc] for arc in k)) for k in costs if costs[k] <= min_cost]

    def _find_shortest_paths(
        self, source: int, targets: list[int], outage: SingleFailure
    ) -> dict[int, list[tuple[Arcs, float]]]:
        """Return the shortest paths to `targets`, with their bottlenecks."""
        # Where an intact shortest path remains, a search among those paths alone gives the same
        # result, in the same order.
        intact = self._select_ancestors(self._get_cached_tree(source, ()), targets)
        out_arcs: _OutArcs = defaultdict(list)
        for arc in sorted(chain.from_iterable(intact.values())):
            out_arcs[self._tail[arc]].append(self._arcs[arc])
        last = self._compute_predecessor_arcs(source, outage.arcs, out_arcs)
        if not last.keys() >= intact.keys() & targets:
            last = self._get_cached_tree(source, outage.arcs)
        return enumerate_shortest_paths(
            source,
            self._select_ancestors(last, targets).items(),
            self._tail.__getitem__,
            self._capacity.__getitem__,
        )

    def _select_ancestors(
        self, last: dict[int, list[int]], targets: list[int]
    ) -> dict[int, list[int]]:
        """Return the items of `last` for `targets` and for the nodes on their shortest paths."""
        needed = frontier = set(targets) & last.keys()
        while frontier := {self._tail[arc] for node in frontier for arc in last[node]} - needed:
            needed = needed | frontier
        return {node: arcs for node, arcs in last.items() if node in needed}

    def _compute_predecessor_arcs(
        self, source: int, down: Arcs, out_arcs: _OutArcs | None = None
    ) -> dict[int, list[int]]:
        """Return the last arcs of the shortest paths to each node, in Dijkstra's order."""
        out_arcs = self._out_arcs if out_arcs is None else out_arcs
        failed_arcs, distance = set(down), [math.inf] * len(self._network.nodes)
        predecessor_arcs: dict[int, list[int]] = {source: []}
        settled: dict[int, list[int]] = {}
        heap, pushed = [(0.0, 0, source)], 0
        while heap:
            node_distance, _, node = heapq.heappop(heap)
            if node in settled:
                continue
            settled[node] = predecessor_arcs[node]
            for arc, head, cost in out_arcs[node]:
                if head in settled or arc in failed_arcs:
                    continue
                if (head_distance := node_distance + cost) < distance[head] * (1 - _COST_TOLERANCE):
                    distance[head], predecessor_arcs[head], pushed = (
                        head_distance,
                        [arc],
                        pushed + 1,
                    )
                    heapq.heappush(heap, (head_distance, pushed, head))
                elif head_distance <= distance[head] * (1 + _COST_TOLERANCE):
                    predecessor_arcs[head].append(arc)
        return settled


@lru_cache(65_536)
def compute_failover_shares(weights: tuple[int, ...], alive: tuple[bool, ...]) -> list[float]:
    """Return each bucket's share once Open vSwitch has seen the ports of some die, but not of all.

    A dead hash slot takes the bucket of the next live one, which is not in proportion to weights.
    """
    table = build_hash_table(weights)
    # If p exceeds the slot count, a light bucket may have no slot. It can still be failed over to.
    slots = [*table, *sorted(set(range(len(weights))) - set(table))]
    inherited = [0] * len(weights)
    next_live_bucket = next(bucket for bucket in slots if alive[bucket])
    for bucket in reversed(slots):
        if alive[bucket]:
            next_live_bucket = bucket
        else:
            inherited[next_live_bucket] += 1
    total = sum(weights)
    kept = [weight * is_alive / total for weight, is_alive in zip(weights, alive, strict=True)]
    share_per_slot = (1 - sum(kept)) / max(1, sum(inherited))
    return [share + share_per_slot * count for share, count in zip(kept, inherited, strict=True)]
