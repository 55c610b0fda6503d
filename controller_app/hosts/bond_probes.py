"""Tests on which ports of a bond an address receives, where its own traffic does not show that.

A bond's hash can keep an address on one port indefinitely. Its other ports would then get a second
copy of each flooded frame. But an address can also exist on only one of those ports, and must keep
receiving floods there. A reply to an ARP probe or neighbor solicitation that is sent out of a
single port distinguishes the two cases.
"""

import secrets
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from itertools import islice

from controller_app.hosts.host_table import HostTable
from controller_app.hosts.ip_addresses import IpAddressTable
from controller_app.model.backoff import BackoffPolicy
from controller_app.model.ethernet import EthernetFrame
from controller_app.model.ip_packets import NeighborMessage, NeighborOperation
from controller_app.model.messages import PacketIn, SendGatewayMessage
from controller_app.model.topology import HostAddress, SwitchPort

ROUND_INTERVAL = 0.5  # seconds
MAX_PROBES_PER_ROUND = 8  # A switch samples 20 flooded frames a second, and the replies are such.
PROBE_BACKOFF = BackoffPolicy(initial=0.5, maximum=60.0)  # seconds between unanswered probes
# A probe's sender address ends in random bytes. They identify the reply, and vary the port that the
# bond hashes it to.
_PROBE_MAC_PREFIX = bytes.fromhex("025c18")
_LINK_LOCAL_PREFIX = IPv6Address("fe80::").packed[:10]


@dataclass
class _Probe:
    mac: bytes = b""  # the sender address of the latest attempt
    attempt_count: int = 0
    due_at: float = float("-inf")
    backoff: float = 0.0


class BondProber:
    """Probes the ports that `HostTable.iter_unconfirmed_ports` yields, and reports the replies."""

    def __init__(self, hosts: HostTable, ip_addresses: IpAddressTable) -> None:
        self._hosts = hosts
        self._ip_addresses = ip_addresses
        self._probes: dict[tuple[HostAddress, SwitchPort], _Probe] = {}
        self._next_round = float("-inf")

    def get_due_probes(self, now: float) -> list[SendGatewayMessage]:
        """Return the probes to send. An address with no known IP address gets none."""
        if now < self._next_round:
            return []
        self._next_round = now + ROUND_INTERVAL
        self._probes = {
            (station, port): self._probes.get((station, port)) or _Probe()
            for station, port in self._hosts.iter_unconfirmed_ports()
            if self._ip_addresses.get_ips(station)
        }
        due_keys = (key for key, probe in self._probes.items() if now >= probe.due_at)
        return [self._start_probe(*key, now) for key in islice(due_keys, MAX_PROBES_PER_ROUND)]

    def _start_probe(
        self, station: HostAddress, port: SwitchPort, now: float
    ) -> SendGatewayMessage:
        probe = self._probes[station, port]
        probe.mac = _PROBE_MAC_PREFIX + secrets.token_bytes(3)
        probe.attempt_count += 1
        probe.backoff = PROBE_BACKOFF.get_next_delay(probe.backoff)
        probe.due_at = now + probe.backoff
        ips = self._ip_addresses.get_ips(station)
        ip = ips[-probe.attempt_count % len(ips)]  # newest first
        sender_ip = (
            IPv4Address(0) if ip.version == 4 else IPv6Address(_LINK_LOCAL_PREFIX + probe.mac)
        )
        request = NeighborMessage(NeighborOperation.REQUEST, probe.mac.hex(":"), sender_ip, ip)
        is_untagged = self._hosts.settings.get_port_vlans(port).removes_tag(station.vlan)
        destination = HostAddress("", 0 if is_untagged else station.vlan)
        return SendGatewayMessage(*port, destination, request)

    def handle_packet_in(self, event: PacketIn, now: float) -> bool:
        """Return True if `event` is a reply to a probe, which must not count as a host's move."""
        if not (event.frame.startswith(_PROBE_MAC_PREFIX) and event.neighbor_message):
            return False
        frame = EthernetFrame.from_bytes(event.frame)
        in_port = SwitchPort(event.switch, event.port)
        for (station, port), probe in self._probes.items():
            if (probe.mac, station.mac) == (frame.target, frame.source_address.mac):
                attachment = self._hosts.attachments.get(station)
                # From any other port, it may be another host that uses the same addresses.
                if attachment and in_port in attachment.ports:
                    self._hosts.confirm_port(station, port, now)
                return True
        return False
