"""Improve a routing by alternately updating splits and rates in response to link prices.

This is the method of multipliers on the granular problem itself. It solves no program exactly, so
its cost grows only with the number of paths.
"""

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel, RoutingSolution
from splitcore.optimizers.gradient import solve_primal_dual
from splitcore.paper.congestion import RelaxedSolution
from splitcore.paper.rates import build_split_packing
from splitcore.paper.relaxation import is_large
from splitcore.search.incumbent import DEFAULT_GAP_TOLERANCE, MIN_CHANGE_GAIN
from splitcore.search.slots.cost import CostFunction
from splitcore.search.slots.state import SlotSearch

_ROUNDS, _LARGE_MODEL_ROUNDS = 12, 5
_DESCENT_WORK = 3e6
# A move must gain this fraction of the mean cost of a user.
_MIN_MOVE_GAIN = 1e-6
_RATES_WORK = 2.5e7
# An arc's price doubles when it is overloaded by the inverse of this.
_PENALTY_FACTOR = 40


def run_multiplier_method(
    model: RoutingModel,
    weights: Ints,
    relaxed: RelaxedSolution,
    bound: float,
    deadline: Deadline,
    incremental: bool,
) -> RoutingSolution:
    """Search from `weights` towards the relaxation, until `bound` is near or progress ends.

    `incremental` makes few moves, so that few routes change.
    """
    tolerance, max_users = (
        (MIN_CHANGE_GAIN, 1 + model.user_count / 70)
        if incremental
        else (DEFAULT_GAP_TOLERANCE, np.inf)
    )
    rates = relaxed_rates = model.reduce_per_user(np.add, relaxed.flow)
    prices = dual_prices = relaxed.prices
    penalty = _PENALTY_FACTOR * (prices + 0.2 * _compute_full_arc_utility(model, relaxed.flow))
    solutions: list[RoutingSolution] = []
    gaps = [np.inf] * 3
    for _ in range(_LARGE_MODEL_ROUNDS if is_large(model) else _ROUNDS):
        target_rates, threshold = rates + 0.2 * (relaxed_rates - rates), 1 - prices / penalty
        slots = SlotSearch(model, weights, target_rates, deadline)
        cost = CostFunction(threshold, penalty, linear=0.0, square=1.0)
        min_gain = _MIN_MOVE_GAIN * cost.sum_arc_costs(slots.load) / model.user_count
        slots.run_descent(cost, _DESCENT_WORK, min_gain, max_users=max_users)
        weights = slots.weights
        packing, guess = build_split_packing(model, weights), (rates, dual_prices)
        rates, dual_prices = solve_primal_dual(
            packing, model.objective, 3e-5, _RATES_WORK, deadline, guess
        )
        # Undamped prices would oscillate, and send every user to the same arcs.
        prices = prices + 0.3 * (dual_prices - prices)
        solutions.append(model.build_solution(weights, rates))
        gaps.append(min(gaps[-1], model.compute_gap(solutions[-1].value, bound)))
        if gaps[-1] <= tolerance or gaps[-1] > 0.97 * gaps[-4] or deadline.expired:
            break
    return max(solutions, key=lambda routing: routing.value)


def _compute_full_arc_utility(model: RoutingModel, flow: Floats) -> Floats:
    """The utility that each arc would carry if it were filled with traffic like its own."""
    if model.objective == "throughput":
        return model.capacity
    load = np.maximum(model.compute_utilization(flow), 1e-3)
    return np.maximum(1, model.compute_shares(flow) @ model.incidence / load)
