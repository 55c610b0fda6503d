"""Bucket weights, and the effective shares that Open vSwitch derives from them."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import cycle, islice
from operator import mul

import numpy as np

from splitcore.dataplane import apportionment
from splitcore.dataplane.hash_table import MAX_SLOTS, OvsVersion, build_hash_table

# cache entries; a fabric's thousands of pairs share a few distinct weight vectors
_CACHE_SIZE = 4096


@lru_cache(maxsize=_CACHE_SIZE)
def apportion_slots(sizes: tuple[float, ...], slots: int) -> tuple[int, ...]:
    """Apportion `slots` by Webster's method, as Open vSwitch does. All-zero `sizes` count
    as equal."""
    proportions = np.array(sizes) if any(sizes) else np.ones(len(sizes))
    return tuple(map(int, apportionment.apportion_webster(proportions, slots)))


def redistribute_weights(
    weights: tuple[int, ...], alive: tuple[bool, ...], rotation: int
) -> tuple[int, ...]:
    """Return the weights, with the same sum, once those not `alive` have gone to the others."""
    sizes = list(map(mul, weights, alive, strict=True))
    return tuple(apportionment.apportion_sequence(sizes, sum(weights), rotation))


def compute_slot_quotas(
    alpha: Sequence[int], slot_count: int, current_counts: Counter[int] | None = None
) -> list[int]:
    """Apportion slots by largest remainder. Ties favor paths that have the extra slot in
    `current_counts`.

    This keeps every path within one slot of its share, which Webster's method does not.
    """
    p = sum(alpha)
    lacks_extra_slot = [
        not current_counts or current_counts[k] <= slot_count * a // p for k, a in enumerate(alpha)
    ]
    order = sorted(range(len(alpha)), key=lacks_extra_slot.__getitem__)
    allocated = dict(
        zip(
            order,
            _apportion_largest_remainder(tuple(alpha[k] for k in order), slot_count),
            strict=True,
        )
    )
    return [allocated[k] for k in range(len(alpha))]


@lru_cache(maxsize=_CACHE_SIZE)
def _apportion_largest_remainder(alpha: tuple[int, ...], slot_count: int) -> tuple[int, ...]:
    offsets = np.array([0, len(alpha)])
    return tuple(
        map(int, apportionment.apportion_largest_remainder(np.array(alpha), offsets, slot_count))
    )


def compute_hash_map(
    weights: tuple[int, ...], slot_count: int, ovs: OvsVersion | None = None
) -> tuple[int, ...]:
    """Return the bucket that Open vSwitch selects for each of the first `slot_count` hashes."""
    return tuple(islice(cycle(build_hash_table(weights, ovs)), slot_count))


@lru_cache(maxsize=_CACHE_SIZE)
def compute_effective_shares(weights: tuple[int, ...], ovs: OvsVersion | None) -> tuple[float, ...]:
    """Return each bucket's share of flows. Switches other than Open vSwitch are assumed exact."""
    total = sum(weights)
    if ovs is None:
        return tuple(weight / total for weight in weights)
    table = build_hash_table(weights, ovs)
    return tuple(table.count(bucket) / len(table) for bucket in range(len(weights)))


def has_exact_shares(alpha: tuple[int, ...], ovs: OvsVersion | None) -> bool:
    """Return whether buckets of these weights get exactly their shares."""
    if ovs is None:
        return True
    total = sum(alpha)
    return all(
        abs(s - a / total) < 1e-9
        for a, s in zip(alpha, compute_effective_shares(alpha, ovs), strict=True)
    )


@lru_cache(maxsize=_CACHE_SIZE)
def compute_precise_weights(alpha: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    """Return (path, weight) for each bucket, as close to α as 256 slots allow.

    The weights sum to 256. A bucket of weight 1 makes Open vSwitch use all 256 slots, so the
    heaviest path is served by two buckets where no weight is 1 already.
    """
    buckets = list(enumerate(compute_slot_quotas(alpha, MAX_SLOTS)))
    if all(weight > 1 for _, weight in buckets):
        path, weight = max(buckets, key=lambda bucket: bucket[1])
        buckets[path] = path, weight - 1
        buckets.append((path, 1))
    return tuple(buckets)
