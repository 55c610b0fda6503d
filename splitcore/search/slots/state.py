"""The local search state, with `run_descent`, `run_exchanges` and `minimize_overload`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.paths.pricing import find_cheapest_paths
from splitcore.search.slots import kernel
from splitcore.search.slots.cost import CostFunction

if TYPE_CHECKING:
    from splitcore.search.slots import moves
else:
    moves = kernel.load_kernel()

# The clock is read after this much work, or this many users: a tenth of a second if uncompiled.
_WORK_PER_BATCH = 200_000
_USERS_PER_BATCH = 200
# `minimize_overload` stops after about this many consecutive moves without a lower peak.
_UNDO_LOG_MOVES = 100_000
# A descent is over when a pass makes no more than this fraction of the first pass's moves.
_MIN_MOVE_FRACTION = 0.01


class SlotSearch:
    """Mutable weights, with the utilization `load` that they cause at fixed `rates`.

    `spare_entries` is the table entries that each node may still add. `minimize_overload` may
    exceed it.
    """

    def __init__(
        self,
        model: RoutingModel,
        weights: Ints,
        rates: Floats,
        deadline: Deadline,
        spare_entries: Floats | float = math.inf,
        seed: int = 0,
    ) -> None:
        self.model = model
        self.weights = weights.copy()
        self.load = model.compute_utilization(weights * rates[model.owner] / model.p)
        self.slot_rate = rates / model.p
        self._spare_entries = spare_entries + np.zeros(len(model.network.nodes))
        self.deadline = deadline
        self._seed = seed
        self._mover: moves.SlotMover | None = None
        self._has_chains = False

    @property
    def peak(self) -> float:
        """The highest utilisation."""
        return float(self.load.max())

    def run_descent(
        self,
        cost: CostFunction,
        work: float,
        min_gain: float,
        entry_cost: float = 0.0,
        max_users: float = math.inf,
    ) -> None:
        """Apply single moves while any gains over `min_gain`, plus `entry_cost` for a new entry.

        The users with the most to gain go first, and at most `max_users` are visited.
        """
        mover = self._prepare_mover(cost)
        first_pass_moves = 0
        while mover.work < work and max_users >= 1 and not self.deadline.expired:
            gain_bounds = self._compute_gain_upper_bounds(cost)
            users = np.flatnonzero(gain_bounds > min_gain)
            users = users[np.argsort(-gain_bounds[users], kind="stable")][
                : int(min(max_users, len(users)))
            ]
            max_users -= len(users)
            move_count = 0
            for index in range(0, len(users), _USERS_PER_BATCH):
                if mover.work >= work or self.deadline.expired:
                    break
                move_count += mover.run_descent(
                    users[index : index + _USERS_PER_BATCH].data, min_gain, entry_cost
                )
            first_pass_moves = first_pass_moves or move_count
            work -= len(self.model.paths.arcs) / 10  # for computing `gain_bounds`
            if move_count <= _MIN_MOVE_FRACTION * first_pass_moves:
                return

    def run_exchanges(
        self, cost: CostFunction, work: float, min_gain: float, entry_cost: float = 0.0
    ) -> bool:
        """Try random chains of moves, keep those that gain, and return whether any did."""
        mover = self._prepare_mover(cost, chains=True)
        move_count = 0
        while mover.work < work and not self.deadline.expired:
            move_count += mover.run_exchanges(
                min(work, mover.work + _WORK_PER_BATCH), min_gain, entry_cost
            )
        return move_count > 0

    def minimize_overload(self, cost: CostFunction, work: float) -> tuple[int, Floats]:
        """Try to bring every arc within its limit, and keep the lowest peak seen.

        Return the work used, and the utilisations at which the attempt ended.
        """
        mover = self._prepare_mover(cost, chains=True)
        while mover.work < work and not self.deadline.expired:
            if not mover.minimize_overload(min(work, mover.work + _WORK_PER_BATCH)):
                break
        final_load = self.load.copy()
        mover.restore_best()
        return mover.work, final_load

    def add_cheaper_paths(self, prices: Floats, margin: float) -> bool:
        """Give each user its cheapest path of all, if that undercuts its own by `margin`.

        `prices` are for a unit of each arc's utilisation. Return whether any user gained a path.
        """
        model = self.model
        if model.max_cost is None or self.deadline.expired:
            return False
        lengths = prices / model.capacity
        cheapest = find_cheapest_paths(model, lengths)
        current_price = model.reduce_per_user(np.minimum, model.incidence @ lengths)
        users = np.flatnonzero(
            (cheapest.price < current_price * (1 - margin)) & (self.slot_rate > 0)
        )
        if len(users):
            self.model = model.add_paths(cheapest.extract_paths(users))[0]
            self.weights = self.model.remap_path_values(self.weights, model)
            self._mover = None
        return len(users) > 0

    def _compute_gain_upper_bounds(self, cost: CostFunction) -> Floats:
        """Return an upper bound on each user's gain: by convexity, its first-order gain."""
        model = self.model
        price = model.incidence @ (cost.compute_slopes(self.load) / model.capacity)
        price = price * self.slot_rate[model.owner] + cost.slot_cost
        price += 2 * cost.proximal_weight * (self.weights - cost.anchor)
        removal_gain = insertion_cost = price
        if cost.change_cost:
            removal_gain = price + np.where(
                self.weights > cost.previous, cost.change_cost, -cost.change_cost
            )
            insertion_cost = price + np.where(
                self.weights < cost.previous, -cost.change_cost, cost.change_cost
            )
        gain = np.maximum(
            removal_gain - model.reduce_per_user(np.minimum, insertion_cost)[model.owner], 0
        )
        return model.reduce_per_user(np.add, gain * self.weights) * (self.slot_rate > 0)

    def _prepare_mover(self, cost: CostFunction, chains: bool = False) -> moves.SlotMover:
        """Return the mover, set to `cost`. It is reused: creating one takes as long as a round."""
        model = self.model
        if self._mover is None:
            # The loop passes over users whose slots are empty, so those without a choice get none.
            slot_rate = self.slot_rate * (model.path_counts > 1)
            self._mover = moves.SlotMover(
                model, slot_rate, self.weights, self.load, self._spare_entries
            )
            self._has_chains = False
        if chains and not self._has_chains:
            by_arc = model.incidence_by_arc
            undo_capacity = _UNDO_LOG_MOVES + 10 * len(self.load)
            self._mover.enable_chains(by_arc.indptr, by_arc.indices, undo_capacity)
            self._has_chains = True
        self._seed += chains
        self._mover.set_cost(cost, self._seed)
        return self._mover
