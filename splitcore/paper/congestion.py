"""The linear program for the minimum peak utilization, solved by column generation.

Each user starts on a key split, and a column moves a fraction of it to one path: one of its own or,
in an open model, the cheapest of all. Most users never cross a bottleneck, so they never enter the
program. A vertex of the restricted program is a vertex of the full one.

Minimizing the peak directly prices only the current bottleneck, and takes hundreds of rounds. So
the program minimizes the total excess over a target. Its dual prices prove a higher bound, which is
the next target: Newton's method. A small length penalty selects, among the flows of equal peak, one
with short paths.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from splitcore.model.arrays import (
    Floats,
    Ints,
    argmin_per_group,
    compute_offsets,
    get_member_indices,
    scatter_add,
)
from splitcore.model.deadlines import Deadline, IterationLimitError, TimeLimitError
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.optimizers.highs import LinearProgram
from splitcore.paper.rounding import choose_single_paths
from splitcore.paths.pricing import compute_min_prices, find_cheapest_paths

_COLUMNS_PER_ROUND = 600
# Doubling the cost of all traffic weighs as much as this excess, as a fraction of the first peak.
_LENGTH_PENALTY, _MIN_LENGTH_PENALTY = 1e-5, 1e-12
# Minimum ratio of target to peak, so that users are not moved for an infeasible target.
_TARGET_RATIO, _WARM_START_TARGET_RATIO = 0.9, 0.97
# Extra rounds that shorten paths after the peak converges, and the minimum relative saving.
_SHORTENING_ROUNDS, _MIN_SHORTENING_GAIN = 10, 3e-3
_MAX_ROUNDS = 400


@dataclass(frozen=True, eq=False)
class RelaxedSolution:
    """A rate for each path of `model`, and the bound that `prices` prove."""

    model: RoutingModel
    flow: Floats
    bound: float
    prices: Floats


def minimize_congestion(
    model: RoutingModel,
    deadline: Deadline,
    max_pivots: float = math.inf,
    good_enough: float = 0.0,
    *,
    tolerance: float = 1e-9,
    start: Floats | None = None,
    incremental: bool = False,
    shorten: bool = True,
) -> RelaxedSolution:
    """Route every demand in full with fractional splits, minimizing the peak down to `good_enough`.

    `tolerance` is the relative gap at which to stop. `start` gives each path's initial share, and
    `incremental` moves few users away from it. `shorten` seeks shorter paths once the peak has
    converged. After `max_pivots` simplex iterations, or at the time limit, the flow may be
    suboptimal. The bound holds regardless.
    """
    target_ratio = _TARGET_RATIO if start is None else _WARM_START_TARGET_RATIO
    if start is None:
        start = np.zeros(len(model.owner))
        start[choose_single_paths(model.bottleneck * (model.detour == 0), model.path_offsets)] = 1
    master = _MasterProblem(model, start, incremental)
    peak, moved, bound, bound_prices = master.peak, master.moved, 0.0, master.prices
    target, shortening_rounds = (
        max(good_enough, target_ratio * peak),
        _SHORTENING_ROUNDS if shorten else 0,
    )
    rounds = 0
    while rounds < _MAX_ROUNDS or max_pivots == math.inf:
        rounds += 1
        try:
            master.minimize_excess(target, deadline, max_pivots)
        except IterationLimitError, TimeLimitError:
            break
        excess = master.peak - target
        if excess > tolerance * target:
            with suppress(TimeLimitError):
                if (new_bound := compute_peak_bound(model, master.prices, deadline)) > bound:
                    bound, bound_prices = new_bound, master.prices
        lower_bound = max(bound, good_enough)
        if master.peak <= max(peak, lower_bound * (1 + tolerance)):
            peak, moved = master.peak, master.moved
        if master.peak <= lower_bound * (1 + tolerance):
            shortening_rounds -= 1
            if (
                shortening_rounds < 0
                or incremental
                or not master.generate_columns(
                    _MIN_SHORTENING_GAIN * master.length_penalty, deadline
                )
            ):
                break
            target = max(target, lower_bound)
            continue
        if excess <= tolerance * target:
            target_ratio = max(_TARGET_RATIO, target_ratio**2)
        previous_target, target = target, max(lower_bound, target_ratio * peak)
        saving = (
            master.generate_columns(0.0, deadline) if excess > tolerance * previous_target else 0.0
        )
        # If neither new columns nor the target remove the excess, the length penalty causes it.
        if saving * master.unit + abs(target - previous_target) < 0.05 * excess:
            if master.length_penalty > _MIN_LENGTH_PENALTY:
                master.reduce_length_penalty()
            elif not saving:
                break
    return RelaxedSolution(*master.extract_flow(moved), bound, bound_prices)


def compute_peak_bound(
    model: RoutingModel, prices: Floats, deadline: Deadline | None = None
) -> float:
    """Return a lower bound on the peak: the average utilization, weighted by any `prices`."""
    if not prices.any():
        return 0.0
    return float(
        model.demand @ compute_min_prices(model, prices / prices.sum() / model.capacity, deadline)
    )


class _MasterProblem:
    """Rows: the arcs, then a row for each user that has several columns.

    Columns: the target, each arc's excess over it, then the moves. Tolerances are absolute, so
    utilisation is counted in a small `unit`, and costs are multiplied by the number of users.
    """

    def __init__(self, model: RoutingModel, start: Floats, incremental: bool) -> None:
        self.model, self.start, arcs = model, start, len(model.capacity)
        self.utilization = model.compute_utilization(start * model.demand[model.owner])
        self.peak = float(self.utilization.max())
        self.unit, self.length_penalty = self.peak / 100, _LENGTH_PENALTY * 100
        used = np.flatnonzero(start)
        self.key_split = _build_sparse_matrix(
            start[used], model.owner[used], used, (model.user_count, len(start))
        )
        # The penalty is on path cost and, if `incremental`, far more on moving a user at all.
        self.normalized_cost = model.network.cost / (model.demand @ (self.key_split @ model.length))
        self.normalized_cost, self.move_cost = (
            (self.normalized_cost / 30, 1 / model.user_count)
            if incremental
            else (self.normalized_cost, 0.0)
        )
        weight = (model.capacity / model.capacity.mean()).clip(0.1, 10)
        slack = sparse.hstack([np.ones((arcs, 1)), sparse.eye_array(arcs)])
        self.program = LinearProgram(
            np.append(0, weight * model.user_count), -slack, -np.inf, -self.utilization / self.unit
        )
        self.row_count, (self.row, self.column) = arcs, np.full((2, model.user_count), -1)
        self.paths = PathSet.from_pairs([])
        self.incidence, self.utilization_delta = (
            self.paths.build_incidence_matrix(arcs),
            self.paths.build_incidence_matrix(arcs),
        )
        self.cost: Floats = np.zeros(0)
        self.moved: Floats = np.zeros(0)
        self.prices: Floats = np.zeros(arcs)
        self.base_utilization = self.utilization

    def minimize_excess(self, target: float, deadline: Deadline, max_pivots: float) -> None:
        """Find the least excess over `target` that the columns allow, and its prices."""
        arcs = len(self.base_utilization)
        self.program.set_bounds(np.zeros(1, dtype=np.int64), target / self.unit, target / self.unit)
        x, duals = self.program.solve_simplex(deadline, max_pivots, presolve="off")
        self.moved, self.prices = x[1 + arcs :], np.maximum(duals[:arcs], 0) / self.model.user_count
        self.utilization = self.base_utilization + self.moved @ self.utilization_delta * self.unit
        self.peak = float(self.utilization.max())

    def reduce_length_penalty(self) -> None:
        """Reduce the weight of path length relative to the peak."""
        self.length_penalty /= 100
        moves = 1 + len(self.base_utilization) + np.arange(len(self.cost))
        self.program.set_costs(moves, self.cost * self.length_penalty * self.model.user_count)

    def extract_flow(self, moved: Floats) -> tuple[RoutingModel, Floats]:
        """The model with the paths of the columns, and the rate on each path."""
        unmoved = 1 - np.bincount(self.paths.owner[: len(moved)], moved, self.model.user_count)
        model, old, new = self.model.add_paths(self.paths)
        shares = scatter_add(self.start * unmoved[self.model.owner], old, len(model.owner))
        shares += scatter_add(moved, new[: len(moved)], len(model.owner))
        return model, model.compute_shares(np.where(shares > 1e-11, shares, 0)) * model.demand[
            model.owner
        ]

    def generate_columns(self, min_saving: float, deadline: Deadline) -> float:
        """Add the paths that save most. Return the total saving, or 0 if it is under
        `min_saving`."""
        model = self.model
        lengths = (
            self.prices / model.capacity / self.unit + self.length_penalty * self.normalized_cost
        )
        path_prices = model.incidence @ lengths
        current_price = (
            self.key_split @ path_prices - self.move_cost * self.length_penalty / model.demand
        )
        np.minimum.at(current_price, self.paths.owner, self.incidence @ lengths)
        best_price = best_listed_price = model.reduce_per_user(np.minimum, path_prices)
        if model.max_cost is not None:
            try:
                deadline.raise_if_expired()
                cheapest = find_cheapest_paths(model, lengths, deadline)
            except TimeLimitError:
                return 0.0
            best_price = np.minimum(best_listed_price, cheapest.price)
        saving = np.where(
            best_price < current_price * (1 - 1e-10), (current_price - best_price) * model.demand, 0
        )
        users = np.flatnonzero(saving * model.user_count > 1e-9)
        if not len(users) or saving.sum() <= min_saving:
            return 0.0
        users = users[np.argsort(-saving[users], kind="stable")[:_COLUMNS_PER_ROUND]]
        # Among a user's near-cheapest listed paths, the least congested stays useful longest.
        price_threshold = best_price + 0.01 * np.maximum(current_price - best_price, 0)
        needs_new_path = best_listed_price[users] > price_threshold[users]
        candidates = get_member_indices(model.path_offsets, users[~needs_new_path])
        congestion = model.paths.select_paths(candidates).reduce_per_path(
            np.add, (self.utilization / self.peak) ** 8 / model.capacity
        )
        congestion[path_prices[candidates] > price_threshold[model.owner[candidates]]] = np.inf
        least_congested = candidates[
            argmin_per_group(congestion, compute_offsets(model.path_counts[users[~needs_new_path]]))
        ]
        generated = [cheapest.extract_paths(users[needs_new_path])] if needs_new_path.any() else []
        self._add_columns(
            PathSet.concatenate_sets([model.paths.select_paths(least_congested), *generated])
        )
        return float(saving.sum())

    def _add_columns(self, paths: PathSet) -> None:
        model, users, arcs = self.model, paths.owner, len(self.base_utilization)
        columns = 1 + arcs + len(self.cost)
        # A user's first column needs only its bounds. Its second needs a row.
        second = users[(self.column[users] >= 0) & (self.row[users] < 0)]
        count = len(second)
        first_columns = _build_sparse_matrix(
            np.ones(count), np.arange(count), self.column[second], (count, columns)
        )
        self.program.add_rows(np.full(count, -np.inf), np.ones(count), first_columns)
        self.row[second], self.row_count = self.row_count + np.arange(count), self.row_count + count
        self.column[users] = columns + np.arange(len(users))

        incidence = paths.build_incidence_matrix(arcs)
        utilization_delta = incidence - self.key_split[users] @ model.incidence
        utilization_delta.data *= np.repeat(model.demand[users], np.diff(utilization_delta.indptr))
        cost = utilization_delta @ self.normalized_cost + self.move_cost
        utilization_delta.data /= model.capacity[utilization_delta.indices] * self.unit
        constrained = np.flatnonzero(self.row[users] >= 0)
        shape = len(users), self.row_count - arcs
        convexity_rows = _build_sparse_matrix(
            np.ones(len(constrained)), constrained, self.row[users[constrained]] - arcs, shape
        )
        self.program.add_columns(
            cost * self.length_penalty * model.user_count,
            sparse.hstack([utilization_delta, convexity_rows]).T,
            1,
        )
        self.paths, self.cost = (
            PathSet.concatenate_sets([self.paths, paths]),
            np.append(self.cost, cost),
        )
        self.incidence = sparse.vstack([self.incidence, incidence], format="csr")
        self.utilization_delta = sparse.vstack(
            [self.utilization_delta, utilization_delta], format="csr"
        )


def _build_sparse_matrix(
    values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]
) -> sparse.csr_array:
    """Build a matrix with int32 indices, or a product would first copy the larger operand."""
    return sparse.csr_array((values, np.array([rows, columns], dtype=np.int32)), shape=shape)
