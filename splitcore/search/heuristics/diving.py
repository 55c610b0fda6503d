"""Improve a routing by diving: let some users split freely, then round them a few at a time.

The linear program is solved again after each rounding, so the users still free, and everyone's
rates, make up for what the rounding lost. For `fair` the logarithm is piecewise linear here.
"""

import numpy as np
from scipy import sparse

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import Floats, Ints, Mask, get_member_indices
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel, RoutingSolution
from splitcore.optimizers.highs import LinearProgram
from splitcore.paper.rounding import round_optimally

_MAX_PATHS = 4_000
_ROUNDS = 8
_SOLVE_WORK = 800
# Where the pieces of the logarithm end, as multiples of a user's present rate.
_BREAKPOINTS = np.array([0.05, 0.2, 0.45, 0.65, 0.8, 0.9, 0.97, 1.03, 1.1, 1.25, 1.5, 2.2, 5])


def run_diving(
    model: RoutingModel,
    routing: RoutingSolution,
    rate_limit: Floats,
    prices: Floats,
    target_gain: float,
    work: float,
    deadline: Deadline,
    incremental: bool,
) -> Ints:
    """Return improved weights, searching until the value gains `target_gain` or `work` is used.

    `prices` are the relaxation's. `incremental` begins with few users, so that few routes change.
    """
    rng = np.random.default_rng(0)
    chosen = _select_working_set(model, routing, prices, rng)
    path_mask = chosen[model.owner]
    flow = model.compute_shares(routing.weights) * routing.rates[model.owner]
    spare_capacity = np.maximum(1 - model.compute_utilization(flow * ~path_mask), 0)
    submodel = model.select_paths(path_mask)
    diving_program = _DivingProgram(
        submodel, routing.rates[chosen], rate_limit[chosen], spare_capacity, deadline, rng
    )

    best = routing.weights[path_mask]
    diving_program.fix_splits(np.arange(submodel.user_count), best)
    value, _, local_prices = diving_program.solve_relaxation()
    target_value, size, failures = value + target_gain, 4 if incremental else submodel.user_count, 0
    while (
        diving_program.work < work
        and value < target_value
        and failures < 20 + submodel.user_count
        and not deadline.expired
    ):
        # Release the users with the highest regret, and some random others to free capacity.
        regret = _compute_regret(
            submodel, best, diving_program.rates, prices if failures % 2 else local_prices
        )
        priority = (regret / (regret.max() or 1) + 0.05 * rng.random() ** 2) * (
            submodel.path_counts > 1
        )
        users = np.argsort(-priority * rng.random(submodel.user_count) ** 2, kind="stable")[:size]
        weights = diving_program.reround_users(users, best, value)
        failures += 1
        if weights is not None:
            new_value, _, new_prices = diving_program.solve_relaxation()
            if new_value > value + 1e-6 * target_gain:
                best, value, local_prices, failures = weights, new_value, new_prices, 0
        diving_program.fix_splits(users, best)
        size = 2 * size if size < min(submodel.user_count, 256) else 2
    weights = routing.weights.copy()
    weights[path_mask] = best
    return weights


def _compute_regret(model: RoutingModel, weights: Ints, rates: Floats, prices: Floats) -> Floats:
    """What each user would gain on its cheapest path, were the prices to stay as they are."""
    price = model.usage @ prices
    mean_price = model.reduce_per_user(np.add, price * model.compute_shares(weights))
    min_price = model.reduce_per_user(np.minimum, price)
    if model.objective == "fair":
        return (mean_price - min_price) * rates
    max_rate = np.minimum(model.demand, model.reduce_per_user(np.maximum, model.bottleneck))
    return (mean_price - min_price) * rates + np.maximum(0, 1 - min_price) * np.maximum(
        0, max_rate - rates
    )


def _select_working_set(
    model: RoutingModel, routing: RoutingSolution, prices: Floats, rng: np.random.Generator
) -> Mask:
    """The users with the most regret, then some that have a choice about a full arc."""
    regret = _compute_regret(model, routing.weights, routing.rates, prices)
    price = model.usage @ prices
    max_price, min_price = (
        model.reduce_per_user(np.maximum, price),
        model.reduce_per_user(np.minimum, price),
    )
    mean_price = model.reduce_per_user(np.add, price * model.compute_shares(routing.weights))
    regret[regret < 1e-6 * regret.max()] = 0
    involved = (max_price > min_price) * 1.0 + (mean_price > 0)
    order = np.lexsort((rng.random(model.user_count), -involved, -regret))
    chosen = np.zeros(model.user_count, dtype=bool)
    chosen[order[np.cumsum(model.path_counts[order]) <= _MAX_PATHS]] = True
    return chosen


