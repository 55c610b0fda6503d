from types import SimpleNamespace

import pytest

from mininet_scenarios.harness.weight_log import WeightLog
from mininet_scenarios.network.topology import LinkSpec, TopologySpec


def build_plan(direct):
    paths = [
        {"links": links, "weight": weight, "realised": weight / 16}
        for links, weight in ((["1:1"], direct), (["1:2", "3:2"], 16 - direct))
        if weight
    ]
    return {"routes": [{"src": 1, "dst": 2, "paths": paths}]}


def test_weight_log_counts_changes_and_averages_stretch_and_peak():
    plans = map(build_plan, (16, 16, 8, 8))
    fabric = SimpleNamespace(
        topology=TopologySpec([LinkSpec(1, 2, 4), LinkSpec(1, 3, 4), LinkSpec(3, 2, 4)], [1, 2]),
        get_capacities=lambda: dict.fromkeys(["1:1", "1:2", "3:2"], 4),
    )
    log = WeightLog(SimpleNamespace(get=lambda _: next(plans)), fabric, {(1, 2): 4})
    for _ in range(4):
        log.poll_plan()
    assert (log.changes, log.pairs_changed) == (1, 1)
    assert (log.stretch, log.peak) == pytest.approx((1.25, 0.75))
