"""The process that is the source and the sink of every stream, driven by `streams.Traffic`.

It reads a pickled `GeneratorRequest` from standard input, sends until the streams end or the input
closes, and writes a pickled `PacketLog`. One process serves all hosts, with a socket in each one's
namespace, to leave the CPUs to the switches.
"""

import heapq
import os
import pickle
import select
import socket
import struct
import sys
import time
from array import array
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from mininet_scenarios.network.datapath import SO_RCVBUFFORCE
from mininet_scenarios.traffic.packets import TAG, make_frame_builder

# Linux's numbers for packet sockets and their options.
_ETH_P_ALL = 3
_SO_TIMESTAMPNS = 35
_SOL_PACKET = 263
_PACKET_STATISTICS = 6
_PACKET_IGNORE_OUTGOING = 23
_TIMESPEC = struct.Struct("ll")
_SEND_INTERVAL = 0.002  # seconds between rounds of sending
_READ_INTERVAL = 0.02  # seconds; the kernel stamps each arrival, so reading can wait
# Draining ends after this many seconds without a packet. A 1 Mb/s link takes 12 ms for one.
_DRAIN_IDLE_TIMEOUT = 0.25
# After a stall, catch up at this multiple of the rate, not in one burst that overflows queues.
_CATCH_UP_FACTOR = 1.25


@dataclass(frozen=True)
class HostEndpoint:
    """A host. The generator enters the network namespace of the process `pid`."""

    pid: int
    interface: str
    mac: bytes


@dataclass(frozen=True)
class StreamSchedule:
    """One stream. Packet n is due at `phase + n * interval`, in flow `first_flow + n % flows`.

    A `pause` follows each `burst` of packets.
    """

    src: HostEndpoint
    dst: HostEndpoint
    size: int
    protocol: str
    ipv6: bool
    flows: int
    first_flow: int
    phase: float
    interval: float
    count: float
    burst: int
    pause: float
    gateway_mac: bytes = b""  # These two are set if the stream is routed.
    destination_ip: bytes = b""


@dataclass(frozen=True)
class GeneratorRequest:
    """The streams to send. With `trace`, the generator also records each packet's ingress ports."""

    run_id: int
    schedules: list[StreamSchedule]
    trace: bool


@dataclass(frozen=True)
class PacketLog:
    """Send and arrival times for each stream, by sequence number. 0 means that a packet was lost.

    `traces` has each packet's ingress switch ports, if tracing was enabled.
    """

    sent: list[array]
    arrived: list[array]
    duplicated: list[int]
    traces: list[list[frozenset[str]]]
    socket_drops: int


def _open_packet_socket(interface: str | None) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
    if interface:
        sock.bind((interface, _ETH_P_ALL))
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 25)
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    sock.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    return sock


def _open_host_socket(host: HostEndpoint) -> socket.socket:
    with open(f"/proc/{host.pid}/ns/net") as namespace:
        os.setns(namespace.fileno(), os.CLONE_NEWNET)
    return _open_packet_socket(host.interface)