class _DivingProgram:
    """Rows: the arcs, then each user's rate. Columns: paths, pieces of utility, then splits."""

    def __init__(
        self,
        model: RoutingModel,
        rates: Floats,
        rate_limit: Floats,
        spare_capacity: Floats,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.deadline, self.rng, self.rates = model, deadline, rng, rates
        limit = np.minimum(model.demand, rate_limit)
        if model.objective == "fair":
            self.scale, self.unit = rates, 1.0
            ends = np.minimum(_BREAKPOINTS, (limit / rates)[:, None])
            width = np.diff(ends, prepend=0)
            slope = np.diff(np.log(ends), prepend=np.log(_BREAKPOINTS[0]) - 4) / np.maximum(
                width, 1e-12
            )
        else:
            self.scale, self.unit = limit, float(np.exp(np.log(limit).mean()))
            width, slope = np.ones((model.user_count, 1)), limit[:, None] / self.unit
        user = np.nonzero(width > 0)[0]
        pieces = sparse.csc_array(
            (-np.ones(len(user)), (len(spare_capacity) + user, np.arange(len(user)))),
            shape=(len(spare_capacity) + model.user_count, len(user)),
        )
        self.paths = sparse.csc_array(
            sparse.vstack([model.usage.T * self.scale[model.owner], model.membership])
        )
        self.program = LinearProgram(
            np.zeros(len(model.owner)),
            self.paths,
            np.append(np.full(len(spare_capacity), -np.inf), np.zeros(model.user_count)),
            np.append(spare_capacity, np.zeros(model.user_count)),
        )
        self.program.add_columns(-slope[width > 0], pieces, width[width > 0])
        self.column_count = len(model.owner) + len(user)
        self.split_columns: dict[tuple[int, bytes], int] = {}
        self.fixed_column = np.full(model.user_count, -1)
        self.work = 0

    def solve_relaxation(self) -> tuple[float, Floats, Floats]:
        """Return the utility, the rates on the paths of free users, and the arcs' prices."""
        model = self.model
        x, prices = self.program.solve_simplex(self.deadline)
        self.work += (
            _SOLVE_WORK + self.column_count + self.program.last_pivots * (30 + len(prices) // 10)
        )
        flow = x[: len(model.owner)] * self.scale[model.owner]
        prices = np.maximum(prices[: len(model.capacity)], 0)
        return -self.program.value * self.unit, flow, prices * self.unit

    def fix_splits(self, users: Ints, weights: Ints) -> None:
        """Make `users` split by `weights`."""
        model = self.model
        new: list[int] = []
        self._disable_columns(users)
        for user in users.tolist():
            key = user, weights[model.path_offsets[user] : model.path_offsets[user + 1]].tobytes()
            if key not in self.split_columns:
                self.split_columns[key] = self.column_count + len(new)
                new.append(user)
            self.fixed_column[user] = self.split_columns[key]
        if new:
            paths = get_member_indices(model.path_offsets, np.array(new))
            column = np.repeat(np.arange(len(new)), model.path_counts[new])
            mix = sparse.csc_array(
                (weights[paths] / model.p, (paths, column)), shape=(len(weights), len(new))
            )
            self.program.add_columns(np.zeros(len(new)), self.paths @ mix, np.inf)
            self.column_count += len(new)
        self.program.set_bounds(self.fixed_column[users], 0, np.inf)

    def reround_users(self, users: Ints, weights: Ints, cutoff: float) -> Ints | None:
        """Release `users` and round them again. Return None once the value cannot exceed
        `cutoff`."""
        model, weights = self.model, weights.copy()
        self._disable_columns(users)
        self.program.set_bounds(get_member_indices(model.path_offsets, users), 0, np.inf)
        for rounds_left in reversed(range(_ROUNDS)):
            value, flow, _ = self.solve_relaxation()
            if value <= cutoff + 1e-9 * abs(cutoff):
                return None
            rounded, rounded_rates = round_optimally(flow, model.path_offsets, model.p)
            if self.rng.random() < 0.5:
                rounded = apportion_largest_remainder(flow, model.path_offsets, model.p)
            relaxed_rates = model.reduce_per_user(np.add, flow)
            weights = np.where(relaxed_rates[model.owner] > 0, rounded, weights)
            lost = (relaxed_rates - rounded_rates)[users] / (
                self.scale[users] if model.objective == "fair" else 1
            )
            fractional_count = np.count_nonzero(
                rounded_rates[users] < relaxed_rates[users] * (1 - 1e-9)
            )
            if not fractional_count or not rounds_left:
                break
            users = users[np.argsort(-lost, kind="stable")]
            batch, users = np.split(users, [(fractional_count + 1) // 2])
            self.fix_splits(batch, weights)
        self.fix_splits(users, weights)
        return weights

    def _disable_columns(self, users: Ints) -> None:
        fixed_columns = self.fixed_column[users]
        self.program.set_bounds(
            np.append(
                get_member_indices(self.model.path_offsets, users),
                fixed_columns[fixed_columns >= 0],
            ),
            0,
            0,
        )
        self.fixed_column[users] = -1
