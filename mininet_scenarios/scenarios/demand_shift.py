"""No demand is declared. The traffic matrix changes, and the controller must detect it and replan.

The topology is that of `asymmetric`. While leaf 1 sends, the other leaves must avoid its spines;
when it is nearly idle and they surge, they need every spine. The weights for either matrix overload
links under the other.
"""

import time
from dataclasses import dataclass, replace

from mininet_scenarios.errors import CpuOverloadError
from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_low_loss,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.testbed import LabTestbed
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.reports.results import CaseResult, ExperimentResult
from mininet_scenarios.scenarios.asymmetric import (
    build_asymmetric_topology,
    build_contended_demands,
)
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.streams import Traffic
from mininet_scenarios.traffic.window import MeasurementWindow, build_timeline

_STABLE_SECONDS = 4.0  # The weights have converged after this long without a change.
_MAX_CONVERGENCE_SECONDS = 15.0  # expected limit after a shift
_CONVERGENCE_TIMEOUT = 30.0  # seconds; above the expected limit, so that a late change is measured
_MIN_SHIFT_SECONDS = 20.0  # The controller treats a shorter shift as a burst.


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Make two traffic matrices on an unequal leaf-spine, for the controller to measure."""
    topology = build_asymmetric_topology(options, 3)
    load = options.load or 0
    first, *others, last = topology.hosts
    pattern = {(first, last): 1.0} | {(leaf, last): 31 / len(others) for leaf in others}
    workloads = [
        WorkloadSpec("contended", build_contended_demands(topology, load)),
        WorkloadSpec("surge", scale_demands(pattern, topology.links, load)),
    ]
    return [ExperimentSetup(topology, workloads, {"detours": False, "measure": True})]


@dataclass
class _WeightMonitor:
    """The weights on the switches, and when they last changed."""

    testbed: LabTestbed
    last_change_time: float | None = None

    def __post_init__(self) -> None:
        self._last = self._read_weights()

    def _read_weights(self) -> list[dict[int, list[int]]]:
        fabric = self.testbed.fabric
        return [fabric.get_group_weights(leaf) for leaf in fabric.topology.hosts]

    def poll_stable_seconds(self, start: float) -> float:
        """Read the weights, and return the seconds since their last change, or else since
        `start`."""
        if (weights := self._read_weights()) != self._last:
            self._last = weights
            self.last_change_time = time.time()
        return time.time() - (self.last_change_time or start)


def _send_until_converged(
    testbed: LabTestbed, workload: WorkloadSpec, seed: int
) -> tuple[Traffic, float, float | None]:
    """Send `workload` until the weights converge.

    Return the running traffic, its start time, and the time of the last weight change.
    """
    weights = _WeightMonitor(testbed)
    traffic = testbed.start_traffic(
        {k: r or 0 for k, r in workload.demands.items()}, seed, trace=True
    )
    shift_time = time.time()

    def has_converged() -> bool:
        if testbed.planner and time.time() > shift_time + _MAX_CONVERGENCE_SECONDS:
            return True  # A user's planner need not converge.
        # The controller averages demand over some seconds, so its first change comes late.
        return (
            weights.poll_stable_seconds(shift_time + _MAX_CONVERGENCE_SECONDS - _STABLE_SECONDS)
            > _STABLE_SECONDS
        )

    wait_until(has_converged, "the weights to settle", _CONVERGENCE_TIMEOUT, 0.2)
    return traffic, shift_time, weights.last_change_time


def _send_other_workload(testbed: LabTestbed, workload: WorkloadSpec, seed: int) -> None:
    """Send the other workload for `_MIN_SHIFT_SECONDS`, so that a retry of `workload` is also a
    shift.
    """
    (other,) = (w for w in testbed.setup.workloads if w is not workload)
    traffic, shift_time, _ = _send_until_converged(testbed, other, seed)
    time.sleep(max(0.0, shift_time + _MIN_SHIFT_SECONDS - time.time()))
    traffic.stop()


def _measure_shift(
    testbed: LabTestbed, workload: WorkloadSpec, cases: dict[str, CaseResult], seed: int
) -> None:
    """Shift to `workload`, and measure it once the weights converge."""
    overload_detector = OverloadDetector()
    traffic, shift_time, last_change_time = _send_until_converged(testbed, workload, seed)
    case = cases[workload.name] = testbed.load_confirmed_plan(workload, cases.get(workload.name))
    window = MeasurementWindow.measure_loads(testbed.fabric, testbed.options.duration)
    deliveries = traffic.stop()
    try:
        overload_detector.check_traffic(deliveries, traffic.socket_drops, window.start, window.end)
    except CpuOverloadError:
        _send_other_workload(testbed, workload, seed)
        raise
    trial = testbed.checker.check_window(case, seed, window, deliveries)
    if not case.trials:
        # Successive packets belong to different flows, until the flow index wraps around.
        path_counts = {
            pair: d.slice_by_time(
                window.start, window.start + d.stream.flows * d.stream.interval
            ).paths
            for pair, d in zip(workload.demands, deliveries, strict=True)
        }
        testbed.checker.check_shares(case, path_counts, min_flows=1)
    case.trials.append(
        replace(
            trial,
            lost_packets=sum(delivery.lost for delivery in deliveries),
            recovery=last_change_time and last_change_time - shift_time,
            timeline=build_timeline(deliveries, shift_time, shift_time, window.end, 0.25),
        )
    )


def run_trials(testbed: LabTestbed) -> None:
    """Send the workloads in order, and measure the convergence time after each shift."""
    for method, p in testbed.setup.list_methods_and_p(testbed.options):
        testbed.select_method(method, p)
        cases: dict[str, CaseResult] = {}
        for repetition in range(testbed.options.repeat):
            for workload in testbed.setup.workloads:
                testbed.log_progress(
                    f"{workload.name}, {method}, p = {p}: waiting for the weights to follow"
                )
                testbed.retry_on_overload(
                    _measure_shift, testbed, workload, cases, testbed.options.seed + repetition
                )


def check_expectations(result: ExperimentResult) -> None:
    """Expect the weights to settle in time after each shift, and the plan to lose little."""
    for case in result.cases:
        for trial in case.trials:
            result.record_check(
                "the weights on the switches follow a shift, and settle within 15 s",
                case,
                trial.recovery is not None and trial.recovery < _MAX_CONVERGENCE_SECONDS,
                "no change" if trial.recovery is None else f"{trial.recovery:.1f} s",
            )
    check_low_loss(result)


SCENARIO = ScenarioSpec(
    "demand-shift",
    "nothing is declared; the traffic changes, and the weights follow",
    RunOptions(size=(3, 4), capacity=(8, 5, 2, 1), load=0.85, method=("best",), repeat=1),
    build_setups,
    check_expectations,
    run_trials,
    fixed_options=frozenset({"traffic", "objective"}),
)
