"""Per-flow results of one trial."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

# Size class thresholds in bytes, before scaling. Papers agree on the first. Some put the second at
# 10 MB, which would leave a one-minute trial too few large flows for a percentile.
SMALL_FLOW_BYTES = 100_000
LARGE_FLOW_BYTES = 1_000_000
SIZE_CLASSES = "all", "small", "large"
STATISTICS = "mean", "p99"
QUANTITIES = "time", "slowdown"


@dataclass(frozen=True)
class FlowMetric:
    """One metric of a trial, such as the mean completion time of the small flows."""

    flows: str
    statistic: str
    quantity: str

    def __str__(self) -> str:
        return f"{self.flows}_{self.statistic}_{self.quantity}"


FLOW_METRICS = [FlowMetric(c, s, q) for c in SIZE_CLASSES for q in QUANTITIES for s in STATISTICS]
# The time until a job's last flow ends, and its ratio to the lower bound.
JOB_TIME, JOB_SLOWDOWN = (FlowMetric("all", "job", quantity) for quantity in QUANTITIES)
FLOW_METRICS += JOB_TIME, JOB_SLOWDOWN


@dataclass(frozen=True)
class FlowOutcomes:
    """Arrays with an entry for each flow. Times are in seconds, and sizes in bytes as sent.

    `time` runs from `connect` to the arrival of the last byte. For an unfinished flow it runs to
    the end of the trial, and so is a lower bound. `ideal` is the completion time on an idle
    network. `job_bound` is set for flows with dependencies: no routing ends the last one sooner.
    """

    src: NDArray[np.str_]
    dst: NDArray[np.str_]
    port: NDArray[np.int64]
    start: NDArray[np.float64]
    size: NDArray[np.int64]
    received: NDArray[np.int64]
    time: NDArray[np.float64]
    ideal: NDArray[np.float64]
    retransmissions: NDArray[np.int64]
    shrink: float
    job_bound: float | None = None

    @property
    def finished(self) -> NDArray[np.bool_]:
        """For each flow, whether all of its bytes arrived."""
        return self.received >= self.size

    @property
    def slowdown(self) -> NDArray[np.float64]:
        """`time` / `ideal`, clamped to at least 1 because an idle link's token bucket allows a
        burst.
        """
        # A flow between unshaped ports of one switch has no ideal time.
        return np.maximum(1, self.time / np.where(self.ideal, self.ideal, np.inf))

    def get_class_mask(self, size_class: str) -> NDArray[np.bool_]:
        """Return a mask of the flows in `size_class`, one of SIZE_CLASSES."""
        original = self.size * self.shrink
        return {
            "all": original > 0,
            "small": original <= SMALL_FLOW_BYTES,
            "large": original > LARGE_FLOW_BYTES,
        }[size_class]

    @cached_property
    def metrics(self) -> dict[FlowMetric, float]:
        """Every metric whose size class has a flow. Unfinished flows count with their
        elapsed time."""
        metrics = {}
        for metric in FLOW_METRICS:
            values = getattr(self, metric.quantity)[self.get_class_mask(metric.flows)]
            if len(values) and metric.statistic in STATISTICS:
                is_mean = metric.statistic == "mean"
                metrics[metric] = float(values.mean() if is_mean else np.percentile(values, 99))
        if self.job_bound:
            metrics[JOB_TIME] = float((self.start + self.time).max())
            metrics[JOB_SLOWDOWN] = metrics[JOB_TIME] / self.job_bound
        return metrics


@dataclass(frozen=True)
class FlowTrial:
    """One repetition of a workload under one method.

    `changes` counts the observed weight changes, and `pairs_changed` sums the pairs that they
    affected. `stretch` and `peak` are computed from the weights and the mean demands, averaged over
    the trial. `offered` is in Mb/s of frames. `switch_cpu` is the fraction of one CPU that Open
    vSwitch used, and `switch_backlog` its mean number of queued packets.
    """

    network: str
    workload: str
    load: float | None
    method: str
    seed: int
    offered: float
    changes: int
    pairs_changed: int
    stretch: float
    peak: float
    switch_cpu: float
    switch_backlog: float
    outcomes: FlowOutcomes

    @property
    def label(self) -> str:
        """The workload and the method, by which a check names this trial."""
        return f"{self.workload}, {self.method}"

    @property
    def unfinished(self) -> int:
        """The number of flows whose last byte never arrived."""
        return int(np.count_nonzero(~self.outcomes.finished))
