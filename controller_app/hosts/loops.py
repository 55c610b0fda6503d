"""Detects host ports that are joined externally, as by a bridge, and blocks all but one.

Bridges drop LLDP, so loop probes are broadcasts. Two ports are joined only if each receives the
other's signed probes. The fabric forwards none, so a host cannot implicate another host's port.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import networkx as nx

from controller_app.model.ethernet import EthernetFrame, build_loop_probe
from controller_app.model.event_log import EventLog
from controller_app.model.messages import PacketOut, SendProbe
from controller_app.model.names import format_element
from controller_app.model.topology import LOCAL, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.topology import probing
from controller_app.topology.discovery import TopologyDiscovery
from controller_app.topology.tokens import TokenSigner

PERIODIC_PROBE_INTERVALS = 4  # probe intervals between the probes of a port that is in no loop
# seconds to wait for a probe to return before an address may move to its port
LOOP_CHECK_TIMEOUT = 0.1
MAX_LOOP_CHECK_TIMEOUT = 0.5  # below LOOP_CHECK_TTL, and the time for which frames are buffered
LOOP_CHECK_TTL = 1.0  # seconds for which the result of such a check is valid


class LoopDetector:
    """Probes the host ports, and groups those that receive each other's probes into segments."""

    def __init__(self, discovery: TopologyDiscovery, event_log: EventLog) -> None:
        self.segments: list[tuple[SwitchPort, ...]] = []  # joined ports, the forwarding one first
        self._discovery = discovery
        self._probe_timer = discovery.probe_timer
        self._event_log = event_log
        # a token is valid in one VLAN
        self._signers: dict[int, TokenSigner] = defaultdict(TokenSigner)
        # send time, by (source, destination)
        self._received_probes: dict[tuple[SwitchPort, SwitchPort], float] = {}
        # VLAN and last confirmation time
        self._joined: dict[tuple[SwitchPort, SwitchPort], tuple[int, float]] = {}
        self._returned_at: dict[SwitchPort, float] = {}  # when its probe last reentered the fabric
        self._reflected_at: dict[SwitchPort, float] = {}  # when it last came back on the same port
        self._sent: dict[tuple[SwitchPort, int], float] = {}
        self._checked: dict[tuple[SwitchPort, int], float] = {}
        self._queued_probes: dict[tuple[SwitchPort, int], None] = {}
        self._next_round = float("-inf")

    def handle_probe(self, in_port: SwitchPort, frame: EthernetFrame, now: float) -> None:
        """Process a loop probe. Two ports are joined once each has received the other's probe."""
        vlan = frame.vlan or self._discovery.settings.get_port_vlans(in_port).native
        signer = self._signers.get(vlan)
        origin, sent_at = (signer and signer.verify_token(frame.token, now)) or (None, 0.0)
        port_state = self._discovery.get_port(in_port)
        if not (origin and port_state and self._discovery.settings.port_allows_vlan(in_port, vlan)):
            return
        if now - sent_at > self._probe_timer.timeout or port_state.role == "fabric":
            return
        if not port_state.blocked:
            self._returned_at[origin] = now
        if origin == in_port:
            self._reflected_at[in_port] = now
            return
        self._received_probes[origin, in_port] = sent_at
        ends = min(origin, in_port), max(origin, in_port)
        if ends in self._joined or (in_port, origin) in self._received_probes:
            self._joined[ends] = vlan, now
            self._next_round = min(self._next_round, now + self._probe_timer.interval)
        else:
            self._queued_probes[in_port, vlan] = None

    def is_loop_suspected(self, port: SwitchPort, now: float) -> bool:
        """Return True if frames arriving at `port` may be the fabric's own, looped back."""
        return now - self._returned_at.get(port, float("-inf")) < LOOP_CHECK_TTL

    def get_reflecting_switches(self) -> set[int]:
        """Return the switches with a host port that sends the fabric's own frames back."""
        return {port.switch for port in self._reflected_at}

    def poll_loop_check(self, port: SwitchPort, vlan: int, now: float) -> bool:
        """Queue a probe unless one is recent. Return True once it has had time to return."""
        if now - self._checked.get((port, vlan), float("-inf")) > LOOP_CHECK_TTL:
            self._checked[port, vlan] = now
            self._queued_probes[port, vlan] = None
        # On a slow control channel, the probe takes longer to return.
        latency = max(self._probe_timer.lag, self._probe_timer.last_latency)
        timeout = min(LOOP_CHECK_TIMEOUT + 3 * latency, MAX_LOOP_CHECK_TIMEOUT)
        return now - self._checked[port, vlan] >= timeout

    def update_segments(self, now: float) -> list[tuple[SwitchPort, ...]]:
        """Block all ports but one of each segment. Return the segments that are new."""
        if not (self._joined or self.segments):
            return []
        discovery = self._discovery
        for ends, (vlan, confirmed_at) in list(self._joined.items()):
            if not all(map(discovery.is_host_port, ends)):
                del self._joined[ends]
            elif not all(discovery.switches[end.switch].responsive for end in ends):
                # An unresponsive switch is no evidence that the loop is gone.
                self._joined[ends] = vlan, now
            elif now - confirmed_at > self._probe_timer.timeout:
                del self._joined[ends]
        before = self.segments
        self.segments = sorted(
            tuple(sorted(ports, key=self._get_port_priority))
            for ports in nx.connected_components(nx.Graph(list(self._joined)))
        )
        previously_blocked, blocked = (
            {p for s in each for p in s[1:]} for each in (before, self.segments)
        )
        for port in sorted(previously_blocked - blocked):
            self._event_log.log_event("loop", f"port {format_element(port)} is no longer blocked")
        for port in previously_blocked ^ blocked:
            discovery.set_port_blocked(port, port in blocked)
        new = [segment for segment in self.segments if segment not in before]
        for segment in new:
            self._event_log.log_event("warning", _make_loop_warning(segment).format_text())
            self._returned_at |= dict.fromkeys(segment, now)  # until the block is on the switch
        return new

    def _get_port_priority(self, port: SwitchPort) -> tuple[bool, float, SwitchPort]:
        """Return a sort key that prefers the oldest port, so a new link disconnects no host."""
        state = self._discovery.get_port(port)
        assert state
        return state.blocked, state.up_since, port

    def get_due_probes(self, now: float) -> list[SendProbe | PacketOut]:
        """Return the probes that are due, and count them as sent."""
        if now >= self._next_round:
            timer = self._probe_timer
            self._next_round = now + (timer.interval if self._joined else timer.round_interval)
            self._expire_entries(now)
            self._queued_probes |= dict.fromkeys(self._iter_periodic_targets(now))
        probes: list[SendProbe | PacketOut] = []
        for port, vlan in list(islice(self._queued_probes, probing.MAX_PROBES_PER_TICK)):
            if (
                now - self._sent.get((port, vlan), float("-inf"))
                >= self._probe_timer.retry_interval
            ):
                del self._queued_probes[port, vlan]
                state = self._discovery.get_port(port)
                if state and state.role == "fabric":
                    continue  # It has become a link, whose far end would take the tag as a label.
                self._sent[port, vlan] = now
                if self._discovery.is_host_port(port) and port.number != LOCAL:
                    # Send a link probe too, so a link whose first probes were lost is not taken for
                    # a loop.
                    probes.append(probing.build_probe(self._discovery, port, now))
                token = self._signers[vlan].sign_token(port, now)
                probes.append(PacketOut(*port, build_loop_probe(port, vlan, token)))
        return probes

    def _iter_periodic_targets(self, now: float) -> Iterator[tuple[SwitchPort, int]]:
        """Yield (port, VLAN) pairs to probe. `poll_loop_check` finds loops in a tagged VLAN
        only."""
        discovery = self._discovery
        for ends, (vlan, _) in self._joined.items():
            yield from ((end, vlan) for end in ends)
        for port, state in discovery.iter_ports():
            if state.role == "host" and state.info.up and port.number != LOCAL:
                vlans = discovery.settings.get_port_vlans(port)
                if (port, vlans.native) not in self._sent and vlans.allows_vlan(vlans.native):
                    yield port, vlans.native

    def _expire_entries(self, now: float) -> None:
        cutoff = now - self._probe_timer.timeout
        self._received_probes = {
            ends: timestamp
            for ends, timestamp in self._received_probes.items()
            if timestamp > cutoff
        }
        period = PERIODIC_PROBE_INTERVALS * self._probe_timer.round_interval
        cutoff = now - max(period, LOOP_CHECK_TTL)
        for times in self._sent, self._checked:
            for key in [key for key, timestamp in times.items() if timestamp <= cutoff]:
                del times[key]
        cutoff -= self._probe_timer.timeout
        for ports in self._returned_at, self._reflected_at:
            for port in [port for port, timestamp in ports.items() if timestamp <= cutoff]:
                del ports[port]

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield a warning for each segment, and one for the ports that echo our frames."""
        yield from map(_make_loop_warning, self.segments)
        if self._reflected_at:
            yield make_warning(
                "frames_reflected",
                Severity.DEGRADED,
                "port {subjects} sends the fabric's own frames back; remove the loop or "
                "hairpin behind it, which the controller cannot block",
                sorted(self._reflected_at),
            )


def _make_loop_warning(segment: tuple[SwitchPort, ...]) -> StatusWarning:
    return make_warning(
        "external_loop",
        Severity.NOTICE,
        "a loop outside the fabric joins host ports, so {subjects} is blocked and "
        "{active_port} stays in use; remove the redundant cable, or keep it as a "
        "standby",
        segment[1:],
        active_port=format_element(segment[0]),
    )
