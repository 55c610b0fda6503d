"""The search for the k shortest loop-free paths, for many pairs at once.

A path is a shortest path plus a few sidetracks, and its slack is what they add to its cost. Each
pair keeps a pool of branches (a loop-free prefix and the next arc to try). In a round, every pair
takes its branch of least slack and follows shortest paths to the end, leaving one new branch at
each node. This is the deviation search of Martins, Pascoal and Santos, run in step for all pairs,
so that numpy does the work. The few pairs that repeatedly reach their own prefix use Yen's
algorithm, which is slower but polynomial.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from splitcore.model.arrays import Floats, Ints, Mask, compute_offsets
from splitcore.model.deadlines import Deadline
from splitcore.model.network import TIE_BREAK_MODULUS, ArcNetwork
from splitcore.model.pathset import COST_TOLERANCE, PathSet, walk_to_roots

_SLACK_TOLERANCE = 1e-9  # relative tolerance for slacks, which are differences of costs
_EXTRA_ROUNDS = 40
_MAX_TIED_CANDIDATES = 12  # paths to choose among for a pair whose last detours tie


class SidetrackIndex:
    """For each destination, every node's arcs in order of the slack that they add."""

    def __init__(self, network: ArcNetwork, src: Ints, dst: Ints, blocks: Ints) -> None:
        self.network, self.src, self.dst = network, src, dst
        size, tail, head = len(network.nodes), network.tail, network.head
        targets, self.row = np.unique(dst, return_inverse=True)
        cheapest = np.array([arcs[0] for arcs in network.arcs_between.values()])
        ends = head[cheapest].astype(np.int32), tail[cheapest].astype(np.int32)
        reverse_graph = sparse.csr_array((network.cost[cheapest], ends), shape=(size, size))
        distance = csgraph.dijkstra(reverse_graph, indices=targets)
        self.connected: Mask = np.isfinite(distance[self.row, src])

        tail_distance, head_distance = distance[:, tail], distance[:, head]
        useful = np.isfinite(head_distance) & (tail_distance > 0)
        with np.errstate(invalid="ignore"):
            slack = network.cost + head_distance - tail_distance
            slack[slack <= COST_TOLERANCE * tail_distance] = 0
        # Every way out of a block is through its node nearest the target: an arc from
        # that node into the block is a dead end.
        nearest = np.full((blocks.max() + 1, len(targets)), np.inf)
        np.minimum.at(nearest, blocks, np.minimum(tail_distance, head_distance).T)
        useful &= (tail_distance > nearest[blocks].T) | (slack == 0)
        slack[~useful] = np.inf

        node_hashes, self.tie_break_key = (
            network.node_hashes,
            network.compute_tie_break_keys(src, dst),
        )
        keys = np.broadcast_arrays(node_hashes[head], slack, tail)
        self.order = np.lexsort(keys, axis=-1)
        self.slack = np.take_along_axis(slack, self.order, axis=1)
        self.arc_offsets = compute_offsets(np.bincount(tail, minlength=size))
        zeros = np.pad(np.cumsum(self.slack == 0, axis=1), ((0, 0), (1, 0)))
        self.tie_counts = np.diff(zeros[:, self.arc_offsets], axis=1)
        self.node_hashes = node_hashes

    def get_ranked_arc(self, pair: Ints, node: Ints, rank: Ints) -> tuple[Ints, Floats]:
        """Return each pair's arc of the given rank at `node`, and its slack (inf: no such arc)."""
        row, first = self.row[pair], self.arc_offsets[node]
        ties = self.tie_counts[row, node]
        rotation = self.tie_break_key[pair] * self.node_hashes[node] % TIE_BREAK_MODULUS
        index = first + np.where(rank < ties, (rank + rotation) % np.maximum(ties, 1), rank)
        exists = index < self.arc_offsets[node + 1]
        index = np.where(exists, index, 0)
        return self.order[row, index], np.where(exists, self.slack[row, index], np.inf)


