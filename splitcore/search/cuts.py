"""Cut bounds, which need no solver and account for the granularity that the relaxations ignore."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from splitcore.model.arrays import Floats, Ints, compute_offsets, get_member_indices
from splitcore.model.instance import RoutingModel
from splitcore.paper.rounding import round_optimally

_MAX_SLOTS = 1e8
_MAX_MIN_CUT_USERS = 16


def compute_user_rate_limits(model: RoutingModel) -> Floats:
    """The most that each user can send alone: the paper's C_K, for real capacities and any K.

    A user's p slots cross every cut between its ends, so no more fits than Jefferson's rule places
    on the arcs of one. The cuts tried are its two ends, its own paths' bottlenecks if it may take
    no others, and for the largest users the worst of all.
    """
    rate_limit = round_optimally(model.bottleneck, model.path_offsets, model.p)[1]
    if model.max_cost is not None:
        rate_limit[model.max_cost > 0] = np.inf
    for user_nodes, arc_nodes in get_endpoint_arrays(model):
        nodes, index = np.unique(user_nodes, return_inverse=True)
        rate_limit = np.minimum(
            rate_limit, _compute_slot_capacity(model, nodes, arc_nodes, model.p)[index]
        )
    if model.max_cost is not None:
        level = compute_node_bound(model) if model.objective == "balance" else 1
        # There is nothing to learn about a user that fits on one of its paths.
        size = np.minimum(model.demand / level, rate_limit)
        size[size <= model.reduce_per_user(np.maximum, model.bottleneck)] = 0
        largest = np.argsort(-size, kind="stable")[
            : min(_MAX_MIN_CUT_USERS, np.count_nonzero(size))
        ]
        for user in largest[size[largest] > _compute_solo_rates(model, largest)].tolist():
            rate_limit[user] = _compute_min_cut_limit(model, user, float(rate_limit[user]))
    return rate_limit


def _compute_solo_rates(model: RoutingModel, users: Ints) -> Floats:
    """Return a rate that each of `users` can send alone, by a split over its shortest paths."""
    if not len(users):
        return np.zeros(0)
    indices = get_member_indices(model.path_offsets, users)
    offsets = compute_offsets(model.path_counts[users])
    bottleneck = model.bottleneck[indices] * (model.detour[indices] == 0)
    shares = round_optimally(bottleneck, offsets, model.p)[0] / model.p
    paths = model.paths.select_paths(indices)
    hops = np.diff(paths.start)
    labels = paths.label_shared_arcs()
    utilization = np.bincount(labels, np.repeat(shares, hops))[labels] / model.capacity[paths.arcs]
    return 1 / np.maximum.reduceat(utilization, paths.start[offsets[:-1]])


def compute_node_bound(model: RoutingModel) -> float:
    """A bound from the links at each source and destination. It holds for any paths and any p."""
    bounds, size = [], len(model.network.nodes)
    for user_nodes, arc_nodes in get_endpoint_arrays(model):
        node_capacity = np.bincount(arc_nodes, model.capacity, size)
        if model.objective == "balance":
            bounds.append(
                (
                    np.bincount(user_nodes, model.demand, size)[user_nodes]
                    / node_capacity[user_nodes]
                ).max()
            )
            continue
        total = np.minimum(
            node_capacity,
            np.bincount(user_nodes, np.minimum(model.demand, node_capacity[user_nodes]), size),
        )
        if model.objective == "throughput":
            bounds.append(total.sum())
        else:
            bounds.append(np.log(total[user_nodes] / np.bincount(user_nodes)[user_nodes]).sum())
    return float(model.get_tightest_bound(*bounds))


def round_up_peak_bound(model: RoutingModel, bound: float) -> float:
    """Raise a valid bound on the peak utilisation by what whole slots force, on any paths."""
    quantum = _find_common_divisor(model.demand) / model.p
    if model.demand.sum() > _MAX_SLOTS * quantum:
        return bound
    # Every load is a multiple of the quantum. At best, a node's quanta are apportioned among
    # its links by Jefferson's rule.
    for user_nodes, arc_nodes in get_endpoint_arrays(model):
        nodes, node_demand = np.unique(user_nodes), np.bincount(user_nodes, model.demand)
        quanta = np.rint(node_demand[nodes] / quantum).astype(np.int64)
        bound = max(
            bound,
            float(
                (node_demand[nodes] / _compute_slot_capacity(model, nodes, arc_nodes, quanta)).max()
            ),
        )
    step = quantum / model.capacity
    return max(bound, float((np.ceil(bound / step * (1 - 1e-6)) * step).min()))


def get_endpoint_arrays(model: RoutingModel) -> list[tuple[Ints, Ints]]:
    """The users' sources with the arcs' tails, and their destinations with the arcs' heads."""
    return [(model.src, model.network.tail), (model.dst, model.network.head)]


def _compute_slot_capacity(
    model: RoutingModel, nodes: Ints, arc_nodes: Ints, slots: Ints | int
) -> Floats:
    """The most that so many equal `slots` can carry over the arcs at each of `nodes`."""
    first = compute_offsets(np.bincount(arc_nodes))
    links = model.capacity[np.argsort(arc_nodes, kind="stable")[get_member_indices(first, nodes)]]
    return round_optimally(links, compute_offsets(np.diff(first)[nodes]), slots)[1]


def _compute_min_cut_limit(model: RoutingModel, user: int, rate_limit: float) -> float:
    """Lower `rate_limit` until its p slots form a feasible flow. Each failure gives a
    tighter cut."""
    network, size, p = model.network, len(model.network.nodes), model.p
    src, arcs = int(model.src[user]), np.array([network.tail, network.head], dtype=np.int32)
    while True:
        slots = np.minimum(model.capacity / rate_limit * p * (1 + 1e-9), p).astype(np.int32)
        graph = sparse.csr_array((slots, arcs), shape=(size, size))
        max_flow = csgraph.maximum_flow(graph, src, int(model.dst[user]))
        if max_flow.flow_value >= p:
            return rate_limit
        source_side = np.zeros(size, dtype=bool)
        source_side[csgraph.breadth_first_order((graph - max_flow.flow) > 0, src)[0]] = True
        cut = model.capacity[source_side[network.tail] & ~source_side[network.head]]
        rate_limit = float(round_optimally(cut, np.array([0, len(cut)]), p)[1][0])


def _find_common_divisor(values: Floats) -> float:
    """A number of which all `values` are whole multiples, or 0 if none is evident."""
    for unit in values.min() / 720_720, 1e-6:
        scaled = values / unit
        rounded = np.rint(scaled)
        if scaled.max() < 1e13 and np.all(np.abs(scaled - rounded) <= 1e-15 * scaled):
            return float(np.gcd.reduce(rounded.astype(np.int64)) * unit)
    return 0.0
