"""Labels that name a destination and a hop count, and have one number on all their switches.

An ingress switch can therefore push the label first and then use a group that all destinations
share. Unlike a path's label, a destination label is modified in place when its next hop changes.
It is always swapped for a label with a lower hop count, so no mixture of rules can loop.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache

from controller_app.compiler.destination_routes import DestinationRoutes
from controller_app.compiler.labels import (
    LABEL_BITS,
    LabelAllocator,
    LabelsExhaustedError,
    build_label_flow,
)
from controller_app.model import aliases, pipeline
from controller_app.model.rules import FlowEntry, LabelBranch, LabelHop
from controller_app.model.topology import Arc


@lru_cache(maxsize=16384)
def _compute_tag_prefix(target: int, hop_count: int) -> int:
    """Return a hash that fills the 48-bit cookie tag, except for the label in its low bits."""
    digest = hashlib.blake2b(f"{hop_count} hops to {target}".encode(), digest_size=6).digest()
    return int.from_bytes(digest, "big") >> LABEL_BITS << LABEL_BITS


class DestinationLabeler:
    """Numbers the destination labels, and builds their hops on demand. Call `set_routes` first."""

    def __init__(self, labels: LabelAllocator) -> None:
        self._labels = labels
        self._numbers: dict[int, int] = {}  # by tag prefix
        # by tag: the switches that may have sent the label since it was allocated
        self._senders: dict[int, set[int]] = defaultdict(set)
        self._pending_senders: list[tuple[int, list[int]]] = []
        # The switches whose installed rules send a label. The key is that label, after the target's
        # fingerprint for a pair's flow entry, or after the tag prefix for a label's.
        self._imported_senders: dict[tuple[int, int], set[int]] = defaultdict(set)
        # the latest version of each hop, by switch and then by label
        self._hops: dict[int, dict[int, LabelHop]] = defaultdict(dict)
        self.transit_switches: set[int] = set()  # those with a hop of the current routes

    def import_senders(self, switch: int, flows: Iterable[FlowEntry]) -> None:
        """Record the destination labels that the `flows` installed on `switch` may send."""
        for flow in flows:
            if aliases.is_pair_flow(flow):
                owner = aliases.get_target_fingerprint(flow)
            elif pipeline.LABEL_HOP.matches_flow(flow):
                owner = flow.tag >> LABEL_BITS << LABEL_BITS
                if owner not in self._labels.imported_labels:
                    continue
            else:
                continue
            for kind, label in flow.actions:
                if kind == "label":
                    self._imported_senders[owner, label].add(switch)

    def set_routes(self, routes: DestinationRoutes, reserved_labels: int) -> None:
        """Label `routes` from now on, leaving `reserved_labels` free on each switch."""
        self._labels.reserve_destination_labels()
        self._routes = routes
        self._reserved_labels = reserved_labels
        self._pending_senders = []
        self._tags: dict[tuple[int, int], int | None] = {}  # by target and hop count
        self._claimed: dict[int, set[int]] = defaultdict(set)  # the switches of each label
        self._cache: dict[tuple[tuple[int, ...], int], tuple[LabelHop, ...]] = {}
        self._sweep_count = self._labels.sweep_count
        self.transit_switches = set()

    def commit_routes(self) -> None:
        """Record that the hops built so far may be installed. During a takeover they are not."""
        while self._pending_senders:
            tag, switches = self._pending_senders.pop()
            self._senders[tag].update(switches)

    def get_hops(self, switches: tuple[int, ...], target: int) -> tuple[LabelHop, ...]:
        """Return the hop to `target` on each of `switches`. Raises LabelsExhaustedError."""
        if self._sweep_count != self._labels.sweep_count:  # A cached hop may have been freed.
            self._sweep_count = self._labels.sweep_count
            self._cache = {}
        if (hops := self._cache.get((switches, target))) is None:
            if len(switches) == 1:
                hops = (self._build_hop(switches[0], target),)
            else:
                hops = tuple([self.get_hops((switch,), target)[0] for switch in switches])
            self._cache[switches, target] = hops
        return hops

    def _build_hop(self, switch: int, target: int) -> LabelHop:
        if switch == target:
            return self._labels.get_last_hop(switch)
        next_hops = self._routes.get_next_hops(switch, target)
        assert next_hops
        # The second branch is the alternate, which `fast_reroute.alternates` protects the first by.
        branches = tuple(
            [
                LabelBranch(arc, self.get_hops((arc.dst,), target)[0])
                for arc in next_hops.select_arcs(target)
            ]
        )
        tag = self._get_tag(target, next_hops.hop_count)
        label = tag % 2**LABEL_BITS
        hop = self._hops[switch].get(label)
        if not (hop and hop.flow.tag == tag and hop.flow.path_dependencies == branches):
            flow = build_label_flow(label, branches[:1], False, tag)
            flow = replace(flow, path_dependencies=branches)
            hop = LabelHop(switch, label, branches[:1], flow, branches[0].hop.egress_switches)
        self._labels.define_label(hop, self._reserved_labels)
        self._hops[switch][label] = hop
        self.transit_switches.add(switch)
        return hop

    def _get_tag(self, target: int, hop_count: int) -> int:
        """Return the cookie tag of the label for `target` at `hop_count`."""
        key = target, hop_count
        if key not in self._tags:
            self._tags[key] = self._allocate_tag(target, hop_count)
        if (tag := self._tags[key]) is None:
            raise LabelsExhaustedError("no label is free on all switches of a destination label")
        return tag

    def _allocate_tag(self, target: int, hop_count: int) -> int | None:
        """Keep the label's number if that is safe, or else take one that its switches have free."""
        prefix = _compute_tag_prefix(target, hop_count)
        receivers, switches, senders = (
            self._routes.get_switches_at(hop_count + offset, target) for offset in (-1, 0, 1)
        )

        def is_available(label: int, tag: int | None = None) -> bool:
            return self._claimed[label].isdisjoint(switches) and self._labels.is_available(
                label, switches, tag
            )

        label = self._numbers.get(prefix, self._labels.imported_labels.get(prefix))
        if label is not None:
            fingerprint = aliases.compute_fingerprint(target)
            for owner in fingerprint, _compute_tag_prefix(target, hop_count + 1):
                self._senders[prefix | label].update(self._imported_senders.pop((owner, label), ()))
        # A former sender must not become a next hop. Until its own rules change, its packets would
        # have to leave by their ingress port, and a switch drops those.
        if not (
            label is not None
            and is_available(label, prefix | label)
            and self._senders[prefix | label].isdisjoint(receivers)
        ):
            candidates = self._labels.iter_destination_labels(prefix >> LABEL_BITS)
            if (new_label := next(filter(is_available, candidates), None)) is None:
                return None
            self._senders.pop(prefix | (label or 0), None)
            label = new_label
        self._numbers[prefix] = label
        self._claimed[label].update(switches)
        self._pending_senders.append((prefix | label, senders))
        return prefix | label

    def find_affected_targets(self, failed_arcs: Collection[Arc]) -> set[int]:
        """Return the destinations that have a hop over one of `failed_arcs`."""
        return {
            target
            for switch in {arc.src for arc in failed_arcs}
            for hop in self._hops[switch].values()
            if hop.branches[0].arc in failed_arcs
            for target in hop.egress_switches
        }

    def crosses_arcs(self, hop: LabelHop, arcs: Collection[Arc]) -> bool:
        """Return whether the path from `hop` has one of `arcs`, by each label's latest version."""
        while hop.branches:
            arc, hop = self._hops[hop.switch][hop.label].branches[0]
            if arc in arcs:
                return True
        return False
