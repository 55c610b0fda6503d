"""VLAN label allocation. On its switch, a label identifies a path suffix or a broadcast subtree.

A label's definition never changes while it is referenced, and every suffix is finite. So no packet
can loop under any mixture of old and new rules. `destination_labels` has the one exception.
"""

import hashlib
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain

from controller_app.model import pipeline
from controller_app.model.names import format_element
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    IN_PORT,
    POP,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    GroupBucket,
    LabelBranch,
    LabelHop,
    RuleKey,
    allocate_id,
    build_match,
    build_path_bucket,
)
from controller_app.model.topology import Arc, Path

LABEL_BITS = 12  # of a VLAN id
LABEL_GRACE_PERIOD = 3.0  # seconds that an unused label stays, for packets still in a queue

# A switch, the branches from it, whether it delivers too, whether this is part of a backup, and
# the ingress port if a branch leaves by it.
_LabelDefinition = tuple[int, tuple[LabelBranch, ...], bool, bool, int | None]


class LabelsExhaustedError(Exception):
    """All the labels of a switch are in use."""


def build_branch_actions(branches: Iterable[LabelBranch]) -> tuple[FlowAction, ...]:
    """Return the actions that send a labelled packet down each branch."""
    return tuple(
        action
        for arc, hop in branches
        for action in (FlowAction("label", hop.label), FlowAction("output", arc.src_port))
    )


def build_branch_bucket(first: LabelBranch, weight: int = 1) -> GroupBucket:
    """Return the bucket that labels a packet and sends it down a path."""
    return build_path_bucket(weight, first.hop.label, first.arc.src_port)


def build_label_flow(
    label: int,
    branches: tuple[LabelBranch, ...],
    delivers: bool,
    tag: int,
    hairpin_port: int | None = None,
) -> FlowEntry:
    """Return the flow entry that sends `label` down `branches`, and then delivers if `delivers`."""
    # A switch drops a plain output to the ingress port.
    actions = tuple(
        FlowAction("output", IN_PORT) if action == ("output", hairpin_port) else action
        for action in build_branch_actions(branches)
    ) + ((POP,) if delivers else ())
    goto = PipelineTable.DELIVER if delivers else None
    labelled = build_match(vlan_vid=VLAN_PRESENT | label)
    return pipeline.LABEL_HOP.build_flow(labelled, actions, goto=goto, tag=tag)


def make_label_key(label: int) -> RuleKey:
    """Return the key of a label's flow entry."""
    return pipeline.LABEL_HOP.build_key(build_match(vlan_vid=VLAN_PRESENT | label))


def _compute_cookie_tag(
    branches: tuple[LabelBranch, ...], delivers: bool, backup: bool, hairpin_port: int | None
) -> int:
    """Return a 48-bit hash of a label's definition, for the cookie of its flow entry."""
    definition = repr(([(tuple(arc), hop.flow.tag) for arc, hop in branches], delivers))
    definition += " as a backup" if backup else ""
    definition += "" if hairpin_port is None else f" from port {hairpin_port}"
    return int.from_bytes(hashlib.blake2b(definition.encode(), digest_size=6).digest(), "big")


def _get_egress_switches(
    switch: int, branches: tuple[LabelBranch, ...], delivers: bool
) -> frozenset[int]:
    if len(branches) == 1 and not delivers:
        return branches[0].hop.egress_switches
    local = frozenset([switch] if delivers else [])
    return local.union(*(hop.egress_switches for _, hop in branches))


@cache
def build_last_hop_flow(label_range: range) -> FlowEntry:
    """Return the flow entry of the first label, which means local delivery on every switch. Its tag
    identifies `label_range`.
    """
    return build_label_flow(label_range.start, (), True, label_range.start - 1)


