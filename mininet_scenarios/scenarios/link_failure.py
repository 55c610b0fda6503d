"""Link failures under steady traffic. The sequence numbers of lost packets give the
recovery time."""

import time
from dataclasses import replace

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    get_leaf_spine_size,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.testbed import WARM_UP, LabTestbed
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.reports.results import CaseResult, ExperimentResult, TrialResult
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.window import MeasurementWindow, build_timeline

SILENT = "silent cut"
# Seconds of loss. The switches need about 0.01, and the rest allows for a busy machine.
_MAX_CARRIER_LOSS_OUTAGE = 0.3
_MAX_SILENT_CUT_OUTAGE = 3  # without BFD, until the controller's probes time out
_BFD_DETECT_MULTIPLIER = 3  # Open vSwitch's default


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Make four failures on a leaf-spine: a near cut, a remote cut, a spine and a silent cut."""
    leaves, spines = get_leaf_spine_size(options, (2, 2))
    topology = build_leaf_spine(leaves, spines, get_uniform_capacity(options))
    pattern = {(leaf, leaves): 1.0 for leaf in range(1, leaves)}
    demands = scale_demands(pattern, topology.links, options.load or 0)
    # Each failure uses a different spine if there are enough, to avoid flap damping.
    a, b, c, d = (topology.links[n % spines].b for n in range(4))
    workloads = [
        WorkloadSpec("first-hop cut", demands, [(1, a)]),
        WorkloadSpec("remote cut", demands, [(b, leaves)]),
        WorkloadSpec("spine lost", demands, [(c, leaf) for leaf in topology.hosts]),
        WorkloadSpec(SILENT, demands, [(d, leaves)], keep_carrier=True),
    ]
    return [ExperimentSetup(topology, workloads, {"detours": False})]


def _measure_failure(
    testbed: LabTestbed, workload: WorkloadSpec, case: CaseResult, seed: int
) -> TrialResult:
    """Cut the links under traffic, wait for the new plan and measure it, then restore the links."""
    ports = testbed.get_ports_to_cut(workload)
    overload_detector = OverloadDetector()
    traffic = testbed.start_traffic(testbed.offered, seed)
    try:
        time.sleep(WARM_UP)
        before = MeasurementWindow.measure_loads(testbed.fabric, 0.5)
        failure_time = time.time()
        testbed.fabric.cut_links(*ports, keep_carrier=workload.keep_carrier)
        testbed.wait_for_links(down=ports)
        testbed.load_confirmed_plan(workload, case)
        after = MeasurementWindow.measure_loads(testbed.fabric, testbed.options.duration)
    finally:
        deliveries = traffic.stop()
        testbed.fabric.restore_links(*ports)
    overload_detector.check_traffic(deliveries, traffic.socket_drops, before.start, after.end)
    case.planned = testbed.forecast.delivered
    trial = testbed.checker.check_window(case, seed, after, deliveries)
    affected = [delivery.slice_by_time(failure_time - WARM_UP) for delivery in deliveries]
    carried = sum(before.loads[port.id] + before.loads[port.peer_id] for port in ports)
    if carried < 0.05:
        testbed.result.add_note(f"In {case.label}, the links that failed carried no traffic.")
    return replace(
        trial,
        lost_packets=sum(delivery.lost for delivery in affected),
        recovery=max(delivery.outage for delivery in affected),
        timeline=build_timeline(deliveries, failure_time, before.start, after.end, 0.05),
    )


def _restore_plan(testbed: LabTestbed, method: str, p: int) -> None:
    """Replan from ECMP once all links are up, because a plan keeps its weights if a change gains
    nothing.
    """
    testbed.wait_for_links(down=[])
    testbed.select_method(method, p)


def run_trials(testbed: LabTestbed) -> None:
    """Measure each failure for every method and p, restoring the network before each trial."""
    for method, p in testbed.setup.list_methods_and_p(testbed.options):
        for workload in testbed.setup.workloads:
            _restore_plan(testbed, method, p)
            case = testbed.load_confirmed_plan(workload)
            testbed.sample_paths(case)

            def run_trial(
                seed: int, workload: WorkloadSpec = workload, case: CaseResult = case
            ) -> TrialResult:
                _restore_plan(testbed, case.method, case.p)
                testbed.load_confirmed_plan(workload, case)
                return _measure_failure(testbed, workload, case, seed)

            for seed in testbed.iter_seeds(case):
                case.trials.append(testbed.retry_on_overload(run_trial, seed))


def check_expectations(result: ExperimentResult) -> None:
    """Expect loss to stop within a time limit, which differs for a silent cut."""
    bfd = result.parameters.get("bfd")
    silent_cut_limit = (
        round(_MAX_CARRIER_LOSS_OUTAGE + _BFD_DETECT_MULTIPLIER * bfd / 1000, 3)
        if bfd
        else _MAX_SILENT_CUT_OUTAGE
    )
    for case in result.cases:
        silent = case.workload == SILENT
        kind, limit = (
            ("a silent cut", silent_cut_limit)
            if silent
            else ("a loss of carrier", _MAX_CARRIER_LOSS_OUTAGE)
        )
        slowest = max(trial.recovery or 0 for trial in case.trials)
        expectation = f"loss stops within {limit} s of {kind}"
        result.record_check(expectation, case, slowest < limit, f"{slowest * 1000:.0f} ms")


SCENARIO = ScenarioSpec(
    "link-failure",
    "packets lost, and the time to recover, when a link or a spine fails",
    RunOptions(size=(2, 4), capacity=(8,), load=0.5, method=("best",), duration=1),
    build_setups,
    check_expectations,
    run_trials,
    fixed_options=frozenset({"traffic", "objective"}),
)
