"""Local search for a lower worst post-failure peak, under the controller's repair rule.

That rule apportions whole slots and is not convex, so no relaxation can replace it. The search
tries random changes to one user's split at a time, and keeps those that lower a softmax over the
arcs, of increasing sharpness.
"""

from dataclasses import replace

import numpy as np

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.robust.failure_cost import FailureCost
from splitcore.robust.failure_loads import FailureScenarios
from splitcore.robust.failure_state import FailureState, compute_softmax_terms
from splitcore.robust.path_choices import find_cheaper_paths
from splitcore.robust.repair import SingleFailure
from splitcore.search.limits import SearchLimits

# Peaks within this relative difference rank as equal, so that no rounding error decides.
TIE_TOLERANCE = 1e-6
# A constrained peak may rise by this fraction, to allow for rounding error.
_ROUNDING_TOLERANCE = 1e-10
# The moves that a visit to one user tries, and the users that a pass visits.
_TRIALS = 48
_USERS_PER_PASS = 350
# The soft maximum's sharpness in each pass: at 12 an arc 6% below the peak counts half.
_SHARPNESS = np.geomspace(20, 250, 20)
# Once the worst peak is fixed, few moves remain. So the nominal peak has this weight from the
# start.
_NOMINAL_PEAK_WEIGHT = 0.1
# The passes that improve the other failures, at a sharpness so low that all of them count.
_FINAL_PASSES = 3
_FINAL_SHARPNESS = 6
_ENTRY_COST = 2e-3  # the softmax gain that a new table entry must bring, once both peaks are final


class ProtectionSearchState(FailureState):
    """A `FailureState` whose `nominal` is -inf on bridges, so that they count in no peak."""

    def __init__(
        self,
        model: RoutingModel,
        weights: Ints,
        scenarios: FailureScenarios,
        limits: SearchLimits,
        deadline: Deadline,
    ) -> None:
        super().__init__(model, weights, scenarios, limits, deadline)
        self._bridge_peak = float(
            self.compute_worst_utilization()[scenarios.bridges].max(initial=0)
        )
        self.nominal[scenarios.bridges] = -np.inf

    @property
    def peaks(self) -> tuple[float, float]:
        """The worst peak straight after a failure, and the peak with none, bridges aside."""
        worst = self.compute_worst_utilization().max(initial=0)
        return float(worst), float(self.nominal.max(initial=0))

    @property
    def worst_peak(self) -> float:
        """The worst peak straight after a failure, on any arc."""
        return max(self.peaks[0], self._bridge_peak)

    def get_worst_outages(self, min_peak: float) -> list[SingleFailure]:
        """Return the failures that take a non-bridge arc to `min_peak` or above, worst first."""
        peaks = (self.nominal[:, None] + self.increase).max(axis=0)
        order = np.argsort(-peaks, kind="stable")
        return [self._scenarios.outages[k] for k in order[peaks[order] >= min_peak].tolist()]

    def minimize_worst_peak(self, good_enough: float) -> ProtectionSearchState:
        """Return the best state on the way to `good_enough`. The nominal peak may rise."""
        best = self.copy()
        worst, peak = self.peaks
        min_worst = worst
        for pass_index, sharpness in enumerate(_SHARPNESS.tolist()):
            if (
                self._deadline.expired
                or worst <= good_enough
                or not 0 < _ROUNDING_TOLERANCE * peak < worst
            ):
                break
            self._deadline.report_progress(f"protecting: worst failure {min_worst:.2%}")
            arc_scores = self.compute_arc_scores(worst, sharpness)
            users = self.select_users(arc_scores, _USERS_PER_PASS)
            if pass_index % 3 == 1:
                self.add_paths(find_cheaper_paths(self.model, arc_scores, self.weights, users))
            cost = FailureCost(
                worst_peak=worst,
                failure_sharpness=sharpness,
                failure_weight=1.0,
                nominal_peak=peak,
                nominal_sharpness=sharpness / 2,
                nominal_weight=_NOMINAL_PEAK_WEIGHT,
            )
            self.improve_users(users, cost, _TRIALS)
            worst, peak = self.peaks
            if worst < min_worst * (1 - TIE_TOLERANCE):
                best, min_worst = self.copy(), worst
        return best

    def minimize_nominal_peak(self) -> None:
        """Lower the nominal peak without raising either peak."""
        limited = self._build_limited_cost()
        for sharpness in _SHARPNESS[4::2].tolist():
            if not (peak := float(self.nominal.max(initial=0))) or self._deadline.expired:
                break
            self._deadline.report_progress(
                f"protecting: worst failure {limited.max_worst_peak:.2%}, peak {peak:.2%}"
            )
            cost = replace(
                limited,
                nominal_peak=peak,
                nominal_sharpness=sharpness,
                nominal_weight=1.0,
                max_nominal_peak=peak * (1 + _ROUNDING_TOLERANCE),
            )
            arc_scores = compute_softmax_terms(self.nominal, peak, sharpness)
            self.improve_users(self.select_users(arc_scores, _USERS_PER_PASS), cost, _TRIALS)

    def minimize_other_failures(self) -> None:
        """Lower the peaks after other failures, without longer paths or higher `peaks`."""
        worst, peak = self.peaks
        cost = replace(
            self._build_limited_cost(),
            worst_peak=worst,
            failure_sharpness=_FINAL_SHARPNESS,
            failure_weight=1.0,
            entry_cost=_ENTRY_COST,
            allow_longer_paths=False,
        )
        for _ in range(_FINAL_PASSES if worst and peak else 0):
            arc_scores = self.compute_arc_scores(worst, _FINAL_SHARPNESS)
            self.improve_users(self.select_users(arc_scores, _USERS_PER_PASS), cost, _TRIALS)

    def simplify_weights(self, previous: Ints) -> None:
        """Give users their `previous` weights, or else shorter paths, if neither peak rises."""
        model = self.model
        known = model.reduce_per_user(np.add, previous) == model.p
        shortest = apportion_largest_remainder(
            (model.detour == 0) * (self.weights + 1e-9), model.path_offsets, model.p
        )
        preferred = np.where(known[model.owner], previous, shortest)
        cost = replace(self._build_limited_cost(), length_cost=1.0)
        # Capacity that the large users release can serve the small ones in a second round.
        for _ in range(2):
            self.try_weights(self._find_differing_users(preferred), preferred, cost)
            users = self._find_differing_users(preferred)
            has_detour = model.reduce_per_user(np.add, self.weights * model.detour) > 0
            self.improve_users(users[has_detour[users]], cost, _TRIALS)

    def _find_differing_users(self, weights: Ints) -> Ints:
        """Return the users that send and do not have `weights`, by ascending demand."""
        demand = self.model.demand
        users = np.unique(self.model.owner[self.weights != weights])
        users = users[demand[users] > 0]
        return users[np.argsort(demand[users], kind="stable")][: 8 * _USERS_PER_PASS]

    def _build_limited_cost(self) -> FailureCost:
        """Return a cost of 0 whose limits are the present `peaks`."""
        worst, peak = (value * (1 + _ROUNDING_TOLERANCE) for value in self.peaks)
        return FailureCost(max_worst_peak=worst, max_nominal_peak=peak)
