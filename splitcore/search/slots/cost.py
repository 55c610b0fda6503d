"""The objective of the local search. Each caller chooses the terms that it needs."""

from dataclasses import dataclass

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.delay import compute_link_delay, compute_link_delay_slope


@dataclass(frozen=True, eq=False)
class CostFunction:
    """A convex function of the weights. An array has a value for each arc, unless noted otherwise.

    An arc of utilisation u, which is e = max(0, u − limit) in excess, costs

        delay · compute_link_delay(u) + loss · max(0, u − 1) + penalty · e · (linear + square · e)

    A path of weight w costs

        slot_cost · w + proximal_weight · (w − anchor)² + change_cost · |w − previous|
    """

    limit: Floats | float
    penalty: Floats | float
    linear: float = 1.0
    square: float = 0.0
    delay: float = 0.0
    loss: Floats | float = 0.0
    slot_cost: Floats | float = 0.0  # for each path
    proximal_weight: Floats | float = 0.0  # for each path
    anchor: Floats | float = 0.0  # for each path
    previous: Ints | int = 0  # for each path
    change_cost: float = 0.0

    def sum_arc_costs(self, load: Floats) -> float:
        """What all arcs cost together at the utilisations `load`."""
        excess = np.maximum(load - self.limit, 0)
        total = self.delay * compute_link_delay(load) + self.loss * np.maximum(load - 1, 0)
        total += self.penalty * excess * (self.linear + self.square * excess)
        return float(total.sum())

    def compute_slopes(self, load: Floats) -> Floats:
        """How each arc's cost rises with its utilisation, just below `load`."""
        excess = np.maximum(load - self.limit, 0)
        slope = self.delay * compute_link_delay_slope(load) + self.loss * (load > 1)
        return slope + self.penalty * (self.linear + 2 * self.square * excess) * (excess > 0)
