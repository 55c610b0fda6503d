"""`splitcore.failures` compared with real switches after the controller is killed."""

import json
import signal
import time

import pytest

import splitcore
from mininet_scenarios.harness.testbed import WARM_UP, LabTestbed
from mininet_scenarios.reports.results import ExperimentResult
from mininet_scenarios.scenarios import SCENARIOS
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.window import MeasurementWindow, compute_rates

pytestmark = [pytest.mark.live, pytest.mark.measures]

# Leaves 1 and 2 send to leaf 3, and the spines are 101 to 103. No cut here overloads two links in
# a row, where the predicted loss is too high: it overlooks that the first relieves the second.
CUTS = {
    "a first hop": (1, 103),
    "a first hop whose traffic fits nowhere": (2, 102),
    "a link beyond the first hop": (3, 103),
}


def measure_cut(testbed, port):
    """Return the highest utilisation, and the rate that is lost in Mb/s."""
    testbed.fabric.cut_links(port)
    overload_detector = OverloadDetector()
    traffic = testbed.start_traffic(testbed.setup.workloads[0].demands, seed=0)
    try:
        time.sleep(2 * WARM_UP)  # Part of the measurement: an overloaded link's queue must fill.
        window = MeasurementWindow.measure_loads(testbed.fabric, seconds=1)
    finally:
        deliveries = traffic.stop()
        testbed.fabric.restore_links(port)
    overload_detector.check_traffic(deliveries, traffic.socket_drops, window.start, window.end)
    ((offered, delivered),) = compute_rates(deliveries, [window.start, window.end])
    peak = max(
        window.loads[link] / capacity for link, capacity in testbed.fabric.get_capacities().items()
    )
    return peak, offered - delivered


def test_peak_and_loss_after_unattended_cut_match_prediction(tmp_path):
    scenario = SCENARIOS["unattended-cut"]
    (setup,) = scenario.build_setups(scenario.defaults)
    with LabTestbed.open(setup, scenario.defaults, ExperimentResult("", "", {}), print) as testbed:
        testbed.select_method("best", 16)
        (tmp_path / "plan.json").write_text(
            json.dumps(testbed.controller.wait_for_confirmed_plan())
        )
        (tmp_path / "problem.json").write_text(
            json.dumps(testbed.controller.get("/api/v1/problem"))
        )
        testbed.controller.stop(signal.SIGKILL)
        problem = splitcore.load_problem(tmp_path / "problem.json")
        plan = splitcore.load_plan(tmp_path / "plan.json")
        failures = splitcore.failures(problem, plan)
        for name, ends in CUTS.items():
            port = testbed.fabric.get_port(*ends)
            (failure,) = (candidate for candidate in failures if port.id in candidate.links)
            peak, lost = testbed.retry_on_overload(measure_cut, testbed, port)
            # The prediction is what a link is offered, and the counters show what it sent.
            assert peak == pytest.approx(min(failure.unattended_peak, 1), abs=0.1), name
            assert lost == pytest.approx(failure.unattended_lost, abs=0.25), name
