"""Polls every switch's rules at a bounded rate, and corrects the record of installed rules.

The audit sends no rules. The reconciler repairs missing or modified ones like any other change.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low

from controller_app.audit import foreign
from controller_app.audit.storms import StormDetector
from controller_app.model.event_log import EventLog
from controller_app.model.messages import AuditReply, AuditRequest, SwitchRequest
from controller_app.model.names import format_element
from controller_app.model.rules import FlowEntry, GroupEntry, MeterEntry, Rule, RuleKey
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.reconciler.batches import RuleReconciler
from controller_app.reconciler.records import SwitchRecord
from controller_app.reconciler.states import VALID_RECORD_STATES, SwitchSyncState
from controller_app.topology.states import SwitchState

MIN_AUDIT_INTERVAL = 2.0  # seconds between the audits of a switch, at least
RULES_PER_SECOND = 4000  # over all switches, so a large fabric is audited less often
BURST_SECONDS = 0.1  # burst allowance, in seconds at that rate, because ticks are discrete
BUCKETS_PER_RULE = 8  # buckets that take as long to read as one flow entry
RULES_PER_PORT = 8  # flow entries that take as long to read as one port
COOLDOWN_FACTOR = 5  # a switch's cooldown, as a multiple of the duration of its last audit
MAX_COOLDOWN = 30.0  # seconds; otherwise one late reply would stop the audits for minutes
# A complete read stays valid for VALIDITY_ROUNDS audit rounds, so that one reply may be lost, plus
# VALIDITY_MARGIN seconds for a busy machine.
VALIDITY_ROUNDS = 2
VALIDITY_MARGIN = 4.0
# Under overload, audits are sent and answered late. So a read-back is overdue only once it has been
# awaited for VALIDITY_MARGIN, plus LATENCY_FACTOR times the median latency of the recent audits.
LATENCY_FACTOR = 4
LATENCY_SAMPLES = 9
CHECKED_SWITCHES_PER_SECOND = 200  # limits the cost of looking for overdue read-backs
METER_TOLERANCE = 0.1  # hardware keeps a rate only as exactly as its registers allow


@dataclass
class _AuditState:
    """What the last audit of a switch showed."""

    requested_at: float = float("-inf")
    # time of the last complete read, or else when one was first expected
    verified_at: float | None = None
    awaited_since: float | None = None  # time of the first request since then
    error: str = ""  # why a request has failed since then
    # minimum seconds until the next audit, proportional to the last one's duration
    cooldown: float = 0.0
    pending_epoch: int | None = None  # epoch of the pending audit
    rule_count: int = 0
    # the reported and the recorded rules, when they were last found equal
    matching_rules: tuple[tuple[Rule, ...], tuple[Rule, ...]] | None = None
    drifted: set[RuleKey] = field(default_factory=set)
    redrifted: set[RuleKey] = field(default_factory=set)  # drifted again since their repair
    unreported_kinds: frozenset[str] = frozenset()
    conflicts: dict[StatusWarning, str] = field(default_factory=dict)  # with an example entry
    storm_detector: StormDetector = field(default_factory=StormDetector)

    def mark_awaited(self, now: float) -> None:
        if self.awaited_since is None:
            self.awaited_since = now


class RuleAuditor:
    """Decides when each switch is audited, and keeps what the audits found."""

    def __init__(self, reconciler: RuleReconciler, event_log: EventLog) -> None:
        self._reconciler = reconciler
        self._event_log = event_log
        self._audit_states: dict[int, _AuditState] = defaultdict(_AuditState)
        self._next_allowed_time = self._next_overdue_check = float("-inf")
        self._latencies = deque([0.0], maxlen=LATENCY_SAMPLES)
        self.overdue: set[int] = set()  # switches whose last complete read has expired

    def remove_switch(self, switch: int) -> None:
        """Delete the audit state of a permanently removed switch."""
        self._audit_states.pop(switch, None)
        self.overdue.discard(switch)

    def get_redrifted_switches(self) -> list[int]:
        """Return the connected switches whose rules drifted again after a repair."""
        return [
            switch
            for switch, audit_state in self._audit_states.items()
            if audit_state.redrifted
            and self._reconciler.get_sync_state(switch) is not SwitchSyncState.LOST
        ]

    def get_storm_switches(self, with_host_loops: Container[int]) -> set[int]:
        """Return the connected switches with a storm. `with_host_loops` reflect our frames."""
        return {
            switch
            for switch, audit_state in self._audit_states.items()
            if audit_state.storm_detector.has_storm(switch in with_host_loops)
            and self._reconciler.get_sync_state(switch) is not SwitchSyncState.LOST
        }

    def get_due_requests(self, now: float) -> list[AuditRequest]:
        """Return the audit requests that are due. A switch in state IN_DOUBT is audited
        immediately.
        """
        switches = self._reconciler.switches
        requests = []
        candidates = [
            switch
            for switch, record in switches.items()
            if now >= self._next_allowed_time or record.state is SwitchSyncState.IN_DOUBT
        ]
        for switch in sorted(candidates, key=lambda s: self._audit_states[s].requested_at):
            record = switches[switch]
            audit_state = self._audit_states[switch]
            if record.state not in VALID_RECORD_STATES or audit_state.pending_epoch == record.epoch:
                continue
            due_at = audit_state.requested_at + max(MIN_AUDIT_INTERVAL, audit_state.cooldown)
            if record.state is SwitchSyncState.IN_DOUBT or now >= max(
                due_at, self._next_allowed_time
            ):
                audit_state.requested_at = now
                audit_state.mark_awaited(now)
                audit_state.pending_epoch = record.epoch
                rule_count = max(audit_state.rule_count, len(record.installed))
                self._next_allowed_time = (
                    max(self._next_allowed_time, now - BURST_SECONDS)
                    + rule_count / RULES_PER_SECOND
                )
                requests.append(AuditRequest(switch, record.epoch))
        return requests

    def update_overdue(self, now: float) -> None:
        """Find the connected switches whose read-back is overdue."""
        if now < self._next_overdue_check:
            return
        switches = self._reconciler.switches
        self._next_overdue_check = now + len(switches) / CHECKED_SWITCHES_PER_SECOND
        total_rule_count = sum(
            max(self._audit_states[n].rule_count, len(switch_record.installed))
            for n, switch_record in switches.items()
        )
        round_seconds = max(MIN_AUDIT_INTERVAL, total_rule_count / RULES_PER_SECOND)
        reply_timeout = VALIDITY_MARGIN + LATENCY_FACTOR * median_low(self._latencies)
        for switch, record in switches.items():
            audit_state = self._audit_states[switch]
            if record.state is SwitchSyncState.LOST:
                audit_state.verified_at = audit_state.awaited_since = None
                self.overdue.discard(switch)
                continue
            if audit_state.verified_at is None:
                audit_state.verified_at = now
            if record.state not in VALID_RECORD_STATES:
                audit_state.mark_awaited(now)  # A full state request is pending.
            if (
                audit_state.awaited_since is None
                or now - audit_state.awaited_since <= reply_timeout
            ):
                continue
            validity_seconds = (
                VALIDITY_ROUNDS * max(round_seconds, audit_state.cooldown) + VALIDITY_MARGIN
            )
            if now - audit_state.verified_at > validity_seconds and switch not in self.overdue:
                self.overdue.add(switch)
                self._event_log.log_event(
                    "warning", self._make_overdue_warning([switch]).format_text()
                )

    def compensate_pause(self, seconds: float) -> None:
        """Extend the wait for each reply by `seconds`, during which none could have arrived."""
        for audit_state in self._audit_states.values():
            if audit_state.awaited_since is not None:
                audit_state.awaited_since += seconds

    def _make_overdue_warning(self, switches: Sequence[int]) -> StatusWarning:
        reason = self._audit_states[switches[0]].error or "it does not answer"
        return make_warning(
            "audit_overdue",
            Severity.DEGRADED,
            "switch {subjects} is unconfirmed, as the read-back of its rules is overdue "
            "({reason}); the controller retries, and reconnects if necessary",
            switches,
            reason=reason,
        )

    def mark_verified(self, switch: int, now: float) -> None:
        """Record a complete read of `switch` at `now`, which restarts its validity period."""
        audit_state = self._audit_states[switch]
        audit_state.verified_at = now
        audit_state.awaited_since = None
        audit_state.error = ""
        if switch in self.overdue:
            self.overdue.remove(switch)
            self._event_log.log_event(
                "switch", f"{format_element(switch)} has been read back again"
            )

    def handle_request_failure(self, request: SwitchRequest, reason: str) -> None:
        """Record a failed `request`. If it was an audit, the next audit can be sent."""
        audit_state = self._audit_states[request.switch]
        audit_state.error = reason
        if isinstance(request, AuditRequest) and audit_state.pending_epoch == request.epoch:
            audit_state.pending_epoch = None

    def handle_audit_reply(
        self, event: AuditReply, view: SwitchState, first_table: int, now: float
    ) -> int:
        """Process an audit reply, and return the number of rules that differ from the record."""
        record = self._reconciler.switches[event.switch]
        audit_state = self._audit_states[event.switch]
        if not record.is_current_epoch(event.epoch):
            return 0
        self._latencies.append(now - audit_state.requested_at)
        if event.complete:
            self.mark_verified(event.switch, now)
        else:
            audit_state.error = "it does not report all of them"
        ovs = view.features.ovs is not None
        bucket_count = sum(
            len(rule.buckets) for rule in event.rules if isinstance(rule, GroupEntry)
        )
        audit_state.pending_epoch = None
        audit_state.cooldown = min(COOLDOWN_FACTOR * event.seconds, MAX_COOLDOWN)
        audit_state.rule_count = (
            len(event.rules)
            + len(event.foreign)
            + bucket_count // BUCKETS_PER_RULE
            + RULES_PER_PORT * len(event.received)
        )
        audit_state.unreported_kinds = event.unreported_kinds and event.unreported_kinds & {
            key.kind for key in record.installed
        }
        if "flow" not in event.unreported_kinds:
            our_flows = [rule for rule in event.rules if isinstance(rule, FlowEntry)]
            audit_state.conflicts = foreign.find_conflicts(event.foreign, our_flows, first_table)
            fabric = {number for number, port in view.ports.items() if port.role == "fabric"}
            audit_state.storm_detector.add_sample(event, fabric, ovs, now)
        # Unchanged rules are the same objects as in the last audit, so this comparison is fast.
        rules = event.rules, tuple(record.installed.values())
        drift = {} if rules == audit_state.matching_rules else _find_drift(event, record, exact=ovs)
        is_match = not (drift or record.in_flight or event.unreported_kinds)
        audit_state.matching_rules = rules if is_match else None
        # A switch with no desired rules cannot drift.
        drifted = set() if record.desired is None else set(drift)
        audit_state.redrifted = drifted & audit_state.drifted
        audit_state.drifted = drifted
        if newly_drifted := drifted - audit_state.redrifted:
            drift_counts = Counter(
                f"{k.kind}(s) {_classify_drift(record.installed.get(k), drift[k])}"
                for k in newly_drifted
            )
            summary = ", ".join(
                f"{count} {drift_type}" for drift_type, count in sorted(drift_counts.items())
            )
            text = (
                f"the audit of switch {format_element(event.switch)} found {summary}, "
                f"so it is repaired"
            )
            self._event_log.log_event("warning", text)
        self._reconciler.apply_drift(event.switch, drift)
        return len(drifted)

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield the warnings from the latest audits."""
        if self.overdue:
            yield self._make_overdue_warning(sorted(self.overdue))
        audit_states = sorted(self._audit_states.items())
        conflicts: dict[StatusWarning, dict[int, str]] = defaultdict(dict)
        for switch, audit_state in audit_states:
            for warning, example in audit_state.conflicts.items():
                conflicts[warning][switch] = example
        for warning, examples in conflicts.items():
            yield (
                replace(
                    warning,
                    subjects=tuple(examples),
                    parameters=(("example", next(iter(examples.values()))),),
                )
            )
        yield from StormDetector.get_warnings(
            {switch: audit_state.storm_detector for switch, audit_state in audit_states}
        )
        if redrifted := [switch for switch, audit_state in audit_states if audit_state.redrifted]:
            yield (
                make_warning(
                    "rules_overwritten",
                    Severity.CRITICAL,
                    "switch {subjects}: rules differ again after each repair; stop the program "
                    "that writes them, or else the switch does not keep them as they are sent",
                    redrifted,
                )
            )
        for kind in "flow", "group", "meter":
            if unreported := [
                switch
                for switch, audit_state in audit_states
                if kind in audit_state.unreported_kinds
            ]:
                yield (
                    make_warning(
                        "rules_unreported",
                        Severity.NOTICE,
                        "switch {subjects} does not report its {kind}s, so a change to them is not "
                        "detected; check them on the switch",
                        unreported,
                        kind=kind,
                    )
                )


def _find_drift(event: AuditReply, record: SwitchRecord, exact: bool) -> dict[RuleKey, Rule | None]:
    """Return the actual rule, or None if it is missing, for each key that differs from `record`.

    An audit reply follows the replies to earlier batches, so only a later batch can be in flight.
    """
    installed = record.installed
    actual = {rule.key: rule for rule in event.rules}
    keys = [
        key for key, rule in actual.items() if not _rules_match(installed.get(key), rule, exact)
    ]
    keys += installed.keys() - actual.keys()
    return {
        key: actual.get(key)
        for key in keys
        if key not in record.in_flight and key.kind not in event.unreported_kinds
    }


def _rules_match(recorded: Rule | None, actual: Rule, exact: bool) -> bool:
    if exact or not (isinstance(recorded, MeterEntry) and isinstance(actual, MeterEntry)):
        return recorded == actual
    within_tolerance = abs(actual.rate - recorded.rate) <= METER_TOLERANCE * recorded.rate
    return within_tolerance and actual.packets == recorded.packets


def _classify_drift(recorded: Rule | None, actual: Rule | None) -> str:
    return "missing" if actual is None else "added" if recorded is None else "changed"
