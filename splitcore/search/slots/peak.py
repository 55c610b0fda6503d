"""Minimize the peak utilization by driving every arc below a target.

The cost is each arc's excess over the target. At a local minimum, the arc's penalty grows and a
slot is moved off it regardless (Morris's breakout method). Only the users that cross a full arc are
changed, and a decaying proximal term keeps them near their initial weights.
"""

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.search.slots.cost import CostFunction
from splitcore.search.slots.state import SlotSearch

# The work of one round, for each nearly full arc and each path, and at most. And of all rounds.
_WORK_PER_ARC = 5_000
_WORK_PER_PATH = 50
_MAX_ROUND_WORK = 4e6
_MAX_TOTAL_WORK = 4e7
_NEARLY_FULL_RATIO = 0.97
# A round targets this fraction of the way down to `min_peak`, which may be infeasible. The next
# fraction is tried when a round fails.
_TARGET_FRACTIONS = 1.0, 0.4, 0.15
# The search ends after `max_stalls` consecutive rounds that close less than this of the gap.
_MIN_PROGRESS = 0.1
# While the gap is wider than this, there is much to gain, and an idle round counts for less.
_WIDE_GAP = 5e-3
_WIDE_GAP_STALL_WEIGHT = 0.3
# An excess of 1% of `min_peak` counts twice, so that none grows large to remove small ones.
_QUADRATIC_WEIGHT = 100
# Doubling a path's weight of 1 costs this fraction of a slot's excess, and less with each failure.
_PROXIMAL_WEIGHT = 0.1
_PROXIMAL_DECAY = 0.7
# New paths are sought only while the gap is wider than this, since that takes as long as a round.
_MIN_NEW_PATH_GAP = 2e-3
# In that search an arc with spare capacity has this price, against 1 for a full one. Each price is
# multiplied by a random factor of up to `_JITTER`, so that each attempt finds other paths.
_BASE_PRICE = 0.03
_JITTER = 10


def minimize_peak(slots: SlotSearch, min_peak: float, max_stalls: float, new_paths: bool) -> None:
    """Lower the peak towards `min_peak`. An open model may gain `new_paths` on the way."""
    initial_model = slots.model
    anchor = initial_weights = slots.weights.copy()
    proximal_weight = _compute_proximal_weights(slots, anchor) / min_peak
    capacity = initial_model.capacity
    # An arc's excess counts in Mb/s, so that a slot is worth the same wherever it goes.
    penalty = capacity / capacity.mean() / min_peak
    rng = np.random.default_rng(0) if new_paths else None
    work = _MAX_TOTAL_WORK
    failures = 0
    stalls = 0.0
    peak = slots.peak
    while peak > min_peak and stalls < max_stalls and work > 0 and not slots.deadline.expired:
        previous_peak = peak
        target = peak - _TARGET_FRACTIONS[failures % len(_TARGET_FRACTIONS)] * (peak - min_peak)
        cost = CostFunction(
            target,
            penalty,
            square=_QUADRATIC_WEIGHT / min_peak,
            proximal_weight=proximal_weight * _PROXIMAL_DECAY**failures,
            anchor=anchor,
        )
        full_arc_count = int(np.count_nonzero(slots.load > _NEARLY_FULL_RATIO * min_peak))
        round_work = min(
            _WORK_PER_ARC * full_arc_count + _WORK_PER_PATH * len(anchor), _MAX_ROUND_WORK
        )
        used, final_load = slots.minimize_overload(cost, round_work)
        work -= used
        peak = slots.peak
        stalls += _WIDE_GAP_STALL_WEIGHT if previous_peak > min_peak * (1 + _WIDE_GAP) else 1
        if previous_peak - peak > _MIN_PROGRESS * (previous_peak - min_peak):
            stalls = 0
        if peak <= target:
            continue
        failures += 1
        if rng and stalls and peak > min_peak * (1 + _MIN_NEW_PATH_GAP):
            # The full arcs of the failed attempt show what it lacked, as those of the best do not.
            jitter = rng.uniform(1, _JITTER, len(capacity))
            prices = penalty * _compute_congestion_prices(slots, final_load, target) * jitter
            if slots.add_cheaper_paths(prices, 1e-3):
                anchor = slots.model.remap_path_values(initial_weights, initial_model)
                proximal_weight = _compute_proximal_weights(slots, anchor) / min_peak


def _compute_proximal_weights(slots: SlotSearch, initial_weights: Ints) -> Floats:
    """Return each path's cost of deviating one slot from `initial_weights`: less if it has many."""
    model = slots.model
    weight_scale = np.maximum(initial_weights, model.p / 16)
    return _PROXIMAL_WEIGHT * slots.slot_rate[model.owner] / model.capacity.mean() / weight_scale


def _compute_congestion_prices(slots: SlotSearch, load: Floats, target: float) -> Floats:
    """A price for each arc, by how much of a typical slot would not fit on it below `target`."""
    slot = np.average(slots.slot_rate, weights=slots.slot_rate) / slots.model.capacity
    return _BASE_PRICE + np.clip((load + slot - target) / slot, 0, 1)
