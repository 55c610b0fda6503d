"""The initial paths of a large problem: few enough to list and price quickly."""

import time

import numpy as np

from splitcore.errors import SolverError
from splitcore.model.arrays import Ints, Mask
from splitcore.model.deadlines import Deadline
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.paths.candidates import MAX_SHORTEST_PATHS, find_candidate_paths, get_endpoints
from splitcore.paths.pricing import CheapestPaths
from splitcore.paths.shortest import find_equal_cost_paths, find_shortest_paths
from splitcore.problem import Problem

# With `use_budget`, about this many equal-cost paths are divided among the demands.
_TOTAL_PATH_BUDGET = 300_000
_MIN_PATHS_PER_DEMAND = 2
# A problem is very large if one path per user exceeds both this total and this mean hop count.
_VERY_LARGE_TOTAL_HOPS = 1e6
_VERY_LARGE_MEAN_HOPS = 5
# The problem's size is estimated from the pairs of this many destinations, or fewer if they times
# the arcs would exceed the second number.
_SAMPLE_DESTINATIONS = 16
_SAMPLE_CELLS = 500_000
# A first plan needs one path for each demand. If finding those takes longer than both the time
# limit and this many seconds of processor time, the solve fails at once.
_MAX_OVERRUN_SECONDS = 5.0
# If it takes less than this, a short time limit does not reduce the number of paths.
_NEGLIGIBLE_SECONDS = 0.2
# A first plan on the budgeted paths takes about this many times as long as finding one path each.
_FIRST_PLAN_FACTOR = 4
# Shortest path trees are about this many times as fast as sampling among equal paths.
_TREE_SPEEDUP = 3


def find_initial_paths(
    problem: Problem,
    network: ArcNetwork,
    listed: Mask,
    count: int | None,
    use_budget: bool,
    deadline: Deadline,
) -> PathSet:
    """Return up to `count` of each demand's shortest paths, or its own if they are `listed`.

    On a very large problem each gets one. With `use_budget`, large demands get more than small
    ones, or each gets one if the `deadline` is too near for more.

    Raises:
        TimeLimitError: The `deadline` expired, and `use_budget` is False.
        SolverError: Even one path for each demand would take far longer than the `deadline` allows.
    """
    src, dst = get_endpoints(problem, network)
    unlisted = np.flatnonzero(~listed & (src != dst))
    src, dst = src[unlisted], dst[unlisted]
    max_paths = min(count or MAX_SHORTEST_PATHS, MAX_SHORTEST_PATHS)
    targets = np.unique(dst)
    sample_size = min(_SAMPLE_DESTINATIONS, 1 + _SAMPLE_CELLS // max(1, len(network.tail)))
    sampled_targets = targets[:: 1 + len(targets) // sample_size]
    sampled = np.isin(dst, sampled_targets)
    sample = find_equal_cost_paths(network, src[sampled], dst[sampled], max_paths)
    first_path_indices = np.unique(sample.owner, return_index=True)[1]
    use_trees = bool(len(first_path_indices)) and is_very_large(
        len(unlisted), np.diff(sample.start)[first_path_indices].mean()
    )
    seconds = 0.0
    if deadline.has_time_limit and len(targets) > sample_size:
        started = time.thread_time()
        find_equal_cost_paths(network, src[sampled], dst[sampled], 1)
        seconds = (time.thread_time() - started) * len(targets) / len(sampled_targets)
        seconds /= _TREE_SPEEDUP if use_trees else 1
    if seconds > max(deadline.remaining, _MAX_OVERRUN_SECONDS):
        raise SolverError(
            f"the time limit is too short for any plan: finding one path for each of "
            f"{len(unlisted):,} demands takes about {seconds:,.0f} s"
        )
    if use_trees:
        shortest = CheapestPaths(network, src, dst, network.cost)
        paths = shortest.extract_paths(np.flatnonzero(np.isfinite(shortest.price)))
    elif not use_budget:
        paths = find_shortest_paths(network, src, dst, 1, max_paths, deadline)
    elif seconds > max(deadline.remaining / _FIRST_PLAN_FACTOR, _NEGLIGIBLE_SECONDS):
        warn_of_fewer_paths(deadline)
        paths = find_equal_cost_paths(network, src, dst, 1)
    elif len(sample.owner) * len(unlisted) > _TOTAL_PATH_BUDGET * len(first_path_indices):
        path_counts = _allocate_path_budget(problem, unlisted).clip(max=max_paths)
        paths = find_equal_cost_paths(network, src, dst, path_counts)
    else:
        paths = find_shortest_paths(network, src, dst, 1, max_paths)
    # A search cannot interrupt its shortest path trees either.
    deadline.reserve_time(seconds / 2)
    if not listed.any():
        return paths.remap_owners(unlisted)
    listed_paths = find_candidate_paths(problem, network, np.flatnonzero(listed), None, False)
    return PathSet.merge_by_owner([paths.remap_owners(unlisted), listed_paths])


def warn_of_fewer_paths(deadline: Deadline) -> None:
    """Add the warning that the time limit reduced the initial paths."""
    deadline.add_warning(
        "fewer_initial_paths", "the time limit made the search start from fewer paths"
    )


def is_very_large(user_count: int, hops: float) -> bool:
    """Whether users are so many, and their paths so long, that each should start with just one."""
    return user_count * hops > _VERY_LARGE_TOTAL_HOPS and hops > _VERY_LARGE_MEAN_HOPS


def _allocate_path_budget(problem: Problem, demands: Ints) -> Ints:
    """Divide the path budget among `demands` by rate, or equally if rates are missing or all 0."""
    rates = np.array([demand.rate for demand in problem.demands], dtype=float)[demands]
    # A missing rate reads as NaN.
    sizes = rates if rates.sum() > 0 else np.ones(len(rates))
    return (
        np.ceil(_TOTAL_PATH_BUDGET * sizes / sizes.sum())
        .astype(np.int64)
        .clip(min=_MIN_PATHS_PER_DEMAND)
    )
