"""The `best` and `exact` methods for the minimum peak utilization.

The relaxation gives a bound, the paths that the optimum needs, and an initial rounding. Slot moves
then lower the peak towards the bound, and an integer program closes a small remaining gap. On a
leaf-spine the slot moves come first, since they usually reach a bound that needs no relaxation.
"""

from dataclasses import replace

import numpy as np

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import PROOF_TOLERANCE, RoutingModel, RoutingSolution
from splitcore.paper.congestion import RelaxedSolution, compute_peak_bound
from splitcore.paper.relaxation import round_flow, solve_relaxation
from splitcore.paths.scope import SMALL_PROBLEM_DEMANDS
from splitcore.search.baselines import compute_ecmp_slot_weights, compute_wcmp_weights
from splitcore.search.cuts import compute_user_rate_limits, round_up_peak_bound
from splitcore.search.generation import is_converged, solve_peak_relaxation
from splitcore.search.incumbent import MIN_CHANGE_GAIN, SearchIncumbent
from splitcore.search.integer import solve_balance_mip
from splitcore.search.slots.peak import minimize_peak
from splitcore.search.slots.state import SlotSearch
from splitcore.search.spreading import MAX_SPREAD_USERS, compute_spread_weights

# Up to this many users, a search also starts from a spread split, and on a leaf-spine does so
# first. A vertex puts a large user on few paths, so that one failure moves all of it. With more
# users only a leaf-spine does, from a coarse split, since the table entries matter more.
_MAX_SMALL_USERS = 200
# Minimum gap for a search from the second start, up to `_MAX_SMALL_USERS`.
_MIN_RESTART_GAP = 1e-3
# With fewer users, slot moves on a leaf-spine seldom reach the bound without the relaxation.
_MIN_EARLY_SEARCH_USERS = 10
# Before the relaxation, a wider gap than this suggests that the bound is loose.
_MAX_TIGHT_BOUND_GAP = 0.015
# A rounded relaxation misses its bound by about a slot, so it rarely beats this fraction of one.
_ROUNDING_SLOT_FRACTION = 0.05
# A search targets this fraction of the gap tolerance, and ends after this many stalled rounds.
_TARGET_GAP_FRACTION = 0.4
_FAST_TARGET_GAP_FRACTION = 0.9
_MAX_STALLS = 6
_QUICK_MAX_STALLS = 0.5
# An integer program takes ten times as long as all the rest, so the gap must be this wide, unless
# the paths are so few that it is quick and ends in a proof.
_MIN_BRANCHING_GAP = 0.015
_MIN_TINY_BRANCHING_GAP = 3e-3
_TINY_PATH_COUNT = 30
# The integer program's path limit, and its node limit multiplied by the path count.
_MAX_INTEGER_PATHS = 600
_INTEGER_WORK = 1e5


def improve_incumbent(best: SearchIncumbent, deadline: Deadline) -> None:
    """Lower the peak and raise the bound, from the previous plan if there is one."""
    deadline.raise_if_expired()
    best.update_bound(round_up_peak_bound(best.initial_model, best.bound))
    if best.start is not None:
        _prepare_full_search(best)
        _adjust_previous_plan(best, deadline)
    if not (best.warm_solution and best.is_acceptable(best.warm_solution)):
        _search_from_scratch(best, deadline)


def solve_exactly(best: SearchIncumbent, deadline: Deadline, max_nodes: float) -> None:
    """Run branch and bound over every user, for at most `max_nodes` nodes."""
    model = best.model
    deadline.report_progress(f"branching over {model.user_count:,} demands, gap {best.gap:.2%}")
    weights, bound = solve_balance_mip(model, best.routing, best.target_value, deadline, max_nodes)
    best.update_solution(model.build_solution(weights, model.demand))
    # The optimum of a program with some paths missing bounds nothing.
    if model.max_cost is None and best.bound >= best.good_enough:
        best.update_bound(bound)


