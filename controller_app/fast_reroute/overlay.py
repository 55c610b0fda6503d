"""The backup rules of one switch, and the allocation of their failover groups."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from controller_app.compiler import group_table_limits
from controller_app.compiler.labels import LABEL_BITS, make_label_key
from controller_app.fast_reroute import failover
from controller_app.fast_reroute.failover import OutputKey
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import (
    VLAN_PRESENT,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    LabelBranch,
    Rule,
    RuleKey,
    Urgency,
    allocate_id,
)
from controller_app.model.settings import ControllerSettings


@dataclass(frozen=True)
class BackupOverlay:
    """What backups add to one switch's rules."""

    rules: Mapping[RuleKey, Rule] = field(default_factory=dict)
    # the failover group id of each ingress output
    first_hops: Mapping[OutputKey, int] = field(default_factory=dict)
    # The branches of those outputs, whose labels must stay allocated.
    protected: tuple[LabelBranch, ...] = field(default=(), compare=False)
    inherited: bool = False  # read from the switch, so its rules have no path dependencies

    @classmethod
    def from_installed(cls, installed: Mapping[RuleKey, Rule]) -> BackupOverlay:
        """Return the backups that an earlier controller has left on a switch."""
        rules = {key: rule for key, rule in installed.items() if failover.is_backup(rule)}
        others = (rule for key, rule in installed.items() if key not in rules)
        first_hops = dict(
            group_ref for rule in others for group_ref in failover.iter_failover_groups(rule, rules)
        )
        return cls(rules, first_hops, inherited=bool(rules))

    def merge_over(
        self, rules: dict[RuleKey, Rule], ingress_rule_keys: Iterable[RuleKey]
    ) -> dict[RuleKey, Rule]:
        """Return `rules` merged with these backups, with the `ingress_rule_keys` chained to
        them."""
        merged = {**rules, **self.rules}
        for key in ingress_rule_keys if self.first_hops else ():
            merged[key] = failover.add_failover(rules[key], self.first_hops)
        # A shadow flow entry has the higher priority, so it must follow its label's new next hop.
        for label_key, shadow in self._destination_shadows:
            flow = rules.get(label_key)
            if (
                isinstance(flow, FlowEntry)
                and flow.path_dependencies
                and flow.tag == shadow.tag
                and flow.actions != shadow.actions
            ):
                merged[shadow.key] = replace(
                    shadow,
                    actions=flow.actions,
                    path_dependencies=flow.path_dependencies,
                    urgency=Urgency.ROUTE,
                )
        return merged

    @cached_property
    def _destination_shadows(self) -> list[tuple[RuleKey, FlowEntry]]:
        """Each shadow flow entry of a destination label, without its failover group, after the key
        of that label. Only such a label is modified in place, and its tag ends with its number.
        """
        shadows = []
        for rule in self.rules.values():
            if not isinstance(rule, FlowEntry):
                continue
            label = rule.tag % 2**LABEL_BITS
            if ("vlan_vid", VLAN_PRESENT | label) in rule.match:
                shadow = failover.strip_failover(rule, self.rules)
                assert isinstance(shadow, FlowEntry)
                shadows.append((make_label_key(label), shadow))
        return shadows


class FailoverGroupAllocator:
    """Allocates one switch's failover groups within the capacity left by `primary_rules`.

    `ungrouped_pair_count` more pairs are waiting for a group. A group in `known_rules` keeps its
    id.
    """

    def __init__(
        self,
        switch: int,
        features: SwitchFeatures,
        settings: ControllerSettings,
        primary_rules: Iterable[Rule],
        ungrouped_pair_count: int,
        known_rules: Iterable[Rule],
    ) -> None:
        self.allocated: dict[tuple[GroupBucket, ...], GroupEntry] = {}
        self._id_range = settings.groups
        pair_groups = [rule for rule in primary_rules if isinstance(rule, GroupEntry)]
        known_groups = [rule for rule in known_rules if isinstance(rule, GroupEntry)]
        self._existing_groups = {
            group.buckets: group for group in known_groups if failover.is_failover(group)
        }
        self._id_by_request: dict[tuple[int, LabelBranch, bool], int | None] = {}
        self._used_ids = {group.id for group in pair_groups + known_groups}
        self._max_groups = min(features.max_groups, len(settings.groups))
        self._capacity = self._max_groups - len(pair_groups) - ungrouped_pair_count
        used_count = sum(len(group.buckets) for group in pair_groups)
        budget = group_table_limits.BucketBudget(switch, features, settings, used_count)
        self._capacity = int(min(self._capacity, budget.spare / 2))

    def allocate_group(self, port: int, backup: LabelBranch, is_hairpin: bool) -> int | None:
        """Return the id of the failover group from `port` to `backup`, or None if the switch is
        full.
        """
        request = port, backup, is_hairpin
        if request not in self._id_by_request:
            self._id_by_request[request] = self._add_group(*request)
        return self._id_by_request[request]

    def _add_group(self, port: int, backup: LabelBranch, is_hairpin: bool) -> int | None:
        buckets = failover.build_buckets(port, backup, is_hairpin)
        if group := self.allocated.get(buckets):
            return group.id
        if len(self.allocated) >= self._capacity:
            return None
        group = self._existing_groups.get(buckets)
        group_id = group.id if group else None
        # Obsolete groups use capacity until they have been deleted.
        if group_id is None and len(self._used_ids) < self._max_groups:
            seed = zlib.crc32(repr((port, failover.get_output_key(backup), is_hairpin)).encode())
            group_id = allocate_id(self._id_range, seed, self._used_ids)
        if group_id is None:
            return None
        # The reconciler skips a rule that is the installed object.
        if not (group and group.path_dependencies == (backup,)):
            group = failover.build_group(group_id, buckets, backup)
        self.allocated[buckets] = group
        return group_id
