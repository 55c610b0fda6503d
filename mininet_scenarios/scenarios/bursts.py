"""Leaves 1 and 2 alternately send bursts to leaf 3, too short for replanning to follow.

They share a high-capacity spine, and each has a low-capacity spine of its own. The plan for one
leaf's burst moves the other to its low-capacity spine just before its own burst. A hedged plan
keeps both on the shared spine.
"""

import math
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import fmean

from mininet_scenarios.errors import LabError
from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_loss_reduction,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.testbed import LabTestbed
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.reports.results import CaseResult, TrialResult
from mininet_scenarios.traffic.forecast import forecast_loads, read_splits
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from mininet_scenarios.traffic.window import build_timeline, compute_rates

BURST_SECONDS = 4.0  # seconds
IDLE_RATE_FRACTION = 1 / 7  # a leaf's rate between bursts, as a fraction of its burst rate
UNHEDGED = "no hedge"
HEDGED = "a hedge"
_HEDGE_TIMEOUT = 90.0  # seconds; the controller must first observe several bursts
_ADAPTATION_TIMEOUT = 6 * BURST_SECONDS


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Give two senders a shared fast spine and a slow one each, with and without hedging."""
    capacity = get_uniform_capacity(options)
    links = [LinkSpec(leaf, 103, capacity) for leaf in (1, 2, 3)]
    links += [LinkSpec(leaf, 100 + n, 0.4 * capacity) for n in (1, 2) for leaf in (n, 3)]
    burst_demands = scale_demands(
        {(1, 3): 1.0, (2, 3): IDLE_RATE_FRACTION}, links, options.load or 0
    )
    demands = dict.fromkeys(burst_demands, burst_demands[1, 3])
    unhedged = WorkloadSpec(UNHEDGED, demands, config={"hedge": False})
    topology = TopologySpec(links, [1, 2, 3], build_leaf_spine(3, 3).names)
    config = {"measure": True, "detours": False}
    return [ExperimentSetup(topology, [unhedged, WorkloadSpec(HEDGED, demands)], config)]


def _wait_for_hedged_plan(testbed: LabTestbed) -> None:
    def is_hedged() -> bool:
        plan = testbed.controller.get("/api/v1/plan")
        return bool(plan["confirmed"] and plan["hedge"] and plan["hedge"]["saving"] > 0)

    testbed.log_progress("waiting for the controller to have seen enough bursts")
    wait_until(is_hedged, "a hedged plan", _HEDGE_TIMEOUT, 0.5)


def _wait_for_adapted_plan(testbed: LabTestbed) -> None:
    """Wait until the plan has followed a burst of each leaf. A user's planner need not do so."""
    seen_splits: list[object] = []

    def has_changed_twice() -> bool:
        splits = read_splits(testbed.controller.get("/api/v1/plan"))
        if splits not in seen_splits[-1:]:
            seen_splits.append(splits)
        return len(seen_splits) > 2

    with suppress(LabError):  # The scenario's checks then report what the plan did.
        wait_until(has_changed_twice, "the plan to adapt", _ADAPTATION_TIMEOUT, 0.5)


def _create_case(testbed: LabTestbed, workload: WorkloadSpec) -> CaseResult:
    """Create a case from the currently installed plan, which changes often without hedging."""
    plan = testbed.controller.get("/api/v1/plan")
    splits = read_splits(plan)
    capacities = testbed.fabric.get_capacities()
    idle_rates = {pair: IDLE_RATE_FRACTION * (rate or 0) for pair, rate in workload.demands.items()}
    burst_forecasts = [
        forecast_loads(splits, idle_rates | {k: r / IDLE_RATE_FRACTION}, capacities)
        for k, r in idle_rates.items()
    ]
    return testbed.create_case(
        workload, plan, fmean(burst_forecast.delivered for burst_forecast in burst_forecasts)
    )


def _measure_workloads(testbed: LabTestbed, seed: int) -> list[tuple[CaseResult, TrialResult]]:
    """Send bursts continuously, and measure whole burst cycles under each workload's
    configuration."""
    workloads = testbed.setup.workloads
    host = testbed.fabric.topology.get_host_name
    seconds = 2 * BURST_SECONDS * math.ceil(testbed.options.duration / (2 * BURST_SECONDS))
    streams: list[StreamSpec] = []
    for n, ((src, dst), rate) in enumerate(workloads[0].demands.items()):
        steady = StreamSpec(
            host(src), host(dst), IDLE_RATE_FRACTION * (rate or 0), testbed.options.flows
        )
        extra = (rate or 0) - steady.rate
        streams += (
            steady,
            replace(
                steady, rate=extra, burst_schedule=(n * BURST_SECONDS, BURST_SECONDS, BURST_SECONDS)
            ),
        )
    overload_detector = OverloadDetector()
    periods = []
    traffic = Traffic(testbed.fabric, streams, seed=seed)
    try:
        for workload in workloads:
            testbed.apply_config(workload.config)
            if workload.name == HEDGED:
                _wait_for_hedged_plan(testbed)
            else:
                _wait_for_adapted_plan(testbed)
            testbed.log_progress(f"{workload.name}: measuring for {seconds:g} s")
            start = time.time()
            time.sleep(seconds)
            periods.append((start, _create_case(testbed, workload)))
    finally:
        deliveries = traffic.stop()
    trials = []
    for start, case in periods:
        end = start + seconds
        overload_detector.check_traffic(deliveries, traffic.socket_drops, start, end)
        trial = TrialResult(seed, *compute_rates(deliveries, [start, end])[0])
        trials.append(
            (case, replace(trial, timeline=build_timeline(deliveries, start, start, end, 0.25)))
        )
    return trials


def run_trials(testbed: LabTestbed) -> None:
    """Measure both workloads in each repetition, for every method and p."""
    for method, p in testbed.setup.list_methods_and_p(testbed.options):
        testbed.select_method(method, p)
        cases: dict[str, CaseResult] = {}
        for repetition in range(testbed.options.repeat):
            for case, trial in testbed.retry_on_overload(
                _measure_workloads, testbed, testbed.options.seed + repetition
            ):
                cases.setdefault(case.workload, case).trials.append(trial)
        testbed.result.cases += cases.values()


SCENARIO = ScenarioSpec(
    "bursts",
    "bursts too short to follow, with and without a hedge",
    RunOptions(capacity=(10,), load=0.75, method=("best",), duration=16, repeat=1),
    build_setups,
    partial(check_loss_reduction, UNHEDGED, 0.1),
    run_trials,
    fixed_options=frozenset({"size", "traffic", "objective", "method", "protect"}),
)
