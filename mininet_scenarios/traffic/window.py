"""Measurement of fixed-rate traffic over a time window, from kernel counters and packet
timestamps."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mininet_scenarios.network import datapath
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.traffic.streams import StreamResult


@dataclass(frozen=True)
class MeasurementWindow:
    """A time window, each link's rate in it, and the datapath's backlog in packets at its end."""

    start: float
    end: float
    loads: dict[str, float]
    backlog: int

    @classmethod
    def measure_loads(cls, fabric: Fabric, seconds: float) -> MeasurementWindow:
        """Sleep for `seconds`, and measure each link's load over that time in Mb/s."""
        start = time.time()
        before = fabric.read_tx_bytes()
        time.sleep(seconds)
        end = time.time()
        after = fabric.read_tx_bytes()
        loads = {link: (after[link] - before[link]) * 8e-6 / (end - start) for link in before}
        return cls(start, end, loads, datapath.get_backlog())


def compute_rates(
    deliveries: Sequence[StreamResult], edges: Sequence[float]
) -> list[tuple[float, float]]:
    """Return the rates sent and delivered in each period between `edges`.

    A packet counts as delivered in the period when it arrives, so queued packets do not inflate the
    rate.
    """
    sent = np.zeros(len(edges) - 1)
    arrived = np.zeros(len(edges) - 1)
    for delivery in deliveries:
        megabits = delivery.stream.size * 8e-6
        sent += megabits * np.histogram(delivery.sent_at, edges)[0]
        arrived += megabits * np.histogram(delivery.arrived_at, edges)[0]
    lengths = np.diff(edges)
    return list(zip((sent / lengths).tolist(), (arrived / lengths).tolist(), strict=True))


def build_timeline(
    deliveries: Sequence[StreamResult], event: float, start: float, end: float, step: float
) -> tuple[tuple[float, float, float], ...]:
    """Return (seconds since `event`, rate sent, rate delivered) for each `step`."""
    offsets = step * np.arange(np.ceil((start - event) / step), (end - event) / step)
    periods = compute_rates(deliveries, (event + offsets).tolist())
    return tuple(
        (round(offset, 3), round(sent, 3), round(arrived, 3))
        for offset, (sent, arrived) in zip(offsets.tolist(), periods, strict=False)
    )
