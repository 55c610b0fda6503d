"""The controller is killed, and then the worst-case uplink of a sender is cut.

Only the switches can reroute. The unprotected plan keeps leaf 2 off the spine that leaf 1 needs, so
a cut moves it to its slowest uplink. The protected plan reserves headroom.
"""

import signal
import time
from dataclasses import replace
from functools import partial

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_loss_reduction,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.testbed import WARM_UP, LabTestbed
from mininet_scenarios.network.fabric import SwitchPort
from mininet_scenarios.network.topology import Pair, build_leaf_spine
from mininet_scenarios.reports.results import CaseResult, TrialResult
from mininet_scenarios.traffic.forecast import RouteSplit, forecast_loads, predict_failover
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.window import MeasurementWindow, build_timeline

UNPROTECTED = "no protection"
_UPLINKS = (0.2, 0.2, 1), (0.2, 1, 1), (1, 1, 0.4)  # per leaf, as fractions of the maximum


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Put the same demands on an unequal leaf-spine, with and without protection."""
    max_capacity = get_uniform_capacity(options)
    topology = build_leaf_spine(
        3, 3, lambda leaf, spine: max_capacity * _UPLINKS[leaf - 1][spine - 1]
    )
    demands = scale_demands({(1, 3): 2.0, (2, 3): 3.0}, topology.links, options.load or 0)
    workloads = [
        WorkloadSpec(UNPROTECTED, demands),
        WorkloadSpec("protection", demands, config={"protect": "links"}),
    ]
    return [ExperimentSetup(topology, workloads, {"detours": False})]


def _predict_failover_split(testbed: LabTestbed, pair: Pair, link: str) -> RouteSplit:
    """Return the split of `pair` after its switch detects that the uplink `link` is down."""
    split = testbed.splits[pair]
    fabric = testbed.fabric
    if (surviving := predict_failover(split, link)).paths:
        return surviving
    backup = fabric.get_backup_ports(pair[0]).get(split.group or -1)
    if backup is None:
        return surviving
    backup_port = fabric.ports[f"{pair[0]}:{backup}"]
    links = backup_port.id, fabric.get_port(backup_port.peer, pair[1]).id
    backup_branch = replace(
        split.paths[0], nodes=(pair[0], backup_port.peer, pair[1]), links=links, share=1.0
    )
    return replace(split, paths=(backup_branch,))


def _select_worst_cut(testbed: LabTestbed) -> SwitchPort:
    """Return the uplink whose cut causes the most loss, or else the highest utilization.

    Also set `testbed.checker` to the forecast for that cut.
    """
    capacity = testbed.fabric.get_capacities()
    candidates = []
    for link in sorted(
        {b.links[0] for pair in testbed.offered for b in testbed.splits[pair].paths}
    ):
        splits = {pair: _predict_failover_split(testbed, pair, link) for pair in testbed.offered}
        splits = {**testbed.splits, **splits}
        after = forecast_loads(splits, testbed.offered, capacity)
        severity = -round(after.delivered, 6), max(after.loads[k] / capacity[k] for k in capacity)
        candidates.append((severity, link, replace(testbed.checker, splits=splits, forecast=after)))
    _, link, testbed.checker = max(candidates)
    return testbed.fabric.ports[link]


def _measure_cut(testbed: LabTestbed, port: SwitchPort, case: CaseResult, seed: int) -> TrialResult:
    overload_detector = OverloadDetector()
    traffic = testbed.start_traffic(testbed.offered, seed)
    try:
        time.sleep(2 * WARM_UP)
        cut_time = time.time()
        testbed.fabric.cut_links(port)
        time.sleep(WARM_UP)
        window = MeasurementWindow.measure_loads(testbed.fabric, testbed.options.duration)
    finally:
        deliveries = traffic.stop()
        testbed.fabric.restore_links(port)
    overload_detector.check_traffic(deliveries, traffic.socket_drops, window.start, window.end)
    trial = testbed.checker.check_window(case, seed, window, deliveries)
    return replace(
        trial, timeline=build_timeline(deliveries, cut_time, cut_time - WARM_UP, window.end, 0.1)
    )


def run_trials(testbed: LabTestbed) -> None:
    """Install each plan, kill the controller, and measure the plan's worst cut."""
    controller = testbed.controller
    for workload in testbed.setup.workloads:
        for method, p in testbed.setup.list_methods_and_p(testbed.options):
            if controller.process.poll() is not None:
                controller.start()
                testbed.wait_for_links(down=[])
            testbed.apply_config(workload.config)
            testbed.select_method(method, p)
            case = testbed.load_confirmed_plan(workload)
            port = _select_worst_cut(testbed)
            case.planned = testbed.checker.forecast.delivered
            link = testbed.checker.format_pair((port.switch, port.peer))
            testbed.result.add_note(f"In {case.label}, the cut is {link}.")
            controller.stop(signal.SIGKILL)
            case.trials += (
                testbed.retry_on_overload(_measure_cut, testbed, port, case, s)
                for s in testbed.iter_seeds(case)
            )


SCENARIO = ScenarioSpec(
    "unattended-cut",
    "a cable is cut while the controller is down, with and without `protect`",
    RunOptions(capacity=(10,), load=0.31, method=("best",)),
    build_setups,
    partial(check_loss_reduction, UNPROTECTED, 0.1),
    run_trials,
    fixed_options=frozenset({"size", "traffic", "objective", "protect", "p", "method"}),
)
