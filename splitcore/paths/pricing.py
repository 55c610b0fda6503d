"""Each pair's cheapest path at given prices of the arcs, among all its paths or the short ones.

Without a limit on cost this is one Dijkstra search for each source. With one it is a constrained
shortest path, found exactly by keeping at each node every prefix that no other dominates on both
cost and price. Only the pairs whose unconstrained answer is too long pay for that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from splitcore.model.arrays import (
    Floats,
    Ints,
    Mask,
    argmin_per_group,
    compute_offsets,
    get_member_indices,
)
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet

_CELLS_PER_BATCH = 30_000


@dataclass(frozen=True, eq=False)
class PathForest:
    """Paths that share prefixes. Tree node k extends `parent[k]` by `arc[k]`.

    A root is its own parent and has the arc -1.
    """

    parent: Ints
    arc: Ints

    def sum_from_root(self, by_arc: Floats) -> Floats:
        """Return the sum of `by_arc` from the root to each tree node."""
        total, ancestor = np.append(by_arc, 0)[self.arc], self.parent
        while (increment := total[ancestor]).any():
            total, ancestor = total + increment, ancestor[ancestor]
        return total

    def compute_arc_loads(self, rates: Floats) -> Floats:
        """Return the load on each tree node's arc, when `rates` go from the roots to the tree
        nodes.
        """
        inner, subtree_load, ancestor = self.arc >= 0, rates, self.parent
        while inner[ancestor].any():
            subtree_load, ancestor = (
                subtree_load + np.bincount(ancestor, subtree_load, len(subtree_load)),
                ancestor[ancestor],
            )
        return subtree_load * inner


def compute_shortest_path_trees(
    network: ArcNetwork, sources: Ints, prices: Floats
) -> tuple[Floats, PathForest]:
    """Return each tree node's minimum price. Node v of source i is tree node i · nodes + v."""
    arcs = _select_cheapest_arcs(network, prices)
    graph = _build_graph(network, arcs, prices)
    price, predecessors = csgraph.dijkstra(graph, indices=sources, return_predecessors=True)
    return price.ravel(), _build_forest(network, arcs, predecessors)


def compute_trees_with_separate_prices(
    network: ArcNetwork, sources: Ints, prices: Floats
) -> PathForest:
    """Like `compute_shortest_path_trees`, with one row of `prices` for each source.

    One search runs over a copy of the network for each source, because the setup of a search takes
    longer than the search.
    """
    size, (order, first) = len(network.nodes), network.parallel_groups
    copies = np.arange(len(sources))[:, None]
    if len(order) == len(first) - 1:
        arcs = np.broadcast_to(order, prices.shape)
    else:
        bundles = np.append(copies * len(order) + first[:-1], prices.size)
        cheapest = argmin_per_group(prices[:, order].ravel(), bundles)
        arcs = order[cheapest % len(order)].reshape(len(sources), -1)
    tail, head = network.tail[arcs[0]], network.head[arcs[0]]
    heads = (copies * size + head).ravel().astype(np.int32)
    rows = np.append(copies * len(tail) + np.searchsorted(tail, np.arange(size)), len(heads))
    graph = sparse.csr_array(
        (prices[copies, arcs].ravel(), heads, rows.astype(np.int32)), shape=(len(rows) - 1,) * 2
    )
    roots = copies.ravel() * size + sources
    predecessors = csgraph.dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)[
        1
    ]
    return _build_forest(network, arcs, predecessors.reshape(-1, size) - copies * size)


def _select_cheapest_arcs(network: ArcNetwork, prices: Floats) -> Ints:
    """The cheapest of each bundle of parallel arcs, sorted by tail and head."""
    order, first = network.parallel_groups
    return order if len(order) == len(first) - 1 else order[argmin_per_group(prices[order], first)]


def _build_graph(network: ArcNetwork, arcs: Ints, prices: Floats) -> sparse.csr_array:
    size = len(network.nodes)
    rows = np.searchsorted(network.tail[arcs], np.arange(size + 1)).astype(np.int32)
    heads = network.head[arcs].astype(np.int32)
    return sparse.csr_array((prices[arcs], heads, rows), shape=(size, size))