def _search_from_scratch(best: SearchIncumbent, deadline: Deadline) -> None:
    """Search without the previous plan, the fastest methods first."""
    is_leaf_spine = best.model.is_leaf_spine
    restart_gap = _MIN_RESTART_GAP if best.model.user_count <= _MAX_SMALL_USERS else 0
    may_skip_relaxation = is_leaf_spine and best.model.user_count >= _MIN_EARLY_SEARCH_USERS
    if best.start is not None:  # or else the search began with WCMP
        best.evaluate_weights(compute_wcmp_weights(best.model))
    elif not may_skip_relaxation:
        _prepare_full_search(best)
    best.evaluate_weights(compute_ecmp_slot_weights(best.model))
    searched_target = 0.0
    if (may_skip_relaxation or best.prefer_speed) and not best.converged:
        searched_target = _search_before_relaxation(best, deadline)
    if may_skip_relaxation and best.gap <= min(
        max(restart_gap, best.gap_tolerance), _estimate_min_rounding_gap(best)
    ):
        return
    if best.start is None and may_skip_relaxation:
        deadline.raise_if_expired()
        _prepare_full_search(best)
    if best.optimal or (best.prefer_speed and best.converged):
        return

    deadline.raise_if_expired()
    relaxed = _relax_from_scratch(best, deadline)
    model = best.model
    rounding = model.remap_path_values(_round_flow(relaxed.model, relaxed.flow), relaxed.model)
    best.evaluate_weights(rounding)
    starts = [(rounding, 0.0)]
    if best.target_value <= searched_target * (1 + PROOF_TOLERANCE):
        starts = [(rounding, restart_gap)]
    elif (spread := _build_spread_start(best)) is not None:
        first, second = (spread, rounding) if is_leaf_spine else (rounding, spread)
        starts = [(first, 0.0), (second, restart_gap)]
    for start, min_gap in starts:
        if not best.converged and best.gap > min_gap and not deadline.expired:
            _run_local_search(
                best, best.model.remap_path_values(start, model), best.gap_tolerance, deadline
            )

    paths = len(best.model.owner)
    tiny = paths <= _TINY_PATH_COUNT and best.model.max_cost is None
    min_gap = _MIN_TINY_BRANCHING_GAP if tiny else _MIN_BRANCHING_GAP
    deadline.raise_if_expired()
    if best.gap > min_gap and paths <= _MAX_INTEGER_PATHS and not best.prefer_speed:
        solve_exactly(best, deadline, _INTEGER_WORK / max(_TINY_PATH_COUNT, paths))


def _prepare_full_search(best: SearchIncumbent) -> None:
    """List every path if they are few, and raise the bound to the peak of any one user alone."""
    best.add_all_paths()
    single_user_peak = float((best.model.demand / compute_user_rate_limits(best.model)).max())
    if single_user_peak > best.bound:
        best.update_bound(round_up_peak_bound(best.initial_model, single_user_peak))


def _search_before_relaxation(best: SearchIncumbent, deadline: Deadline) -> float:
    """Move slots from the spread split. Return the target if the search ran in full, else 0."""
    if (start := _build_spread_start(best)) is None:
        return 0.0
    deadline.report_progress(f"moving slots, gap {best.gap:.2%}")
    slots = SlotSearch(best.model, start, best.model.demand, deadline)
    target_peak = _get_target_peak(best, best.gap_tolerance)
    minimize_peak(slots, target_peak, _QUICK_MAX_STALLS, new_paths=False)
    is_bound_tight = not best.prefer_speed and slots.peak < target_peak * (1 + _MAX_TIGHT_BOUND_GAP)
    if is_bound_tight and slots.peak > target_peak:
        minimize_peak(slots, target_peak, _MAX_STALLS, new_paths=True)
        best.extend_model(slots.model)
    best.update_solution(best.model.build_solution(slots.weights, best.model.demand))
    return best.target_value if is_bound_tight else 0.0


