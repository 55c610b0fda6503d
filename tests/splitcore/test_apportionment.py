"""The apportionments, against their definitions in exact arithmetic."""

import random
from fractions import Fraction

import numpy as np
import pytest

from splitcore.dataplane.apportionment import (
    apportion_largest_remainder,
    apportion_sequence,
    apportion_webster,
    redistribute_weights,
)


def make_tied_sizes(seed):
    rng = random.Random(seed)
    return [[rng.choice([0, 1, 1, 2, 3, 4, 9, 40]) for _ in range(5)] + [1] for _ in range(40)]


def apportion_sequentially(sizes, p):
    assigned = [0] * len(sizes)
    for _ in range(p):
        quotients = [Fraction(size, 2 * n + 1) for size, n in zip(sizes, assigned, strict=True)]
        assigned[quotients.index(max(quotients))] += 1
    return assigned


@pytest.mark.parametrize("p", [1, 2, 3, 7, 16, 256])
def test_webster_matches_sequential_highest_quotient(p):
    rows = make_tied_sizes(p)
    assert apportion_webster(np.array(rows), p).tolist() == [
        apportion_sequentially(sizes, p) for sizes in rows
    ]


@pytest.mark.parametrize("p", [1, 7, 16, 256])
def test_largest_remainder_tie_goes_to_earlier_path(p):
    for sizes in make_tied_sizes(p):
        quotas = [Fraction(size * p, sum(sizes)) for size in sizes]
        expected = [int(quota) for quota in quotas]
        for k in sorted(range(6), key=lambda k: -(quotas[k] % 1))[: p - sum(expected)]:
            expected[k] += 1
        assert (
            apportion_largest_remainder(np.array(sizes), np.array([0, 6]), p).tolist() == expected
        )


def test_failed_path_weight_is_redistributed_proportionally():
    alive = np.array([[True, True, True], [False, True, True], [False, False, False]])
    moved = redistribute_weights(np.array([9, 5, 2]), alive, 16, 0)
    assert moved.tolist() == [[9, 5, 2], [0, 11, 5], [0, 0, 0]]


def test_tied_slots_are_spread_evenly_across_pairs():
    weights, alive = np.full((6, 4), 4), np.array([True, False, True, True])
    moved = redistribute_weights(weights, alive, 16, np.arange(6))
    assert moved.sum(axis=0).tolist() == [32, 0, 32, 32]
    assert all(sorted(row) == [0, 5, 5, 6] for row in moved.tolist())


def test_tie_offset_only_affects_ties():
    rng = np.random.default_rng(0)
    weights, alive = rng.integers(0, 5, (500, 5)), rng.random((500, 5)) < 0.7
    sizes = weights * alive
    assert (redistribute_weights(weights, alive, 16, 0) == apportion_webster(sizes, 16)).all()
    moved = redistribute_weights(weights, alive, 16, np.arange(500))
    assert (moved.sum(axis=1) == 16 * sizes.any(axis=1)).all()
    min_quotient = np.where(moved > 0, sizes / (2 * moved - 1), np.inf).min(axis=1)
    assert (min_quotient >= (sizes / (2 * moved + 1)).max(axis=1)).all()


@pytest.mark.parametrize("p", [1, 5, 16])
def test_cached_sequence_apportionment_matches_the_array_functions(p):
    for tie_offset, sizes in enumerate([*make_tied_sizes(p), [0, 0], [0.1, 0.3, 0.1]]):
        array = np.array(sizes)
        assert apportion_sequence(sizes, p) == apportion_webster(array, p).tolist()
        expected = redistribute_weights(array, array > 0, p, tie_offset).tolist()
        assert apportion_sequence(sizes, p, tie_offset) == expected
