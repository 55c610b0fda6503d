"""The methods, and what each falls back on when time runs out or a solver fails."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.errors import SolverError
from splitcore.model.arrays import Ints, scatter_add
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import PROOF_TOLERANCE, RoutingModel, RoutingSolution
from splitcore.paper.congestion import minimize_congestion
from splitcore.paper.guarantees import compute_guarantee
from splitcore.paper.rates import compute_feasible_rates, optimize_rates
from splitcore.paper.relaxation import (
    compute_rate_limits,
    get_pivot_budget,
    round_flow,
    solve_relaxation,
    solve_relaxation_within_budget,
)
from splitcore.plan import ALL_PATHS, CANDIDATE_PATHS
from splitcore.search import balance, baselines, utility
from splitcore.search.cuts import compute_node_bound
from splitcore.search.generation import compute_scope_bound
from splitcore.search.incumbent import SearchIncumbent
from splitcore.search.limits import SearchLimits
from splitcore.search.tie_break import break_ties

SEARCH_METHODS = "best", "exact"
# Without a time limit, `exact` may visit this many nodes divided by the number of paths.
_EXACT_WORK = 1e6
_MAX_EXACT_PATHS = 3_000
# On a larger integer program, HiGHS can overrun its time limit by a minute.
_MAX_TIMED_EXACT_PATHS = 10_000


@dataclass(frozen=True, eq=False)
class MethodResult:
    """A routing on the paths of `model`, a bound over `scope`, and their worst-case distance.

    `previous` holds the earlier weights of those paths, or zeros. A peak of up to `equal_peak`
    counts as equal to the routing's.
    """

    model: RoutingModel
    routing: RoutingSolution
    bound: float
    scope: str
    all_paths_bound: float
    guarantee: float | None = None
    previous: Ints | None = None
    equal_peak: float = 0.0


def run_method(
    model: RoutingModel,
    method: str,
    relaxation: str,
    previous: Ints,
    deadline: Deadline,
    limits: SearchLimits,
) -> MethodResult:
    """Run a method. `previous` holds the earlier weights of the paths, or zeros."""
    scope = ALL_PATHS if model.covers_all_paths else CANDIDATE_PATHS
    sending = model.demand > 0
    if not sending.any():
        idle = RoutingSolution(
            _get_default_weights(model, method, previous), np.zeros(model.user_count), 0.0
        )
        return MethodResult(model, idle, 0.0, scope, 0.0, None, previous)
    active = model if sending.all() else model.select_paths(sending[model.owner])
    if method in SEARCH_METHODS:
        if not sending.all():
            idle_weights = _get_default_weights(model, method, previous) * ~sending[model.owner]
            limits = replace(limits, buckets=limits.count_spare_entries(model, idle_weights))
        result = _search_avoiding_detours(
            active, method, previous[sending[model.owner]], limits, deadline
        )
    else:
        routing, bound, guarantee_value = _run_fixed_path_method(
            active, method, relaxation, deadline
        )
        result = MethodResult(active, routing, bound, scope, bound, guarantee_value)
    # A search that stopped at a light load has not looked for the tightest bound either.
    is_light_load = model.objective == "balance" and result.routing.value <= limits.detour_above * (
        1 + 1e-3
    )
    if result.scope != ALL_PATHS or is_light_load:
        result = _add_all_paths_bound(result, method, active.covers_all_paths, limits, deadline)

    # Users that send nothing keep the default route, for the traffic that they may send anyway.
    if sending.all() and result.previous is not None:
        full_model, indices, previous = (
            result.model,
            np.arange(len(result.previous)),
            result.previous,
        )
    else:
        full_model, _, indices = model.add_paths(
            result.model.paths.remap_owners(np.flatnonzero(sending))
        )
        previous = full_model.remap_path_values(previous, model)
    rates = np.zeros(model.user_count)
    rates[sending] = result.routing.rates
    weights = scatter_add(result.routing.weights, indices, len(full_model.owner))
    if not rates.all():
        weights = np.where(
            rates[full_model.owner] > 0, weights, _get_default_weights(full_model, method, previous)
        )
    return replace(
        result,
        model=replace(full_model, max_cost=model.max_cost)
        if full_model.max_cost is None
        else full_model,
        routing=RoutingSolution(weights, rates, result.routing.value),
        previous=previous,
    )


def compute_ideal_value(model: RoutingModel, deadline: Deadline) -> float:
    """The multipath relaxation's optimum, or where that takes too long a bound on it."""
    if not (sending := (model.demand > 0)[model.owner]).any():
        return 0.0
    return compute_scope_bound(model.select_paths(sending), False, deadline)


