"""Maximize the total rate of a packing program, by column generation.

Each user starts with its first column, a shortest path, and gains another only if its reduced cost
is favorable. A vertex of the restricted program is a vertex of the full one.
"""

import math

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Floats, argmin_per_group
from splitcore.model.deadlines import Deadline, IterationLimitError
from splitcore.optimizers.highs import LinearProgram
from splitcore.optimizers.packing import PackingProgram

_COLUMNS_PER_ROUND = 1_000
# Splits over many paths slow the simplex method. After one iteration per arc plus this many, the
# interior point method is faster.
_EXTRA_PIVOTS = 1_000


def maximize_total_rate(
    packing: PackingProgram, deadline: Deadline, max_pivots: float = math.inf
) -> tuple[Floats, Floats]:
    """Return an optimal vertex and the arcs' prices.

    After `max_pivots` simplex iterations the flow may be suboptimal. If they do not solve even the
    first program, raise `IterationLimitError`.
    """
    # Each variable is a fraction of its column's capacity, so 1 Mb/s and 400 Gb/s scale alike.
    column_capacity, owner, arcs = packing.column_capacity, packing.owner, packing.usage.shape[1]
    unit = (
        math.sqrt(column_capacity.max() * max(column_capacity.min(), 1e-9 * column_capacity.max()))
        / 100
    )
    loads = sparse.csc_array(packing.usage.T * column_capacity)
    columns = packing.column_offsets[:-1]
    # Only a user's own limit is stated as a bound: a bound that repeats a link's capacity would
    # take the price that belongs to the link.
    upper = np.where(column_capacity == packing.limit[owner], 1, np.inf)
    program = LinearProgram(
        -column_capacity[columns] / unit, loads[:, columns], -np.inf, np.ones(arcs), upper[columns]
    )
    # Presolve takes longer than it saves: the dual simplex passes bounded variables in bulk.
    try:
        x, duals = program.solve_simplex(
            deadline, min(max_pivots, arcs + _EXTRA_PIVOTS), presolve="off"
        )
    except IterationLimitError:
        if max_pivots < math.inf:
            raise
        x, duals = program.solve_interior_point(deadline)

    capped, row = (
        packing.max_rate < packing.sum_per_user(column_capacity),
        np.full(len(columns), -1),
    )
    while True:
        price = packing.usage @ duals[:arcs] * unit
        # The dual price of a user's limit is derived from its cheapest column in the program.
        current_price = np.full(len(column_capacity), np.inf)
        current_price[columns] = price[columns]
        gain = np.minimum(1, np.minimum.reduceat(current_price, packing.column_offsets[:-1]))
        gain = np.where(capped, gain, 1)[owner] - price
        gain[columns] = 0
        congestion = packing.usage @ (loads[:, columns] @ x) ** 4
        new = argmin_per_group(
            np.where(gain > 1e-10, price + 1e-6 * congestion * column_capacity, np.inf),
            packing.column_offsets,
        )
        new = new[gain[new] > 1e-10]
        if not len(new):
            break
        new = new[np.argsort(-(gain * column_capacity)[new], kind="stable")[:_COLUMNS_PER_ROUND]]

        share, rows = column_capacity / packing.max_rate[owner], len(duals)
        new_row_users = owner[new][capped[owner[new]] & (row[owner[new]] < 0)]
        row[new_row_users] = rows + np.arange(len(new_row_users))
        first_columns = sparse.csr_array(
            (
                share[packing.column_offsets[new_row_users]],
                (np.arange(len(new_row_users)), new_row_users),
            ),
            shape=(len(new_row_users), len(columns)),
        )
        program.add_rows(
            np.full(len(new_row_users), -np.inf), np.ones(len(new_row_users)), first_columns
        )
        limited = np.flatnonzero(capped[owner[new]])
        limits = sparse.csc_array(
            (share[new[limited]], (row[owner[new[limited]]] - arcs, limited)),
            shape=(rows + len(new_row_users) - arcs, len(new)),
        )
        program.add_columns(
            -column_capacity[new] / unit, sparse.vstack([loads[:, new], limits]), upper[new]
        )
        try:
            x, duals = program.solve_simplex(deadline, max_pivots)
        except IterationLimitError:
            break
        columns = np.append(columns, new)
    flow = np.zeros(len(column_capacity))
    flow[columns] = np.where(x > 1e-11, x, 0) * column_capacity[columns]
    return packing.scale_to_feasible(flow), duals[:arcs] * unit
