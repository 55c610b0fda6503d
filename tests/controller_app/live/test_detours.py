"""Generated paths on real switches, with demands declared by switch name."""

import signal

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.scenarios import SCENARIOS
from tests.controller_app.live import checks
from tests.controller_app.live.test_operating import run_splitctl

pytestmark = pytest.mark.live


def test_generated_paths_are_added_restored_and_removed_without_loss():
    scenario = SCENARIOS["long-way"]
    (setup,) = scenario.build_setups(scenario.defaults)
    config = {"measure": False, "demands": [{"src": "s1", "dst": "s2", "rate": 0.5}]}
    # The capacities are only declared: a slow link's short queue overflows when the CPU pauses.
    link_specs = setup.topology.links
    config["links"] = [{"src": k.a, "dst": k.b, "capacity": k.capacity} for k in link_specs]
    unshaped = TopologySpec([LinkSpec(k.a, k.b) for k in link_specs], setup.topology.hosts)
    with Controller(config) as controller, Fabric(unshaped) as fabric:
        plan = controller.wait_for_convergence(fabric)
        assert (checks.get_planned_weights(plan), plan["value"]) == ([16], pytest.approx(0.25))
        traffic = checks.start_bidirectional_traffic(fabric)
        checks.wait_for_packets(fabric)

        assert run_splitctl("demand", "s1", "s2", "14") == "demand s1 -> s2 is 14 Mb/s\n"
        plan = controller.wait_for_confirmed_plan()
        assert sorted(checks.get_installed_weights(fabric, plan)) == [2, 2, 2, 2, 8]
        assert "gap 0.00% over all paths" in run_splitctl("status")
        rules = {dpid: checks.dump_rules(fabric, dpid) for dpid in (1, 21, 22)}

        controller.stop(signal.SIGKILL)
        controller.start()
        assert checks.get_planned_weights(
            controller.wait_for_convergence(fabric)
        ) == checks.get_planned_weights(plan)
        assert checks.get_metric(controller, 'rule_changes_total{kind="group"}') == 0
        assert {dpid: checks.dump_rules(fabric, dpid) for dpid in rules} == rules

        run_splitctl("demand", "s1", "s2", "0.5")
        assert checks.get_installed_weights(fabric, controller.wait_for_confirmed_plan()) == [16]
        checks.wait_for_packets(fabric)
        checks.assert_lossless(traffic)
        assert "s1 connected" in controller.read_log()
        assert "⟦" not in controller.read_log()
