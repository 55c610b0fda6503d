"""Read-only queries on the known switches, ports and links."""

from collections.abc import Iterator
from typing import NamedTuple

from controller_app.model.topology import LOCAL, Arc, PortRoles, SwitchPort
from controller_app.model.warnings import StatusWarning
from controller_app.topology.diagnosis import make_fault_warning
from controller_app.topology.states import LivenessEvidence, PortState, SwitchState


class LostSwitch(NamedTuple):
    """A switch that was removed after losing its connection."""

    had_host_ports: bool
    neighbor_ports: frozenset[SwitchPort]  # the far ends of its links


class SwitchInventory:
    """The known switches with their ports. `TopologyDiscovery` keeps them up to date."""

    def __init__(self) -> None:
        self.switches: dict[int, SwitchState] = {}
        self.lost_switches: dict[int, LostSwitch] = {}
        # Includes each switch with a port that is discovering or has timers. No tick scans others.
        self.unsettled_switches: set[int] = set()

    @property
    def port_count(self) -> int:
        """The number of ports on all switches."""
        return sum(len(switch.ports) for switch in self.switches.values())

    def iter_ports(self) -> Iterator[tuple[SwitchPort, PortState]]:
        """Yield every port of every switch."""
        for switch, state in self.switches.items():
            for number, port in state.ports.items():
                yield SwitchPort(switch, number), port

    def get_port(self, port: SwitchPort | None) -> PortState | None:
        """Return the state of a port, if it is known."""
        switch = self.switches.get(port.switch) if port else None
        return switch.ports.get(port.number) if switch and port else None

    def iter_links(self) -> Iterator[tuple[Arc, PortState]]:
        """Yield each known arc, working or not, with the port that it leaves from."""
        for port, state in self.iter_ports():
            if state.peer and state.peer.switch != port.switch:
                yield Arc(*port, *state.peer), state

    def get_port_roles(self, switch: int) -> PortRoles:
        """Return the role of each port of `switch`."""
        ports = sorted(self.switches[switch].ports.items())
        hosts = [(n, port) for n, port in ports if port.role == "host" and port.info.up]
        fabric = [(n, port) for n, port in ports if port.role == "fabric"]
        # A host may be connected to a former link port, and its VLAN tags must not be taken as
        # labels.
        return PortRoles(
            tuple(n for n, port in hosts if not port.blocked),
            tuple(n for n, port in fabric if port.alive or port.accept_labels_until),
            tuple(n for n, port in fabric if not port.alive and not port.expected),
            tuple(n for n, port in hosts if port.blocked),
            {n: port.peer for n, port in fabric if port.alive and port.peer},
        )

    def is_host_port(self, port: SwitchPort) -> bool:
        """Return True if `port` is a host port that is up."""
        state = self.get_port(port)
        return state is not None and state.role == "host" and state.info.up

    def has_host_ports(self, switch: int) -> bool:
        """Return True if `switch` has a host port, even one that is down. The local port, which
        every bridge has, counts only while it is up.
        """
        return any(
            port.role == "host" and (port.info.up or number != LOCAL)
            for number, port in self.switches[switch].ports.items()
        )

    def has_unclassified_ports(self) -> bool:
        """Return True if some port is not yet classified as a host port or a link."""
        return any(
            port.role == "new" and port.info.up
            for switch in map(self.switches.__getitem__, self.unsettled_switches)
            if switch.responsive
            for port in switch.ports.values()
        )

    def get_failed_ports(self) -> frozenset[SwitchPort]:
        """Return the fabric ports that are known to deliver nothing."""
        return frozenset(
            port_id
            for port_id, port in self.iter_ports()
            if port.role == "fabric" and not port.alive and (port.peer or not port.info.up)
        )

    def has_expected_links(self) -> bool:
        """Return True if a link that the installed rules use has not been rediscovered yet."""
        return any(port.expected and port.info.up for _, port in self.iter_ports())

    def is_link_monitored(self, port_id: SwitchPort) -> bool:
        """Return True if the link at `port_id` works and both its switches are responsive."""
        port = self.get_port(port_id)
        if not (port and port.alive and port.peer):
            return False
        return all(self.switches[end.switch].responsive for end in (port_id, port.peer))

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield the faults of the links that carry probes and yet cannot be used."""
        for switch, state in self.switches.items():
            for number, port in state.ports.items():
                if port.fault and port.peer:
                    yield make_fault_warning(port.fault, SwitchPort(switch, number), port.peer)

    def get_port_evidence(self) -> dict[tuple[int, int], LivenessEvidence]:
        """Return each port's latest liveness evidence. The keys are plain tuples, for speed."""
        return {
            (switch, number): port.evidence
            for switch, state in self.switches.items()
            for number, port in state.ports.items()
            if port.evidence
        }

    def _is_connected(self, port: SwitchPort) -> bool:
        return self.switches[port.switch].connected
