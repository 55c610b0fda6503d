"""Every path of an open model, where they are few. A bound over those is a bound over all."""

from dataclasses import replace

import numpy as np

from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.paths.pricing import compute_shortest_path_trees

_MAX_STEPS_PER_PATH = 30


def enumerate_all_paths(model: RoutingModel, max_paths: int) -> RoutingModel | None:
    """Return the closed model with all paths that `model` allows, or None if over `max_paths`."""
    if model.max_cost is None:
        return model
    if len(model.owner) > max_paths:
        return None
    network, size = model.network, len(model.network.nodes)
    targets, row = np.unique(model.dst, return_inverse=True)
    distance_to_target = compute_shortest_path_trees(network.transposed, targets, network.cost)[
        0
    ].reshape(-1, size)
    out_arcs: list[list[tuple[int, int, float]]] = [[] for _ in range(size)]
    for arc, (tail, head) in enumerate(zip(network.tail, network.head.tolist(), strict=True)):
        out_arcs[tail].append((arc, head, float(network.cost[arc])))

    paths: list[tuple[int, tuple[int, ...]]] = []
    steps = _MAX_STEPS_PER_PATH * max_paths
    for user in np.flatnonzero(model.max_cost).tolist():
        src, dst = int(model.src[user]), int(model.dst[user])
        # A finite limit also rules out the nodes from which the destination cannot be reached.
        max_prefix_cost = (
            min(model.max_cost[user], 2 * network.cost.sum()) - distance_to_target[row[user]]
        ).tolist()
        stack: list[tuple[int, int, float, tuple[int, ...]]] = [(src, 1 << src, 0.0, ())]
        while stack:
            node, visited, prefix_cost, arcs = stack.pop()
            steps -= 1
            if steps < 0 or len(paths) > max_paths:
                return None
            if node == dst:
                paths.append((user, arcs))
                continue
            stack += [
                (head, visited | 1 << head, prefix_cost + cost, (*arcs, arc))
                for arc, head, cost in out_arcs[node]
                if not visited >> head & 1 and prefix_cost + cost <= max_prefix_cost[head]
            ]
    return replace(model.add_paths(PathSet.from_pairs(paths))[0], max_cost=None)
