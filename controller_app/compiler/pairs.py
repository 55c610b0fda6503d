"""The rules that forward a pair's traffic: its flow entry, its SELECT group and its meter."""

import zlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from controller_app.compiler import bucket_replication, weights
from controller_app.compiler.buckets import encode_slots, encode_weighted
from controller_app.compiler.id_allocator import IdAllocator
from controller_app.compiler.labels import build_branch_actions
from controller_app.compiler.packet_in_meters import get_meter_owner
from controller_app.model import aliases, pipeline
from controller_app.model.messages import SwitchFeatures
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    PUSH,
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    GroupType,
    LabelBranch,
    MeterEntry,
    RuleKey,
    build_match,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Path, Split

# Meter burst size, in seconds at the metered rate, because TCP sends in bursts.
BURST_SECONDS = 0.2
MIN_BURST = 120  # kilobits: ten full frames
MAX_KILOBITS = 2**32 - 1  # maximum meter rate in OpenFlow, in kb/s


@dataclass(frozen=True, slots=True)
class PairForwardingEntry:
    """How the ingress switch treats one pair. With no split, the pair's traffic is dropped."""

    split: Split
    branches: tuple[LabelBranch, ...]  # the start of each path
    grouped: bool = True  # without a group the split has one path
    precise: bool = False
    rate_limit: float | None = None  # Mb/s
    slots: tuple[int, ...] = ()  # the path index of each hash slot, if there is one bucket per slot
    replicated: bool = False  # every bucket has weight 1
    _group: GroupEntry | None = field(default=None, init=False, repr=False, compare=False)  # cache

    @property
    def buckets(self) -> tuple[GroupBucket, ...]:
        """The buckets that implement the split. Replication is the shortest exact slot layout."""
        if self.slots:
            return encode_slots(self.slots, self.branches)
        if self.replicated:
            copies = enumerate(bucket_replication.get_replica_counts(self.split))
            return encode_slots((path for path, n in copies for _ in range(n)), self.branches)
        alpha = tuple(weight for _, weight in self.split)
        path_weights = weights.compute_precise_weights(alpha) if self.precise else enumerate(alpha)
        return encode_weighted(path_weights, self.branches)

    def build_group(self, group_id: int) -> GroupEntry:
        """Return the pair's group, under this id.

        An unchanged pair gets the same object again, which the reconciler skips without comparing.
        """
        if self._group is None or self._group.id != group_id:
            group = GroupEntry(group_id, self.buckets, self.branches, self.split, self.slots)
            object.__setattr__(self, "_group", group)
            return group
        return self._group


def _follow_branch(branch: LabelBranch) -> Path:
    arc, hop = branch
    return (arc, *_follow_branch(hop.branches[0])) if hop.branches else (arc,)


class SharedEntry(NamedTuple):
    """How the ingress switch treats an idle pair: it pushes the one label that all of `branches`
    have, and uses the shared group with these `buckets`.
    """

    buckets: tuple[GroupBucket, ...]
    branches: tuple[LabelBranch, ...]  # one for each bucket

    @property
    def split(self) -> Split:
        """The pair's paths and their weights. It is not stored, as idle pairs are many."""
        weighted = zip(self.branches, self.buckets, strict=True)
        return tuple((_follow_branch(branch), bucket.weight) for branch, bucket in weighted)

    def get_actions(self, group_id: int) -> tuple[FlowAction, ...]:
        """Return the actions of the pair's flow entry."""
        return PUSH, FlowAction("label", self.branches[0].hop.label), FlowAction("group", group_id)


def build_direct_flow(pair: FlowEntry, split: Split, first: LabelBranch) -> FlowEntry:
    """Have a pair's flow entry send down one path, with no group."""
    return replace(
        pair,
        actions=(PUSH, *build_branch_actions([first])),
        path_dependencies=(first,),
        split=split,
    )


@lru_cache(maxsize=16384)  # Most switches have the same flow entry for a target, and share it.
def _build_alias_flow(
    alias: int, tag: int, meter_id: int | None, group_id: int | None
) -> FlowEntry:
    actions = () if group_id is None else (FlowAction("group", group_id),)
    return pipeline.PAIR_ROUTE.build_flow(
        build_match(metadata=alias), actions, tag=tag, meter=meter_id
    )


class PairRules(NamedTuple):
    """The rules of one pair on its ingress switch."""

    meter: MeterEntry | None
    group: GroupEntry | None
    flow: FlowEntry


