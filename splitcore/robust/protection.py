"""The plan with the lowest worst-case peak just after a single failure, then the lowest peak.

A pair that a failure disconnects is excluded from that failure, which is evaluated on the remaining
traffic. So a link without an alternative does not mask other failures.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from splitcore.errors import InputError
from splitcore.model.arrays import Ints
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.model.translation import transfer_weights
from splitcore.paths.shortest import find_shortest_paths
from splitcore.plan import Protection
from splitcore.problem import Problem
from splitcore.robust.enumeration import count_plans, search_exhaustively
from splitcore.robust.failure_loads import FailureScenarios
from splitcore.robust.failure_state import MAX_CELLS
from splitcore.robust.local_search import TIE_TOLERANCE, ProtectionSearchState
from splitcore.robust.lower_bound import compute_post_failure_bound
from splitcore.robust.path_choices import (
    exclude_unused_detours,
    get_previous_weights,
    replace_weights,
)
from splitcore.robust.repair import FallbackRouter, list_single_failures
from splitcore.search import baselines
from splitcore.search.incumbent import DEFAULT_GAP_TOLERANCE
from splitcore.search.limits import SearchLimits
from splitcore.search.methods import MethodResult

# Up to this many users, each gets this many shortest paths from the start.
_MAX_USERS_FOR_EXTRA_PATHS = 8
_EXTRA_PATH_COUNT = 16
# Up to this many users, the search is run from every start.
_MAX_MULTISTART_USERS = 200
# Up to this many plans, enumeration is faster than local search.
_MAX_ENUMERATED_PLANS = 10_000
# A smaller gain than this fraction justifies neither a search nor leaving the previous plan.
_MIN_CHANGE_GAIN = 1e-3
# A nominal plan within this gap of the bound is first improved alone, since WCMP's peak may be far
# higher.
_NEAR_BOUND_GAP = 0.05
# Each failure's bound takes about as long as a nominal plan.
_MAX_BOUNDED_FAILURES = 3


def protect_plan(
    problem: Problem,
    routed: Ints,
    nominal: MethodResult,
    baseline_model: RoutingModel,
    against: str,
    limits: SearchLimits,
    deadline: Deadline,
) -> tuple[MethodResult, Protection | None]:
    """Protect a plan. `baseline_model` has the baselines' paths; user i is demand `routed[i]`."""
    network, previous_split = nominal.model.network, get_previous_weights(nominal)
    if not nominal.routing.value:
        return nominal, Protection(
            against, 0.0, 0.0, 0.0, None if previous_split is None else 0.0, True
        )
    failures = list_single_failures(problem, network, against)
    if len(failures) * len(network.tail) > MAX_CELLS:
        raise InputError(
            f"protect weighs every link against every failure, {MAX_CELLS:,.0f} cases at most, "
            f"and this network has {len(failures) * len(network.tail):,}"
        )
    failure_scenarios = FailureScenarios(
        failures, network, FallbackRouter(problem, network, routed, baseline_model.p)
    )
    model = nominal.model.add_paths(
        PathSet.merge_by_owner([baseline_model.paths, _find_extra_paths(nominal.model)])
    )[0]

    def create_state(weights: Ints) -> ProtectionSearchState:
        return ProtectionSearchState(model, weights, failure_scenarios, limits, deadline)

    deadline.report_progress("trying every failure")
    try:
        unprotected = create_state(
            transfer_weights(model.paths, nominal.model.paths, nominal.routing.weights)
        )
        previous_state = None
        if previous_split is not None:
            previous_state = create_state(
                transfer_weights(model.paths, nominal.model.paths, previous_split)
            )
    except TimeLimitError:
        deadline.add_warning(
            "unprotected",
            "the time limit passed before every failure was tried: this plan is unprotected",
        )
        return nominal, None

    lower_bound = _compute_lower_bound(unprotected, failure_scenarios, deadline)
    good_enough = lower_bound * (1 + max(_MIN_CHANGE_GAIN, limits.gap or 0))
    best = unprotected.copy()
    if best.peaks[0] <= lower_bound * (1 + _NEAR_BOUND_GAP) and best.peaks[0] > limits.detour_above:
        best = best.minimize_worst_peak(good_enough)
    done = best.peaks[0] <= good_enough
    if done and best.peaks[1] > unprotected.peaks[1] * (1 + _MIN_CHANGE_GAIN):
        best.minimize_nominal_peak()
    if not done:
        starts = [start.copy() for start in (unprotected, previous_state) if start]
        wcmp_weights = np.where(
            (model.demand > 0)[model.owner],
            _compute_wcmp_weights(baseline_model, model),
            starts[0].weights,
        )
        if (limits.count_spare_entries(model, wcmp_weights) >= 0).all():
            with suppress(TimeLimitError):  # the warning below says so
                starts.append(create_state(wcmp_weights))
        target = lower_bound * (1 + max(DEFAULT_GAP_TOLERANCE, limits.gap or 0))
        best = _select_best_state([best, _search_from_starts(starts, target, limits)])
    weights, optimal = search_exhaustively(
        best.model, failure_scenarios, best.weights, best.peaks, limits, deadline
    )
    best.set_weights(weights)

    if previous_state and _is_within_tolerance(previous_state, best, _MIN_CHANGE_GAIN):
        optimal &= _is_within_tolerance(previous_state, best, TIE_TOLERANCE)
        best = previous_state
    elif not done:
        best.minimize_other_failures()
        kept = np.zeros_like(nominal.routing.weights) if previous_split is None else previous_split
        best.simplify_weights(transfer_weights(best.model.paths, nominal.model.paths, kept))
    if deadline.expired:
        deadline.add_warning(
            "protection_timeout",
            "the time limit cut the protection short; this is the best found until then",
        )
    outcome = replace_weights(nominal, best.model.paths, best.weights)
    cost = outcome.routing.value - nominal.routing.value
    previous = previous_state.worst_peak if previous_state else None
    return outcome, Protection(
        against, best.worst_peak, unprotected.worst_peak, cost, previous, optimal
    )


