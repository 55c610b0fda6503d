"""Holds packets while their destination is resolved. Its limits bound the cost of a subnet scan."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from controller_app.model.gateways import VrfAddress
from controller_app.model.ip_packets import IpPacket
from controller_app.model.topology import HostAddress, SwitchPort

REQUEST_TIMES = (0.0, 0.25, 0.75, 1.75)  # seconds after the first packet
# For a bound address whose host has left its port, and may appear on another at any moment.
MOVED_HOST_REQUEST_TIMES = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 2.5)
RESOLUTION_TIMEOUT = 3.0  # seconds, as in Linux
MAX_PENDING_ADDRESSES = 512
MAX_PENDING_PER_PORT = 128  # so that one scanning host leaves capacity for the others
MAX_HELD_PER_ADDRESS = 64  # packets
MAX_HELD_PACKETS = 4096


class ReceivedPacket(NamedTuple):
    """A packet that `sender` has addressed to the gateway's MAC address."""

    port: SwitchPort
    sender: HostAddress
    packet: IpPacket


@dataclass
class _Resolution:
    port: SwitchPort  # of the first packet
    started_at: float
    request_times: list[float]  # of the requests still to send
    packets: list[ReceivedPacket] = field(default_factory=list)


class ResolutionQueue:
    """The addresses that are being resolved, each with its held packets."""

    def __init__(self) -> None:
        self._pending: dict[VrfAddress, _Resolution] = {}
        self._count_by_port: Counter[SwitchPort] = Counter()
        self._held_count = 0

    def hold_packet(
        self, address: VrfAddress, received: ReceivedPacket, is_bound: bool, now: float
    ) -> None:
        """Start resolving `address` if necessary, and hold `received`. Drop it past a limit."""
        if address not in self._pending:
            if (
                len(self._pending) >= MAX_PENDING_ADDRESSES
                or self._count_by_port[received.port] >= MAX_PENDING_PER_PORT
            ):
                return
            delays = MOVED_HOST_REQUEST_TIMES if is_bound else REQUEST_TIMES
            request_times = [now + delay for delay in delays]
            self._pending[address] = _Resolution(received.port, now, request_times)
            self._count_by_port[received.port] += 1
        packets = self._pending[address].packets
        if not packets or (
            len(packets) < MAX_HELD_PER_ADDRESS and self._held_count < MAX_HELD_PACKETS
        ):
            packets.append(received)
            self._held_count += 1

    def release_packets(self, address: VrfAddress) -> list[ReceivedPacket]:
        """Stop resolving `address`, and return its held packets."""
        if (resolution := self._pending.pop(address, None)) is None:
            return []
        self._count_by_port[resolution.port] -= 1
        self._held_count -= len(resolution.packets)
        return resolution.packets

    def get_expired_addresses(self, now: float) -> list[VrfAddress]:
        """Return the addresses that have been pending for RESOLUTION_TIMEOUT."""
        return [a for a, r in self._pending.items() if now - r.started_at >= RESOLUTION_TIMEOUT]

    def get_due_requests(self, now: float) -> list[tuple[VrfAddress, int]]:
        """Return the addresses to request now, each with the switch that needs it."""
        due = []
        for address, resolution in self._pending.items():
            if resolution.request_times and now >= resolution.request_times[0]:
                del resolution.request_times[0]
                due.append((address, resolution.port.switch))
        return due
