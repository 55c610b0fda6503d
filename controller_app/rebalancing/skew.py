"""Warn of weighted groups whose measured shares stay far from their weights."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from enum import Enum, auto

from controller_app.model.topology import Arc, Pair
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.rebalancing.encapsulation import EncapsulationMonitor
from controller_app.rebalancing.skew_metrics import (
    MIN_DURATION,
    SKEW_CLEAR_THRESHOLD,
    SKEW_RAISE_THRESHOLD,
    are_weights_ignored,
    get_excess_rates,
    is_excess_significant,
)
from controller_app.telemetry.traffic import BucketCounts
from splitcore.dataplane.hash_table import OvsVersion


class _SkewCause(Enum):
    HASH_COLLISION = auto()  # much of the traffic has the same hash
    WEIGHTS_IGNORED = auto()  # buckets of different weights carry equal shares


class SkewMonitor:
    """Tracks how long each pair has been skewed. Counters show bytes, and cannot identify flows."""

    def __init__(self) -> None:
        self.encapsulation = EncapsulationMonitor()
        self._skewed_since: dict[int, dict[Pair, tuple[_SkewCause, float]]] = {}
        self._reported: dict[int, dict[Pair, _SkewCause]] = {}

    def update_switch(
        self,
        switch: int,
        readings: Iterable[BucketCounts],
        capacity: Mapping[Arc, float],
        ovs: OvsVersion | None,
        can_promote: bool,
        has_fixed_weights: bool,
        now: float,
    ) -> None:
        """Process new counters. If `can_promote`, the fast loop handles hash collisions. Unless
        `has_fixed_weights`, `weight_trials` handles ignored weights.
        """
        previous = self._skewed_since.get(switch, {})
        current = {}
        for counts in readings:
            group = counts.group
            if len(group.split) < 2 or group.slots:
                continue
            cause, since = previous.get(group.pair, (None, now))
            if (rates := counts.get_rates()) is None:
                pass  # The group has just changed, so there is no new evidence.
            elif has_fixed_weights and are_weights_ignored(counts, ovs):
                cause = _SkewCause.WEIGHTS_IGNORED
            else:
                threshold = SKEW_CLEAR_THRESHOLD if cause else SKEW_RAISE_THRESHOLD
                is_skewed = not can_promote and _is_skewed(counts, rates, capacity, ovs, threshold)
                cause = _SkewCause.HASH_COLLISION if is_skewed else None
            if cause:
                current[group.pair] = cause, since
        self._skewed_since[switch] = current
        self._reported[switch] = {
            pair: cause for pair, (cause, since) in current.items() if now - since >= MIN_DURATION
        }

    def get_warnings(self, switches: Collection[int]) -> Iterator[StatusWarning]:
        """Yield at most one warning for each cause, over all `switches`."""
        causes = [entry for s in sorted(switches) for entry in self._reported.get(s, {}).items()]
        yield from self.encapsulation.get_warnings(switches)
        explained_pairs = self.encapsulation.get_explained_pairs()
        causes = [(pair, cause) for pair, cause in causes if pair not in explained_pairs]
        if pairs := [pair for pair, cause in causes if cause is _SkewCause.HASH_COLLISION]:
            yield make_warning(
                "traffic_skewed",
                Severity.NOTICE,
                "traffic that hashes alike has kept {subjects} far from α for over {seconds:g} s."
                " If it is IP fragments, which carry no ports and cannot be split, have the hosts"
                " send datagrams that fit the MTU; if it is a few large flows, `weights: slots`"
                " keeps them apart",
                pairs,
                seconds=MIN_DURATION,
            )
        if pairs := [pair for pair, cause in causes if cause is _SkewCause.WEIGHTS_IGNORED]:
            yield make_warning(
                "weights_ignored",
                Severity.NOTICE,
                "the ingress switch has shared {subjects} equally among unequal weights for over"
                " {seconds:g} s. Either it ignores weights, or the traffic is a few flows;"
                " `weights: auto` handles both",
                pairs,
                seconds=MIN_DURATION,
            )


def _is_skewed(
    counts: BucketCounts,
    rates: tuple[float, ...],
    capacity: Mapping[Arc, float],
    ovs: OvsVersion | None,
    threshold: float,
) -> bool:
    if not any(rates):
        return False
    excess_rates = get_excess_rates(counts, rates, ovs)
    total_excess = sum(excess for excess in excess_rates if excess > 0)
    return total_excess >= threshold * sum(rates) and is_excess_significant(
        counts, excess_rates, capacity
    )
