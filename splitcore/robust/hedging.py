"""The splits with the lowest mean peak over the demand scenarios, then the lowest delay.

The splits are fitted to two thirds of the scenarios and then evaluated on all. Unless they clearly
beat the nominal plan, that plan is kept, so hedging costs nothing on smooth traffic.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import Floats, Ints, argmin_per_group, scatter_add
from splitcore.model.deadlines import Deadline
from splitcore.model.delay import compute_link_delay, compute_link_delay_slope
from splitcore.model.instance import RoutingModel
from splitcore.model.translation import transfer_weights
from splitcore.plan import Hedge
from splitcore.robust.forecast import generate_scenarios
from splitcore.robust.path_choices import (
    exclude_unused_detours,
    find_cheaper_paths,
    get_previous_weights,
    replace_weights,
)
from splitcore.search.limits import SearchLimits
from splitcore.search.methods import MethodResult

# Only the largest users are hedged, up to this many arcs on their paths. The rest stay as they are.
_MAX_TOTAL_HOPS = 60_000
_ROUNDS, _STEPS_PER_ROUND, _FINAL_STEPS = 5, 6, 20
_SHARPNESS = 40
# Doubling the delay counts as this fraction of the peak. So it decides for the users that never
# cross the busiest arcs, and for no others.
_DELAY_WEIGHT = 0.01
_SLOT_MOVES, _MOVES_TRIED = 12, 16
# Fractions of the expected peak: what justifies a hedge, and what justifies changing routes.
_MIN_HEDGE_GAIN, _MIN_CHANGE_GAIN = 0.01, 0.002
_MIN_SCENARIOS_FOR_HOLDOUT = 6


@dataclass(frozen=True, eq=False)
class _DemandScenarios:
    """A column for each scenario: each user's rate, and each arc's utilisation by all others."""

    model: RoutingModel
    rates: Floats
    background: Floats

    def select_scenarios(self, columns: np.ndarray) -> _DemandScenarios:
        return _DemandScenarios(self.model, self.rates[:, columns], self.background[:, columns])

    def compute_loads(self, shares: Floats) -> Floats:
        return self.background + self.model.usage_by_arc @ (
            self.rates[self.model.owner] * shares[:, None]
        )

    def compute_expected_peak(self, weights: Ints | Floats) -> float:
        """The mean over the scenarios of the peak utilisation."""
        return _compute_mean_peak(self.compute_loads(self.model.compute_shares(weights)))

    def compute_gradients(self, loads: Floats) -> tuple[Floats, Floats]:
        """Return the gradient of the softmax peak plus delay, by path share and by arc load."""
        softmax_terms = np.exp(_SHARPNESS * (loads / (loads.max(axis=0) + 1e-300) - 1))
        softmax_terms /= softmax_terms.sum(axis=0)
        delay = compute_link_delay(loads).sum(axis=0) + 1e-300
        softmax_terms += _DELAY_WEIGHT * loads.max(axis=0) * compute_link_delay_slope(loads) / delay
        by_path = np.einsum(
            "ks,ks->k", self.model.usage @ softmax_terms, self.rates[self.model.owner]
        )
        return by_path, softmax_terms.sum(axis=1)


def hedge_plan(
    nominal: MethodResult, rates: Floats, limits: SearchLimits, deadline: Deadline
) -> tuple[MethodResult, Hedge]:
    """Plan for the matrix after those in the rows of `rates`, which has a column for each user."""
    deadline.report_progress("hedging")
    full_model, scenario_rates, weights = (
        nominal.model,
        generate_scenarios(rates).T,
        nominal.routing.weights,
    )
    previous_split = get_previous_weights(nominal)
    loads = _compute_scenario_loads(full_model, weights, scenario_rates)
    expected = unhedged = _compute_mean_peak(loads)
    previous = (
        None
        if previous_split is None
        else _compute_mean_peak(_compute_scenario_loads(full_model, previous_split, scenario_rates))
    )
    outcome, saving = nominal, 0.0
    if (
        unhedged
        and np.abs(scenario_rates - full_model.demand[:, None]).max() > 1e-9 * scenario_rates.max()
    ):
        start = weights if previous_split is None else previous_split
        hedged_users = _select_largest_users(full_model, scenario_rates)
        kept = hedged_users[full_model.owner]
        if loads.max() <= limits.detour_above:
            full_model, allowed = exclude_unused_detours(full_model, (weights > 0) | (start > 0))
            weights, start, kept = weights[allowed], start[allowed], kept[allowed]
        model = replace(
            full_model.select_paths(kept), demand=scenario_rates[hedged_users].mean(axis=1)
        )
        scenario_set = _DemandScenarios(
            model,
            scenario_rates[hedged_users],
            _compute_scenario_loads(full_model, weights * ~kept, scenario_rates),
        )
        spare_entries = limits.count_spare_entries(full_model, weights * ~kept)
        if result := _search_hedge(
            scenario_set, weights[kept], start[kept], spare_entries, deadline
        ):
            scenario_set, chosen, validated_gain = result
            expected = scenario_set.compute_expected_peak(chosen)
            saving = min(unhedged - expected, validated_gain * unhedged)
            outcome = replace_weights(
                nominal, scenario_set.model.paths.remap_owners(np.flatnonzero(hedged_users)), chosen
            )
    cost = outcome.routing.value - nominal.routing.value
    return outcome, Hedge(cost, saving, expected, previous, len(rates) - 1)


def _compute_mean_peak(loads: Floats) -> float:
    return float(loads.max(axis=0, initial=0).mean())


def _compute_scenario_loads(model: RoutingModel, weights: Ints, rates: Floats) -> Floats:
    """Each arc's utilisation for each column of the users' `rates`."""
    used = np.flatnonzero(weights)
    cells = used, model.owner[used]
    splits = sparse.csr_array(
        (model.compute_shares(weights)[used], cells), (len(weights), model.user_count)
    )
    return (splits.T @ model.incidence).T @ rates / model.capacity[:, None]


def _select_largest_users(model: RoutingModel, rates: Floats) -> np.ndarray:
    size = rates.mean(axis=1) + rates.std(axis=1)
    order = np.argsort(-size, kind="stable")
    cumulative_hops = np.cumsum(model.reduce_per_user(np.add, model.hops)[order])
    hedged_users = np.zeros(model.user_count, dtype=bool)
    hedged_users[order[: max(1, np.count_nonzero(cumulative_hops <= _MAX_TOTAL_HOPS))]] = True
    return hedged_users & (size > 0)


def _search_hedge(
    scenario_set: _DemandScenarios,
    nominal: Ints,
    start: Ints,
    spare_entries: Floats,
    deadline: Deadline,
) -> tuple[_DemandScenarios, Ints, float] | None:
    """Return a hedge's paths and weights, and the fraction that it saved when tried."""
    initial_model, count = scenario_set.model, scenario_set.rates.shape[1]
    holdout = np.arange(count)[::-1] % 3 == 0
    training, validation = scenario_set, scenario_set
    if count >= _MIN_SCENARIOS_FOR_HOLDOUT:
        training, validation = (
            scenario_set.select_scenarios(~holdout),
            scenario_set.select_scenarios(holdout),
        )
    unhedged = (
        validation.compute_expected_peak(nominal),
        scenario_set.compute_expected_peak(nominal),
    )
    model, shares = (
        initial_model,
        initial_model.compute_shares(
            initial_model.compute_shares(start)
            + 0.4 / initial_model.path_counts[initial_model.owner]
        ),
    )
    for rounds_left in reversed(range(_ROUNDS)):
        step_sizes = np.linspace(
            0.35 + 0.1 * rounds_left, 0.25 + 0.1 * rounds_left, _STEPS_PER_ROUND
        )
        shares, softmax_terms = _run_mirror_descent(
            replace(training, model=model), shares, step_sizes, deadline
        )
        if rounds_left and not deadline.expired:
            model, old, new = model.add_paths(
                find_cheaper_paths(model, softmax_terms, shares, np.arange(model.user_count))
            )
            shares = scatter_add(shares, old, len(model.owner))
            shares[new] += 0.1
    # The holdout may miss a rare burst, and the training set overstates the gain, so both count.
    scenario_set = replace(scenario_set, model=model)
    hedged = (
        replace(validation, model=model).compute_expected_peak(shares),
        scenario_set.compute_expected_peak(shares),
    )
    validated_gain = (sum(unhedged) - sum(hedged)) / (sum(unhedged) or 1)
    if validated_gain < _MIN_HEDGE_GAIN:
        return None
    nominal, start = (
        transfer_weights(model.paths, initial_model.paths, each) for each in (nominal, start)
    )
    shares, softmax_terms = _run_mirror_descent(
        scenario_set, shares, np.linspace(0.4, 0.03, _FINAL_STEPS), deadline
    )
    weights = _refine_rounding(
        scenario_set, apportion_largest_remainder(shares, model.path_offsets, model.p), deadline
    )
    weights = _restore_start_weights(scenario_set, weights, start, softmax_terms, spare_entries)
    if scenario_set.compute_expected_peak(weights) > scenario_set.compute_expected_peak(nominal) * (
        1 - _MIN_CHANGE_GAIN
    ):
        return None
    return scenario_set, weights, validated_gain


