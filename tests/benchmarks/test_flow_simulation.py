"""The fluid model against queueing theory, and the planning code in a closed loop on it."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from controller_app.model.topology import Arc
from mininet_scenarios.flows.arrivals import FlowArrival, sample_flows
from mininet_scenarios.flows.sizes import SizeDistribution

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
FIRST, SECOND = Arc(1, 1, 2, 1), Arc(2, 2, 3, 1)
SPLITS = {(1, 2): (((FIRST,), 16),), (2, 3): (((SECOND,), 16),), (1, 3): (((FIRST, SECOND), 16),)}


@pytest.fixture
def times(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from flow_model import FluidModel

    def simulate_flows(flows):
        fluid = FluidModel({FIRST: 8, SECOND: 24}, flows, 0)
        fluid.install_splits(SPLITS)
        return fluid.run_to_completion()

    return simulate_flows


def test_flows_get_max_min_shares(times):
    # 1 to 2 and 1 to 3 get 4 Mb/s each, which leaves 20 for 2 to 3. Then 1 to 3 has all 8.
    flows = [
        FlowArrival(0.0, 1, 2, 10**6),
        FlowArrival(0.0, 1, 3, 2 * 10**6),
        FlowArrival(0.0, 2, 3, 10**6),
    ]
    assert times(flows) == pytest.approx([2, 3, 0.4])


def test_shared_link_matches_processor_sharing_model(times):
    flows = sample_flows({(1, 2): 4}, SizeDistribution("even", (0, 2e5), (0, 1)), 1, 1500, 0)
    unloaded_time = np.mean([flow.size for flow in flows]) / 1e6
    assert times(flows).mean() == pytest.approx(unloaded_time / (1 - 0.5), rel=0.06)


def test_closed_loop_beats_wcmp_on_asymmetric_fabric(times, monkeypatch, capsys):
    options = "loop --leaves 4 --spines 3 --capacity 2 5 --scale 0.04"
    options += " --seconds 15 --fabrics 1 --seed 3"
    monkeypatch.setattr(sys, "argv", ["", *options.split()])
    runpy.run_path(str(BENCHMARKS / "flow_simulation.py"), run_name="__main__")
    name, mean, _, changes, _ = capsys.readouterr().out.splitlines()[-1].split()
    assert name == "all"
    assert float(mean) < 1
    assert 0 < float(changes) < 8
