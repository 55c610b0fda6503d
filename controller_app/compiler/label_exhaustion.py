"""Handles label exhaustion, so that every pair keeps at least one path."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import networkx as nx

from controller_app.compiler.labels import LabelAllocator, LabelsExhaustedError
from controller_app.compiler.local_routes import normalize_weights
from controller_app.model.rules import LabelBranch
from controller_app.model.topology import Pair, Path, Split


def make_fallback_router(graph: nx.DiGraph) -> Callable[[Pair], Path]:
    """Return a function from a pair to a shortest path. Paths to one target form a tree, and so
    share labels.
    """
    tree = cache(lambda target: nx.shortest_path(graph, target=target, weight="weight"))

    def get_fallback_path(pair: Pair) -> Path:
        return tuple(graph[a][b]["arcs"][0] for a, b in nx.utils.pairwise(tree(pair[1])[pair[0]]))

    return get_fallback_path


def label_split(
    labels: LabelAllocator,
    split: Split,
    reserved_labels: int,
    fallback_router: Callable[[Pair], Path],
) -> tuple[Split, tuple[LabelBranch, ...]]:
    """Return the part of `split` that can be labeled, with its branches. Raises
    LabelsExhaustedError if no path can.
    """
    with suppress(LabelsExhaustedError):
        return split, tuple(labels.label_path(path, reserved_labels) for path, _ in split)
    kept = []
    for path, weight in split:
        with suppress(LabelsExhaustedError):
            labels.label_path(path, reserved_labels)
            kept.append((path, weight))
    first_path = split[0][0]
    pair = first_path[0].src, first_path[-1].dst
    p = sum(weight for _, weight in split)
    split = normalize_weights(kept or [(fallback_router(pair), 1)], p)
    return split, tuple(labels.label_path(path) for path, _ in split)
