"""Proportional apportionment of integer hash slots, shared by the solver and the controller.

Both must assign slots identically, including ties. Otherwise `splitcore.failures` would report a
repair that the controller does not make. This module depends only on numpy.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

type _NumberArray = NDArray[np.floating] | NDArray[np.int64]
# Quotas are multiplied by this before rounding, so that an exact half always rounds down.
_HALF_DOWN_FACTOR = 1 - 1e-10
_TIE_OFFSET_MODULUS = (
    720_720  # divisible by 1 to 16; it keeps sums of 64-bit ids within numpy's integers
)


def apportion_webster(sizes: _NumberArray, slots: int | NDArray[np.int64]) -> NDArray[np.floating]:
    """Apportion `slots` along the last axis by Webster's (Sainte-Laguë) method.

    Ties go to the lowest index. `slots` is a scalar, or has one value per row. A row of zeros stays
    zero.
    """
    rows = sizes.reshape(-1, sizes.shape[-1])
    total = rows.sum(axis=1)
    scale = slots * _HALF_DOWN_FACTOR / np.where(total > 0, total, 1)
    # Round each quota, then add slots at the highest quotients or remove them at the lowest.
    assigned = np.floor(rows * scale[:, None] + 0.5)
    missing = (slots - assigned.sum(axis=1)) * (total > 0)
    while len(under := np.flatnonzero(missing > 0)):
        next_quotient = rows[under] / (2 * assigned[under] + 1)
        assigned[under, next_quotient.argmax(axis=1)] += 1
        missing[under] -= 1
    while len(over := np.flatnonzero(missing < 0)):
        last_quotient = np.where(assigned[over] > 0, rows[over] / (2 * assigned[over] - 1), np.inf)
        assigned[over, -1 - last_quotient[:, ::-1].argmin(axis=1)] -= 1
        missing[over] += 1
    return assigned.reshape(sizes.shape)


def get_tie_offset(src: int, dst: int) -> int:
    """Return a pair's tie-breaking offset, from the datapath ids `src` and `dst`.

    The pairs that use one link mostly share an endpoint, so their offsets are consecutive.
    """
    return (src + dst) % _TIE_OFFSET_MODULUS


def redistribute_weights(
    weights: _NumberArray,
    alive: _NumberArray | NDArray[np.bool_],
    p: int,
    tie_offset: int | NDArray[np.int64],
) -> _NumberArray:
    """Move the weight of a pair's failed paths proportionally to its other paths.

    The last axis lists a pair's paths in bucket order. The result sums to `p`, or is all zeros for
    a pair with no path `alive`. Slots with tied quotients are assigned round-robin from
    `tie_offset`, so that the remainders of all pairs do not accumulate on one path.
    """
    untied_slots, tied, tied_slot_count = _find_ties(weights * alive, p)
    tied_count = np.maximum(tied.sum(axis=-1, keepdims=True), 1)
    tie_rank = (tied.cumsum(axis=-1) - 1 - np.asarray(tie_offset)[..., None]) % tied_count
    new_weights: _NumberArray = untied_slots + (tied & (tie_rank < tied_slot_count))
    return new_weights


def _find_ties(
    sizes: _NumberArray, slots: int
) -> tuple[_NumberArray, NDArray[np.bool_], NDArray[np.int64]]:
    """Return the Webster apportionment without the slots of the lowest quotient, the mask of the
    entries that tie for those slots, and their number in each row.
    """
    assigned = apportion_webster(sizes, slots)
    last_quotient = np.where(assigned > 0, sizes / (2 * assigned - 1), np.inf)
    min_quotient = last_quotient.min(axis=-1, keepdims=True)
    tie_winners = (assigned > 0) & (last_quotient == min_quotient)
    tied = tie_winners | (sizes / (2 * assigned + 1) == min_quotient)
    return assigned - tie_winners, tied, tie_winners.sum(axis=-1, keepdims=True)


def apportion_sequence(sizes: Sequence[float], slots: int, tie_offset: int = 0) -> list[int]:
    """Return `redistribute_weights` of one row, which at `tie_offset` 0 is `apportion_webster`.

    Only the tied slots depend on the order of `sizes`. The rest is cached, because a fabric's pairs
    have few distinct sets of sizes, in very many orders.
    """
    untied_slots, tied_sizes, tied_slot_count = _apportion_sorted(tuple(sorted(sizes)), slots)
    assigned = list(map(untied_slots.__getitem__, sizes))
    if tied_slot_count:
        tied = [index for index, size in enumerate(sizes) if size in tied_sizes]
        for turn in range(tie_offset, tie_offset + tied_slot_count):
            assigned[tied[turn % len(tied)]] += 1
    return assigned


@lru_cache(4_096)
def _apportion_sorted(
    sizes: tuple[float, ...], slots: int
) -> tuple[dict[float, int], set[float], int]:
    """Return each size's slots without the contested ones, the tied sizes, and the slots left."""
    array = np.array(sizes)
    untied_slots, tied, tied_slot_count = _find_ties(array, slots)
    slots_by_size = dict(zip(sizes, map(int, untied_slots), strict=True))
    if tied.sum() == tied_slot_count[0]:  # There are enough slots for all tied entries.
        return dict(zip(sizes, map(int, untied_slots + tied), strict=True)), set(), 0
    return slots_by_size, set(array[tied].tolist()), int(tied_slot_count[0])


def apportion_largest_remainder(
    flow: _NumberArray, first: NDArray[np.int64], p: int
) -> NDArray[np.int64]:
    """Round each user's shares of `p` to the nearest integers (Hamilton's method).

    User i has the paths `first[i]:first[i + 1]`. Ties go to the earlier path, and a user without
    flow gets its first path.
    """
    starts = first[:-1]
    owner = np.repeat(np.arange(len(starts)), np.diff(first))
    sizes = flow.astype(float)
    sizes[starts[np.add.reduceat(sizes, starts) == 0]] = 1
    # Unlike a quotient, a remainder is exact for integer sizes, so ties compare equal.
    quotient, remainder = np.divmod(sizes * p, np.add.reduceat(sizes, starts)[owner])
    weights: NDArray[np.int64] = quotient.astype(np.int64)
    missing = p - np.add.reduceat(weights, starts)
    rank = np.arange(len(sizes)) - starts[owner]
    weights[np.lexsort((-remainder, owner))] += rank < missing[owner]
    return weights
