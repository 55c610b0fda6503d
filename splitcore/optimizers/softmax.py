"""Lower the peak utilisation roughly, by exponentiated gradient steps on a soft maximum.

A step costs two sparse products. That suits regular networks, on which every arc is a bottleneck
and the simplex method is at its slowest.
"""

import numpy as np

from splitcore.model.arrays import Floats
from splitcore.optimizers.packing import PackingProgram

_STEPS = 40
_INITIAL_SHARE = 0.01


def minimize_softmax_peak(
    packing: PackingProgram, flow: Floats, sharpness: float
) -> tuple[Floats, Floats]:
    """Return a flow in which each user sends its limit, and the arcs' recent prices.

    An arc's price falls by a factor of e for each 1/`sharpness` that it lies below the peak.
    """
    owner, usage_by_arc = packing.owner, packing.usage.T
    limit = packing.limit[owner]

    def compute_flow(log_shares: Floats) -> tuple[Floats, Floats]:
        shares = np.exp(
            log_shares - np.maximum.reduceat(log_shares, packing.column_offsets[:-1])[owner]
        )
        flow = shares * limit / packing.sum_per_user(shares)[owner]
        return flow, usage_by_arc @ flow

    def evaluate_softmax(utilization: Floats) -> tuple[float, Floats]:
        exponentials = np.exp(scale * (utilization - utilization.max()))
        return utilization.max() + np.log(
            exponentials.sum()
        ) / scale, exponentials / exponentials.sum()

    log_shares = np.log(np.where(flow > 0, flow / limit, _INITIAL_SHARE).clip(1e-9))
    flow, utilization = compute_flow(log_shares)
    scale, step_size, momentum = sharpness / utilization.max(), 1 / sharpness, np.zeros(len(flow))
    value, prices = evaluate_softmax(utilization)
    averaged_prices = prices
    for _ in range(_STEPS):
        averaged_prices = 0.9 * averaged_prices + 0.1 * prices
        price = packing.usage @ prices
        mean = (packing.sum_per_user(price * flow) / packing.limit)[owner]
        move = 0.8 * momentum - step_size * ((price - mean) / (mean + 0.1 * mean.mean())).clip(
            -3, 3
        )
        trial, utilization = compute_flow(log_shares + move)
        if (trial_result := evaluate_softmax(utilization))[0] < value:
            log_shares, flow, (value, prices), momentum, step_size = (
                log_shares + move,
                trial,
                trial_result,
                move,
                step_size * 1.3,
            )
        else:
            momentum, step_size = 0 * momentum, step_size / 2
    return flow, averaged_prices
