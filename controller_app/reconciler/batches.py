"""Reconciles each switch's installed rules with its desired rules, one batch at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from controller_app.model.messages import BatchReply, BatchRequest, FullStateReply
from controller_app.model.pipeline import LABEL_HOP, PipelineTable
from controller_app.model.rules import FlowEntry, LabelBranch, Rule, RuleChange, RuleKey
from controller_app.model.topology import Arc
from controller_app.reconciler.ordering import (
    DependencyResolver,
    RuleDiff,
    RuleFactories,
    defer_excess_groups,
    get_safe_deletions,
)
from controller_app.reconciler.records import SwitchRecord
from controller_app.reconciler.states import VALID_RECORD_STATES, SwitchSyncState
from controller_app.reconciler.upgrade import order_upgrade

STALL_THRESHOLD = 1.0  # seconds without a reply; four times the target duration of a batch


class RuleReconciler:
    """Holds every switch's record, and knows which switches to compare next."""

    def __init__(self, factories: RuleFactories) -> None:
        self.switches: dict[int, SwitchRecord] = {}
        self.version = 0  # counts changes to what is installed
        self._ordering = DependencyResolver(self.switches, factories)
        self._bootstrap_flow = factories.bootstrap_flow
        self._to_compare: set[int] = set()

    def get_sync_state(self, switch: int) -> SwitchSyncState:
        """Return the sync state of `switch`, or LOST if it is unknown."""
        record = self.switches.get(switch)
        return record.state if record else SwitchSyncState.LOST

    def get_installed_rules(self) -> dict[int, dict[RuleKey, Rule]]:
        """Return the rules known to be installed, by switch."""
        return {switch: record.installed for switch, record in self.switches.items()}

    def handle_connected(self, switch: int) -> None:
        """Record a new connection of `switch`."""
        self.switches.setdefault(switch, SwitchRecord()).handle_connected()

    def remove_switch(self, switch: int) -> None:
        """Delete the record of a permanently removed switch."""
        self.switches.pop(switch, None)
        self._to_compare.discard(switch)

    def handle_full_state(self, event: FullStateReply) -> None:
        """Reinitialize a switch's record from its full state reply."""
        self.switches.setdefault(event.switch, SwitchRecord()).load_full_state(event)
        self._ordering.invalidate_path_cache()
        self._on_installed_changed(event.switch)

    def apply_drift(self, switch: int, drift: Mapping[RuleKey, Rule | None]) -> None:
        """Update the record with the rules that an audit found. None in `drift` is a
        missing rule."""
        self.switches[switch].apply_drift(drift)
        if drift:
            self._ordering.invalidate_path_cache()
            self._on_installed_changed(switch)

    def handle_batch_reply(self, event: BatchReply, now: float) -> list[RuleChange]:
        """Record a batch's result, and return the changes that took effect."""
        record = self.switches[event.switch]
        if not record.is_current_epoch(event.epoch):
            return []
        may_unblock_others = any(
            _is_path_dependency(change.rule) for change in record.in_flight.values()
        )
        applied_changes = record.finish_batch(event, now)
        self._on_installed_changed(event.switch, may_unblock_others)
        return applied_changes

    def _on_installed_changed(self, switch: int, may_unblock_others: bool = True) -> None:
        """Mark `switch` for comparison, and with `may_unblock_others` every unsynced switch too."""
        self.version += 1
        self._to_compare.add(switch)
        if may_unblock_others:
            self._to_compare.update(
                other
                for other, record in self.switches.items()
                if record.state is not SwitchSyncState.IN_STEP
            )

    def set_desired_rules(self, switch: int, rules: dict[RuleKey, Rule]) -> None:
        """Set the desired rules of `switch`."""
        self.switches[switch].set_desired_rules(rules)
        self._to_compare.add(switch)

    def modify_rules(self, switch: int, rules: Sequence[Rule], now: float) -> BatchRequest:
        """Return a batch that replaces installed rules by ones with the same dependencies.

        The switch must be in step, and have no batch in flight. It stays in step.
        """
        record = self.switches[switch]
        record.replace_desired_rules(rules)
        batch = record.start_batch([RuleChange("modify", rule) for rule in rules], True, now)
        return BatchRequest(switch, record.epoch, tuple(batch))

    def prioritize_rules(self, switch: int, keys: Iterable[RuleKey]) -> None:
        """Send the desired rules in `keys`, and all their dependencies, before other changes."""
        record = self.switches[switch]
        record.prioritize_rules(keys)
        desired = record.desired or {}
        for key in record.urgent & desired.keys():
            for _, hop in self._ordering.iter_unverified_branches(desired[key].path_dependencies):
                remote_record = self.switches.get(hop.switch)
                if remote_record and not self._ordering.is_hop_installed(remote_record, hop):
                    remote_record.prioritize_rules([hop.flow.key])

    def has_urgent_rules(self) -> bool:
        """Return whether a reachable switch has a pending repair."""
        return any(
            record.urgent and record.state in VALID_RECORD_STATES
            for record in self.switches.values()
        )

    def has_repairs_in_flight(self) -> bool:
        """Return whether a reachable switch with a pending repair has a batch in flight."""
        return any(
            record.urgent and record.in_flight and record.state in VALID_RECORD_STATES
            for record in self.switches.values()
        )

    def is_idle(self, now: float) -> bool:
        """Return whether no batch is due or in flight, ignoring stalled switches."""
        return not self.get_due_switches(now) and not any(
            record.in_flight and now - record.last_batch_time < STALL_THRESHOLD
            for record in self.switches.values()
        )

    def iter_used_branches(self) -> Iterator[tuple[LabelBranch, ...]]:
        """Yield the path dependencies of all installed, in-flight and desired rules."""
        for record in self.switches.values():
            for rule in record.iter_all_rules():
                yield rule.path_dependencies

    def get_due_switches(self, now: float) -> list[int]:
        """Return the switches that may have something to be sent, the longest waiting first."""
        due_switches = [
            switch
            for switch, record in self.switches.items()
            if record.can_send_batch()
            if switch in self._to_compare
            or any(error.retry_at <= now for error in record.rejected.values())
        ]
        return sorted(due_switches, key=lambda switch: self.switches[switch].last_batch_time)

    def build_next_batch(
        self, switch: int, working: Mapping[Arc, float], now: float
    ) -> BatchRequest | None:
        """Return the changes that a switch can take now: its repairs, or else all others."""
        record = self.switches[switch]
        if record.desired and record.urgent:
            record.prune_urgent()
            repairs = [
                (key, record.desired[key]) for key in sorted(record.urgent, key=_get_sort_key)
            ]
            if changes := self._diff_rules(record, repairs, working).changes:
                return self._build_request(
                    switch, record.start_batch(changes, is_last=False, now=now)
                )
            if not record.urgent:
                return None  # Other changes are queued behind other switches' repairs.
        desired = record.desired
        if desired is None:
            desired = record.installed | {self._bootstrap_flow.key: self._bootstrap_flow}
        difference = self._diff_rules(record, desired.items(), working)
        changes = order_upgrade(
            _select_due_changes(record, difference.changes, now),
            _select_due_changes(record, get_safe_deletions(record, desired), now),
        )
        changes = defer_excess_groups(changes, record, desired)
        record.record_comparison(difference.complete, changes, now)
        self._to_compare.discard(switch)
        return self._build_request(switch, record.start_batch(changes, is_last=True, now=now))

    def _diff_rules(
        self,
        record: SwitchRecord,
        rules: Iterable[tuple[RuleKey, Rule]],
        working: Mapping[Arc, float],
    ) -> RuleDiff:
        difference = self._ordering.diff_rules(record, rules, working)
        record.annotate_installed(difference.equal)
        self.version += len(difference.equal)
        return difference

    def _build_request(self, switch: int, batch: Sequence[RuleChange]) -> BatchRequest | None:
        if not batch:
            return None
        if any(verb != "add" and _is_path_dependency(rule) for verb, rule in batch):
            self._ordering.invalidate_path_cache()
        return BatchRequest(switch, self.switches[switch].epoch, tuple(batch))


def _select_due_changes(
    record: SwitchRecord, changes: Iterable[RuleChange], now: float
) -> list[RuleChange]:
    """Return `changes` without those that were rejected and whose retry is not due."""
    return [
        change
        for change in changes
        if (error := record.rejected.get(change.rule.key)) is None or error.retry_at <= now
    ]


def _get_sort_key(key: RuleKey) -> tuple[str, int, int]:
    """Order rules without comparing their matches, whose values are of mixed types."""
    return key.kind, key.number, key.priority


def _is_path_dependency(rule: Rule) -> bool:
    """Return whether other switches' rules can depend on `rule`: a port or label flow entry."""
    return isinstance(rule, FlowEntry) and (
        rule.table == PipelineTable.PORT or LABEL_HOP.matches_flow(rule)
    )
