"""Samples of all links and pairs, with their downsampling and their stored encoding."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_app.model.topology import Arc, Pair

# Rows of `NetworkSample.links`. IS_USABLE is 0 for an arc that is down or avoided.
CAPACITY, COST, IS_USABLE, LOAD, PEAK_LOAD = range(LINK_ROW_COUNT := 5)
# Rows of `NetworkSample.pairs`. DECLARED is infinite for an elastic demand.
DECLARED, DEMAND, PEAK_DEMAND = range(PAIR_ROW_COUNT := 3)
_STORED_TYPE = np.dtype("<f4")
# Measurements are rounded to 11 significant bits (0.05%), which halves their compressed size.
_DISCARDED_BITS = 13


class Layout(NamedTuple):
    """The columns of a sample: one for each arc, and one for each ordered pair of edge switches."""

    arcs: tuple[Arc, ...]
    edge_switches: tuple[int, ...]

    def get_pairs(self) -> list[Pair]:
        """Return the pairs in column order."""
        return [(a, b) for a in self.edge_switches for b in self.edge_switches if a != b]

    def encode(self) -> bytes:
        """Return compressed JSON."""
        return zlib.compress(json.dumps(self).encode())

    @classmethod
    def decode(cls, data: bytes) -> Layout:
        """Invert `encode`."""
        arcs, edge_switches = json.loads(zlib.decompress(data))
        return cls(tuple(map(Arc._make, arcs)), tuple(edge_switches))


@dataclass(frozen=True)
class NetworkSample:
    """The network during `duration` seconds from Unix time `time`.

    Rates are in Mb/s, and NaN where unknown.
    """

    time: int
    duration: int
    layout: Layout
    links: NDArray[np.float32]  # (LINK_ROW_COUNT, arcs)
    pairs: NDArray[np.float32]  # (PAIR_ROW_COUNT, pairs)

    def encode_values(self) -> bytes:
        """Return `links` and then `pairs`, row by row, as compressed little-endian float32."""
        links, pairs = self.links.astype(_STORED_TYPE), self.pairs.astype(_STORED_TYPE)
        for measurements in links[LOAD:], pairs[DEMAND:]:
            bits = measurements.view("<u4")
            bits[:] = (bits + (1 << _DISCARDED_BITS - 1)) >> _DISCARDED_BITS << _DISCARDED_BITS
        return zlib.compress(links.tobytes() + pairs.tobytes(), level=1)

    @classmethod
    def decode(cls, time: int, duration: int, layout: Layout, data: bytes) -> NetworkSample:
        """Invert `encode_values`."""
        values = np.frombuffer(zlib.decompress(data), _STORED_TYPE)
        links, pairs = np.split(values, [LINK_ROW_COUNT * len(layout.arcs)])
        return cls(
            time,
            duration,
            layout,
            links.reshape(LINK_ROW_COUNT, len(layout.arcs)),
            pairs.reshape(PAIR_ROW_COUNT, len(pairs) // PAIR_ROW_COUNT),
        )


def _align_columns[Key](
    values: NDArray[np.float32], keys: Sequence[Key], target_keys: Sequence[Key]
) -> NDArray[np.float32]:
    """Reorder the columns of `values` from `keys` to `target_keys`. A missing column is NaN."""
    indices = {key: index for index, key in enumerate(keys)}
    padded = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
    return padded[:, [indices.get(key, -1) for key in target_keys]]


def _merge_rows(arrays: list[NDArray[np.float32]], mean_row: int) -> NDArray[np.float32]:
    """Return the last array, with the mean of `mean_row` and the maximum of the next row."""
    stacked, merged = np.stack(arrays), arrays[-1].copy()
    means = stacked[:, mean_row]
    counts = np.count_nonzero(~np.isnan(means), axis=0)
    merged[mean_row] = np.where(counts, np.nansum(means, axis=0) / np.maximum(counts, 1), np.nan)
    merged[mean_row + 1] = np.fmax.reduce(stacked[:, mean_row + 1])
    return merged


def merge_samples(samples: Sequence[NetworkSample], time: int, duration: int) -> NetworkSample:
    """Return the means and peaks of `samples`, with the topology and settings of the last."""
    layout = samples[-1].layout
    links, pairs = [], []
    for sample in samples:
        if sample.layout == layout:
            links.append(sample.links)
            pairs.append(sample.pairs)
        else:
            links.append(_align_columns(sample.links, sample.layout.arcs, layout.arcs))
            pairs.append(
                _align_columns(sample.pairs, sample.layout.get_pairs(), layout.get_pairs())
            )
    return NetworkSample(
        time, duration, layout, _merge_rows(links, LOAD), _merge_rows(pairs, DEMAND)
    )
