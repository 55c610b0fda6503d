"""Which paths and table entries a robust plan may use beyond those of the nominal plan."""

from dataclasses import replace

import numpy as np

from splitcore.model.arrays import Floats, Ints, Mask
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.paths.pricing import find_cheapest_paths
from splitcore.search.methods import MethodResult

# A new path must cost less than this fraction of its user's cheapest existing path.
_MAX_PRICE_RATIO = 0.9
# What a shortest path of the mean cost pays for its length, as a share of the mean price paid.
_LENGTH_PENALTY = 0.03


def get_previous_weights(outcome: MethodResult) -> Ints | None:
    """The previous plan's weights, with the new plan's for each user that it does not route."""
    model, previous = outcome.model, outcome.previous
    if previous is None or not previous.any():
        return None
    fully_routed = model.reduce_per_user(np.add, previous) == model.p
    return np.where(fully_routed[model.owner], previous, outcome.routing.weights)


def exclude_unused_detours(model: RoutingModel, in_use: Mask) -> tuple[RoutingModel, Mask]:
    """Return the model closed to every detour that is not `in_use`, and the paths that it keeps."""
    kept = in_use | (model.detour == 0)
    return replace(model.select_paths(kept), max_cost=None), kept


def find_cheaper_paths(
    model: RoutingModel, arc_prices: Floats, weights: Floats | Ints, users: Ints
) -> PathSet:
    """Return new paths for those `users` that have a much cheaper one at `arc_prices`."""
    if model.max_cost is None or not model.max_cost[users].any():
        return PathSet.from_pairs([])
    prices, flow = arc_prices / model.capacity, weights * model.demand[model.owner]
    length_penalty = _LENGTH_PENALTY * (flow @ (model.incidence @ prices)) / (flow @ model.length)
    prices = prices + length_penalty * model.network.cost
    cheapest, current_price = (
        find_cheapest_paths(model, prices),
        model.reduce_per_user(np.minimum, model.incidence @ prices),
    )
    return cheapest.extract_paths(
        users[cheapest.price[users] < _MAX_PRICE_RATIO * current_price[users]]
    )


def replace_weights(outcome: MethodResult, paths: PathSet, weights: Ints) -> MethodResult:
    """Return `outcome` with `weights` for the users that own `paths`. Its bounds still hold."""
    model, old, new = outcome.model.add_paths(paths)
    merged = np.zeros(len(model.owner), dtype=np.int64)
    merged[old] = outcome.routing.weights * ~np.isin(outcome.model.owner, paths.owner)
    merged[new] = weights
    routing = model.build_solution(merged, outcome.routing.rates)
    guarantee = outcome.guarantee
    if guarantee is not None and routing.value - outcome.bound > guarantee:
        guarantee = None
    return replace(outcome, model=model, routing=routing, guarantee=guarantee, previous=None)
