"""A relaxation over every path that a model allows, with the paths that its optimum needs."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from splitcore.errors import SolverError
from splitcore.model.arrays import Floats
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import RoutingModel, compute_utility
from splitcore.model.pathset import PathSet
from splitcore.optimizers.gradient import solve_primal_dual
from splitcore.optimizers.packing import PackingProgram, compute_dual_bound
from splitcore.optimizers.softmax import minimize_softmax_peak
from splitcore.paper.congestion import RelaxedSolution, minimize_congestion
from splitcore.paper.relaxation import get_pivot_budget, is_large, solve_relaxation_within_budget
from splitcore.paths.initial_paths import is_very_large
from splitcore.paths.pricing import compute_min_prices, find_cheapest_paths
from splitcore.search.cuts import compute_node_bound, compute_user_rate_limits, round_up_peak_bound
from splitcore.search.trees import route_on_shared_trees

# Budgets, in units that do not depend on the machine. Where exact solves are quick, the gradient
# method gets work only in proportion to the paths and arcs.
_GRADIENT_ROUNDS, _GRADIENT_WORK, _ROUND_WORK, _WORK_PER_PATH = 40, 4e9, 2e7, 4e5
_EXACT_WORK, _SOLVE_WORK, _ARC_WORK = 12_000, 100, 10
# The gaps at which the gradient methods stop.
_GRADIENT_UTILITY_GAP, _GRADIENT_PEAK_GAP = 2e-4, 5e-3
_SHARPNESS_PER_ROUND = 3
_PASSES, _VERY_LARGE_PASSES, _MIN_FABRIC_MEAN_PATHS = 2, 6, 4
# Above this many users, the peak has this relative tolerance: the last digits take the simplex
# method as long as all the rest. So would shortening paths, which is left to the local search.
_LARGE_USER_COUNT, _LARGE_PROBLEM_TOLERANCE = 2_000, 5e-5
# Gradient steps cost in proportion to the hops of all paths, and simplex steps do not. So with
# millions of hops the simplex method may go on for longer before they take over.
_PIVOTS_PER_HOP = 0.002


def compute_scope_bound(model: RoutingModel, granular: bool, deadline: Deadline) -> float:
    """A bound over every path that `model` allows, for its p if `granular` and else for any."""
    bound = compute_node_bound(model)
    with suppress(TimeLimitError, SolverError):
        deadline.raise_if_expired()
        rate_limit = (
            compute_user_rate_limits(model) if granular else np.full(model.user_count, np.inf)
        )
        if model.objective != "balance":
            return min(bound, solve_utility_relaxation(model, rate_limit, deadline)[0].bound)
        bound = max(bound, float((model.demand / rate_limit).max()))
        bound = max(bound, solve_peak_relaxation(model, bound, None, deadline).bound)
    return round_up_peak_bound(model, bound) if granular and model.objective == "balance" else bound


def solve_peak_relaxation(
    model: RoutingModel,
    good_enough: float,
    start: Floats | None,
    deadline: Deadline,
    gradient_fallback: bool = True,
) -> RelaxedSolution:
    """Solve the relaxation for `balance`, stopping at a peak of `good_enough`.

    It moves few users from the shares `start`. With `gradient_fallback`, gradient steps continue
    after the simplex iteration limit.
    """
    incremental, max_pivots = start is not None, get_pivot_budget(model)
    max_pivots = max(max_pivots, _PIVOTS_PER_HOP * len(model.paths.arcs))
    has_many_users = model.user_count > _LARGE_USER_COUNT
    # On a fabric, a source's traffic has to spread over many equal paths, which no tree does.
    backbone = (
        model.max_cost is not None
        and has_many_users
        and model.path_counts.mean() < _MIN_FABRIC_MEAN_PATHS
    )
    if start is None and backbone and not deadline.expired:
        deadline.report_progress("sharing a tree among the demands of each source")
        passes = (
            _VERY_LARGE_PASSES if is_very_large(model.user_count, model.hops.mean()) else _PASSES
        )
        model, _, trees = model.add_paths(
            route_on_shared_trees(model, good_enough, passes, deadline)
        )
        start = np.zeros(len(model.owner))
        start[trees] = 1
        start[model.path_offsets[:-1]] += 1 - model.reduce_per_user(np.add, start)
    tolerance = _LARGE_PROBLEM_TOLERANCE if has_many_users else 1e-9
    relaxed = minimize_congestion(
        model,
        deadline,
        max_pivots,
        good_enough,
        tolerance=tolerance,
        start=start,
        incremental=incremental,
        shorten=not has_many_users,
    )
    if not gradient_fallback or deadline.expired or is_converged(relaxed, good_enough):
        return relaxed
    try:
        approximation = _generate_paths_by_gradient(
            relaxed, model.demand, good_enough, _GRADIENT_WORK, deadline
        )
    except TimeLimitError:
        return relaxed
    if _evaluate_flow(approximation.model, approximation.flow) < _evaluate_flow(
        relaxed.model, relaxed.flow
    ):
        return approximation
    return replace(relaxed, bound=approximation.bound, prices=approximation.prices)


def is_converged(relaxed: RelaxedSolution, good_enough: float) -> bool:
    """Whether a flow's peak is too near its bound for gradient steps to lower it."""
    peak = _evaluate_flow(relaxed.model, relaxed.flow)
    return relaxed.model.compute_gap(peak, max(relaxed.bound, good_enough)) <= _GRADIENT_PEAK_GAP


