"""The best rates for fixed split ratios."""

import math
from contextlib import suppress

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Ints
from splitcore.model.deadlines import Deadline, IterationLimitError
from splitcore.model.instance import RoutingModel, RoutingSolution
from splitcore.optimizers.gradient import solve_primal_dual
from splitcore.optimizers.linear import maximize_total_rate
from splitcore.optimizers.logarithmic import maximize_log_utility
from splitcore.optimizers.packing import PackingProgram
from splitcore.paper.relaxation import get_pivot_budget, has_many_arcs


def build_split_packing(model: RoutingModel, weights: Ints) -> PackingProgram:
    """The packing with one column for each user: its split."""
    used = np.flatnonzero(weights)
    splits = sparse.csr_array(
        (model.compute_shares(weights)[used], (model.owner[used], used)),
        shape=(model.user_count, len(weights)),
    )
    usage = sparse.csr_array(splits @ model.incidence)
    usage.data /= model.capacity[usage.indices]
    return PackingProgram(usage, np.arange(model.user_count + 1), model.demand)


def optimize_rates(
    model: RoutingModel, weights: Ints, deadline: Deadline, max_pivots: float = math.inf
) -> RoutingSolution:
    """Return `weights` with the rates that optimize the objective.

    The gradient method is used for `fair` on a network with many arcs, and after `max_pivots`
    simplex iterations.
    """
    if model.objective == "balance":
        return model.build_solution(weights, model.demand)
    packing = build_split_packing(model, weights)
    if model.objective == "throughput":
        with suppress(IterationLimitError):
            return model.build_solution(
                weights, maximize_total_rate(packing, deadline, max_pivots)[0]
            )
    elif not has_many_arcs(model):
        return model.build_solution(weights, maximize_log_utility(packing, deadline)[0])
    return model.build_solution(
        weights, solve_primal_dual(packing, model.objective, 1e-7, 1e8, deadline)[0]
    )


def optimize_rates_within_budget(
    model: RoutingModel, weights: Ints, deadline: Deadline
) -> RoutingSolution:
    """Call `optimize_rates` with the search's simplex iteration limit."""
    return optimize_rates(model, weights, deadline, get_pivot_budget(model))


def compute_feasible_rates(model: RoutingModel, weights: Ints) -> RoutingSolution:
    """Return `weights` with valid rates, found without a solver."""
    if model.objective == "balance":
        return model.build_solution(weights, model.demand)
    return model.build_solution(weights, build_split_packing(model, weights).compute_equal_shares())
