"""The completion time of a TCP flow on an idle network."""

import math
from functools import cache

import networkx as nx

from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.network.topology import TopologySpec, build_directed_links
from mininet_scenarios.traffic.tcp import FRAME_BYTES, PAYLOAD_BYTES

_HANDSHAKE_BYTES = 74 + 74 + 66  # bytes of its three frames
_ONE_WAY_TRIPS = 3  # before the first byte arrives: SYN, SYN-ACK and data


def get_wire_megabits(size: int) -> float:
    """Return the megabits of the frames that carry `size` bytes of payload."""
    return (size + math.ceil(size / PAYLOAD_BYTES) * (FRAME_BYTES - PAYLOAD_BYTES)) * 8e-6


class IdealTimeModel:
    """Completion times on the best path, as a common baseline for all methods."""

    def __init__(self, topology: TopologySpec) -> None:
        self._topology = topology
        self._arcs = [
            (a.src, a.dst, a.capacity or math.inf) for a in build_directed_links(topology.links)
        ]
        self._rates = sorted({rate for *_, rate in self._arcs})
        self._hops_from = cache(self._compute_hop_counts)

    def _compute_hop_counts(self, src: int, rate: float) -> dict[int, int]:
        """Return the fewest hops to each switch, over links of at least `rate`."""
        graph = nx.DiGraph((a, b) for a, b, capacity in self._arcs if capacity >= rate)
        return dict(nx.single_source_shortest_path_length(graph, src)) if src in graph else {}

    def get_hop_count(self, src: int, dst: int) -> int:
        """Return the length of the shortest path."""
        return self._hops_from(src, self._rates[0])[dst]

    def compute_time(self, flow: FlowArrival[int], one_way_trips: int = _ONE_WAY_TRIPS) -> float:
        """Return the minimum over paths of the bottleneck transmission time plus the delay, in
        seconds. An established connection has `one_way_trips` = 1.
        """
        src, dst = self._topology.get_switch_pair(flow.src, flow.dst)
        megabits = _HANDSHAKE_BYTES * 8e-6 + get_wire_megabits(flow.size)
        host_rate = min(
            self._topology.get_host_spec(flow.src).capacity or math.inf,
            self._topology.get_host_spec(flow.dst).reverse_capacity or math.inf,
        )
        if src == dst:
            return megabits / host_rate
        return min(
            megabits / min(rate, host_rate) + one_way_trips * self._topology.delay * hops[dst]
            for rate in self._rates
            if dst in (hops := self._hops_from(src, rate))
        )
