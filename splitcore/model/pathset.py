"""Many paths, packed into three arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Ints, Mask, compute_offsets, get_member_indices

# Costs that differ by less than this fraction are equal.
COST_TOLERANCE = 1e-12
# Larger sets are processed without temporary arrays that have an entry for every hop: on a large
# problem, allocating those takes longer than filling them.
_PATH_BATCH_SIZE = 8_192


@dataclass(frozen=True, eq=False)
class PathSet:
    """Path k belongs to `owner[k]` and crosses `arcs[start[k]:start[k + 1]]`, in that order."""

    owner: Ints
    start: Ints
    arcs: Ints

    @classmethod
    def from_pairs(cls, paths: Sequence[tuple[int, Sequence[int]]]) -> PathSet:
        """Pack (owner, arcs) pairs."""
        return cls(
            np.array([owner for owner, _ in paths], dtype=np.int64),
            compute_offsets(np.array([len(arcs) for _, arcs in paths], dtype=np.int64)),
            np.fromiter(chain.from_iterable(arcs for _, arcs in paths), dtype=np.int64),
        )

    @classmethod
    def merge_by_owner(cls, parts: Sequence[PathSet]) -> PathSet:
        """Join path sets, sorted by owner. An owner's paths keep their order."""
        parts = [part for part in parts if len(part.owner)]
        if len(parts) == 1 and (np.diff(parts[0].owner) >= 0).all():
            return parts[0]
        combined = cls.concatenate_sets(parts)
        return combined.select_paths(np.argsort(combined.owner, kind="stable"))

    @classmethod
    def concatenate_sets(cls, parts: Sequence[PathSet]) -> PathSet:
        """Join path sets, one after another."""
        parts = [cls.from_pairs([]), *parts]
        owner = np.concatenate([part.owner for part in parts])
        start = compute_offsets(np.concatenate([np.diff(part.start) for part in parts]))
        return cls(owner, start, np.concatenate([part.arcs for part in parts]))

    @classmethod
    def from_steps(
        cls, owner: Ints, steps: Sequence[tuple[Ints, Ints]], backwards: bool = False
    ) -> PathSet:
        """Pack paths traversed in lockstep. Each step has the unfinished paths' indices and their
        arcs.
        """
        length = np.zeros(len(owner), dtype=np.int64)
        for step_index, (paths, _) in enumerate(steps):
            length[paths] = step_index + 1
        start = compute_offsets(length)
        arcs = np.empty(start[-1], dtype=np.int64)
        for step_index, (paths, arc) in enumerate(steps):
            arcs[start[paths + 1] - 1 - step_index if backwards else start[paths] + step_index] = (
                arc
            )
        return cls(owner, start, arcs)

    @classmethod
    def from_tree(cls, owner: Ints, tree_nodes: Ints, parent: Ints, arc: Ints) -> PathSet:
        """Extract the paths that end at `tree_nodes` of a prefix tree. See `walk_to_roots`."""
        if len(owner) <= _PATH_BATCH_SIZE:
            return cls.from_steps(
                owner, list(walk_to_roots(tree_nodes, parent, arc)), backwards=True
            )
        batches = (
            slice(index, index + _PATH_BATCH_SIZE)
            for index in range(0, len(owner), _PATH_BATCH_SIZE)
        )
        return cls.concatenate_sets(
            [cls.from_tree(owner[k], tree_nodes[k], parent, arc) for k in batches]
        )

    def select_paths(self, paths: Ints) -> PathSet:
        """Return the given paths."""
        start = compute_offsets(self.start[paths + 1] - self.start[paths])
        if len(paths) < _PATH_BATCH_SIZE:
            return PathSet(
                self.owner[paths], start, self.arcs[get_member_indices(self.start, paths)]
            )
        # scipy copies whole rows of a matrix, and keeps the order within each.
        rows = np.zeros(len(self.arcs), dtype=bool), self.arcs, self.start
        taken = sparse.csr_array(rows, shape=(len(self.owner), 2**62))[paths]
        return PathSet(self.owner[paths], start, taken.indices)

    def reduce_per_path(self, reduce: np.ufunc, by_arc: np.ndarray) -> np.ndarray:
        """Reduce a value of each arc over each path."""
        if len(self.owner) < _PATH_BATCH_SIZE:
            return reduce.reduceat(by_arc[self.arcs], self.start[:-1])
        parts = []
        for index in range(0, len(self.owner), _PATH_BATCH_SIZE):
            start = self.start[index : index + _PATH_BATCH_SIZE + 1]
            values = by_arc[self.arcs[start[0] : start[-1]]]
            parts.append(reduce.reduceat(values, start[:-1] - start[0]))
        return np.concatenate(parts)

    def remap_owners(self, new_owners: Ints) -> PathSet:
        """Rename owner i to `new_owners[i]`."""
        return PathSet(new_owners[self.owner], self.start, self.arcs)

    def build_incidence_matrix(self, arcs: int) -> sparse.csr_array:
        """Return a matrix with a row for each path and a 1 for each of the `arcs` that it
        crosses."""
        return sparse.csr_array(
            (np.ones(len(self.arcs)), self.arcs.astype(np.int32), self.start.astype(np.int32)),
            shape=(len(self.owner), arcs),
        )

    def find_paths(self, paths: PathSet) -> Ints:
        """Return the index of each of `paths` in this set, with the same owner, or -1."""
        candidates = np.flatnonzero(np.isin(self.owner, paths.owner, kind="table"))
        if not len(candidates):
            return np.full(len(paths.owner), -1)
        is_sparse = 2 * len(candidates) < len(self.owner)
        hashes = self.select_paths(candidates)._hashes if is_sparse else self._hashes[candidates]
        order = np.argsort(hashes)
        index = order[np.searchsorted(hashes[order], paths._hashes).clip(max=len(order) - 1)]
        return np.where(hashes[index] == paths._hashes, candidates[index], -1)

    def add_paths(self, new_paths: PathSet) -> tuple[PathSet, Ints]:
        """Append each owner's `new_paths`, skipping duplicates. `self` must be sorted by owner.

        Also return the new indices of the paths of `self`, followed by those of `new_paths`.
        """
        count, index = len(self.owner), self.find_paths(new_paths)
        new = np.flatnonzero(index < 0)
        _, first, inverse = np.unique(
            new_paths._hashes[new], return_index=True, return_inverse=True
        )
        index[new] = count + np.argsort(np.argsort(first))[inverse]
        new = new[np.sort(first)]
        order = np.argsort(np.append(self.owner, new_paths.owner[new]), kind="stable")
        new_indices = np.empty_like(order)
        new_indices[order] = np.arange(len(order))
        added = order >= count
        combined = self._interleave_paths(new_paths.select_paths(new[order[added] - count]), added)
        return combined, np.append(new_indices[:count], new_indices[index])

    def _interleave_paths(self, others: PathSet, other_mask: Mask) -> PathSet:
        """Put `others` at the indices set in `other_mask`, and these paths at the rest."""

        def interleave_arrays(own: Ints, other: Ints, mask: Mask) -> Ints:
            combined = np.empty(len(mask), dtype=np.int64)
            combined[~mask] = own
            combined[mask] = other
            return combined

        hops = interleave_arrays(np.diff(self.start), np.diff(others.start), other_mask)
        arcs = interleave_arrays(self.arcs, others.arcs, np.repeat(other_mask, hops))
        return PathSet(
            interleave_arrays(self.owner, others.owner, other_mask), compute_offsets(hops), arcs
        )

    @cached_property
    def _hashes(self) -> np.ndarray:
        """A 64-bit hash of each path and its owner. A collision would only swap two of its
        paths."""
        count = self.arcs.max(initial=0) + 1
        arc_hashes = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
        owners = self.owner.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return self.reduce_per_path(np.add, arc_hashes) + owners

    def label_shared_arcs(self) -> Ints:
        """Label the entries of `arcs` from 0: alike where one owner's paths share an arc."""
        owner = np.repeat(self.owner, np.diff(self.start))
        return np.unique(owner * (self.arcs.max() + 1) + self.arcs, return_inverse=True)[1]


def walk_to_roots(tree_nodes: Ints, parent: Ints, arc: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield indices into `tree_nodes` and their arcs, from the last arc of each path backwards.

    Tree node k extends `parent[k]` by `arc[k]`, which is -1 at a root.
    """
    index, last = np.arange(len(tree_nodes)), arc[tree_nodes]
    while (active := last >= 0).any():
        index, tree_nodes = index[active], parent[tree_nodes[active]]
        yield index, last[active]
        last = arc[tree_nodes]
