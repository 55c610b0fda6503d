"""Splits as arrays, which is how they pass to the solver and back.

A large fabric has a million paths. As tuples, they would take longer to pickle, convert and compare
than to solve for.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from controller_app.model.topology import Arc, Pair, Split
from splitcore.model.arrays import (
    Ints,
    Mask,
    compute_offsets,
    get_group_indices,
    get_member_indices,
)

NO_ARC = -1  # pads a row of `hops`


class _ArcNumbering(dict[Arc, int]):
    """Numbers arcs in the order of their first lookup."""

    def __missing__(self, arc: Arc) -> int:
        index = self[arc] = len(self)
        return index


@dataclass(frozen=True, eq=False)
class PackedSplits(Mapping[Pair, Split]):
    """`pairs[i]` has the paths `path_offsets[i]:path_offsets[i + 1]`, each with one of `weights`.

    `hops` has a row for each path: indices into `arcs`, padded at the end with NO_ARC. Reading any
    split as a mapping's value builds the tuples of all.
    """

    pairs: Sequence[Pair]
    arcs: Sequence[Arc]
    path_offsets: Ints
    hops: np.ndarray
    weights: Ints

    @classmethod
    def from_splits(cls, splits: Mapping[Pair, Split]) -> PackedSplits:
        """Pack `splits`, unless they are packed already."""
        if isinstance(splits, PackedSplits):
            return splits
        entries = list(chain.from_iterable(splits.values()))
        paths = list(map(itemgetter(0), entries))
        lengths = np.fromiter(map(len, paths), np.int32, len(paths))
        is_hop = np.arange(lengths.max(initial=0)) < lengths[:, None]
        numbering = _ArcNumbering()
        hops = np.full(is_hop.shape, NO_ARC, dtype=np.int32)
        hops[is_hop] = np.fromiter(map(numbering.__getitem__, chain.from_iterable(paths)), np.int32)
        path_offsets = compute_offsets(np.fromiter(map(len, splits.values()), np.int64))
        weights = np.fromiter(map(itemgetter(1), entries), np.int64, len(entries))
        return cls(list(splits), list(numbering), path_offsets, hops, weights)

    def __getitem__(self, pair: Pair) -> Split:
        return self._splits[self._pair_indices[pair]]

    def __contains__(self, pair: object) -> bool:
        return pair in self._pair_indices

    def __iter__(self) -> Iterator[Pair]:
        return iter(self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the arrays, without the cached properties."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _pair_indices(self) -> dict[Pair, int]:
        return {pair: index for index, pair in enumerate(self.pairs)}

    @cached_property
    def _splits(self) -> list[Split]:
        arcs = np.fromiter(self.arcs, object, len(self.arcs))
        lengths = self.get_path_lengths()
        paths = np.empty(len(lengths), object)
        for length in np.unique(lengths).tolist():
            rows = np.flatnonzero(lengths == length)
            columns = (arcs[self.hops[rows, step]].tolist() for step in range(length))
            paths[rows] = np.fromiter(zip(*columns, strict=True), object, len(rows))
        entries = zip(paths.tolist(), self.weights.tolist(), strict=True)
        return [tuple(islice(entries, count)) for count in np.diff(self.path_offsets).tolist()]

    def get_path_lengths(self) -> Ints:
        """Return the hop count of each path."""
        lengths: Ints = (self.hops != NO_ARC).sum(axis=1)
        return lengths

    def select_pairs(self, pairs: Iterable[Pair]) -> PackedSplits:
        """Return the splits of `pairs`, in that order. An unknown pair gets an empty split."""
        pairs = list(pairs)
        if pairs == self.pairs:
            return self
        indices = np.array([self._pair_indices.get(p, len(self)) for p in pairs], dtype=np.int64)
        offsets = np.append(self.path_offsets, self.path_offsets[-1])
        rows = get_member_indices(offsets, indices)
        path_offsets = compute_offsets(np.diff(offsets)[indices])
        return PackedSplits(pairs, self.arcs, path_offsets, self.hops[rows], self.weights[rows])

    def renumber_hops(self, arcs: Iterable[Arc]) -> np.ndarray:
        """Return `hops` as indices into `arcs`. Other arcs get indices beyond their end."""
        numbering = _ArcNumbering((arc, index) for index, arc in enumerate(arcs))
        indices = np.array([*map(numbering.__getitem__, self.arcs), NO_ARC], dtype=np.int32)
        hops: np.ndarray = indices[self.hops]
        return hops

    def sort_paths(self) -> PackedSplits:
        """Return these splits with each pair's paths in the order of `sorted`."""
        arcs = sorted(self.arcs)
        hops = self.renumber_hops(arcs)
        order = np.lexsort((*hops.T[::-1], get_group_indices(self.path_offsets)))
        return PackedSplits(self.pairs, arcs, self.path_offsets, hops[order], self.weights[order])

    def find_changes(self, previous: PackedSplits) -> Mask:
        """Return for each pair whether its split differs from that in `previous`."""
        old = previous.select_pairs(self.pairs)
        path_counts = np.diff(self.path_offsets)
        is_changed: Mask = path_counts != np.diff(old.path_offsets)
        compared = np.flatnonzero(~is_changed)
        rows = get_member_indices(self.path_offsets, compared)
        old_rows = get_member_indices(old.path_offsets, compared)
        width = min(self.hops.shape[1], old.hops.shape[1])
        differs = (
            (self.weights[rows] != old.weights[old_rows])
            | (self.get_path_lengths()[rows] != old.get_path_lengths()[old_rows])
            | (self.hops[rows, :width] != old.renumber_hops(self.arcs)[old_rows, :width]).any(
                axis=1
            )
        )
        is_changed[np.repeat(compared, path_counts[compared])[differs]] = True
        return is_changed

    def count_suffixes(self) -> Ints:
        """Return for each arc the number of distinct proper path suffixes that start with it."""
        lengths = self.get_path_lengths()
        counts = np.zeros(len(self.arcs), dtype=np.int64)
        suffix_ids = np.zeros(len(lengths), dtype=np.int64)
        for suffix_length in range(1, self.hops.shape[1]):
            rows = np.flatnonzero(lengths > suffix_length)
            keys = (
                suffix_ids[rows] * len(self.arcs) + self.hops[rows, lengths[rows] - suffix_length]
            )
            distinct, suffix_ids[rows] = np.unique(keys, return_inverse=True)
            counts += np.bincount(distinct % len(self.arcs), minlength=len(self.arcs))
        return counts
