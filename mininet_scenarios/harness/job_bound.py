"""A lower bound on the completion time of a job: a list of flows with dependencies."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.harness.design import compute_min_peak
from mininet_scenarios.network.topology import Pair, TopologySpec
from mininet_scenarios.traffic.ideal_time import IdealTimeModel, get_wire_megabits

# Only the barriers with the most flows get a linear program. Omitting one keeps the bound valid.
_MAX_SOLVED_BARRIERS = 200


class JobBoundModel:
    """Bounds that hold for every routing in which a flow takes one path at a time."""

    def __init__(self, topology: TopologySpec) -> None:
        self._topology = topology
        self._ideal = IdealTimeModel(topology)
        self._get_fabric_time = cache(self._compute_fabric_time)

    def compute_bound(self, flows: Sequence[FlowArrival[int]]) -> float:
        """Return the earliest time, in seconds, at which all of `flows` can have finished.

        A barrier is the `after` of a flow, or the end of the job. It is not passed before each of
        its flows could finish on an idle network, nor before an optimal fractional routing could
        carry all of their bytes.
        """
        barriers = dict.fromkeys(flow.after for flow in flows if len(flow.after) > 1)
        awaited = {index for barrier in {flow.after for flow in flows} for index in barrier}
        last_flows = tuple(index for index in range(len(flows)) if index not in awaited)
        all_flows = tuple(range(len(flows)))
        solved = {last_flows, all_flows, *heapq.nlargest(_MAX_SOLVED_BARRIERS, barriers, key=len)}
        starts: list[float] = []
        ends: list[float] = []

        @cache
        def compute_barrier_time(barrier: tuple[int, ...]) -> float:
            time = max((ends[index] for index in barrier), default=0.0)
            if barrier in solved:
                transfer_time = self._compute_transfer_time([flows[index] for index in barrier])
                time = max(time, min(starts[index] for index in barrier) + transfer_time)
            return time

        for flow in flows:
            starts.append(max(flow.start, compute_barrier_time(flow.after)))
            ends.append(starts[-1] + self._ideal.compute_time(flow, one_way_trips=1))
        return max(compute_barrier_time(last_flows), compute_barrier_time(all_flows))

    def _compute_transfer_time(self, flows: Sequence[FlowArrival[int]]) -> float:
        """Return the time in which the links can carry `flows` if they all start at once."""
        host_volumes: dict[Pair, float] = defaultdict(float)
        volumes: dict[Pair, float] = defaultdict(float)
        for flow in flows:
            host_volumes[flow.src, flow.dst] += get_wire_megabits(flow.size)
            src, dst = pair = self._topology.get_switch_pair(flow.src, flow.dst)
            if src != dst:
                volumes[pair] += get_wire_megabits(flow.size)
        fabric_time = self._get_fabric_time(frozenset(volumes.items())) if volumes else 0.0
        return max(fabric_time, self._topology.compute_host_peak(host_volumes))

    def _compute_fabric_time(self, volumes: frozenset[tuple[Pair, float]]) -> float:
        # Megabits in place of Mb/s turn the minimum peak utilization into seconds.
        return compute_min_peak(dict(sorted(volumes)), self._topology.links, detours=True)
