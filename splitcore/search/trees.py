"""A first routing for a large problem, in which all the users of a source share one tree.

Each source in turn gets a shortest-path tree for the others' load, under a soft maximum of
utilisation that grows sharper with each pass. A source costs one Dijkstra search, however many
users it moves. The linear program is left with the last percent or so.
"""

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.paths.pricing import (
    PathForest,
    compute_shortest_path_trees,
    compute_trees_with_separate_prices,
)

# In the first pass and the last: an arc's price falls by e for each 1/sharpness below the peak.
_SHARPNESS = 8, 60
_MAX_EXPONENT = 50
# The sources of a batch share one search. With fewer batches, too many would choose the same arcs.
_BATCHES_PER_PASS = 32
# Doubling the cost of all traffic weighs as much as this fraction of the peak.
_LENGTH_PENALTY = 0.15
# A tree may reach a near node by a long path. Above this stretch, the user keeps its old path.
_MAX_STRETCH = 2


def route_on_shared_trees(
    model: RoutingModel, good_enough: float, passes: int, deadline: Deadline
) -> PathSet:
    """Return a path for each user of an open model, unless its source's tree is too long for it."""
    assert model.max_cost is not None
    network, capacity = model.network, model.capacity
    trees = _SourceTrees(model)
    utilization = trees.compute_total_utilization()
    length_penalty = (
        _LENGTH_PENALTY * network.cost * capacity / (network.cost * capacity @ utilization)
    )
    rng = np.random.default_rng(0)
    for sharpness in np.geomspace(*_SHARPNESS, passes):
        order = rng.permutation(len(trees.sources))
        for batch in np.array_split(order, min(len(order), _BATCHES_PER_PASS)):
            if (peak := utilization.max()) <= good_enough or deadline.expired:
                break
            old = trees.compute_tree_utilization(trees.arc[batch], trees.load[batch])
            prices = (
                _compute_softmax_terms(utilization - old / 2, sharpness, peak) / peak
                + length_penalty
            ) / capacity
            parent, arc, load = trees.compute_trees(batch, prices)
            # The sources of a batch saw the same prices, so each is evaluated after those before
            # it.
            softmax_sum = _compute_softmax_terms(utilization, sharpness, peak).sum()
            for row, change in enumerate(trees.compute_tree_utilization(arc, load) - old):
                new_softmax_sum = _compute_softmax_terms(
                    utilization + change, sharpness, peak
                ).sum()
                if (new_softmax_sum - softmax_sum) / sharpness + length_penalty @ change < 0:
                    trees.replace_tree(batch[row], parent[row], arc[row], load[row])
                    utilization, softmax_sum = utilization + change, new_softmax_sum
    return trees.extract_paths(
        np.minimum(model.max_cost, _MAX_STRETCH * model.length[model.path_offsets[:-1]])
    )


def _compute_softmax_terms(utilization: Floats, sharpness: float, peak: float) -> Floats:
    """Each arc's term of the soft maximum."""
    return np.exp(np.minimum(sharpness * (utilization / peak - 1), _MAX_EXPONENT))


class _SourceTrees:
    """A row for each source and a column for each node.

    The tree reaches a node from `parent` by `arc`, which is -1 at the root, with `load` Mb/s.
    """

    def __init__(self, model: RoutingModel) -> None:
        self._model, network = model, model.network
        self._size = len(network.nodes)
        self.sources, row = np.unique(model.src, return_inverse=True)
        self._tree_node = row * self._size + model.dst
        rates = np.bincount(self._tree_node, model.demand, len(self.sources) * self._size)
        self._rates: Floats = rates.reshape(-1, self._size).astype(float)
        shortest = compute_shortest_path_trees(network, self.sources, network.cost)[1]
        self.parent, self.arc, self.load = self._reshape_forest(shortest, self._rates)

    def compute_trees(self, rows: Ints, prices: Floats) -> tuple[Ints, Ints, Floats]:
        """`parent`, `arc` and `load` for new trees of some sources, each at its row of `prices`."""
        forest = compute_trees_with_separate_prices(self._model.network, self.sources[rows], prices)
        return self._reshape_forest(forest, self._rates[rows])

    def replace_tree(self, row: int, parent: Ints, arc: Ints, load: Floats) -> None:
        """Give one source a new tree."""
        self.parent[row] = parent
        self.arc[row] = arc
        self.load[row] = load

    def compute_tree_utilization(self, arc: Ints, load: Floats) -> Floats:
        """A row for each tree, with the utilisation that it puts on each arc."""
        capacity = self._model.capacity
        cell = np.arange(len(arc))[:, None] * len(capacity) + np.maximum(arc, 0)
        loads = np.bincount(cell.ravel(), load.ravel(), len(arc) * len(capacity))
        return loads.reshape(len(arc), -1) / capacity

    def compute_total_utilization(self) -> Floats:
        """Of each arc, by all the trees."""
        return self.compute_tree_utilization(self.arc.reshape(1, -1), self.load)[0]

    def extract_paths(self, max_cost: Floats) -> PathSet:
        """Each user's path in its source's tree, if that costs at most its `max_cost`."""
        roots = np.arange(len(self.sources))[:, None] * self._size
        forest = PathForest((self.parent + roots).ravel(), self.arc.ravel())
        users = np.flatnonzero(
            forest.sum_from_root(self._model.network.cost)[self._tree_node] <= max_cost
        )
        return PathSet.from_tree(users, self._tree_node[users], forest.parent, forest.arc)

    def _reshape_forest(self, forest: PathForest, rates: Floats) -> tuple[Ints, Ints, Floats]:
        return (
            forest.parent.reshape(rates.shape) % self._size,
            forest.arc.reshape(rates.shape),
            forest.compute_arc_loads(rates.ravel()).reshape(rates.shape),
        )
