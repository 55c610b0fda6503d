"""Conversion between a plan's routes, which name nodes and links, and the solver's arrays."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter, eq

import numpy as np

from splitcore.model.arrays import Floats, Ints, compute_offsets, scatter_add
from splitcore.model.instance import RoutingModel
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.model.routes import RouteArrays
from splitcore.plan import Path, Plan, Route, get_packed_routes
from splitcore.problem import Demand, Problem

# Up to this many routes are built eagerly, which takes a few milliseconds.
_MAX_EAGER_ROUTES = 1_000


def write_routes(
    problem: Problem, model: RoutingModel, routed: Ints, weights: Ints, rates: Floats
) -> tuple[Route, ...] | RouteArrays:
    """Return a route for every demand, for a `Plan`. User i of `model` is demand `routed[i]`."""
    used = np.flatnonzero(weights)
    # The shortest paths come first, and equal ones in the order of their first links.
    first_arcs = model.paths.arcs[model.paths.start[used]]
    used = used[np.lexsort((first_arcs, model.detour[used], model.owner[used]))]
    paths = model.paths.select_paths(used).remap_owners(routed)
    first = compute_offsets(np.bincount(paths.owner, minlength=len(problem.demands)))
    demand_rates = np.zeros(len(problem.demands))
    demand_rates[routed] = rates
    routes = RouteArrays(problem.demands, model.network, paths, first, weights[used], demand_rates)
    return routes.unpack_routes() if len(demand_rates) <= _MAX_EAGER_ROUTES else routes


def read_routes(problem: Problem, network: ArcNetwork, plan: Plan) -> tuple[PathSet, Ints]:
    """Return the plan's paths that still exist, owned by the problem's demands, and their weights.

    Names are compared as text, so that a plan read from a file matches. The n-th demand of a
    pair takes the pair's n-th route.
    """
    packed = get_packed_routes(plan)
    if (
        isinstance(packed, RouteArrays)
        and network.has_same_arcs(packed.network)
        and _have_same_pairs(problem.demands, packed.demands)
    ):
        return packed.paths, packed.weights
    routes = _get_paths_per_demand(problem, plan)
    paths = [path for route in routes for path in route]
    owner = np.repeat(np.arange(len(routes)), [len(route) for route in routes])
    weights = np.array([path.weight for path in paths], dtype=np.int64)
    start = compute_offsets(np.array([len(path.links) for path in paths], dtype=np.int64))

    # Take each link's first arc, or else its other one. The arc -1 stands for a link that is gone.
    first = {str(link): arc for arc, link in reversed([*enumerate(network.links)])}
    last = {str(link): arc for arc, link in enumerate(network.links)}
    other = np.array([*(last[str(link)] for link in network.links), -1])
    hops = chain.from_iterable(path.links for path in paths)
    arcs = np.fromiter(map(_StringKeyIndex(first).__getitem__, hops), np.int64, start[-1])
    tail, head = np.append(network.tail, -2), np.append(network.head, -1)
    node, destination = (end[owner] for end in network.get_endpoints(problem.demands))
    active, step = np.flatnonzero(np.diff(start)), 0
    while len(active):
        index, current_node, step = start[active] + step, node[active], step + 1
        arcs[index] = arc = np.where(
            tail[arcs[index]] == current_node, arcs[index], other[arcs[index]]
        )
        node[active] = np.where(tail[arc] == current_node, head[arc], -1)
        active = active[index + 1 < start[active + 1]]
    valid = np.flatnonzero((node == destination) & (np.diff(start) > 0) & (weights > 0))
    return PathSet(owner, start, arcs).select_paths(valid), weights[valid]


class _StringKeyIndex(dict[object, int]):
    """Looks up `str(name)` and caches the result. An unknown name maps to -1."""

    def __missing__(self, name: object) -> int:
        self[name] = self.get(str(name), -1)
        return self[name]


def _have_same_pairs(demands: Sequence[Demand], others: Sequence[Demand | Route]) -> bool:
    """Whether both have the same sources and destinations, in the same order."""
    pair = attrgetter("src", "dst")
    return len(demands) == len(others) and all(
        map(eq, map(pair, demands), map(pair, others), strict=False)
    )


def _get_paths_per_demand(problem: Problem, plan: Plan) -> list[tuple[Path, ...]]:
    """The paths that the plan gives each demand."""
    if _have_same_pairs(problem.demands, plan.routes):
        return [route.paths for route in plan.routes]
    routes_by_pair = defaultdict(list)
    for route in reversed(plan.routes):
        routes_by_pair[str(route.src), str(route.dst)].append(route.paths)
    matches = (routes_by_pair.get((str(demand.src), str(demand.dst))) for demand in problem.demands)
    return [routes.pop() if routes else () for routes in matches]


def transfer_weights(candidates: PathSet, paths: PathSet, weights: Ints) -> Ints:
    """Carry `weights` over from `paths` to the same paths among `candidates`; others get 0."""
    index = candidates.find_paths(paths)
    return scatter_add(weights[index >= 0], index[index >= 0], len(candidates.owner))