def _estimate_min_rounding_gap(best: SearchIncumbent) -> float:
    """Return a gap so small that a rounding of the relaxation is very unlikely to be below it."""
    model = best.model
    median_demand = np.sort(model.demand)[(model.user_count - 1) // 2]
    slot_utilization = float(median_demand / model.p / model.capacity.mean())
    return _ROUNDING_SLOT_FRACTION * slot_utilization / best.routing.value


def _relax_from_scratch(best: SearchIncumbent, deadline: Deadline) -> RelaxedSolution:
    """Solve the relaxation, after the paper's, so that the result is never worse than its plan."""
    initial_model = best.initial_model
    if initial_model.user_count <= SMALL_PROBLEM_DEMANDS and not best.prefer_speed:
        deadline.report_progress("solving the paper's relaxation")
        paper = solve_relaxation(
            replace(initial_model, max_cost=None),
            np.full(initial_model.user_count, np.inf),
            deadline,
        )
        best.evaluate_weights(
            best.model.remap_path_values(_round_flow(initial_model, paper.flow), initial_model)
        )
        best.update_bound(
            round_up_peak_bound(initial_model, compute_peak_bound(best.model, paper.prices))
        )
        # Its prices often show that no other path could help.
        if initial_model.compute_utilization(paper.flow).max() <= best.target_value * (
            1 + PROOF_TOLERANCE
        ):
            return paper
    return _solve_relaxation(best, None, deadline)


def _build_spread_start(best: SearchIncumbent) -> Ints | None:
    """Return the spread split's weights, or None if they need too many table entries."""
    model = best.model
    is_large = model.user_count > _MAX_SMALL_USERS
    if is_large and (model.user_count > MAX_SPREAD_USERS or not model.is_leaf_spine):
        return None
    weights = compute_spread_weights(model, coarse=is_large)
    return weights if (best.limits.count_spare_entries(model, weights) >= 0).all() else None


def _adjust_previous_plan(best: SearchIncumbent, deadline: Deadline) -> None:
    """Set `best.warm_solution` to the previous weights if acceptable, else to a small change."""
    assert best.start is not None
    best.warm_solution = best.model.build_solution(best.start, best.model.demand)
    best.update_solution(best.warm_solution)
    tolerance = max(MIN_CHANGE_GAIN, best.gap_tolerance)

    def update_warm_solution(solution: RoutingSolution) -> None:
        assert best.warm_solution
        if best.model.compute_gap(
            best.warm_solution.value, solution.value
        ) > MIN_CHANGE_GAIN or best.is_acceptable(solution):
            best.warm_solution = solution

    if not best.is_acceptable(best.warm_solution):
        update_warm_solution(_run_local_search(best, best.start, tolerance, deadline, quick=True))
    # Slot moves often finish a partial simplex solution faster than gradient steps would.
    for gradient_fallback in False, True:
        if best.is_acceptable(best.warm_solution):
            return
        relaxed = _solve_relaxation(
            best, best.model.compute_shares(best.start), deadline, gradient_fallback
        )
        if not best.is_acceptable(best.warm_solution):
            rounding = best.model.build_solution(
                _round_flow(best.model, relaxed.flow), best.model.demand
            )
            update_warm_solution(
                _run_local_search(
                    best,
                    min(rounding, best.warm_solution, key=_get_peak).weights,
                    tolerance,
                    deadline,
                )
            )
        if is_converged(relaxed, best.target_value):
            return


def _solve_relaxation(
    best: SearchIncumbent, shares: Floats | None, deadline: Deadline, gradient_fallback: bool = True
) -> RelaxedSolution:
    """Solve the relaxation, and take its paths and bound."""
    deadline.report_progress("solving the relaxation")
    relaxed = solve_peak_relaxation(
        best.model, best.target_value, shares, deadline, gradient_fallback
    )
    best.extend_model(relaxed.model)
    best.update_bound(round_up_peak_bound(relaxed.model, max(relaxed.bound, best.bound)))
    return relaxed


def _round_flow(model: RoutingModel, flow: Floats) -> Ints:
    """The better of the paper's rounding and the nearest one."""
    nearest = model.build_solution(
        apportion_largest_remainder(flow, model.path_offsets, model.p), model.demand
    )
    return min(round_flow(model, flow), nearest, key=_get_peak).weights


def _run_local_search(
    best: SearchIncumbent, weights: Ints, tolerance: float, deadline: Deadline, quick: bool = False
) -> RoutingSolution:
    """Move slots until the peak is within `tolerance` of the target. The model may gain paths.

    A `quick` search precedes the relaxation, so its target may be far from feasible.
    """
    deadline.report_progress(f"moving slots, gap {best.gap:.2%}")
    slots = SlotSearch(best.model, weights, best.model.demand, deadline)
    max_stalls = _QUICK_MAX_STALLS if quick else _MAX_STALLS
    minimize_peak(slots, _get_target_peak(best, tolerance), max_stalls, new_paths=not quick)
    best.extend_model(slots.model)
    solution = best.model.build_solution(slots.weights, best.model.demand)
    best.update_solution(solution)
    return solution


def _get_target_peak(best: SearchIncumbent, tolerance: float) -> float:
    gap_fraction = _FAST_TARGET_GAP_FRACTION if best.prefer_speed else _TARGET_GAP_FRACTION
    return best.target_value * (1 + max(gap_fraction * tolerance, PROOF_TOLERANCE / 2))


def _get_peak(routing: RoutingSolution) -> float:
    return routing.value
