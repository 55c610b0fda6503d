"""A copy of the controller's state, taken in the event loop and read outside it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from controller_app.api import tables
from controller_app.controller import ControllerCore
from controller_app.model.event_log import EventLogEntry
from controller_app.model.gateways import IpAddress, VrfAddress
from controller_app.model.messages import SwitchFeatures
from controller_app.model.names import SwitchNames
from controller_app.model.rules import Rule, RuleKey
from controller_app.model.settings import ControllerSettings, find_link_name
from controller_app.model.topology import (
    LOCAL,
    Arc,
    AttachmentPoint,
    HostAddress,
    NetworkTopology,
    Pair,
    SwitchPort,
)
from controller_app.model.warnings import Severity, StatusWarning, make_warning, merge_warnings
from controller_app.ovsdb import checks
from controller_app.planning.planner import CompletedJob
from controller_app.planning.user_scheduler import UserPlannerStatus
from controller_app.rebalancing.placement import PairLoad
from controller_app.telemetry.port_losses import LossRates
from controller_app.telemetry.traffic import BucketCounts
from controller_app.topology.capacities import LinkStatus
from controller_app.topology.states import LivenessEvidence


@dataclass(frozen=True)
class SwitchView:
    """One switch's state. `connected` is true only while it responds."""

    features: SwitchFeatures
    connected: bool
    state: str  # in its life cycle
    installed: Mapping[RuleKey, Rule]
    buckets: Mapping[int, BucketCounts]
    is_edge: bool = False  # it has a host port, even if that is down
    has_unclassified_ports: bool = False  # such as one that has been down since the start


class HostPortView(NamedTuple):
    """A host port. Its rates are in Mb/s, and None if unknown."""

    state: str  # up, down or blocked
    capacity: float | None
    received: float | None


