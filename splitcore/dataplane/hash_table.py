"""Open vSwitch's hash table for a SELECT group: see group_setup_dp_hash_table in ofproto-dpif.c.

A packet's hash selects a slot of the table, and each slot holds one bucket.
"""

import heapq
from functools import lru_cache

type OvsVersion = tuple[int, ...]

MIN_SLOTS = 16
MAX_SLOTS = 256
# In each series, the first release that gives a group at least four slots for each bucket.
_FOUR_SLOTS_SINCE: dict[OvsVersion, OvsVersion] = {
    (3, 1): (3, 1, 6),
    (3, 2): (3, 2, 4),
    (3, 3): (3, 3, 3),
}
_FOUR_SLOTS_IN_LATER_SERIES = (3, 4, 1)


def next_power_of_two(minimum: int) -> int:
    """Return the smallest power of two that is >= `minimum`."""
    return 1 << (minimum - 1).bit_length()


def get_table_size(weights: tuple[int, ...], ovs: OvsVersion | None = None) -> int:
    """Return the slot count for buckets of these `weights`. The default `ovs` is 3.1.0."""
    min_size_for_weights = -(-sum(weights) // min(weights))
    has_four_slot_rule = ovs and ovs >= _FOUR_SLOTS_SINCE.get(ovs[:2], _FOUR_SLOTS_IN_LATER_SERIES)
    min_size_for_buckets = 4 * len(weights) if has_four_slot_rule else 0
    size = next_power_of_two(max(MIN_SLOTS, min_size_for_buckets, min_size_for_weights))
    return min(size, MAX_SLOTS)


@lru_cache(maxsize=16_384)
def build_hash_table(weights: tuple[int, ...], ovs: OvsVersion | None = None) -> tuple[int, ...]:
    """Return the bucket index of each slot. Webster's method assigns the slots one at a time.

    >>> build_hash_table((3, 1))[:4]
    (0, 0, 1, 0)
    """
    quotients = [(-float(weight), bucket, 1) for bucket, weight in enumerate(weights)]
    heapq.heapify(quotients)
    table = []
    for _ in range(get_table_size(weights, ovs)):
        _, bucket, divisor = quotients[0]
        table.append(bucket)
        heapq.heapreplace(quotients, (-weights[bucket] / (divisor + 2), bucket, divisor + 2))
    return tuple(table)
