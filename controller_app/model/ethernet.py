"""Minimal parsing of host frames, and construction of the frames that the controller sends to
hosts.
"""

import struct
import zlib
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller_app.model.topology import HostAddress, SwitchPort

ZERO_MAC = "00:00:00:00:00:00"
LLDP = 0x88CC  # EtherType
SLOW_PROTOCOLS = 0x8809  # the EtherType of LACP
LOOP_PROBE = 0x8942  # as other controllers use it, for probes that a bridge passes on
VLAN_ETHERTYPES = 0x8100, 0x88A8  # the EtherTypes of 802.1Q and 802.1ad
IPV4 = 0x0800
ARP = 0x0806
IPV6 = 0x86DD
BROADCAST_MAC = b"\xff" * 6
_MIN_FRAME_SIZE = 60  # bytes in Ethernet's shortest frame, without its checksum


class EthernetFrame(NamedTuple):
    """An Ethernet frame. `vlan` is the outer tag's VLAN id, or 0 if untagged or priority-tagged."""

    target: bytes
    source: bytes
    vlan: int
    ethertype: int
    payload: bytes
    tpid: int = VLAN_ETHERTYPES[0]

    @classmethod
    def from_bytes(cls, raw: bytes) -> EthernetFrame:
        """Parse a frame, skipping up to two VLAN tags. The outer tag gives its VLAN."""
        words = [int.from_bytes(raw[offset : offset + 2], "big") for offset in range(12, 24, 2)]
        depth = 0
        while depth < 4 and words[depth] in VLAN_ETHERTYPES:
            depth += 2
        tag, vlan = (words[0], words[1] & 0xFFF) if depth else (VLAN_ETHERTYPES[0], 0)
        return cls(raw[:6], raw[6:12], vlan, words[depth], raw[14 + 2 * depth :], tag)

    def __bytes__(self) -> bytes:
        tag = struct.pack("!HH", self.tpid, self.vlan) if self.vlan else b""
        header = self.target + self.source + tag + self.ethertype.to_bytes(2, "big")
        return (header + self.payload).ljust(_MIN_FRAME_SIZE, b"\0")

    @property
    def source_address(self) -> HostAddress:
        """The source address, together with the frame's VLAN."""
        return HostAddress(self.source.hex(":"), self.vlan)

    @property
    def destination_address(self) -> HostAddress:
        """The destination address, together with the frame's VLAN."""
        return HostAddress(self.target.hex(":"), self.vlan)

    @property
    def destination_ip(self) -> IPv4Address | IPv6Address | None:
        """The destination IP address, or None if the payload has no complete IP header."""
        if self.ethertype == IPV4 and len(self.payload) >= 20:
            return IPv4Address(self.payload[16:20])
        if self.ethertype == IPV6 and len(self.payload) >= 40:
            return IPv6Address(self.payload[24:40])
        return None

    @property
    def link_local(self) -> bool:
        """Whether the frame goes to a reserved multicast address that no bridge may forward."""
        return self.target[:5] == b"\x01\x80\xc2\x00\x00" and self.target[5] < 16

    @property
    def is_lacp(self) -> bool:
        """Whether the frame is LACP, by which a bond negotiates with its switch."""
        return self.ethertype == SLOW_PROTOCOLS and self.payload[:1] == b"\x01"

    @property
    def token(self) -> bytes:
        """The payload token of a loop probe."""
        return self.payload[1 : 1 + self.payload[0]] if self.payload else b""


def build_loop_probe(port: SwitchPort, vlan: int, token: bytes) -> bytes:
    """Build a loop probe. Each port has its own source MAC, so that a bridge sees no MAC move."""
    source = b"\x06\x53" + zlib.crc32(str(port).encode()).to_bytes(4, "big")
    return bytes(
        EthernetFrame(BROADCAST_MAC, source, vlan, LOOP_PROBE, bytes([len(token)]) + token)
    )


def build_mac_learning_frame(host_address: HostAddress) -> bytes:
    """Return a frame from which a bridge learns the port of `host_address`, and which it then
    drops.
    """
    address = bytes.fromhex(host_address.mac.replace(":", ""))
    return bytes(EthernetFrame(address, address, host_address.vlan, LOOP_PROBE, b""))
