"""The compiler's input, and the routes that it computes from it for each edge switch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import networkx as nx

from controller_app.compiler import (
    label_exhaustion,
)
from controller_app.compiler.destination_routes import DestinationRoutes, is_large_fabric
from controller_app.compiler.local_routes import ShortestPathRouter, build_routing_graph
from controller_app.compiler.pairs import PairForwardingEntry, SharedEntry
from controller_app.compiler.pinned import PinResolver
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import LabelBranch
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import (
    NetworkTopology,
    Pair,
    Path,
    Split,
)
from controller_app.model.warnings import StatusWarning


@dataclass(frozen=True)
class RoutingIntent:
    """All inputs that determine the routes."""

    settings: ControllerSettings
    topology: NetworkTopology = field(default_factory=NetworkTopology)
    planned: Mapping[Pair, Split] = field(default_factory=dict)
    rates: Mapping[Pair, float] = field(default_factory=dict)
    # preferred on ties, so that hash slots do not move
    previous_splits: Mapping[Pair, Split] = field(default_factory=dict)

    @cached_property
    def graph(self) -> nx.DiGraph:
        """Return the switches and their working links, for shortest paths."""
        return build_routing_graph(
            self.topology, self.settings.get_link_cost if self.settings.costs else None
        )

    @cached_property
    def pinned(self) -> PinResolver:
        """The operator's pins, restricted to working paths."""
        return PinResolver(self.settings.pins, self.topology, self.graph)

    @cached_property
    def edge_switches(self) -> list[int]:
        """Return the switches with host ports, and those that a declared demand or a pin names."""
        if not (self.topology.capacity or any(r.hosts for r in self.topology.roles.values())):
            return []  # Discovery has only begun, and every pair's rules would be replaced at once.
        referenced = set(chain.from_iterable((*self.settings.demands, *self.settings.pins)))
        return [s for s, roles in self.topology.roles.items() if roles.hosts or s in referenced]

    @cached_property
    def fallback_router(self) -> Callable[[Pair], Path]:
        """A function that returns a pair's fallback path for when labels are exhausted."""
        return label_exhaustion.make_fallback_router(self.graph)

    @cached_property
    def destination_routes(self) -> DestinationRoutes | None:
        """The default routes of a large fabric, or None on a small one."""
        if not is_large_fabric(len(self.edge_switches)):
            return None
        return DestinationRoutes(self.topology, self.graph, self.edge_switches)

    @cached_property
    def active_pairs(self) -> frozenset[Pair]:
        """The pairs that have a demand, a planned split or a pin."""
        return frozenset((*self.planned, *self.rates, *self.settings.demands, *self.settings.pins))

    @property
    def default_granularity(self) -> int | None:
        """The sum of a default split's weights, or None if each path has weight 1."""
        return None if self.settings.method == "ecmp" else self.settings.p

    def has_same_default_routes(self, other: RoutingIntent) -> bool:
        """Return True if `other` is known to have the same shortest paths and broadcast trees."""
        return other is self or (
            other.topology is self.topology and other.settings is self.settings
        )

    def select_split(self, routes: ShortestPathRouter, target: int) -> Split:
        """Return the working paths of the pin, else those of the planned split, else the shortest
        paths.
        """
        if pinned := self.pinned.get_split((routes.source, target)):
            return pinned
        planned = routes.repair_split(target, self.planned.get((routes.source, target), ()))
        p = self.default_granularity
        if p is None:  # ECMP weights the remaining paths equally.
            planned = tuple((path, 1) for path, _ in planned)
        previous = self.previous_splits.get((routes.source, target), ())
        return planned or self.get_default_split(
            routes, target, routes.repair_split(target, previous)
        )

    def get_default_split(
        self, routes: ShortestPathRouter, target: int, previous: Split = ()
    ) -> Split:
        """Return a pair's shortest paths, weighted by capacity. Ties favor `previous`."""
        p = self.default_granularity
        by_destination = self.destination_routes
        split = (
            by_destination.get_split(routes.source, target, p, previous) if by_destination else ()
        )
        return split or routes.get_shortest_split(target, p, previous)


@dataclass(frozen=True)
class IngressRoutes:
    """The routes from one edge switch to all the others."""

    intent: RoutingIntent
    features: SwitchFeatures
    pair_entries: Mapping[int, PairForwardingEntry]
    tree: tuple[LabelBranch, ...]
    warnings: tuple[StatusWarning, ...]
    labels_exhausted: bool  # some tree or path could not be labeled
    shared_entries: Mapping[int, SharedEntry] = field(default_factory=dict)  # of the other targets
