"""The optimal rounding (4) and the closed forms of its loss, against brute force."""

import random
from fractions import Fraction
from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from pytest import approx

from splitcore import InputError, user_bounds
from splitcore.dataplane.apportionment import apportion_largest_remainder
from splitcore.model.arrays import compute_offsets
from splitcore.paper.losses import compute_max_loss, compute_throughput_loss
from splitcore.paper.rounding import round_optimally
from tests.splitcore.oracles import brute_force_rounding, enumerate_splits

SMALL_K_P_PAIRS = list(product(range(1, 5), range(1, 8)))


def round_all(rounding, vectors, p):
    group_offsets = compute_offsets(np.array([len(x) for x in vectors]))
    return rounding(np.concatenate(vectors).astype(float), group_offsets, p), group_offsets[1:-1]


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5, 7, 8])
@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3, 1e-9, 4e11])
def test_optimal_rounding_matches_brute_force(p, unit):
    rng = random.Random(p)
    tied = [x for k in (1, 2, 3) for x in product(range(5), repeat=k)]
    untied = [[rng.random() for _ in range(rng.randint(2, 4))] for _ in range(40)]
    vectors = [np.array(x) * unit for x in tied + untied]
    (weights, rates), split_indices = round_all(round_optimally, vectors, p)
    for x, alpha, rate in zip(vectors, np.split(weights, split_indices), rates, strict=True):
        assert alpha.sum() == p and alpha.min() >= 0
        assert rate == approx(brute_force_rounding(x, p), rel=1e-12, abs=0)
        assert np.all(rate * alpha / p <= x * (1 + 1e-12))


def test_exact_split_is_preserved_at_max_p():
    weights, rates = round_optimally(np.array([1, 21_845, 43_689]) / 7, np.array([0, 3]), 65_535)
    assert weights.tolist() == [1, 21_845, 43_689]
    assert rates[0] == approx(65_535 / 7)


@pytest.mark.parametrize("p", [1, 3, 4, 7])
def test_largest_remainder_minimizes_distance(p):
    rng = np.random.default_rng(p)
    vectors = [rng.integers(1, 6, rng.integers(1, 5)) for _ in range(60)]
    weights, split_indices = round_all(apportion_largest_remainder, vectors, p)
    for x, alpha in zip(vectors, np.split(weights, split_indices), strict=True):
        distances = [np.abs(other - p * x / x.sum()).sum() for other in enumerate_splits(len(x), p)]
        assert alpha.sum() == p
        assert np.abs(alpha - p * x / x.sum()).sum() == approx(min(distances))


def test_losses_match_figure_4():
    assert compute_max_loss(2, 4) == Fraction(1, 3)
    assert compute_throughput_loss([2 / 3, 1], 4) == approx(1 / 3)
    assert compute_throughput_loss([1 / 4, 1], 4) == approx(1 / 4)


@pytest.mark.parametrize(("k", "p"), SMALL_K_P_PAIRS)
def test_closed_forms_equal_maxima_over_rate_vectors(k, p):
    # The grid holds every integral vector of Definition 1, and the random points lie between.
    grid = [x for x in combinations_with_replacement(range(p + k), k) if any(x)]
    x = np.vstack([grid, np.random.default_rng(0).random((300, k))])
    x /= x.max(axis=1, keepdims=True)
    alphas = np.array(enumerate_splits(k, p))
    units = np.where(alphas > 0, x[:, None] / np.maximum(alphas, 1), np.inf)
    total_rate, rounded_rate = x.sum(axis=1), p * units.min(axis=2).max(axis=1)
    rate_limit = p / alphas.max(axis=1).min()

    closed_forms = user_bounds(k, p)
    assert float(closed_forms.max_loss) == approx((total_rate - rounded_rate).max())
    assert float(closed_forms.max_relative_loss) == approx((1 - rounded_rate / total_rate).max())
    assert float(closed_forms.max_throughput) == approx(rate_limit)
    assert float(closed_forms.max_convex_loss) == approx(
        ((total_rate - rounded_rate) * np.minimum(1, rate_limit / total_rate)).max()
    )


def test_equation_11_equals_maximum_in_equation_10():
    for k, p in product(range(1, 40), repeat=2):
        candidates = (Fraction(total - p, -(-total // k)) for total in range(p, p + k))
        assert compute_max_loss(k, p) == max(candidates)


@pytest.mark.parametrize(("k", "p"), [(0, 4), (2, 0), (2.5, 4), (2, True), (2, 65_536)])
def test_user_bounds_rejects_invalid_k_or_p(k, p):
    with pytest.raises(InputError, match="must be a whole number from 1 to"):
        user_bounds(k, p)
