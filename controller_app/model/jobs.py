"""Solver requests and results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import networkx as nx

from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, Pair, Split
from controller_app.model.warnings import StatusWarning
from splitcore.plan import ALL_PATHS, Hedge, Protection

DemandMatrix = Mapping[Pair, float]

# Background load below this fraction of a link's capacity is ignored: ARP and probes are on every
# link, and would only slow the solver.
MIN_BACKGROUND_UTILIZATION = 0.01


class BucketLimits(NamedTuple):
    """A switch's maximum bucket count per group and in total. None means unlimited."""

    per_group: int | None
    total: int | None


class UserCall(NamedTuple):
    """The inputs that only a user's planner needs: each arc's load in Mb/s, and the time."""

    loads: Mapping[Arc, float]
    time: float


@dataclass(frozen=True)
class SolveJob:
    """A request to plan `demands`. Unless `forced`, the `current` splits stay if the gain is too
    small.

    The demands in `pinned` keep those splits, which are also their `current` ones.
    """

    capacity: Mapping[Arc, float]
    demands: Mapping[Pair, float | None]
    current: Mapping[Pair, Split]
    settings: ControllerSettings
    forced: bool = True
    demand_samples: tuple[
        DemandMatrix, ...
    ] = ()  # oldest first; a measured demand is the mean of these
    edge_switch_count: int = 1  # the number of edge switches
    pinned: Mapping[Pair, Split] = field(default_factory=dict)
    # switches without bucket weight support
    weightless_switches: Mapping[int, BucketLimits] = field(default_factory=dict)
    new_arcs: frozenset[Arc] = frozenset()  # arcs that were unavailable to the active plan
    # Mb/s on each arc that belong to no pair's demand, such as flooded traffic
    background: Mapping[Arc, float] = field(default_factory=dict)
    user_pairs: frozenset[Pair] = frozenset()  # those in `pinned` that the user's planner routes
    user_call: UserCall | None = None  # set if the job is for the user's planner

    def get_significant_background(self) -> dict[Arc, float]:
        """Return the background load of the usable arcs on which it is not negligible."""
        return {
            arc: load
            for arc, load in self.background.items()
            if load > MIN_BACKGROUND_UTILIZATION * self.capacity.get(arc, math.inf)
        }

    def find_detoured_pairs(self, splits: Mapping[Pair, Split]) -> set[Pair]:
        """Return the pairs with a path that costs more than their cheapest."""
        cost = self.settings.get_link_cost
        graph = nx.MultiDiGraph((arc.src, arc.dst, {"weight": cost(arc)}) for arc in self.capacity)

        @cache
        def get_distances_from(src: int) -> dict[int, float]:
            return dict(nx.single_source_dijkstra_path_length(graph, src)) if src in graph else {}

        return {
            (src, dst)
            for (src, dst), split in splits.items()
            for path, _ in split
            if not math.isclose(sum(map(cost, path)), get_distances_from(src).get(dst, math.inf))
        }


@dataclass(frozen=True)
class SolveResult:
    """A solved job, with the splits that differ from its current ones. If `kept`, none do."""

    changes: Mapping[Pair, Split] = field(default_factory=dict)
    rates: Mapping[Pair, float] = field(default_factory=dict)
    value: float = 0.0
    bound: float = 0.0
    warnings: tuple[StatusWarning, ...] = ()
    kept: bool = False
    gain: float | None = None
    seconds: float = 0.0
    guarantee: float | None = None
    bound_scope: str = ALL_PATHS
    all_paths_bound: float | None = 0.0
    mean_stretch: float | None = None
    worst_stretch: float | None = None
    hedge: Hedge | None = None
    protection: Protection | None = None
    delay: float | None = None
    unpinned: float | None = None  # the value without pins, if a pinned pair has a demand

    def merge_splits(self, job: SolveJob, previous: Mapping[Pair, Split]) -> dict[Pair, Split]:
        """Return the resulting splits. Pairs that the solver cannot route (from a drained or
        unresponsive switch) keep their `previous` splits.
        """
        unsolved = job.demands.keys() - self.rates.keys()
        splits = {pair: previous[pair] for pair in unsolved & previous.keys()}
        routed = {pair for pair, rate in self.rates.items() if rate}
        splits |= {pair: split for pair, split in job.current.items() if pair in routed}
        splits |= self.changes
        return {pair: split for pair, split in splits.items() if pair not in job.user_pairs}