def _build_forest(network: ArcNetwork, arcs: Ints, predecessors: Ints) -> PathForest:
    """`predecessors[i, v]` precedes v from the i-th source, or is negative.

    `arcs` has one arc of each bundle, for all sources or in a row for each.
    """
    size, (order, first) = len(network.nodes), network.parallel_groups
    ends = network.tail[order[first[:-1]]] * size + network.head[order[first[:-1]]]
    row, node = np.nonzero(predecessors >= 0)
    tree_node, tail = row * size + node, predecessors[row, node].astype(np.int64)
    bundle = np.searchsorted(ends, tail * size + node)
    parent, arc = np.arange(predecessors.size), np.full(predecessors.size, -1)
    parent[tree_node] = row * size + tail
    arc[tree_node] = arcs[bundle] if arcs.ndim == 1 else arcs[row, bundle]
    return PathForest(parent, arc)


def compute_pair_distances(network: ArcNetwork, src: Ints, dst: Ints, prices: Floats) -> Floats:
    """The least price of any path between each pair. It is quicker without the paths."""
    sources, row = _index_sources(network, src)
    graph = _build_graph(network, _select_cheapest_arcs(network, prices), prices)
    return csgraph.dijkstra(graph, indices=sources)[row, dst]


def _index_sources(network: ArcNetwork, src: Ints) -> tuple[Ints, Ints]:
    """The distinct nodes of `src`, and each pair's position among them."""
    is_source = np.bincount(src, minlength=len(network.nodes)) > 0
    return np.flatnonzero(is_source), (np.cumsum(is_source) - 1)[src]


