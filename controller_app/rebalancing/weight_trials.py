"""Finds the switches that accept bucket weights and then ignore them.

Equal shares under unequal weights prove nothing, because a few flows or saturated paths cause them
too. So a suspect pair briefly gets a bucket of weight 1 for each slot. If its shares then follow α,
and its traffic is too fine-grained for that to be chance, the weights were the cause. On a sound
Open vSwitch those slots repeat the hash table, so a trial moves no flow and changes no share.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from controller_app.model.backoff import BackoffPolicy
from controller_app.model.rules import GroupEntry
from controller_app.model.topology import Pair
from controller_app.rebalancing import skew_metrics
from controller_app.telemetry.traffic import BucketCounts
from splitcore.dataplane.hash_table import OvsVersion

TRIGGER_DURATION = 5.0  # seconds of equal shares before a pair's first trial
# Consecutive trials that must implicate the weights, as the traffic may change during one.
REQUIRED_TRIAL_COUNT = 3
TRIAL_BACKOFF = BackoffPolicy(initial=60.0, maximum=960.0)  # seconds after an inconclusive trial
MIN_STANDARD_DEVIATIONS = 4.0  # by which the shares under weights must have differed from α


@dataclass
class _PairState:
    equal_since: float = math.inf  # since when its weighted buckets have carried equal shares
    skew: float = 0.0  # of those shares; 0 once a trial has been evaluated
    positive_count: int = 0  # consecutive trials that implicated the weights
    retry_at: float = -math.inf
    backoff: float = 0.0
    restores_weights: bool = False  # its slots exist only for a trial


class WeightTrials:
    """Schedules and evaluates the trials. A promotion by the fast loop also serves as one."""

    def __init__(self) -> None:
        self._states: dict[int, dict[Pair, _PairState]] = defaultdict(dict)  # by switch

    def update_switch(
        self, switch: int, readings: Collection[BucketCounts], ovs: OvsVersion | None, now: float
    ) -> GroupEntry | None:
        """Process new counters. Return a group to convert to slots, or back to weights, if any."""
        states = self._states[switch]
        suspects, trials = [], []
        conforming_count = 0
        for counts in readings:
            group = counts.group
            state = states.get(group.pair)
            if group.slots:
                if state and state.skew and counts.get_rates() is not None:
                    _evaluate_trial(state, counts, ovs, now)
                if state and state.restores_weights:
                    trials.append((state, group))
                continue
            if state and not state.skew:
                state.restores_weights = False
            if skew_metrics.are_weights_ignored(counts, ovs):
                state = states.setdefault(group.pair, _PairState())
                state.equal_since = min(state.equal_since, now)
                state.skew = skew_metrics.compute_skew(counts, counts.get_shares() or (), ovs)
                suspects.append((state, group))
            elif counts.intervals:
                is_conforming = skew_metrics.are_weights_followed(counts, ovs)
                conforming_count += is_conforming
                if state:
                    state.equal_since, state.skew = math.inf, 0.0
                    state.positive_count = 0 if is_conforming else state.positive_count
        if conforming_count >= max(1, len(suspects)):  # Most evidence says the switch is sound.
            for state in states.values():
                state.positive_count = 0
            suspects = []
        if trials:  # A switch has one trial at a time.
            return next((group for state, group in trials if not state.skew), None)
        due = [
            (state.positive_count, group)
            for state, group in suspects
            if now >= max(state.retry_at, state.equal_since + TRIGGER_DURATION)
        ]
        return max(due, key=lambda entry: entry[0])[1] if due else None

    def record_trial_start(self, pair: Pair, now: float) -> None:
        """Record that the group of `pair` has been sent with slots, which the switch may reject."""
        state = self._states[pair[0]][pair]
        state.restores_weights = True
        state.backoff = TRIAL_BACKOFF.get_next_delay(state.backoff)
        state.retry_at = now + state.backoff

    def is_ignoring_weights(self, switch: int) -> bool:
        """Return whether REQUIRED_TRIAL_COUNT trials have shown that `switch` ignores weights."""
        states = self._states[switch].values()
        return any(state.positive_count >= REQUIRED_TRIAL_COUNT for state in states)

    def remove_switch(self, switch: int) -> None:
        """Discard the evidence about `switch`."""
        self._states.pop(switch, None)


def _evaluate_trial(
    state: _PairState, counts: BucketCounts, ovs: OvsVersion | None, now: float
) -> None:
    shares = counts.get_shares()
    tolerance = skew_metrics.get_share_tolerance(state.skew)
    if (
        shares is not None
        and skew_metrics.compute_skew(counts, shares, ovs) <= tolerance
        and state.skew >= MIN_STANDARD_DEVIATIONS * _estimate_share_deviation(shares)
    ):
        state.positive_count += 1
        state.restores_weights = True
        state.retry_at, state.backoff = now, 0.0
    else:
        state.positive_count = 0
    state.skew = 0.0


def _estimate_share_deviation(slot_shares: Sequence[float]) -> float:
    """Estimate an upper bound on the standard deviation of a path's share under a random hash.

    For n equal flows, the slots' squared deviations sum to about 1/n, and the bound is 1/(2 √n).
    """
    mean = 1 / len(slot_shares)
    return math.hypot(*(share - mean for share in slot_shares)) / 2
