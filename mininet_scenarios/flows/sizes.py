"""Distributions of flow sizes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

PACKET_BYTES = 1460  # bytes: the unit in which ns-2 experiments publish their distributions


@dataclass(frozen=True)
class SizeDistribution:
    """A CDF: the fraction `shares[i]` of the flows has at most `sizes[i]` bytes.

    Both are nondecreasing, and the last share is 1. Sizes are uniform between two points, as in the
    papers' generators, and the fraction `shares[0]` has exactly the size `sizes[0]`.
    """

    name: str
    sizes: tuple[float, ...]
    shares: tuple[float, ...]

    @property
    def mean(self) -> float:
        """The mean size in bytes."""
        sizes = np.array(self.sizes)
        midpoints = (sizes[:-1] + sizes[1:]) / 2
        return float(self.shares[0] * sizes[0] + np.diff(self.shares) @ midpoints)

    def get_quantiles(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the size in bytes that each of these shares of the flows does not exceed."""
        return np.interp(shares, self.shares, self.sizes)


def _build_packet_distribution(name: str, shares: dict[int, float]) -> SizeDistribution:
    return SizeDistribution(
        name, tuple(size * PACKET_BYTES for size in shares), tuple(shares.values())
    )


# Alizadeh et al., "Data Center TCP (DCTCP)", SIGCOMM 2010, at the points that pFabric used.
WEB_SEARCH = _build_packet_distribution(
    "web-search",
    {
        6: 0.15,
        13: 0.2,
        19: 0.3,
        33: 0.4,
        53: 0.53,
        133: 0.6,
        667: 0.7,
        1333: 0.8,
        3333: 0.9,
        6667: 0.97,
        20000: 1.0,
    },
)
# Greenberg et al., "VL2: A Scalable and Flexible Data Center Network", SIGCOMM 2009, likewise.
DATA_MINING = _build_packet_distribution(
    "data-mining",
    {1: 0.5, 2: 0.6, 3: 0.7, 7: 0.8, 267: 0.9, 2107: 0.95, 66667: 0.99, 666667: 1.0},
)
DISTRIBUTIONS = {distribution.name: distribution for distribution in (WEB_SEARCH, DATA_MINING)}