@dataclass(frozen=True)
class StateSnapshot:
    """All that the API shows, as of one moment."""

    settings: ControllerSettings
    switches: Mapping[int, SwitchView]
    topology: NetworkTopology
    links: Mapping[Arc, LinkStatus]
    hosts: Mapping[HostAddress, AttachmentPoint]
    solution: CompletedJob | None
    # Measurements. Those of a switch are omitted once its counters are stale.
    demands: Mapping[Pair, float]
    loads: Mapping[SwitchPort, float]
    unconfirmed: tuple[int, ...]
    confirmed: bool
    version: int  # of the installed rules
    active_warnings: tuple[StatusWarning, ...]
    events: tuple[EventLogEntry, ...]
    totals: Mapping[str, float]
    names: SwitchNames
    slot_loads: Mapping[Pair, PairLoad]  # the fast loop's latest samples
    role: str = "single"
    leader: str | None = None
    is_updating: bool = False  # solving or installing, so the routes are about to change
    now: float = 0.0  # on the core's clock
    evidence: Mapping[tuple[int, int], LivenessEvidence] = field(default_factory=dict)  # by port
    unmeasured_switches: frozenset[int] = (
        frozenset()
    )  # switches whose pairs' demands may be unknown
    backup_coverage: float | None = (
        None  # the share of the traffic with backups, once they are installed
    )
    unlinked_ports: frozenset[SwitchPort] = frozenset()  # fabric ports with no known peer
    host_ports: Mapping[SwitchPort, HostPortView] = field(default_factory=dict)
    port_losses: Mapping[SwitchPort, LossRates] = field(default_factory=dict)
    bindings: Mapping[VrfAddress, HostAddress] = field(default_factory=dict)  # used for routing
    observed_ips: Mapping[HostAddress, tuple[IpAddress, ...]] = field(default_factory=dict)

    @cached_property
    def host_ips(self) -> dict[HostAddress, list[IpAddress]]:
        """The IP addresses of each host, with IPv4 first. A binding overrides an observation."""
        owners = {(host.vlan, ip): host for host, ips in self.observed_ips.items() for ip in ips}
        owners |= {(host.vlan, address.ip): host for address, host in self.bindings.items()}
        ips: dict[HostAddress, list[IpAddress]] = {}
        for vlan, ip in sorted(owners, key=lambda key: (key[1].version, int(key[1]))):
            ips.setdefault(owners[vlan, ip], []).append(ip)
        return ips

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of `active_warnings`, with placeholders for switch names."""
        return tuple(warning.format_text() for warning in self.active_warnings)

    planner: UserPlannerStatus | None = None

    def get_link_evidence(self, arc: Arc) -> tuple[str, float | None]:
        """Return what last showed whether a direction works, and how many seconds ago."""
        evidence = self.evidence.get((arc.dst, arc.dst_port))
        if evidence is None:
            return "no probe has arrived", None
        return evidence.description, max(0.0, self.now - evidence.time)


def take_snapshot(controller: ControllerCore) -> StateSnapshot:
    """Copy the state. Call this in the loop."""
    warnings = tuple(merge_warnings(_iter_warnings(controller)))
    measured = controller.discovery.switches.keys() - {
        switch
        for warning in warnings
        if warning.code in ("switch_unresponsive", "counters_stale")
        for switch in warning.subjects
    }
    switches = {
        switch: SwitchView(
            state.features,
            state.responsive,
            controller.reconciler.get_sync_state(switch).value,
            dict(controller.reconciler.switches[switch].installed),
            controller.traffic.buckets[switch] if switch in measured else {},
            controller.discovery.has_host_ports(switch),
            any(port.role == "new" for port in state.ports.values()),
        )
        for switch, state in sorted(controller.discovery.switches.items())
    }
    unconfirmed = tuple(controller.get_unconfirmed_switches())
    installer = controller.term.installer
    solving = controller.planner.running is not None
    demands, loads = controller.traffic.get_demands(), controller.traffic.get_port_loads()
    return StateSnapshot(
        controller.settings,
        switches,
        controller.intent.topology,
        controller.links,
        dict(controller.hosts.attachments),
        controller.planner.last_completed,
        {pair: rate for pair, rate in demands.items() if pair[0] in measured},
        {port: load for port, load in loads.items() if port.switch in measured},
        unconfirmed,
        not unconfirmed and controller.is_plan_current() and not controller.hosts.changed,
        controller.reconciler.version,
        warnings,
        tuple(controller.event_log.entries),
        {**controller.totals, **controller.rebalancer.reporter.totals},
        controller.event_log.names,
        controller.rebalancer.traffic_map.get_slot_loads(),
        backup_coverage=None if unconfirmed else installer.fast_reroute.protected_share,
        role=controller.leadership.role,
        leader=controller.leadership.leader,
        is_updating=solving or (bool(unconfirmed) and installer.is_active(controller.now)),
        now=controller.now,
        planner=controller.replanner.user_planner.get_status(controller.settings),
        evidence=controller.discovery.get_port_evidence(),
        unmeasured_switches=frozenset(
            controller.term.observer.counters.get_unmetered_switches() | switches.keys() - measured
        ),
        unlinked_ports=controller.discovery.get_unlinked_ports(),
        host_ports=dict(_iter_host_ports(controller)),
        port_losses=controller.traffic.losses.get_loss_rates(measured),
        bindings=controller.term.router.neighbors.get_bindings(),
        observed_ips=controller.term.ip_addresses.get_ips_by_host(),
    )


def _iter_host_ports(controller: ControllerCore) -> Iterator[tuple[SwitchPort, HostPortView]]:
    for switch, state in controller.discovery.switches.items():
        for number, port in state.ports.items():
            if port.role == "host" and (port.info.up or number != LOCAL):
                port_id = SwitchPort(switch, number)
                yield (
                    port_id,
                    HostPortView(
                        "down" if not port.info.up else "blocked" if port.blocked else "up",
                        controller.shaper_rates.get(port_id) or port.info.speed or None,
                        controller.traffic.get_received_rate(port_id),
                    ),
                )


def _iter_warnings(controller: ControllerCore) -> Iterator[StatusWarning]:
    settings = controller.settings
    switches = controller.discovery.switches
    links = controller.links
    yield from controller.leadership.get_warnings()
    yield from controller.connection_warnings
    yield from controller.auditor.get_warnings()
    if not switches:
        yield make_warning("no_switches", Severity.CRITICAL, "no switch has connected")
        return
    if controller.takeover.preserves_rules and controller.leadership.is_leader:
        yield make_warning(
            "restarting",
            Severity.NOTICE,
            "restarting: the switches keep their rules until links and demands are known again",
        )
    if (planner := controller.replanner.user_planner.get_status(settings)) and planner.error:
        yield make_warning(
            "planner_failed",
            Severity.DEGRADED,
            "the planner failed, so its routes stay: {error}",
            error=planner.error,
        )
    if controller.planner.error:
        yield make_warning(
            "solve_failed", Severity.DEGRADED, "{error}", error=controller.planner.error
        )
    if unresponsive := [switch for switch, state in switches.items() if not state.responsive]:
        yield (
            make_warning(
                "switch_unresponsive",
                Severity.DEGRADED,
                "no contact with switch {subjects}; its rules stay, and transit avoids it",
                unresponsive,
            )
        )
    if not any(state.responsive for state in switches.values()):
        yield make_warning(
            "control_lost",
            Severity.CRITICAL,
            "no switch responds, so failures are not repaired; check the control network",
        )
    for switch, rules in controller.reconciler.switches.items():
        yield from tables.iter_rejection_warnings(switch, rules, settings)
    yield from controller.traffic.losses.get_warnings(switches.keys() - set(unresponsive))
    yield from controller.term.observer.get_warnings(controller.now)
    for warnings in controller.compiler.warnings.values():
        yield from warnings
    yield from controller.term.installer.fast_reroute.warnings
    yield from controller.rebalancer.skew.get_warnings(switches.keys() - set(unresponsive))
    if old := [
        switch
        for switch in controller.compiler.ingress
        if switches[switch].features.ovs is not None
        and not switches[switch].features.kernel
        and (version := switches[switch].features.openflow) != "1.5"
    ]:
        yield (
            make_warning(
                "udp_not_hashed",
                Severity.NOTICE,
                "switch {subjects}: with OpenFlow {version}, Open vSwitch's userspace "
                "datapath does not spread UDP flows between two hosts; allow OpenFlow 1.5, "
                "and load no app that rules it out, such as ofctl_rest",
                old,
                version=version,
            )
        )
    if settings.slots and settings.weights not in ("auto", "slots"):
        yield make_warning(
            "slots_unused",
            Severity.NOTICE,
            "`slots` has no effect without `weights: auto` or `slots`",
        )
    if default_capacity_ports := [
        SwitchPort(*arc[:2]) for arc, link in links.items() if link.source == "default"
    ]:
        yield (
            make_warning(
                "port_speed_unknown",
                Severity.NOTICE,
                "port {subjects} reports no speed, so default_capacity is assumed; give its "
                "capacity under `links`",
                default_capacity_ports,
            )
        )
    ends = {end for pair in settings.demands for end in pair}
    if absent := sorted(ends - switches.keys()):
        yield make_warning(
            "demand_switch_unknown",
            Severity.NOTICE,
            "a declared demand names switch {subjects}, which has not connected",
            absent,
        )
    for quantity, configured in ("capacity", settings.links), ("cost", settings.costs):
        used = {find_link_name(arc, configured) for arc in links} if configured else set()
        if unused := [name for name in configured if name not in used]:
            yield make_warning(
                f"{quantity}_link_unknown",
                Severity.NOTICE,
                "a {quantity} is set for {subjects}, but no such link has been found",
                unused,
                quantity=quantity,
            )
    yield from settings.unresolved_warnings
    ovs_switches = [s for s, state in switches.items() if state.connected and state.features.ovs]
    yield from checks.get_unread_warnings(controller.switch_configs, ovs_switches)
    yield from checks.get_config_warnings(
        settings, controller.intent.topology, controller.hosts.attachments
    )
    yield from controller.access.get_warnings()
    yield from controller.term.uplinks.get_warnings()
    yield from controller.term.router.neighbors.get_warnings()
