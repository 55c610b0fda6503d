"""Network monitoring: consumes switch events, and produces probes, stats requests and
topologies."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from controller_app.compiler import delivery, edge
from controller_app.hosts.access import HostPortHandler
from controller_app.hosts.host_table import HostTable
from controller_app.link_health.degraded_links import DegradedLinks
from controller_app.link_health.monitor import LinkHealthMonitor
from controller_app.model import messages as m
from controller_app.model.event_log import EventLog
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, NetworkTopology, Pair, PortRoles, SwitchPort
from controller_app.model.warnings import StatusWarning
from controller_app.telemetry.counters import CounterEstimator
from controller_app.telemetry.polling import StatsPoller
from controller_app.topology.capacities import LinkStatus, build_link_statuses, build_topology
from controller_app.topology.debounce import ChangeSeverity, TopologyDebouncer
from controller_app.topology.discovery import TopologyDiscovery
from controller_app.topology.probing import ProbeScheduler


class NetworkObserver:
    """Owns the discovery and telemetry components, and debounces their changes into topology
    updates.
    """

    def __init__(
        self,
        settings: ControllerSettings,
        event_log: EventLog,
        demands: Callable[[], Mapping[Pair, float]],
    ) -> None:
        self.discovery = TopologyDiscovery(settings, event_log)
        self.hosts = HostTable(settings, event_log)
        self.access = HostPortHandler(self.discovery, self.hosts, event_log)
        self.poller = StatsPoller()
        self.counters = CounterEstimator()
        self.inspector = LinkHealthMonitor(self.discovery, DegradedLinks(event_log, demands))
        self.links: Mapping[Arc, LinkStatus] = {}  # as of the last topology
        self.shaper_rates: Mapping[SwitchPort, float] = {}
        self._debouncer = TopologyDebouncer()
        self._probe_scheduler = ProbeScheduler(self.discovery)
        self._links_expected_at = float("-inf")

    @property
    def pending_severity(self) -> ChangeSeverity:
        """The highest severity of the changes that the last topology does not include."""
        return max(self._debouncer.severity, self.discovery.change_severity)

    def apply_settings(
        self, settings: ControllerSettings, severity: ChangeSeverity, now: float
    ) -> None:
        """Apply `settings`. `severity` is the urgency of the change for routing."""
        self.discovery.apply_settings(settings)
        self.hosts.apply_settings(settings)
        self._debouncer.record_change(severity, now)

    def handle_shaper_rates(self, event: m.ShaperRates, now: float) -> None:
        """Store the ports' tc rates."""
        self.poller.finish_shaper_read()
        if event.rates != self.shaper_rates:
            self._debouncer.record_change(ChangeSeverity.CHANGED, now)
        self.shaper_rates = event.rates

    def restore_from_flows(self, switch: int, flows: Sequence[FlowEntry], now: float) -> PortRoles:
        """Restore the port roles and host locations of `switch` from its installed `flows`."""
        roles = edge.decode_port_roles(flows)
        self.discovery.import_port_roles(switch, roles)
        for flow in flows:
            if binding := edge.decode_source_binding(flow.key):
                host_address, number = binding
                self.hosts.import_station(
                    host_address, SwitchPort(switch, number), not flow.tag, now
                )
        return roles

    def handle_async_event(
        self, event: m.ProbeReceived | m.PortChanged | m.PacketIn, now: float
    ) -> None:
        """Dispatch an asynchronous message from a switch."""
        match event:
            case m.ProbeReceived():
                self.inspector.handle_probe(event)
                self.discovery.handle_probe(SwitchPort(event.switch, event.port), event.token, now)
            case m.PortChanged(removed=True):
                self.discovery.remove_port(SwitchPort(event.switch, event.port.number), now)
            case m.PortChanged():
                self.discovery.update_port(event.switch, event.port, now)
            case m.PacketIn():
                self.access.handle_packet_in(event, now)

    def handle_stats_reply(self, event: m.StatsReply, now: float) -> None:
        """Process the counters that indicate host and link liveness."""
        switch = event.switch
        if event.ports:
            self.inspector.handle_stats_reply(event, now)
        if sources := edge.get_source_octets(event.flows):
            self.hosts.update_activity(switch, sources, now)
        if hidden_tag_octets := sum(
            event.flows.get(flow.key, 0) for flow in delivery.UNKNOWN_VLAN_FLOWS
        ):
            self.access.record_hidden_tag_bytes(switch, hidden_tag_octets, now)
        if edge.PROBE_FLOW.key in event.flows:
            self.discovery.record_probe_flow_bytes(switch, event.flows[edge.PROBE_FLOW.key], now)
        for number in event.get_octets_by_field(PipelineTable.PORT, "in_port"):
            octets = event.flows.get(edge.build_fabric_flow(number).key, 0)
            self.discovery.record_received_bytes(SwitchPort(switch, number), octets, now)

    def get_due_requests(
        self, edge_switch_count: int, may_probe: bool, now: float
    ) -> list[m.Command]:
        """Return the probes and stats requests that are due with `edge_switch_count` edge
        switches."""
        probes = []
        if may_probe:
            probes = self._probe_scheduler.get_due_probes(now)
            probes += self.inspector.get_due_probes(probes, now)
            self._debouncer.record_change(self.inspector.pop_change_severity(), now)
        elif now - self._links_expected_at >= self.discovery.probe_timer.interval:
            self._links_expected_at = now
            self.discovery.expect_leader_links(now)
        return [
            *probes,
            *self.poller.get_due_requests(
                self.discovery, edge_switch_count, self.access.watched_switches, now
            ),
        ]

    def poll_topology_update(self, now: float) -> NetworkTopology | None:
        """Return a new topology if changes are pending and the debounce delay has expired."""
        discovery = self.discovery
        self._debouncer.record_change(discovery.pop_change_severity(), now)
        if not self._debouncer.severity:
            return None
        if not self._debouncer.flush_if_due(
            discovery.port_count, discovery.has_unclassified_ports, now
        ):
            return None
        self.links = build_link_statuses(
            discovery, discovery.settings, self.shaper_rates, self.inspector.degraded_links.by_arc
        )
        self.inspector.update_links(self.links)
        self.access.handle_port_changes(now)
        self.poller.invalidate_shaper_rates()
        return build_topology(discovery, self.links)

    def get_warnings(self, now: float) -> Iterator[StatusWarning]:
        """Yield warnings about links and unavailable counters."""
        yield from self.discovery.get_warnings()
        yield from self.inspector.degraded_links.get_warnings()
        polled = [switch for switch, view in self.discovery.switches.items() if view.responsive]
        yield from self.counters.get_warnings(polled, self.poller.interval, now)

    def is_topology_current(self) -> bool:
        """Return whether the last topology includes all known changes and discovery is complete."""
        discovery = self.discovery
        return not (
            self.pending_severity
            or discovery.has_unclassified_ports()
            or self.poller.shapers_unknown
        )
