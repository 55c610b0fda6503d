"""Fits a switch's splits to its group and bucket limits."""

import heapq
import math
from collections.abc import Mapping

from controller_app.compiler.local_routes import normalize_weights
from controller_app.model.messages import SwitchFeatures
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Split


def get_bucket_limit(
    switch: int, features: SwitchFeatures, settings: ControllerSettings
) -> int | None:
    """Return a switch's total bucket limit: the lower of its own limit and `max_buckets`."""
    return min(
        filter(None, (features.max_total_buckets, settings.get_max_buckets(switch))), default=None
    )


class BucketBudget:
    """A switch's limits on buckets, and how many are `spare` once `used_count` are in use."""

    def __init__(
        self,
        switch: int,
        features: SwitchFeatures,
        settings: ControllerSettings,
        used_count: int = 0,
    ) -> None:
        self.total = get_bucket_limit(switch, features, settings)
        self.per_group = features.max_group_buckets
        self.spare = (self.total or math.inf) - used_count

    def reserve_buckets(self, bucket_count: int) -> None:
        """Subtract `bucket_count` from `spare`, even if that makes it negative."""
        self.spare -= bucket_count

    def try_resize_group(self, old_count: int, new_count: int) -> bool:
        """Reserve the buckets to grow a group to `new_count`. Return False if they do not fit."""
        fits = new_count - old_count <= self.spare and new_count <= (self.per_group or new_count)
        if fits:
            self.spare -= new_count - old_count
        return fits


def fit_splits(
    splits: Mapping[int, Split],
    rates: Mapping[int, float],
    max_groups: int,
    max_buckets: int | None,
) -> tuple[dict[int, Split], set[int]]:
    """Return the splits by target, with paths removed as needed, and the targets that get a group.

    The multipath pairs with the highest rates get the groups, and the others keep their heaviest
    path. Then the paths with the least traffic are dropped until `max_buckets` is met.
    """
    routed = sorted(
        (target for target, split in splits.items() if split),
        key=lambda target: (len(splits[target]) == 1, -rates.get(target, 0.0), target),
    )
    grouped = routed[: max_groups if max_buckets is None else min(max_groups, max_buckets // 2)]
    path_counts = dict.fromkeys(routed, 1) | {target: len(splits[target]) for target in grouped}
    excess = (
        0 if max_buckets is None else sum(path_counts[target] for target in grouped) - max_buckets
    )
    if excess > 0:
        # All but each pair's heaviest path, ordered by traffic and then by largest group.
        removable = (
            (rates.get(target, 0.0) * weight, -rank, target)
            for target in grouped
            for rank, weight in enumerate(sorted((w for _, w in splits[target]), reverse=True))
            if rank
        )
        for _, _, target in heapq.nsmallest(excess, removable):
            path_counts[target] -= 1
    fitted = dict(splits)
    for target, path_count in path_counts.items():
        split = splits[target]
        if path_count < len(split):
            heaviest = sorted(split, key=lambda entry: -entry[1])[:path_count]
            fitted[target] = normalize_weights(sorted(heaviest), sum(weight for _, weight in split))
    return fitted, set(grouped)
