"""The options that restrict a plan's paths, and the stretch of the paths in use."""

import time
from dataclasses import dataclass

import numpy as np

from splitcore.model.arrays import Floats, Ints, Mask, get_group_indices, scatter_add
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import RoutingModel, RoutingSolution
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import COST_TOLERANCE, PathSet
from splitcore.model.translation import transfer_weights
from splitcore.paths.candidates import (
    find_candidate_paths,
    get_endpoints,
    get_listed_paths_mask,
)
from splitcore.paths.initial_paths import find_initial_paths, warn_of_fewer_paths
from splitcore.paths.pricing import compute_pair_distances
from splitcore.paths.shortest import find_equal_cost_paths
from splitcore.problem import LinkDemand, Problem

_COST_TOLERANCE_FACTOR = 1 + 100 * COST_TOLERANCE
# Up to this many demands, a search that generates paths starts with the other methods' too.
SMALL_PROBLEM_DEMANDS = 2_000
# To round a stopped search's flow and write it as a plan takes about as long as this many passes
# over all paths: seconds, where there are millions of hops. One pass is timed to leave that much.
_POSTPROCESSING_PASSES = 40
# Rounding costs by the path, so each path counts as this many more hops.
_ROUNDING_HOPS = 4
PATH_TIMEOUT = "path_timeout"  # the code of a warning that limits what the bound covers


@dataclass(frozen=True)
class PathOptions:
    """The user's options. `generate` says whether the method can find paths of its own."""

    count: int | None
    detours: bool
    max_stretch: float | None
    generate: bool
    objective: str

    @property
    def is_open(self) -> bool:
        """Whether more paths may be found later."""
        return self.generate and self.count is None and self.detours

    def select_initial_paths(
        self, problem: Problem, network: ArcNetwork, deadline: Deadline
    ) -> tuple[PathSet, Floats | None]:
        """Return the demands' initial paths and, if more may be generated, their cost limits."""
        listed = get_listed_paths_mask(problem)
        try:
            paths = self._find_requested_paths(problem, network, listed, deadline)
        except TimeLimitError:
            paths = find_initial_paths(
                problem, network, listed, self.count, use_budget=True, deadline=deadline
            )
            if not self.is_open:
                deadline.add_warning(
                    PATH_TIMEOUT,
                    "the time limit was too short to list the candidate paths: "
                    "this plan uses only some of the shortest, and its bound is over all paths",
                )
            else:
                warn_of_fewer_paths(deadline)
        if deadline.has_time_limit:
            started = time.thread_time()
            _compute_path_costs(network, paths)
            scale = 1 + _ROUNDING_HOPS * len(paths.owner) / max(1, len(paths.arcs))
            deadline.reserve_time(_POSTPROCESSING_PASSES * scale * (time.thread_time() - started))
        max_cost = np.full(len(listed), np.inf)
        if self.max_stretch is not None and self.max_stretch < np.inf and len(paths.owner):
            min_cost = compute_pair_distances(
                network, *get_endpoints(problem, network), network.cost
            )
            max_cost = min_cost * self.max_stretch * _COST_TOLERANCE_FACTOR
            paths = _drop_long_paths(problem, network, paths, max_cost, deadline)
        if not self.is_open or (listed.any() and listed.all()):
            return paths, None
        return paths, np.where(listed, 0, max_cost)

    def _find_requested_paths(
        self, problem: Problem, network: ArcNetwork, listed: Mask, deadline: Deadline
    ) -> PathSet:
        """Return the paths that the options request, unless `deadline` raises TimeLimitError."""
        if self.is_open and len(listed) > SMALL_PROBLEM_DEMANDS:
            # A search for a utility ends further from its bound if it starts with few paths.
            use_budget = self.objective == "balance"
            return find_initial_paths(problem, network, listed, None, use_budget, deadline)
        all_demands, warn = np.arange(len(listed)), None if self.is_open else deadline.add_warning
        paths = find_candidate_paths(
            problem, network, all_demands, self.count, self.detours, warn, deadline
        )
        if self.count and not self.generate:
            unlisted = all_demands[~listed]
            src, dst = get_endpoints(problem, network)
            equal = find_equal_cost_paths(
                network, src[unlisted], dst[unlisted], self.count + 1, deadline
            )
            truncated = unlisted[np.bincount(equal.owner, minlength=len(unlisted)) > self.count]
            if affected_demands := [problem.demands[index] for index in truncated.tolist()]:
                text = f"paths = {self.count} leaves out equal shortest paths of some demands"
                deadline.add_warning("shortest_paths_omitted", text, affected_demands)
        return paths