class CheapestPaths:
    """`price[i]` is the minimum price of a path from `src[i]` to `dst[i]` within `max_cost[i]`.

    It is inf if there is none. Only cost limits can make this slow; `deadline` then raises
    TimeLimitError between batches.
    """

    def __init__(
        self,
        network: ArcNetwork,
        src: Ints,
        dst: Ints,
        prices: Floats,
        max_cost: Floats | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        size = len(network.nodes)
        sources, row = _index_sources(network, src)
        price, self._forest = compute_shortest_path_trees(network, sources, prices)
        self._end_node = row * size + dst
        self.price = price[self._end_node]
        if max_cost is None or np.isinf(max_cost).all():
            return
        self.price[max_cost <= 0] = np.inf
        too_long = (max_cost > 0) & (
            self._forest.sum_from_root(network.cost)[self._end_node] > max_cost
        )
        batch = np.where(too_long, row * size // _CELLS_PER_BATCH, -1)
        parents, arcs = [self._forest.parent], [self._forest.arc]
        for number in np.unique(batch[too_long]).tolist():
            if deadline and len(arcs) > 1:
                deadline.raise_if_expired()
            pairs, tree_size = np.flatnonzero(batch == number), sum(map(len, arcs))
            found = _solve_constrained_shortest_paths(
                network, src[pairs], dst[pairs], prices, max_cost[pairs]
            )
            self.price[pairs], self._end_node[pairs] = found[0], found[1] + tree_size
            parents.append(found[2].parent + tree_size)
            arcs.append(found[2].arc)
        self._forest = PathForest(np.concatenate(parents), np.concatenate(arcs))

    def extract_paths(self, pairs: Ints) -> PathSet:
        """The cheapest path of each of `pairs`, owned by it. Their prices must be finite."""
        return PathSet.from_tree(
            pairs, self._end_node[pairs], self._forest.parent, self._forest.arc
        )


def find_cheapest_paths(
    model: RoutingModel, prices: Floats, deadline: Deadline | None = None
) -> CheapestPaths:
    """The cheapest paths of an open model's users, given each arc's price for one Mb/s."""
    return CheapestPaths(model.network, model.src, model.dst, prices, model.max_cost, deadline)


def compute_min_prices(
    model: RoutingModel, prices: Floats, deadline: Deadline | None = None
) -> Floats:
    """The least that each user could pay for one Mb/s, on any path that it may take."""
    if model.unrestricted:
        return compute_pair_distances(model.network, model.src, model.dst, prices)
    generated_price = (
        np.inf if model.max_cost is None else find_cheapest_paths(model, prices, deadline).price
    )
    return np.minimum(model.reduce_per_user(np.minimum, model.incidence @ prices), generated_price)


def _solve_constrained_shortest_paths(
    network: ArcNetwork, src: Ints, dst: Ints, prices: Floats, max_cost: Floats
) -> tuple[Floats, Ints, PathForest]:
    """Return each pair's minimum price within `max_cost`, and the tree node where that path ends.

    A cell is a (source, node) pair. Every arc has a positive cost, so a prefix with a loop is
    always dominated by the same prefix without it.
    """
    size = len(network.nodes)
    sources, row = np.unique(src, return_inverse=True)
    max_prefix_cost = _compute_prefix_cost_limits(network, row, dst, max_cost)
    out_arcs, first = (
        network.parallel_groups[0],
        compute_offsets(np.bincount(network.tail, minlength=size)),
    )
    cell = np.arange(len(sources)) * size + sources
    cost, price = np.zeros((2, len(cell)))
    parent, arc = np.arange(len(cell)), np.full(len(cell), -1)
    nondominated, frontier = np.ones(len(cell), dtype=bool), parent
    while len(frontier):
        node = cell[frontier] % size
        next_arc, old = (
            out_arcs[get_member_indices(first, node)],
            np.repeat(frontier, np.diff(first)[node]),
        )
        next_cell, next_cost = (
            cell[old] - network.tail[next_arc] + network.head[next_arc],
            cost[old] + network.cost[next_arc],
        )
        fits = next_cost <= max_prefix_cost[next_cell]
        next_arc, old, next_cell, next_cost = (
            next_arc[fits],
            old[fits],
            next_cell[fits],
            next_cost[fits],
        )
        next_price, touched = (
            price[old] + prices[next_arc],
            np.zeros(len(max_prefix_cost), dtype=bool),
        )
        touched[next_cell] = True
        candidates = np.flatnonzero(nondominated & touched[cell])
        nondominated[candidates], new = np.split(
            _find_nondominated(
                np.append(cell[candidates], next_cell),
                np.append(cost[candidates], next_cost),
                np.append(price[candidates], next_price),
            ),
            [len(candidates)],
        )
        frontier = len(cell) + np.arange(np.count_nonzero(new))
        cell, cost, price, parent, arc, nondominated = (
            np.append(known, increment[new])
            for known, increment in zip(
                (cell, cost, price, parent, arc, nondominated),
                (next_cell, next_cost, next_price, old, next_arc, new),
                strict=True,
            )
        )
    # In a cell, the more a prefix costs the lower its price, so a pair takes the last that fits.
    tree_nodes, target_cell = np.flatnonzero(nondominated), row * size + dst
    order = np.lexsort(
        (np.append(cost[tree_nodes], max_cost), np.append(cell[tree_nodes], target_cell))
    )
    latest = np.maximum.accumulate(np.where(order < len(tree_nodes), np.arange(len(order)), 0))
    end_node = tree_nodes[
        order[latest[np.argsort(order)[len(tree_nodes) :]]].clip(max=len(tree_nodes) - 1)
    ]
    found = (cell[end_node] == target_cell) & (cost[end_node] <= max_cost)
    return np.where(found, price[end_node], np.inf), end_node, PathForest(parent, arc)


def _find_nondominated(cell: Ints, cost: Floats, price: Floats) -> Mask:
    """Return whether each prefix is Pareto-optimal in `cost` and `price` within its `cell`.

    The first wins a tie.
    """
    by_price = np.argsort(price, kind="stable")
    rank = np.lexsort((cost[by_price], cell[by_price]))
    order = by_price[rank]
    # Each cell's ranks lie below those of the cells before it, so one running minimum serves all.
    level = np.searchsorted(price[by_price], price[order]) - cell[order] * len(cell)
    nondominated = np.empty(len(cell), dtype=bool)
    nondominated[order] = np.diff(np.minimum.accumulate(level), prepend=len(cell)) < 0
    return nondominated


def _compute_prefix_cost_limits(
    network: ArcNetwork, row: Ints, dst: Ints, max_cost: Floats
) -> Floats:
    """The most that a prefix may cost in each cell, and still reach one of its source's targets."""
    size, rows, top = len(network.nodes), row.max() + 1, 2 * max_cost.max()
    cost_limit = np.zeros((rows, size))
    np.maximum.at(cost_limit, (row, dst), max_cost)
    row, dst = np.nonzero(cost_limit)
    # Search backwards, from an extra node for each source that leads to all its targets.
    order, first = network.parallel_groups
    arcs = order[first[:-1]]
    ends = np.append(network.head[arcs], size + row), np.append(network.tail[arcs], dst)
    graph = sparse.csr_array(
        (np.append(network.cost[arcs], top - cost_limit[row, dst]), np.array(ends, dtype=np.int32)),
        shape=(size + rows,) * 2,
    )
    distance = csgraph.dijkstra(graph, indices=size + np.arange(rows))
    return (top * (1 + 1e-9) - distance[:, :size]).ravel()
