"""Builds and parses ARP, Neighbor Discovery and ICMP with the framework's packet library."""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from controller_app.model.ethernet import ARP, BROADCAST_MAC, IPV6, ZERO_MAC, EthernetFrame
from controller_app.model.gateways import GATEWAY_LINK_LOCAL, GATEWAY_MAC, IpAddress
from controller_app.model.ip_packets import (
    ETHERTYPES,
    IcmpMessage,
    IpPacket,
    NeighborMessage,
    NeighborOperation,
    RouterAdvertisement,
)
from controller_app.model.messages import SendGatewayMessage, SendNeighborRequest
from controller_app.openflow.framework import arp, icmpv6, in_proto, ipv4, ipv6, packet_utils

_LINK_LOCAL_PREFIX = IPv6Address("fe80::").packed[:8]
_SOLICITED_NODE_PREFIX = IPv6Address("ff02::1:ff00:0").packed[:13]
_IPV6_MULTICAST_MAC_PREFIX = b"\x33\x33"
_ND_HOP_LIMIT = 255  # RFC 4861: a receiver discards any other value
_DEFAULT_TTL = 64
_ALL_NODES = IPv6Address("ff02::1")
# A neighbor advertisement's flags, and a prefix option's, as the packet library shifts them.
_ROUTER, _SOLICITED, _OVERRIDE = 4, 2, 1
_ON_LINK, _AUTONOMOUS = 4, 2
_PREFIX_LIFETIMES = {"val_l": 30 * 86400, "pre_l": 7 * 86400}  # seconds; RFC 4861's defaults
_SLAAC_PREFIX_LENGTH = 64
_ARP_OPERATIONS = {
    arp.ARP_REQUEST: NeighborOperation.REQUEST,
    arp.ARP_REPLY: NeighborOperation.REPLY,
}

type _Packet = tuple[bytes, int, bytes]  # broadcast or multicast MAC address, EtherType, payload


def build_neighbor_request(request: SendNeighborRequest) -> bytes:
    """Return an ARP probe (RFC 5227) or a neighbor solicitation (RFC 4861) for `request`.

    Neither carries a routable source address, so neither can corrupt a neighbor cache.
    """
    mac, vlan = request.source
    source = _parse_mac(mac)
    target_ip = request.target_ip
    sender_ip = IPv4Address(0) if target_ip.version == 4 else get_link_local_address(source)
    message = NeighborMessage(NeighborOperation.REQUEST, mac, sender_ip, target_ip)
    destination, ethertype, payload = _build_neighbor_packet(message, "")
    return bytes(EthernetFrame(destination, source, vlan, ethertype, payload, request.tpid))


def build_gateway_frame(command: SendGatewayMessage) -> bytes:
    """Return the frame of a gateway's message."""
    mac, vlan = command.destination
    match content := command.content:
        case NeighborMessage():
            group_mac, ethertype, payload = _build_neighbor_packet(content, mac)
        case RouterAdvertisement():
            group_mac, ethertype, payload = _build_router_advertisement(content)
        case IcmpMessage():
            group_mac, ethertype = BROADCAST_MAC, ETHERTYPES[content.source.version]
            payload = _build_icmp_packet(content)
    destination = _parse_mac(mac) if mac else group_mac
    return bytes(EthernetFrame(destination, _parse_mac(GATEWAY_MAC), vlan, ethertype, payload))


