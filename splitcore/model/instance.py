"""The paper's model as arrays: N users, their paths, and one path-link matrix for every stage."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Floats, Ints, Mask, compute_offsets
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import COST_TOLERANCE, PathSet
from splitcore.plan import compute_relative_gap

# A plan within this relative gap of a valid bound is optimal to floating-point precision.
PROOF_TOLERANCE = 1e-7


def compute_utility(objective: str, rates: Floats) -> float:
    """The paper's Σ U(rate)."""
    return float((np.log(rates) if objective == "fair" else rates).sum())


@dataclass(frozen=True, eq=False)
class RoutingSolution:
    """A feasible solution: α for every path, a rate for every user, and the objective value."""

    weights: Ints
    rates: Floats
    value: float


@dataclass(frozen=True, eq=False)
class RoutingModel:
    """Users numbered from 0, each with at least one path. A `demand` of inf means no cap.

    If `max_cost` is given the model is *open*: besides its own paths, user i may use any path that
    costs at most `max_cost[i]`, and a bound must hold for those too. The users in `fixed`
    stand for background load: each has a single arc, and no bound needs to allow it another path.
    """

    network: ArcNetwork
    paths: PathSet
    demand: Floats
    objective: str
    p: int
    max_cost: Floats | None = None
    fixed: Mask | None = None

    @property
    def user_count(self) -> int:
        """The paper's N."""
        return len(self.demand)

    @property
    def capacity(self) -> Floats:
        """The paper's c."""
        return self.network.capacity

    @property
    def owner(self) -> Ints:
        """The user of each path."""
        return self.paths.owner

    @property
    def unrestricted(self) -> bool:
        """Whether every user may take any path."""
        return self.max_cost is not None and bool(np.isinf(self.max_cost).all())

    @property
    def fixed_mask(self) -> Mask:
        """Whether each user is background load."""
        return np.zeros(self.user_count, dtype=bool) if self.fixed is None else self.fixed

    @property
    def covers_all_paths(self) -> bool:
        """Whether every user except the background load may take any path."""
        return self.max_cost is not None and bool((np.isinf(self.max_cost) | self.fixed_mask).all())

    @cached_property
    def path_counts(self) -> Ints:
        """The paper's K, for each user."""
        return np.bincount(self.owner, minlength=self.user_count)

    @cached_property
    def path_offsets(self) -> Ints:
        """User i has the paths from `path_offsets[i]` up to `path_offsets[i + 1]`."""
        return compute_offsets(self.path_counts)

    @cached_property
    def src(self) -> Ints:
        """The node at which each user's paths begin."""
        return self.network.tail[self.paths.arcs[self.paths.start[self.path_offsets[:-1]]]]

    @cached_property
    def dst(self) -> Ints:
        """The node at which each user's paths end."""
        return self.network.head[self.paths.arcs[self.paths.start[self.path_offsets[1:]] - 1]]

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The transpose of the paper's R: a row for each path, a column for each arc."""
        return self.paths.build_incidence_matrix(len(self.capacity))

    @cached_property
    def usage(self) -> sparse.csr_array:
        """The utilisation of each arc by one Mb/s on each path."""
        usage = self.incidence.copy()
        usage.data /= self.capacity[usage.indices]
        return usage

    @cached_property
    def usage_by_arc(self) -> sparse.csc_array:
        """The transpose of `usage`, cached because on a small model it is slower than a product."""
        return self.usage.T

    @cached_property
    def _incidence_transpose(self) -> sparse.csc_array:
        return self.incidence.T

    @cached_property
    def incidence_by_arc(self) -> sparse.csc_array:
        """`incidence` in CSC format, for finding the paths through an arc."""
        return self.incidence.tocsc()

    @cached_property
    def membership(self) -> sparse.csr_array:
        """A row for each user, with a 1 for each of its paths."""
        count = len(self.owner)
        return sparse.csr_array((np.ones(count), np.arange(count), self.path_offsets))

    @cached_property
    def hops(self) -> Ints:
        """The number of arcs on each path."""
        return np.diff(self.paths.start)

    @cached_property
    def bottleneck(self) -> Floats:
        """The smallest capacity on each path."""
        return self.reduce_per_path(np.minimum, self.capacity)

    @cached_property
    def length(self) -> Floats:
        """The cost of each path."""
        return self.reduce_per_path(np.add, self.network.cost)

    @cached_property
    def detour(self) -> Floats:
        """How much longer each path is than its user's shortest; exactly 0 for a tie."""
        extra = self.length - self.reduce_per_user(np.minimum, self.length)[self.owner]
        return np.where(extra > 100 * COST_TOLERANCE * self.length, extra, 0.0)

    @cached_property
    def is_leaf_spine(self) -> bool:
        """Whether every shortest path has two hops, background load aside."""
        return bool((self.hops[(self.detour == 0) & ~self.fixed_mask[self.owner]] == 2).all())

    def reduce_per_path(self, reduce: np.ufunc, by_arc: Floats) -> Floats:
        """Reduce a value of each arc over each path."""
        return self.paths.reduce_per_path(reduce, by_arc)

    def reduce_per_user(self, reduce: np.ufunc, by_path: np.ndarray) -> np.ndarray:
        """Reduce a value of each path over each user."""
        return reduce.reduceat(by_path, self.path_offsets[:-1])

    def compute_shares(self, weights: Ints | Floats) -> Floats:
        """The fraction of its user's rate that each path carries."""
        total = self.reduce_per_user(np.add, weights)[self.owner]
        return weights / np.where(total > 0, total, 1)

    def compute_utilization(self, flow: Floats) -> Floats:
        """Each arc's load over its capacity, given each path's rate."""
        return self._incidence_transpose @ flow / self.capacity

    def build_solution(self, weights: Ints, rates: Floats) -> RoutingSolution:
        """Return `weights` and `rates` with their objective value."""
        if self.objective == "balance":
            value = self.compute_utilization(self.compute_shares(weights) * rates[self.owner]).max(
                initial=0
            )
        else:
            value = compute_utility(self.objective, rates[self.demand > 0])
        return RoutingSolution(weights, rates, float(value))

    def compute_gap(self, value: float, bound: float) -> float:
        """Return the relative gap between `value` and `bound`."""
        return compute_relative_gap(self.objective, value, bound, self.user_count)

    def get_tightest_bound(self, *bounds: float) -> float:
        """The strongest of several valid bounds."""
        return max(bounds) if self.objective == "balance" else min(bounds)

    def select_paths(self, keep_mask: Mask) -> RoutingModel:
        """Return the model with only the paths in `keep_mask`, and only the users that keep one."""
        paths = self.paths.select_paths(np.flatnonzero(keep_mask))
        users, owner = np.unique(paths.owner, return_inverse=True)
        paths = replace(paths, owner=owner)
        max_cost = None if self.max_cost is None else self.max_cost[users]
        fixed = None if self.fixed is None else self.fixed[users]
        return replace(self, paths=paths, demand=self.demand[users], max_cost=max_cost, fixed=fixed)

    def add_paths(self, new_paths: PathSet) -> tuple[RoutingModel, Ints, Ints]:
        """Return the model with `new_paths` appended per user, and the old and new paths'
        indices."""
        if not len(new_paths.owner):
            return self, np.arange(len(self.owner)), new_paths.owner
        paths, indices = self.paths.add_paths(new_paths)
        extended_model = self if len(paths.owner) == len(self.owner) else replace(self, paths=paths)
        return extended_model, indices[: len(self.owner)], indices[len(self.owner) :]

    def remap_path_values(self, by_path: np.ndarray, old_model: RoutingModel) -> np.ndarray:
        """Map `by_path` from `old_model` to this extension of it. Paths added since get 0."""
        if old_model is self:
            return by_path.copy()
        values = np.zeros(len(self.owner), dtype=by_path.dtype)
        values[
            np.arange(len(by_path)) + (self.path_offsets - old_model.path_offsets)[old_model.owner]
        ] = by_path
        return values
