"""Branch and bound over every split of every user, which solves a very small problem exactly."""

import math
from itertools import combinations

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.robust.failure_loads import FailureScenarios, UserFailureLoads
from splitcore.robust.local_search import TIE_TOLERANCE
from splitcore.search.limits import SearchLimits

_MAX_PLANS = 1e11
_MAX_CELLS = 8e6
# Work is counted in the loads compared. A branch costs this much besides.
_MAX_WORK, _BRANCH_WORK = 4e8, 1e4


def search_exhaustively(
    model: RoutingModel,
    failure_scenarios: FailureScenarios,
    weights: Ints,
    current_peaks: tuple[float, float],
    limits: SearchLimits,
    deadline: Deadline,
) -> tuple[Ints, bool]:
    """Return weights at least as good, and whether none on these paths are better.

    `current_peaks` are the worst peak after a failure and the peak without one, of `weights`.
    """
    users = np.flatnonzero(model.demand > 0)
    users = users[np.argsort(-model.demand[users], kind="stable")]
    cells = sum(_count_splits(model)) * (len(failure_scenarios.outages) + 1) * len(model.capacity)
    if cells > _MAX_CELLS or count_plans(model) > _MAX_PLANS:
        return weights, False
    user_loads = [UserFailureLoads(model, user, failure_scenarios) for user in users.tolist()]
    spans = [
        slice(model.path_offsets[user], model.path_offsets[user + 1]) for user in users.tolist()
    ]
    splits = [_enumerate_splits(model.p, model.length[span]) for span in spans]
    loads = [
        _compute_split_loads(e, options, failure_scenarios)
        for e, options in zip(user_loads, splits, strict=True)
    ]
    # Each user's least load on each cell is counted from the start, so that loads only rise.
    base_load = sum((options.min(axis=0) for options in loads), np.zeros(loads[0].shape[1:]))
    base_load[:, failure_scenarios.bridges] = -np.inf
    loads = [options - options.min(axis=0) for options in loads]

    min_spare = np.minimum(limits.count_spare_entries(model, weights), 0)
    (worst, peak), best, work = current_peaks, weights.copy(), 0.0
    stack: list[tuple[tuple[int, ...], float, float]] = [((), 0.0, 0.0)]
    while stack and work < _MAX_WORK and not deadline.expired:
        chosen, failure_peak, nominal_peak = stack.pop()
        if not _is_better(failure_peak, nominal_peak, worst, peak):
            continue
        if len(chosen) == len(users):
            candidate = weights.copy()
            for span, options, index in zip(spans, splits, chosen, strict=True):
                candidate[span] = options[index]
            if (limits.count_spare_entries(model, candidate) >= min_spare).all():
                best, worst, peak = candidate, failure_peak, nominal_peak
            work += _BRANCH_WORK
            continue
        partial_load = sum(
            (options[index] for options, index in zip(loads, chosen, strict=False)), base_load
        )
        peaks = (partial_load + loads[len(chosen)]).max(axis=2, initial=0)
        failure_peaks, nominal_peaks = peaks[:, :-1].max(axis=1), peaks[:, -1]
        promising = np.flatnonzero(_is_better(failure_peaks, nominal_peaks, worst, peak))
        for index in promising[np.lexsort((nominal_peaks[promising], failure_peaks[promising]))][
            ::-1
        ].tolist():
            stack.append(((*chosen, index), failure_peaks[index], nominal_peaks[index]))
        work += _BRANCH_WORK + loads[len(chosen)].size
    return best, not stack


def count_plans(model: RoutingModel) -> float:
    """Return the number of split combinations of the users with positive demand, capped at e¹⁰⁰."""
    return math.exp(min(100, sum(map(math.log, _count_splits(model)))))


def _count_splits(model: RoutingModel) -> list[int]:
    return [math.comb(model.p + k - 1, k - 1) for k in model.path_counts[model.demand > 0].tolist()]


def _is_better(
    failure_peak: Floats | float, nominal_peak: Floats | float, worst: float, peak: float
) -> np.ndarray | bool:
    lower, tied = (
        failure_peak < worst * (1 - TIE_TOLERANCE),
        failure_peak <= worst * (1 + TIE_TOLERANCE),
    )
    return lower | (tied & (nominal_peak < peak * (1 - TIE_TOLERANCE)))


def _enumerate_splits(p: int, lengths: Floats) -> Ints:
    """Every way to share p slots among paths, the shortest first."""
    bars = np.array([*combinations(range(p + len(lengths) - 1), len(lengths) - 1)], dtype=np.int64)
    splits = np.diff(bars, prepend=-1, append=p + len(lengths) - 1) - 1
    return splits[np.argsort(splits @ lengths, kind="stable")]


def _compute_split_loads(
    user_load: UserFailureLoads, splits: Ints, failure_scenarios: FailureScenarios
) -> Floats:
    """The load of each split on each arc, after each outage and last with none."""
    arcs, outages = failure_scenarios.down.shape
    loads = np.zeros((len(splits), outages + 1, arcs))
    loads[:, :, user_load.arcs] = (splits @ user_load.slot_utilization)[:, None]
    loads[:, user_load.outages[:, None], user_load.arcs] = user_load.compute_loads_by_outage(splits)
    return loads
