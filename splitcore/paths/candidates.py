"""Each demand's candidate paths, and warnings about the input."""

from collections.abc import Callable, Hashable, Sequence
from itertools import islice, pairwise, product

import numpy as np

from splitcore.model.arrays import Ints, Mask
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.paths.shortest import find_shortest_paths
from splitcore.plan_warnings import PlanWarning, make_plan_warning
from splitcore.problem import Demand, LinkDemand, Problem

DEFAULT_MIN_PATHS = 4
# A pair keeps from 32 to 256 equal paths: as many as leave all pairs within this total.
_MAX_TOTAL_PATHS = 500_000
MAX_SHORTEST_PATHS, _MAX_PATHS_PER_PAIR = 32, 256


def get_endpoints(problem: Problem, network: ArcNetwork) -> tuple[Ints, Ints]:
    """Return the numbers of each demand's source and destination."""
    return network.get_endpoints(problem.demands)


def get_listed_paths_mask(problem: Problem) -> Mask:
    """Whether each demand lists its paths."""
    return np.array([bool(demand.paths) for demand in problem.demands], dtype=bool)


def find_candidate_paths(
    problem: Problem,
    network: ArcNetwork,
    demands: Ints,
    count: int | None,
    detours: bool,
    warn: Callable[[str, str, list[Demand]], None] | None = None,
    deadline: Deadline | None = None,
) -> PathSet:
    """Return the paths of `demands`: those that a demand lists, or else its shortest.

    `warn` is called for demands that have more equal shortest paths than are taken by default.

    Raises:
        TimeLimitError: The `deadline` expired.
    """
    listed = get_listed_paths_mask(problem)[demands]
    listed_paths = [
        (index, arcs)
        for index in demands[listed].tolist()
        for arcs in _expand_listed_paths(problem.demands[index], network)
    ]
    unlisted = demands[~listed]
    src, dst = get_endpoints(problem, network)
    min_paths = (count or DEFAULT_MIN_PATHS) if detours else 1
    max_paths = min(
        max(_MAX_TOTAL_PATHS // max(len(unlisted), 1), MAX_SHORTEST_PATHS), _MAX_PATHS_PER_PAIR
    )
    shortest = find_shortest_paths(
        network, src[unlisted], dst[unlisted], min_paths, count or max_paths + 1, deadline
    )
    # One path too many shows that some were left out.
    extra = max_paths + np.flatnonzero(shortest.owner[max_paths:] == shortest.owner[:-max_paths])
    if len(extra) and not count:
        truncated_demands = [
            problem.demands[index] for index in unlisted[shortest.owner[extra]].tolist()
        ]
        shortest = shortest.select_paths(np.delete(np.arange(len(shortest.owner)), extra))
        if warn:
            text = (
                f"demands with over {max_paths} equal shortest paths keep {max_paths}; "
                "paths sets another limit"
            )
            warn("shortest_paths_truncated", text, truncated_demands)
    return PathSet.merge_by_owner(
        [shortest.remap_owners(unlisted), PathSet.from_pairs(listed_paths)]
    )


def _expand_listed_paths(demand: Demand, network: ArcNetwork) -> list[tuple[int, ...]]:
    """A list of nodes stands for every choice among the parallel links on its way."""
    paths: list[tuple[int, ...]] = []
    for nodes in dict.fromkeys(demand.paths):
        steps = pairwise(network.node_index[node] for node in nodes)
        hops = [network.arcs_between.get((a, int(network.arrival_index[b])), []) for a, b in steps]
        if isinstance(demand, LinkDemand):
            paths += [(arc,) for arc in hops[0] if network.links[arc] == demand.link]
        elif hops:
            # List the k-th link of every parallel group first, so that no link is left out.
            max_parallel = max(map(len, hops)) if all(hops) else 0
            diagonal = [
                tuple(arcs[index % len(arcs)] for arcs in hops) for index in range(max_parallel)
            ]
            choices = dict.fromkeys([*diagonal, *islice(product(*hops), MAX_SHORTEST_PATHS)])
            paths += islice(choices, max(max_parallel, MAX_SHORTEST_PATHS))
    return paths


def get_input_warnings(problem: Problem, model: RoutingModel, routed: Ints) -> list[PlanWarning]:
    """Return one warning for each kind of link or demand that is legal but probably unmeant.

    User i of `model` is demand `routed[i]`.
    """
    links, demands = problem.links, problem.demands
    unrouted = [demands[index] for index in np.delete(np.arange(len(demands)), routed).tolist()]
    movable = ~model.fixed_mask
    routed, pair_keys = routed[movable], (model.src * len(model.network.nodes) + model.dst)[movable]
    idle = [demands[index] for index in routed[model.demand[movable] == 0].tolist()]
    _, user, occurrences = np.unique(pair_keys, return_index=True, return_counts=True)
    repeated = [demands[index] for index in routed[np.sort(user[occurrences > 1])].tolist()]
    self_loops = [k.id for k in links if k.src == k.dst]
    zero_capacity = [k.id for k in links if k.capacity == 0 and k.src != k.dst]
    self_demands = [d.src for d in unrouted if d.src == d.dst]
    kinds: list[tuple[str, str, Sequence[Hashable]]] = [
        ("self_loop", "links from a node to itself are not used", self_loops),
        ("zero_capacity", "links of capacity 0 are not used", zero_capacity),
        ("self_demand", "demands from a node to itself are left out", self_demands),
        ("no_path", "demands with no path are left out", [d for d in unrouted if d.src != d.dst]),
        ("zero_rate", "demands of rate 0 get a route but no traffic", idle),
        ("repeated_demand", "repeated demands are planned separately", repeated),
    ]
    return [make_plan_warning(code, text, subjects) for code, text, subjects in kinds if subjects]