def _run_mirror_descent(
    scenario_set: _DemandScenarios, shares: Floats, step_sizes: Floats, deadline: Deadline
) -> tuple[Floats, Floats]:
    """Run mirror descent with momentum and per-user step sizes. Also return the arc gradient."""
    model, owner = scenario_set.model, scenario_set.model.owner
    shares, momentum, scale = (
        model.compute_shares(shares),
        np.zeros(len(shares)),
        np.zeros(model.user_count),
    )
    for step, size in enumerate(step_sizes):
        slope, softmax_terms = scenario_set.compute_gradients(scenario_set.compute_loads(shares))
        if deadline.expired:
            break
        slope -= model.reduce_per_user(np.add, slope * shares)[owner]
        scale += (model.reduce_per_user(np.add, slope**2 * shares) - scale) / min(step + 1, 10)
        momentum += (slope - momentum) * 0.6
        change = np.clip(momentum / (np.sqrt(scale)[owner] + 1e-300), -3, 3)
        shares = model.compute_shares(shares * np.exp(-size * change))
    return shares, softmax_terms


def _refine_rounding(scenario_set: _DemandScenarios, weights: Ints, deadline: Deadline) -> Ints:
    """Recover the rounding loss: try the steepest slot moves, and apply those that lower
    the peak."""
    model, loads = scenario_set.model, scenario_set.compute_loads(weights / scenario_set.model.p)
    for _ in range(_SLOT_MOVES):
        slope, peak = scenario_set.compute_gradients(loads)[0], _compute_mean_peak(loads)
        target = argmin_per_group(slope, model.path_offsets)[model.owner]
        gain = (slope - slope[target]) * (weights > 0)
        sources = np.argsort(-gain, kind="stable")[:_MOVES_TRIED]
        steps = (model.usage[target[sources]] - model.usage[sources]).toarray() / model.p
        improved = False
        for source, step in zip(sources.tolist(), steps, strict=True):
            trial = loads + np.outer(step, scenario_set.rates[model.owner[source]])
            if weights[source] and (lower := _compute_mean_peak(trial)) < peak * (1 - 1e-5):
                loads, peak, improved = trial, lower, True
                weights[source] -= 1
                weights[target[source]] += 1
        if not improved or deadline.expired:
            break
    return weights