def _get_default_weights(model: RoutingModel, method: str, previous: Ints) -> Ints:
    weights = (
        baselines.compute_ecmp_weights(model)
        if method == "ecmp"
        else baselines.compute_wcmp_weights(model)
    )
    return np.where(
        (model.reduce_per_user(np.add, previous) == model.p)[model.owner], previous, weights
    )


def _add_all_paths_bound(
    result: MethodResult, method: str, unrestricted: bool, limits: SearchLimits, deadline: Deadline
) -> MethodResult:
    """Add the bound over all paths. If `unrestricted`, it may replace the candidate-path bound."""
    model, value = result.model, result.routing.value
    all_paths_bound = compute_node_bound(model)
    if model.compute_gap(value, all_paths_bound) > (limits.gap or PROOF_TOLERANCE):
        deadline.report_progress("bounding what other paths could gain")
        open_model = replace(model, max_cost=np.where(model.fixed_mask, 0, np.inf))
        all_paths_bound = compute_scope_bound(open_model, method != "ecmp", deadline)
    if result.scope == ALL_PATHS:
        all_paths_bound = model.get_tightest_bound(all_paths_bound, result.bound)
    if unrestricted and model.compute_gap(result.bound, all_paths_bound) <= PROOF_TOLERANCE:
        return replace(
            result, bound=all_paths_bound, scope=ALL_PATHS, all_paths_bound=all_paths_bound
        )
    # A bound over more paths should not read as the tighter, as it may beside a plain relaxation.
    looser = all_paths_bound if model.compute_gap(result.bound, all_paths_bound) else result.bound
    return replace(result, all_paths_bound=looser)


def _run_fixed_path_method(
    model: RoutingModel, method: str, relaxation: str, deadline: Deadline
) -> tuple[RoutingSolution, float, float | None]:
    """Run one of the methods that use only the given paths."""
    weights = (
        baselines.compute_ecmp_weights(model)
        if method == "ecmp"
        else baselines.compute_wcmp_weights(model)
    )
    routing, bound = compute_feasible_rates(model, weights), compute_node_bound(model)
    # ECMP is not held to p, so only the multipath relaxation limits it.
    rate_limit = compute_rate_limits(model, "multipath" if method == "ecmp" else relaxation)
    deadline.report_progress("solving the relaxation")
    try:
        deadline.raise_if_expired()
        if method == "paper":
            relaxed = solve_relaxation(model, rate_limit, deadline)
            if deadline.expired:
                raise TimeLimitError
            routing = round_flow(model, relaxed.flow)
            return routing, relaxed.bound, compute_guarantee(model, relaxation, relaxed.bound)
        if method != "nearest":
            routing = optimize_rates(model, weights, deadline)
        if method == "nearest" or model.compute_gap(routing.value, bound) > 1e-12:
            relaxed, _ = solve_relaxation_within_budget(model, rate_limit, deadline)
            bound = relaxed.bound
        if method == "nearest":
            routing = optimize_rates(
                model,
                apportion_largest_remainder(relaxed.flow, model.path_offsets, model.p),
                deadline,
            )
        if deadline.expired:
            raise TimeLimitError
    except TimeLimitError:
        deadline.add_warning(
            "method_timeout",
            f"the time limit passed before {method} had finished: "
            "this plan is valid, but it may keep to shortest paths and its bound may be loose",
        )
    return routing, bound, None


def _search_avoiding_detours(
    model: RoutingModel, method: str, previous: Ints, limits: SearchLimits, deadline: Deadline
) -> MethodResult:
    """Search, but take no detour to bring the peak below `limits.detour_above`."""
    exact, detour_threshold = method == "exact", limits.detour_above
    if model.objective == "balance" and compute_node_bound(model) <= detour_threshold:
        kept = model.detour == 0
        shortest_path_model = replace(model.select_paths(kept), max_cost=None)
        with suppress(SolverError):
            if _is_peak_possible(shortest_path_model, detour_threshold, deadline):
                result = _run_search(
                    shortest_path_model,
                    exact,
                    previous[kept],
                    replace(limits, detour_above=0),
                    deadline,
                )
                if result.routing.value <= detour_threshold:
                    return result
    return _run_search(model, exact, previous, limits, deadline)


