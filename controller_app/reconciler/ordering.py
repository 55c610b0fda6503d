"""Make-before-break ordering of rule changes.

A rule is sent only after all its dependencies are acknowledged: the downstream labels and fabric
ports, and the groups and meters that it uses. A rule is deleted only when no other uses it. Nothing
here modifies a record.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from controller_app.model import aliases
from controller_app.model.rules import (
    FlowEntry,
    GroupEntry,
    LabelBranch,
    LabelHop,
    Rule,
    RuleChange,
    RuleKey,
    make_group_key,
    make_meter_key,
)
from controller_app.model.topology import Arc
from controller_app.reconciler.records import SwitchRecord


class RuleFactories(NamedTuple):
    """Builds the rules that the reconciler needs besides the desired ones."""

    bootstrap_flow: FlowEntry  # installed on a switch that has no desired rules yet
    build_fabric_flow: Callable[[int], FlowEntry]  # what every path through a port depends on
    # Substitutes, sent while a dependency is missing:
    prune_failed_paths: Callable[[GroupEntry, Mapping[Arc, float]], GroupEntry | None]
    bypass_group: Callable[[FlowEntry, GroupEntry], FlowEntry]
    strip_optional_groups: Callable[[Rule, Mapping[RuleKey, Rule]], Rule]


class RuleDiff(NamedTuple):
    """The difference between some desired rules and a switch's installed rules."""

    changes: list[RuleChange]  # the additions and modifications that can be made now
    equal: list[Rule]  # already installed, but recorded without their path dependencies and split
    complete: bool  # all the rules are installed


class DependencyResolver:
    """Compares rules with the records, and caches which paths are fully installed."""

    def __init__(self, switches: Mapping[int, SwitchRecord], factories: RuleFactories) -> None:
        self._switches = switches
        self._factories = factories
        self._ready_hops: set[LabelHop] = set()  # installed, with all that they lead to
        self._open_arcs: set[Arc] = set()  # their far ends accept labelled frames

    def invalidate_path_cache(self) -> None:
        """Clear the cache of installed paths, because a label or a port may have changed."""
        self._ready_hops.clear()
        self._open_arcs.clear()

    def diff_rules(
        self,
        record: SwitchRecord,
        rules: Iterable[tuple[RuleKey, Rule]],
        working: Mapping[Arc, float],
    ) -> RuleDiff:
        """Return the changes that install `rules` on a switch, given the `working` arcs."""
        changes = []
        equal = []
        complete = True
        for key, rule in rules:
            old = record.installed.get(key)
            if old is rule:
                continue
            if old == rule:
                equal.append(rule)
                continue
            complete = False
            sendable = self._get_sendable_rule(record, rule, old, working)
            if sendable is not None and sendable != old:
                changes.append(RuleChange("add" if old is None else "modify", sendable))
        return RuleDiff(changes, equal, complete)

    def _get_sendable_rule(
        self, record: SwitchRecord, rule: Rule, old: Rule | None, working: Mapping[Arc, float]
    ) -> Rule | None:
        """Return `rule` if it can be sent now, or an interim substitute, or None to wait."""
        if isinstance(rule, FlowEntry):
            if self._is_blocked(record, rule):
                return None
            rule = self._strip_rejected_dependencies(record, rule)
        if not (_has_local_dependencies(record, rule, old) or rule.optional):
            rule = self._strip_new_optional_groups(record, rule, old)
        if _has_local_dependencies(record, rule, old) and self._are_paths_installed(
            rule.path_dependencies
        ):
            return rule
        # While its new paths are being installed, a group can already drop its failed ones.
        return (
            self._factories.prune_failed_paths(old, working)
            if isinstance(old, GroupEntry)
            else None
        )

    def _is_blocked(self, record: SwitchRecord, flow: FlowEntry) -> bool:
        if not (flow.install_after or flow.install_after_removal):
            return False
        desired = record.desired or {}
        if any(key in desired and key not in record.installed for key in flow.install_after):
            return True
        return any(
            key in remote_record.installed or key in remote_record.in_flight
            for switch, key in flow.install_after_removal
            if (remote_record := self._switches.get(switch))
        )

    def _are_paths_installed(self, branches: tuple[LabelBranch, ...]) -> bool:
        """Return whether every label downstream is acknowledged, and every port on the way open."""
        ready_hops, open_arcs = self._ready_hops, self._open_arcs
        if all(hop in ready_hops and arc in open_arcs for arc, hop in branches):
            return True
        checked = set()
        for arc, hop in self.iter_unverified_branches(branches):
            remote_record = self._switches.get(hop.switch)
            if not (remote_record and self.is_hop_installed(remote_record, hop)):
                return False
            if arc not in self._open_arcs:
                if not self._accepts_labeled_frames(remote_record, arc.dst_port):
                    return False
                self._open_arcs.add(arc)
            checked.add(hop)
        self._ready_hops |= checked
        return True

    def is_hop_installed(self, record: SwitchRecord, hop: LabelHop) -> bool:
        """Return whether the flow entry of `hop` is acknowledged, with or without a backup."""
        if record.is_installed(hop.flow):
            return True
        installed = record.installed.get(hop.flow.key)
        return (
            installed is not None
            and installed.key not in record.in_flight
            and self._factories.strip_optional_groups(installed, record.installed) == hop.flow
        )

    def iter_unverified_branches(self, branches: tuple[LabelBranch, ...]) -> Iterator[LabelBranch]:
        """Yield `branches` and all downstream branches, except those cached as installed."""
        # A loop, not recursion: a path may be longer than Python's stack allows.
        stack = list(branches)
        seen = set()
        while stack:
            arc, hop = branch = stack.pop()
            if hop not in self._ready_hops and hop not in seen:
                seen.add(hop)
                stack += hop.flow.path_dependencies or hop.branches
                yield branch
            elif arc not in self._open_arcs:
                yield branch

    def _accepts_labeled_frames(self, record: SwitchRecord, port: int) -> bool:
        """Return whether a port is open to labelled frames, whichever lane it puts them in."""
        plain = self._factories.build_fabric_flow(port)
        flow = record.installed.get(plain.key)
        change = record.in_flight.get(plain.key)
        if not isinstance(flow, FlowEntry) or (change and change.verb == "delete"):
            return False
        return (flow.goto, flow.actions, flow.meter) == (plain.goto, plain.actions, plain.meter)

    def _strip_new_optional_groups(
        self, record: SwitchRecord, rule: Rule, old: Rule | None
    ) -> Rule:
        """Return `rule` without optional groups, so that a path never waits for them, or `old`
        if only those differ.
        """
        stripped = self._factories.strip_optional_groups(rule, record.desired or {})
        if (
            stripped is not rule
            and old is not None
            and self._factories.strip_optional_groups(old, record.installed) == stripped
        ):
            return old
        return stripped

    def _strip_rejected_dependencies(self, record: SwitchRecord, flow: FlowEntry) -> FlowEntry:
        """Return `flow` without a rejected meter, and bypassing a rejected group."""
        if not record.rejected:
            return flow
        missing = {
            key
            for key in flow.local_dependencies
            if key in record.rejected and key not in record.installed
        }
        if flow.meter is not None and make_meter_key(flow.meter) in missing:
            flow = replace(flow, meter=None)
        if flow.group is not None and (key := make_group_key(flow.group)) in missing:
            group = (record.desired or {})[key]
            assert isinstance(group, GroupEntry)
            if group.split:
                flow = self._factories.bypass_group(flow, group)
        return flow


