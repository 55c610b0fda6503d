"""Solve a packing program approximately, by Chambolle and Pock's primal-dual gradient method.

A step costs two sparse products, whatever the number of bottlenecks. That suits large fabrics,
where every arc is one, and the simplex and interior point methods are slowest.
"""

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Floats
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import compute_utility
from splitcore.optimizers.packing import PackingProgram
from splitcore.plan import compute_relative_gap

_STEPS_PER_ROUND = 30
_STEP_WORK = 20_000


def solve_primal_dual(
    packing: PackingProgram,
    objective: str,
    gap: float,
    work: float,
    deadline: Deadline,
    start: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return a feasible flow and prices with a duality gap of `gap`, or the best within `work`.

    `start` is an initial guess of both.
    """
    point = _PrimalDualIterate(packing, objective == "fair", start)
    flow, prices, value, bound = point.get_feasible_flow(), point.prices, -np.inf, np.inf
    cost = _STEPS_PER_ROUND * (packing.usage.nnz + 4 * len(flow) + _STEP_WORK)
    for _ in range(max(3, int(work / cost))):
        if deadline.expired:
            break
        point.run_round()
        feasible = point.get_feasible_flow()
        if (new_value := compute_utility(objective, packing.sum_per_user(feasible))) > value:
            flow, value = feasible, new_value
        if (new_bound := packing.compute_bound(objective, point.prices)) < bound:
            prices, bound = point.prices, new_bound
        if compute_relative_gap(objective, value, bound, len(packing.limit)) <= gap:
            break
    return flow, prices


class _PrimalDualIterate:
    """The flow x, the arcs' prices, and each user's marginal utility per Mb/s."""

    def __init__(
        self, packing: PackingProgram, fair: bool, start: tuple[Floats, Floats] | None
    ) -> None:
        self.packing, self.fair = packing, fair
        self.usage_by_arc = sparse.csr_array(packing.usage.T)
        self.incidence = self.usage_by_arc.sign()
        self.initial_flow = packing.compute_equal_shares()
        self.x, self.prices = start or (self.initial_flow, self._compute_initial_prices())
        cheapest = np.minimum.reduceat(packing.usage @ self.prices, packing.column_offsets[:-1])
        self.marginal = np.minimum(
            cheapest, self._compute_marginal_utility(self.get_feasible_flow())
        )

    def get_feasible_flow(self) -> Floats:
        """Return the flow scaled to be feasible, with a positive rate for every user."""
        return self.packing.scale_to_feasible(self.x + 1e-9 * self.initial_flow)

    def run_round(self) -> None:
        """Take a round of steps, preconditioned per variable so that all scales converge
        equally."""
        packing, owner, totals = self.packing, self.packing.owner, self.packing.sum_per_user
        mean = totals(self.x + 0.1 * self.initial_flow) / np.diff(packing.column_offsets)
        size = self.x + 0.3 * np.minimum(mean[owner], packing.column_capacity)
        marginal_utility, load = (
            2 * self._compute_marginal_utility(size),
            np.maximum(self.usage_by_arc @ size, 1e-12),
        )
        price_scale = (
            2 * self.prices + 0.1 * (self.incidence @ (size * marginal_utility[owner])) / load
        )
        step = size / (packing.usage @ price_scale + marginal_utility[owner])
        arc_step, user_step = price_scale / load, marginal_utility / totals(size)
        for _ in range(_STEPS_PER_ROUND):
            x = np.maximum(self.x - step * (packing.usage @ self.prices - self.marginal[owner]), 0)
            extrapolated, self.x = 2 * x - self.x, x
            self.prices = np.maximum(
                self.prices + arc_step * (self.usage_by_arc @ extrapolated - 1), 0
            )
            center = totals(extrapolated) - self.marginal / user_step
            increment = (
                (np.sqrt(center**2 + 4 / user_step) - center) / 2 if self.fair else 1 / user_step
            )
            self.marginal = user_step * np.minimum(increment, packing.limit - center)

    def _compute_marginal_utility(self, flow: Floats) -> Floats:
        rates = self.packing.sum_per_user(flow)
        return 1 / rates if self.fair else np.ones(len(rates))

    def _compute_initial_prices(self) -> Floats:
        """Distribute each column's utility over its arcs, weighted towards the most utilized."""
        congestion = (self.usage_by_arc @ self.initial_flow) ** 4
        payment = (
            self.initial_flow
            * self._compute_marginal_utility(self.initial_flow)[self.packing.owner]
        )
        normalizer = np.maximum(self.packing.usage @ congestion * self.initial_flow, 1e-300)
        return self.usage_by_arc @ (payment / normalizer * self.initial_flow) * congestion
