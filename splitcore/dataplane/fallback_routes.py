"""The split of a pair that has no planned path: its shortest paths, weighted by capacity.

The controller installs these routes, and `splitcore.failures` predicts them, ties included. An arc
is any value: an index in the solver, and a pair of switch ports in the controller.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import zip_longest

from splitcore.dataplane.apportionment import apportion_sequence

MAX_PATHS = 32  # per pair: a large fat tree has hundreds of shortest paths

type SizedPath[Arc] = tuple[tuple[Arc, ...], float]  # a path and its bottleneck capacity


def enumerate_shortest_paths[Arc](
    source: int,
    last_arcs: Iterable[tuple[int, Sequence[Arc]]],
    get_tail: Callable[[Arc], int],
    get_capacity: Callable[[Arc], float],
) -> dict[int, list[SizedPath[Arc]]]:
    """Return the widest MAX_PATHS shortest paths from `source` to each node of `last_arcs`.

    `last_arcs` gives each node with the last arcs of its shortest paths, in topological order.
    """
    found: dict[int, list[SizedPath[Arc]]] = {source: [((), math.inf)]}
    for node, arcs in last_arcs:
        if node == source:
            continue
        paths_by_arc = [
            [((*path, arc), min(bottleneck, capacity)) for path, bottleneck in found[get_tail(arc)]]
            for arc, capacity in zip(arcs, map(get_capacity, arcs), strict=True)
        ]
        # Taking from each last arc in turn keeps the paths diverse where they are capped.
        paths = [path for turn in zip_longest(*paths_by_arc) for path in turn if path]
        if len(paths) > MAX_PATHS:
            paths = sorted(paths, key=lambda path: -path[1])[:MAX_PATHS]
        found[node] = paths
    return found


def weight_paths[Arc](
    paths: Sequence[SizedPath[Arc]],
    p: int | None,
    rotation: int,
    previous_weights: Mapping[tuple[Arc, ...], int] | None = None,
) -> list[tuple[tuple[Arc, ...], int]]:
    """Apportion `p` among `paths` by their bottlenecks, or give each weight 1 if `p` is None.

    Ties go to the heaviest paths of `previous_weights`, then to those from index `rotation` on,
    which is the sum of the pair's datapath ids. Paths of weight 0 are omitted.
    """
    if p is None or not paths:
        return [(path, 1) for path, _ in paths]
    start = rotation % len(paths)
    ordered = [*paths[start:], *paths[:start]]
    if previous_weights:
        ordered.sort(key=lambda entry: -previous_weights.get(entry[0], 0))
    weights = apportion_sequence([bottleneck for _, bottleneck in ordered], p)
    return [(path, weight) for (path, _), weight in zip(ordered, weights, strict=True) if weight]
