"""Build a routing of high throughput layer by layer, from splits that fill links exactly.

Where a few large users share links of similar capacity, the relaxation is highly degenerate and
nearly all its optima round badly. A good plan instead gives each user a unit rate λ that divides a
link's remaining capacity. In a layer, every unassigned user proposes such a split, and a linear
program admits as many as fit. A limited discrepancy search tries smaller units in each layer.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from splitcore.model.arrays import Floats, Ints, Mask
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.optimizers.linear import maximize_total_rate
from splitcore.optimizers.packing import PackingProgram
from splitcore.paper.rates import build_split_packing
from splitcore.paper.rounding import round_optimally
from splitcore.search.cuts import get_endpoint_arrays
from splitcore.search.incumbent import SearchIncumbent

_LAYER_WORK = 2_000
_CAPACITY_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class _PartialSolution:
    """The layers so far, and the unit rate that each waiting user proposes next."""

    weights: Ints
    rates: Floats
    spare_capacity: Floats
    unit_rate: Floats
    upper_bound: float


def generate_layered_splits(
    best: SearchIncumbent, work: float, deadline: Deadline
) -> Iterator[Ints]:
    """Yield weights whose bound beats the incumbent, which the caller may update meanwhile."""
    model, order = best.model, count()
    root = _build_partial_solution(
        model, best.routing.weights, np.zeros(model.user_count), model.capacity
    )
    queue, seen = [(0, next(order), root)], set()
    while queue and work > 0 and not deadline.expired:
        discrepancies, _, partial = heapq.heappop(queue)
        while partial.upper_bound > best.routing.value * (1 + 1e-9) and work > 0:
            if not partial.unit_rate.any():
                yield partial.weights
                break
            work -= _LAYER_WORK + len(model.owner)
            heapq.heappush(
                queue, (discrepancies + 1, -next(order), _reduce_unit_rates(model, partial))
            )
            partial = _add_layer(model, partial, deadline)
            # Layers in another order often leave the same capacity to as many users.
            key = np.sort(np.round(partial.spare_capacity / model.capacity, 9)).tobytes()
            if (key, (partial.rates > 0).sum()) in seen:
                break
            seen.add((key, (partial.rates > 0).sum()))


def _build_partial_solution(
    model: RoutingModel, weights: Ints, rates: Floats, spare_capacity: Floats
) -> _PartialSolution:
    spare_capacity = np.where(
        spare_capacity > _CAPACITY_TOLERANCE * model.capacity, spare_capacity, 0
    )
    max_rate = round_optimally(
        model.reduce_per_path(np.minimum, spare_capacity), model.path_offsets, model.p
    )[1]
    max_rate = np.minimum(max_rate, model.demand) * (rates == 0)
    return _PartialSolution(
        weights,
        rates,
        spare_capacity,
        max_rate / model.p,
        _compute_upper_bound(model, rates, spare_capacity, max_rate),
    )


def _compute_upper_bound(
    model: RoutingModel, rates: Floats, spare_capacity: Floats, max_rate: Floats
) -> float:
    """The throughput if each source, or each destination, could use all that is left to it."""
    size = len(model.network.nodes)
    return float(rates.sum()) + min(
        np.minimum(
            np.bincount(user_nodes, max_rate, size), np.bincount(arc_nodes, spare_capacity, size)
        ).sum()
        for user_nodes, arc_nodes in get_endpoint_arrays(model)
    )


def _count_fitting_slots(model: RoutingModel, partial: _PartialSolution) -> Floats:
    """How many units of its user each path has room for."""
    unit = np.where(partial.unit_rate > 0, partial.unit_rate, np.inf)[model.owner]
    return np.floor(model.reduce_per_path(np.minimum, partial.spare_capacity) / unit + 1e-9)


def _reduce_unit_rates(model: RoutingModel, partial: _PartialSolution) -> _PartialSolution:
    path_capacity = model.reduce_per_path(np.minimum, partial.spare_capacity)
    unit = model.reduce_per_user(
        np.maximum, path_capacity / (_count_fitting_slots(model, partial) + 1)
    ) * (partial.unit_rate > 0)
    upper_bound = _compute_upper_bound(model, partial.rates, partial.spare_capacity, unit * model.p)
    return _PartialSolution(
        partial.weights, partial.rates, partial.spare_capacity, unit, upper_bound
    )


def _add_layer(
    model: RoutingModel, partial: _PartialSolution, deadline: Deadline
) -> _PartialSolution:
    unassigned: Mask = partial.unit_rate > 0
    # All users fill their paths in one order of the nodes, which leaves the same links whole.
    order = np.lexsort(
        (model.reduce_per_path(np.add, model.network.head * 1.0), model.detour, model.owner)
    )
    slots = np.minimum(_count_fitting_slots(model, partial), model.p).astype(np.int64)[order]
    before = np.cumsum(slots) - slots
    proposed = np.empty_like(slots)
    proposed[order] = np.clip(
        model.p - (before - before[model.path_offsets[model.owner]]), 0, slots
    )
    weights = np.where(unassigned[model.owner], proposed, partial.weights)
    usage = build_split_packing(model, weights).usage[unassigned]
    usage.data *= model.capacity[usage.indices] / partial.spare_capacity[usage.indices]
    layer = PackingProgram(
        usage, np.arange(usage.shape[0] + 1), partial.unit_rate[unassigned] * model.p
    )
    share = maximize_total_rate(layer, deadline)[0] / layer.column_capacity

    rates, used = np.zeros(len(share)), np.zeros(len(partial.spare_capacity))
    for user in np.argsort(-share, kind="stable")[: np.count_nonzero(share)].tolist():
        user_entries = slice(usage.indptr[user], usage.indptr[user + 1])
        after = (
            used[usage.indices[user_entries]]
            + usage.data[user_entries] * layer.column_capacity[user]
        )
        if after.max() <= 1 + _CAPACITY_TOLERANCE:
            used[usage.indices[user_entries]], rates[user] = after, layer.column_capacity[user]
    total = partial.rates.copy()
    total[unassigned] = rates
    weights = np.where(total[model.owner] > 0, weights, partial.weights)
    return _build_partial_solution(model, weights, total, partial.spare_capacity * (1 - used))
