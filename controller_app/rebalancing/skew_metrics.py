"""Measures how far the traffic of a pair is from its group's weights."""

from collections.abc import Mapping, Sequence

from controller_app.compiler.weights import compute_effective_shares
from controller_app.model.topology import Arc
from controller_app.rebalancing.large_flows import get_bottleneck
from controller_app.telemetry.traffic import BucketCounts
from splitcore.dataplane.hash_table import OvsVersion

# Skew is the fraction of a pair's bytes on other paths than its weights specify. The two
# thresholds give the warning hysteresis.
SKEW_RAISE_THRESHOLD = 0.2
SKEW_CLEAR_THRESHOLD = 0.1
MIN_EXCESS_CAPACITY_SHARE = 0.1  # a smaller excess on a path is ignored
MIN_DURATION = 10.0  # seconds
MIN_SHARE_TOLERANCE = 0.05  # the skew up to which two sets of shares always count as the same


def get_expected_shares(counts: BucketCounts, ovs: OvsVersion | None) -> tuple[float, ...]:
    """Return the share of the hash slots that each bucket has."""
    return compute_effective_shares(tuple(bucket.weight for bucket in counts.group.buckets), ovs)


def get_excess_rates(
    counts: BucketCounts, rates: Sequence[float], ovs: OvsVersion | None
) -> list[float]:
    """Return the Mb/s by which each path exceeds its share, given each bucket's `rates`."""
    total_rate = sum(rates)
    shares = get_expected_shares(counts, ovs)
    return counts.group.sum_by_path(
        [rate - total_rate * share for rate, share in zip(rates, shares, strict=True)]
    )


def compute_skew(counts: BucketCounts, shares: Sequence[float], ovs: OvsVersion | None) -> float:
    """Return the skew of the group of `counts`, if its buckets carry `shares` of its traffic."""
    return sum(excess for excess in get_excess_rates(counts, shares, ovs) if excess > 0)


def get_share_tolerance(skew: float) -> float:
    """Return how far shares may be from one of two expectations that differ by `skew`."""
    return max(MIN_SHARE_TOLERANCE, skew / 3)


def _get_equal_share_skew(counts: BucketCounts, ovs: OvsVersion | None) -> float:
    bucket_count = len(counts.group.buckets)
    return compute_skew(counts, [1 / bucket_count] * bucket_count, ovs)


def are_weights_ignored(counts: BucketCounts, ovs: OvsVersion | None) -> bool:
    """Return whether buckets of clearly unequal weights have carried equal shares."""
    shares = counts.get_shares()
    if shares is None or (skew := _get_equal_share_skew(counts, ovs)) < SKEW_CLEAR_THRESHOLD:
        return False
    return sum(abs(share - 1 / len(shares)) for share in shares) / 2 <= get_share_tolerance(skew)


def are_weights_followed(counts: BucketCounts, ovs: OvsVersion | None) -> bool:
    """Return whether buckets of clearly unequal weights have carried their expected shares."""
    shares = counts.get_shares()
    if shares is None or (skew := _get_equal_share_skew(counts, ovs)) < SKEW_CLEAR_THRESHOLD:
        return False
    return compute_skew(counts, shares, ovs) <= get_share_tolerance(skew)


def is_excess_significant(
    counts: BucketCounts, excess_rates: list[float], capacity: Mapping[Arc, float]
) -> bool:
    """Return whether some path's excess is MIN_EXCESS_CAPACITY_SHARE of its capacity."""
    return any(
        excess > 0 and excess >= MIN_EXCESS_CAPACITY_SHARE * get_bottleneck(path, capacity)
        for (path, _), excess in zip(counts.group.split, excess_rates, strict=True)
    )
