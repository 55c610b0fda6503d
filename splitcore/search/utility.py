"""The `best` and `is_vertex` methods for the paper's utilities: `throughput` and `fair`."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline, IterationLimitError
from splitcore.model.instance import PROOF_TOLERANCE, RoutingSolution
from splitcore.paper.congestion import RelaxedSolution
from splitcore.paper.rates import (
    compute_feasible_rates,
    optimize_rates,
    optimize_rates_within_budget,
)
from splitcore.paper.relaxation import (
    approximate_relaxation,
    compute_rate_limits,
    get_pivot_budget,
    is_large,
    round_flow,
    solve_relaxation,
)
from splitcore.paper.rounding import choose_single_paths
from splitcore.paths.scope import SMALL_PROBLEM_DEMANDS
from splitcore.search.baselines import compute_ecmp_slot_weights, compute_wcmp_weights
from splitcore.search.cuts import compute_user_rate_limits
from splitcore.search.generation import solve_utility_relaxation
from splitcore.search.heuristics.diving import run_diving
from splitcore.search.heuristics.exact_fill import generate_layered_splits
from splitcore.search.heuristics.multipliers import run_multiplier_method
from splitcore.search.incumbent import DEFAULT_GAP_TOLERANCE, MIN_CHANGE_GAIN, SearchIncumbent
from splitcore.search.integer import solve_throughput_mip
from splitcore.search.slots.cost import CostFunction
from splitcore.search.slots.peak import minimize_peak
from splitcore.search.slots.state import SlotSearch

# Budgets, in units that do not depend on the machine.
_DIVING_WORK_PER_PATH, _MAX_DIVING_WORK = 3_000, 1.5e6
_LAYER_WORK_PER_PATH, _MAX_LAYER_WORK = 30_000, 2e6
_CENTER_WORK_PER_PATH = 1e5
_FITTING_WORK_PER_PATH = 1_500
_MAX_FITTING_WORK = 5e5
_MAX_STALLS = 3
_MAX_LAYERED_PATHS = 10_000
_INTEGER_BITS = 160
_INTEGER_NODES = 300
# Minimum gaps at which the slower stages run.
_MIN_LAYER_GAP, _MIN_SLOW_STAGE_GAP = 2e-3, 3e-3
_ROUNDING_ERROR = 1e-12


def improve_incumbent(best: SearchIncumbent, deadline: Deadline) -> None:
    """Round the relaxations and search on, unless a search from the previous plan does as well."""
    best.add_all_paths()
    best.update_solution(compute_feasible_rates(best.model, compute_ecmp_slot_weights(best.model)))
    if best.optimal and best.start is None:
        return
    search = _UtilitySearch(best, deadline)
    if best.start is not None:
        best.warm_solution = search.adjust_previous_plan(best.start)
    if not (best.warm_solution and best.is_acceptable(best.warm_solution)):
        search.run_heuristics()


def solve_exactly(best: SearchIncumbent, deadline: Deadline, max_nodes: float) -> None:
    """Branch and bound over every user."""
    model = best.model
    deadline.report_progress(f"branching over {model.user_count:,} demands, gap {best.gap:.2%}")
    weights, bound = solve_throughput_mip(
        model, best.routing, compute_user_rate_limits(model), deadline, max_nodes, 0
    )
    # Compute the rates of the weights just found even if the time limit has passed.
    best.update_solution(optimize_rates(model, weights, Deadline()))
    if model.max_cost is None:
        best.update_bound(bound)


class _UtilitySearch:
    """The stages of a search. Making one solves the relaxations and rounds them."""

    def __init__(self, best: SearchIncumbent, deadline: Deadline) -> None:
        self.best, self.deadline = best, deadline
        self.rate_limit = compute_user_rate_limits(best.model)
        deadline.report_progress("solving the relaxations")
        self.relaxed, self.is_vertex = solve_utility_relaxation(
            best.model, self.rate_limit, deadline
        )
        self.model = self.relaxed.model
        best.extend_model(self.model)
        best.update_bound(self.relaxed.bound)
        best.prices = self.relaxed.prices
        if self.is_vertex:
            for flow in self._generate_vertices():
                best.update_solution(routing := round_flow(self.model, flow))
                best.evaluate_weights(routing.weights)
                best.evaluate_weights(self._round_to_nearest(flow))
                if best.optimal:
                    break

    def adjust_previous_plan(self, start: Ints) -> RoutingSolution:
        """Improve on the weights `start`, changing few of them."""
        best, model = self.best, self.model
        warm_solution = optimize_rates_within_budget(model, start, self.deadline)
        best.update_solution(warm_solution)
        if not best.is_acceptable(warm_solution):
            solution = run_multiplier_method(
                model, start, self._central_solution, best.bound, self.deadline, incremental=True
            )
            warm_solution = self._select_better(warm_solution, solution.weights)
        if not (best.is_acceptable(warm_solution) or is_large(model)):
            warm_solution = self._select_better(
                warm_solution, self._run_diving(warm_solution, incremental=True)
            )
        return warm_solution

    def run_heuristics(self) -> None:
        """Try each kind of search, the quickest first, until the gap is closed."""
        best, model, large = self.best, self.model, is_large(self.model)
        stages: list[Callable[[], None]] = [
            self._run_multiplier_method
            if large or model.objective == "fair"
            else self._fit_relaxed_rates
        ]
        if model.objective == "throughput" and len(model.owner) <= _MAX_LAYERED_PATHS:
            # Layers do best where it is the links, and no demand, that limit the users.
            work = self._get_work_budget(_LAYER_WORK_PER_PATH, _MAX_LAYER_WORK)
            if (model.demand >= self.rate_limit).all():
                stages.insert(0, partial(self._fill_layers, work))
            else:
                stages.append(partial(self._fill_layers, work / 16))
        for stage in stages:
            if best.gap > best.gap_tolerance:
                stage()
        # On a large network, the rates for a baseline's many paths take long and seldom win.
        if best.gap > _MIN_SLOW_STAGE_GAP or not large:
            best.evaluate_weights(compute_wcmp_weights(model))
            best.evaluate_weights(compute_ecmp_slot_weights(model))
        if best.gap > max(
            best.gap_tolerance, _MIN_SLOW_STAGE_GAP if large else 3 * DEFAULT_GAP_TOLERANCE
        ):
            best.evaluate_weights(self._run_diving(best.routing, incremental=False))
        small = len(model.owner) * model.p.bit_length() <= _INTEGER_BITS
        if (
            model.objective == "throughput"
            and small
            and best.gap > max(best.gap_tolerance, _MIN_SLOW_STAGE_GAP)
        ):
            solve_exactly(best, self.deadline, _INTEGER_NODES)

    def _generate_vertices(self) -> Iterator[Floats]:
        """The optimal flow of our relaxation, then of the paper's two where they differ."""
        model = self.best.initial_model
        yield self.relaxed.flow
        if model.max_cost is not None and model.user_count > SMALL_PROBLEM_DEMANDS:
            return
        implied_limit = np.minimum(model.demand, model.reduce_per_user(np.add, model.bottleneck))
        previous_limit = self.rate_limit if self.model is model else np.zeros(model.user_count)
        for limit in compute_rate_limits(model, "convex"), compute_rate_limits(model, "multipath"):
            if (np.minimum(limit, implied_limit) > previous_limit * (1 + 1e-12)).any():
                with suppress(IterationLimitError):
                    flow = solve_relaxation(
                        model, limit, self.deadline, get_pivot_budget(model)
                    ).flow
                    yield self.model.remap_path_values(flow, model)
            previous_limit = limit

    def _round_to_nearest(self, flow: Floats) -> Ints:
        return apportion_largest_remainder(flow, self.model.path_offsets, self.model.p)

    @cached_property
    def _central_solution(self) -> RelaxedSolution:
        """A vertex leaves most users no slack, so rounding an optimum far from one loses less."""
        if not self.is_vertex:
            return self.relaxed
        return approximate_relaxation(
            self.model,
            self.rate_limit,
            self.deadline,
            self._get_work_budget(_CENTER_WORK_PER_PATH, 3e8),
        )

    def _select_better(self, routing: RoutingSolution, weights: Ints) -> RoutingSolution:
        solution = optimize_rates_within_budget(self.model, weights, self.deadline)
        self.best.update_solution(solution)
        return (
            solution
            if self.model.compute_gap(routing.value, solution.value) > PROOF_TOLERANCE
            else routing
        )

    def _run_multiplier_method(self) -> None:
        best, model, central = self.best, self.model, self._central_solution
        self.deadline.report_progress(f"moving slots by price, gap {best.gap:.2%}")
        single = np.bincount(
            choose_single_paths(central.flow, model.path_offsets), minlength=len(model.owner)
        )
        # The second start ends a little better, but takes longer and uses far more paths.
        min_gap = _MIN_SLOW_STAGE_GAP if is_large(model) else DEFAULT_GAP_TOLERANCE
        for weights, gap in (single * model.p, 0), (self._round_to_nearest(central.flow), min_gap):
            if best.gap > max(gap, best.gap_tolerance):
                best.update_solution(
                    run_multiplier_method(
                        model, weights, central, best.bound, self.deadline, incremental=False
                    )
                )
        best.evaluate_weights(best.routing.weights)

    def _fit_relaxed_rates(self) -> None:
        model, flow = self.model, self.relaxed.flow
        self.deadline.report_progress("fitting the relaxation's rates")
        slots = SlotSearch(
            model, self._round_to_nearest(flow), model.reduce_per_user(np.add, flow), self.deadline
        )
        # Rates can shrink a little everywhere, so the total overload is minimized before its peak.
        overload = CostFunction(1.0, model.capacity / model.capacity.mean(), linear=0.0, square=1.0)
        work = self._get_work_budget(_FITTING_WORK_PER_PATH, _MAX_FITTING_WORK)
        slots.run_descent(overload, work, _ROUNDING_ERROR)
        slots.run_exchanges(overload, work, _ROUNDING_ERROR)
        minimize_peak(slots, 1 + _ROUNDING_ERROR, _MAX_STALLS, new_paths=False)
        self.best.evaluate_weights(slots.weights)

    def _fill_layers(self, work: float) -> None:
        best = self.best
        if best.gap <= max(_MIN_LAYER_GAP, best.gap_tolerance):
            return
        self.deadline.report_progress("filling links layer by layer")
        for weights in generate_layered_splits(best, work, self.deadline):
            best.evaluate_weights(weights)
            if best.gap <= best.gap_tolerance:
                return

    def _run_diving(self, routing: RoutingSolution, incremental: bool) -> Ints:
        model, bound, prices = self.model, self.best.bound, self.relaxed.prices
        gap, tolerance = (
            model.compute_gap(routing.value, bound),
            MIN_CHANGE_GAIN if incremental else DEFAULT_GAP_TOLERANCE,
        )
        self.deadline.report_progress(f"diving, gap {gap:.2%}")
        target_gain = (bound - routing.value) * (1 - tolerance / gap / 2)
        work = self._get_work_budget(_DIVING_WORK_PER_PATH, _MAX_DIVING_WORK)
        return run_diving(
            model, routing, self.rate_limit, prices, target_gain, work, self.deadline, incremental
        )

    def _get_work_budget(self, work_per_path: float, max_work: float) -> float:
        return min(max_work, work_per_path * len(self.model.owner))
