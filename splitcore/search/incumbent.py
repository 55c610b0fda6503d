"""The best routing and the tightest bound that a search has found so far."""

from dataclasses import replace

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import PROOF_TOLERANCE, RoutingModel, RoutingSolution
from splitcore.paper.rates import (
    build_split_packing,
    compute_feasible_rates,
    optimize_rates_within_budget,
)
from splitcore.paths.enumeration import enumerate_all_paths
from splitcore.search.cuts import compute_node_bound
from splitcore.search.limits import SearchLimits

# A search stops within this fraction of the bound.
DEFAULT_GAP_TOLERANCE = 1e-4
# Smaller gains than these do not justify changing a few routes of the previous plan, or all.
MIN_CHANGE_GAIN = 5e-4
_MIN_NEW_PLAN_GAIN = 1e-3
# An open model with no more paths than this is given them all, so that every bound applies.
_MAX_ENUMERATED_PATHS = 300


class SearchIncumbent:
    """Always holds a valid plan and a valid bound, so a search may be interrupted at any point.

    `model` gains paths, and `initial_model` does not. `start` is the previous plan's weights, and
    `warm_solution` a routing that changes few of them. A peak of `good_enough` is not improved.
    """

    def __init__(
        self,
        model: RoutingModel,
        weights: Ints,
        start: Ints | None,
        limits: SearchLimits,
        deadline: Deadline,
    ) -> None:
        self.model, self.routing, self.bound = (
            model,
            compute_feasible_rates(model, weights),
            compute_node_bound(model),
        )
        self.initial_model = model
        # The lowest peak of the start, the baselines and the roundings.
        self._baseline_peak = self.routing.value
        self.start = start
        self.limits = limits
        self.good_enough = limits.detour_above if model.objective == "balance" else 0.0
        # A caller that sets `gap` wants speed, so the slow stages that close a small gap are
        # skipped.
        self.prefer_speed = bool(limits.gap)
        self.gap_tolerance = DEFAULT_GAP_TOLERANCE if limits.gap is None else limits.gap
        self.warm_solution: RoutingSolution | None = None
        self.prices: Floats = np.zeros(len(model.capacity))
        self._deadline = deadline
        self._evaluated_weights: set[bytes] = set()

    @property
    def target_value(self) -> float:
        """The value at which a search stops."""
        return max(self.bound, self.good_enough) if self.good_enough else self.bound

    @property
    def gap(self) -> float:
        """The relative gap between the routing and `target_value`."""
        return self.model.compute_gap(self.routing.value, self.target_value)

    @property
    def optimal(self) -> bool:
        """Whether the routing meets `target_value`."""
        return self.gap <= PROOF_TOLERANCE

    @property
    def converged(self) -> bool:
        """Whether the gap is within `gap_tolerance`."""
        return self.gap <= max(self.gap_tolerance, PROOF_TOLERANCE)

    @property
    def tied_peak(self) -> float:
        """The highest utilisation that an arc may have in a routing that counts as equally good."""
        if self.model.objective != "balance":
            return 1.0
        return max(self.routing.value, self.bound * (1 + (self.limits.gap or 0) * (1 - 1e-6)))

    @property
    def converged_peak(self) -> float:
        """The highest peak that is within `gap_tolerance`, and loses to no baseline or proof."""
        if self.optimal:
            return self.routing.value
        return min(self._baseline_peak, self.bound * (1 + self.gap_tolerance * (1 - 1e-6)))

    def extend_model(self, model: RoutingModel) -> None:
        """Move to a model that has more paths."""
        old_model, self.model = self.model, model
        self.routing = replace(
            self.routing, weights=model.remap_path_values(self.routing.weights, old_model)
        )
        if self.warm_solution:
            self.warm_solution = replace(
                self.warm_solution,
                weights=model.remap_path_values(self.warm_solution.weights, old_model),
            )
        if self.start is not None:
            self.start = model.remap_path_values(self.start, old_model)

    def add_all_paths(self, max_paths: int | None = None) -> None:
        """Move to the closed model with every allowed path, unless there are over `max_paths`."""
        if model := enumerate_all_paths(self.model, max_paths or _MAX_ENUMERATED_PATHS):
            self.extend_model(model)

    def update_solution(self, routing: RoutingSolution) -> None:
        """Take `routing` if it is better by more than rounding noise."""
        if self.model.compute_gap(self.routing.value, routing.value) > 1e-11:
            self.routing = routing
            self._deadline.report_progress(f"improving: {routing.value:.6g}, gap {self.gap:.2%}")

    def evaluate_weights(self, weights: Ints) -> None:
        """Try `weights` with their optimal rates, unless the bound at `prices` rules them out."""
        model, key = self.model, weights.astype(np.uint16).tobytes()
        if self.optimal or key in self._evaluated_weights:
            return
        self._evaluated_weights.add(key)
        if model.objective != "balance":
            self._deadline.raise_if_expired()
            upper_bound = build_split_packing(model, weights).compute_bound(
                model.objective, self.prices
            )
            if model.compute_gap(self.routing.value, upper_bound) <= 1e-9:
                return
        routing = optimize_rates_within_budget(model, weights, self._deadline)
        self._baseline_peak = min(self._baseline_peak, routing.value)
        self.update_solution(routing)

    def is_acceptable(self, routing: RoutingSolution) -> bool:
        """Whether the bound shows that no change to `routing` could gain enough."""
        return self.model.compute_gap(routing.value, self.target_value) <= max(
            MIN_CHANGE_GAIN, self.gap_tolerance
        )

    def prefer_solution(self, routing: RoutingSolution) -> None:
        """Take `routing` unless it is noticeably worse."""
        if self.model.compute_gap(routing.value, self.routing.value) <= _MIN_NEW_PLAN_GAIN:
            self.routing = routing

    def update_bound(self, bound: float) -> None:
        """Take a valid bound if it is tighter. One that the routing beats is a solver's error."""
        if self.model.compute_gap(bound, self.routing.value) <= 10 * PROOF_TOLERANCE:
            self.bound = self.model.get_tightest_bound(self.bound, bound)
