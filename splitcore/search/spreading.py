"""The split that best tolerates a link failure, as a start for the search.

When a link at a leaf of a fabric fails, each user's slots on it go to its other paths, in
proportion. If every user splits in proportion to the leaf's link capacities, the remaining links
fill evenly, which is optimal. The delay objective does not capture this, since it depends only on
each link's total load.
"""

import numpy as np

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import GOLDEN_RATIO_CONJUGATE, Floats, Ints
from splitcore.model.instance import RoutingModel
from splitcore.search.cuts import get_endpoint_arrays

# With more users than this, table entries and time take priority over the worst failure.
MAX_SPREAD_USERS = 20_000
# A node counts as this power of its load after a cut over that of the worst node: at 90% about
# half as much, and at 60% next to nothing.
_SHARPNESS = 6
# A node's headroom is the distance from its load after a cut to this multiple of the worst node's.
_HEADROOM_FACTOR = 1.1
# A coarse split has units of at most this fraction of the headroom on the user's narrowest path.
_UNIT_FRACTION = 0.15


def compute_spread_weights(model: RoutingModel, coarse: bool) -> Ints:
    """Split each user over its shortest paths as the links at its more exposed end do.

    With `coarse`, a small user whose ends have headroom gets few paths, to save table entries.
    """
    shortest = model.detour == 0
    exposure = np.array(
        [
            _compute_post_failure_utilization(model, user_nodes, arc_nodes)
            for user_nodes, arc_nodes in get_endpoint_arrays(model)
        ]
    )
    max_exposure = exposure.max() or 1
    start = model.paths.start
    outer_arcs = model.paths.arcs[[start[:-1], start[1:] - 1]]
    weights = np.zeros(len(shortest))
    for arcs, importance in zip(outer_arcs, (exposure / max_exposure) ** _SHARPNESS, strict=True):
        weights += model.compute_shares(model.capacity[arcs] * shortest) * (
            importance[model.owner] + 1e-9
        )
    shares = model.compute_shares(weights)
    if coarse:
        headroom = _HEADROOM_FACTOR * max_exposure - exposure.max(axis=0)
        unit_rate = _UNIT_FRACTION * headroom * model.reduce_per_user(np.minimum, model.bottleneck)
        shares = _sample_units(model, shares, np.ceil(model.demand / unit_rate).clip(1, model.p))
    return apportion_largest_remainder(shares * model.p, model.path_offsets, model.p)


def _sample_units(model: RoutingModel, shares: Floats, unit_counts: Floats) -> Floats:
    """Round `shares` to each user's number of equal units, by systematic sampling.

    Unlike the nearest rounding, this keeps the sum over many users in proportion to `shares`.
    """
    quota = shares * unit_counts[model.owner]
    end = np.cumsum(quota) + (model.owner * GOLDEN_RATIO_CONJUGATE + 0.3) % 1
    return model.compute_shares(np.floor(end) - np.floor(end - quota))


def _compute_post_failure_utilization(
    model: RoutingModel, user_nodes: np.ndarray, arc_nodes: np.ndarray
) -> Floats:
    """For each user, the mean utilisation of the links at one end once the widest is cut."""
    nodes = len(model.network.nodes)
    max_capacity = np.zeros(nodes)
    np.maximum.at(max_capacity, arc_nodes, model.capacity)
    remaining_capacity = np.bincount(arc_nodes, model.capacity, nodes) - max_capacity
    return (
        np.bincount(user_nodes, model.demand, nodes)
        / np.where(remaining_capacity > 0, remaining_capacity, np.inf)
    )[user_nodes]