def _is_peak_possible(model: RoutingModel, peak: float, deadline: Deadline) -> bool:
    """False if a bound shows that the model's paths cannot keep every arc at `peak` or below."""
    if compute_feasible_rates(model, baselines.compute_wcmp_weights(model)).value <= peak:
        return True
    return (
        minimize_congestion(model, deadline, get_pivot_budget(model), peak, tolerance=1e-3).bound
        <= peak
    )


def _run_search(
    model: RoutingModel, exact: bool, previous: Ints, limits: SearchLimits, deadline: Deadline
) -> MethodResult:
    scope = ALL_PATHS if model.covers_all_paths else CANDIDATE_PATHS
    search = balance if model.objective == "balance" else utility
    weight_sums = model.reduce_per_user(np.add, previous)[model.owner]
    start = previous
    if (weight_sums != model.p).any():
        start = np.where(weight_sums > 0, previous, baselines.compute_wcmp_weights(model))
        start = baselines.apportion_slots(model, start * 1.0) if previous.any() else start
    best = SearchIncumbent(model, start, start if previous.any() else None, limits, deadline)
    with _catch_interruptions(deadline) as stopped:
        deadline.raise_if_expired()
        search.improve_incumbent(best, deadline)
        if best.warm_solution:
            best.prefer_solution(best.warm_solution)
        if exact and not best.optimal and best.gap > (limits.gap or 0):
            _solve_exactly(best, deadline)
    if stopped and best.start is not None:
        best.prefer_solution(compute_feasible_rates(best.model, best.start))
    deadline.report_progress("choosing among equal plans")
    previous, bound = best.model.remap_path_values(previous, model), best.bound
    model, routing = break_ties(
        best.model, best.routing, previous, best.tied_peak, limits, deadline
    )
    previous = model.remap_path_values(previous, best.model)
    guarantee_value = compute_guarantee(model, "convex", bound)
    guarantee_holds = not stopped and abs(routing.value - bound) <= guarantee_value + 1e-7 * abs(
        bound
    )
    guarantee = guarantee_value if guarantee_holds else None
    equal_peak = 0.0 if exact else max(best.converged_peak, best.routing.value)
    return MethodResult(model, routing, bound, scope, bound, guarantee, previous, equal_peak)


def _solve_exactly(best: SearchIncumbent, deadline: Deadline) -> None:
    max_paths = _MAX_TIMED_EXACT_PATHS if deadline.has_time_limit else _MAX_EXACT_PATHS
    best.add_all_paths(max_paths)
    paths = len(best.model.owner)
    search = balance if best.model.objective == "balance" else utility
    if paths <= max_paths:
        search.solve_exactly(
            best, deadline, math.inf if deadline.has_time_limit else _EXACT_WORK / paths
        )
    if best.optimal:
        return
    if paths > _MAX_TIMED_EXACT_PATHS:
        reason = f"it branches over at most {_MAX_TIMED_EXACT_PATHS:,} paths, not {paths:,}"
    elif best.model.max_cost is not None:
        reason = (
            f"branching proves nothing over all paths where there are more than {max_paths:,}, "
            "so limit their number or their stretch"
        )
    else:
        reason = f"a {'longer ' * deadline.has_time_limit}time limit lets it search further"
    deadline.add_warning("not_proven_optimal", f"exact did not prove this plan optimal; {reason}")


@contextmanager
def _catch_interruptions(deadline: Deadline) -> Iterator[list[str]]:
    """Convert a timeout or a solver failure into a warning, and yield the reasons."""
    reasons: list[str] = []
    try:
        yield reasons
        if deadline.expired:
            raise TimeLimitError
    except TimeLimitError:
        reasons.append("the time limit cut the search short")
    except SolverError as error:
        reasons.append(str(error))
    for reason in reasons:
        deadline.add_warning(
            "search_interrupted", f"{reason}; this is the best plan found until then"
        )
