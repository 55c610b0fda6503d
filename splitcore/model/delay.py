"""Queueing delay as a function of utilization: the secondary objective of `balance`."""

import numpy as np

from splitcore.model.arrays import Floats

# u/(1 − u) diverges at u = 1, so above this utilization it is replaced by its tangent. The tangent
# is steep enough (400) that no plan exceeds the threshold to relieve other links.
LINEARIZATION_THRESHOLD = 0.95


def compute_link_delay(utilization: Floats) -> Floats:
    """Return u/(1 − u) for each utilisation u, continued by its tangent past the threshold.

    This is the mean number of flows in progress on a link that they share equally. By Little's
    law, its sum over all links is proportional to the time that flows take.

    >>> compute_link_delay(np.array([0, 0.5, 0.75, 1])).round(6).tolist()
    [0.0, 1.0, 3.0, 39.0]
    """
    clipped = np.minimum(utilization, LINEARIZATION_THRESHOLD)
    return clipped / (1 - clipped) + (utilization - clipped) / (1 - LINEARIZATION_THRESHOLD) ** 2


def compute_link_delay_slope(utilization: Floats) -> Floats:
    """Return the derivative of `compute_link_delay`."""
    return 1 / (1 - np.minimum(utilization, LINEARIZATION_THRESHOLD)) ** 2
