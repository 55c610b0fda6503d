"""Real switches forward idle pairs by destination. The fabric is small, so the limit is lowered."""

import signal

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks

pytestmark = pytest.mark.live

LOWER_LIMIT_APP = """
from controller_app.compiler import destination_routes

destination_routes.MAX_SMALL_FABRIC_EDGE_COUNT = 0
"""
LINKS = (1, 101), (1, 102), (101, 201), (101, 202), (102, 201), (102, 202), (201, 2), (202, 2)


def test_idle_pair_is_split_promoted_and_protected_without_loss(tmp_path):
    (app := tmp_path / "lower_limit.py").write_text(LOWER_LIMIT_APP)
    topology = TopologySpec([LinkSpec(*link) for link in LINKS], [1, 2])
    config = {"measure": False, "demands": [{"src": 2, "dst": 1, "rate": 1}]}
    with (
        Controller(config, arguments=[str(app)]) as controller,
        Fabric(topology) as fabric,
    ):

        def has_own_group():
            return checks.get_route(controller.wait_for_confirmed_plan())["group"] is not None

        plan = controller.wait_for_convergence(fabric)
        assert not has_own_group()
        assert checks.is_within_tolerance(checks.measure_path_shares(fabric, plan), [0.5, 0.5])

        traffic = checks.start_bidirectional_traffic(fabric)
        checks.wait_for_packets(fabric)
        controller.send_request("PUT", "/api/v1/demands/1/2", {"rate": 1})
        wait_until(has_own_group, "the pair to get a group")
        controller.stop(signal.SIGKILL)
        controller.start()
        controller.wait_for_convergence(fabric)
        assert checks.get_metric(controller, 'rule_changes_total{kind="group"}') == 0
        controller.send_request("DELETE", "/api/v1/demands/1/2")
        wait_until(lambda: not has_own_group(), "the pair to share a group")
        checks.wait_for_packets(fabric)
        checks.assert_lossless(traffic)

        controller.stop(signal.SIGKILL)
        first_path = checks.get_route(plan)["paths"][0]["nodes"]
        fabric.cut_links(fabric.get_port(*first_path[1:3]))
        wait_until(lambda: checks.is_lossless(fabric), "the switches to take their alternates")