def _parse_mac(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def _build_neighbor_packet(message: NeighborMessage, destination_mac: str) -> _Packet:
    operation, mac, sender_ip, target_ip = message
    is_request = operation is NeighborOperation.REQUEST
    if target_ip.version == 4:
        opcode = arp.ARP_REQUEST if is_request else arp.ARP_REPLY
        target_mac = ZERO_MAC if is_request else destination_mac
        header = arp.arp_ip(opcode, mac, str(sender_ip), target_mac, str(target_ip))
        return BROADCAST_MAC, ARP, bytes(header.serialize(None, None))
    if is_request:
        group = IPv6Address(_SOLICITED_NODE_PREFIX + target_ip.packed[13:])
        body = icmpv6.nd_neighbor(dst=str(target_ip), option=icmpv6.nd_option_sla(hw_src=mac))
        destination = target_ip if destination_mac else group
        return _build_nd_packet(sender_ip, destination, icmpv6.ND_NEIGHBOR_SOLICIT, body)
    # The reply to duplicate address detection goes to all nodes, and counts as unsolicited.
    flags = _ROUTER | _OVERRIDE | (0 if target_ip.is_unspecified else _SOLICITED)
    body = icmpv6.nd_neighbor(flags, str(sender_ip), icmpv6.nd_option_tla(hw_src=mac))
    destination = _ALL_NODES if target_ip.is_unspecified else target_ip
    return _build_nd_packet(sender_ip, destination, icmpv6.ND_NEIGHBOR_ADVERT, body)


def _build_router_advertisement(advertisement: RouterAdvertisement) -> _Packet:
    options = [icmpv6.nd_option_sla(hw_src=GATEWAY_MAC)]
    for prefix in advertisement.prefixes:
        flags = _ON_LINK | (_AUTONOMOUS if prefix.prefixlen == _SLAAC_PREFIX_LENGTH else 0)
        options.append(
            icmpv6.nd_option_pi(
                pl=prefix.prefixlen,
                res1=flags,
                prefix=str(prefix.network_address),
                **_PREFIX_LIFETIMES,
            )
        )
    body = icmpv6.nd_router_advert(_DEFAULT_TTL, rou_l=advertisement.lifetime, options=options)
    return _build_nd_packet(GATEWAY_LINK_LOCAL, _ALL_NODES, icmpv6.ND_ROUTER_ADVERT, body)


def _build_nd_packet(
    source: IpAddress, destination: IpAddress, icmp_type: int, body: Any
) -> _Packet:
    message = IcmpMessage(source, destination, icmp_type, 0, body.serialize())
    group_mac = _IPV6_MULTICAST_MAC_PREFIX + destination.packed[-4:]
    return group_mac, IPV6, _build_icmp_packet(message, _ND_HOP_LIMIT)


def _build_icmp_packet(message: IcmpMessage, ttl: int = _DEFAULT_TTL) -> bytes:
    data = bytearray([message.type, message.code, 0, 0]) + message.body
    addresses = {"src": str(message.source), "dst": str(message.destination)}
    if message.source.version == 4:
        header = ipv4.ipv4(ttl=ttl, proto=in_proto.IPPROTO_ICMP, **addresses)
        checksum = packet_utils.checksum(data)
    else:
        header = ipv6.ipv6(hop_limit=ttl, nxt=in_proto.IPPROTO_ICMPV6, **addresses)
        checksum = packet_utils.checksum_ip(header, len(data), data)
    data[2:4] = checksum.to_bytes(2)
    return bytes(header.serialize(data, None) + data)


def parse_neighbor_message(frame: EthernetFrame) -> NeighborMessage | None:
    """Return the ARP or Neighbor Discovery message in `frame`, or None if it has no valid one."""
    try:
        message = _parse_arp(frame) if frame.ethertype == ARP else _parse_nd(frame)
    except struct.error:  # truncated, or an option of length 0
        return None
    if message is None or message.sender_mac == ZERO_MAC or _parse_mac(message.sender_mac)[0] & 1:
        return None
    return message


def _parse_arp(frame: EthernetFrame) -> NeighborMessage | None:
    header, *_ = arp.arp.parser(frame.payload)
    if (header.proto, header.hlen, header.plen) != (ETHERTYPES[4], 6, 4):
        return None
    operation = _ARP_OPERATIONS.get(header.opcode)
    addresses = IPv4Address(header.src_ip), IPv4Address(header.dst_ip)
    return NeighborMessage(operation, header.src_mac, *addresses) if operation else None


def _parse_nd(frame: EthernetFrame) -> NeighborMessage | None:
    packet = IpPacket.from_frame(frame) if frame.ethertype == IPV6 else None
    if packet is None or packet.ttl != _ND_HOP_LIMIT:
        return None
    mac = frame.source_address.mac
    if packet.icmp_type == icmpv6.ND_ROUTER_SOLICIT:
        operation = NeighborOperation.ROUTER_SOLICITATION
        return NeighborMessage(operation, mac, packet.source, packet.destination)
    if packet.icmp_type not in (icmpv6.ND_NEIGHBOR_SOLICIT, icmpv6.ND_NEIGHBOR_ADVERT):
        return None
    body = icmpv6.nd_neighbor.parser(packet.data, packet.header_size + 4)
    mac = getattr(body.option, "hw_src", mac)
    if packet.icmp_type == icmpv6.ND_NEIGHBOR_SOLICIT:
        return NeighborMessage(NeighborOperation.REQUEST, mac, packet.source, IPv6Address(body.dst))
    return NeighborMessage(NeighborOperation.REPLY, mac, IPv6Address(body.dst), packet.destination)


def get_link_local_address(mac: bytes) -> IPv6Address:
    """Return the modified EUI-64 link-local address of `mac` (RFC 4291, appendix A)."""
    return IPv6Address(_LINK_LOCAL_PREFIX + bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:])
