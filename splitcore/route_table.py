"""The routes of a directed problem as plain arrays, for a caller with too many for objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from splitcore.model.arrays import Ints, compute_offsets, get_group_indices
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.model.routes import RouteArrays
from splitcore.plan import Plan, get_packed_routes, replace_plan
from splitcore.problem import LinkId, Problem


class RouteTable(NamedTuple):
    """Demand i has the paths `path_offsets[i]:path_offsets[i + 1]`, each with one of `weights`.

    `hops` has a row for each path: indices into `link_ids`, padded at the end with -1.
    """

    link_ids: Sequence[LinkId]
    path_offsets: Ints
    hops: np.ndarray
    weights: Ints


def replace_routes(plan: Plan, problem: Problem, table: RouteTable) -> Plan:
    """Return `plan` with the routes of `table` at rate 0, except paths that `problem` lacks."""
    network = ArcNetwork.from_problem(problem)
    arc_by_id = {link_id: arc for arc, link_id in enumerate(network.links)}
    arcs = np.array([arc_by_id.get(link_id, -1) for link_id in table.link_ids], dtype=np.int64)
    is_missing = np.append(arcs < 0, False)  # The last entry is for the padding.
    kept = np.flatnonzero(~is_missing[table.hops].any(axis=1) & (table.weights > 0))
    hops = table.hops[kept]
    owner = get_group_indices(table.path_offsets)[kept]
    paths = PathSet(owner, compute_offsets((hops >= 0).sum(axis=1)), arcs[hops[hops >= 0]])
    demand_count = len(problem.demands)
    path_offsets = compute_offsets(np.bincount(owner, minlength=demand_count))
    weights = table.weights[kept].astype(np.int64)
    routes: Any = RouteArrays(
        problem.demands, network, paths, path_offsets, weights, np.zeros(demand_count)
    )
    return replace_plan(plan, routes=routes)


def get_route_table(plan: Plan) -> RouteTable | None:
    """Return the routes of `plan`, or None if it holds them as objects, as a small plan does."""
    routes = get_packed_routes(plan)
    if not isinstance(routes, RouteArrays):
        return None
    lengths = np.diff(routes.paths.start)
    is_hop = np.arange(lengths.max(initial=0)) < lengths[:, None]
    hops = np.full(is_hop.shape, -1, dtype=np.int32)
    hops[is_hop] = routes.paths.arcs
    return RouteTable(routes.network.links, routes.path_offsets, hops, routes.weights)
