"""Each pair's shortest paths: the deviation search in batches, and Yen's for the rest."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from splitcore.model.arrays import Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.paths.blocks import label_blocks
from splitcore.paths.deviation import DeviationSearch, SidetrackIndex
from splitcore.paths.equal_cost import sample_equal_cost_paths

_CELLS_PER_BATCH = 4_000_000
# Listing equal paths is twice as fast if its table of destinations by arcs fits in the CPU cache.
_EQUAL_COST_CELLS_PER_BATCH = 200_000
# Beyond this many pairs, it pays to see first which have enough equal paths to need no search.
_EQUAL_COST_PREPASS_PAIRS = 10_000
# Shares of a time limit. Equal paths are so quick to list that the steps which follow, and which
# no limit interrupts, take three times as long. After a search for detours they take a third.
_EQUAL_COST_TIME_FRACTION = 0.25
_SEARCH_TIME_FRACTION = 0.75
# Cache of the last result. Re-planning, sweeps and comparisons all repeat the same query.
_result_cache: dict[tuple[object, ...], PathSet] = {}


def find_shortest_paths(
    network: ArcNetwork,
    src: Ints,
    dst: Ints,
    min_paths: int,
    max_paths: int,
    deadline: Deadline | None = None,
) -> PathSet:
    """Return up to `max_paths` shortest paths per pair, padded to `min_paths` with longer ones.

    Owners are indices into `src`, and each one's paths are sorted by cost. Pairs break ties by a
    hash of their names, so that they spread over the network. If `min_paths` < `max_paths`, tied
    detours are chosen to share few arcs with the other paths.

    Raises:
        TimeLimitError: Too little of the `deadline` would be left for the rest of the solve.
    """
    if not len(network.tail) or not len(src):
        return PathSet.from_pairs([])
    arrays = network.tail, network.head, network.cost, src, dst
    cache_key = (
        min_paths,
        max_paths,
        *(array.tobytes() for array in arrays),
        *map(str, network.nodes),
    )
    paths = _result_cache.get(cache_key)
    if paths is None:
        paths = _search_paths(network, src, dst, min_paths, max_paths, deadline or Deadline())
        _result_cache.clear()
        _result_cache[cache_key] = paths
    return paths


def find_equal_cost_paths(
    network: ArcNetwork,
    src: Ints,
    dst: Ints,
    max_paths: Ints | int,
    deadline: Deadline | None = None,
) -> PathSet:
    """Return each pair's shortest paths, up to `max_paths`: a scalar, or one number per pair."""
    parts, allowed = [], np.broadcast_to(max_paths, len(src))
    deadline = (deadline or Deadline()).create_stage_deadline(_EQUAL_COST_TIME_FRACTION)
    batches = _batch_pairs(network, src, dst, _EQUAL_COST_CELLS_PER_BATCH)
    for pairs in batches if len(network.tail) else ():
        deadline.raise_if_expired()
        parts.append(
            sample_equal_cost_paths(network, src[pairs], dst[pairs], allowed[pairs]).remap_owners(
                pairs
            )
        )
    return PathSet.merge_by_owner(parts)


def _search_paths(
    network: ArcNetwork, src: Ints, dst: Ints, min_paths: int, max_paths: int, deadline: Deadline
) -> PathSet:
    if min_paths == 1:
        return find_equal_cost_paths(network, src, dst, max_paths, deadline)
    parts, searched = [], np.arange(len(src))
    if len(src) > _EQUAL_COST_PREPASS_PAIRS:
        equal = find_equal_cost_paths(network, src, dst, max_paths, deadline)
        has_enough = np.bincount(equal.owner, minlength=len(src)) >= min_paths
        parts.append(equal.select_paths(np.flatnonzero(has_enough[equal.owner])))
        searched = searched[~has_enough]
    blocks = label_blocks(network)
    deadline = deadline.create_stage_deadline(_SEARCH_TIME_FRACTION)
    for batch in _batch_pairs(network, src[searched], dst[searched], _CELLS_PER_BATCH):
        pairs = searched[batch]
        search = DeviationSearch(
            SidetrackIndex(network, src[pairs], dst[pairs], blocks), min_paths, max_paths
        )
        batch_paths, unfinished = search.find_paths(deadline)
        parts.append(batch_paths.remap_owners(pairs))
        if len(unfinished):
            unfinished = pairs[unfinished]
            parts.append(
                _run_yen(
                    network, src[unfinished], dst[unfinished], min_paths, deadline
                ).remap_owners(unfinished)
            )
    return PathSet.merge_by_owner(parts)


def _batch_pairs(network: ArcNetwork, src: Ints, dst: Ints, max_cells: int) -> Iterator[Ints]:
    """Yield batches of pairs by destination, with about `max_cells` destinations times arcs."""
    pairs = np.flatnonzero(src != dst)
    pairs = pairs[np.argsort(dst[pairs], kind="stable")]
    group = np.unique(dst[pairs], return_inverse=True)[1] * len(network.tail) // max_cells
    size = max(1, _CELLS_PER_BATCH // max(len(network.nodes), 256))
    for group_pairs in np.split(pairs, np.flatnonzero(np.diff(group)) + 1):
        for index in range(0, len(group_pairs), size):
            yield group_pairs[index : index + size]


def _run_yen(network: ArcNetwork, src: Ints, dst: Ints, count: int, deadline: Deadline) -> PathSet:
    """Yen's algorithm, on a graph with a node in the middle of each arc to keep parallels apart."""
    size = len(network.nodes)
    middle = size + np.arange(len(network.tail))
    tails, heads = np.append(network.tail, middle), np.append(middle, network.head)
    graph = sparse.csr_array(
        (np.tile(network.cost, 2), (tails.astype(np.int32), heads.astype(np.int32))),
        shape=(size + len(middle),) * 2,
    )
    paths = []
    for pair, (source, target) in enumerate(zip(src.tolist(), dst.tolist(), strict=True)):
        deadline.raise_if_expired()
        for predecessors in csgraph.yen(graph, source, target, count, return_predecessors=True)[1]:
            arcs, node = [], target
            while node != source:
                arcs.append(predecessors[node] - size)
                node = predecessors[predecessors[node]]
            paths.append((pair, arcs[::-1]))
    return PathSet.from_pairs(paths)
