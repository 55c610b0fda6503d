"""The objective of the post-failure search. Each caller chooses the terms that it needs."""

import math
from dataclasses import dataclass

from splitcore.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class FailureCost:
    """A function of the weights, which `FailureMover` minimizes for one user at a time.

    An arc with the nominal utilization u and the worst post-failure utilization v costs about

        failure_weight · exp(failure_sharpness · (v / worst_peak − 1))
        + nominal_weight · exp(nominal_sharpness · (u / nominal_peak − 1))
        + delay_weight · (compute_link_delay(u) + loss · max(0, u − 1))

    No move takes v above `max_worst_peak` or u above `max_nominal_peak`.
    """

    worst_peak: float = 1.0
    failure_sharpness: float = 0.0
    failure_weight: float = 0.0
    nominal_peak: float = 1.0
    nominal_sharpness: float = 0.0
    nominal_weight: float = 0.0
    delay_weight: float = 0.0
    loss: Floats | float = 0.0  # for each arc
    max_worst_peak: float = math.inf
    max_nominal_peak: float = math.inf
    entry_cost: float = 0.0  # for each new table entry
    length_cost: float = 0.0  # for each slot on a path, times that path's stretch
    allow_longer_paths: bool = True