class PairRuleBuilder:
    """Builds one switch's pair rules, reusing the ids in `known_flows`.

    The shared groups and the failover groups among `known_groups` keep their ids too.
    """

    def __init__(
        self,
        features: SwitchFeatures,
        settings: ControllerSettings,
        known_flows: Iterable[FlowEntry],
        known_groups: Iterable[GroupEntry],
    ) -> None:
        flows = [
            flow
            for flow in known_flows
            if flow.meter is not None or flow.table in (PipelineTable.PAIR, PipelineTable.DELIVER)
        ]
        pairs = [
            (aliases.get_target_fingerprint(flow), flow)
            for flow in flows
            if aliases.is_pair_flow(flow)
        ]
        metered = [
            (get_meter_owner(flow), flow.meter)
            for flow in flows
            if flow.table != PipelineTable.PAIR or pipeline.SLOW_PATH.matches_flow(flow)
        ]
        metered += [(fingerprint, flow.meter) for fingerprint, flow in pairs]
        self.meters = IdAllocator(
            settings.get_meter_id_range(features.max_meter_id), metered, features.foreign_meters
        )
        self._features = features
        group_ids: list[tuple[Hashable, int | None]] = [
            (pipeline.REPARSE, flow.group) for flow in flows if pipeline.REPARSE.matches_flow(flow)
        ]
        group_ids += [(fingerprint, flow.group) for fingerprint, flow in pairs]
        failover_group_ids = []
        for group in known_groups:
            if group.type == GroupType.FAST_FAILOVER:
                failover_group_ids.append(group.id)
            elif not group.split and group.is_shared:
                group_ids.append((group.buckets, group.id))
        self._shared_groups: dict[tuple[GroupBucket, ...], GroupEntry | None] = {}
        self._groups = IdAllocator(settings.groups, group_ids, failover_group_ids)
        existing_aliases = [
            (fingerprint, aliases.get_target_alias(flow)) for fingerprint, flow in pairs
        ]
        self._aliases = IdAllocator(aliases.DYNAMIC_ALIASES, existing_aliases)

    def allocate_reparse_group_id(self) -> int:
        """Return the id of the reparse group. It takes precedence over a pair's group."""
        return self._groups.preempt_for(pipeline.REPARSE, seed=-1)

    def allocate_prehash_group_id(self) -> int | None:
        """Return the id of the group that hashes MAC addresses, or None if no id is free.

        The reparse group cannot serve: UDP flows that pass it need the hash of the pairs' groups.
        """
        return self._groups.allocate_for(pipeline.ENCAPSULATED_PAIR, seed=-2)

    def reserve_group_ids(self, ids: Iterable[int]) -> None:
        """Give no new group one of `ids`, which may have come into use since construction."""
        self._groups.reserve_ids(ids)

    def _build_pair_flow(
        self, target: int, meter_id: int | None = None, group_id: int | None = None
    ) -> FlowEntry:
        if target < aliases.DYNAMIC_ALIASES.start:
            return _build_alias_flow(target, 0, meter_id, group_id)
        fingerprint = aliases.compute_fingerprint(target)
        alias = self._aliases.allocate_for(fingerprint, fingerprint) or target
        return _build_alias_flow(alias, fingerprint, meter_id, group_id)

    def get_flow_key(self, target: int) -> RuleKey:
        """Return the key of a pair's flow entry."""
        return self._build_pair_flow(target).key

    def get_goto_instructions(self, target: int) -> dict[str, Any]:
        """Return the instructions that lead to the flow entry of a pair."""
        return {
            "goto": PipelineTable.PAIR,
            "metadata": aliases.get_target_alias(self._build_pair_flow(target)),
        }

    def build_rules(self, target: int, entry: PairForwardingEntry) -> PairRules:
        """Return a pair's rules, omitting the meter or group if no id is available for it."""
        if not entry.split:
            return PairRules(None, None, self._build_pair_flow(target))
        meter = self._build_meter(target, entry.rate_limit)
        meter_id = meter.id if meter else None
        group_id = (
            self._groups.allocate_for(aliases.compute_fingerprint(target), target)
            if entry.grouped
            else None
        )
        flow = self._build_pair_flow(target, meter_id, group_id)
        if group_id is None:
            return PairRules(
                meter, None, build_direct_flow(flow, entry.split[:1], entry.branches[0])
            )
        return PairRules(meter, entry.build_group(group_id), flow)

    def build_shared_rules(self, target: int, entry: SharedEntry) -> PairRules:
        """Return an idle pair's rules. It uses one path if no id is available for the group."""
        if (group := self._shared_groups.get(entry.buckets)) is None:
            group = self._shared_groups[entry.buckets] = self._build_shared_group(entry.buckets)
        if group is None:
            flow = build_direct_flow(self._build_pair_flow(target), (), entry.branches[0])
        else:
            base = self._build_pair_flow(target)
            flow = pipeline.PAIR_ROUTE.build_flow(
                base.match,
                entry.get_actions(group.id),
                tag=base.tag,
                path_dependencies=entry.branches,
            )
        return PairRules(None, group, flow)

    def _build_shared_group(self, buckets: tuple[GroupBucket, ...]) -> GroupEntry | None:
        seed = zlib.crc32(repr([(b.watch_port, b.weight) for b in buckets]).encode())
        group_id = self._groups.allocate_for(buckets, seed)
        return None if group_id is None else GroupEntry(group_id, buckets)

    def _build_meter(self, target: int, rate_limit: float | None) -> MeterEntry | None:
        # A packet rate cannot enforce a bit rate.
        if rate_limit is None or not self._features.bit_meters:
            return None
        meter_id = self.meters.allocate_for(aliases.compute_fingerprint(target), target)
        if meter_id is None:
            return None
        kilobits = min(max(1, round(rate_limit * 1000)), MAX_KILOBITS)
        burst = max(MIN_BURST, round(kilobits * BURST_SECONDS))
        return MeterEntry(meter_id, kilobits, burst if self._features.meter_bursts else 0)
