"""The caller's constraints on a search, other than those on paths."""

import math
from dataclasses import dataclass

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.instance import RoutingModel


@dataclass(frozen=True, eq=False)
class SearchLimits:
    """`solve`'s `max_buckets`, for all sources or for each node, its `detour_above` and `gap`."""

    buckets: Floats | float = math.inf
    detour_above: float = 0.0
    gap: float | None = None

    def count_spare_entries(self, model: RoutingModel, weights: Ints) -> Floats:
        """The entries that each node may still add. Negative where it has too many."""
        used_entries = np.bincount(model.src[model.owner], weights > 0, len(model.network.nodes))
        return self.buckets - used_entries
