"""Real switches reroute around link failures while the controller is down."""

import signal

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from tests.controller_app.live import checks

pytestmark = pytest.mark.live


def assert_connectivity(fabric):
    """Assert that every flow arrives, and that ARP works after the neighbor caches are flushed."""
    wait_until(lambda: checks.is_lossless(fabric), "the switches to fail over")
    for host in fabric.net.hosts:
        host.cmd("ip neighbour flush all")
    assert fabric.find_unreachable_pairs() == []


@pytest.mark.kernel
def test_single_path_survives_cuts_and_restart_keeps_backup_groups():
    config = {"p": 1, "measure": False}
    with Controller(config) as controller, Fabric(build_leaf_spine(3, 2)) as fabric:
        plan = controller.wait_for_convergence(fabric)
        assert controller.get("/api/v1/status")["backup_coverage"] == 1
        assert checks.get_installed_weights(fabric, plan) == [1]
        controller.stop(signal.SIGKILL)
        controller.start()
        controller.wait_for_convergence(fabric)
        assert checks.get_metric(controller, 'rule_changes_total{kind="group"}') == 0
        controller.stop(signal.SIGKILL)
        spine = checks.get_route(plan)["paths"][0]["nodes"][1]
        for leaves in [1], [2], [1, 2, 3]:
            ports = [fabric.get_port(spine, leaf) for leaf in leaves]
            fabric.cut_links(*ports)
            assert_connectivity(fabric)
            fabric.restore_links(*ports)


def test_bfd_detects_silent_cut_and_spine_cranks_back():
    config = {"openflow": "1.3", "weights": "slots"}
    with Controller(config) as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        fabric.enable_bfd(int(300 * SLOWNESS))  # long enough for a busy machine
        controller.wait_for_convergence(fabric)
        controller.stop(signal.SIGKILL)
        fabric.cut_links(fabric.get_port(101, 2), keep_carrier=True)
        assert_connectivity(fabric)
