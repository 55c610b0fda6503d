"""Among `balance` plans of equal peak, prefer one with a lower peak after a link failure.

The delay depends only on each link's total load, so it does not distinguish a plan that keeps a
large user on one path from one that splits it. A failure does.

No single user can move where its links are all at the peak. So on a small model, a *restart* lets
the peak rise during the search, and then lowers it again with `minimize_peak`.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from splitcore.model.arrays import Floats, Ints, Mask
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.delay import compute_link_delay
from splitcore.model.instance import RoutingModel
from splitcore.problem import Problem
from splitcore.robust.failure_cost import FailureCost
from splitcore.robust.failure_loads import FailureScenarios
from splitcore.robust.failure_state import MAX_CELLS, FailureState, compute_softmax_terms
from splitcore.robust.repair import FallbackRouter, list_single_failures
from splitcore.search.baselines import compute_wcmp_weights
from splitcore.search.limits import SearchLimits
from splitcore.search.methods import MethodResult
from splitcore.search.slots.peak import minimize_peak
from splitcore.search.slots.state import SlotSearch
from splitcore.search.spreading import MAX_SPREAD_USERS
from splitcore.search.tie_break import break_ties, compute_overload_cost, get_min_delay_gain

# The search runs if this fraction of the demand has several shortest paths, as on a fabric.
_MIN_MULTIPATH_FRACTION = 0.5
# The softmax sharpness of each pass, the users that it visits, and the moves tried for each.
_SHARPNESS = 12, 20
_USERS_PER_PASS = 300
_TRIALS = 24
# A rise of the delay by 1% must lower the worst post-failure peak by this many percent.
_DELAY_WEIGHT = 1.0
_ENTRY_COST = 2e-3
# Restarts run while the worst post-failure peak exceeds WCMP's by this factor. A restart takes as
# long as the rest of a solve, and seldom removes a smaller excess unless the users are few.
_RESTART_FACTOR = 1.04
_FEW_USERS = 10
_MAX_RESTARTS = 4
_MAX_RESTART_USERS = 200
_MAX_STALLS = 6
# During a restart, the peak may rise by this factor, against a softmax of this relative weight.
_RELAXED_PEAK_FACTOR = 1.1
_RELAXED_PEAK_WEIGHT = 0.01
# Minimum gain in `_compute_score` that justifies the call of `minimize_peak`.
_MIN_RESTART_GAIN = 3e-3


def reduce_failure_peak(
    problem: Problem, routed: Ints, result: MethodResult, limits: SearchLimits, deadline: Deadline
) -> MethodResult:
    """Return `result` with a lower worst post-failure peak, where an equal peak allows one.

    User i is demand `routed[i]`. A user that has kept its previous weights is not changed.
    """
    model, routing = result.model, result.routing
    multipath = model.reduce_per_user(np.add, (model.detour == 0) * 1) > 1
    movable = np.ones(model.user_count, dtype=bool)
    is_first_plan = result.previous is None or not result.previous.any()
    if not is_first_plan:
        movable = model.reduce_per_user(np.logical_or, routing.weights != result.previous)
    min_multipath_demand = _MIN_MULTIPATH_FRACTION * model.demand[~model.fixed_mask].sum()
    if (
        deadline.expired
        or model.user_count > MAX_SPREAD_USERS
        or not model.demand[movable & multipath].any()
        or model.demand[multipath].sum() < min_multipath_demand
    ):
        return result
    failures = list_single_failures(problem, model.network, "links")
    if len(failures) * len(model.capacity) > MAX_CELLS:
        return result
    deadline.report_progress("choosing among equal plans by their worst failure")
    fallback = FallbackRouter(problem, model.network, routed, model.p)
    scenarios = FailureScenarios(failures, model.network, fallback, exact_fallbacks=False)
    with suppress(TimeLimitError):
        state = FailureState(model, routing.weights, scenarios, limits, deadline)
        _run_passes(state, movable, routing.value)
        weights = state.weights
        if is_first_plan and not limits.gap and model.user_count <= _MAX_RESTART_USERS:
            max_peak = max(routing.value, result.equal_peak)
            weights = _run_restarts(state, max_peak, limits, deadline)
        elif _is_previous_plan_equal(result, limits):
            assert result.previous is not None
            previous_state = FailureState(model, result.previous, scenarios, limits, deadline)
            gain = _compute_score(previous_state)[0] - _compute_score(state)[0]
            delay_gain = 1 - _compute_delay(state) / _compute_delay(previous_state)
            if min(gain, delay_gain) < get_min_delay_gain(limits):
                weights = result.previous
        return replace(result, routing=model.build_solution(weights, routing.rates))
    return result


def _is_previous_plan_equal(result: MethodResult, limits: SearchLimits) -> bool:
    """Whether the previous weights route every user, with an equal peak and within `limits`.

    The search for a lower delay undoes the delay that a previous plan traded for a lower worst
    post-failure peak, so such a change is judged again by both.
    """
    model, routing, previous = result.model, result.routing, result.previous
    if previous is None or (model.reduce_per_user(np.add, previous) != model.p).any():
        return False
    max_peak = max(routing.value, result.equal_peak) * (1 + 1e-12)
    return model.build_solution(previous, routing.rates).value <= max_peak and _is_within_limits(
        model, previous, routing.weights, limits
    )


def _is_within_limits(
    model: RoutingModel, weights: Ints, reference: Ints, limits: SearchLimits
) -> bool:
    """Whether `weights` keep to the bucket and detour limits as well as `reference` does."""
    min_spare_entries = np.minimum(limits.count_spare_entries(model, reference), 0)
    return bool(
        (limits.count_spare_entries(model, weights) >= min_spare_entries).all()
        and (not limits.detour_above or weights @ model.detour <= reference @ model.detour)
    )


def _run_restarts(
    state: FailureState, max_peak: float, limits: SearchLimits, deadline: Deadline
) -> Ints:
    """Return the weights of the best score found, with a peak of at most `max_peak`."""
    model = state.model
    movable = model.demand > 0
    best_weights = initial_weights = state.weights.copy()
    best_score, best_worst = _compute_score(state)
    wcmp_weights = np.where(movable[model.owner], compute_wcmp_weights(model), best_weights)
    state.set_weights(wcmp_weights)
    factor = 1 + 1e-9 if model.user_count < _FEW_USERS else _RESTART_FACTOR
    target_worst = _compute_score(state)[1] * factor
    for index in range(_MAX_RESTARTS):
        if best_worst <= target_worst or deadline.expired:
            break
        state.set_weights(best_weights if index % 2 else wcmp_weights)
        _run_passes(state, movable, max_peak, relax_peak=True)
        if _compute_score(state)[0] > best_score - _MIN_RESTART_GAIN:
            if index % 2:
                break
            continue
        slots = SlotSearch(model, state.weights, model.demand, deadline, seed=1000 * index)
        minimize_peak(slots, max_peak, _MAX_STALLS, new_paths=False)
        if slots.peak > max_peak * (1 + 1e-12):
            continue
        state.set_weights(slots.weights)
        _run_passes(state, movable, slots.peak)
        score, worst = _compute_score(state)
        if score < best_score and _is_within_limits(model, state.weights, best_weights, limits):
            best_weights, best_score, best_worst = state.weights.copy(), score, worst
    if best_weights is initial_weights:
        return best_weights
    # The passes make no exchanges, and a re-plan would change routes for the delay that those save.
    routing = model.build_solution(best_weights, model.demand)
    closed_model = replace(model, max_cost=None)
    _, routing = break_ties(
        closed_model, routing, 0 * best_weights, routing.value, limits, deadline
    )
    state.set_weights(routing.weights)
    _run_passes(state, movable, routing.value)
    score, worst = _compute_score(state)
    return (
        state.weights if score < best_score and worst <= best_worst * (1 + 1e-9) else best_weights
    )


def _run_passes(state: FailureState, movable: Mask, peak: float, relax_peak: bool = False) -> None:
    """Lower `_compute_score` by moves of the `movable` users that keep to `peak`."""
    loss = compute_overload_cost(state.model.capacity)
    for sharpness in _SHARPNESS:
        utilization = _compute_exposed_utilization(state)
        if not (worst := float(utilization.max())):
            return
        # The softmax sum changes by this factor times `sharpness` times the worst peak's logarithm.
        softmax_sum = float(compute_softmax_terms(utilization, worst, sharpness).sum())
        delay = float(compute_link_delay(state.nominal).sum())
        cost = FailureCost(
            worst_peak=worst,
            failure_sharpness=sharpness,
            failure_weight=1.0,
            nominal_peak=peak,
            nominal_sharpness=3 * sharpness,
            nominal_weight=relax_peak * _RELAXED_PEAK_WEIGHT * softmax_sum,
            delay_weight=_DELAY_WEIGHT * sharpness * softmax_sum / delay,
            loss=loss,
            max_nominal_peak=max(
                peak * (_RELAXED_PEAK_FACTOR if relax_peak else 1),
                relax_peak * float(state.nominal.max()),
            )
            * (1 + 1e-13),
            entry_cost=_ENTRY_COST,
            allow_longer_paths=False,
        )
        arc_scores = state.compute_arc_scores(worst, sharpness).clip(max=softmax_sum)
        users = state.select_users(arc_scores, state.model.user_count)
        state.improve_users(users[movable[users]][:_USERS_PER_PASS], cost, _TRIALS)


def _compute_exposed_utilization(state: FailureState) -> Floats:
    """Return each arc's worst utilization, or 0 if no failure raises it, as on a bridge."""
    utilization = state.compute_worst_utilization()
    return utilization * (utilization > state.nominal + 1e-9 * state.nominal.max())


def _compute_delay(state: FailureState) -> float:
    """Return the nominal delay, including the overload cost."""
    overload = compute_overload_cost(state.model.capacity) @ np.maximum(state.nominal - 1, 0)
    return float(compute_link_delay(state.nominal).sum() + overload)


def _compute_score(state: FailureState) -> tuple[float, float]:
    """Return log(worst peak) + _DELAY_WEIGHT · log(delay), and the worst post-failure peak."""
    worst = float(_compute_exposed_utilization(state).max())
    delay = _compute_delay(state)
    return math.log(worst or state.nominal.max()) + _DELAY_WEIGHT * math.log(delay), worst
