"""IP headers, and ARP, Neighbor Discovery and ICMP messages as plain data.

`openflow.neighbor_frames` converts the messages to and from bytes.
"""

from enum import Enum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller_app.model.ethernet import IPV4, IPV6, EthernetFrame
from controller_app.model.gateways import IpAddress, IpNetwork

ETHERTYPES = {4: IPV4, 6: IPV6}  # by IP version, as are the next tables
ICMP_PROTOCOLS = {4: 1, 6: 58}
TCP = 6
UDP = 17
ROUTER_SOLICITATION = 133  # ICMPv6 types
NEIGHBOR_SOLICITATION = 135
NEIGHBOR_ADVERTISEMENT = 136
_ECHO_REQUEST_TYPES = {4: 8, 6: 128}
_ECHO_REPLY_TYPES = {4: 0, 6: 129}
_ICMP_ERROR_TYPES = {4: (3, 4, 5, 11, 12), 6: range(128)}
# Bytes of the original packet that fit in an error of 576 (RFC 1812) or 1,280 bytes (RFC 4443).
_MAX_QUOTED_BYTES = {4: 548, 6: 1232}
_IPV6_HEADER_SIZE = 40


class NeighborOperation(Enum):
    """The operations that ARP and Neighbor Discovery have in common, and router solicitation."""

    REQUEST = "request"
    REPLY = "reply"
    ROUTER_SOLICITATION = "router solicitation"


class NeighborMessage(NamedTuple):
    """States that `sender_ip` is at `sender_mac`. A request asks for `target_ip`, and a reply is
    addressed to it.
    """

    operation: NeighborOperation
    sender_mac: str
    sender_ip: IpAddress
    target_ip: IpAddress


class RouterAdvertisement(NamedTuple):
    """Advertises the gateway as the default router for `lifetime` seconds, with its `prefixes`."""

    prefixes: tuple[IpNetwork, ...]
    lifetime: int


class IcmpMessage(NamedTuple):
    """An ICMP or ICMPv6 message. `body` follows the checksum."""

    source: IpAddress
    destination: IpAddress
    type: int
    code: int
    body: bytes


class IcmpError(Enum):
    """The type and code of each error, for IPv4 and for IPv6."""

    NO_ROUTE = (3, 0), (1, 0)
    HOST_UNREACHABLE = (3, 1), (1, 3)
    PORT_UNREACHABLE = (3, 3), (1, 4)
    TIME_EXCEEDED = (11, 0), (3, 0)


class IpPacket(NamedTuple):
    """An IPv4 or IPv6 packet, with the header fields that a router reads."""

    data: bytes  # without the frame's padding
    source: IpAddress
    destination: IpAddress
    ttl: int
    protocol: int
    header_size: int
    fragment_field: int = 0  # IPv4's More Fragments flag and fragment offset

    @classmethod
    def from_frame(cls, frame: EthernetFrame) -> IpPacket | None:
        """Return the packet in `frame`, or None if it has no complete IP packet."""
        data = frame.payload
        if frame.ethertype == IPV4 and len(data) >= 20 and data[0] >> 4 == 4:
            size, header_size = int.from_bytes(data[2:4]), 4 * (data[0] & 0xF)
            if 20 <= header_size <= size <= len(data):
                source, destination = IPv4Address(data[12:16]), IPv4Address(data[16:20])
                fragment = int.from_bytes(data[6:8]) & 0x3FFF
                return cls(
                    data[:size], source, destination, data[8], data[9], header_size, fragment
                )
        elif frame.ethertype == IPV6 and len(data) >= _IPV6_HEADER_SIZE and data[0] >> 4 == 6:
            size = _IPV6_HEADER_SIZE + int.from_bytes(data[4:6])
            if size <= len(data):
                addresses = IPv6Address(data[8:24]), IPv6Address(data[24:40])
                return cls(data[:size], *addresses, data[7], data[6], _IPV6_HEADER_SIZE)
        return None

    @property
    def icmp_type(self) -> int | None:
        """The ICMP type, or None for another protocol."""
        is_icmp = self.protocol == ICMP_PROTOCOLS[self.source.version]
        has_header = len(self.data) >= self.header_size + 8
        return self.data[self.header_size] if is_icmp and has_header else None

    def decrement_ttl(self) -> bytes:
        """Return the packet's bytes with the TTL decremented, and the checksum updated."""
        data = bytearray(self.data)
        if self.source.version == 6:
            data[7] -= 1
        else:
            data[8] -= 1
            # In one's complement arithmetic, which is modulo 0xFFFF (RFC 1624).
            data[10:12] = ((int.from_bytes(data[10:12]) + 0x100) % 0xFFFF).to_bytes(2)
        return bytes(data)

    def build_echo_reply(self) -> IcmpMessage | None:
        """Return the reply if this is an unfragmented echo request."""
        version = self.source.version
        if self.icmp_type != _ECHO_REQUEST_TYPES[version] or self.fragment_field:
            return None
        body = self.data[self.header_size + 4 :]
        return IcmpMessage(self.destination, self.source, _ECHO_REPLY_TYPES[version], 0, body)

    def build_error(self, error: IcmpError, source: IpAddress) -> IcmpMessage | None:
        """Return `error` about this packet, unless it is itself an error or a later fragment."""
        version = self.source.version
        if self.fragment_field & 0x1FFF or self.icmp_type in _ICMP_ERROR_TYPES[version]:
            return None
        icmp_type, code = error.value[version == 6]
        body = bytes(4) + self.data[: _MAX_QUOTED_BYTES[version]]
        return IcmpMessage(source, self.source, icmp_type, code, body)
