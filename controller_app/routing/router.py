"""The gateways' slow path: ARP, Neighbor Discovery, ICMP, and packets that no flow entry routes."""

from collections.abc import Callable, Iterable
from itertools import islice

from controller_app.hosts.host_table import HostTable
from controller_app.model import messages as m
from controller_app.model.ethernet import EthernetFrame
from controller_app.model.event_log import EventLog
from controller_app.model.gateways import GATEWAY_LINK_LOCAL, GATEWAY_MAC, VrfAddress
from controller_app.model.ip_packets import (
    ETHERTYPES,
    UDP,
    IcmpError,
    IpPacket,
    NeighborMessage,
    NeighborOperation,
    RouterAdvertisement,
)
from controller_app.model.rules import CONTROLLER, FlowEntry
from controller_app.model.topology import HostAddress, SwitchPort
from controller_app.routing.neighbors import PROBE_INTERVAL, NeighborTable
from controller_app.routing.resolution import ReceivedPacket, ResolutionQueue
from controller_app.routing.route_flows import decode_host_route
from controller_app.topology.discovery import TopologyDiscovery

ADVERTISEMENT_INTERVAL = 60.0  # seconds between unsolicited router advertisements
# The maximum (RFC 8319), because hosts must keep their default route while no controller runs.
ROUTER_LIFETIME = 65535
MAX_NEW_PORTS = 8  # on which a host that has left its port is looked for
_MULTICAST = ""  # in place of a MAC address: the message's own broadcast or multicast address


