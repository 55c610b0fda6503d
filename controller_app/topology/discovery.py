"""Updates the state of switches and links from switch events, probes and timeouts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from controller_app.model.ethernet import ZERO_MAC
from controller_app.model.event_log import EventLog
from controller_app.model.messages import PortInfo, SwitchFeatures
from controller_app.model.names import format_element
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import LOCAL, Arc, PortRoles, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.topology.debounce import ChangeSeverity
from controller_app.topology.diagnosis import (
    diagnose_port,
    find_isolated_switches,
    format_link_name,
    make_fault_warning,
)
from controller_app.topology.inventory import LostSwitch, SwitchInventory
from controller_app.topology.liveness import LINK_TIMEOUT_INTERVALS, LivenessTracker
from controller_app.topology.probe_timer import MISSED_PROBES, ProbeTimer
from controller_app.topology.states import LivenessEvidence, PortState, SwitchState
from controller_app.topology.tokens import TokenSigner

FLAP_WINDOW = 60.0  # seconds for which a failure counts toward flap damping
MAX_DAMPING = 60.0  # maximum hold-down of a flapping link, in seconds; its failures expire by then
# seconds that a disconnected switch is kept; an agent restart takes less
DISCONNECTED_SWITCH_TIMEOUT = 300.0
# the same for one with no link to the fabric, in case all are reconnecting
ISOLATED_SWITCH_TIMEOUT = 3.0
# seconds that a dead link's ports still accept labels, for frames in flight
LABEL_GRACE_PERIOD = 2.0
EXPECTED_LINK_TIMEOUT = 60.0  # the same for a link known only from the rules found on a switch


class TopologyDiscovery(SwitchInventory):
    """Maintains switch and port state, and reports changes through `pop_change_severity`."""

    def __init__(self, settings: ControllerSettings, event_log: EventLog) -> None:
        super().__init__()
        self.settings = settings
        self.change_severity = ChangeSeverity.NONE
        self.probe_timer = ProbeTimer(settings.probe_interval)
        self.liveness = LivenessTracker(self.probe_timer)
        self.signer = TokenSigner()
        self.last_join_time = float("-inf")  # when the newest switch first connected
        self._event_log = event_log

    def apply_settings(self, settings: ControllerSettings) -> None:
        """Replace the active settings."""
        self.settings = settings

    def pop_change_severity(self) -> ChangeSeverity:
        """Return the highest severity of the changes since the last call, and reset it."""
        severity = self.change_severity
        self.change_severity = ChangeSeverity.NONE
        return severity

    def _record_change(self, severity: ChangeSeverity = ChangeSeverity.CHANGED) -> None:
        self.change_severity = max(self.change_severity, severity)

    def _is_unlinked(self, port_id: SwitchPort) -> bool:
        port = self.get_port(port_id)
        is_unpaired = (
            port is not None and port.role == "fabric" and not (port.peer or port.expected)
        )
        return is_unpaired and port_id not in self.settings.host_ports

    def get_unlinked_ports(self) -> frozenset[SwitchPort]:
        """Return the fabric ports whose peer is unknown, as for a link that was down at a restart.

        The ports that led to a lost switch are excluded, because that has its own warning.
        """
        unpaired = (
            SwitchPort(switch, number)
            for switch, state in self.switches.items()
            for number, port in state.ports.items()
            if not port.peer
        )
        explained = (lost.neighbor_ports for lost in self.lost_switches.values())
        return frozenset(filter(self._is_unlinked, unpaired)).difference(*explained)

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield the link faults, and the lost switches until their neighbors' ports are reused."""
        yield from super().get_warnings()
        if switches := [n for n, state in self.switches.items() if state.loses_probes]:
            yield make_warning(
                "probes_unreported",
                Severity.DEGRADED,
                "switch {subjects} receives probes but does not report them in time, so its links"
                " are assumed to work; check its limits on packet-ins",
                switches,
            )
        for switch, lost in self.lost_switches.items():
            is_expected = switch in self.settings.drained_switches
            if not is_expected and any(map(self._is_unlinked, lost.neighbor_ports)):
                yield make_warning(
                    "switch_lost",
                    Severity.CRITICAL if lost.had_host_ports else Severity.DEGRADED,
                    "switch {subjects} is gone{effect}; if it was removed on purpose, drain it",
                    [switch],
                    effect=", so its hosts are unreachable" if lost.had_host_ports else "",
                )

    def set_port_blocked(self, port: SwitchPort, blocked: bool) -> None:
        """Block or unblock a host port that would form a loop."""
        if state := self.get_port(port):
            state.blocked = blocked
            self._record_change(ChangeSeverity.URGENT)

    def handle_switch_connected(
        self, switch: int, features: SwitchFeatures, ports: Iterable[PortInfo], now: float
    ) -> None:
        """Record the features and ports from a switch's full state reply."""
        if switch not in self.switches:
            self.last_join_time = now
            self.lost_switches.pop(switch, None)
        state = self.switches.setdefault(switch, SwitchState(features, now))
        if not (state.ports and state.connected and state.features == features):
            self._record_change()
        state.features = features
        state.connected = True
        self.record_switch_activity(switch, now)
        self.sync_ports(switch, ports, now)

    def disable_weights(self, switch: int) -> None:
        """Record that `switch` does not follow bucket weights, although it accepts them."""
        state = self.switches[switch]
        state.features = replace(state.features, supports_weights=False)
        self._record_change()

    def sync_ports(self, switch: int, ports: Iterable[PortInfo], now: float) -> None:
        """Replace a switch's ports with `ports`, overriding earlier port status messages."""
        infos = {info.number: info for info in ports}
        for number in self.switches[switch].ports.keys() - infos.keys():
            self.remove_port(SwitchPort(switch, number), now)
        for info in infos.values():
            self.update_port(switch, info, now)

    def handle_switch_restart(self, switch: int, now: float) -> None:
        """Handle a switch that reconnected without its rules, and may have been recabled.

        Probes cannot verify its links to disconnected switches, so those links are reset.
        """
        for number, port in self.switches[switch].ports.items():
            if port.peer and port.peer.switch != switch and not self._is_connected(port.peer):
                self._reset_port(
                    SwitchPort(switch, number), "its switch reconnected with empty tables", now
                )

    def _reset_port(self, port_id: SwitchPort, reason: str, now: float) -> None:
        """Remove a link that cannot be verified, and reset its port to the initial state."""
        ports = self.switches[port_id.switch].ports
        self.unsettled_switches.add(port_id.switch)
        self._mark_link_down(port_id, reason, now)
        self._unpair_port(port_id)
        old = ports[port_id.number]
        ports[port_id.number] = PortState(
            old.info, up_since=now, reports_liveness=old.reports_liveness
        )
        self._record_change(ChangeSeverity.URGENT)

    def import_port_roles(self, switch: int, roles: PortRoles) -> None:
        """Initialize the ports of `switch` with the `roles` that a previous controller assigned."""
        self.unsettled_switches.add(switch)
        for number, port in self.switches[switch].ports.items():
            if port.alive:
                continue
            role = port.role
            if number in roles.fabric + roles.idle:
                port.role = "fabric"
                port.expected = port.info.up and number not in roles.idle
                if port.expected:
                    port.accept_labels_until = (
                        self.switches[switch].last_seen + EXPECTED_LINK_TIMEOUT
                    )
            elif number in roles.hosts:
                port.role = "host"
                port.up_since = float("-inf")
            if port.role != role:
                self._record_change()

    def import_leader_links(self, arcs: Iterable[Arc], now: float) -> None:
        """Mark `arcs` as up and reset their probe timers to `now`, using the leader's link list."""
        for arc in arcs:
            port_id, origin = SwitchPort(arc.dst, arc.dst_port), SwitchPort(arc.src, arc.src_port)
            local, remote = self.get_port(port_id), self.get_port(origin)
            if not (
                local
                and remote
                and local.info.up
                and remote.info.up
                and local.is_live
                and remote.is_live
            ):
                continue
            if not (local.alive or remote.alive):
                self._mark_link_up(port_id, origin, now)
                remote.evidence = LivenessEvidence("the leader's link list", now)
            if local.peer == origin:
                self.liveness.cancel_probe(port_id)
                local.evidence = LivenessEvidence("the leader's link list", now)

    def handle_switch_disconnected(self, switch: int) -> None:
        """Keep the switch's links, as its rules may still forward, but reroute transit traffic."""
        state = self.switches[switch]
        state.connected = False
        state.responsive = False
        self.liveness.cancel_reply(switch)
        self._record_change(ChangeSeverity.URGENT)

    def record_switch_activity(self, switch: int, now: float) -> None:
        """Mark `switch` as responsive, after any message from it."""
        state = self.switches[switch]
        state.last_seen = now
        silence = self.liveness.record_message(switch, now)
        if state.connected and not state.responsive:
            state.responsive = True
            silence = float("inf")
            self._record_change()
        if silence:
            ends = [SwitchPort(switch, number) for number in state.ports]
            ends += [port.peer for port in state.ports.values() if port.peer]
            self.liveness.extend_probe_timeouts(ends, silence, now)

    def update_port(self, switch: int, info: PortInfo, now: float) -> None:
        """Apply a port description, which may be new or unchanged."""
        port = self.switches[switch].ports.get(info.number)
        ovs = self.switches[switch].features.ovs is not None
        if ovs and info.mac == ZERO_MAC and not (port and port.role == "fabric"):
            # An internal port that was moved into a namespace works, but is reported as down.
            info = replace(info, up=True)
        if port is not None and port.info == info:
            return
        self._record_change()
        self.unsettled_switches.add(switch)
        port_id = SwitchPort(switch, info.number)
        if port is None:
            # Most switches report a local port whether or not a host is on it.
            role = "new" if info.number != LOCAL else "host" if ovs else "unused"
            port = PortState(info, role, now, reports_liveness=ovs or info.live)
            self.switches[switch].ports[info.number] = port
            return
        if port.peer and port.info.mac != info.mac and not self._is_connected(port.peer):
            self._reset_port(port_id, "its port was replaced", now)
            port = self.switches[switch].ports[info.number]
        port.reports_liveness |= info.live
        was_up = port.info.up
        port.info = info
        if not info.up:
            self._mark_link_down(port_id, "its port went down", now)
            if port.expected:
                port.expected = False
                port.accept_labels_until = now + LABEL_GRACE_PERIOD
                self._record_change(ChangeSeverity.URGENT)
        elif port.alive and not port.is_live:
            self._mark_link_down(
                port_id, "its port is not live (no carrier, or BFD has failed)", now
            )
        elif not was_up:
            port.probe_count = 0
            port.probed_at = float("-inf")
            port.up_since = now

    def remove_port(self, port: SwitchPort, now: float) -> None:
        """Remove a port and its link."""
        if self.get_port(port):
            self._mark_link_down(port, "its port was removed", now)
            self._unpair_port(port)
            del self.switches[port.switch].ports[port.number]
            self._record_change()

    def handle_host_packet(self, port: SwitchPort, is_trusted: bool) -> None:
        """Reclassify `port` after a host frame, even a former link port, unless it receives probes.

        `is_trusted` is False for an address known elsewhere, which may have crossed an undiscovered
        link.
        """
        state = self.get_port(port)
        if state and any(
            end and end.receiving_since is not None for end in (state, self.get_port(state.peer))
        ):
            return
        if state and state.role == "fabric" and not state.alive and not state.expected:
            self._unpair_port(port)
            state.role = "new"
            state.probe_count = 0
            self.unsettled_switches.add(port.switch)
            self._record_change()
        elif state and (
            state.role == "unused" or (state.role == "new" and is_trusted and state.probe_count)
        ):
            self.mark_host_port(port)

    def mark_host_port(self, port: SwitchPort) -> None:
        """Make `port` a host port after its probes found no switch, unless it receives probes."""
        state = self.switches[port.switch].ports[port.number]
        if state.receiving_since is None:
            state.role = "host"
            self._record_change()

    def record_probe_sent(self, port_id: SwitchPort, now: float) -> PortState:
        """Record a probe sent from `port_id`, and return that port's state."""
        port = self.switches[port_id.switch].ports[port_id.number]
        port.probed_at = now
        port.probe_count += 1
        port.reply_due = False
        port.probe_delivered = False
        if port.alive and port.peer:
            self.liveness.expect_probe(port.peer, now)
        return port

    def handle_probe(self, port_id: SwitchPort, token: bytes, now: float) -> None:
        """Process a probe. A link needs recent probes in both directions between distinct ports."""
        origin, sent_at = self.signer.verify_token(token, now) or (None, 0.0)
        local, remote = self.get_port(port_id), self.get_port(origin)
        if (
            not (origin and local and remote and local.info.up and remote.info.up)
            or origin == port_id
        ):
            return
        if {port_id, origin} & self.settings.host_ports:
            return
        # A conflicting link is replaced only if it cannot be verified by probes.
        conflicts = [
            (port, end.peer)
            for port, end, other in ((port_id, local, origin), (origin, remote, port_id))
            if end.alive and end.peer and end.peer != other
        ]
        if conflicts:
            if not any(self._is_connected(peer) for _, peer in conflicts):
                for port, _ in conflicts:
                    self._reset_port(port, "a probe shows another peer on its port", now)
            return
        if local.last_probe_origin == origin and sent_at <= local.last_probe_timestamp:
            return
        if not local.alive and (local.receiving_since is None or local.last_probe_origin != origin):
            local.receiving_since = now
        receiver = self.switches[port_id.switch]
        receiver.last_probe_time = now
        receiver.probe_flow_bytes = None
        receiver.loses_probes = False
        local.evidence = LivenessEvidence("a probe arrived", now)
        local.last_probe_origin = origin
        local.last_seen = now
        local.last_probe_timestamp = sent_at
        local.received_bytes = None
        remote.probe_delivered = True
        # A host can delay a probe, but cannot create a link.
        if local.alive or remote.last_probe_origin == port_id:
            self.probe_timer.record_latency(now - sent_at)
        if local.alive:
            self.liveness.cancel_probe(port_id)
            return
        self.unsettled_switches.add(port_id.switch)
        if (
            remote.last_probe_origin != port_id
            or now - remote.last_seen > 2 * self.probe_timer.round_interval
        ):
            local.reply_due = True
        elif local.is_live and remote.is_live:
            self._mark_link_up(port_id, origin, now)
        if local.role == "host":
            # Floods would loop through this port, whether or not it proves to be a link.
            local.role = "new"
            self._record_change(ChangeSeverity.URGENT)

    def _pair_ports(self, port_id: SwitchPort, origin: SwitchPort) -> tuple[PortState, PortState]:
        """Make two ports the ends of one link, and return their states."""
        local = self.get_port(port_id)
        remote = self.get_port(origin)
        assert local and remote
        for port, state, peer in (port_id, local, origin), (origin, remote, port_id):
            if state.peer != peer:
                self._unpair_port(port)
        for state, peer in (local, origin), (remote, port_id):
            state.role = "fabric"
            state.peer = peer
        return local, remote

    def _mark_link_up(self, port_id: SwitchPort, origin: SwitchPort, now: float) -> None:
        local, remote = self._pair_ports(port_id, origin)
        self.unsettled_switches.update((port_id.switch, origin.switch))
        for state in local, remote:
            state.receiving_since = None
            state.fault = None
            state.alive = True
            state.expected = False
            state.accept_labels_until = None
            state.failures = [time for time in state.failures if now - time < FLAP_WINDOW]
            damping = min(2.0 ** min(len(state.failures) - 1, 8), MAX_DAMPING)
            state.damped_until = now + damping if len(state.failures) > 1 else None
        damping_suffix = (
            f", and is damped for {damping:g} s as it flaps" if remote.damped_until else ""
        )
        self._event_log.log_event(
            "link", f"{format_link_name(origin, port_id)} is up{damping_suffix}"
        )
        self._record_change()

    def _unpair_port(self, port: SwitchPort) -> None:
        state = self.get_port(port)
        assert state
        for end in self.get_port(state.peer), state:
            if end:
                end.peer = None
                end.fault = None

    def _mark_link_down(self, port: SwitchPort, reason: str, now: float) -> None:
        state = self.get_port(port)
        if not (state and state.alive and state.peer):
            return
        self._event_log.log_event("link", f"{format_link_name(port, state.peer)} is down: {reason}")
        for end_id in port, state.peer:
            self.liveness.cancel_probe(end_id)
            self.unsettled_switches.add(end_id.switch)
            end = self.get_port(end_id)
            assert end
            end.alive = False
            end.last_seen = float("-inf")
            end.damped_until = None
            end.evidence = LivenessEvidence(reason, now)
            end.failures.append(now)
            end.accept_labels_until = now + LABEL_GRACE_PERIOD
        self._record_change(ChangeSeverity.URGENT)

    def expect_leader_links(self, now: float) -> None:
        """Start the timeout of each link, on a standby that cannot send probes."""
        for port_id, port in self.iter_ports():
            if port.alive:
                self.liveness.expect_probe(port_id, now)

    def record_received_bytes(self, port_id: SwitchPort, octets: int, now: float) -> None:
        """Keep a link up while its byte counter increases, even if its queue drops probes."""
        port = self.get_port(port_id)
        if port and self.liveness.is_probe_overdue(port_id, now):
            if port.received_bytes is not None and octets > port.received_bytes:
                self.liveness.defer_probe(port_id, now)
                port.evidence = LivenessEvidence("traffic arrived", now)
                port.received_bytes = None
            else:
                port.received_bytes = octets

    def record_probe_flow_bytes(self, switch: int, octets: int, now: float) -> None:
        """Keep the links of `switch` up while it counts probes but reports none.

        Its packet-ins are then at fault, and failing every link would disconnect a working switch.
        A link that fails in both directions is still detected at its other end.
        """
        state = self.switches[switch]
        if now - state.last_probe_time <= self.probe_timer.timeout / 2:
            return
        previous, state.probe_flow_bytes = state.probe_flow_bytes, octets
        if previous is not None and octets > previous:
            state.loses_probes = True
            state.probe_flow_bytes = None
            for number, port in state.ports.items():
                if port.alive:
                    self.liveness.defer_probe(SwitchPort(switch, number), now)
                    port.evidence = LivenessEvidence("its switch counted probes", now)

    def check_shared_stall(self, now: float) -> bool:
        """Return True while timeouts should be suspended, because most switches are silent."""
        silent = [s for s in self.liveness.find_silent_switches(now) if self.switches[s].responsive]
        cutoff = now - 2 * self.probe_timer.interval
        active = sum(state.last_seen > cutoff for state in self.switches.values()) if silent else 0
        return self.liveness.check_shared_stall(len(silent), active, now)

    def process_timeouts(self, now: float) -> list[int]:
        """Apply the switch and link timeouts. Return the switches that were removed."""
        self.probe_timer.update_interval(self.settings.probe_interval, self.port_count, now)
        for switch in self.liveness.find_unresponsive_switches(now):
            if (state := self.switches[switch]).responsive:
                self._event_log.log_event("switch", f"{format_element(switch)} does not answer")
                state.responsive = False
                self._record_change(ChangeSeverity.URGENT)
        expired = self._find_expired_switches(now)
        self._time_out_links(now)
        for switch in sorted(self.unsettled_switches):
            self._run_port_timers(switch, now)
        for switch in expired:
            peers = (port.peer for port in self.switches[switch].ports.values() if port.peer)
            had_host_ports = bool(self.get_port_roles(switch).hosts)
            self.lost_switches[switch] = LostSwitch(had_host_ports, frozenset(peers))
        for switch in expired:
            for number in list(self.switches[switch].ports):
                self.remove_port(SwitchPort(switch, number), now)
            del self.switches[switch]
            self.unsettled_switches.discard(switch)
            self._record_change(ChangeSeverity.URGENT)
        return expired

    def _time_out_links(self, now: float) -> None:
        silent = self.liveness.find_silent_switches(now)
        for port_id in self.liveness.find_late_ports(LINK_TIMEOUT_INTERVALS, now):
            port = self.get_port(port_id)
            if not (port and port.peer and self.is_link_monitored(port_id)):
                self.liveness.cancel_probe(port_id)
            elif silent.isdisjoint((port_id.switch, port.peer.switch)):
                self._mark_link_down(port_id, "its probes stopped arriving", now)

    def _run_port_timers(self, switch: int, now: float) -> None:
        ports = self.switches[switch].ports
        for number, port in ports.items():
            if port.damped_until is not None and now >= port.damped_until:
                port.damped_until = None
                self._record_change()
            if port.accept_labels_until is not None and now >= port.accept_labels_until:
                port.accept_labels_until = None
                port.expected = False
                self._record_change()
            if port.receiving_since is not None:
                self._check_link_fault(SwitchPort(switch, number), port, now)
        if not any(port.is_discovering or port.has_timers for port in ports.values()):
            self.unsettled_switches.remove(switch)

    def _find_expired_switches(self, now: float) -> list[int]:
        """Return the disconnected switches whose disconnection or isolation has timed out."""
        isolated = find_isolated_switches(self.switches)
        expired = []
        for switch, state in self.switches.items():
            if switch not in isolated:
                state.isolated_since = None
            elif state.isolated_since is None:
                state.isolated_since = now
            isolation_expired = (
                state.isolated_since is not None
                and now - state.isolated_since > ISOLATED_SWITCH_TIMEOUT
            )
            if isolation_expired or (
                not state.connected and now - state.last_seen > DISCONNECTED_SWITCH_TIMEOUT
            ):
                expired.append(switch)
        return expired

    def _check_link_fault(self, port_id: SwitchPort, local: PortState, now: float) -> None:
        """Diagnose a port that keeps receiving probes without forming a link."""
        origin = local.last_probe_origin
        remote = self.get_port(origin)
        timeout = MISSED_PROBES * self.probe_timer.round_interval
        assert origin and local.receiving_since is not None
        fault = None
        if remote is None or remote.alive or now - local.last_seen > timeout:
            local.receiving_since = None
        elif local.last_seen - local.receiving_since <= timeout:
            return  # A probe in the other direction may still arrive.
        else:
            fault = diagnose_port(port_id, local, remote, now - timeout)
        if fault is local.fault:
            return
        if fault:
            for end in self._pair_ports(port_id, origin):
                end.expected = False
            self._event_log.log_event(
                "warning", make_fault_warning(fault, port_id, origin).format_text()
            )
        local.fault = fault
        self._record_change()
