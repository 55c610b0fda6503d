"""The controller's record of one switch's rules."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from controller_app.model.backoff import BackoffPolicy
from controller_app.model.messages import BatchReply, FullStateReply
from controller_app.model.pipeline import LABEL_HOP
from controller_app.model.rules import FlowEntry, GroupEntry, Rule, RuleChange, RuleKey
from controller_app.model.state_machine import StateMachine
from controller_app.reconciler.batch_size import BatchSizeController, sort_by_priority
from controller_app.reconciler.states import (
    SYNC_TRANSITIONS,
    VALID_RECORD_STATES,
    WRITABLE_STATES,
    SwitchSyncEvent,
    SwitchSyncState,
)

# Seconds until a rejected change is retried. It doubles, because a full table may stay full.
RETRY_BACKOFF = BackoffPolicy(initial=0.5, maximum=30.0)
# OpenFlow error codes that show that `installed` differs from the switch's tables.
_STATE_MISMATCH_ERRORS = re.compile("EXISTS|(UNKNOWN|BAD_OUT)_GROUP|(UNKNOWN|BAD|INVALID)_METER")
_TABLE_FULL_ERRORS = re.compile("FULL|OUT_OF_|TOO_MANY")


@dataclass(frozen=True)
class OpenFlowError:
    """The reason why a switch rejected a change, and the retry schedule."""

    reason: str
    retry_at: float
    backoff: float

    @property
    def is_table_full(self) -> bool:
        """Whether the error code shows that the rule's table is full."""
        return bool(_TABLE_FULL_ERRORS.search(self.reason))


