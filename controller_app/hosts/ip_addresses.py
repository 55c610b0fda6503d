"""Hosts' IP addresses, for display, for `trace`, and as the targets of bond probes."""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, ip_address

from controller_app.model.ethernet import IPV4, IPV6, EthernetFrame
from controller_app.model.gateways import GATEWAY_LINK_LOCAL, GATEWAY_MAC, IpAddress
from controller_app.model.ip_packets import NeighborMessage, NeighborOperation
from controller_app.model.messages import PacketIn, SendGatewayMessage
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import AttachmentPoint, HostAddress

MAX_ADDRESSES = 16_384  # in all; the least recently observed is evicted
MAX_ADDRESSES_PER_HOST = 8
MAX_PROBES_PER_STEP = 32  # so that probing a large fabric does not stall the event loop
# A packet with another TTL was forwarded, so its source address is not its sender's.
_INITIAL_TTLS = (64, 128, 255)
# By EtherType: the offset of the TTL, and the slice of the source address.
_IP_HEADER_FIELDS = {IPV4: (8, slice(12, 16)), IPV6: (7, slice(8, 24))}


def _get_sender_ip(event: PacketIn, frame: EthernetFrame) -> IpAddress | None:
    if event.neighbor_message:
        return event.neighbor_message.sender_ip
    with suppress(LookupError, ValueError):
        ttl_offset, source = _IP_HEADER_FIELDS[frame.ethertype]
        if frame.payload[ttl_offset] in _INITIAL_TTLS:
            return ip_address(frame.payload[source])
    return None


class IpAddressTable:
    """Observes addresses in packet-ins, and probes for an unknown one on request."""

    def __init__(self, attachments: Mapping[HostAddress, AttachmentPoint]) -> None:
        self._attachments = attachments
        # By VLAN and IP address, in order of last observation.
        self._owners: dict[tuple[int, IpAddress], HostAddress] = {}
        self._ips_by_host: dict[HostAddress, list[IpAddress]] = {}
        self._probes: deque[SendGatewayMessage] = deque(maxlen=MAX_ADDRESSES)

    def handle_packet_in(self, event: PacketIn) -> None:
        """Record the sender's IP address, if the frame shows it."""
        frame = EthernetFrame.from_bytes(event.frame)
        host, ip = frame.source_address, _get_sender_ip(event, frame)
        if ip is None or ip.is_unspecified or ip.is_multicast:
            return
        self._remove_address(host.vlan, ip)
        self._owners[host.vlan, ip] = host
        ips = self._ips_by_host.setdefault(host, [])
        ips.append(ip)
        if len(ips) > MAX_ADDRESSES_PER_HOST:
            self._remove_address(host.vlan, ips[0])
        if len(self._owners) > MAX_ADDRESSES:
            self._remove_address(*next(iter(self._owners)))

    def _remove_address(self, vlan: int, ip: IpAddress) -> None:
        if host := self._owners.pop((vlan, ip), None):
            self._ips_by_host[host].remove(ip)
            if not self._ips_by_host[host]:
                del self._ips_by_host[host]

    def get_ips(self, host: HostAddress) -> Sequence[IpAddress]:
        """Return the observed addresses of `host`, the most recently observed last."""
        return self._ips_by_host.get(host, ())

    def get_ips_by_host(self) -> dict[HostAddress, tuple[IpAddress, ...]]:
        """Return the observed addresses of each host."""
        return {host: tuple(ips) for host, ips in self._ips_by_host.items()}

    def request_probes(
        self, ip: IpAddress, ports: Mapping[int, tuple[int, ...]], settings: ControllerSettings
    ) -> None:
        """Queue an ARP probe or a neighbor solicitation for `ip` on `ports`, given by switch.

        Each port is probed in its native VLAN and in those of its known hosts. The reply is
        addressed to the gateway's MAC address, so it reaches the controller either by the routing
        rules or as a sample of unknown unicast.
        """
        sender_ip = IPv4Address(0) if ip.version == 4 else GATEWAY_LINK_LOCAL
        message = NeighborMessage(NeighborOperation.REQUEST, GATEWAY_MAC, sender_ip, ip)
        targets = {(switch, number, 0) for switch, numbers in ports.items() for number in numbers}
        targets.update(
            (*attachment.unicast_port, host.vlan)
            for host, attachment in self._attachments.items()
            if not settings.get_port_vlans(attachment.unicast_port).removes_tag(host.vlan)
        )
        self._probes += (
            SendGatewayMessage(switch, number, HostAddress("", vlan), message)
            for switch, number, vlan in sorted(targets)
        )

    def get_due_probes(self) -> list[SendGatewayMessage]:
        """Return the next probes to send."""
        return [self._probes.popleft() for _ in range(min(len(self._probes), MAX_PROBES_PER_STEP))]
