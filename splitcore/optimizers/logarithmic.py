"""Maximise Σ ln(rate) over a packing.

A primal-dual interior point method that eliminates each user's variables in closed form, and so
factorises only one L×L matrix a step. Its answer is accepted on the evidence of the dual bound.
Where that is lacking, or the matrix would be too large, cvxpy states the program for Clarabel.
"""

import warnings

import numpy as np
from scipy import linalg, sparse

from splitcore.errors import SolverError
from splitcore.model.arrays import Floats, argmin_per_group
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import compute_utility
from splitcore.optimizers.packing import PackingProgram

_MAX_ARCS = 4_000
_MAX_STEPS = 80
# Duality gap per user: the target, and the largest that is accepted.
_TARGET_GAP, _ACCEPTABLE_GAP = 1e-10, 1e-7


def maximize_log_utility(packing: PackingProgram, deadline: Deadline) -> tuple[Floats, Floats]:
    """Return an optimal flow, positive on every column, and the arcs' prices."""
    if len(np.unique(packing.usage.indices)) <= _MAX_ARCS:
        flow, prices, gap = solve_interior_point(packing, deadline)
        if gap <= _ACCEPTABLE_GAP:
            return flow, prices
    flow, prices = solve_conic(packing, deadline)
    if not _compute_duality_gap(packing, flow, prices) <= 100 * _ACCEPTABLE_GAP:
        deadline.add_warning(
            "inexact_logarithmic",
            "the logarithmic program was solved inexactly; rates and bound are valid",
        )
    return flow, prices


def solve_interior_point(
    packing: PackingProgram, deadline: Deadline
) -> tuple[Floats, Floats, float]:
    """Return the best flow and prices reached, and their gap for each user."""
    point = _InteriorIterate(packing)
    best = *point.get_solution(), np.inf
    for _ in range(_MAX_STEPS):
        if deadline.expired:
            raise TimeLimitError
        flow, prices = point.get_solution()
        gap = _compute_duality_gap(packing, flow, prices)
        if gap < best[2]:
            best = flow, prices, gap
        elif best[2] <= _ACCEPTABLE_GAP or not np.isfinite(gap):
            break
        if gap <= _TARGET_GAP:
            break
        try:
            with np.errstate(all="raise", under="ignore"):
                point.take_step()
        except linalg.LinAlgError, FloatingPointError:
            break
    return best


def solve_conic(packing: PackingProgram, deadline: Deadline) -> tuple[Floats, Floats]:
    """Solve the program with exponential cones."""
    import cvxpy as cp

    if deadline.expired:
        raise TimeLimitError
    # Variables are multiples of a rough fair share, which keeps every logarithm near 0.
    fair_share = packing.sum_per_user(packing.compute_equal_shares())
    scale = np.minimum(fair_share[packing.owner], packing.column_capacity)
    x = cp.Variable(len(scale), nonneg=True)
    rates = packing.build_user_matrix(scale / fair_share[packing.owner]) @ x
    links = sparse.csr_array(packing.usage.T * scale) @ x <= 1
    program = cp.Problem(
        cp.Maximize(cp.sum(cp.log(rates))), [links, rates <= packing.max_rate / fair_share]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=cp.CLARABEL, time_limit=deadline.remaining)
        except cp.SolverError as error:
            raise SolverError("Clarabel could not solve the logarithmic program") from error
    if deadline.expired:
        raise TimeLimitError
    if x.value is None or not np.isfinite(x.value).all():
        raise SolverError(f"Clarabel could not solve the logarithmic program ({program.status})")
    return packing.scale_to_feasible(np.maximum(x.value, 1e-15) * scale), np.asarray(
        links.dual_value
    )


def _compute_duality_gap(packing: PackingProgram, flow: Floats, prices: Floats) -> float:
    value = compute_utility("fair", packing.sum_per_user(flow))
    return (packing.compute_bound("fair", prices) - value) / len(packing.limit)


