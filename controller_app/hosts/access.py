"""Packet-in handling at host ports: MAC learning, and reinjection of buffered frames."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from controller_app.hosts.host_table import HostTable
from controller_app.hosts.loops import LoopDetector
from controller_app.hosts.silent_hosts import SilentHostProber
from controller_app.model import ethernet
from controller_app.model.event_log import EventLog
from controller_app.model.messages import (
    PacketIn,
    PacketOut,
    ReinjectPacket,
    SendNeighborRequest,
    SendProbe,
)
from controller_app.model.topology import LOCAL, HostAddress, SwitchPort
from controller_app.model.vlans import NO_VLANS
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.topology.discovery import TopologyDiscovery

# frames buffered until their source is installed; bounds memory in a flood
MAX_BUFFERED_FRAMES = 1024
BUFFER_TIMEOUT = 2.0  # seconds after which a buffered frame is dropped
# seconds that a frame also waits for the other switches, which carry the reply
CONVERGENCE_DELAY = 0.5
MAX_MAC_LEARNING_FRAMES = 512  # per segment, so that many addresses cause no large burst
LACP_WARNING_TTL = 95.0  # seconds; a slow-rate partner sends every 30 s
FAULT_WARNING_TTL = 30.0  # seconds for which a fault stays among the warnings
MAX_FAULTS = 16  # per warning code, so that hosts' frames cannot add warnings without limit


@dataclass
class _BufferedFrame:
    port: SwitchPort
    station: HostAddress
    frame: bytes
    received_at: float
    learned_at: float | None = None


class HostPortHandler:
    """Handles frames from host ports, and buffers them until their source is installed."""

    def __init__(self, discovery: TopologyDiscovery, hosts: HostTable, event_log: EventLog) -> None:
        self.loops = LoopDetector(discovery, event_log)
        self.watched_switches: set[int] = set()  # those with bonds
        self._discovery = discovery
        self._hosts = hosts
        self._silent_host_prober = SilentHostProber()
        self._buffered_frames: deque[_BufferedFrame] = deque(maxlen=MAX_BUFFERED_FRAMES)
        self._outbox: list[ReinjectPacket | PacketOut | SendNeighborRequest] = []
        self._port_macs: set[str] = set()
        self._mac_learning_due: dict[tuple[SwitchPort, ...], float] = {}  # due time, by segment
        self._faults: dict[StatusWarning, float] = {}  # expiry times
        self._hidden_tags: dict[int, int] = {}
        self._next_maintenance = float("-inf")

    def handle_packet_in(self, event: PacketIn, now: float) -> None:
        """Handle a frame from a host port: a flood sample, a loop probe, LACP or host traffic."""
        port = SwitchPort(event.switch, event.port)
        frame = ethernet.EthernetFrame.from_bytes(event.frame)
        if event.flooded:
            unknown = (
                not frame.target[0] & 1 and frame.destination_address not in self._hosts.attachments
            )
            if unknown and (
                request := self._silent_host_prober.handle_flooded_frame(port, frame, now)
            ):
                self._outbox.append(request)
        elif frame.ethertype == ethernet.LOOP_PROBE:
            self.loops.handle_probe(port, frame, now)
        elif frame.is_lacp:
            self._add_fault(
                make_warning(
                    "lacp_unsupported",
                    Severity.DEGRADED,
                    "port {subjects} receives LACP, which is not supported; make the bond static "
                    "(balance-xor, balance-rr or active-backup)",
                    [port],
                ),
                now + LACP_WARNING_TTL,
            )
        elif not frame.link_local:
            self._buffered_frames.append(
                _BufferedFrame(port, frame.source_address, event.frame, now)
            )

    def record_hidden_tag_bytes(self, switch: int, octets: int, now: float) -> None:
        """Record the byte count of frames whose inner VLAN tag the switch could not match."""
        if octets > self._hidden_tags.get(switch, 0):
            self._add_fault(
                make_warning(
                    "vlan_tag_unparsed",
                    Severity.CRITICAL,
                    "switch {subjects} cannot match hosts' VLAN tags under a label, so it drops "
                    "tagged frames from other switches; it needs Open vSwitch 2.10 or later, with "
                    "a datapath that supports recirculation",
                    [switch],
                ),
                now + FAULT_WARNING_TTL,
            )
        self._hidden_tags[switch] = octets

    def _add_fault(self, warning: StatusWarning, expires_at: float) -> None:
        same_code_count = sum(fault.code == warning.code for fault in self._faults)
        if warning in self._faults or same_code_count < MAX_FAULTS:
            self._faults[warning] = expires_at

    def handle_port_changes(self, now: float) -> None:
        """Refresh the set of switch port MAC addresses, and revalidate the hosts' ports."""
        # A local port has no link, and some switches use their datapath id as its MAC address.
        physical_ports = (
            state for port, state in self._discovery.iter_ports() if port.number != LOCAL
        )
        self._port_macs = {state.info.mac for state in physical_ports}
        self._hosts.revalidate_stations(self._is_usable_port, now)

    def _is_usable_port(self, station: HostAddress, port: SwitchPort) -> bool:
        state = self._discovery.get_port(port)
        if not (state and self._discovery.is_host_port(port)) or state.blocked:
            return False
        carried = self._discovery.settings.port_allows_vlan(port, station.vlan)
        return carried and not self._is_switch_interface(station, state.info.mac)

    def _is_switch_interface(self, station: HostAddress, port_mac: str) -> bool:
        """Return True if `station` is a switch interface, which sends some traffic (mostly IPv6).

        An internal port is excluded, because it has the MAC address of its own host.
        """
        return station.mac in self._port_macs and station.mac != port_mac

    def get_due_commands(
        self,
        is_installed: Callable[[HostAddress, SwitchPort], bool],
        is_converged: Callable[[], bool],
        now: float,
    ) -> list[ReinjectPacket | PacketOut | SendNeighborRequest | SendProbe]:
        """Return the due probes, and the buffered frames whose rules are installed."""
        for segment in self.loops.update_segments(now):
            self._hosts.revert_looped_moves(segment, now)
            self._mac_learning_due[segment] = now + CONVERGENCE_DELAY
        if now >= self._next_maintenance:
            self._next_maintenance = now + CONVERGENCE_DELAY
            self._silent_host_prober.expire_entries(self._hosts.attachments, now)
            self._faults = {
                fault: expires_at for fault, expires_at in self._faults.items() if expires_at > now
            }
            self._queue_mac_learning_frames(now)
            bonded = (
                port for attachment in self._hosts.bonds.values() for port in attachment.ports
            )
            self.watched_switches = {port.switch for port in bonded}
        waiting = list(self._admit_buffered_frames(now))
        self._buffered_frames.clear()
        converged = bool(waiting) and is_converged()
        for buffered in waiting:
            due = buffered.learned_at is not None and (
                converged or now - buffered.learned_at > CONVERGENCE_DELAY
            )
            if due and is_installed(buffered.station, buffered.port):
                self._outbox.append(ReinjectPacket(*buffered.port, buffered.frame))
            else:
                self._buffered_frames.append(buffered)
        commands = self._outbox
        self._outbox = []
        return [*self.loops.get_due_probes(now), *commands]

    def _admit_buffered_frames(self, now: float) -> Iterator[_BufferedFrame]:
        """Yield the frames to keep. Per-sender order is preserved, as bond detection needs it."""
        undecided = set()
        for buffered in self._buffered_frames:
            if now - buffered.received_at >= BUFFER_TIMEOUT:
                continue
            if buffered.station in undecided or self._admit_frame(buffered, now):
                yield buffered
                if buffered.learned_at is None and self._discovery.is_host_port(buffered.port):
                    undecided.add(buffered.station)

    def _admit_frame(self, buffered: _BufferedFrame, now: float) -> bool:
        """Learn the frame's source address if possible. Return True if the frame is kept."""
        port = buffered.port
        hosts = self._hosts
        discovery = self._discovery
        vlans = discovery.settings.get_port_vlans(port)
        if vlans == NO_VLANS:
            return True  # A packet-in may arrive before its port's OVSDB update.
        if not buffered.station.vlan:  # A port that has no role yet pushes no tag.
            buffered.station = buffered.station._replace(vlan=vlans.native)
        station = buffered.station
        state = discovery.get_port(port)
        if buffered.learned_at is not None or state is None or not state.info.up:
            return True  # A packet-in may arrive before its port's status message.
        if state.alive or state.blocked or self._is_switch_interface(station, state.info.mac):
            return False
        is_move = hosts.is_new_location(station, port, now)
        elsewhere = station in hosts.attachments and port not in hosts.attachments[station].ports
        if elsewhere and port.number == LOCAL and station.mac == state.info.mac:
            return False  # The switch's own traffic must not move a host's address.
        discovery.handle_host_packet(port, is_trusted=not is_move)
        if state.role != "host":
            return True
        if not vlans.allows_vlan(station.vlan):
            frame_kind = f"frames in VLAN {station.vlan}" if station.vlan else "untagged frames"
            warning = make_warning(
                "vlan_not_allowed",
                Severity.NOTICE,
                "port {subjects} drops {frame_kind}; to carry them, add to its `vlans`, or to its "
                "`trunks` in Open vSwitch",
                [port],
                frame_kind=frame_kind,
            )
            self._add_fault(warning, now + FAULT_WARNING_TTL)
            return False
        # A looped frame looks like a host move. It is dropped here, before it causes a broadcast
        # storm.
        if is_move and self.loops.is_loop_suspected(port, now):
            return False
        if is_move and not self.loops.poll_loop_check(port, station.vlan, now):
            return True
        frame = ethernet.EthernetFrame.from_bytes(buffered.frame)
        if hosts.learn_station(station, port, now, frame):
            buffered.learned_at = now
            if hosts.is_flapping(station, now):
                warning = make_warning(
                    "host_flapping",
                    Severity.DEGRADED,
                    "address {subjects} keeps moving between ports; give each host its own "
                    "address, or declare each port under `hosts` if they are a bond",
                    [str(station)],
                )
                self._add_fault(warning, now + FAULT_WARNING_TTL)
        elif port not in discovery.settings.static_hosts.get(station, [port]):
            warning = make_warning(
                "static_host_misplaced",
                Severity.NOTICE,
                "port {subjects} drops frames from {host}, which `hosts` declares at another port",
                [port],
                host=station,
            )
            self._add_fault(warning, now + FAULT_WARNING_TTL)
        return buffered.learned_at is not None

    def _queue_mac_learning_frames(self, now: float) -> None:
        """Update external bridges' MAC tables, which still point to a port that is now blocked."""
        for segment in [s for s, due in self._mac_learning_due.items() if due <= now]:
            del self._mac_learning_due[segment]
            outside = (
                station
                for station, attachment in self._hosts.attachments.items()
                if attachment.unicast_port not in segment
                and self._is_usable_port(station, segment[0])
            )
            learning_frames = map(
                ethernet.build_mac_learning_frame, islice(outside, MAX_MAC_LEARNING_FRAMES)
            )
            self._outbox += (PacketOut(*segment[0], frame) for frame in learning_frames)

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield warnings about loops, silent hosts, faulty ports and address limits."""
        yield from self.loops.get_warnings()
        yield from self._silent_host_prober.get_warnings()
        yield from self._faults
        yield from self._hosts.get_limit_warnings()
        declared = self._discovery.settings.static_hosts
        unusable_ports = {
            port for s in declared if s not in self._hosts.attachments for port in declared[s]
        }
        if unusable_ports:
            yield make_warning(
                "static_host_port_down",
                Severity.DEGRADED,
                "`hosts` declares an address at {subjects}, which is not a working host port;"
                " bring the port up, or correct the entry",
                sorted(unusable_ports),
            )