def add_previous_paths(
    model: RoutingModel, routed: Ints, old: PathSet, weights: Ints
) -> tuple[RoutingModel, Ints]:
    """Return the model with the paths of a previous plan that it allows, and their weights.

    `old` is owned by demands, and user i is demand `routed[i]`.
    """
    known = np.flatnonzero(np.isin(old.owner, routed))
    if len(known) < len(weights):
        old, weights = old.select_paths(known), weights[known]
    old = PathSet(np.searchsorted(routed, old.owner), old.start, old.arcs)
    kept_weights = transfer_weights(model.paths, old, weights)
    if model.max_cost is None:
        return model, kept_weights
    others = np.flatnonzero(model.paths.find_paths(old) < 0)
    old, weights = old.select_paths(others), weights[others]
    allowed = _compute_path_costs(model.network, old) <= model.max_cost[old.owner]
    allowed &= _get_loop_free_mask(model.network, old)
    extended_model, _, new = model.add_paths(old.select_paths(np.flatnonzero(allowed)))
    return extended_model, extended_model.remap_path_values(kept_weights, model) + scatter_add(
        weights[allowed], new, len(extended_model.owner)
    )


def compute_stretch(
    model: RoutingModel, routing: RoutingSolution, has_shortest_paths: bool
) -> tuple[float, float]:
    """The mean stretch of the traffic, and the worst of any path in use.

    `has_shortest_paths` says that `model` holds a shortest path of each user, which saves a search.
    """
    if not model.user_count:
        return 1.0, 1.0
    min_cost = (
        model.reduce_per_user(np.minimum, model.length)
        if has_shortest_paths
        else compute_pair_distances(model.network, model.src, model.dst, model.network.cost)
    )
    stretch = model.length / min_cost[model.owner]
    stretch[stretch <= _COST_TOLERANCE_FACTOR] = 1
    flow = model.compute_shares(routing.weights) * routing.rates[model.owner]
    mean = 1 + flow @ (stretch - 1) / (flow.sum() or 1)
    worst = float(stretch[routing.weights > 0].max())
    return min(float(mean), worst), worst


def _compute_path_costs(network: ArcNetwork, paths: PathSet) -> Floats:
    return paths.reduce_per_path(np.add, network.cost)


def _get_loop_free_mask(network: ArcNetwork, paths: PathSet) -> Mask:
    size, first = len(network.nodes), paths.arcs[paths.start[:-1]]
    visits = np.append(
        np.arange(len(first)) * size + network.tail[first],
        get_group_indices(paths.start) * size + network.head[paths.arcs],
    )
    visits.sort()
    return np.bincount(visits[1:][np.diff(visits) == 0] // size, minlength=len(first)) == 0


def _drop_long_paths(
    problem: Problem, network: ArcNetwork, paths: PathSet, max_cost: Floats, deadline: Deadline
) -> PathSet:
    """Drop the paths that cost more than their demand's `max_cost`, but never its last."""
    length, shortest = _compute_path_costs(network, paths), np.full(len(max_cost), np.inf)
    np.minimum.at(shortest, paths.owner, length)
    over_limit = np.flatnonzero(np.isfinite(shortest) & (shortest > max_cost))
    demands = (problem.demands[index] for index in over_limit.tolist())
    if affected_demands := [d for d in demands if not isinstance(d, LinkDemand)]:
        text = "demands whose listed paths all exceed max_stretch keep their shortest"
        deadline.add_warning("stretch_exceeded", text, affected_demands)
    return paths.select_paths(
        np.flatnonzero(
            length <= np.maximum(max_cost, shortest * _COST_TOLERANCE_FACTOR)[paths.owner]
        )
    )