class _InteriorIterate:
    """Three positive vectors, each with its dual: flows x with z, the arcs' spare utilisation s
    with prices w, and the users' unused limits t with m. Rates r have marginal utilities v.
    """

    def __init__(self, packing: PackingProgram) -> None:
        self.packing = packing
        self.arcs = np.unique(packing.usage.indices)
        self.usage = sparse.csr_array(packing.usage[:, self.arcs])
        self.usage_by_arc = sparse.csr_array(self.usage.T)
        x = packing.compute_equal_shares() / 2
        r = packing.sum_per_user(x)
        # A limit that only repeats the capacities is loosened, so that it does not take their
        # price.
        limit = np.minimum(packing.limit, 2 * packing.max_rate)
        self.primal = np.concatenate([x, 1 - self.usage_by_arc @ x, limit - r])
        self.split_indices = [len(x), len(x) + len(self.arcs)]
        self.dual = 1 / self.primal
        self.dual[slice(*self.split_indices)] *= np.maximum(
            1, self.usage_by_arc.sign() @ (x / r[packing.owner])
        )
        self.v = 1 / r

    def get_solution(self) -> tuple[Floats, Floats]:
        """The flow and the prices of all the arcs."""
        packing, prices = self.packing, np.zeros(self.packing.usage.shape[1])
        prices[self.arcs] = self.dual[slice(*self.split_indices)]
        return packing.scale_to_feasible(self.primal[: self.split_indices[0]]), prices

    def take_step(self) -> None:
        """Take one Mehrotra predictor-corrector step."""
        packing, owner, totals = self.packing, self.packing.owner, self.packing.sum_per_user
        (x, s, t), (z, w, m) = (
            np.split(self.primal, self.split_indices),
            np.split(self.dual, self.split_indices),
        )
        r, v, d = totals(x), self.v, x / z
        # A user's block of the Hessian is diagonal plus rank one. Its inverse is written as a
        # spread about the user's mean column, plus that mean, so that large terms never cancel.
        total = totals(d)
        inverse_curvature = 1 / (v / r + m / t + 1 / total)
        key = argmin_per_group(-d, packing.column_offsets)
        deviation = self.usage - self.usage[key[owner]]
        offset = packing.build_user_matrix(d / total[owner]) @ deviation
        mean = self.usage[key] + offset
        schur = (
            _compute_gram_matrix(deviation, d)
            - _compute_gram_matrix(offset, total)
            + _compute_gram_matrix(mean, inverse_curvature)
            + np.diag(s / w)
        )
        schur[np.diag_indices(len(s))] *= 1 + 1e-13
        factor = linalg.cho_factor(schur, overwrite_a=True, check_finite=False)

        def apply_inverse_hessian(g: Floats) -> Floats:
            deviation = g - g[key][owner]
            offset = totals(d * deviation) / total
            return d * (
                deviation - offset[owner] + ((g[key] + offset) * inverse_curvature / total)[owner]
            )

        def compute_direction(center: Floats) -> tuple[Floats, Floats, Floats]:
            cx, cs, ct = np.split(center, self.split_indices)
            g = cx / x - self.usage @ w + (1 / r - ct / t)[owner]
            residual = self.usage_by_arc @ x + s - 1
            rhs = cs / w - s + residual + self.usage_by_arc @ apply_inverse_hessian(g)
            dw = linalg.cho_solve(factor, rhs, check_finite=False)
            dx = apply_inverse_hessian(g - self.usage @ dw)
            dr = totals(dx)
            primal = np.concatenate([dx, (cs - s * dw) / w - s, -dr])
            dual = (center - self.dual * primal) / self.primal - self.dual
            return primal, dual, (1 - v * dr) / r - v

        primal, dual, dv = compute_direction(np.zeros(len(self.primal)))
        size = self._get_max_step_size(primal, dual, dv)
        complementarity = self.primal @ self.dual
        predicted_complementarity = (self.primal + size * primal) @ (self.dual + size * dual)
        center = (
            max(1e-3, (predicted_complementarity / complementarity) ** 2)
            * complementarity
            / len(primal)
        )
        primal, dual, dv = compute_direction(center - size * primal * dual)
        size = 0.99 * self._get_max_step_size(primal, dual, dv)
        self.primal, self.dual = self.primal + size * primal, self.dual + size * dual
        self.v = v + size * dv

    def _get_max_step_size(self, primal: Floats, dual: Floats, dv: Floats) -> float:
        """The longest step, up to 1, that keeps everything positive."""
        decrease_ratios = (
            (-primal / self.primal).max(),
            (-dual / self.dual).max(),
            (-dv / self.v).max(),
        )
        return 1 / max(1.0, *decrease_ratios)


def _compute_gram_matrix(rows: sparse.csr_array, weights: Floats) -> Floats:
    """rowsᵀ · diag(weights) · rows, dense."""
    scaled = rows.copy()
    scaled.data *= np.repeat(weights, np.diff(rows.indptr))
    return (sparse.csr_array(rows.T) @ scaled).toarray()