class DeviationSearch:
    """The search state. Prefixes are nodes of one tree, whose node 0 is the empty prefix."""

    def __init__(self, sidetracks: SidetrackIndex, min_paths: int, max_paths: int) -> None:
        self.sidetracks, self.min_paths, self.max_paths = sidetracks, min_paths, max_paths
        self.head = sidetracks.network.head
        self.parent = np.zeros(1, dtype=np.int64)
        self.arc = np.full(1, -1)
        self.count = np.zeros(len(sidetracks.src), dtype=np.int64)
        self.found_paths: list[Ints] = [np.zeros((2, 0), dtype=np.int64)]
        self.found_slack: list[Floats] = [np.zeros(0)]
        self.last_slack = np.zeros(len(sidetracks.src))  # the slack of each pair's latest path
        pairs = np.flatnonzero(sidetracks.connected)
        zero = np.zeros_like(pairs)
        # Rows: pair, tree node, node, rank. Then: the prefix's slack, and the slack with the arc.
        self.branches = np.stack([pairs, zero, sidetracks.src[pairs], zero])
        self.slacks = np.zeros((2, len(pairs)))

    def find_paths(self, deadline: Deadline) -> tuple[PathSet, Ints]:
        """Return the paths of the pairs that finished, and the pairs that did not."""
        for _ in range(self.max_paths + 4 * self.min_paths + _EXTRA_ROUNDS):
            if not self.branches.size:
                break
            deadline.raise_if_expired()
            self._run_round()
        unfinished = np.unique(self.branches[0])
        unfinished = unfinished[self.count[unfinished] < self.min_paths]
        pair, tree_node = np.concatenate(self.found_paths, axis=1)
        done = ~np.isin(pair, unfinished)
        pair, tree_node = pair[done], tree_node[done]
        paths = PathSet.from_tree(pair, tree_node, self.parent, self.arc)
        tied = (
            np.concatenate(self.found_slack)[done] * (1 + _SLACK_TOLERANCE) >= self.last_slack[pair]
        )
        optional = tied & (self.last_slack[pair] > 0) & (self.count[pair] > self.min_paths)
        return _select_diverse_paths(paths, optional, self.min_paths), unfinished

    def _run_round(self) -> None:
        pair, slack = self.branches[0], self.slacks[1]
        min_slack = np.full(len(self.count), np.inf)
        np.minimum.at(min_slack, pair, slack)
        tied = np.flatnonzero(slack == min_slack[pair])
        # Among shortest paths the oldest branch differs most from those found. Among longer
        # ones the newest is closest to arriving.
        latest = np.full(len(self.count), -len(pair))
        np.maximum.at(latest, pair[tied], np.where(slack[tied] > 0, tied, -tied))
        taken = np.abs(latest[np.isfinite(min_slack)])
        branches, slacks = self._follow_branches(self.branches[:, taken], self.slacks[0, taken])
        self.slacks[1, taken] = np.inf
        self.branches = np.concatenate([self.branches, *branches], axis=1)
        self.slacks = np.concatenate([self.slacks, *slacks], axis=1)
        pair, slack = self.branches[0], self.slacks[1]
        limit = np.where(slack > 0, self.min_paths, self.max_paths)
        if self.min_paths < self.max_paths:
            limit[(slack > 0) & (slack <= self.last_slack[pair] * (1 + _SLACK_TOLERANCE))] = max(
                self.min_paths, _MAX_TIED_CANDIDATES
            )
        retained = np.flatnonzero(np.isfinite(slack) & (self.count[pair] < limit))
        self.branches, self.slacks = self.branches.take(retained, 1), self.slacks.take(retained, 1)

    def _follow_branches(
        self, taken: Ints, prefix_slack: Floats
    ) -> tuple[list[Ints], list[Floats]]:
        """Follow each branch to its destination or to a loop, and return the new branches."""
        sidetracks = self.sidetracks
        pair, tree_node, node, rank = taken
        branch_index = np.arange(len(pair))
        visited = np.zeros((len(pair), len(sidetracks.network.nodes)), dtype=bool)
        visited[branch_index, sidetracks.src[pair]] = True
        for index, arc in walk_to_roots(tree_node, self.parent, self.arc):
            visited[index, self.head[arc]] = True
        branches, slacks, parents, arcs = [], [], [self.parent], [self.arc]
        tree_size = len(self.parent)
        while len(pair):
            other, extra = self._find_next_rank(pair, node, rank, visited, branch_index)
            remaining = np.flatnonzero(np.isfinite(extra))
            branches.append(
                np.stack([pair[remaining], tree_node[remaining], node[remaining], other[remaining]])
            )
            slacks.append(
                np.stack([prefix_slack[remaining], prefix_slack[remaining] + extra[remaining]])
            )

            arc, extra = sidetracks.get_ranked_arc(pair, node, rank)
            active = np.flatnonzero(~visited[branch_index, self.head[arc]])
            parents.append(tree_node[active])
            arcs.append(arc[active])
            pair, branch_index, node, prefix_slack = (
                pair[active],
                branch_index[active],
                self.head[arc[active]],
                (prefix_slack + extra)[active],
            )
            tree_node = tree_size + np.arange(len(active))
            tree_size += len(active)
            visited[branch_index, node] = True

            arrived = node == sidetracks.dst[pair]
            self.found_paths.append(np.stack([pair[arrived], tree_node[arrived]]))
            self.found_slack.append(prefix_slack[arrived])
            self.count[pair[arrived]] += 1
            self.last_slack[pair[arrived]] = prefix_slack[arrived]
            active = np.flatnonzero(~arrived)
            pair, branch_index, node, prefix_slack, tree_node = (
                pair[active],
                branch_index[active],
                node[active],
                prefix_slack[active],
                tree_node[active],
            )
            rank = np.zeros_like(pair)
        self.parent, self.arc = np.concatenate(parents), np.concatenate(arcs)
        return branches, slacks

    def _find_next_rank(
        self, pair: Ints, node: Ints, rank: Ints, visited: Mask, branch_index: Ints
    ) -> tuple[Ints, Floats]:
        """Return the first rank after `rank` whose arc leads to an unvisited node, and its
        slack."""
        rank, slack = rank.copy(), np.empty(len(pair))
        index = np.arange(len(pair))
        while len(index):
            rank[index] += 1
            arc, extra = self.sidetracks.get_ranked_arc(pair[index], node[index], rank[index])
            slack[index] = extra
            index = index[np.isfinite(extra) & visited[branch_index[index], self.head[arc]]]
        return rank, slack


def _select_diverse_paths(paths: PathSet, optional: Mask, count: int) -> PathSet:
    """Keep enough `optional` paths to give each owner `count`, those that overlap least first."""
    if not optional.any():
        return paths
    owner, hops, kept = paths.owner, np.diff(paths.start), ~optional
    arc_label = paths.label_shared_arcs()
    while True:
        kept_count = np.bincount(owner, kept)[owner]
        candidates = np.flatnonzero(~kept & (kept_count < count))
        if not len(candidates):
            return paths.select_paths(np.flatnonzero(kept))
        used = np.bincount(arc_label, np.repeat(kept, hops))[arc_label]
        overlap = np.add.reduceat(used, paths.start[:-1])
        candidates = candidates[np.lexsort((overlap[candidates], owner[candidates]))]
        kept[candidates[np.unique(owner[candidates], return_index=True)[1]]] = True