def _restore_start_weights(
    scenario_set: _DemandScenarios,
    weights: Ints,
    start: Ints,
    softmax_terms: Floats,
    spare_entries: Floats,
) -> Ints:
    """Restore the weights `start` for the users of least impact, and respect `spare_entries`."""
    model, owner = scenario_set.model, scenario_set.model.owner
    impact = (
        model.reduce_per_user(np.add, np.abs(weights - start) * (model.usage @ softmax_terms))
        * model.demand
    )
    order = np.argsort(impact, kind="stable")
    rank, allowed = (
        np.argsort(order)[owner],
        scenario_set.compute_expected_peak(weights) * (1 + _MIN_CHANGE_GAIN),
    )
    feasible_count, infeasible_count, count = 0, model.user_count + 1, model.user_count
    while infeasible_count - feasible_count > max(1, model.user_count // 64):
        if scenario_set.compute_expected_peak(np.where(rank < count, start, weights)) <= allowed:
            feasible_count = count
        else:
            infeasible_count = count
        count = (feasible_count + infeasible_count) // 2
    weights = np.where(rank < feasible_count, start, weights)
    spare_entries = spare_entries - np.bincount(model.src[owner], weights > 0, len(spare_entries))
    added = model.reduce_per_user(np.add, (weights > 0) * 1 - (start > 0))
    for user in order[(spare_entries[model.src] < 0)[order] & (added > 0)[order]].tolist():
        if spare_entries[model.src[user]] < 0:
            spare_entries[model.src[user]] += added[user]
            weights[owner == user] = start[owner == user]
    return weights
