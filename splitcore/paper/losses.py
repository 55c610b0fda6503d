"""The paper's closed forms: what rounding to multiples of 1/p can cost one user with K paths.

Rates are in units of the largest link capacity.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from splitcore.paper.rounding import round_optimally


def compute_throughput_loss(x: Sequence[float], p: int) -> float:
    """φ_K(x) of (6): the rate lost by the optimal rounding of the path rates `x`."""
    flow = np.array(x, dtype=float)
    return max(0.0, float(flow.sum() - round_optimally(flow, np.array([0, len(flow)]), p)[1][0]))


def compute_max_loss(k: int, p: int) -> Fraction:
    """ρ_K of Theorem 6, by the two cases of (11)."""
    if k == 0:
        return Fraction(0)
    rounds = _ceil_div(p, k)
    return max(Fraction(rounds * k - p, rounds), Fraction(k - 1, _ceil_div(p + k - 1, k)))


def compute_max_relative_loss(k: int, p: int) -> Fraction:
    """ρ_K^R of Theorem 2."""
    return Fraction(k - 1, p + k - 1) if k else Fraction(0)


def compute_max_throughput(k: int, p: int) -> Fraction:
    """C_K of Section IV-B: the most that a split over K paths of capacity 1 can carry."""
    return Fraction(p, _ceil_div(p, k)) if k else Fraction(0)


def compute_max_convex_loss(k: int, p: int) -> Fraction:
    """ρ_K^C. Both terms limit it, and Theorem 7 shows that one of them is attained."""
    return min(
        compute_max_loss(k, p), compute_max_relative_loss(k, p) * compute_max_throughput(k, p)
    )


def _ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
