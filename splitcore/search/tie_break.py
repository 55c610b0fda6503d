"""Choose among routings of equal value, by moves that take no arc above a limit.

For `balance` the choice is the least delay, and past 100% the least overload. For a utility, which
fills links on purpose, it is the shortest paths and then the least delay. Either way a previous
plan's weights come back wherever they fit, and change again only for a gain that is worth it.
"""

from dataclasses import replace

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.delay import compute_link_delay_slope
from splitcore.model.instance import RoutingModel, RoutingSolution
from splitcore.search.limits import SearchLimits
from splitcore.search.slots.cost import CostFunction
from splitcore.search.slots.state import SlotSearch

# Each objective outweighs the next by this factor: the limit, previous weights, short paths, delay.
_PRIORITY_FACTOR = 1e3
# What an overload of one mean capacity costs beside delay, whose own slope is 400 there.
_OVERLOAD_COST = 1e4
# As fractions of the mean cost of a user: what a move must gain, what a new table entry must gain
# besides, and what it costs to move all of a route away from the previous plan.
_MIN_MOVE_GAIN = 1e-4
_ENTRY_COST = 2e-3
_ROUTE_CHANGE_COST = 0.05
# A previous plan changes only to save this fraction of the delay. A caller that sets `gap` has
# estimated demands and evaluates changes itself, so its threshold is lower.
_MIN_DELAY_GAIN = 0.02
_MIN_DELAY_GAIN_WITH_GAP = 0.005
# With `penalize_detours`, an extra hop costs as much as a link at the peak, capped at this
# utilization. Delay alone overrates a detour, as it counts twice a flow that two consecutive links
# slow down.
_MAX_HOP_UTILIZATION = 0.75
# The work of one descent, and of the exchanges after it, which help only where paths are few.
_DESCENT_WORK = 5e6
_EXCHANGE_WORK = 20_000
_MAX_EXCHANGE_PATHS = 1_000
# New paths are sought up to so many times, as far as this many hops in all allow. A path must be
# cheaper than its user's others by a fraction, and a round must save a fraction of the delay.
_ROUNDS = 4
_ROUND_HOP_BUDGET = 400_000
_NEW_PATH_MARGIN = 0.02
_MIN_ROUND_GAIN = 0.01


def break_ties(
    model: RoutingModel,
    routing: RoutingSolution,
    previous: Ints,
    peak: float,
    limits: SearchLimits,
    deadline: Deadline,
) -> tuple[RoutingModel, RoutingSolution]:
    """Return a routing with the same rates and no arc above `peak`. The model may gain paths.

    `previous` holds the earlier weights of the paths, or zeros.
    """
    if deadline.expired:
        return model, routing
    spare_entries = limits.count_spare_entries(model, routing.weights)
    slots = SlotSearch(model, routing.weights, routing.rates, deadline, spare_entries)
    if not slots.peak:
        return model, routing
    balance = model.objective == "balance"
    search = _TieBreakSearch(slots, previous, peak, penalize_detours=limits.detour_above > 0)
    detour_threshold = limits.detour_above if balance else min(limits.detour_above, 1)
    if previous.any() or not balance:
        search.restore_previous_weights(shortest_first=not balance)
        search.shorten_paths(detour_threshold)
    kept = model.build_solution(slots.weights.copy(), routing.rates)
    if not balance:
        return model, kept

    previous_delay = search.delay
    search.minimize_delay()
    search.shorten_paths(detour_threshold)
    if deadline.expired:
        deadline.add_warning(
            "delay_timeout", "the time limit interrupted the minimization of the delay"
        )
    complete = (model.reduce_per_user(np.add, previous) == model.p).any()
    if complete and search.delay > previous_delay * (1 - get_min_delay_gain(limits)):
        return model, kept
    return slots.model, slots.model.build_solution(slots.weights, routing.rates)


def get_min_delay_gain(limits: SearchLimits) -> float:
    """Return the fraction of the delay that a change to a previous plan must save."""
    return _MIN_DELAY_GAIN_WITH_GAP if limits.gap else _MIN_DELAY_GAIN


def compute_overload_cost(capacity: Floats) -> Floats:
    """Return each arc's cost for a unit of utilization above 1, in units of delay."""
    return _OVERLOAD_COST * capacity / capacity.mean()