class SwitchRecord:
    """One switch's sync state, installed rules and desired rules."""

    def __init__(self) -> None:
        self._state_machine = StateMachine(SYNC_TRANSITIONS, SwitchSyncState.CONNECTING)
        self.epoch = 0  # identifies the full state reply that initialized the record
        self.installed: dict[RuleKey, Rule] = {}
        self.desired: dict[RuleKey, Rule] | None = None  # None leaves the installed rules unchanged
        self.in_flight: dict[RuleKey, RuleChange] = {}  # the one batch that awaits its reply
        self.rejected: dict[RuleKey, OpenFlowError] = {}
        self.inherited: set[RuleKey] = set()  # read from the switch, with unknown labels
        self.urgent: set[RuleKey] = set()  # repairs, which go in a batch of their own
        self.max_groups = 0
        self.last_batch_time = 0.0  # when it was last considered for a batch
        self._batch_size = BatchSizeController()

    @property
    def state(self) -> SwitchSyncState:
        """The switch's sync state."""
        return self._state_machine.state

    def is_current_epoch(self, epoch: int) -> bool:
        """Return whether a reply with this `epoch` refers to the recorded rules."""
        return self.state in VALID_RECORD_STATES and epoch == self.epoch

    def can_send_batch(self) -> bool:
        """Return whether a batch may be sent now."""
        return self.state in WRITABLE_STATES and not self.in_flight

    def is_installed(self, rule: Rule) -> bool:
        """Return whether exactly `rule` is acknowledged, with no change to it in flight."""
        key = rule.key
        installed_rule = self.installed.get(key)
        return (installed_rule is rule or installed_rule == rule) and key not in self.in_flight

    def should_omit_optional_rules(self, rejected_keys: Iterable[RuleKey]) -> bool:
        """Return whether the errors for `rejected_keys` show a full table, or concern a rule that
        is optional or uses an optional group.
        """
        desired = self.desired or {}
        for key in self.rejected.keys() & rejected_keys:
            reason = self.rejected[key].reason
            if key.kind != "meter" and self.rejected[key].is_table_full:
                return True
            if key in desired and not _STATE_MISMATCH_ERRORS.search(reason):
                related = desired.keys() & {key, *desired[key].local_dependencies}
                if any(desired[other].optional for other in related):
                    return True
        return False

    def get_expected_rules(self) -> dict[RuleKey, Rule]:
        """Return the installed rules updated with the batch in flight, ignoring deletions."""
        return self.installed | {key: change.rule for key, change in self.in_flight.items()}

    def iter_all_rules(self) -> Iterator[Rule]:
        """Yield the installed rules, then those in flight, then the desired ones."""
        yield from self.installed.values()
        yield from (change.rule for change in self.in_flight.values())
        yield from (self.desired or {}).values()

    def get_all_flows(self) -> list[FlowEntry]:
        """Return the installed, in-flight and desired flow entries, in that order."""
        return [rule for rule in self.iter_all_rules() if isinstance(rule, FlowEntry)]

    def handle_connected(self) -> None:
        """Record a new connection, over which the full state will be requested."""
        self._state_machine.fire_trigger(SwitchSyncEvent.CONNECTED)

    def handle_disconnected(self) -> None:
        """Record that the connection has closed."""
        self._state_machine.fire_trigger(SwitchSyncEvent.DISCONNECTED)

    def invalidate_cache(self) -> None:
        """Mark the record as invalid until the next full state reply."""
        self._state_machine.fire_trigger(SwitchSyncEvent.CACHE_INVALIDATED)

    def load_full_state(self, event: FullStateReply) -> None:
        """Reinitialize the record from a full state reply."""
        self.epoch = event.epoch
        self.installed = {rule.key: rule for rule in event.rules}
        self.in_flight = {}
        self.rejected = {}
        self.max_groups = event.features.max_groups
        self.inherited = {
            rule.key
            for rule in event.rules
            if isinstance(rule, GroupEntry)
            or (isinstance(rule, FlowEntry) and not LABEL_HOP.matches_flow(rule))
        }
        self._state_machine.fire_trigger(SwitchSyncEvent.FULL_STATE_READ)
        self._mark_out_of_sync()

    def apply_drift(self, drift: Mapping[RuleKey, Rule | None]) -> None:
        """Update the record with the rules that an audit found. None in `drift` is a
        missing rule."""
        for key, rule in drift.items():
            if rule is None:
                del self.installed[key]
                self.inherited.discard(key)
            else:
                self.installed[key] = rule
        self._state_machine.fire_trigger(SwitchSyncEvent.AUDITED)
        if drift or self.state is SwitchSyncState.AS_FOUND:
            self._mark_out_of_sync()

    def set_desired_rules(self, rules: dict[RuleKey, Rule]) -> None:
        """Set the desired rules."""
        self.desired = rules
        self._mark_out_of_sync()

    def _mark_out_of_sync(self) -> None:
        if self.desired is not None:
            self._state_machine.fire_trigger(SwitchSyncEvent.RULES_DIFFER)

    def annotate_installed(self, rules: Iterable[Rule]) -> None:
        """Replace installed rules with equal `rules` that include their path dependencies and
        split.
        """
        for rule in rules:
            self.installed[rule.key] = rule
            self.inherited.discard(rule.key)

    def replace_desired_rules(self, rules: Iterable[Rule]) -> None:
        """Replace the desired rules that have the keys of `rules`, and keep the others."""
        assert self.desired is not None
        self.desired.update((rule.key, rule) for rule in rules)

    def prioritize_rules(self, keys: Iterable[RuleKey]) -> None:
        """Mark the desired rules in `keys`, and the groups and meters that they use, as urgent."""
        desired = self.desired or {}
        stack = list(keys)
        while stack:
            key = stack.pop()
            self.urgent.add(key)
            if key in desired:
                stack += (
                    used for used in desired[key].local_dependencies if used not in self.urgent
                )

    def prune_urgent(self) -> None:
        """Remove from `urgent` the rules that are installed, rejected or no longer desired."""
        desired = self.desired or {}
        self.urgent = {
            key
            for key in self.urgent
            if key in desired and key not in self.rejected and not self.is_installed(desired[key])
        }

    def record_comparison(self, complete: bool, changes: Sequence[RuleChange], now: float) -> None:
        """Record a comparison. `complete` means that all desired rules are installed.

        An error whose retry is due is dropped if `changes` has no change for its rule.
        """
        self.last_batch_time = now
        if complete:
            self._state_machine.fire_trigger(SwitchSyncEvent.RULES_MATCH)
        else:
            self._mark_out_of_sync()
        if self.rejected:
            retried = {change.rule.key for change in changes}
            self.rejected = {
                key: error
                for key, error in self.rejected.items()
                if error.retry_at > now or key in retried
            }

    def start_batch(
        self, changes: Sequence[RuleChange], is_last: bool, now: float
    ) -> list[RuleChange]:
        """Put as many `changes` in flight as the batch size limit allows, and return them.

        `is_last` means that no other changes are queued behind these.
        """
        batch = sort_by_priority(changes, self.rejected)[: self._batch_size.limit]
        if is_last and len(batch) == len(changes):
            self._batch_size.reset_when_idle()
        self.in_flight = {change.rule.key: change for change in batch}
        self.last_batch_time = now
        return batch

    def finish_batch(self, event: BatchReply, now: float) -> list[RuleChange]:
        """Record the reply to the batch in flight, and return the changes that took effect."""
        self._batch_size.record_batch(len(self.in_flight), event.seconds)
        applied_changes = []
        for key, change in self.in_flight.items():
            if key in event.errors:
                self._record_error(key, event.errors[key], now)
                continue
            applied_changes.append(change)
            self.rejected.pop(key, None)
            self.inherited.discard(key)
            if change.verb == "delete":
                del self.installed[key]
            else:
                self.installed[key] = change.rule
        self.in_flight = {}
        return applied_changes

    def _record_error(self, key: RuleKey, reason: str, now: float) -> None:
        previous = self.rejected.get(key)
        backoff = RETRY_BACKOFF.get_next_delay(previous.backoff if previous else 0.0)
        self.rejected[key] = OpenFlowError(reason, now + backoff, backoff)
        if _STATE_MISMATCH_ERRORS.search(reason):
            self._state_machine.fire_trigger(SwitchSyncEvent.STATE_MISMATCH)