class PacketGenerator:
    """Sends and receives the streams' packets on the hosts' raw sockets, and notes their times."""

    def __init__(self, request: GeneratorRequest) -> None:
        self.run_id = request.run_id
        self.schedules = request.schedules
        # Open the tap first, while this process is still in the switches' network namespace.
        self.tap = _open_packet_socket(None) if request.trace else None
        hosts = {host for s in self.schedules for host in (s.src, s.dst)}
        self.sockets = {host: _open_host_socket(host) for host in hosts}
        self.sent = [array("d") for _ in self.schedules]
        self.arrived = [array("d") for _ in self.schedules]
        self.duplicated = [0] * len(self.schedules)
        self.ingress_ports: dict[tuple[int, int], list[str]] = defaultdict(list)

    def send_packets(self, stop_fd: int) -> None:
        """Send until every stream ends or `stop_fd` is readable."""
        frames = [
            make_frame_builder(
                s.src.mac,
                s.gateway_mac or s.dst.mac,
                s.size,
                s.protocol,
                s.ipv6,
                self.run_id,
                index,
                s.destination_ip,
            )
            for index, s in enumerate(self.schedules)
        ]
        senders = [self.sockets[s.src].send for s in self.schedules]
        due = sorted((s.phase, index) for index, s in enumerate(self.schedules))
        start = time.monotonic()
        clock = last_read = previous = 0.0
        while due and not select.select([stop_fd], [], [], _SEND_INTERVAL)[0]:
            now = time.monotonic() - start
            clock = min(now, clock + _CATCH_UP_FACTOR * min(now - previous, 10 * _SEND_INTERVAL))
            previous = now
            while due and due[0][0] <= clock:
                due_time, index = heapq.heappop(due)
                stream = self.schedules[index]
                sequence = len(self.sent[index])
                self.sent[index].append(time.time())
                self.arrived[index].append(0)
                with suppress(OSError):  # the host's link may be down: the packet is lost
                    senders[index](
                        frames[index](stream.first_flow + sequence % stream.flows, sequence)
                    )
                if sequence + 1 < stream.count:
                    pause = 0 if (sequence + 1) % stream.burst else stream.pause
                    heapq.heappush(due, (due_time + stream.interval + pause, index))
            if now - last_read > _READ_INTERVAL:
                last_read = now
                self.receive_packets()

    def receive_packets(self) -> bool:
        """Read all pending packets, and return whether any belonged to this run."""
        received_any = False
        for host, sock in self.sockets.items():
            with suppress(OSError):
                while True:
                    frame, ancillary_data, _, _ = sock.recvmsg(2048, 64, socket.MSG_DONTWAIT)
                    run_id, index, sequence, _ = TAG.unpack(frame[-TAG.size :])
                    if run_id != self.run_id or self.schedules[index].dst.pid != host.pid:
                        continue
                    received_any = True
                    if self.arrived[index][sequence]:
                        self.duplicated[index] += 1
                    else:
                        seconds, nanoseconds = _TIMESPEC.unpack(ancillary_data[0][2])
                        self.arrived[index][sequence] = seconds + nanoseconds / 1e9
        with suppress(BlockingIOError):
            while self.tap:
                frame, address = self.tap.recvfrom(2048, socket.MSG_DONTWAIT)
                run_id, index, sequence, _ = TAG.unpack(frame[-TAG.size :])
                if run_id == self.run_id:
                    self.ingress_ports[index, sequence].append(address[0])
        return received_any

    def drain_queues(self) -> None:
        """Wait for packets that are still queued, for at most 5 s because they may be looping."""
        start_time = last_receive_time = time.monotonic()
        while (now := time.monotonic()) < min(
            last_receive_time + _DRAIN_IDLE_TIMEOUT, start_time + 5
        ):
            time.sleep(_READ_INTERVAL)
            if self.receive_packets():
                last_receive_time = now

    def build_log(self) -> PacketLog:
        """Return the send and arrival times, and the number of packets that our sockets dropped."""
        traces = [
            [frozenset(self.ingress_ports[index, n]) for n in range(len(sent) if self.tap else 0)]
            for index, sent in enumerate(self.sent)
        ]
        socket_drops = sum(
            struct.unpack("II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
            for sock in [*self.sockets.values(), *([self.tap] if self.tap else [])]
        )
        return PacketLog(self.sent, self.arrived, self.duplicated, traces, socket_drops)


def main() -> None:
    """Read a pickled request, signal readiness, send until stopped, and write the `PacketLog`."""
    generator = PacketGenerator(pickle.load(sys.stdin.buffer))
    os.write(1, b"!")
    generator.send_packets(stop_fd=sys.stdin.fileno())
    generator.drain_queues()
    pickle.dump(generator.build_log(), sys.stdout.buffer)
