"""Network utility maximisation over columns: the paper's (1) and (13), and the rates for fixed α.

A column is one way for a user to send: a path, or a whole split over several paths.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Floats, Ints, get_group_indices

# Rounds of `compute_equal_shares`. They ignore the time limit, so a large matrix gets fewer.
_ROUNDS = 8
_LARGE_MATRIX_ROUNDS = 1
_LARGE_MATRIX_NONZEROS = 5_000_000


def compute_dual_bound(
    objective: str, prices: Floats, min_price: Floats, max_rate: Floats
) -> float:
    """Return the sum of `prices` plus each user's surplus at `min_price`, sending up to
    `max_rate`."""
    if objective == "throughput":
        surplus = max_rate * np.maximum(0, 1 - min_price)
    else:
        rate = 1 / np.maximum(min_price, 1 / max_rate)
        surplus = np.log(rate) - min_price * rate
    return float(np.maximum(prices, 0).sum() + surplus.sum())


@dataclass(frozen=True, eq=False)
class PackingProgram:
    """`usage[j, l]` is the utilization of arc l by one Mb/s on column j.

    User i owns columns `column_offsets[i]:column_offsets[i + 1]` and sends at most `limit[i]`.
    Prices are per unit of utilization.
    """

    usage: sparse.csr_array
    column_offsets: Ints
    limit: Floats

    @cached_property
    def owner(self) -> Ints:
        """The user of each column."""
        return get_group_indices(self.column_offsets)

    @cached_property
    def column_capacity(self) -> Floats:
        """The most that each column could send in an empty network."""
        max_usage = np.maximum.reduceat(self.usage.data, self.usage.indptr[:-1])
        return np.minimum(1 / max_usage, self.limit[self.owner])

    @cached_property
    def max_rate(self) -> Floats:
        """A finite limit for each user."""
        return np.minimum(self.limit, self.sum_per_user(self.column_capacity))

    def sum_per_user(self, flow: Floats) -> Floats:
        """Each user's rate."""
        return np.add.reduceat(flow, self.column_offsets[:-1])

    def scale_to_feasible(self, flow: Floats) -> Floats:
        """Scale down whatever crosses an overloaded arc or exceeds its user's limit."""
        flow = flow / np.maximum(1, self.sum_per_user(flow) / self.limit)[self.owner]
        return flow / np.maximum(1, self._max_per_column(flow @ self.usage))

    def compute_equal_shares(self) -> Floats:
        """A feasible flow, positive on every column and roughly fair, found without a solver."""
        flow = self.scale_to_feasible(
            np.minimum(self.column_capacity, 1 / self._max_per_column(self.usage.sum(axis=0)))
        )
        for _ in range(
            _ROUNDS if self.usage.nnz < _LARGE_MATRIX_NONZEROS else _LARGE_MATRIX_ROUNDS
        ):
            flow = self.scale_to_feasible(
                np.minimum(self.column_capacity, flow / self._max_per_column(flow @ self.usage))
            )
        return flow

    def compute_bound(self, objective: str, prices: Floats) -> float:
        """Return the Lagrangian dual: an upper bound on the utility for any `prices`."""
        prices = np.maximum(prices, 0)
        min_price = np.minimum.reduceat(self.usage @ prices, self.column_offsets[:-1])
        return compute_dual_bound(objective, prices, min_price, self.max_rate)

    def build_user_matrix(self, values: Floats) -> sparse.csr_array:
        """A matrix with a row for each user, holding a value for each of its columns."""
        shape = len(self.limit), len(values)
        return sparse.csr_array((values, np.arange(len(values)), self.column_offsets), shape=shape)

    def _max_per_column(self, by_arc: Floats) -> Floats:
        return np.maximum.reduceat(by_arc[self.usage.indices], self.usage.indptr[:-1])
