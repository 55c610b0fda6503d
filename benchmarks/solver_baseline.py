"""What the solver is measured against: the edge-flow program, with one commodity for each source.

It finds the optimum over all paths with free splits, and shares no code with the solver. It gives
neither paths nor multiples of 1/p.
"""

import highspy
import numpy as np
from scipy import sparse

from splitcore import Problem


def solve_edge_flow(problem: Problem, objective: str = "balance") -> float:
    """The optimum, by HiGHS, or for `fair` by Clarabel. Every demand needs a rate and a path."""
    hops = [(k.src, k.dst, k.capacity) for k in problem.links]
    hops += [] if problem.directed else [(b, a, capacity) for a, b, capacity in hops]
    number = {
        node: index for index, node in enumerate(dict.fromkeys(n for h in hops for n in h[:2]))
    }
    demands = [d for d in problem.demands if d.rate and d.src != d.dst]
    tail, head = (np.array([number[hop[end]] for hop in hops]) for end in (0, 1))
    src, dst = np.array([(number[d.src], number[d.dst]) for d in demands]).T
    rate, capacity = np.array([d.rate for d in demands]), np.array([hop[2] for hop in hops])
    unit = rate.mean()

    # Rows: each source's flow into each node, less what the node takes. Then the arcs' loads.
    sources, source = np.unique(src, return_inverse=True)
    nodes, arcs = sparse.eye_array(len(number), format="csc"), sparse.eye_array(len(hops))
    inflow = sparse.kron(sparse.eye_array(len(sources)), nodes[:, head] - nodes[:, tail])
    identity = sparse.eye_array(inflow.shape[0], format="csc")
    demand_incidence = (
        identity[:, source * len(number) + dst] - identity[:, source * len(number) + src]
    )
    load = sparse.kron(np.ones((1, len(sources))), arcs)
    rate, capacity, flows = rate / unit, capacity / unit, np.zeros(load.shape[1])

    if objective == "balance":
        scale = capacity.mean()
        matrix = sparse.block_array([[inflow, None], [load, -capacity[:, None] / scale]])
        bounds = np.append(flows + np.inf, np.inf), demand_incidence @ rate, 0 * capacity
        return _minimize_linear(np.append(flows, 1), matrix, *bounds) / scale
    if objective == "throughput":
        matrix = sparse.block_array([[inflow, -demand_incidence], [load, None]])
        bounds = np.append(flows + np.inf, rate), np.zeros(inflow.shape[0]), capacity
        return -_minimize_linear(np.append(flows, -np.ones(len(rate))), matrix, *bounds) * unit
    import cvxpy as cp

    x, share = cp.Variable(len(flows), nonneg=True), cp.Variable(len(rate))
    limits = [
        inflow @ x == demand_incidence @ cp.multiply(rate, share),
        load @ x <= capacity,
        share <= 1,
    ]
    logs = cp.Problem(cp.Maximize(cp.sum(cp.log(share))), limits).solve(solver=cp.CLARABEL)
    return logs + np.log(rate * unit).sum()


def _minimize_linear(cost, matrix, upper, equal, row_upper) -> float:
    """Minimize `cost`. The first rows of `matrix` equal `equal`; the others are <= `row_upper`."""
    rows, solver = sparse.csr_array(matrix), highspy.Highs()
    solver.silent()
    solver.addVars(len(cost), np.zeros(len(cost)), upper)
    solver.changeColsCost(len(cost), np.arange(len(cost)), cost)
    low, high = np.append(equal, np.full(len(row_upper), -np.inf)), np.append(equal, row_upper)
    solver.addRows(len(low), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue()
