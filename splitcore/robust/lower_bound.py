"""A bound on the worst peak after a failure, which shows where protection can gain nothing."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from splitcore.errors import SolverError
from splitcore.model.arrays import Ints, Mask, scatter_add
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.paths.pricing import CheapestPaths
from splitcore.robust.repair import SingleFailure
from splitcore.search.cuts import compute_node_bound
from splitcore.search.generation import solve_peak_relaxation

# An ignored arc is given this many times the largest capacity, so that it is seldom the busiest.
_IGNORED_CAPACITY_FACTOR = 1e3


def compute_post_failure_bound(
    model: RoutingModel,
    weights: Ints,
    outage: SingleFailure,
    ignored: Mask,
    min_useful: float,
    deadline: Deadline,
) -> float:
    """No routing of what `outage` leaves connected has a lower peak on the arcs not `ignored`.

    This is the relaxation of the network that is left, over all its paths. It is solved from
    `weights`, and only until a routing reaches `min_useful`, so a bound below that may be loose.
    """
    network = model.network
    surviving_arcs = np.delete(np.arange(len(network.tail)), outage.arcs)
    if ignored[surviving_arcs].all():
        return 0.0
    capacity = np.where(
        ignored, _IGNORED_CAPACITY_FACTOR * network.capacity.max(), network.capacity
    )
    network = replace(
        network,
        links=tuple(network.links[arc] for arc in surviving_arcs.tolist()),
        tail=network.tail[surviving_arcs],
        head=network.head[surviving_arcs],
        capacity=capacity[surviving_arcs],
        cost=network.cost[surviving_arcs],
    )
    shortest = CheapestPaths(network, model.src, model.dst, network.cost)
    users = np.flatnonzero(np.isfinite(shortest.price) & (model.demand > 0))
    if not len(users):
        return 0.0
    paths = replace(shortest.extract_paths(users), owner=np.arange(len(users)))
    failed = RoutingModel(
        network, paths, model.demand[users], "balance", model.p, np.full(len(users), np.inf)
    )
    surviving_paths, old_indices = _select_surviving_paths(model, surviving_arcs, users)
    failed, shortest_indices, new_indices = failed.add_paths(surviving_paths)
    start = scatter_add(weights[old_indices] * 1.0, new_indices, len(failed.owner))
    start[shortest_indices] += failed.reduce_per_user(np.add, start) == 0
    bound = compute_node_bound(failed)
    with suppress(TimeLimitError, SolverError):  # the bound so far still holds
        target = max(bound, min_useful)
        relaxed = solve_peak_relaxation(
            failed, target, failed.compute_shares(start), deadline, gradient_fallback=False
        )
        bound = max(bound, relaxed.bound)
    # A peak that an ignored arc could have caused says nothing of the others.
    max_ignored_utilization = model.demand.sum() / capacity[ignored].min(initial=np.inf)
    return bound if bound > max_ignored_utilization else 0.0


def _select_surviving_paths(
    model: RoutingModel, surviving_arcs: Ints, users: Ints
) -> tuple[PathSet, Ints]:
    """Return the paths of `users` on `surviving_arcs`, and their indices in `model`.

    The paths' arcs and owners are renumbered as indices into those two arrays.
    """
    arc_index = np.full(len(model.capacity), -1)
    arc_index[surviving_arcs] = np.arange(len(surviving_arcs))
    survives = model.paths.reduce_per_path(np.minimum, arc_index) >= 0
    indices = np.flatnonzero(survives & np.isin(model.owner, users))
    paths = model.paths.select_paths(indices)
    return PathSet(np.searchsorted(users, paths.owner), paths.start, arc_index[paths.arcs]), indices