def _compute_lower_bound(
    nominal: ProtectionSearchState, failure_scenarios: FailureScenarios, deadline: Deadline
) -> float:
    """Return a lower bound on the worst peak, from the nominal plan's worst failures."""
    worst, lower_bound = nominal.peaks[0], 0.0
    min_useful = worst / (1 + _NEAR_BOUND_GAP)
    for outage in nominal.get_worst_outages(min_useful)[:_MAX_BOUNDED_FAILURES]:
        if lower_bound * (1 + _MIN_CHANGE_GAIN) < worst and not deadline.expired:
            lower_bound = max(
                lower_bound,
                compute_post_failure_bound(
                    nominal.model,
                    nominal.weights,
                    outage,
                    failure_scenarios.bridges,
                    min_useful,
                    deadline,
                ),
            )
    return lower_bound


def _compute_wcmp_weights(baseline_model: RoutingModel, model: RoutingModel) -> Ints:
    """The weights of the `compute_wcmp_weights` method for the users that send, on the paths of
    `model`."""
    sending = (baseline_model.demand > 0)[baseline_model.owner]
    weights = baselines.compute_wcmp_weights(baseline_model.select_paths(sending))
    return transfer_weights(
        model.paths, baseline_model.paths.select_paths(np.flatnonzero(sending)), weights
    )


def _find_extra_paths(model: RoutingModel) -> PathSet:
    if model.max_cost is None or np.count_nonzero(model.demand) > _MAX_USERS_FOR_EXTRA_PATHS:
        return PathSet.from_pairs([])
    users = np.flatnonzero(model.demand)
    ends = model.src[users], model.dst[users]
    paths = find_shortest_paths(
        model.network, *ends, _EXTRA_PATH_COUNT, _EXTRA_PATH_COUNT
    ).remap_owners(users)
    length = replace(model, paths=paths).length
    return paths.select_paths(np.flatnonzero(length <= model.max_cost[paths.owner]))


def _search_from_starts(
    starts: list[ProtectionSearchState], good_enough: float, limits: SearchLimits
) -> ProtectionSearchState:
    """Return the best state found from `starts`. The search stops at a peak of `good_enough`."""
    best_start = _select_best_state(starts)
    model = best_start.model
    if model.user_count > _MAX_MULTISTART_USERS:
        starts = [best_start]
    if best_start.peaks[0] <= limits.detour_above:
        in_use = np.any([start.weights for start in starts], axis=0)
        model, kept = exclude_unused_detours(model, in_use)
        starts = [start.copy_with_model(model, start.weights[kept]) for start in starts]
    # The local search also finds paths, so it is skipped only where there are no more to find.
    is_small = (
        np.count_nonzero(model.demand) <= _MAX_USERS_FOR_EXTRA_PATHS
        and model.path_counts.max() < _EXTRA_PATH_COUNT
    )
    if is_small and count_plans(model) <= _MAX_ENUMERATED_PLANS:
        return _select_best_state(starts)
    results = [start.minimize_worst_peak(good_enough) for start in starts]
    for state in results:
        state.minimize_nominal_peak()
    return _select_best_state(results)


def _select_best_state(states: list[ProtectionSearchState]) -> ProtectionSearchState:
    """Return the first state with the lowest worst-case peak, then the lowest nominal peak."""
    for peak_index in 0, 1:
        min_peak = min(state.peaks[peak_index] for state in states)
        states = [
            state for state in states if state.peaks[peak_index] <= min_peak * (1 + TIE_TOLERANCE)
        ]
    return states[0]


def _is_within_tolerance(
    old: ProtectionSearchState, new: ProtectionSearchState, fraction: float
) -> bool:
    """Return whether neither peak of `old` is more than `fraction` above that of `new`."""
    return all(a <= b * (1 + fraction) for a, b in zip(old.peaks, new.peaks, strict=True))
