"""Each pair's equal shortest paths, without a search.

Count the shortest paths from every node to each destination. That numbers a pair's paths, and the
path of a given number is read off arc by arc, for all pairs at once.
"""

import numpy as np

from splitcore.model.arrays import GOLDEN_RATIO_CONJUGATE, Ints, compute_offsets, get_group_indices
from splitcore.model.network import TIE_BREAK_MODULUS, ArcNetwork
from splitcore.model.pathset import COST_TOLERANCE, PathSet
from splitcore.paths.pricing import compute_shortest_path_trees


def sample_equal_cost_paths(network: ArcNetwork, src: Ints, dst: Ints, max_paths: Ints) -> PathSet:
    """Return each pair's shortest paths or, if over `max_paths`, an evenly spread sample."""
    size, (targets, row) = len(network.nodes), np.unique(dst, return_inverse=True)
    distance, forest = compute_shortest_path_trees(network.transposed, targets, network.cost)
    # A cell is a (destination, node) pair. List the arcs on shortest paths, by cell.
    order = network.parallel_groups[0]
    cells = np.arange(len(targets))[:, None] * size
    tail_cell, head_cell = cells + network.tail[order], cells + network.head[order]
    head_distance, tail_distance = distance[head_cell], distance[tail_cell]
    on_shortest_path = (head_distance < tail_distance) & (
        head_distance + network.cost[order] <= tail_distance * (1 + COST_TOLERANCE)
    )
    # Keep the tree arc, so that a cost lost to rounding does not leave a node without a next hop.
    on_shortest_path = (on_shortest_path & np.isfinite(tail_distance)) | (
        forest.arc[tail_cell] == order
    )
    tail_cell, head_cell, arc = (
        tail_cell[on_shortest_path],
        head_cell[on_shortest_path],
        order[np.nonzero(on_shortest_path)[1]],
    )
    count = at_target = (np.arange(len(distance)) % size == np.repeat(targets, size)) * 1.0
    for _ in range(size):
        before, count = (
            count,
            np.minimum(at_target + np.bincount(tail_cell, count[head_cell], len(at_target)), 1e250),
        )
        if np.array_equal(before, count):
            break

    # A cell's steps divide the numbers from 0 to 1 in proportion to the paths that they lead to.
    width, first = (
        count[head_cell] / count[tail_cell],
        np.searchsorted(tail_cell, np.arange(len(at_target) + 1)),
    )
    total = np.cumsum(width) - width
    low = total - total[first[tail_cell]]
    cell = row * size + src
    sample_count = np.minimum(count[cell], max_paths).astype(np.int64)
    pair = get_group_indices(compute_offsets(sample_count))
    # Stratified sampling: divide a pair's path numbers into equal ranges and take one from each.
    stratum, paths = np.arange(len(pair)) - compute_offsets(sample_count)[pair], count[cell][pair]
    jitter = (
        network.compute_tie_break_keys(src, dst)[pair] / TIE_BREAK_MODULUS
        + stratum * GOLDEN_RATIO_CONJUGATE
    ) % 1
    begin, end = (np.floor(index * paths / sample_count[pair]) for index in (stratum, stratum + 1))
    number = (begin + np.floor(jitter * (end - begin)) + 0.5) / paths
    cell, active, steps = cell[pair], np.arange(len(pair)), []
    while len(active):
        step = first[cell]
        forks = np.flatnonzero(first[cell + 1] > step + 1)
        step_index = np.searchsorted(total, total[step[forks]] + number[forks], side="right") - 1
        step[forks] = np.clip(step_index, step[forks], first[cell[forks] + 1] - 1)
        steps.append((active, arc[step]))
        unfinished = at_target[head_cell[step]] == 0
        active, step = active[unfinished], step[unfinished]
        # Where the path count exceeds float precision, the jitter supplies further digits.
        number = ((number[unfinished] - low[step]) / width[step] + 1e-13 * jitter[active]).clip(
            0, 1
        )
        cell = head_cell[step]
    return PathSet.from_steps(pair, steps)
