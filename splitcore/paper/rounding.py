"""Turn rates into split ratios α that sum to p. Each function treats all users at once."""

import numpy as np

from splitcore.model.arrays import (
    GOLDEN_RATIO_CONJUGATE,
    Floats,
    Ints,
    argmin_per_group,
    compute_offsets,
    get_member_indices,
)


def round_optimally(flow: Floats, group_offsets: Ints, p: int | Ints) -> tuple[Ints, Floats]:
    """Solve the paper's (4) for each user: return α and the largest rate pλ with λα ≤ flow.

    The α that attains (6) is Jefferson's apportionment of p seats. It is found here seat by
    seat rather than by the floors of Algorithm 1, which floating point gets wrong exactly at
    ties. A tie goes to the earlier path. A user without flow gets its first path and rate 0.
    """
    quota = _compute_quotas(flow, group_offsets, p)
    # Jefferson never gives less than the lower quota, so fewer than K + 1 seats remain.
    weights = np.floor(quota * (1 - 1e-12)).astype(np.int64)
    missing = p - np.add.reduceat(weights, group_offsets[:-1])
    users = np.flatnonzero(missing)
    while len(users):
        paths = get_member_indices(group_offsets, users)
        offsets = compute_offsets(group_offsets[users + 1] - group_offsets[users])
        weights[paths[argmin_per_group(quota[paths] / (-1 - weights[paths]), offsets)]] += 1
        missing[users] -= 1
        users = users[missing[users] != 0]
    unit = np.divide(flow, weights, out=np.full(len(flow), np.inf), where=weights > 0)
    return weights, np.minimum.reduceat(unit, group_offsets[:-1]) * p


def choose_single_paths(flow: Floats, group_offsets: Ints) -> Ints:
    """Choose one path per user, so that users with similar flows use the paths in proportion."""
    users = np.arange(len(group_offsets) - 1)
    chosen = np.searchsorted(
        np.cumsum(_compute_quotas(flow, group_offsets, 1)),
        users + (users * GOLDEN_RATIO_CONJUGATE + 0.3) % 1,
    )
    return chosen.clip(group_offsets[:-1], group_offsets[1:] - 1)


def _compute_quotas(flow: Floats, group_offsets: Ints, p: int | Ints) -> Floats:
    flow = flow.astype(float)
    flow[group_offsets[:-1][np.add.reduceat(flow, group_offsets[:-1]) == 0]] = 1
    return flow / np.repeat(np.add.reduceat(flow, group_offsets[:-1]) / p, np.diff(group_offsets))