def _has_local_dependencies(record: SwitchRecord, rule: Rule, old: Rule | None) -> bool:
    """Return whether `rule`'s meters exist, and each group that it newly uses is installed as
    desired.
    """
    for key in rule.local_dependencies:
        if key not in record.installed:
            return False
        newly_used = key.kind == "group" and not (old and key in old.local_dependencies)
        if newly_used and not record.is_installed((record.desired or {})[key]):
            return False
    return True


def get_safe_deletions(record: SwitchRecord, desired: Mapping[RuleKey, Rule]) -> list[RuleChange]:
    """Return deletions for the installed rules that are neither desired nor referenced."""
    obsolete = [rule for key, rule in record.installed.items() if key not in desired]
    if not obsolete:
        return []
    # Deleting a group or a meter would delete the flow entries that use it.
    referenced = {key for rule in record.installed.values() for key in rule.local_dependencies}
    # And without its pair's flow entry, what is sent to an address would be flooded.
    flows = [rule for rule in record.installed.values() if isinstance(rule, FlowEntry)]
    referenced |= aliases.get_referenced_pair_flows(flows)
    return [RuleChange("delete", rule) for rule in obsolete if rule.key not in referenced]


def defer_excess_groups(
    changes: list[RuleChange], record: SwitchRecord, desired: Mapping[RuleKey, Rule]
) -> list[RuleChange]:
    """Return `changes` without the group additions that fit only after an obsolete group is
    deleted.
    """
    new = [rule.key for verb, rule in changes if verb == "add" and isinstance(rule, GroupEntry)]
    if not new:
        return changes
    installed_groups = [key for key in record.installed if key.kind == "group"]
    if all(key in desired for key in installed_groups):
        return changes
    free_group_count = max(0, record.max_groups - len(installed_groups))
    deferred = set(new[free_group_count:])
    return [change for change in changes if change.rule.key not in deferred]
