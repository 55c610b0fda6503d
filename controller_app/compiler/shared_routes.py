"""Routes the idle pairs of a large fabric over shared groups and destination labels."""

from collections.abc import Collection, Mapping
from functools import cache, lru_cache

from controller_app.compiler import bucket_replication
from controller_app.compiler.destination_labels import DestinationLabeler
from controller_app.compiler.destination_routes import DestinationRoutes, NextHops
from controller_app.compiler.group_table_limits import get_bucket_limit
from controller_app.compiler.intent import IngressRoutes, RoutingIntent
from controller_app.compiler.labels import LabelAllocator, LabelsExhaustedError
from controller_app.compiler.pairs import SharedEntry
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import GroupBucket, LabelBranch, build_shared_bucket
from controller_app.model.topology import Arc
from splitcore.dataplane.fallback_routes import weight_paths


def can_share_groups(switch: int, features: SwitchFeatures, intent: RoutingIntent) -> bool:
    """Return whether the idle pairs of `switch` may share groups.

    Shared groups are not fitted to a switch's limits, so none may be within reach.
    """
    settings = intent.settings
    return (
        intent.destination_routes is not None
        and bool(settings.measure or settings.demands)  # Otherwise no pair is known to be idle.
        and min(features.max_groups, len(settings.groups)) >= 2 * len(intent.edge_switches)
        and (features.max_group_buckets or settings.p) >= settings.p
        and not settings.switch_max_buckets  # A transit switch may have the limit.
        and get_bucket_limit(switch, features, settings) is None
        and not bucket_replication.is_required(features, settings)
    )


@lru_cache(maxsize=16384)
def _select_buckets(
    next_hops: NextHops, bottlenecks: tuple[float, ...], p: int | None, rotation: int
) -> tuple[tuple[Arc, ...], tuple[int, ...], tuple[GroupBucket, ...]]:
    """Return the arcs in use, their far ends and their buckets, as `get_split` weights them.

    `bottlenecks` are those of the paths after each arc.
    """
    sizes = map(min, bottlenecks, next_hops.capacities, strict=True)
    paths = [((arc,), size) for arc, size in zip(next_hops.arcs, sizes, strict=True)]
    weights = {arc: weight for (arc,), weight in sorted(weight_paths(paths, p, rotation))}
    buckets = tuple(build_shared_bucket(weight, arc.src_port) for arc, weight in weights.items())
    return tuple(weights), tuple(arc.dst for arc in weights), buckets


class SharedRouter:
    """Builds the `SharedEntry` of each idle pair, and caches them until the topology changes."""

    def __init__(self, labels: LabelAllocator) -> None:
        self.labeler = DestinationLabeler(labels)
        self._intent: RoutingIntent | None = None
        self._routes: DestinationRoutes

    def build_entries(
        self, source: int, targets: Collection[int], intent: RoutingIntent
    ) -> dict[int, SharedEntry]:
        """Return the entries by target. A pair that needs a group of its own has none."""
        if not targets or intent.destination_routes is None:
            return {}
        if not (self._intent and intent.has_same_default_routes(self._intent)):
            self._routes = intent.destination_routes
            reserve, _ = intent.settings.get_label_budgets(len(intent.edge_switches))
            self.labeler.set_routes(self._routes, reserve)
        self._intent = intent
        p = intent.default_granularity
        return {
            target: entry for target in targets if (entry := self._build_entry(source, target, p))
        }

    def _build_entry(self, source: int, target: int, p: int | None) -> SharedEntry | None:
        next_hops = self._routes.get_next_hops(source, target)
        if next_hops is None:
            return None
        bottlenecks = self._routes.get_bottlenecks(next_hops.neighbors, target)
        rotation = (source + target) % len(bottlenecks)
        arcs, neighbors, buckets = _select_buckets(next_hops, bottlenecks, p, rotation)
        if len(buckets) < 2:  # A single first hop needs a backup, which a group cannot share.
            return None
        try:
            hops = self.labeler.get_hops(neighbors, target)
        except LabelsExhaustedError:
            return None
        return SharedEntry(buckets, tuple(map(LabelBranch, arcs, hops, strict=True)))

    def get_transit_switches(self, intent: RoutingIntent) -> set[int]:
        """Return the switches that have a destination label for the routes of `intent`."""
        is_current = self._intent and intent.has_same_default_routes(self._intent)
        return self.labeler.transit_switches if is_current else set()

    def find_broken_pairs(
        self, ingress: Mapping[int, IngressRoutes], failed_arcs: Collection[Arc]
    ) -> dict[int, set[int]]:
        """Return, by source, the targets whose shared entry has a path over `failed_arcs`."""
        is_broken = cache(lambda hop: self.labeler.crosses_arcs(hop, failed_arcs))
        affected_targets = self.labeler.find_affected_targets(failed_arcs)
        tails = {arc.src for arc in failed_arcs}
        broken = {}
        for source, routes in ingress.items():
            entries = routes.shared_entries
            if targets := {
                target
                for target in (entries if source in tails else entries.keys() & affected_targets)
                for arc, hop in entries[target].branches
                if is_broken(hop) or (source in tails and arc in failed_arcs)
            }:
                broken[source] = targets
        return broken
