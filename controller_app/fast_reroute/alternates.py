"""Protects destination labels by loop-free alternates: second next hops at the same hop count.

Both next hops take the same label, so all destinations with the same two ports share one failover
group, and no backup labels are needed.
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace

from controller_app.compiler.labels import LabelAllocator
from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.fast_reroute import failover
from controller_app.model.rules import (
    FlowAction,
    FlowEntry,
    GroupEntry,
    GroupType,
    Rule,
    RuleKey,
    allocate_id,
    build_shared_bucket,
)
from controller_app.reconciler.batches import RuleReconciler


class AlternateStage(CompilerStage):
    """Chains each label flow entry that has an alternate to a shared failover group."""

    def __init__(
        self,
        labels: LabelAllocator,
        reconciler: RuleReconciler,
        is_suspended: Callable[[int], bool],
    ) -> None:
        self._labels = labels
        self._reconciler = reconciler
        self._is_suspended = is_suspended
        self._id_ranges: dict[int, range] = {}  # of the switches that may have failover groups
        self._groups: dict[int, dict[tuple[int, ...], GroupEntry]] = {}  # by switch and ports
        # by switch and key: the plain flow entry, the group id, and the chained flow entry
        self._chained: dict[int, dict[RuleKey, tuple[FlowEntry, int, FlowEntry]]] = {}

    def compile_rules(self, context: SwitchContext) -> Iterable[Rule]:
        """Record whether the switch may have failover groups. It gets them in `rewrite_rules`."""
        settings = context.intent.settings
        is_enabled = settings.backups and context.features.supports_failover
        self._id_ranges[context.switch] = settings.groups if is_enabled else range(0)
        return ()

    def rewrite_rules(self, switch: int, rules: dict[RuleKey, Rule]) -> dict[RuleKey, Rule]:
        """Return `rules` with the failover groups, and with the flow entries chained to them."""
        previous = self._chained.pop(switch, {})
        previous_groups = self._groups.pop(switch, {})
        if not self._id_ranges.get(switch) or self._is_suspended(switch):
            return rules
        flows = [f for f in self._labels.flows[switch].values() if len(f.path_dependencies) > 1]
        if not flows:
            return rules
        ports = [tuple([arc.src_port for arc, _ in flow.path_dependencies]) for flow in flows]
        groups = previous_groups
        if groups.keys() != set(ports) or any(rules.get(g.key, g) != g for g in groups.values()):
            groups = self._allocate_groups(switch, sorted(set(ports)), rules)
        self._groups[switch] = groups
        chained = self._chained[switch] = {}
        for flow, group in zip(flows, map(groups.get, ports), strict=True):
            if group is None:
                continue
            entry = previous.get(flow.key)
            if not (entry and entry[0] is flow and entry[1] == group.id):
                actions = flow.actions[0], FlowAction("group", group.id)
                entry = flow, group.id, replace(flow, actions=actions)
            chained[flow.key] = entry
        return (
            rules
            | {group.key: group for group in groups.values()}
            | {key: flow for key, (_, _, flow) in chained.items()}
        )

    def _allocate_groups(
        self, switch: int, port_pairs: Iterable[tuple[int, ...]], rules: dict[RuleKey, Rule]
    ) -> dict[tuple[int, ...], GroupEntry]:
        """Return a group for each of `port_pairs` while ids last. A known group keeps its id."""
        known = self._reconciler.switches[switch].iter_all_rules()
        used = {rule.id: rule for rule in (*known, *rules.values()) if isinstance(rule, GroupEntry)}
        existing_ids = {g.buckets: g.id for g in used.values() if failover.is_failover(g)}
        used_ids = set(used)
        groups = {}
        for ports in port_pairs:
            buckets = tuple(build_shared_bucket(0, port) for port in ports)
            group_id = existing_ids.get(buckets)
            if group_id is None:
                seed = zlib.crc32(repr(ports).encode())
                group_id = allocate_id(self._id_ranges[switch], seed, used_ids)
            if group_id is not None:
                group = GroupEntry(group_id, buckets, type=GroupType.FAST_FAILOVER, optional=True)
                groups[ports] = group
        return groups
