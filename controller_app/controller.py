"""The controller core: takes events and the current time, returns commands, and performs no I/O.

This module holds the state that persists across leadership changes, and creates a new
`LeadershipTerm` at each change.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from controller_app.audit.auditor import RuleAuditor
from controller_app.cluster.leadership import LeadershipState
from controller_app.cluster.mastership import ElectionReport
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.config.name_resolution import resolve_names
from controller_app.hosts.access import HostPortHandler
from controller_app.hosts.host_table import HostTable
from controller_app.hosts.native_vlans import remove_native_vlan
from controller_app.model import messages as m
from controller_app.model.event_log import EventLog
from controller_app.model.jobs import SolveJob
from controller_app.model.rules import CONTROLLER
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, SwitchPort
from controller_app.model.warnings import StatusWarning
from controller_app.ovsdb.registry import SwitchConfigRegistry
from controller_app.planning.planner import SolveScheduler
from controller_app.planning.replanner import PlanningCoordinator
from controller_app.rebalancing.rebalancer import SlotRebalancer
from controller_app.reconciler.batches import RuleReconciler
from controller_app.reconciler.states import SwitchSyncState
from controller_app.requests import RequestTracker
from controller_app.rollout.takeover import TakeoverManager
from controller_app.telemetry.traffic import TrafficEstimator
from controller_app.term import LeadershipTerm, PersistentComponents
from controller_app.topology.capacities import LinkStatus
from controller_app.topology.debounce import ChangeSeverity
from controller_app.topology.discovery import TopologyDiscovery

TICK_INTERVAL = 0.05  # Seconds between timer checks; approximately the retry delay of a late probe.
# A longer gap between ticks means that the controller process was paused.
STALL_THRESHOLD = 5 * TICK_INTERVAL


class ControllerCore:
    """Call `handle_event` for each event, and `run_step` after events and at least every
    TICK_INTERVAL.
    """

    def __init__(self, settings: ControllerSettings) -> None:
        self.settings = settings
        self.event_log = EventLog()
        self.leadership = LeadershipState(settings, self.event_log)
        self.traffic = TrafficEstimator()
        self.totals: dict[str, float] = defaultdict(float)
        self.replanner = PlanningCoordinator(self.traffic, self.totals)
        self.takeover = TakeoverManager(self.event_log)
        self.connection_warnings: tuple[StatusWarning, ...] = ()
        self.switch_configs = SwitchConfigRegistry()
        # Discarded replies of the switches whose OVSDB has not been read yet.
        self._deferred_states: dict[int, m.FullStateReply] = {}
        self._requests = RequestTracker()
        self._outbox: list[m.Command] = []
        self.now = 0.0  # time of the last step
        self._last_tick_time: float | None = None
        self.term = self._create_term()

    def handle_event(self, event: m.Event, now: float) -> None:
        """Process `event`. The next `run_step` returns the resulting commands."""
        match event:
            case m.SwitchReply() if event.number:
                self._handle_reply(event, now)
            case m.FullStateReply():
                self._handle_full_state(event, now)
            case m.SwitchConnected():
                self._requests.cancel_requests(event.switch)
                self.term.handle_connected(event.switch)
            case m.SwitchDisconnected():
                self._requests.cancel_requests(event.switch)
                self._deferred_states.pop(event.switch, None)
                self.term.handle_disconnected(event.switch)
            case m.ProbeReceived() if event.port == CONTROLLER:
                self.term.observer.inspector.handle_probe(event)  # It may be a loopback probe.
                responses = self.leadership.handle_beacon(event.switch, event.token, now)
                self._sync_term_with_leadership()
                self._queue_commands(*responses)
            case m.ElectionUpdate():
                self.leadership.handle_election_event(event)
                self._sync_term_with_leadership()
            case m.ShaperRates():
                self.traffic.losses.record_qdisc_drops(event.drops, now)
                self.term.observer.handle_shaper_rates(event, now)
            case m.SwitchConfigsChanged():
                self.switch_configs.handle_update(event)
                self._apply_switch_configs(now)
            case m.SolveFinished():
                self.term.apply_plan(self.replanner.handle_result(event, now))
            case m.SettingsChanged():
                self._apply_settings(event.settings, ChangeSeverity.URGENT, now)
                self.event_log.log_event("settings", event.reason)
            case m.OperatorNotice():
                self.event_log.log_event(event.kind, event.text)
            case m.ConnectionWarnings():
                self._set_connection_warnings(event.warnings)
            case m.InvalidReply():
                pass  # It has no request number, so no request can be failed.
            case _:
                self.term.handle_switch_event(event, now)

    def run_step(self, now: float) -> list[m.Command]:
        """Do a bounded amount of pending work, and return the commands to execute."""
        self.now = now
        if self._last_tick_time is None or now - self._last_tick_time >= TICK_INTERVAL:
            self._run_timers(now)
        self.term.run_step(now)
        commands = [
            self._requests.register_request(command, now)
            if isinstance(command, m.SwitchRequest)
            else remove_native_vlan(command, self.settings)
            for command in self._outbox
        ]
        self._outbox.clear()
        return [command for command in commands if command is not None]

    def _queue_commands(self, *commands: m.Command) -> None:
        self._outbox += commands

    def _run_timers(self, now: float) -> None:
        if self._last_tick_time is not None:
            self._extend_timeouts(now - self._last_tick_time, now)
        self._last_tick_time = now
        beacons = self.leadership.get_due_beacons(self.term.get_connected_switches(), now)
        self._sync_term_with_leadership()
        self._queue_commands(*beacons)
        for failure in self._requests.expire_requests(now):
            self.term.handle_request_failure(failure, now)
        for switch, event in list(self._deferred_states.items()):
            if self.switch_configs.poll_switch(event, now):
                del self._deferred_states[switch]
                self.term.resync_switch(switch)
        self.term.run_timers(now)

    def _extend_timeouts(self, elapsed: float, now: float) -> None:
        """Exclude from timeouts any part of `elapsed` in which no switch could have been heard."""
        pause = 0.0
        if elapsed > STALL_THRESHOLD:
            pause = elapsed - TICK_INTERVAL
            self.leadership.compensate_pause(pause)
            # The timeouts of probes already allow for a pause that recurs, which is their lag.
            self.discovery.liveness.compensate_pause(max(0, pause - self.discovery.probe_timer.lag))
        elif self.discovery.check_shared_stall(now):
            pause = elapsed
            self.discovery.liveness.compensate_pause(pause)
        if pause:
            self.auditor.compensate_pause(pause)
            self._requests.extend_deadlines(pause)

    def _handle_reply(
        self,
        reply: m.FullStateReply
        | m.BatchReply
        | m.AuditReply
        | m.StatsReply
        | m.BucketStatsReply
        | m.InvalidReply,
        now: float,
    ) -> None:
        is_pending, failures = self._requests.match_reply(reply, now)
        for failure in failures:
            self.term.handle_request_failure(failure, now)
        if not is_pending or isinstance(reply, m.InvalidReply):
            return
        if isinstance(reply, m.FullStateReply):
            self._handle_full_state(reply, now)
        else:
            self.term.handle_switch_event(reply, now)

    def _handle_full_state(self, event: m.FullStateReply, now: float) -> None:
        """Accept a full state reply only if this controller has the correct role on the switch."""
        if role_request := self.leadership.get_role_correction(event):
            self.term.resync_switch(event.switch, role_request)
            self._sync_term_with_leadership()
            return
        self._sync_term_with_leadership()
        if not self.switch_configs.poll_switch(event, now):
            self._deferred_states[event.switch] = event
            return
        self._deferred_states.pop(event.switch, None)
        self._apply_switch_configs(now)
        connected = self.term.get_connected_switches()
        if self.event_log.set_switch_name(event.switch, event.features.name, connected):
            self._apply_settings(self.settings, ChangeSeverity.NONE, now)
        self.term.handle_full_state(event, now)

    def _apply_switch_configs(self, now: float) -> None:
        if self.switch_configs.configs != self.settings.switch_configs:
            self._apply_settings(self.settings, ChangeSeverity.URGENT, now)

    def _apply_settings(
        self, settings: ControllerSettings, severity: ChangeSeverity, now: float
    ) -> None:
        resolved = resolve_names(replace(settings, switch_configs={}), self.event_log.names)
        self.settings = replace(resolved, switch_configs=self.switch_configs.configs)
        self.term.observer.apply_settings(self.settings, severity, now)

    def _set_connection_warnings(self, warnings: tuple[StatusWarning, ...]) -> None:
        for warning in warnings:
            if warning not in self.connection_warnings:
                self.event_log.log_event("warning", warning.format_text())
        self.connection_warnings = warnings

    def _sync_term_with_leadership(self) -> None:
        """Start a new term if this controller has just gained or lost leadership."""
        if self.leadership.term == self.term.number:
            return
        switches = self._get_reachable_switches()
        self._outbox.clear()  # The queued commands belong to the previous term.
        self.term = self._create_term()
        for switch in switches:
            self.term.handle_connected(switch, self.leadership.get_role_claim())

    def _get_reachable_switches(self) -> set[int]:
        """Return the connected switches, including those whose state has not been read yet."""
        records = self.reconciler.switches
        return {
            switch for switch, record in records.items() if record.state is not SwitchSyncState.LOST
        }

    def _create_term(self) -> LeadershipTerm:
        self.takeover.begin_term(self.leadership.is_leader)
        persistent = PersistentComponents(
            self.event_log,
            self.leadership,
            self.takeover,
            self.traffic,
            self.replanner,
            self.totals,
        )
        return LeadershipTerm(self.settings, persistent, self._queue_commands)

    # Read-only accessors for the event loop, the API and the election

    def build_election_report(self) -> ElectionReport:
        """Return the controller state that the leader election uses."""
        links = None if self.takeover.preserves_rules else self.intent.topology.capacity
        return self.leadership.build_report(links, len(self._get_reachable_switches()))

    def build_solve_job(self, intent: RoutingIntent) -> SolveJob:
        """Return the solver job for `intent` and the current traffic measurements."""
        return self.replanner.build_job(intent)

    def is_plan_current(self) -> bool:
        """Return whether the active plan matches the current topology, settings and demands."""
        return self.term.is_plan_current()

    def get_unconfirmed_switches(self) -> list[int]:
        """Return the switches whose desired rules are not confirmed as installed."""
        return self.term.get_unconfirmed_switches()

    @property
    def busy(self) -> bool:
        """Whether another step should run immediately."""
        return self.term.installer.busy

    @property
    def intent(self) -> RoutingIntent:
        """The input of rule compilation in this term."""
        return self.term.intent

    @property
    def planner(self) -> SolveScheduler:
        """The component that schedules solves and holds the latest plan."""
        return self.replanner.planner

    @property
    def discovery(self) -> TopologyDiscovery:
        """The switches, ports and links discovered in this term."""
        return self.term.observer.discovery

    @property
    def hosts(self) -> HostTable:
        """The host location table of this term."""
        return self.term.observer.hosts

    @property
    def access(self) -> HostPortHandler:
        """The handler of packet-ins from host ports in this term."""
        return self.term.observer.access

    @property
    def links(self) -> Mapping[Arc, LinkStatus]:
        """The status of each direction of every known link."""
        return self.term.observer.links

    @property
    def shaper_rates(self) -> Mapping[SwitchPort, float]:
        """The rates, in Mb/s, to which tc limits ports on this machine."""
        return self.term.observer.shaper_rates

    @property
    def compiler(self) -> RuleCompiler:
        """This term's compiler, which turns a plan into each switch's rules."""
        return self.term.compiler

    @property
    def rebalancer(self) -> SlotRebalancer:
        """The component that reassigns the hash slots of large flows in this term."""
        return self.term.rebalancer

    @property
    def reconciler(self) -> RuleReconciler:
        """The component that tracks installed rules and sends batches in this term."""
        return self.term.reconciler

    @property
    def auditor(self) -> RuleAuditor:
        """The component that detects rule drift on the switches in this term."""
        return self.term.auditor
