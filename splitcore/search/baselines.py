"""What networks do without a solver: ECMP and WCMP over the shortest candidate paths."""

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.instance import RoutingModel
from splitcore.paper.rounding import round_optimally


def compute_ecmp_weights(model: RoutingModel) -> Ints:
    """Weight 1 on each shortest path. These weights do not sum to p."""
    return (model.detour == 0).astype(np.int64)


def compute_ecmp_slot_weights(model: RoutingModel) -> Ints:
    """The shortest paths, as evenly as p slots allow."""
    return apportion_slots(model, compute_ecmp_weights(model) * 1.0)


def compute_wcmp_weights(model: RoutingModel) -> Ints:
    """The shortest paths, weighted by their bottleneck capacity."""
    return apportion_slots(model, model.bottleneck * compute_ecmp_weights(model))


def apportion_slots(model: RoutingModel, flow: Floats) -> Ints:
    """Round `flow` optimally, with each user breaking ties from a different path onwards.

    Were ties always given to the first path, every user would put its odd slots on the same links.
    """
    owner = model.owner
    rotation = (np.arange(len(owner)) - model.path_offsets[owner] + owner) % model.path_counts[
        owner
    ]
    return round_optimally(flow * (1 - 1e-13 * rotation), model.path_offsets, model.p)[0]