class LabelAllocator:
    """Allocates labels, and frees those that have been unused for LABEL_GRACE_PERIOD."""

    def __init__(self, label_range: range) -> None:
        self._label_range = label_range[1:]
        self._last_hop = build_last_hop_flow(label_range)
        self.flows: dict[int, dict[RuleKey, FlowEntry]] = defaultdict(dict)
        # switches whose `flows` changed since `pop_changed_switches`
        self.changed: set[int] = set()
        self._hops: dict[_LabelDefinition, LabelHop] = {}
        self._newly_allocated: list[_LabelDefinition] = []  # allocated for the current path or tree
        self._hop_by_suffix: dict[tuple[int, Path], LabelHop] = {}
        self._label_by_tag: dict[int, dict[int, int]] = defaultdict(dict)  # switch, tag: label
        self._used_labels: dict[int, set[int]] = defaultdict(set)
        self._idle_since: dict[tuple[int, int], float] = {}
        self.sweep_count = 0  # of the sweeps that found unused labels
        # the installed destination labels, by their tag with the label's bits cleared
        self.imported_labels: dict[int, int] = {}
        self._path_range = self._label_range  # where other labels are allocated, until it is full

    def pop_changed_switches(self) -> set[int]:
        """Return the switches whose label flow entries have changed since the last call."""
        changed = self.changed
        self.changed = set()
        return changed

    def import_installed_labels(self, switch: int, flows: Iterable[FlowEntry]) -> None:
        """Reserve the labels installed on `switch`. The cookie tag identifies each label's
        definition.
        """
        for flow in flows:
            label = dict(flow.match).get("vlan_vid")
            if not pipeline.LABEL_HOP.matches_flow(flow) or not isinstance(label, int):
                continue
            label &= ~VLAN_PRESENT
            # A label outside the range is never reallocated, and is freed once it is unused.
            tag = flow.tag if label in self._label_range else -label
            known = label in self._used_labels[switch] or tag in self._label_by_tag[switch]
            if flow.key != self._last_hop.key and not known:
                self._used_labels[switch].add(label)
                self._label_by_tag[switch][tag] = label
                self.flows[switch][flow.key] = flow
                if tag % 2**LABEL_BITS == label:
                    self.imported_labels[tag - label] = label

    def reserve_destination_labels(self) -> None:
        """Allocate other labels from the lower half of the range first, because a destination label
        must be free on many switches.
        """
        self._path_range = self._label_range[: len(self._label_range) // 2]

    def iter_destination_labels(self, seed: int) -> Iterator[int]:
        """Yield the upper half of the range, starting at an offset set by `seed`."""
        labels = self._label_range[len(self._label_range) // 2 :]
        offset = seed % (len(labels) or 1)
        return chain(labels[offset:], labels[:offset])

    def is_available(self, label: int, switches: Iterable[int], tag: int | None) -> bool:
        """Return whether each of `switches` has `label` either free or allocated to `tag`."""
        return all(
            label not in self._used_labels[switch]
            or (tag is not None and self._label_by_tag[switch].get(tag) == label)
            for switch in switches
        )

    def define_label(self, hop: LabelHop, reserved_labels: int) -> None:
        """Allocate the label that `hop` has, or replace the flow entry of its previous version."""
        switch, flow = hop.switch, hop.flow
        used_labels = self._used_labels[switch]
        if flow.tag not in self._label_by_tag[switch]:
            free_count = len(self._label_range) - len(used_labels)
            if hop.label in used_labels or free_count <= reserved_labels:
                raise LabelsExhaustedError(f"switch {format_element(switch)} has too few labels")
            used_labels.add(hop.label)
            self._label_by_tag[switch][flow.tag] = hop.label
        self._idle_since.pop((switch, flow.tag), None)
        if self.flows[switch].get(flow.key) is not flow:
            self.flows[switch][flow.key] = flow
            self.changed.add(switch)

    def get_last_hop(self, switch: int) -> LabelHop:
        """Return the hop that delivers on `switch`."""
        return self._get_or_create_hop(switch, (), delivers=True)

    def label_path(self, path: Path, reserved_labels: int = 0) -> LabelBranch:
        """Label `path` and return its first branch, leaving `reserved_labels` free on each
        switch."""
        key = path[0].dst, path[1:]
        hop = self._hop_by_suffix.get(key)
        if hop is None:
            suffix: tuple[LabelBranch, ...] = ()
            self._newly_allocated.clear()
            for arc in reversed(path):
                suffix = (
                    LabelBranch(
                        arc, self._get_or_create_hop(arc.dst, suffix, not suffix, reserved_labels)
                    ),
                )
            hop = self._hop_by_suffix[key] = suffix[0].hop
        return LabelBranch(path[0], hop)

    def get_hops(self) -> Iterable[LabelHop]:
        """Return the hops in use, each after the hops that it leads to."""
        return self._hops.values()

    def label_tree(self, tree: Mapping[int, list[Arc]], hosts: set[int]) -> tuple[LabelBranch, ...]:
        """Return the branches at the root of a tree that is listed leaves first."""
        children: dict[int, tuple[LabelBranch, ...]] = {}
        branches: tuple[LabelBranch, ...] = ()
        self._newly_allocated.clear()
        for switch, arcs in tree.items():
            branches = children[switch] = tuple(
                LabelBranch(
                    arc, self._get_or_create_hop(arc.dst, children[arc.dst], arc.dst in hosts)
                )
                for arc in arcs
            )
        return branches

    def label_backup(
        self, arcs: Sequence[Arc], egress_switches: Container[int], reserved_labels: int
    ) -> LabelBranch:
        """Label a backup to `egress_switches` and return its first branch. `arcs` are listed from
        the root.

        It shares labels with other backups, but only the last-hop label with a path or tree.
        """
        children: dict[int, list[LabelBranch]] = defaultdict(list)
        self._newly_allocated.clear()
        for arc in reversed(arcs):
            is_hairpin = any(child.arc == arc.reverse for child in children[arc.dst])
            hop = self._get_or_create_hop(
                arc.dst,
                tuple(children[arc.dst]),
                arc.dst in egress_switches,
                reserved_labels,
                backup=True,
                hairpin_port=arc.dst_port if is_hairpin else None,
            )
            children[arc.src].append(LabelBranch(arc, hop))
        return children[arcs[0].src][-1]

    def _get_or_create_hop(
        self,
        switch: int,
        branches: tuple[LabelBranch, ...],
        delivers: bool,
        reserved_labels: int = 0,
        backup: bool = False,
        hairpin_port: int | None = None,
    ) -> LabelHop:
        definition = switch, branches, delivers, backup and bool(branches), hairpin_port
        hop = self._hops.get(definition)
        if hop:
            return hop
        if branches:
            tag = _compute_cookie_tag(branches, delivers, backup, hairpin_port)
            label = self._label_by_tag[switch].get(tag)
            used_labels = self._used_labels[switch]
            if label is None and not (
                reserved_labels and len(self._label_range) - len(used_labels) <= reserved_labels
            ):
                label = allocate_id(self._path_range, tag, used_labels) or allocate_id(
                    self._label_range, tag, used_labels
                )
            if label is None:
                self._roll_back_allocation()
                raise LabelsExhaustedError(
                    f"switch {format_element(switch)} has used all {len(self._label_range)} labels"
                )
            flow = build_label_flow(label, branches, delivers, tag, hairpin_port)
            hop = LabelHop(
                switch, label, branches, flow, _get_egress_switches(switch, branches, delivers)
            )
            if tag not in self._label_by_tag[switch]:
                self._newly_allocated.append(definition)
            self._label_by_tag[switch][tag] = label
            self._idle_since.pop((switch, tag), None)
            self.flows[switch][hop.flow.key] = hop.flow
            self.changed.add(switch)
        else:
            hop = LabelHop(
                switch, self._label_range.start - 1, (), self._last_hop, frozenset([switch])
            )
        self._hops[definition] = hop
        return hop

    def _roll_back_allocation(self) -> None:
        """Free the labels of a partly labeled path, which would otherwise be installed and freed
        repeatedly.
        """
        for definition in self._newly_allocated:
            hop = self._hops.pop(definition)
            self._free_label(hop.switch, hop.flow.tag)

    def _free_label(self, switch: int, tag: int) -> None:
        label = self._label_by_tag[switch].pop(tag)
        self._used_labels[switch].remove(label)
        self.flows[switch].pop(make_label_key(label), None)
        self.changed.add(switch)

    def reset_idle_timers(self) -> None:
        """Restart every label's grace period, because rules with unknown dependencies may
        use it."""
        self._idle_since.clear()

    def free_unused_labels(self, in_use: Iterable[tuple[LabelBranch, ...]], now: float) -> bool:
        """Free the labels unreachable from `in_use` for LABEL_GRACE_PERIOD. Return whether idle
        labels remain.
        """
        seen: set[LabelHop] = set()
        distinct = {id(branches): branches for branches in in_use}
        frontier = {branch.hop for branches in distinct.values() for branch in branches}
        while frontier:
            seen |= frontier
            frontier = {
                branch.hop
                for hop in frontier
                for branch in hop.flow.path_dependencies or hop.branches
            } - seen
        live = {(hop.switch, hop.flow.tag) for hop in seen}
        self._idle_since = {
            (switch, tag): self._idle_since.get((switch, tag), now)
            for switch, tags in self._label_by_tag.items()
            for tag in tags
            if (switch, tag) not in live
        }
        self.sweep_count += bool(self._idle_since)
        # An unused hop is dropped immediately. Its label stays reserved by tag, in case it is
        # needed again.
        if not seen.issuperset(self._hops.values()):
            self._hops = {key: hop for key, hop in self._hops.items() if hop in seen}
            self._hop_by_suffix = {
                key: hop for key, hop in self._hop_by_suffix.items() if hop in seen
            }
        for (switch, tag), since in list(self._idle_since.items()):
            if now - since >= LABEL_GRACE_PERIOD:
                self._free_label(switch, tag)
                del self._idle_since[switch, tag]
        return bool(self._idle_since)
