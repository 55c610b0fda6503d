"""Detection of trials in which the emulator's CPU, and not the links, limited the traffic."""

import time
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from mininet_scenarios.errors import CpuOverloadError
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.network import datapath
from mininet_scenarios.network.waiting import SLOWNESS
from mininet_scenarios.traffic.streams import StreamResult
from mininet_scenarios.traffic.tcp import PAYLOAD_BYTES
from mininet_scenarios.traffic.tcp_flow_generator import FlowResult

_MAX_LAG_FRACTION = 0.01  # fraction of packets or flows that may lag in a valid trial
_MAX_START_DELAY = 0.02 * SLOWNESS  # seconds; a flow that starts later counts as late
_MAX_BACKLOG = 32  # packets. Past that, Open vSwitch delays flows as one more full link would.


class OverloadDetector:
    """Measures from its construction. Each `check_` method raises `CpuOverloadError` on
    overload."""

    def __init__(self) -> None:
        self._overruns = datapath.count_overruns()
        self._start_time = time.monotonic()
        self._cpu_before = datapath.get_cpu_seconds()
        self._backlogs: list[int] = []
        self.switch_cpu = 0.0

    def record_sample(self) -> None:
        """Record Open vSwitch's backlog, and its CPU utilization so far."""
        self._backlogs.append(datapath.get_backlog())
        used = datapath.get_cpu_seconds() - self._cpu_before
        self.switch_cpu = used / (time.monotonic() - self._start_time)

    @property
    def backlog(self) -> float:
        """The mean number of packets that waited for Open vSwitch in the samples."""
        return fmean(self._backlogs or [0])

    def check_switches(self, packets: float, backlog: int = 0) -> None:
        """Raise if the overruns plus `backlog` exceed a small fraction of `packets`."""
        behind = datapath.count_overruns() - self._overruns + backlog
        if behind > 32 + _MAX_LAG_FRACTION * packets:
            raise CpuOverloadError(
                f"Open vSwitch fell {behind:,} packets behind, of {packets:,.0f}"
            )

    def check_flows(
        self, flows: Sequence[FlowArrival[int]], flow_results: Sequence[FlowResult]
    ) -> None:
        """Raise if flows started late or the backlog was high. TCP backs off, so overruns alone
        miss overload.
        """
        late = sum(
            r.start_time - f.start > _MAX_START_DELAY
            for f, r in zip(flows, flow_results, strict=True)
        )
        if late > 1 + _MAX_LAG_FRACTION * len(flows):
            raise CpuOverloadError(
                f"{late:,} of {len(flows):,} flows started over {_MAX_START_DELAY:g} s late"
            )
        if self.backlog > _MAX_BACKLOG:
            raise CpuOverloadError(
                f"{self.backlog:,.0f} packets waited for Open vSwitch on average"
            )
        self.check_switches(
            sum(flow_result.received for flow_result in flow_results) / PAYLOAD_BYTES
        )

    def check_traffic(
        self, deliveries: Sequence[StreamResult], socket_drops: int, start: float, end: float
    ) -> None:
        """Raise if the sink dropped packets, or the source missed its rate between `start` and
        `end`.
        """
        if socket_drops:
            raise CpuOverloadError(f"the traffic sink missed {socket_drops:,} packets")
        expected_count = sum(
            (end - start) * d.stream.duty_cycle / d.stream.interval for d in deliveries
        )
        sent = sum(np.count_nonzero((d.sent_at >= start) & (d.sent_at < end)) for d in deliveries)
        # Excess packets mean that the source was catching up after a stall, which overloads links.
        if abs(sent - expected_count) > len(deliveries) + 2 * _MAX_LAG_FRACTION * expected_count:
            raise CpuOverloadError(
                f"the source sent {sent:,} packets when {expected_count:,.0f} were due"
            )
        self.check_switches(expected_count)
