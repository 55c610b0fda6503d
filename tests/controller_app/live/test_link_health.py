"""Links that stay up and lose frames: at random, or above a size."""

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from tests.controller_app.live import checks
from tests.controller_app.live.link_faults import (
    add_packet_loss,
    cross_connect,
    drop_labeled_ipv4,
    remove_packet_loss,
)
from tests.controller_app.live.raw_hosts import RawHost

pytestmark = pytest.mark.live


def get_degraded_links(controller):
    links = controller.get("/api/v1/topology")["links"]
    return {link["id"]: link["state"] for link in links if link["state"] != "up"}


def test_lossy_link_is_reported_avoided_and_reused_after_recovery():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        plan = controller.wait_for_convergence(fabric)
        port = fabric.get_port(101, 2)
        add_packet_loss(port.interface, 0.2)
        wait_until(lambda: checks.find_warning(controller, "s101:2 - s2:1", "lossy"), "the warning")
        data_port = fabric.get_port(102, 1)
        drop_labeled_ipv4(data_port.interface)
        wait_until(lambda: checks.find_warning(controller, "lossy", "100%"), "the data loss")
        wait_until(
            lambda: checks.get_installed_weights(fabric, plan) == [16], "the traffic to move"
        )
        expected = {port.id: "lossy", data_port.id: "lossy"}
        wait_until(lambda: get_degraded_links(controller) == expected, "both links to be lossy")
        remove_packet_loss(port.interface)
        remove_packet_loss(data_port.interface)
        wait_until(
            lambda: checks.get_installed_weights(fabric, plan) == [8, 8],
            "the link to be taken back",
        )
        wait_until(lambda: not checks.find_warning(controller, "lossy"), "both links to recover")
        assert checks.get_event_log(controller).count("is lossy") == 2


def test_saturated_lossy_link_is_detected_from_port_counters():
    config = {"method": "wcmp", "links": [{"src": 1, "dst": 2, "capacity": 1}]}
    with Controller(config) as controller, Fabric(build_leaf_spine(2, 1)) as fabric:
        near, far = RawHost(fabric, 1, 9), RawHost(fabric, 2, 9)
        cross_connect(near.name, far.name)
        wait_until(lambda: "1:9" in controller.get_up_links(), "the direct link")
        controller.wait_for_convergence(fabric)
        traffic = Traffic(fabric, [StreamSpec("h1", "h2", 1)])
        get_max_utilization = lambda: controller.get("/api/v1/status")["measured_utilisation"]  # noqa: E731
        wait_until(lambda: (get_max_utilization() or 0) > 0.5, "the link to fill")
        add_packet_loss(far.name, 0.3)
        wait_until(
            lambda: checks.find_warning(controller, "s1:9 - s2:9", "counters"), "the warning"
        )
        assert traffic.stop()[0].lost
        assert get_degraded_links(controller) == {"1:9": "lossy"}


def test_low_mtu_link_is_reported_and_avoided_until_fixed():
    with Fabric(build_leaf_spine(2, 2)) as fabric:
        ends = fabric.get_port(101, 2), fabric.get_port(2, 101)
        for end in ends:
            run_command("ip", "link", "set", "dev", end.interface, "mtu", "1496")
        with Controller() as controller:
            narrow = {end.id: "narrow" for end in ends}
            wait_until(
                lambda: get_degraded_links(controller) == narrow, "the link to be found narrow"
            )
            assert checks.find_warning(controller, "s2:1 - s101:2", "1518 bytes", "MTU")
            controller.wait_for_confirmed_plan()
            fabric.announce_hosts()
            wait_until(
                lambda: (
                    checks.get_installed_weights(fabric, controller.wait_for_confirmed_plan())
                    == [16]
                )
            )
            assert fabric.find_unreachable_pairs() == []
            for end in ends:
                run_command("ip", "link", "set", "dev", end.interface, "mtu", "1500")
            wait_until(lambda: not get_degraded_links(controller), "the link to be taken back")
