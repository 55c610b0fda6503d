"""The problem itself as an integer program."""

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel, RoutingSolution
from splitcore.optimizers.highs import LinearProgram


def solve_balance_mip(
    model: RoutingModel,
    start: RoutingSolution,
    lower_bound: float,
    deadline: Deadline,
    max_nodes: float,
) -> tuple[Ints, float]:
    """Minimize the peak, given its `lower_bound`. Return the weights and a bound."""
    paths, arcs = len(model.owner), len(model.capacity)
    slot = model.demand[model.owner] / model.p / start.value
    # Columns: each path's weight, then the peak in units of the start's.
    matrix = sparse.block_array(
        [[model.usage.T * slot, -np.ones((arcs, 1))], [model.membership, None]]
    )
    weight_sums = np.full(model.user_count, float(model.p))
    low, high = (
        np.append(np.full(arcs, -np.inf), weight_sums),
        np.append(np.zeros(arcs), weight_sums),
    )
    program = LinearProgram(np.append(np.zeros(paths), 1), matrix, low, high, model.p)
    program.set_bounds(np.array([paths]), min(1, lower_bound / start.value), 2)
    integer = np.arange(paths + 1) < paths
    x, bound = program.solve_integer(integer, np.append(start.weights, 1), deadline, max_nodes, 0.0)
    return start.weights if x is None else x[:-1].astype(np.int64), bound * start.value


def solve_throughput_mip(
    model: RoutingModel,
    start: RoutingSolution,
    rate_limit: Floats,
    deadline: Deadline,
    max_nodes: float,
    gap: float,
) -> tuple[Ints, float]:
    """Solve the paper's (2) for linear utility. Return the weights found and a bound.

    The product λα is made linear by writing α in binary: for each bit z of each path, y = z·t,
    where t is the user's rate as a fraction of its limit.
    """
    limit, unit = np.minimum(model.demand, rate_limit), start.value
    users, bits = model.user_count, model.p.bit_length()
    path = np.repeat(np.arange(len(model.owner)), bits)
    bit_index = np.tile(np.arange(bits), len(model.owner))
    count, owner = len(path), model.owner[path]
    share = 2.0**bit_index / model.p
    identity = sparse.eye_array(count)
    owner_matrix = sparse.csr_array(
        (np.ones(count), (np.arange(count), owner)), shape=(count, users)
    )
    # With the bit set, the user's rate is limited by this path's bottleneck alone.
    max_fraction = np.minimum(1, model.bottleneck[path] / (share * limit[owner]))
    blocks = [  # columns z, y, t; then the row's range
        ([owner_matrix.T * 2.0**bit_index, None, None], model.p, model.p),
        ([None, owner_matrix.T * share, -sparse.eye_array(users)], 0, 0),
        ([None, model.usage[path].T * (share * limit[owner]), None], -np.inf, 1),
        ([-sparse.diags_array(max_fraction), identity, None], -np.inf, 0),
        ([None, identity, -owner_matrix], -np.inf, 0),
        ([identity, -identity, owner_matrix], -np.inf, 1),
    ]
    row_counts = [users, users, len(model.capacity), count, count, count]
    program = LinearProgram(
        np.append(np.zeros(2 * count), -limit / unit),
        sparse.block_array([row for row, _, _ in blocks]),
        np.repeat([float(low) for _, low, _ in blocks], row_counts),
        np.repeat([float(high) for _, _, high in blocks], row_counts),
        1,
    )
    z, t = start.weights[path] >> bit_index & 1, np.minimum(1, start.rates / limit)
    integer = np.arange(2 * count + users) < count
    x, bound = program.solve_integer(
        integer, np.concatenate([z, z * t[owner], t]), deadline, max_nodes, gap
    )
    if x is None:
        return start.weights, np.inf
    return np.bincount(path, x[:count] * 2.0**bit_index).astype(np.int64), -bound * unit
