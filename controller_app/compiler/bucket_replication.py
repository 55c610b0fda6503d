"""α as repeated buckets of weight 1, for switches whose SELECT groups take no weights."""

import heapq
import math
from collections.abc import Mapping

from controller_app.compiler.local_routes import normalize_weights
from controller_app.model.messages import SwitchFeatures
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Split
from splitcore.dataplane.hash_table import next_power_of_two


def is_required(features: SwitchFeatures, settings: ControllerSettings) -> bool:
    """Return whether a switch needs replicated buckets instead of weights."""
    return settings.weights == "repeated" or not features.supports_weights


def get_replica_counts(split: Split) -> list[int]:
    """Return how many buckets each path gets: its weight, divided by the common factor of all."""
    divisor = math.gcd(*(weight for _, weight in split))
    return [weight // divisor for _, weight in split]


def count_buckets(split: Split) -> int:
    """Return how many buckets a split takes."""
    return sum(get_replica_counts(split))


def get_min_bucket_count(
    split: Split, features: SwitchFeatures, settings: ControllerSettings
) -> int:
    """Return the fewest buckets that express `split` on a switch."""
    return count_buckets(split) if is_required(features, settings) else len(split)


def get_coarser_granularities(p: int) -> list[int]:
    """Return the granularities to fall back on, finest first.

    A divisor of p keeps every share a multiple of 1/p. The powers of two are there for a p with
    few divisors, such as 13.
    """
    return [q for q in range(p - 1, 0, -1) if p % q == 0 or q == next_power_of_two(q)]


def rescale_split(split: Split, p: int) -> Split:
    """Return `split` scaled so that its weights sum to `p`, or unchanged if integers cannot do
    that.
    """
    factor, remainder = divmod(p, sum(weight for _, weight in split))
    return split if remainder else tuple((path, weight * factor) for path, weight in split)


def coarsen_split(split: Split, max_buckets: int) -> Split:
    """Return the closest split that needs at most `max_buckets` buckets."""
    if count_buckets(split) <= max_buckets:
        return split
    p = sum(weight for _, weight in split)
    granularity = next(q for q in get_coarser_granularities(p) if q <= max_buckets)
    return rescale_split(normalize_weights(split, granularity), p)


def fit_splits(
    splits: Mapping[int, Split],
    rates: Mapping[int, float],
    per_group_limit: int | None,
    total_limit: int | None,
) -> dict[int, Split]:
    """Coarsen a switch's splits to `per_group_limit` buckets per group and `total_limit` in total.

    The pair with the lowest rate per bucket is coarsened first, so idle pairs precede active ones.
    """
    fitted = {
        target: coarsen_split(split, per_group_limit) if per_group_limit else split
        for target, split in splits.items()
    }
    if total_limit is None:
        return fitted

    def make_heap_entry(target: int) -> tuple[float, int, int]:
        bucket_count = count_buckets(fitted[target])
        return rates.get(target, 0.0) / bucket_count, -bucket_count, target

    excess = sum(map(count_buckets, fitted.values())) - total_limit
    heap = sorted(map(make_heap_entry, fitted))
    while excess > 0 and heap:
        *_, target = heapq.heappop(heap)
        previous_count = count_buckets(fitted[target])
        if previous_count > 1:
            fitted[target] = coarsen_split(splits[target], previous_count - 1)
            excess -= previous_count - count_buckets(fitted[target])
            heapq.heappush(heap, make_heap_entry(target))
    return fitted
