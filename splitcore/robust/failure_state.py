"""Mutable weights, with the utilization of each arc before and after each failure."""

from collections.abc import Iterator
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np

from splitcore.model.arrays import Floats, Ints, scatter_add
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.robust.failure_cost import FailureCost
from splitcore.robust.failure_loads import FailureScenarios
from splitcore.search.limits import SearchLimits
from splitcore.search.slots import kernel

if TYPE_CHECKING:
    from splitcore.robust import moves
else:
    moves = kernel.load_kernel("splitcore.robust")

# Maximum number of arcs times failures. A state holds 8 bytes for each.
MAX_CELLS = 1e7
# The deadline is checked after this many users: about a second on 64 by 16 if uncompiled.
_USERS_PER_BATCH = 32


class FailureState:
    """`nominal` is each arc's utilization, and `increase[arc, failure]` what a failure adds to it.

    The constructor raises TimeLimitError if `deadline` expires.
    """

    def __init__(
        self,
        model: RoutingModel,
        weights: Ints,
        scenarios: FailureScenarios,
        limits: SearchLimits,
        deadline: Deadline,
    ) -> None:
        self.model = model
        self.weights = weights.copy()
        self.nominal = np.zeros(len(model.capacity))
        self.increase = np.zeros(scenarios.down.shape)
        self._scenarios = scenarios
        self._deadline = deadline
        self._spare_entries = limits.count_spare_entries(model, weights)
        self._rng = np.random.default_rng(0)
        self._mover: moves.FailureMover | None = None
        for batch in self._iter_batches(np.flatnonzero(model.demand)):
            self._get_mover().add_users(batch)
        deadline.raise_if_expired()

    def copy_with_model(self, model: RoutingModel, weights: Ints) -> Self:
        """Return a copy on a model with other unused paths, where the splits are `weights`."""
        other = copy(self)
        other.model = model
        other.weights = weights.copy()
        other.nominal = self.nominal.copy()
        other.increase = self.increase.copy()
        other._spare_entries = self._spare_entries.copy()
        other._mover = None
        return other

    def copy(self) -> Self:
        """Return an independent copy."""
        return self.copy_with_model(self.model, self.weights)

    def add_paths(self, new_paths: PathSet) -> None:
        """Extend `model` by `new_paths`, with a weight of 0."""
        if len(new_paths.owner):
            self.model, old_indices, _ = self.model.add_paths(new_paths)
            self.weights = scatter_add(self.weights, old_indices, len(self.model.owner))
            self._mover = None

    def compute_worst_utilization(self) -> Floats:
        """Return each arc's maximum utilization over all failures."""
        return self.nominal + self.increase.max(axis=1)

    def compute_arc_scores(self, worst_peak: float, sharpness: float) -> Floats:
        """Return each arc's worst-case softmax term, plus the terms that its own failure causes."""
        worst_failures = self.increase.argmax(axis=1)
        utilization = self.nominal + self.increase[np.arange(len(self.nominal)), worst_failures]
        terms = compute_softmax_terms(utilization, worst_peak, sharpness)
        failure_scores = np.bincount(worst_failures, terms, self.increase.shape[1])
        return terms + self._scenarios.down @ failure_scores

    def select_users(self, arc_scores: Floats, max_users: int) -> Ints:
        """Return users by descending score, times a random factor that lets small ones in too."""
        model = self.model
        score = model.reduce_per_user(np.add, model.usage @ arc_scores * self.weights)
        score *= model.demand * self._rng.random(model.user_count) * (model.path_counts > 1)
        users = np.argsort(-score, kind="stable")[:max_users]
        return users[score[users] > 1e-7 * score.max()]

    def improve_users(self, users: Ints, cost: FailureCost, trial_count: int) -> None:
        """Try `trial_count` random moves for each of `users`, and keep those that lower `cost`."""
        mover = self._get_mover()
        mover.set_cost(cost, int(self._rng.integers(1, 2**30)))
        for batch in self._iter_batches(users):
            mover.improve_users(batch, trial_count)

    def try_weights(self, users: Ints, weights: Ints, cost: FailureCost) -> None:
        """Give each of `users` in turn its `weights`, if they keep to the limits of `cost`."""
        mover = self._get_mover()
        mover.set_cost(cost, 1)
        for batch in self._iter_batches(users):
            mover.assign_weights(batch, weights.data, False)

    def set_weights(self, weights: Ints) -> None:
        """Change to `weights`, regardless of limits and of the deadline."""
        if len(users := np.unique(self.model.owner[weights != self.weights])):
            self._get_mover().assign_weights(users.data, weights.data, True)

    def _get_mover(self) -> moves.FailureMover:
        if self._mover is None:
            self._mover = moves.FailureMover(
                self.model,
                self._scenarios,
                self.weights,
                self.nominal,
                self.increase,
                self._spare_entries,
            )
        return self._mover

    def _iter_batches(self, users: Ints) -> Iterator[memoryview]:
        for index in range(0, len(users), _USERS_PER_BATCH):
            if self._deadline.expired:
                return
            yield users[index : index + _USERS_PER_BATCH].data


def compute_softmax_terms(utilization: Floats, peak: float, sharpness: float) -> Floats:
    """Return each arc's term of a soft maximum, which is 1 at a utilization of `peak`."""
    return np.exp(np.minimum(sharpness * (utilization / peak - 1), 500))