class GatewayRouter:
    """Handles the packet-ins for the gateways, and sends the gateways' own messages."""

    def __init__(self, discovery: TopologyDiscovery, hosts: HostTable, event_log: EventLog) -> None:
        self.neighbors = NeighborTable(discovery.settings, hosts.attachments, event_log)
        self._discovery = discovery
        self._hosts = hosts
        self._resolutions = ResolutionQueue()
        self._outbox: list[m.PacketOut | m.SendGatewayMessage] = []
        self._next_probe_time = float("-inf")
        self._next_advertisement_time = float("-inf")
        self._advertised: dict[int, RouterAdvertisement] = {}  # by VLAN

    def restore_from_flows(self, flows: Iterable[FlowEntry], now: float) -> None:
        """Import the bindings that a previous controller has installed."""
        self.neighbors.apply_settings(self._discovery.settings)
        for ip, host in filter(None, map(decode_host_route, flows)):
            self.neighbors.learn_binding(ip, host, None, now)

    def handle_packet_in(self, event: m.PacketIn, now: float) -> bool:
        """Handle `event`, and return whether it is consumed.

        A frame from an unlearned source is not: it returns after MAC learning has admitted it.
        """
        table = self.neighbors.table
        if not table.gateways:
            return False
        frame = EthernetFrame.from_bytes(event.frame)
        port = SwitchPort(event.switch, event.port)
        sender = frame.source_address
        if sender.mac == GATEWAY_MAC:
            return True  # reflected or spoofed; it must not be learned as a host
        attachment = self._hosts.attachments.get(sender)
        if attachment is None or port not in attachment.ports:
            return False
        is_for_gateway = frame.destination_address.mac == GATEWAY_MAC
        if event.neighbor_message:
            is_for_gateway |= self._handle_neighbor_message(
                event.neighbor_message, sender, port, now
            )
        elif is_for_gateway and (packet := IpPacket.from_frame(frame)):
            self._route_packet(ReceivedPacket(port, sender, packet), now)
        return is_for_gateway

    def _handle_neighbor_message(
        self, message: NeighborMessage, sender: HostAddress, port: SwitchPort, now: float
    ) -> bool:
        """Learn the sender's binding, and return whether the message has been answered."""
        host = sender._replace(mac=message.sender_mac)
        if host.mac == GATEWAY_MAC:
            return False
        address = self.neighbors.learn_binding(message.sender_ip, host, port, now)
        if address and self.neighbors.find_host(address):
            for held in self._resolutions.release_packets(address):
                self._forward_packet(held.packet, host)
        if message.operation is NeighborOperation.ROUTER_SOLICITATION:
            if advertisement := self._advertised.get(sender.vlan):
                self._send_message(port, sender, advertisement)
            return False  # Other routers may serve the VLAN too.
        target = message.target_ip
        own_addresses = self.neighbors.table.get_gateway_addresses(sender.vlan, target.version)
        if message.operation is NeighborOperation.REPLY or target not in own_addresses:
            return False
        reply = NeighborMessage(NeighborOperation.REPLY, GATEWAY_MAC, target, message.sender_ip)
        self._send_message(port, sender, reply)
        return True

    def _route_packet(self, received: ReceivedPacket, now: float) -> None:
        table = self.neighbors.table
        packet = received.packet
        source, ip = packet.source, packet.destination
        vrf = table.vrf_by_vlan.get(received.sender.vlan)
        if vrf is None or source.is_multicast or source.is_unspecified or ip.is_multicast:
            return
        address = VrfAddress(vrf, ip)
        gateway = table.find_gateway(address)
        if ip == (gateway.address.ip if gateway else GATEWAY_LINK_LOCAL):
            if reply := packet.build_echo_reply():
                self._send_message(received.port, received.sender, reply)
            elif packet.protocol == UDP:
                self._send_error(received, IcmpError.PORT_UNREACHABLE)
        elif (
            ip.is_link_local
            or source.is_link_local
            or (gateway and not gateway.is_host_address(ip))
        ):
            return
        elif packet.ttl <= 1:
            self._send_error(received, IcmpError.TIME_EXCEEDED)
        elif host := self.neighbors.find_host(address) if gateway else self._find_next_hop(address):
            self._forward_packet(packet, host)
        elif gateway:
            is_bound = self.neighbors.get_bound_host(address) is not None
            self._resolutions.hold_packet(address, received, is_bound, now)
        elif route := next(table.iter_matching_routes(address), None):
            self._resolutions.hold_packet(VrfAddress(vrf, route.via[0]), received, False, now)
        else:
            self._send_error(received, IcmpError.NO_ROUTE)

    def _find_next_hop(self, address: VrfAddress) -> HostAddress | None:
        for route in self.neighbors.table.iter_matching_routes(address):
            if live := list(filter(None, self.neighbors.get_next_hops(route))):
                return live[int(address.ip) % len(live)]
        return None

    def _forward_packet(self, packet: IpPacket, host: HostAddress) -> None:
        source, target = (bytes.fromhex(mac.replace(":", "")) for mac in (GATEWAY_MAC, host.mac))
        ethertype = ETHERTYPES[packet.source.version]
        frame = EthernetFrame(target, source, host.vlan, ethertype, packet.decrement_ttl())
        self._outbox.append(m.PacketOut(*self._hosts.attachments[host].unicast_port, bytes(frame)))

    def _send_error(self, received: ReceivedPacket, error: IcmpError) -> None:
        """Send `error` from the gateway of the sender's subnet, or else another in its VLAN."""
        port, sender, packet = received
        gateways = self.neighbors.table.get_vlan_gateways(sender.vlan, packet.source.version)
        if not gateways:
            return
        gateway = next((g for g in gateways if packet.source in g.address.network), gateways[0])
        source = packet.destination if error is IcmpError.PORT_UNREACHABLE else gateway.address.ip
        if message := packet.build_error(error, source):
            self._send_message(port, sender, message)

    def _send_message(self, port: SwitchPort, host: HostAddress, content: m.GatewayContent) -> None:
        if self._discovery.settings.get_port_vlans(port).removes_tag(host.vlan):
            host = host._replace(vlan=0)
        self._outbox.append(m.SendGatewayMessage(*port, host, content))

    def _flood_message(self, switch: int, vlan: int, content: m.GatewayContent) -> None:
        self._send_message(SwitchPort(switch, CONTROLLER), HostAddress(_MULTICAST, vlan), content)

    def _send_request(self, address: VrfAddress, flooding_switch: int) -> None:
        """Request the MAC address of `address`: by unicast if it is bound, or else by flooding."""
        if (gateway := self.neighbors.table.find_gateway(address)) is None:
            return
        operation = NeighborOperation.REQUEST
        request = NeighborMessage(operation, GATEWAY_MAC, gateway.address.ip, address.ip)
        if host := self.neighbors.find_host(address):
            self._send_message(self._hosts.attachments[host].unicast_port, host, request)
            return
        self._flood_message(flooding_switch, gateway.vlan, request)
        if host := self.neighbors.get_bound_host(address):
            # A new port gets no floods until link probes have timed out, or a host sends on it.
            for port in self._get_new_ports():
                if self._discovery.settings.port_allows_vlan(port, host.vlan):
                    self._send_message(port, host, request)

    def _get_new_ports(self) -> list[SwitchPort]:
        """Return the first ports that are up, and whose first link probe is unanswered."""
        ports = (
            port
            for port, state in self._discovery.iter_ports()
            if state.role == "new" and state.info.up and state.probe_count and not state.peer
        )
        return list(islice(ports, MAX_NEW_PORTS))

    def get_due_commands(
        self, can_flood: Callable[[int], bool], now: float
    ) -> list[m.PacketOut | m.SendGatewayMessage]:
        """Return the replies, requests and advertisements to send.

        `can_flood` tells whether a switch has the flow entry that admits the gateway's frames.
        """
        self.neighbors.apply_settings(self._discovery.settings)
        if not (self.neighbors.table.gateways or self._advertised or self._outbox):
            return []
        for address in self._resolutions.get_expired_addresses(now):
            for held in self._resolutions.release_packets(address):
                self._send_error(held, IcmpError.HOST_UNREACHABLE)
        for address, switch in self._resolutions.get_due_requests(now):
            self._send_request(address, switch)
        if now >= self._next_probe_time:
            self._run_timers(can_flood, now)
        commands, self._outbox = self._outbox, []
        return commands

    def _run_timers(self, can_flood: Callable[[int], bool], now: float) -> None:
        reachable = {
            switch
            for switch, view in self._discovery.switches.items()
            if view.connected and view.responsive and not view.features.missing_routing_features
        }
        switch = min(filter(can_flood, reachable), default=None)
        self._next_probe_time = now + PROBE_INTERVAL
        if switch is None:
            return
        for address in self.neighbors.get_due_probes(reachable, now):
            self._send_request(address, switch)
        self._advertise_routers(switch, now)

    def _advertise_routers(self, switch: int, now: float) -> None:
        """Flood the router advertisements when due or changed, and withdraw removed ones."""
        current: dict[int, RouterAdvertisement] = {}
        for gateway in self.neighbors.table.gateways:
            if gateway.router_advertisements:
                others = current[gateway.vlan].prefixes if gateway.vlan in current else ()
                prefixes = (*others, gateway.address.network)
                current[gateway.vlan] = RouterAdvertisement(prefixes, ROUTER_LIFETIME)
        if current == self._advertised and now < self._next_advertisement_time:
            return
        withdrawals = dict.fromkeys(self._advertised, RouterAdvertisement((), 0))
        for vlan, advertisement in (withdrawals | current).items():
            self._flood_message(switch, vlan, advertisement)
        self._advertised = current
        self._next_advertisement_time = now + ADVERTISEMENT_INTERVAL
