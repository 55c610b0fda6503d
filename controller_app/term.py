"""One term as leader or standby: the known switch state and the components that act on it.

A new term starts with empty state, as after a restart, because another controller may have modified
the switches. This module only dispatches events and results between components.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from controller_app.audit.auditor import RuleAuditor
from controller_app.cluster.leadership import LeadershipState
from controller_app.compiler import edge
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.hosts.bond_probes import BondProber
from controller_app.hosts.ip_addresses import IpAddressTable
from controller_app.hosts.uplink_tracking import UplinkTracker
from controller_app.model import messages as m
from controller_app.model.event_log import EventLog, NullEventLog
from controller_app.model.jobs import SolveJob
from controller_app.model.names import format_element
from controller_app.model.rules import FlowEntry, RuleKey
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import HostAddress, Pair, SwitchPort
from controller_app.observer import NetworkObserver
from controller_app.planning.replanner import NewPlan, PlanningCoordinator
from controller_app.rebalancing.rebalancer import SlotRebalancer
from controller_app.reconciler.batches import RuleReconciler
from controller_app.reconciler.states import VALID_RECORD_STATES, ControllerPhase, SwitchSyncState
from controller_app.requests import RequestFailure
from controller_app.rollout.installer import RULE_FACTORIES, RuleInstaller
from controller_app.rollout.takeover import TakeoverManager
from controller_app.routing.router import GatewayRouter
from controller_app.routing.stage import GATEWAY_FRAME_FLOW, RoutingStage
from controller_app.telemetry.traffic import TrafficEstimator
from controller_app.topology.debounce import ChangeSeverity

# Seconds between periodic checks; the counters that they use update no faster.
REVIEW_INTERVAL = 0.5
# Seconds before a failed full state request is retried; it is expensive for the switch.
FULL_STATE_RETRY_DELAY = 0.5


class PersistentComponents(NamedTuple):
    """The components that persist across terms."""

    event_log: EventLog
    leadership: LeadershipState
    takeover: TakeoverManager
    traffic: TrafficEstimator
    replanner: PlanningCoordinator
    totals: dict[str, float]  # metric counters; each component updates its own keys


class LeadershipTerm:
    """Creates the per-term components, and dispatches events and results between them."""

    def __init__(
        self,
        settings: ControllerSettings,
        persistent: PersistentComponents,
        queue_commands: Callable[..., None],
    ) -> None:
        event_log, leadership, takeover, traffic, replanner, totals = persistent
        self.number = leadership.term
        self._event_log = event_log
        self._leadership = leadership
        self._takeover = takeover
        self._traffic = traffic
        self._replanner = replanner
        self._totals = totals
        self._queue_commands = queue_commands
        self.observer = NetworkObserver(settings, event_log, self._get_offered_load)
        self.observer.inspector.attach_port_counters(traffic.port_counters)
        self.compiler = RuleCompiler(settings.labels)
        self.ip_addresses = IpAddressTable(self.observer.hosts.attachments)
        self._bond_prober = BondProber(self.observer.hosts, self.ip_addresses)
        self.uplinks = UplinkTracker(self.observer.discovery, self.observer.hosts, event_log)
        self.compiler.add_stage(self.uplinks)
        self.router = GatewayRouter(self.observer.discovery, self.observer.hosts, event_log)
        self.compiler.add_stage(RoutingStage(self.router.neighbors))
        self.reconciler = RuleReconciler(RULE_FACTORIES)
        self.auditor = RuleAuditor(self.reconciler, event_log)
        self.installer = RuleInstaller(
            self.observer.discovery,
            self.observer.hosts,
            self.compiler,
            self.reconciler,
            takeover,
            totals,
        )
        self.rebalancer = SlotRebalancer(
            self.compiler, self.reconciler, self.installer, traffic, event_log
        )
        self._discovery = self.observer.discovery
        # failed full state requests: retry time and role to request
        self._retries: dict[int, tuple[float, m.ControllerRole | None]] = {}
        self._next_review = float("-inf")
        replanner.reset_plan(self.compiler, event_log if leadership.is_leader else NullEventLog())

    @property
    def intent(self) -> RoutingIntent:
        """The settings, topology and plan from which the rules are compiled."""
        return self.installer.intent

    @property
    def _is_leader(self) -> bool:
        return self._takeover.phase is not ControllerPhase.STANDING_BY

    def get_connected_switches(self) -> list[int]:
        """Return the connected switches whose full state has been read."""
        return [switch for switch, view in self._discovery.switches.items() if view.connected]

    # A switch's life cycle

    def handle_connected(self, switch: int, role_request: m.ControllerRole | None = None) -> None:
        """Request the full state of a switch whose connection is new, or new to this term."""
        self.reconciler.handle_connected(switch)
        self._queue_commands(m.FullStateRequest(switch, role_request))

    def resync_switch(self, switch: int, role_request: m.ControllerRole | None = None) -> None:
        """Suspend writes to `switch` and request its full state, sending `role_request` first."""
        if record := self.reconciler.switches.get(switch):
            record.invalidate_cache()
        else:
            self.reconciler.handle_connected(switch)
        self._queue_commands(m.FullStateRequest(switch, role_request))

    def handle_full_state(self, event: m.FullStateReply, now: float) -> None:
        """Initialize a switch's state from its reported features, ports and rules."""
        switch = event.switch
        view = self._discovery.switches.get(switch)
        was_connected = view is not None and view.connected
        # A standby polls each switch's full state to track the leader's changes.
        rereading = was_connected and not self._is_leader
        if rereading:
            self.observer.hosts.detach_switch(switch, now)
        elif self.reconciler.get_sync_state(switch) is SwitchSyncState.BEING_READ:
            text = f"switch {format_element(switch)} lost or ignored rules, so they are resent"
            self._event_log.log_event("warning", text)
        else:
            rule_count_text = f", holding {len(event.rules)} of our rules" if event.rules else ""
            text = (
                f"{format_element(switch)} connected with OpenFlow "
                f"{event.features.openflow}{rule_count_text}"
            )
            self._event_log.log_event("switch", text)
        if view is not None and not event.rules:
            self._discovery.handle_switch_restart(switch, now)
        flows = [rule for rule in event.rules if isinstance(rule, FlowEntry)]
        # No feature reports that weights are ignored, so the result of earlier trials is kept.
        unweighted = replace(event.features, supports_weights=False)
        ignores_weights = (view and view.features == unweighted) or edge.has_no_weights_tag(flows)
        features = unweighted if ignores_weights else event.features
        self._discovery.handle_switch_connected(switch, features, event.ports, now)
        self.installer.handle_full_state(event, now)
        self.auditor.mark_verified(switch, now)
        if self._is_leader:
            self.compiler.labels.import_installed_labels(switch, flows)
            self.compiler.shared.labeler.import_senders(switch, flows)
            self.uplinks.restore_from_flows(switch, flows, now)
        else:
            p = self._discovery.settings.p
            self._takeover.annotate_splits(switch, self.reconciler, self.observer.links, p)
        if view is None or rereading:
            roles = self.observer.restore_from_flows(switch, flows, now)
            self.router.restore_from_flows(flows, now)
            self._queue_commands(*self._leadership.get_initial_beacons(switch))
            self._takeover.handle_new_switch(bool(roles.hosts or roles.fabric), now)
            if self._takeover.preserves_rules:
                self._discovery.import_leader_links(self._leadership.get_links_from(switch), now)

    def handle_disconnected(self, switch: int) -> None:
        """Keep the state of a disconnected switch, because its rules may still forward packets."""
        if switch not in self._discovery.switches:
            self.reconciler.remove_switch(switch)
            self.auditor.remove_switch(switch)
            return
        self._event_log.log_event("switch", f"{format_element(switch)} disconnected")
        self._discovery.handle_switch_disconnected(switch)
        self.rebalancer.remove_switch(switch)
        self.reconciler.switches[switch].handle_disconnected()

    def handle_request_failure(self, failure: RequestFailure, now: float) -> None:
        """Recover from a failed request. A failed stats request is covered by the next poll."""
        request = failure.request
        switch = request.switch
        record = self.reconciler.switches.get(switch)
        if record is None:
            return
        self._totals["failed_requests"] += 1
        self.auditor.handle_request_failure(request, failure.reason)
        if failure.persistent:
            text = f"switch {format_element(switch)} is made to reconnect, as {failure.reason}"
            self._event_log.log_event("warning", text)
            self._queue_commands(m.ForceReconnect(switch))
        if isinstance(request, m.FullStateRequest) and record.state in (
            SwitchSyncState.CONNECTING,
            SwitchSyncState.BEING_READ,
        ):
            self._retries[switch] = now + FULL_STATE_RETRY_DELAY, request.role_request
        elif isinstance(request, m.BatchRequest) and record.is_current_epoch(request.epoch):
            self.resync_switch(switch)  # It is unknown which changes of the batch were applied.

    def _retry_full_state_requests(self, now: float) -> None:
        for switch, (due_at, role_request) in list(self._retries.items()):
            if now >= due_at:
                del self._retries[switch]
                if self.reconciler.get_sync_state(switch) in (
                    SwitchSyncState.CONNECTING,
                    SwitchSyncState.BEING_READ,
                ):
                    self.resync_switch(switch, role_request)

    def _remove_switch(self, switch: int) -> None:
        self._event_log.log_event("switch", f"{format_element(switch)} is gone")
        connecting = self.reconciler.get_sync_state(switch) is SwitchSyncState.CONNECTING
        self.installer.remove_switch(switch)
        self._traffic.remove_switch(switch)
        self.rebalancer.remove_switch(switch)
        self.auditor.remove_switch(switch)
        self.observer.counters.remove_switch(switch)
        if connecting:
            # It has reconnected, and will be discovered as a new switch.
            self.reconciler.handle_connected(switch)

    # Switch events

    def handle_switch_event(self, event: m.SwitchEvent | m.RoleRejected, now: float) -> None:
        """Dispatch `event` to its component. A standby handles only link events and stats
        replies."""
        switch = event.switch
        if switch not in self._discovery.switches:
            return
        record = self.reconciler.switches[switch]
        if not isinstance(event, m.RoleRejected):
            self._discovery.record_switch_activity(switch, now)
        match event:
            case m.ProbeReceived() | m.PortChanged():
                self.observer.handle_async_event(event, now)
            case m.StatsReply():
                self._handle_stats_reply(event, now)
            case _ if not self._is_leader:
                pass
            case m.PacketIn():
                self.ip_addresses.handle_packet_in(event)
                if not (
                    self._bond_prober.handle_packet_in(event, now)
                    or self.router.handle_packet_in(event, now)
                ):
                    self.observer.handle_async_event(event, now)
            case m.BatchReply():
                self._handle_batch_reply(event, now)
            case m.BucketStatsReply():
                self.rebalancer.handle_bucket_stats_reply(event, now)
            case m.AuditReply():
                view = self._discovery.switches[switch]
                first_table = self._discovery.settings.first_table
                self._totals["drifted_rules"] += self.auditor.handle_audit_reply(
                    event, view, first_table, now
                )
                flood_keys = self.compiler.ingress_rule_keys.get(switch, {}).get(switch, ())
                self._traffic.flooding.record_sample(switch, event.octets, flood_keys, now)
                if event.ports is not None:
                    self._discovery.sync_ports(switch, event.ports, now)
            case m.RoleRejected() if record.state in VALID_RECORD_STATES:
                self.resync_switch(switch)
            case m.FlowRemoved() if record.state in VALID_RECORD_STATES:
                # No warning yet: a bridge that is being deleted reports its flow entries too.
                if event.key in record.installed and event.key not in record.in_flight:
                    self.resync_switch(switch)

    def _handle_stats_reply(self, event: m.StatsReply, now: float) -> None:
        switch = event.switch
        installed = self.reconciler.switches[switch].installed
        is_full_poll = bool(event.ports)
        event = self.observer.counters.fill_missing_counters(event, installed, now)
        if is_full_poll:
            self._traffic.handle_stats_reply(event, installed, now)
            self._replanner.record_poll(switch, now)
            self.rebalancer.handle_stats_reply(switch, now)
            if self.rebalancer.weight_trials.is_ignoring_weights(switch):
                self._disable_weights(switch)
        self.observer.handle_stats_reply(event, now)

    def _disable_weights(self, switch: int) -> None:
        text = f"{format_element(switch)} ignores bucket weights, so it gets repeated buckets"
        self._event_log.log_event("switch", text)
        self._discovery.disable_weights(switch)
        self.rebalancer.remove_switch(switch)
        self.installer.schedule_recompile([switch])
        self.installer.fast_reroute.invalidate_backups()

    def _handle_batch_reply(self, event: m.BatchReply, now: float) -> None:
        previously_installed = dict(self.reconciler.switches[event.switch].installed)
        if event.switch in self.installer.rebalancing:
            self.rebalancer.handle_own_batch_reply(event, now)
        changes = self.installer.handle_batch_reply(event, now)
        self.rebalancer.record_changes(event.switch, previously_installed, changes)
        self._totals["switch_errors"] += len(event.errors)
        error_counts = Counter((key.kind, reason) for key, reason in event.errors.items())
        for (kind, reason), count in error_counts.items():
            text = f"switch {format_element(event.switch)} refused {count} {kind}(s): {reason}"
            self._event_log.log_event("error", text)

    # Timer-driven work

    def run_timers(self, now: float) -> None:
        """Expire unresponsive switches, and send the probes, stats requests and audits that are
        due.
        """
        for switch in self._discovery.process_timeouts(now):
            self._remove_switch(switch)
        edge_switch_count = len(self.intent.edge_switches)
        self._queue_commands(
            *self.observer.get_due_requests(edge_switch_count, self._leadership.can_send, now)
        )
        self._retry_full_state_requests(now)
        if self._is_leader:
            self._queue_commands(*self.auditor.get_due_requests(now))
            self.auditor.update_overdue(now)
        self._replanner.sample_demands(self.observer.poller.interval, now)
        if now >= self._next_review and not self._is_repairing(now):
            self._next_review = now + REVIEW_INTERVAL
            self._run_periodic_checks(now)
        planner = self._replanner.planner
        if (
            self._takeover.phase is ControllerPhase.TAKING_OVER
            # Without its first plan, the controller would replace inherited splits with even ones.
            and (planner.last_completed or planner.error)
            and self._takeover.try_finish(self._is_takeover_complete(), now)
        ):
            self.installer.schedule_recompile(self.intent.topology.roles)

    def _is_repairing(self, now: float) -> bool:
        return (
            self.observer.pending_severity is ChangeSeverity.URGENT
            or self.installer.repairs.is_in_progress(now)
        )

    def _run_periodic_checks(self, now: float) -> None:
        self._replanner.schedule_check(self.observer.poller.interval, now)
        self.installer.collect_garbage(now)
        for switch, record in self.reconciler.switches.items():
            if record.state is SwitchSyncState.CONNECTING:
                # Its reply reveals immediately whether the full state reply was lost.
                self._queue_commands(m.StatsRequest(switch))
        if self._takeover.phase is ControllerPhase.STANDING_BY:
            self._discovery.import_leader_links(self._leadership.links, now)
            self._queue_commands(
                *self._leadership.get_standby_requests(self.get_connected_switches())
            )

    def _get_offered_load(self) -> dict[Pair, float]:
        """Return each pair's declared rate, or else its measured one."""
        declared = self._discovery.settings.demands.items()
        return self._traffic.get_demands() | {
            pair: rate for pair, rate in declared if rate is not None
        }

    def run_step(self, now: float) -> None:
        """Propagate pending changes by one step: hosts and topology, then rules, then the plan."""
        observer = self.observer
        if self._is_leader:
            self._queue_commands(
                *observer.access.get_due_commands(self._is_host_admitted, self._is_converged, now)
            )
            self._queue_commands(*self.ip_addresses.get_due_probes())
            self._queue_commands(*self._bond_prober.get_due_probes(now))
            self._queue_commands(*self.router.get_due_commands(self._can_flood, now))
        if topology := observer.poll_topology_update(now):
            self._replanner.mark_dirty()
            self.installer.apply_topology(self._discovery.settings, topology, now)
        if self._takeover.phase is ControllerPhase.LEADING:
            self._queue_commands(
                *self.uplinks.get_due_commands(self.intent.topology, self._is_installed, now)
            )
            self.installer.schedule_recompile(self.uplinks.pop_changed_switches())
        if observer.hosts.pop_changed() | self.router.neighbors.pop_changed():
            self.installer.schedule_recompile(self.intent.edge_switches)
        self._queue_commands(*self.installer.run_step(now, self._replanner.is_plan_pending))
        if self._takeover.phase is ControllerPhase.LEADING and not self._is_repairing(now):
            self._queue_commands(*self.rebalancer.run_step(now))
        if self._replanner.is_check_due and self._is_ready_to_plan(now):
            self._start_planning(now)

    def _can_flood(self, switch: int) -> bool:
        installed = self.reconciler.switches[switch].installed
        return not self._takeover.preserves_rules and GATEWAY_FRAME_FLOW.key in installed

    def _is_installed(self, switch: int, key: RuleKey) -> bool:
        record = self.reconciler.switches.get(switch)
        return record is not None and key in record.installed and key not in record.in_flight

    def _is_host_admitted(self, host_address: HostAddress, port: SwitchPort) -> bool:
        keys = edge.get_admission_keys(host_address, port.number)
        return all(self._is_installed(port.switch, key) for key in keys)

    def _is_converged(self) -> bool:
        return not (
            self.observer.hosts.changed
            or self.observer.pending_severity
            or self._get_unsynced_switches()
        )

    # Planning

    def _is_ready_to_plan(self, now: float) -> bool:
        if not self._discovery.switches:
            return False  # The first plan must be able to warm-start from the installed splits.
        if (
            self.installer.compiling
            or self.observer.pending_severity
            or self.observer.poller.shapers_unknown
        ):
            return False
        takeover = self._takeover
        if takeover.preserves_rules and not (
            takeover.is_timed_out(now) or self._has_measurements()
        ):
            return False
        # With no link yet and ports still unknown, the first links are about to be found.
        return bool(self.intent.topology.capacity) or not self._discovery.has_unclassified_ports()

    def _start_planning(self, now: float) -> None:
        inherited = (
            self.reconciler.get_installed_rules() if self._takeover.preserves_rules else None
        )
        result = self._replanner.check_plan(self.intent, inherited, now)
        if isinstance(result, SolveJob):
            self._queue_commands(result)
        else:
            self.apply_plan(result)

    def apply_plan(self, plan: NewPlan | None) -> None:
        """Activate `plan` unless it is None."""
        if plan:
            self.installer.update_intent(planned=plan.splits, rates=plan.rates)

    def _has_measurements(self) -> bool:
        """Return whether the previous links are rediscovered and the demands are measured."""
        edge_switches = self.intent.edge_switches if self._discovery.settings.measure else ()
        return not self._discovery.has_expected_links() and all(
            map(self._traffic.has_rates, edge_switches)
        )

    def _is_takeover_complete(self) -> bool:
        return self._has_measurements() and (
            self.is_plan_current() or bool(self._replanner.planner.error)
        )

    def is_plan_current(self) -> bool:
        """Return whether the active plan matches the current topology, settings and demands."""
        switches = self._discovery.switches
        if not (switches and self.observer.is_topology_current()):
            return False
        return self._replanner.is_plan_current(
            self._discovery.settings, self.intent.topology, switches
        )

    def _get_unsynced_switches(self) -> set[int]:
        return {*self.installer.get_unsynced_switches(), *self.auditor.get_redrifted_switches()}

    def get_unconfirmed_switches(self) -> list[int]:
        """Return the switches whose desired rules are not confirmed as installed."""
        switches = self._get_unsynced_switches() | self.auditor.overdue
        loops = self.observer.access.loops
        switches |= self.auditor.get_storm_switches(loops.get_reflecting_switches())
        states = {switch: record.state for switch, record in self.reconciler.switches.items()}
        switches |= {
            switch for switch, state in states.items() if state is SwitchSyncState.CONNECTING
        }
        # A disconnected switch has unknown state, so it is unconfirmed while a route traverses it.
        if (
            lost := {switch for switch, state in states.items() if state is SwitchSyncState.LOST}
            - switches
        ):
            paths = (path for split in self.compiler.get_splits().values() for path, _ in split)
            switches |= {arc.dst for path in paths for arc in path if arc.dst in lost}
            switches |= lost & self.compiler.shared.get_transit_switches(self.intent)
        return sorted(switches)
