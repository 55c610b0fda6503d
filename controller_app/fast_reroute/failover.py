"""Fast-failover rules, which are merged over the primary paths' rules.

A failover group replaces an output action. While the port is live it outputs there; otherwise it
sets the backup's label and outputs on the backup's port.

- At a transit switch, higher-priority flow entries shadow a label's entry and use these groups.
- At the ingress, a pair's buckets and the flood entries chain to them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

from controller_app.model import pipeline
from controller_app.model.rules import (
    IN_PORT,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    GroupType,
    LabelBranch,
    MeterEntry,
    Rule,
    RuleKey,
    Urgency,
    build_match,
)
from splitcore.dataplane.backups import get_lane

OutputKey = tuple[int, int]  # a port, and the label that a packet leaves it with
_BACKUP_FIELDS: dict[str, Any] = {"urgency": Urgency.BACKGROUND, "optional": True}


def get_output_key(branch: LabelBranch) -> OutputKey:
    """Return the output port and label of `branch`."""
    return branch.arc.src_port, branch.hop.label


def build_buckets(port: int, backup: LabelBranch, is_hairpin: bool) -> tuple[GroupBucket, ...]:
    """Return a failover group's buckets. A hairpin backup needs IN_PORT, because a switch drops a
    plain output to the ingress port.
    """
    backup_port = backup.arc.src_port
    bypass = (
        FlowAction("label", backup.hop.label),
        FlowAction("output", IN_PORT if is_hairpin else backup_port),
    )
    return _build_primary_bucket(port), GroupBucket(bypass, watch_port=backup_port)


@lru_cache(maxsize=4096)
def _build_primary_bucket(port: int) -> GroupBucket:
    return GroupBucket((FlowAction("output", port),), watch_port=port)


def build_group(group_id: int, buckets: tuple[GroupBucket, ...], backup: LabelBranch) -> GroupEntry:
    """Return the failover group with `buckets` from `build_buckets`."""
    return GroupEntry(group_id, buckets, (backup,), type=GroupType.FAST_FAILOVER, **_BACKUP_FIELDS)


def build_shadow_flow(
    arrival: LabelBranch, groups: Mapping[OutputKey, int], by_port: bool
) -> FlowEntry:
    """Return the flow entry that forwards a label through `groups`, for one ingress port or its
    lane.

    It depends on `arrival`, so it is installed after the path and deleted before the label.
    """
    arc, hop = arrival
    label = VLAN_PRESENT | hop.label
    if by_port:
        kind = pipeline.HOP_FROM_PORT
        fields = build_match(vlan_vid=label, in_port=arc.dst_port)
    else:
        kind = pipeline.HOP_IN_LANE
        fields = build_match(vlan_vid=label, metadata=get_lane(arc.src))
    actions = _replace_outputs_with_groups(hop.flow.actions, groups)
    return FlowEntry(
        kind.table,
        kind.priority,
        fields,
        actions,
        goto=hop.flow.goto,
        tag=hop.flow.tag,
        path_dependencies=(arrival,),
        **_BACKUP_FIELDS,
    )


def is_failover(rule: Rule | None) -> bool:
    """Return whether a rule is a failover group."""
    return isinstance(rule, GroupEntry) and rule.type == GroupType.FAST_FAILOVER


def is_backup(rule: Rule) -> bool:
    """Return whether `rule` is a backup rule: a failover group or a shadow flow entry."""
    if isinstance(rule, FlowEntry):
        return pipeline.HOP_IN_LANE.matches_flow(rule) or pipeline.HOP_FROM_PORT.matches_flow(rule)
    return is_failover(rule)


def mark_backup(rule: Rule) -> Rule:
    """Return `rule`, declared optional and least urgent if it is a backup rule."""
    if rule.optional or isinstance(rule, MeterEntry) or not is_backup(rule):
        return rule
    return replace(rule, **_BACKUP_FIELDS)


def needs_ingress_backup(rule: Rule) -> bool:
    """Return whether an ingress rule needs backups. A group with two or more ports protects
    itself."""
    return isinstance(rule, FlowEntry) or all(
        arc == rule.path_dependencies[0].arc for arc, _ in rule.path_dependencies
    )


def add_failover(rule: Rule, groups: Mapping[OutputKey, int]) -> Rule:
    """Return the ingress `rule` with each output that has a failover group in `groups` chained to
    it.
    """
    if isinstance(rule, MeterEntry) or not needs_ingress_backup(rule):
        return rule
    if not any(get_output_key(branch) in groups for branch in rule.path_dependencies):
        return rule
    if isinstance(rule, FlowEntry):
        return replace(rule, actions=_replace_outputs_with_groups(rule.actions, groups))
    chained = {bucket: _chain_bucket(bucket, groups) for bucket in set(rule.buckets)}
    return replace(rule, buckets=tuple(map(chained.__getitem__, rule.buckets)))


def strip_failover(rule: Rule, rules: Mapping[RuleKey, Rule]) -> Rule:
    """Undo `add_failover`. `rules` contains the failover groups."""
    ports = _get_watched_ports(rule, rules)
    if isinstance(rule, MeterEntry) or not ports:
        return rule
    if isinstance(rule, GroupEntry):
        return replace(rule, buckets=tuple(bucket.without_backup for bucket in rule.buckets))
    actions = (
        FlowAction("output", ports[action]) if action in ports else action
        for action in rule.actions
    )
    return replace(rule, actions=tuple(actions))


def iter_failover_groups(
    rule: Rule, rules: Mapping[RuleKey, Rule]
) -> Iterator[tuple[OutputKey, int]]:
    """Yield each output key of `rule` that has a failover group, with the group's id."""
    ports = _get_watched_ports(rule, rules)
    if isinstance(rule, MeterEntry) or not ports:
        return
    for action_holder in rule.buckets if isinstance(rule, GroupEntry) else [rule]:
        for previous_action, action in pairwise(action_holder.actions):
            if previous_action.kind == "label" and action in ports:
                yield (ports[action], previous_action.value), action.value


def _get_watched_ports(rule: Rule, rules: Mapping[RuleKey, Rule]) -> dict[FlowAction, int]:
    """Return the primary port of each failover group that `rule` uses."""
    ports = {}
    for key in rule.local_dependencies:
        group = rules.get(key)
        if isinstance(group, GroupEntry) and is_failover(group) and group.buckets:
            ports[FlowAction("group", group.id)] = group.buckets[0].watch_port or 0
    return ports


def _replace_outputs_with_groups(
    actions: tuple[FlowAction, ...], groups: Mapping[OutputKey, int]
) -> tuple[FlowAction, ...]:
    """Replace each output that follows a label by its failover group, if it has one."""
    changed = list(actions)
    for index, (previous_action, action) in enumerate(pairwise(actions), 1):
        if (previous_action.kind, action.kind) == ("label", "output") and (
            action.value,
            previous_action.value,
        ) in groups:
            changed[index] = FlowAction("group", groups[action.value, previous_action.value])
    return tuple(changed)


def _chain_bucket(bucket: GroupBucket, groups: Mapping[OutputKey, int]) -> GroupBucket:
    """Chain `bucket` to its failover group. It is live if its port or group is; `watch_port` stays
    to record the output port.
    """
    actions = _replace_outputs_with_groups(bucket.actions, groups)
    if actions == bucket.actions:
        return bucket
    return bucket._replace(actions=actions, watch_group=actions[-1].value)
