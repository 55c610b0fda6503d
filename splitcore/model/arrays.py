"""Arrays partitioned into consecutive groups (CSR layout), such as the paths of each user.

`offsets` holds each group's start index and ends with the total length. No group is empty.
"""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating]
type Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Multiples of this, modulo 1, spread more evenly than those of any other number.
GOLDEN_RATIO_CONJUGATE = (5**0.5 - 1) / 2


def compute_offsets(sizes: Ints) -> Ints:
    """Return the offsets of groups of the given `sizes`."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    offsets[1:] = sizes.cumsum()
    return offsets


def get_group_indices(offsets: Ints) -> Ints:
    """Return the group of each item."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def get_member_indices(offsets: Ints, groups: Ints) -> Ints:
    """Return the positions of the items of `groups`, group after group."""
    sizes = offsets[groups + 1] - offsets[groups]
    output_offsets = compute_offsets(sizes)
    positions = (offsets[groups] - output_offsets[:-1]).repeat(sizes)
    positions += np.arange(output_offsets[-1])
    return positions


def argmin_per_group(values: Floats, offsets: Ints) -> Ints:
    """Return the position of each group's smallest value; the earliest on a tie."""
    group_min = np.minimum.reduceat(values, offsets[:-1]).repeat(offsets[1:] - offsets[:-1])
    positions = np.where(values == group_min, np.arange(len(values)), len(values))
    return np.minimum.reduceat(positions, offsets[:-1])


def scatter_add(values: np.ndarray, indices: Ints, size: int) -> np.ndarray:
    """Return an array of length `size` in which `values` are summed at their `indices`."""
    return np.bincount(indices, values, size).astype(values.dtype)
