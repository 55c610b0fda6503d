"""The installed routes, with their shares and link loads."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from controller_app.api.snapshot import StateSnapshot, SwitchView
from controller_app.compiler import weights
from controller_app.compiler.pairs import SharedEntry
from controller_app.model import aliases
from controller_app.model.pins import PinState
from controller_app.model.pins import get_pin_state as state_of
from controller_app.model.rules import FlowEntry, GroupEntry, LabelHop, MeterEntry, make_group_key
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, Pair, Split
from controller_app.rebalancing.placement import PairLoad
from controller_app.telemetry.traffic import BucketCounts

YIELD_INTERVAL = 0.01  # minimum seconds between yields; see `yield_to_event_loop`
_last_yield_time = 0.0


def yield_to_event_loop() -> None:
    """Let the event loop run, which under eventlet happens only when this thread yields.

    An iteration of a busy loop is long, so yielding too often would delay a response by a minute.
    """
    global _last_yield_time
    if time.monotonic() - _last_yield_time > YIELD_INTERVAL:
        time.sleep(0)
        _last_yield_time = time.monotonic()


@dataclass(frozen=True)
class InstalledRoute:
    """One pair's split as installed on its ingress switch, with the pair's rate in Mb/s."""

    pair: Pair
    rate: float
    split: Split
    group: GroupEntry | None = None
    ovs: tuple[int, ...] | None = None
    limit: float | None = None
    pin: PinState | None = None

    @property
    def has_path(self) -> bool:
        """Whether the pair is connected."""
        return bool(self.split)

    @cached_property
    def shares(self) -> list[float]:
        """Each path's planned share, which is its weight divided by the sum of the weights."""
        total = sum(weight for _, weight in self.split)
        return [weight / total for _, weight in self.split]

    @cached_property
    def realized_shares(self) -> list[float]:
        """Each path's share once the switch has turned the weights into slots."""
        if not self.group:
            return self.shares
        if slots := self.group.slots:
            return [slots.count(k) / len(slots) for k in range(len(self.split))]
        sizes = tuple(bucket.weight for bucket in self.group.buckets)
        return self.group.sum_by_path(weights.compute_effective_shares(sizes, self.ovs))

    def get_bucket_counts(self, snapshot: StateSnapshot) -> BucketCounts | None:
        """Return the bucket counters, or None if they were read from another version of the
        group."""
        counts = self.group and snapshot.switches[self.pair[0]].buckets.get(self.group.id)
        return counts if counts and counts.group == self.group else None

    def _get_slot_load(self, snapshot: StateSnapshot) -> PairLoad | None:
        """Return the fast loop's sample. Each swap resets the counters of `get_bucket_counts`."""
        load = snapshot.slot_loads.get(self.pair)
        if load and self.group and len(load.layout) == len(self.group.slots):
            return load if load.paths == [path for path, _ in self.split] else None
        return None

    def get_measured_shares(self, snapshot: StateSnapshot) -> list[float] | None:
        """Return each path's share of recent bytes, or None if too little has been counted."""
        shares = counts.get_shares() if (counts := self.get_bucket_counts(snapshot)) else None
        if self.group and shares:
            return self.group.sum_by_path(shares)
        load = self._get_slot_load(snapshot)
        return [rate / sum(load.mean_path_rates) for rate in load.mean_path_rates] if load else None

    def add_loads(self, document: dict[str, Any], snapshot: StateSnapshot) -> None:
        """Add each path's measured load and the current slot assignment to `document`."""
        rates = counts.get_rates() if (counts := self.get_bucket_counts(snapshot)) else None
        loads = self.group.sum_by_path(rates) if self.group and rates else None
        if slot_load := self._get_slot_load(snapshot):
            loads = list(slot_load.mean_path_rates)
        slots = self.group.slots if self.group else ()
        for k, path in enumerate(document["paths"]):
            path |= {"slots": slots.count(k) if slots else None, "load": loads and loads[k]}
        document["slots"] = list(slots) or None
        document["large_slots"] = [
            {"slot": slot, "path": slots[slot], "load": flow.mean_rate}
            for slot, flow in (slot_load.large_flows.items() if slot_load else ())
        ]

    def to_dict(self, measured: list[float] | None = None) -> dict[str, Any]:
        """Describe the route for the API. `measured` has one share for each path."""
        paths = [
            {
                "nodes": [self.pair[0], *(arc.dst for arc in path)],
                "links": [arc.id for arc in path],
                "weight": weight,
                "share": self.shares[k],
                "realised": self.realized_shares[k],
                "measured": measured[k] if measured else None,
            }
            for k, (path, weight) in enumerate(self.split)
        ]
        ends: dict[str, Any] = {"src": self.pair[0], "dst": self.pair[1]}
        ends["rate"] = self.rate if paths else 0.0
        ends |= {"pinned": self.pin is not None, "pin_state": self.pin}
        if self.pin in ("exact", "repaired"):
            ends["p"] = sum(weight for _, weight in self.split)
        return ends | {"group": self.group and self.group.id, "limit": self.limit, "paths": paths}


class SharedRoute(InstalledRoute):
    """The route of an idle pair that shares a group. These are many, so `split` is lazy."""

    entry: SharedEntry

    def __init__(self, pair: Pair, entry: SharedEntry) -> None:
        vars(self).update(pair=pair, rate=0.0, entry=entry)

    @property
    def has_path(self) -> bool:
        """True, as a pair without a path shares no group."""
        return True

    @cached_property
    def split(self) -> Split:
        """The pair's paths and their weights."""
        return self.entry.split


