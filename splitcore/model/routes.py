"""A plan's routes as arrays, converted to `Route` objects on demand."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from splitcore.model.arrays import Floats, Ints, get_member_indices
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.plan import PackedRoutes, Path, Route
from splitcore.problem import Demand, LinkId, Node

# Routes are built in batches of this size, so that node and link names stay in the CPU cache and no
# list of all hops is ever allocated.
_ROUTE_BATCH_SIZE = 2_000


@dataclass(frozen=True, eq=False)
class RouteArrays(PackedRoutes):
    """Demand i sends `demand_rates[i]` Mb/s over paths `path_offsets[i]:path_offsets[i + 1]`.

    `paths` are owned by demands, and each has one of the `weights`.
    """

    demands: tuple[Demand, ...]
    network: ArcNetwork
    paths: PathSet
    path_offsets: Ints
    weights: Ints
    demand_rates: Floats

    def get_rates(self) -> list[float]:
        """The rate of each route."""
        return self.demand_rates.tolist()

    def get_path_counts(self) -> list[int]:
        """The number of paths of each route."""
        return np.diff(self.path_offsets).tolist()

    def iter_loads(self) -> Iterator[tuple[LinkId, Node, float]]:
        """Yield each arc's link, the node that it leaves, and its load in Mb/s."""
        network, owner = self.network, self.paths.owner
        flow = self.demand_rates[owner] * self.weights / np.bincount(owner, self.weights)[owner]
        load = flow @ self.paths.build_incidence_matrix(len(network.tail))
        tails = (network.nodes[tail] for tail in network.tail.tolist())
        return zip(network.links, tails, load.tolist(), strict=True)

    def get_routes(self, positions: Sequence[int]) -> list[Route]:
        """Make the routes of the demands at these positions."""
        network, indices = self.network, np.array(positions, dtype=np.int64)
        path_indices = get_member_indices(self.path_offsets, indices)
        paths = self.paths.select_paths(path_indices)
        # Each path's nodes are its first tail and then every head.
        starts = paths.start[:-1]
        node_indices = np.insert(network.head[paths.arcs], starts, network.tail[paths.arcs[starts]])
        nodes = _group_names(network.nodes, node_indices, paths.start + np.arange(len(paths.start)))
        links = _group_names(network.links, paths.arcs, paths.start)
        path_objects = map(Path, nodes, links, self.weights[path_indices].tolist(), strict=False)
        demands = map(self.demands.__getitem__, positions)
        counts = (self.path_offsets[indices + 1] - self.path_offsets[indices]).tolist()
        return [
            Route(demand.src, demand.dst, rate, tuple(islice(path_objects, count)))
            for demand, rate, count in zip(
                demands, self.demand_rates[indices].tolist(), counts, strict=True
            )
        ]

    def unpack_routes(self) -> tuple[Route, ...]:
        """Return all routes. They are built once and cached."""
        return self._all_routes

    @cached_property
    def _all_routes(self) -> tuple[Route, ...]:
        positions = range(len(self.demands))
        routes: list[Route] = []
        with _disable_gc():
            for index in positions[::_ROUTE_BATCH_SIZE]:
                routes += self.get_routes(positions[index : index + _ROUTE_BATCH_SIZE])
        return tuple(routes)


def _group_names(names: Sequence[Any], indices: Ints, offsets: Ints) -> Iterator[tuple[Any, ...]]:
    """Return a tuple of `names` for each group of `indices`."""
    named = tuple(np.fromiter(names, object, len(names))[indices].tolist())
    return map(
        named.__getitem__, map(slice, offsets[:-1].tolist(), offsets[1:].tolist(), strict=False)
    )


@contextmanager
def _disable_gc() -> Iterator[None]:
    """Pause garbage collection: routes have no cycles, and it takes twice as long as
    building them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