class _TieBreakSearch:
    """The cost functions for the descents of `slots`. None lets an arc rise above `peak`.

    With `penalize_detours`, a detour has a cost for each extra hop.
    """

    def __init__(
        self, slots: SlotSearch, previous: Ints, peak: float, penalize_detours: bool
    ) -> None:
        model = slots.model
        self._slots = slots
        self._initial_model = model
        self._previous = previous
        self._extra_hop_cost = (
            float(compute_link_delay_slope(np.minimum(slots.peak, _MAX_HOP_UTILIZATION)))
            * penalize_detours
        )
        limit = np.maximum(peak, slots.load) * (1 + 1e-12)
        cost = CostFunction(limit, 0.0, delay=1.0, loss=compute_overload_cost(model.capacity))
        self._total_cost = cost.sum_arc_costs(slots.load)
        self._cost = replace(cost, penalty=_PRIORITY_FACTOR**3 * self._total_cost / peak)
        self._mean_user_cost = self._total_cost / model.user_count
        self._min_gain = _MIN_MOVE_GAIN * self._mean_user_cost
        self._entry_cost = _ENTRY_COST * self._mean_user_cost

    @property
    def delay(self) -> float:
        """The delay, including the overload cost and the hop penalties."""
        slots = self._slots
        return self._cost.sum_arc_costs(slots.load) + float(
            np.sum(self._compute_hop_penalty() * slots.weights)
        )

    def restore_previous_weights(self, shortest_first: bool) -> None:
        """Give slots back to the previous plan's paths. The others may go to shorter ones."""
        cost = replace(
            self._cost,
            penalty=self._cost.penalty * _PRIORITY_FACTOR,
            previous=self._previous,
            change_cost=_PRIORITY_FACTOR * self._total_cost,
            slot_cost=self._total_cost * _compute_length_penalty(self._slots.model)
            if shortest_first
            else 0.0,
        )
        self._run_descent(cost)
        self._run_exchanges(cost)

    def shorten_paths(self, detour_threshold: float) -> None:
        """Move traffic off detours wherever a shorter path stays below `detour_threshold`."""
        slots = self._slots
        if detour_threshold and slots.weights @ slots.model.detour:
            limit = np.maximum(detour_threshold, slots.load) * (1 + 1e-12)
            length_penalty = (
                _PRIORITY_FACTOR * self._total_cost * _compute_length_penalty(slots.model)
            )
            slots.run_descent(
                replace(self._cost, limit=limit, slot_cost=length_penalty),
                _DESCENT_WORK,
                self._total_cost,
            )

    def minimize_delay(self) -> None:
        """Minimize the delay, with new paths where the model is open."""
        slots = self._slots
        self._run_descent(self._build_delay_cost())
        rounds = min(_ROUNDS, _ROUND_HOP_BUDGET // len(slots.model.paths.arcs))
        # A detour on a leaf-spine doubles the hops. It rarely gains unless the peak needs some.
        if slots.model.is_leaf_spine and not slots.weights @ slots.model.detour:
            rounds = 0
        for _ in range(rounds):
            previous_delay = self.delay
            if not slots.add_cheaper_paths(self._cost.compute_slopes(slots.load), _NEW_PATH_MARGIN):
                break
            self._run_descent(self._build_delay_cost())
            if self.delay > previous_delay * (1 - _MIN_ROUND_GAIN):
                break
        self._run_exchanges(self._build_delay_cost())

    def _run_descent(self, cost: CostFunction) -> None:
        self._slots.run_descent(cost, _DESCENT_WORK, self._min_gain, self._entry_cost)

    def _run_exchanges(self, cost: CostFunction) -> None:
        has_few_paths = len(self._slots.weights) <= _MAX_EXCHANGE_PATHS
        if has_few_paths and self._slots.run_exchanges(
            cost, _EXCHANGE_WORK, self._min_gain, self._entry_cost
        ):
            self._run_descent(cost)

    def _build_delay_cost(self) -> CostFunction:
        """Return the delay plus a change cost and a hop penalty."""
        model = self._slots.model
        cost = replace(self._cost, slot_cost=self._compute_hop_penalty())
        if self._previous.any():
            previous = model.remap_path_values(self._previous, self._initial_model)
            cost = replace(
                cost,
                previous=previous,
                change_cost=_ROUTE_CHANGE_COST * self._mean_user_cost / (2 * model.p),
            )
        return cost

    def _compute_hop_penalty(self) -> Floats | float:
        """What a slot on each path pays for its extra hops."""
        if not self._extra_hop_cost:
            return 0.0
        model = self._slots.model
        extra = model.hops - model.reduce_per_user(np.minimum, model.hops)[model.owner]
        slot = self._slots.slot_rate[model.owner] / model.bottleneck
        return self._extra_hop_cost * slot * extra * (model.detour > 0)


def _compute_length_penalty(model: RoutingModel) -> Floats:
    """0 for a shortest path, and from 1 to 2 for a detour, by its length."""
    return (model.detour > 0) + model.detour / model.length.max()
