import random

import pytest

from controller_app.compiler import weights
from splitcore.dataplane.hash_table import next_power_of_two

OLD, NEW = (3, 1, 0), (3, 4, 1)


@pytest.mark.parametrize(
    ("alpha", "slots"),
    [((1, 1, 1), (6, 5, 5)), ((2, 2, 1), (7, 6, 3)), ((1, 9), (2, 14)), ((15, 17), (8, 8))],
)
def test_ovs_apportions_sixteen_slots_by_webster(alpha, slots):
    assert weights.compute_effective_shares(alpha, OLD) == tuple(n / 16 for n in slots)


def test_newer_ovs_allocates_four_slots_per_bucket():
    assert min(weights.compute_effective_shares((1,) * 5, OLD)) == 3 / 16
    assert max(weights.compute_effective_shares((1,) * 5, NEW)) == 7 / 32
    assert weights.compute_effective_shares(
        (1,) * 5, (3, 1, 6)
    ) != weights.compute_effective_shares((1,) * 5, (3, 2, 0))


@pytest.mark.parametrize("release", [OLD, NEW])
@pytest.mark.parametrize("alpha", [(2,) * 5, (3, 2, 2, 2, 1), (9, 5, 2), (1,) * 70])
def test_hash_map_matches_effective_shares(alpha, release):
    bucket_by_hash = weights.compute_hash_map(alpha, 256, release)
    shares = tuple(bucket_by_hash.count(bucket) / 256 for bucket in range(len(alpha)))
    assert shares == weights.compute_effective_shares(alpha, release)


def test_non_ovs_weights_are_assumed_exact():
    assert weights.has_exact_shares((1, 1, 1), None)


@pytest.mark.parametrize("release", [OLD, NEW])
def test_precise_weights_are_within_one_slot_for_any_p(release):
    rng = random.Random(1)
    for p in range(2, 257):
        boundaries = sorted(rng.sample(range(1, p), min(p - 1, rng.randint(1, 5))))
        alpha = tuple(b - a for a, b in zip([0, *boundaries], [*boundaries, p], strict=True))
        paths, sizes = zip(*weights.compute_precise_weights(alpha), strict=True)
        slots = [0.0] * len(alpha)
        for path, share in zip(
            paths, weights.compute_effective_shares(sizes, release), strict=True
        ):
            slots[path] += 256 * share
        assert len(sizes) <= len(alpha) + 1
        assert slots == pytest.approx([256 * a / p for a in alpha], abs=0.999)


def test_hash_map_matches_sequential_ovs_assignment():
    rng = random.Random(2)
    for _ in range(50):
        alpha = tuple(rng.choice([1, 1, 2, 3, 9]) for _ in range(rng.randint(1, 6)))
        size = max(16, next_power_of_two(-(-sum(alpha) // min(alpha))))
        bucket_by_hash = []
        for _ in range(size):
            quotients = [
                weight / (2 * bucket_by_hash.count(k) + 1) for k, weight in enumerate(alpha)
            ]
            bucket_by_hash.append(quotients.index(max(quotients)))
        for count in 16, 256:
            assert list(weights.compute_hash_map(alpha, count)) == (bucket_by_hash * 16)[:count]