def solve_utility_relaxation(
    model: RoutingModel, rate_limit: Floats, deadline: Deadline
) -> tuple[RelaxedSolution, bool]:
    """The relaxation for a utility, and whether its flow is a vertex.

    The gradient method finds most of the paths, as it can start from its last answer. On a small
    problem exact solves then close the gap.
    """
    if model.max_cost is None:
        return solve_relaxation_within_budget(model, rate_limit, deadline)
    deadline.raise_if_expired()
    egress_capacity = np.bincount(model.network.tail, model.capacity)[model.src]
    max_rate = np.minimum(model.demand, np.minimum(rate_limit, egress_capacity))
    empty_solution = RelaxedSolution(
        model, np.zeros(len(model.owner)), np.inf, np.zeros(len(model.capacity))
    )
    work = min(_GRADIENT_WORK, _WORK_PER_PATH * (len(model.owner) + 2 * len(model.capacity)))
    approximation = _generate_paths_by_gradient(empty_solution, max_rate, 0.0, work, deadline)
    if is_large(approximation.model):
        return approximation, False
    model, bound, prices = approximation.model, approximation.bound, approximation.prices
    work = _EXACT_WORK
    while work > 0:
        work -= _SOLVE_WORK + len(model.owner) + _ARC_WORK * len(model.capacity)
        relaxed, exact = solve_relaxation_within_budget(model, rate_limit, deadline)
        new_bound, new_paths = _price_paths(model, relaxed.prices, max_rate, 1e-9, deadline)
        if new_bound < bound:
            bound, prices = new_bound, relaxed.prices
        if not exact or model.compute_gap(relaxed.bound, bound) <= 1e-8 or not len(new_paths.owner):
            break
        model = model.add_paths(new_paths)[0]
    return replace(relaxed, bound=bound, prices=prices), exact


def _generate_paths_by_gradient(
    initial: RelaxedSolution, max_rate: Floats, good_enough: float, work: float, deadline: Deadline
) -> RelaxedSolution:
    """Alternate gradient steps with adding each user's cheapest path and dropping idle ones.

    No user sends more than `max_rate`.
    """
    model, flow, bound, bound_prices = initial.model, initial.flow, initial.bound, initial.prices
    balance, initial_path_counts, prices = (
        model.objective == "balance",
        model.path_counts,
        bound_prices,
    )
    gap = 0.1
    for round_number in range(1, _GRADIENT_ROUNDS + 1):
        packing = PackingProgram(model.usage, model.path_offsets, max_rate)
        if balance:
            flow, prices = minimize_softmax_peak(packing, flow, _SHARPNESS_PER_ROUND * round_number)
        else:
            guess = (flow, prices) if flow.any() else None
            flow, prices = solve_primal_dual(
                packing, model.objective, gap / 10, _ROUND_WORK, deadline, guess
            )
        # While the gap is wide, a round ends long before its work is spent.
        work -= max(_ROUND_WORK * (gap < 0.03), 100 * len(model.paths.arcs))
        new_bound, new_paths = _price_paths(
            model, prices, max_rate, min(gap / 2, 0.01 if balance else 1), deadline
        )
        if model.get_tightest_bound(new_bound, bound) != bound:
            bound, bound_prices = new_bound, prices
        gap = model.compute_gap(
            _evaluate_flow(model, flow), max(bound, good_enough) if balance else bound
        )
        deadline.report_progress(f"finding the paths that the optimum needs, gap {gap:.2%}")
        converged = gap <= (_GRADIENT_PEAK_GAP if balance else _GRADIENT_UTILITY_GAP)
        if converged or round_number == _GRADIENT_ROUNDS or work <= 0 or deadline.expired:
            break
        price = model.usage @ prices
        idle = (model.compute_shares(flow) < 1e-3) | (flow < 1e-6 * max_rate[model.owner])
        idle &= price > 1.01 * model.reduce_per_user(np.minimum, price)[model.owner]
        kept = ~idle | (
            np.arange(len(flow)) < (model.path_offsets[:-1] + initial_path_counts)[model.owner]
        )
        pruned_model = model if kept.all() else model.select_paths(kept)
        model = pruned_model.add_paths(new_paths)[0]
        flow = model.remap_path_values(flow[kept], pruned_model)
    return RelaxedSolution(model, flow, bound, bound_prices)


def _evaluate_flow(model: RoutingModel, flow: Floats) -> float:
    if model.objective == "balance":
        return float(model.compute_utilization(flow).max())
    return compute_utility(model.objective, model.reduce_per_user(np.add, flow))


def _price_paths(
    model: RoutingModel, prices: Floats, max_rate: Floats, margin: float, deadline: Deadline
) -> tuple[float, PathSet]:
    """The bound that `prices` prove, and the paths that undercut their users' own by `margin`."""
    lengths = np.maximum(prices, 0) / model.capacity
    min_price = compute_min_prices(model, lengths, deadline)
    current_price = model.reduce_per_user(np.minimum, model.incidence @ lengths)
    if model.objective == "balance":
        bound = float(model.demand @ min_price / prices.sum())
    else:
        bound = compute_dual_bound(model.objective, prices, min_price, max_rate)
    if model.max_cost is None or deadline.expired:
        return bound, PathSet.from_pairs([])
    # For `throughput`, no path helps a user whose minimum price exceeds its marginal utility of 1.
    reference_price = (
        np.minimum(current_price, 1) if model.objective == "throughput" else current_price
    )
    users = np.flatnonzero(
        reference_price - min_price
        > margin * np.maximum(reference_price, 0.1 * reference_price.mean())
    )
    # A length penalty selects the shortest of equally cheap paths.
    length_penalty = margin / 10 * reference_price.mean() / model.length.mean() + 1e-300
    return bound, find_cheapest_paths(
        model, lengths + length_penalty * model.network.cost, deadline
    ).extract_paths(users)