def get_planned_rates(
    demands: Mapping[Pair, float | None], rates: Mapping[Pair, float]
) -> dict[Pair, float]:
    """Return each pair's rate. An unrouted pair, e.g. from a drained switch, keeps its demand."""
    return {pair: rates.get(pair, demand or 0.0) for pair, demand in demands.items()}


def get_pin_state(settings: ControllerSettings, pair: Pair, split: Split) -> PinState | None:
    """Return how closely `split` matches the pin of `pair`, or None if it has no pin."""
    return state_of(settings.pins[pair], split) if pair in settings.pins else None


def _get_shared_entry(flow: FlowEntry, view: SwitchView) -> SharedEntry | None:
    """Return the buckets and paths of a pair's `flow`, if it shares a group."""
    if len(flow.path_dependencies) > 1 and flow.final_group is not None:
        group = view.installed.get(make_group_key(flow.final_group))
        if isinstance(group, GroupEntry) and len(group.buckets) == len(flow.path_dependencies):
            return SharedEntry(group.buckets, flow.path_dependencies)
    return None


def _iter_installed_routes(
    snapshot: StateSnapshot, rates: Mapping[Pair, float]
) -> Iterator[InstalledRoute]:
    switch_by_fingerprint = aliases.index_by_fingerprint(snapshot.switches)
    for switch, view in snapshot.switches.items():
        yield_to_event_loop()
        flows = (
            f
            for f in view.installed.values()
            if isinstance(f, FlowEntry) and aliases.is_pair_flow(f)
        )
        for fingerprint, flow in {
            aliases.get_target_fingerprint(flow): flow for flow in flows
        }.items():
            pair = switch, switch_by_fingerprint.get(fingerprint, -1)
            if pair[1] not in snapshot.switches:
                continue
            split = flow.split
            if not split and (entry := _get_shared_entry(flow, view)):
                if pair not in rates and pair not in snapshot.settings.pins:
                    yield SharedRoute(pair, entry)
                    continue
                split = entry.split  # Its own group is not installed yet.
            group = view.installed.get(GroupEntry(flow.group or 0).key)
            group = group if isinstance(group, GroupEntry) and group.buckets else None
            meter = view.installed.get(MeterEntry(flow.meter or 0).key)
            limit = meter.rate / 1000 if isinstance(meter, MeterEntry) else None
            split = group.split if group else split
            if split or not flow.actions:
                state = get_pin_state(snapshot.settings, pair, split)
                rate = rates.get(pair, 0.0)
                yield InstalledRoute(pair, rate, split, group, view.features.ovs, limit, state)


class RouteSet:
    """Routes, those with a demand first, and their link loads. Expensive to build, so cached."""

    def __init__(
        self, routes: list[InstalledRoute], order: list[Pair], capacity: Mapping[Arc, float]
    ) -> None:
        rank = {pair: index for index, pair in enumerate(order)}
        self.routes = sorted(
            routes, key=lambda route: (rank.get(route.pair, len(rank)), route.pair)
        )
        sums: dict[Arc, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self.transit: set[Arc] = set()  # the arcs used other than as a first hop
        self.max_rounding_error = 0.0  # maximum deviation of a realized share from α/p
        first_arcs: set[Arc] = set()  # of the shared routes, which have no load
        hops: set[LabelHop] = set()
        for count, route in enumerate(routes):
            if not count % 50:
                yield_to_event_loop()
            if isinstance(route, SharedRoute):
                route_arcs, route_hops = zip(*route.entry.branches, strict=True)
                first_arcs.update(route_arcs)
                hops.update(route_hops)
                continue
            rate = route.rate
            shares = route.shares
            realized = route.realized_shares
            if shares != realized:
                errors = (abs(a - b) for a, b in zip(shares, realized, strict=True))
                self.max_rounding_error = max(self.max_rounding_error, *errors)
            for (path, _), share, realized_share in zip(route.split, shares, realized, strict=True):
                self.transit.update(path[1:])
                for arc in path:
                    arc_sums = sums[arc]
                    arc_sums[0] += rate * share
                    arc_sums[1] += rate * realized_share
        while branches := [branch for hop in hops for branch in hop.branches]:
            self.transit.update(arc for arc, _ in branches)
            hops = {hop for _, hop in branches}
        self.arcs = {*sums, *first_arcs, *self.transit}  # the arcs used by any route
        self.loads = {arc: load for arc, (load, _) in sums.items()}
        self.realized_loads = {arc: load for arc, (_, load) in sums.items()}
        self.utilizations = {arc: self.loads.get(arc, 0.0) / size for arc, size in capacity.items()}
        self.utilization = max(self.utilizations.values(), default=0.0)
        self.realized_utilization = max(
            (self.realized_loads.get(arc, 0.0) / size for arc, size in capacity.items()),
            default=0.0,
        )

    @classmethod
    def from_snapshot(cls, snapshot: StateSnapshot) -> RouteSet:
        """Collect the routes that a snapshot's switches hold, at the latest plan's rates."""
        plan = snapshot.solution
        rates = get_planned_rates(plan.job.demands, plan.outcome.rates) if plan else {}
        return cls(
            list(_iter_installed_routes(snapshot, rates)), list(rates), snapshot.topology.capacity
        )
