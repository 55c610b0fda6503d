"""Fixed-rate traffic of thousands of flows between hosts, with every packet accounted for."""

import math
import os
import pickle
import random
import subprocess
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from mininet_scenarios.errors import LabError
from mininet_scenarios.network.fabric import GATEWAY_MAC, Fabric
from mininet_scenarios.network.system import build_python_command
from mininet_scenarios.traffic import packets
from mininet_scenarios.traffic.packet_generator import (
    GeneratorRequest,
    HostEndpoint,
    PacketLog,
    StreamSchedule,
)


@dataclass(frozen=True)
class StreamSpec:
    """Packets from one host to another, sent round-robin over `flows` port pairs.

    `rate` (Mb/s) and `size` (even, in bytes) count whole Ethernet frames. The stream ends after
    `count` packets, or else when it is stopped. `burst_schedule` is (initial delay, on time, off
    time) in seconds.
    """

    src: str
    dst: str
    rate: float
    flows: int = 4096
    size: int = 1000
    protocol: str = "udp"
    ipv6: bool = False
    count: int | None = None
    burst_schedule: tuple[float, float, float] | None = None

    def __post_init__(self) -> None:
        if self.size % 2 or self.size < packets.get_min_frame_size(self.protocol, self.ipv6):
            raise ValueError(f"size must be even and hold the headers, not {self.size}")

    @property
    def interval(self) -> float:
        """The seconds between packets that give the stream its rate."""
        return self.size * 8 / (self.rate * 1e6)

    @property
    def duty_cycle(self) -> float:
        """The share of the time for which it sends."""
        return self.burst_schedule[1] / sum(self.burst_schedule[1:]) if self.burst_schedule else 1.0


@dataclass(frozen=True)
class StreamResult:
    """The result of one stream. Times are from `time.time`, indexed by sequence number.

    A lost packet's arrival time is 0. If tracing was enabled, `traces` has the set of links that
    each packet crossed.
    """

    stream: StreamSpec
    sent_at: np.ndarray
    arrived_at: np.ndarray
    duplicated: int
    traces: Sequence[frozenset[str]]

    @property
    def paths(self) -> Counter[frozenset[str]]:
        """The number of delivered packets that crossed each set of links."""
        return Counter(compress(self.traces, self.arrived_at))

    @property
    def sent(self) -> int:
        """The number of packets that left the source."""
        return len(self.sent_at)

    @property
    def received(self) -> int:
        """The number of packets that arrived, not counting duplicates."""
        return int(np.count_nonzero(self.arrived_at))

    @property
    def lost(self) -> int:
        """The number of packets that were sent and never arrived."""
        return self.sent - self.received

    @property
    def longest_gap(self) -> float:
        """The longest time between two arrivals. It shows a failure of all paths at once."""
        return float(np.diff(np.sort(self.arrived_at[self.arrived_at > 0])).max(initial=0))

    @property
    def outage(self) -> float:
        """The time from sending the first lost packet to sending the last, on any path."""
        lost = self.sent_at[self.arrived_at == 0]
        return float(lost[-1] - lost[0]) + self.stream.interval if len(lost) else 0.0

    def slice_by_time(self, start: float, end: float = math.inf) -> StreamResult:
        """Return the packets sent from `start` to `end`. `duplicated` remains the stream's
        total."""
        mask = (self.sent_at >= start) & (self.sent_at < end)
        times = self.sent_at[mask], self.arrived_at[mask]
        return StreamResult(self.stream, *times, self.duplicated, list(compress(self.traces, mask)))


class Traffic:
    """Starts sending at once. The seed chooses the flows' ports, and so their hashes.

    With `trace`, a tap on every switch port records the links that each packet crosses.
    """

    def __init__(
        self, fabric: Fabric, streams: Sequence[StreamSpec], *, seed: int = 0, trace: bool = False
    ) -> None:
        self.streams = streams
        self.socket_drops = 0  # packets that the sink or tap sockets dropped; set by `wait`
        self._links = {port.interface: port.peer_id for port in fabric.ports.values()}
        rng = random.Random(seed)

        def build_endpoint(name: str) -> HostEndpoint:
            host = fabric.get_host(name)
            return HostEndpoint(
                host.pid, host.intf().name, bytes.fromhex(host.MAC().replace(":", ""))
            )

        def get_routing_fields(stream: StreamSpec) -> dict[str, Any]:
            if not fabric.topology.routed:
                return {}
            address = fabric.topology.get_host_address(int(stream.dst[1:]), stream.ipv6)
            gateway_mac = bytes.fromhex(GATEWAY_MAC.replace(":", ""))
            return {"gateway_mac": gateway_mac, "destination_ip": address.ip.packed}

        schedules = [
            StreamSchedule(
                src=build_endpoint(s.src),
                dst=build_endpoint(s.dst),
                size=s.size,
                protocol=s.protocol,
                ipv6=s.ipv6,
                flows=s.flows,
                first_flow=rng.getrandbits(31),
                phase=rng.random() * s.interval + (s.burst_schedule[0] if s.burst_schedule else 0),
                burst=round(s.burst_schedule[1] / s.interval) if s.burst_schedule else 1,
                pause=s.burst_schedule[2] if s.burst_schedule else 0.0,
                interval=s.interval,
                count=s.count or math.inf,
                **get_routing_fields(s),
            )
            for s in streams
        ]
        self._generator = subprocess.Popen(
            build_python_command("mininet_scenarios.traffic.packet_generator"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._generator.stdin and self._generator.stdout
        self._request_pipe = self._generator.stdin
        self._result_pipe = self._generator.stdout
        pickle.dump(
            GeneratorRequest(int.from_bytes(os.urandom(4), "big"), schedules, trace),
            self._request_pipe,
        )
        self._request_pipe.flush()
        if not self._result_pipe.read(1):
            raise LabError("the traffic source could not start")

    def stop(self) -> list[StreamResult]:
        """Stop sending, wait for packets in flight, and return each stream's result."""
        self._request_pipe.close()
        return self.wait()

    def wait(self) -> list[StreamResult]:
        """Wait until every stream has sent its `count`, and return each stream's result."""
        with self._generator:
            try:
                packet_log: PacketLog = pickle.load(self._result_pipe)
            except EOFError:
                raise LabError("the traffic source died") from None
        self.socket_drops = packet_log.socket_drops
        return [
            StreamResult(
                stream,
                np.array(packet_log.sent[index]),
                np.array(packet_log.arrived[index]),
                packet_log.duplicated[index],
                [self._map_to_links(interfaces) for interfaces in packet_log.traces[index]],
            )
            for index, stream in enumerate(self.streams)
        ]

    def _map_to_links(self, interfaces: frozenset[str]) -> frozenset[str]:
        return frozenset(self._links[name] for name in interfaces if name in self._links)
